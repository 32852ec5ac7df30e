"""The figures of a proxy that settles the SCR itself, by valuing the run's own scenarios as it is fitted."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

from capmodel.capital.figures import Figure
from capmodel.report.results.capital import CapitalFigures
from capmodel.report.results.records import Record
from capmodel.report.wording import Line, number

_BASES = {
    "design": "runs drawn with known probabilities, and not on trusting the proxy",
    "posterior": "the proxy's own opinion of its error",
    "stated": "the standard error that the model states",
}
_REMEDIES = {
    "tolerance": "a smaller `proxy.tolerance`",
    "settled but for the model's own error": "more inner paths in the model",
}


@dataclass(frozen=True, kw_only=True)
class SavedTarget(Record):
    """The keys under which a learnt quantile's `Figure` is saved."""

    value: float
    lower: float
    upper: float
    exact: bool

    @classmethod
    def of(cls, figure: Figure) -> "SavedTarget":
        return cls(value=figure.value, lower=figure.lower, upper=figure.upper, exact=figure.exact)


@dataclass(frozen=True, kw_only=True)
class SavedNoise(Record):
    """The keys under which a learner's `NoiseEffect` is saved."""

    fixed_seed: bool
    margin: float
    share: float
    base_runs: int
    base_offsets: Mapping[str, float]
    base_margins: Mapping[str, float]

    @property
    def of_a_loss(self) -> float:
        """The margin that it adds to a proxy's own, for any one loss."""
        return self.margin if self.fixed_seed else self.base_margins.get("loss", 0.0)

    @property
    def of_a_difference(self) -> float:
        """Likewise for the difference between two losses, in which the base's error cancels."""
        return self.margin if self.fixed_seed else 0.0

    def lines(self) -> Iterator[Line]:
        yield "What the noise costs", f"±{number(self.margin, 2)} on the modelled SCR before any tax, at 95%"
        if self.base_offsets:
            moved, margin = number(-self.base_offsets["loss"], 2), number(self.base_margins["loss"], 2)
            yield (
                "The base scenario",
                f"{self.base_runs:,} runs, which move own funds by {moved} ± {margin} from the first",
            )
        yield "More runs or more paths", self._advice

    @property
    def _advice(self) -> str:
        """A further run averages the noise as well as teaching the proxy. Further paths do only the first."""
        if self.share < 0.5:
            return "more runs would help more than more paths, since the noise is the lesser part of the error"
        if self.fixed_seed:
            return "more paths would help, or fresh ones in each run; more runs on the same paths would not"
        return "more paths would help about as much as more runs, since the error is mostly noise and both reduce it"


@dataclass(frozen=True, kw_only=True)
class Settled(Record):
    """It comes with losses.parquet, valued.parquet and rounds.parquet, which the later stages pass on."""

    scr: float
    scr_lower: float  # a 95% interval for the SCR that valuing every scenario would give
    scr_upper: float
    exact: bool
    exact_rests_on: str
    stopped: str  # why
    rounds: int
    explored_runs: int
    surprises: int
    surprises_unmapped: int
    noise: float  # the standard deviation of the model's own, near the SCR
    noise_effect: SavedNoise | None = None
    missed_anywhere: float  # the probability of the largest region that the exploring could have missed
    missed_at_the_ends: float | None = None  # the same, where the leading principal components are extreme
    interval_basis: str | None = None  # `exact`; `design`, which does not trust the proxy; or `posterior`, which does
    figure: str | None = None  # what `scr` is, where a balance sheet makes it only a step towards the SCR
    targets: Mapping[str, SavedTarget] | None = None  # entities' SCRs and further levels
    shortfall: SavedTarget | None = None  # the expected shortfall of the same loss as `scr`

    @property
    def scr_figure(self) -> Figure:
        return Figure.statistical(self.scr, self.scr_lower, self.scr_upper, self.exact)

    @property
    def target_figures(self) -> dict[str, Figure]:
        saved = self.targets or {}
        return {key: Figure.statistical(each.value, each.lower, each.upper, each.exact) for key, each in saved.items()}

    def applied_to(self, capital: CapitalFigures) -> CapitalFigures:
        """The bounds of all scenarios at once are a worst case, which this interval replaces."""
        ends = self.reasons_for("scr_lower", "scr_upper")
        kept = {name: why for name, why in capital.reasons.items() if name not in ("scr_lower", "scr_upper")}
        return replace(
            capital,
            scr_lower=self.scr_lower,
            scr_upper=self.scr_upper,
            exact=self.exact,
            exact_rests_on=self.exact_rests_on,
            noise_margin=self.noise_effect.margin if self.noise_effect else None,
            reasons=kept | ends,
        )

    @property
    def remedy(self) -> str:
        """What would let it go on."""
        return _REMEDIES.get(self.stopped, "more heavy runs (raise `spend`)")

    def _rests_on(self, basis: str) -> str:
        if self.noise_effect and self.noise_effect.fixed_seed and basis != "stated":
            return f"{_BASES['stated']}; and for the proxy's error, on {_BASES[basis]}"
        return _BASES[basis]

    def lines(self) -> Iterator[Line]:
        noun = "round" if self.rounds == 1 else "rounds"
        yield "Stopped", f"{self.stopped}, after {self.rounds} {noun}"
        if self.interval_basis in _BASES:
            yield "The interval rests on", self._rests_on(self.interval_basis)
        if self.missed_anywhere > 0:
            yield missed_line(self.missed_anywhere, self.missed_at_the_ends)
        if self.surprises:
            yield "Surprises", f"{self.surprises:,}, of which {self.surprises_unmapped:,} not mapped"
        if self.noise > 0:
            yield "The model's own noise", f"{number(self.noise, 2)} (standard deviation)"
        if self.noise_effect:
            yield from self.noise_effect.lines()


def missed_line(anywhere: float, at_the_ends: float | None) -> Line:
    """Exploring leans to the extremes, so a region there need be far smaller to escape it."""
    ends = "" if at_the_ends is None else f", or {at_the_ends:.2%} if they are extreme ones"
    return "Could have been missed", f"a trigger in up to {anywhere:.1%} of scenarios{ends}; `watch` any you suspect"
