"""What `what-if` yields, and its parts of the report."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from capmodel.commands.what_if.moved import Outcome
from capmodel.report.headline import ROUGH
from capmodel.report.money import Money
from capmodel.report.page import ReportSection, ReportTable
from capmodel.report.reader import ReportReader
from capmodel.report.results.base import Result
from capmodel.report.results.records import Record
from capmodel.report.results.solvency import keyed, percent, why_missing
from capmodel.report.wording import Line, between, counts, number, plural

NO_ERROR = "not known: the figures are the proxy's alone"
_SHOWN = ("name", "own_funds", "scr", "solvency_ratio", "mcr_ratio", "scr_lower", "scr_upper", "basis", "proxy_error")
_MOST_FOR_THE_BOARD = 6


@dataclass(frozen=True, kw_only=True)
class MoveFigures(Record):
    """A row of results.parquet. The SCR and its errors are as reported; `lower` and `upper` are for proxy error."""

    name: str
    own_funds: float
    scr: float
    solvency_ratio: float
    loss: float  # the group's, in the moved base scenario
    scr_before_tax: float
    scr_lower: float
    scr_upper: float
    own_funds_lower: float
    own_funds_upper: float
    solvency_ratio_lower: float
    solvency_ratio_upper: float
    standard_error: float
    ci_lower: float
    ci_upper: float
    basis: str  # exact, confirmed or proxy
    proxy_error: str  # what the intervals rest on, or that there are none
    outside_share: float  # of the scenarios around the SCR, those beyond what the run's proxy has seen
    heavy_runs: int
    # A folder of format 2 lacks the rest.
    scr_modelled: float = math.nan
    eligible_own_funds: float = math.nan
    eligible_own_funds_lower: float = math.nan
    eligible_own_funds_upper: float = math.nan
    mcr: float | None = None
    mcr_lower: float | None = None
    mcr_upper: float | None = None
    mcr_ratio: float | None = None
    mcr_ratio_lower: float | None = None
    mcr_ratio_upper: float | None = None
    solvency_ratio_ci_lower: float = math.nan
    solvency_ratio_ci_upper: float = math.nan

    @classmethod
    def of(cls, name: str, outcome: Outcome, basis: str, rests_on: str, outside: float, runs: int) -> "MoveFigures":
        position = outcome.reported
        scr, own_funds = position.scr, position.own_funds.value
        funds = keyed("own_funds", position.own_funds) | keyed("eligible_own_funds", position.eligible)
        ratios = keyed("solvency_ratio", position.ratio, sampling=True)
        minimum = keyed("mcr", position.mcr) | keyed("mcr_ratio", position.mcr_ratio) if position.rules.mcr else {}
        figures = keyed("scr", scr) | {"ci_lower": scr.ci_lower, "ci_upper": scr.ci_upper} | funds | ratios | minimum
        reasons = why_missing(own_funds, scr.value, list(funds), list(ratios))
        if math.isfinite(scr.value) and not (math.isfinite(scr.lower) and math.isfinite(scr.upper)):
            rests_on, ends = NO_ERROR, [key for key in figures if key.endswith(("lower", "upper"))]
            reasons = dict.fromkeys(ends, f"the proxy error is {NO_ERROR}") | reasons
            figures |= dict.fromkeys(ends, math.nan)
        return cls(
            name=name,
            loss=outcome.loss,
            scr_modelled=position.modelled.value,
            scr_before_tax=position.before_tax.value,
            standard_error=scr.standard_error,
            basis=basis,
            proxy_error=rests_on,
            outside_share=outside,
            heavy_runs=runs,
            reasons=reasons,
            **figures,
        )

    def to_row(self) -> dict[str, Any]:
        return {name: value for name, value in super().to_row().items() if value is not None}

    @property
    def tiers_bind(self) -> bool:
        return self.eligible_own_funds < self.own_funds and not math.isclose(self.eligible_own_funds, self.own_funds)

    def line(self) -> Line:
        scr = f"SCR {self.shown('scr')}"
        if self.proxy_error == NO_ERROR:
            scr += " (from the proxy, whose error here is not known)"
        elif self.scr_lower != self.scr_upper:
            scr += f" ({between(self.scr_lower, self.scr_upper)}, {self._source})"
        if math.isnan(self.own_funds):
            return f"  {self.name}", f"loss {number(self.loss)}, {scr}"
        ratio = percent(self.solvency_ratio) if math.isfinite(self.solvency_ratio) else self.shown("solvency_ratio")
        eligible = f" ({number(self.eligible_own_funds)} eligible)" if self.tiers_bind else ""
        cover = "" if self.mcr_ratio is None else f", MCR ratio {percent(self.mcr_ratio)}"
        return f"  {self.name}", f"ratio {ratio}, own funds {number(self.own_funds)}{eligible}, {scr}{cover}"

    def interval(self, money: Money, *, of_ratio: bool) -> str:
        """For the board: the 95% interval of the ratio or of the SCR, rounded outward."""
        ends = (
            (self.solvency_ratio_ci_lower, self.solvency_ratio_ci_upper) if of_ratio else (self.ci_lower, self.ci_upper)
        )
        if not np.isfinite(ends).all():
            return "not known"
        step = 0.01 if of_ratio else money.step
        low, high = math.floor(ends[0] / step) * step, math.ceil(ends[1] / step) * step
        return f"{100 * low:.0f}–{high:.0%}" if of_ratio else f"{money(low)} to {money(high)}"

    @property
    def _source(self) -> str:
        return "from the proxy" if self.basis == "proxy" else f"after {self.heavy_runs:,} heavy runs"


@dataclass(frozen=True, kw_only=True)
class WhatIfResult(Result):
    moves: Sequence[MoveFigures]

    def lines(self) -> Iterator[Line]:
        yield from self.brief_lines(after_scr=False)
        yield from counts({"Heavy runs for the moves": self.heavy_runs})

    def brief_lines(self, *, after_scr: bool) -> Iterable[Line]:
        return [("What if", plural(len(self.moves), "move")), *(each.line() for each in self.moves)]

    def compared(self, *, after_scr: bool) -> dict[str, float]:
        return {f"scr after {each.name}": each.scr for each in self.moves}


def sections(reader: ReportReader, stage: str) -> Iterator[ReportSection]:
    result, money = reader.results.find(WhatIfResult), reader.amounts
    assert result is not None
    moves, rows = _worst(result.moves), []
    funded = any(np.isfinite(each.own_funds) for each in moves)
    tiered = any(each.tiers_bind for each in moves)
    for each in moves:
        ratio = f"{each.solvency_ratio:.0%}" if np.isfinite(each.solvency_ratio) else "none"
        rough = each.basis == "proxy" and (each.outside_share > 0 or each.proxy_error == NO_ERROR)
        rough |= each.scr_upper - each.scr_lower > ROUGH * abs(each.scr)
        funds = each.eligible_own_funds if tiered else each.own_funds
        position = [money(funds), money(each.scr), ratio] if funded else [money(each.loss), money(each.scr)]
        rows.append([f"{each.name} *" if rough else each.name, *position, each.interval(money, of_ratio=funded)])
    headings = (
        ["move", "eligible funds" if tiered else "own funds", "SCR", "ratio"] if funded else ["move", "loss", "SCR"]
    )
    headings.append("95% range")
    notes = []
    if len(moves) < len(result.moves):
        notes.append(f"The worst {len(moves)} of {len(result.moves)} moves.")
    if any(row[0].endswith(" *") for row in rows):
        notes.append("* Only an indication: it rests on the proxy where that is rough or untested.")
    short = [at for at, each in enumerate(moves) if each.solvency_ratio < 1]
    table = ReportTable("", headings, rows, [each != "move" for each in headings], short)
    yield ReportSection("What if", " ".join(notes), tables=[table], board=4)
    caption = "The position after each move. The SCR is as reported, and so after tax"
    yield ReportSection("What-ifs, with their errors", tables=reader.some_columns(stage, "results", caption, _SHOWN))


def _worst(moves: Sequence[MoveFigures]) -> list[MoveFigures]:
    """The moves with the lowest ratios, in the config's order. Without own funds, the greatest loss plus SCR."""
    ranked = sorted(moves, key=lambda each: (np.nan_to_num(each.solvency_ratio, nan=np.inf), -each.loss - each.scr))
    names = {each.name for each in ranked[:_MOST_FOR_THE_BOARD]}
    return [each for each in moves if each.name in names]
