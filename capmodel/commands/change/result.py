"""What `change` yields, and its parts of the report."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from capmodel.arrays import Array, take
from capmodel.commands.change.settings import OPENING, OTHER
from capmodel.errors import some
from capmodel.report import charts
from capmodel.report.charts import Bar
from capmodel.report.money import Money
from capmodel.report.page import ReportSection, ReportTable
from capmodel.report.reader import ReportReader
from capmodel.report.results.base import Result
from capmodel.report.results.records import Record
from capmodel.report.wording import Line, between, number, plural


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
    # A folder of format 2 lacks these.
    scr_modelled: float = math.nan
    eligible_own_funds: float = math.nan
    mcr: float = math.nan
    mcr_ratio: float = math.nan

    def line(self) -> Line:
        text = f"SCR {self.shown('scr')}"
        if self.step != OPENING:
            interval = "" if self.lower == self.upper else f" ({between(self.lower, self.upper)})"
            sign = "+" if self.change > 0 else ""
            text = f"{sign}{self.shown('change', 4)}{interval}, to {self.shown('scr')}"
        if math.isfinite(self.solvency_ratio):
            text += f"; own funds {self.shown('own_funds')}, ratio {self.solvency_ratio:.1%}"
        if math.isfinite(self.mcr_ratio):
            text += f", MCR ratio {self.mcr_ratio:.1%}"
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


_SHOWN = ("step", "scr", "change", "lower", "upper", "standard_error", "own_funds", "solvency_ratio", "heavy_runs")
_MOST_BARS = 9
_BY_PART = {
    "scr": "Entities' SCRs, before tax",
    "own_funds": "Entities' own funds",
    "solvency_ratio": "Entities' solvency ratios",
    "shapley": "Categories' shares of the SCR",
}


def sections(reader: ReportReader, stage: str) -> Iterator[ReportSection]:
    result = reader.results.find(ChangeResult)
    assert result is not None
    if np.isfinite([each.scr for each in result.steps]).all():
        yield _for_the_board(result, reader)
    steps = reader.some_columns(stage, "steps", "The steps. The interval is of the change, and for proxy error", _SHOWN)
    steps.append(ReportTable.of("What each step changed", _keys(result)))
    yield ReportSection(
        "Analysis of change", f"The opening is {result.opening_basis}.", tables=[*steps, *_by_part(reader, stage)]
    )


def _keys(result: ChangeResult) -> dict[str, list[str]]:
    return {"step": [each.step for each in result.steps[1:]], "keys": [each.keys for each in result.steps[1:]]}


def _by_part(reader: ReportReader, stage: str) -> Iterator[ReportTable]:
    """A table for each figure, with a row for each step and a column for each part."""
    if "parts" not in reader.run.tables(stage):
        return
    parts = reader.read(stage, "parts")
    steps = list(dict.fromkeys(parts["step"]))
    for figure, caption in _BY_PART.items():
        rows = take(parts, parts["figure"] == figure)
        shown = np.where(rows["step"] == OPENING, rows["value"], rows["change"])
        cells = dict(zip(zip(rows["name"], rows["step"], strict=True), shown.tolist(), strict=True))
        names = [name for name in dict.fromkeys(rows["name"]) if name != "(interactions)"]
        text = _points if figure == "solvency_ratio" else partial(_amount, shown)
        columns = {name: [text(cells.get((name, step), np.nan)) for step in steps] for name in names}
        yield from ReportTable.by_part(f"{caption}: the opening figure, then each change", "step", steps, columns)


def _amount(among: Array, amount: float) -> str:
    largest = float(np.abs(among[np.isfinite(among)]).max(initial=0.0))
    return Money.around(largest, None, fine=True)(amount) if np.isfinite(amount) else ""


def _points(ratio: float) -> str:
    return f"{round(ratio, 3) + 0.0:.1%}" if np.isfinite(ratio) else ""


def _for_the_board(result: ChangeResult, reader: ReportReader) -> ReportSection:
    money = reader.amounts if reader.headline else Money.around(result.closing_scr, reader.amounts.unit)
    first, last, steps = result.steps[0], result.steps[-1], result.steps[1:]
    bars = [Bar(result.earlier_date or "opening", first.scr, total=True)]
    shown = len(steps) if len(steps) <= _MOST_BARS + 1 else _MOST_BARS
    bars += [Bar(each.step, each.change) for each in steps[:shown]]
    if later := steps[shown:]:
        bars.append(Bar(plural(len(later), "later step"), sum(each.change for each in later)))
    # The last step had only its share of the heavy runs, so the run's own SCR can differ a little.
    closing = reader.headline.scr if reader.headline and np.isfinite(reader.headline.scr) else last.scr
    if money(closing) != money(last.scr):
        bars.append(Bar("estimation error", closing - last.scr))
    bars.append(Bar(reader.run.index["valuation_date"] or "closing", closing, total=True))
    reading = "Each bar is what that step did to the SCR, after the steps above it."
    reading += _uncertainty(steps, money)
    if np.isfinite([first.solvency_ratio, last.solvency_ratio]).all():
        reading += f" Own funds were {money(first.own_funds)}, and the ratio {first.solvency_ratio:.0%}."
    chart = charts.waterfall("The change in the SCR", bars, money, cut=True)
    return ReportSection("What changed since last time", charts=[chart.read_as(reading)], board=1)


def _uncertainty(steps: Sequence[StepFigures], money: Money) -> str:
    """The widest of the steps' 95% intervals, for proxy and sampling error together."""
    worst = np.max(
        [max(each.upper - each.change, each.change - each.lower) + 1.96 * each.standard_error for each in steps]
    )
    return (
        f" A step could be out by {money.at_most(worst)}, with sampling error."
        if np.isfinite(worst)
        else " Their errors are not known."
    )
