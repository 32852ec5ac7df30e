"""What `change` yields."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from capmodel.commands.change.settings import OPENING, OTHER
from capmodel.errors import some
from capmodel.report.results.base import Result
from capmodel.report.results.records import Record
from capmodel.report.wording import Line, between, number


@dataclass(frozen=True, kw_only=True)
class StepFigures(Record):
    """The position after a step, and what the step changed. Intervals are of the change, and for proxy error."""

    step: str
    scr: float
    change: float
    lower: float
    upper: float
    heavy_runs: int
    standard_error: float  # of the change, from sampling
    scr_lower: float
    scr_upper: float
    exact: bool
    own_funds: float
    own_funds_change: float
    own_funds_change_lower: float
    own_funds_change_upper: float
    solvency_ratio: float
    solvency_ratio_change: float
    solvency_ratio_change_lower: float
    solvency_ratio_change_upper: float
    keys: str

    def line(self) -> Line:
        text = f"SCR {self.shown('scr')}"
        if self.step != OPENING:
            interval = "" if self.lower == self.upper else f" ({between(self.lower, self.upper)})"
            text = f"{'+' * (self.change > 0)}{self.shown('change', 4)}{interval}, to {self.shown('scr')}"
        if math.isfinite(self.solvency_ratio):
            text += f"; own funds {self.shown('own_funds')}, ratio {self.solvency_ratio:.1%}"
        return self.step, text + (f"; from {some(self.keys.split(', '))}" if self.step == OTHER and self.keys else "")


@dataclass(frozen=True, kw_only=True)
class ChangeResult(Result):
    opening_scr: float
    closing_scr: float
    earlier_date: str | None = None
    opening_from: str | None = None  # the run folder, if its figures were taken as they stood
    steps: Sequence[StepFigures]

    @property
    def opening_basis(self) -> str:
        return "as the earlier run reported it" if self.opening_from else "computed afresh, as no earlier run was found"

    def lines(self) -> Iterator[Line]:
        yield from (each.line() for each in self.steps)
        yield "The opening is", self.opening_basis
        yield "Heavy runs in all steps", number(sum(each.heavy_runs for each in self.steps))
