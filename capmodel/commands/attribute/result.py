"""What `attribute` yields."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from capmodel.capital.figures import Figure
from capmodel.commands.attribute.parts import Part
from capmodel.commands.attribute.settings import OWN_FUNDS
from capmodel.report.money import with_error, with_interval, with_standard_error
from capmodel.report.results.base import Result
from capmodel.report.results.book import BookFigures
from capmodel.report.results.records import Record, flattened
from capmodel.report.wording import Line, between, number

_ERRORS = {
    "exact": "± a standard error",
    "proxy": "with 95% intervals",
    "surrogate": "with 95% intervals",
}


@dataclass(frozen=True, kw_only=True)
class Leading(Record):
    """A factor's part. All but its contribution is missing from the oldest summaries."""

    name: str
    contribution: float
    standard_error: float = math.nan
    shapley: float = math.nan
    shapley_error: float = math.nan
    shapley_lower: float = math.nan
    shapley_upper: float = math.nan

    @classmethod
    def of(cls, part: Part) -> "Leading":
        return cls(
            name=part.name,
            contribution=part.contribution.value,
            standard_error=part.contribution.standard_error,
            shapley=part.shapley.value,
            shapley_error=part.shapley.standard_error,
            shapley_lower=part.shapley.ci_lower,
            shapley_upper=part.shapley.ci_upper,
        )

    def share(self, basis: str) -> str:
        """Its Shapley share, and its contribution where that reads otherwise."""
        shapley = Figure(self.shapley).with_sampling(self.shapley_error, self.shapley_lower, self.shapley_upper)
        if basis != "exact":
            return with_interval(shapley)
        share, alone = with_standard_error(shapley), with_error(self.contribution, self.standard_error)
        return share if share == alone else f"{share} ({alone} without interactions)"


@dataclass(frozen=True, kw_only=True)
class HierarchyRow(Record):
    """A row of categories.parquet. Both its figures are the sums of those of the rows whose parent it is."""

    kind: str  # factor, category, diversification, adjustment or total
    name: str
    parent: str | None = None
    standalone: float
    diversified: float  # the Shapley share
    standalone_error: float
    diversified_error: float
    standalone_lower: float
    standalone_upper: float
    diversified_lower: float
    diversified_upper: float
    basis: str

    @classmethod
    def of(cls, kind: str, name: str, parent: str | None, alone: Figure, share: Figure, basis: str) -> "HierarchyRow":
        return cls(
            kind=kind,
            name=name,
            parent=parent,
            standalone=alone.value,
            diversified=share.value,
            standalone_error=alone.standard_error,
            diversified_error=share.standard_error,
            standalone_lower=alone.ci_lower,
            standalone_upper=alone.ci_upper,
            diversified_lower=share.ci_lower,
            diversified_upper=share.ci_upper,
            basis=basis,
        )

    @property
    def is_printed(self) -> bool:
        """Factors, and the diversification within a category, are left to the table."""
        within = self.kind == "diversification" and not str(self.parent).startswith("(SCR")
        return self.kind != "factor" and not within and (self.kind != "adjustment" or self.standalone != 0)

    def line(self, basis: str) -> Line:
        """`basis` is that of the whole split, so that all its rows have one kind of error."""
        alone = Figure(self.standalone).with_sampling(
            self.standalone_error, self.standalone_lower, self.standalone_upper
        )
        share = Figure(self.diversified).with_sampling(
            self.diversified_error, self.diversified_lower, self.diversified_upper
        )
        text = with_standard_error if basis == "exact" else with_interval
        if self.kind == "category":
            return f"  {self.name}", f"{text(alone)} alone, {text(share)} diversified"
        return f"  {self.name}", text(alone)


@dataclass(frozen=True, kw_only=True)
class DesignPoint(Record):
    """A row of reverse_stress.parquet: a locally likeliest scenario that loses an amount. Outputs call it a way."""

    target: str
    amount: float
    way: int  # 1 is the likeliest
    probability: float  # of losing the amount or more in this way
    standard_error: float
    probability_lower: float
    probability_upper: float
    distance: float  # of the scenario from the centre, in standard deviations
    loss: float  # in the scenario
    loss_lower: float = math.nan  # for proxy error
    loss_upper: float = math.nan
    drivers: str
    basis: str  # of that loss: `confirmed` if it is a heavy run's
    extrapolated: bool

    @property
    def note(self) -> str:
        """What the scenario loses, where that rests on more than a built-in model."""
        if self.basis == "confirmed":
            return f"; the model loses {number(self.loss, 3)} there"
        if self.basis == "exact" or math.isnan(self.loss_lower):
            return ""
        if math.isinf(self.loss_lower):
            return f"; the {self.basis} has no measured error there"
        loss = Figure(self.loss, ci_lower=self.loss_lower, ci_upper=self.loss_upper)
        return f"; the {self.basis} loses {with_interval(loss)} there"


@dataclass(frozen=True, kw_only=True)
class ReverseStress(Record):
    """The probability of losing an amount, over all design points. It is NaN if none was found or one was refused."""

    target: str  # `own_funds`, or the amount as text
    amount: float
    share_of_scenarios: float  # of the run's own, that lose it
    basis: str
    probability: float = math.nan
    standard_error: float = math.nan
    probability_lower: float = math.nan
    probability_upper: float = math.nan
    ways: Sequence[DesignPoint] = ()

    def lines(self) -> Iterator[Line]:
        amount = number(self.amount) if abs(self.amount) >= 1e6 else self.target
        label = f"Losing all own funds ({number(self.amount)})" if self.target == OWN_FUNDS else f"Losing {amount}"
        if math.isnan(self.probability_upper):
            yield label, f"no such scenario was found, on {self.basis} losses"
        else:
            yield label, f"{_chance(self)}, on {self.basis} losses"
        for point in self.ways:
            note = " (extrapolated)" if point.extrapolated else ""
            yield f"  way {point.way}", f"{_chance(point)}: {point.drivers}{note}{point.note}"


def _chance(found: DesignPoint | ReverseStress) -> str:
    def odds(chance: float) -> str:
        rounded = float(f"{1 / chance:.2g}")
        return f"{rounded:,g}" if rounded < 1e6 else number(rounded, 2)

    if not found.probability > 0:
        return f"a chance of at most 1 in {odds(found.probability_upper)}"
    rarest = odds(found.probability_lower) if found.probability_lower > 0 else "no limit"
    return f"1 in {odds(found.probability)} ({odds(found.probability_upper)} to {rarest})"


@dataclass(frozen=True, kw_only=True)
class Allocation(Record):
    factor_basis: str
    factor_diversification: float
    factor_diversification_error: float = math.nan  # at most
    component_basis: str
    component_diversification: float
    component_diversification_error: float = math.nan
    leading_factors: Sequence[Leading]  # by contribution
    leading_shares: Sequence[Leading] = ()  # by Shapley share
    shapley_orders: int | None = None  # sampled for each scenario; None if the shares are exact
    surrogate_rmse: float | None = None
    categories: Sequence[HierarchyRow] | None = None

    def share_lines(self) -> Iterator[Line]:
        if self.leading_shares:
            yield "Shapley shares", f"as amounts, on {self.factor_basis} losses, {_ERRORS[self.factor_basis]}"
            yield from ((f"  {row.name}", row.share(self.factor_basis)) for row in self.leading_shares)
        else:
            yield "Contributions", f"on {self.factor_basis} losses"
            for row in self.leading_factors:
                yield f"  {row.name}", with_error(row.contribution, row.standard_error)


@dataclass(frozen=True, kw_only=True)
class OutcomeFigures(Record):
    """The year's actual loss, beside the model's for the same moves and the forecast. All are before tax."""

    outcome_loss: float
    outcome_modelled: float
    outcome_modelled_lower: float  # for proxy error
    outcome_modelled_upper: float
    outcome_basis: str  # of the modelled loss: exact, confirmed, proxy or surrogate
    outcome_unexplained: float
    outcome_percentile: float  # the forecast's chance of a smaller loss, from 0 to 1
    outcome_percentile_error: float  # its standard error, from sampling
    forecast_basis: str  # exact or proxy
    forecast_date: str | None = None
    forecast_lower: float  # at 5%
    forecast_median: float
    forecast_upper: float  # at 95%
    forecast_tail: float  # at 99.5%

    def lines(self) -> Iterator[Line]:
        place = with_error(100 * self.outcome_percentile, 100 * self.outcome_percentile_error)
        dated = f" of {self.forecast_date}" if self.forecast_date else ""
        proviso = ", apart from the proxy's error" if self.forecast_basis == "proxy" else ""
        yield "The year's loss", f"{self.shown('outcome_loss')}, at percentile {place} of the forecast{dated}{proviso}"
        yield "  modelled", f"{self.shown('outcome_modelled')} ({self._modelled_rests_on})"
        yield "  unexplained", self.shown("outcome_unexplained")

    @property
    def _modelled_rests_on(self) -> str:
        if self.outcome_basis in ("exact", "confirmed"):
            return "exact" if self.outcome_basis == "exact" else "confirmed by a heavy run"
        ends = self.outcome_modelled_lower, self.outcome_modelled_upper
        error = between(*ends) if all(map(math.isfinite, ends)) else "with no measured error"
        return f"from the {self.outcome_basis}, {error}"


@dataclass(frozen=True, kw_only=True)
class AttributeResult(Result):
    scr: float  # as reported
    scr_before_tax: float | None = None  # with a balance sheet
    losses_from: str
    exact: bool
    interval_width: float | None = None
    unattributed_share: float | None = None
    biting_scenario: int | str | None = None
    window: int | None = None
    allocation: Allocation | None = flattened(default=None)
    reverse_stress: Sequence[ReverseStress] | None = None
    confirmed_standalones: Sequence[str] | None = None  # the risks whose stand-alone SCRs heavy runs have settled
    book: BookFigures | None = flattened(default=None)
    outcome: OutcomeFigures | None = flattened(default=None)

    def lines(self) -> Iterator[Line]:
        if split := self.allocation:
            yield from split.share_lines()
            yield from self.summary_lines()
            if split.categories:
                yield "Categories", "each after those within it"
                yield from (row.line(split.factor_basis) for row in split.categories)
        if self.confirmed_standalones:
            yield "Stand-alone SCRs confirmed", ", ".join(self.confirmed_standalones)
        for stress in self.reverse_stress or ():
            yield from stress.lines()
        if self.book:
            yield from self.book.lines()
        if self.outcome:
            yield from self.outcome.lines()

    def brief_lines(self, *, after_scr: bool) -> Iterator[Line]:
        yield from self.outcome.lines() if self.outcome else ()

    def for_the_run(self) -> dict[str, Any]:
        return self.outcome.to_summary() if self.outcome else {}

    def summary_lines(self) -> Iterator[Line]:
        if split := self.allocation:
            benefit = with_error(split.factor_diversification, split.factor_diversification_error)
            yield "Diversification", f"{benefit} between factors"
            yield "Biting scenario", str(self.biting_scenario)
