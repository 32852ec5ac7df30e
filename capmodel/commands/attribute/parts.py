"""What is split, and the parts that it is split into."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from capmodel.arrays import Array, Columns, length, take
from capmodel.capital.allocation import LessMean, Members, Rivalled, Smoothing, Window
from capmodel.capital.balance.reported import Reported
from capmodel.capital.balance.sheet import BalanceSheet
from capmodel.capital.distribution import LossDistribution, describe
from capmodel.capital.figures import Bounded, Figure, Measure, ProxyError
from capmodel.capital.standalone import largest_size, standalone_scr, within
from capmodel.files.store.parquet import StoredTable

# Amounts below this share of the SCR are rounding, and get no row of their own.
NEGLIGIBLE = 1e-10
INTERACTIONS, BASE, UNEXPLAINED = "(interactions)", "(base)", "(unexplained)"
NOT_DIVERSIFIED = "(not diversified)"
# A share's margin is an average over the window, for which this many of its scenarios are enough.
_MARGINS_IN_WINDOW = 32


@dataclass(frozen=True)
class Split:
    """The losses that are allocated, and what is known of them."""

    window: Window  # of the entities that diversify, before tax
    scr_error: float  # of the window's SCR
    scr_margin: float  # and how far the proxy may have moved it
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
    learnt: bool  # whether that proxy's margins are statistical, and not worst cases
    exact: bool  # whether the SCR is
    from_data: bool  # whether that proxy was fitted to a user's table

    def smoothing(self, total: Array, usable: Array) -> Smoothing | LessMean | Rivalled:
        """Over those of the window's scenarios that are `usable`, whose parts add up to `total`."""
        window = self.window

        def over(rows: Array, amount: float, error: float, margin: float, *, average: bool) -> Smoothing:
            weights = None if window.weights is None else window.weights[rows]
            years = self.measure.tables.years_of(window.rows[rows]) if self.measure.tables else {}
            return Smoothing(total[rows], amount, error, weights, list(years.values()), average, margin)

        from_the_end = np.arange(len(usable), 0, -1)
        in_tail, rivals = from_the_end > window.body + window.rivals, usable & (from_the_end <= window.rivals)
        level, body = window.scr + window.mean, usable & ~in_tail & ~rivals
        tail = over(usable & in_tail, level, self.scr_error, self.scr_margin, average=self.measure.shortfall)
        own = LessMean(tail, over(body, window.mean, 0.0, 0.0, average=True)) if window.body else tail
        return Rivalled(own, over(rivals, level, 0.0, 0.0, average=True)) if rivals.any() else own

    def together(self, margins: Sequence[Array | float]) -> Array:
        """The margin of a sum of parts. Worst cases add up, and a learnt proxy's errors are taken as independent."""
        sizes = np.array(margins)
        return np.asarray(np.linalg.norm(sizes, axis=0) if self.learnt else sizes.sum(axis=0))

    def matters(self, amount: float) -> bool:
        return abs(amount) > NEGLIGIBLE * abs(self.window.scr)

    @property
    def whole(self) -> Figure:
        return Figure.symmetric(self.window.scr, self.scr_error, self.scr_margin)

    @property
    def basis(self) -> str:
        """The SCR's."""
        return "exact" if self.exact else "proxy"

    @property
    def reported(self) -> Reported:
        return Reported(self.sheet.reporting, self.modelled, Figure(), self.sheet.tax)

    @property
    def before_tax(self) -> Figure:
        return _as_reported(self.reported.before_tax)

    @property
    def after_tax(self) -> Figure:
        """The reported SCR."""
        return _as_reported(self.reported.scr)

    @property
    def adjustments(self) -> dict[str, Figure]:
        """By the name of its row, what each step from the modelled SCR to the reported one adds."""

        def figure(step: str) -> Figure:
            found = self.modelled.through(lambda scr: replace(self.reported, modelled=Figure(scr)).steps[step])
            return _symmetric(found)

        return {f"({step})": figure(step) for step in self.reported.steps}


def _symmetric(figure: Figure) -> Figure:
    """Its ends may be in either order."""
    distances = np.abs([figure.lower - figure.value, figure.upper - figure.value])
    margin = (
        0.0
        if figure.proxy_error is ProxyError.UNMEASURED
        else float(np.nan_to_num(distances.max(), nan=np.inf, posinf=np.inf))
    )
    return Figure.symmetric(figure.value, abs(figure.standard_error), margin)


def _as_reported(figure: Figure) -> Figure:
    """With the 95% interval that the headline gives it."""
    return replace(_symmetric(figure), ci_lower=figure.ci_lower, ci_upper=figure.ci_upper)


def few_of(scenarios: Columns) -> tuple[Columns, Array]:
    """Those of the window in which a proxy's margins are found, and for each of the window the nearest of them."""
    count = length(scenarios)
    few = min(count, _MARGINS_IN_WINDOW)
    return take(scenarios, (2 * np.arange(few) + 1) * count // (2 * few)), np.arange(count) * few // count


def as_far_off_as(loss: Array, scr: Figure) -> Bounded:
    """Losses whose SCR is this figure, with bounds that give it the same interval for proxy error."""
    below, above = np.nan_to_num([scr.value - scr.lower, scr.upper - scr.value], nan=np.inf, posinf=np.inf)
    return Bounded(loss, within(loss, np.asarray(below)).lower, within(loss, np.asarray(above)).upper)


@dataclass(frozen=True)
class Standalone:
    """What is kept of a part's own losses over all the scenarios."""

    scr: Figure
    extreme: float  # the largest finite loss or gain
    distribution: LossDistribution

    @classmethod
    def of(
        cls, losses: Bounded, measure: Measure, *, sampled: int | None = None, escaping: float = 0.0
    ) -> "Standalone":
        if measure.in_any_order:
            losses = losses.in_order()
        distribution = describe(losses, measure.weights, sampled=sampled, escaping=escaping)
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
