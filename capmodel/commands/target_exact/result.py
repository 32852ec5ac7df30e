"""What `target-exact` yields."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from capmodel.commands.bound import BoundResult
from capmodel.report.results.base import Results
from capmodel.report.results.capital import LossResult
from capmodel.report.results.records import flattened
from capmodel.report.results.settled import Settled, missed_line
from capmodel.report.wording import Line, between, counts, plural


@dataclass(frozen=True, kw_only=True)
class TargetResult(LossResult):
    STANDING = 4

    heavy_runs: int
    audit_runs: int
    one_shot_runs: int
    rounds: int
    violations: int
    runs_still_needed: int
    runs_still_needed_at_most: int
    standard_error_basis: str
    # The shares of the estimator's weights, and of the standard error's, on ranks that keep proxy error.
    weight_left: float | None = None
    standard_error_weight_left: float | None = None
    prudence_needed: float | None = None
    widened_by: float | None = None  # the factor on the bounds, under `on_violation: widen`
    explored_runs: int | None = None
    missed_anywhere: float | None = None  # see `Settled`
    missed_at_the_ends: float | None = None
    settled: Settled | None = flattened(default=None)

    def lines(self) -> Iterator[Line]:
        yield from self.figures.lines()
        if self.settled:
            yield from self.settled.lines()
            return
        explored = self.explored_runs or 0
        targeted = self.heavy_runs - self.audit_runs - explored
        detail = f"{targeted:,} targeted in {self.rounds} round{'s' * (self.rounds != 1)}, {self.audit_runs:,} audit"
        detail += f", {explored:,} exploring" if explored else ""
        yield "Heavy runs in target-exact", f"{self.heavy_runs:,} ({detail}; one-shot set {self.one_shot_runs:,})"
        yield from counts({"Runs still needed, about": self.runs_still_needed, "Bounds violated": self.violations})
        if self.missed_anywhere:
            yield missed_line(self.missed_anywhere, self.missed_at_the_ends)
        if self.weight_left and not self.runs_still_needed:
            yield "Weight left on proxies", f"{self.weight_left:.2%}"

    def proxy_remedy(self) -> str | None:
        if self.settled:
            return self.settled.remedy
        if self.violations and not self.widened_by:
            return "bounds that hold (`target_exact.on_violation: widen`)"
        if self.runs_still_needed:
            return f"about {plural(self.runs_still_needed, 'more heavy run')} (`spend` or `target_exact.budget`)"
        if self.figures.mean_loss is not None:
            return "a closer proxy, since every scenario counts in the mean"
        return "a smaller `target_exact.neglected_weight`" if self.weight_left else "a closer proxy"

    def leading_lines(self, results: Results) -> Iterable[Line]:
        lines = list(self.lines())
        if not self.settled and (bound := results.find(BoundResult)):
            lines.insert(2, ("Before the targeted runs", between(bound.figures.scr_lower, bound.figures.scr_upper)))
            lines += bound.oddities()
        return lines
