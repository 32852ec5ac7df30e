"""What is split, and the parts that it is split into."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from capmodel.arrays import Array
from capmodel.capital.allocation import LessMean, Members, Smoothing, Window
from capmodel.capital.balance.reported import Reported
from capmodel.capital.balance.sheet import BalanceSheet
from capmodel.capital.distribution import LossDistribution, describe
from capmodel.capital.figures import Bounded, Figure, Measure
from capmodel.capital.standalone import largest_size, standalone_scr
from capmodel.files.store.parquet import StoredTable

# Amounts below this share of the SCR are rounding, and get no row of their own.
NEGLIGIBLE = 1e-10
INTERACTIONS, BASE, UNEXPLAINED = "(interactions)", "(base)", "(unexplained)"
NOT_DIVERSIFIED = "(not diversified)"


@dataclass(frozen=True)
class Split:
    """The losses that are allocated, and what is known of them."""

    window: Window  # of the entities that diversify, before tax
    scr_error: float  # of the window's SCR
    undiversified: Figure  # the other entities' SCRs
    modelled: Figure  # the SCR of those two together
    sheet: BalanceSheet  # with its true-up
    measure: Measure
    base: Mapping[str, float]
    members: Members
    scenarios: StoredTable
    components: StoredTable
    seed: int
    proxied: bool  # whether `components` holds a proxy's losses
    exact: bool  # whether the SCR is
    from_data: bool  # whether that proxy was fitted to a user's table

    def smoothing(self, total: Array, usable: Array) -> Smoothing | LessMean:
        """Over those of the window's scenarios that are `usable`, whose parts add up to `total`."""
        window = self.window

        def over(rows: Array, amount: float, error: float, *, average: bool) -> Smoothing:
            weights = None if window.weights is None else window.weights[rows]
            years = self.measure.tables.years_of(window.rows[rows]) if self.measure.tables else {}
            return Smoothing(total[rows], amount, error, weights, list(years.values()), average)

        in_body = np.arange(len(usable)) >= len(usable) - window.body
        tail = over(usable & ~in_body, window.scr + window.mean, self.scr_error, average=self.measure.shortfall)
        return LessMean(tail, over(usable & in_body, window.mean, 0.0, average=True)) if window.body else tail

    def matters(self, amount: float) -> bool:
        return abs(amount) > NEGLIGIBLE * abs(self.window.scr)

    @property
    def whole(self) -> Figure:
        return Figure.symmetric(self.window.scr, self.scr_error)

    @property
    def basis(self) -> str:
        """The SCR's."""
        return "exact" if self.exact else "proxy"

    @property
    def reported(self) -> Reported:
        return Reported(self.sheet.reporting, self.modelled, Figure(), self.sheet.tax)

    @property
    def before_tax(self) -> Figure:
        return Figure.symmetric(self.reported.before_tax.value, self.reported.before_tax.standard_error)

    @property
    def after_tax(self) -> Figure:
        """The reported SCR."""
        return Figure.symmetric(self.reported.scr.value, self.reported.scr.standard_error)

    @property
    def adjustments(self) -> dict[str, Figure]:
        """By the name of its row, what each step from the modelled SCR to the reported one adds."""

        def figure(step: str) -> Figure:
            found = self.modelled.through(lambda scr: replace(self.reported, modelled=Figure(scr)).steps[step])
            return Figure.symmetric(found.value, abs(found.standard_error))

        return {f"({step})": figure(step) for step in self.reported.steps}


@dataclass(frozen=True)
class Standalone:
    """What is kept of a part's own losses over all the scenarios."""

    scr: Figure
    extreme: float  # the largest finite loss or gain
    distribution: LossDistribution

    @classmethod
    def of(cls, losses: Bounded, measure: Measure, *, sampled: int | None = None) -> "Standalone":
        if measure.in_any_order:
            losses = losses.in_order()
        distribution = describe(losses, measure.weights, sampled=sampled)
        return cls(standalone_scr(losses, measure), largest_size(losses.loss), distribution)


@dataclass(frozen=True)
class Part:
    """A row of capital.parquet."""

    kind: str
    name: str
    basis: str
    contribution: Figure
    shapley: Figure
    standalone: Figure = field(default_factory=Figure)

    @property
    def is_remainder(self) -> bool:
        return self.name.startswith("(")

    def row(self, scr: float) -> dict[str, Any]:
        return {
            "kind": self.kind,
            "name": self.name,
            "contribution": self.contribution.value,
            "standalone": self.standalone.value,
            "basis": self.basis,
            "share": self.contribution.value / scr if scr else np.nan,
            "standard_error": self.contribution.standard_error,
            "shapley": self.shapley.value,
            "shapley_error": self.shapley.standard_error,
            "standalone_error": self.standalone.standard_error,
            "contribution_lower": self.contribution.ci_lower,
            "contribution_upper": self.contribution.ci_upper,
            "shapley_lower": self.shapley.ci_lower,
            "shapley_upper": self.shapley.ci_upper,
            "standalone_lower": self.standalone.ci_lower,
            "standalone_upper": self.standalone.ci_upper,
        }
