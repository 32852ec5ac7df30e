"""What every stage's result offers to the engine, the terminal and the report."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self, TypeVar

from capmodel.capital.figures import Figure, ProxyError
from capmodel.report.results.records import Record, flattened
from capmodel.report.results.solvency import Solvency
from capmodel.report.wording import Line

R = TypeVar("R", bound="Result")


@dataclass(frozen=True, kw_only=True)
class LevelFigures(Record):
    """A further percentile of the loss before tax. Its interval is for proxy error."""

    level: float
    loss: float
    lower: float
    upper: float
    exact: bool


@dataclass(frozen=True, kw_only=True)
class Headline(Record):
    """A stage's SCR, as the summary of a whole run gives it. Under a balance sheet, it is the one reported."""

    scr: float
    scr_lower: float
    scr_upper: float
    standard_error: float
    table_error: float | None = None  # the standard error from the finite length of any loss tables
    ci_lower: float
    ci_upper: float
    es: float
    es_lower: float | None = None
    es_upper: float | None = None
    level: float
    measure: str | None = None  # `es`; absent for the value at risk
    mean_loss: float | None = None  # only if it was taken off
    scenarios: int | None = None
    bounds: str | None = None
    exact_rests_on: str | None = None
    exact: bool
    model_noise: float | None = None  # as in `Result`
    noise_margin: float | None = None  # where the intervals allow for a model's noise, its part in the modelled SCR's
    solvency: Solvency | None = flattened(default=None)
    before_tax: "Headline | None" = None  # as modelled: before any true-up, charge or add-on too
    further_levels: Sequence[LevelFigures] | None = None

    def to_summary(self) -> dict[str, Any]:
        """Programs may read a learnt shortfall's `_reason` keys without looking first, so they are always there."""
        summary = super().to_summary()
        if self.bounds == "learned" and self.es_lower != self.es_upper:
            for key in ("es_lower_reason", "es_upper_reason"):
                summary.setdefault(key, None)
        return summary

    @property
    def measure_in_words(self) -> str:
        shortfall = " expected shortfall" if self.measure == "es" else ""
        return f"{100 * self.level:g}%{shortfall}{'' if self.mean_loss is None else ', less the mean'}"

    @property
    def scr_basis(self) -> str:
        """In words, how the SCR differs from the modelled one. Empty if it does not."""
        if self.solvency and self.solvency.beyond_tax:
            awaited = self.solvency.reported and self.solvency.reported.awaits_true_up
            return "before its true-up" if awaited else "as reported"
        return "after tax" if self.before_tax else ""

    @property
    def modelled_figure(self) -> Figure:
        """The SCR before any true-up, charge, tax or add-on."""
        figure = (self.before_tax or self).scr_figure
        held = self.solvency.reported if self.solvency else None
        if held is None:
            return figure
        # Read back from a summary, only these keys still tell an end with no limit from one that is not known.
        bounded = replace(figure, lower=held.scr_modelled_lower, upper=held.scr_modelled_upper)
        return bounded.with_sampling(figure.standard_error, held.scr_modelled_ci_lower, held.scr_modelled_ci_upper)

    @property
    def scr_figure(self) -> Figure:
        """The SCR and its errors, from the keys under which they are saved."""
        kinds = {None: ProxyError.NONE, "learned": ProxyError.STATISTICAL}
        kind = kinds.get(self.bounds, ProxyError.WORST_CASE)
        figure = Figure.between(self.scr, self.scr_lower, self.scr_upper, kind, exact=self.exact)
        if self.table_error is not None:
            figure = replace(figure, table_error=self.table_error)
        return figure.with_sampling(self.standard_error, self.ci_lower, self.ci_upper)


@dataclass(frozen=True, kw_only=True)
class Result(Record):
    """A stage's summary.json."""

    # Of the stages that give an SCR, the run's is that of the highest standing: no proxy error before any.
    STANDING: ClassVar[int] = 0

    heavy_runs: int | None = None
    warnings: Sequence[str] | None = None
    failures: Sequence[str] | None = None  # these give exit 1
    # The mean standard error of the heavy results behind it, where its intervals leave that out.
    model_noise: float | None = None

    def with_model_noise(self, noise: float) -> Self:
        return replace(self, model_noise=noise)

    def lines(self) -> Iterable[Line]:
        """What its own command prints."""
        raise NotImplementedError

    def headline(self) -> Headline | None:
        return None

    def leading_lines(self, results: "Results") -> Iterable[Line]:
        """What `run` prints first, if this stage gives the SCR."""
        return self.lines()

    def brief_lines(self, *, after_scr: bool) -> Iterable[Line]:
        """What `run` prints of it otherwise. `after_scr` is whether another stage gives one."""
        return ()

    def proxy_remedy(self) -> str | None:
        """What would lessen the proxy's error in the SCR, if this stage knows."""
        return None

    def for_the_run(self) -> dict[str, Any]:
        """Keys of its own that the summary of the whole run gives beside the headline."""
        return {}

    def compared(self, *, after_scr: bool) -> dict[str, float]:
        """Figures of its own for `diff` to compare."""
        return {}


class Results(dict[str, Result]):
    """Those of a run, by stage."""

    def find(self, kind: type[R]) -> R | None:
        """The last of this kind."""
        return next((each for each in reversed(self.values()) if isinstance(each, kind)), None)
