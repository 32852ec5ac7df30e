"""The page that shows how well each candidate fits the tails."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from capmodel.commands.calibrate.factors import FittedFactor, marginal_of
from capmodel.engine.tables_read import report_tables
from capmodel.files.tables.record import TableRecord
from capmodel.report import charts
from capmodel.report.page import ReportSection, ReportTable, render
from capmodel.report.wording import for_readers

_FITS_DRAWN, _MOST_FACTORS_DRAWN = 3, 40
_MOST_DOTS = 300
_LARGEST_TAIL = 0.3

Tables = Mapping[str, Mapping[str, list[Any]]]


@for_readers()
def page(history: TableRecord, factors: Sequence[FittedFactor], tables: Tables, warnings: Sequence[str]) -> str:
    sections = [
        ReportSection(
            "The fitted risks",
            "Each 95% interval allows for the parameters and for the choice among the plausible families.",
            tables=[
                ReportTable.of("Tail quantiles", tables["quantiles"], most=2 * len(factors)),
                ReportTable.of("Copulas, best first", tables["copulas"]),
            ],
        )
    ]
    for at, factor in enumerate(factors):
        own = [row for row, name in enumerate(tables["marginals"]["factor"]) if name == factor.name]
        shown = {key: [cells[row] for row in own] for key, cells in tables["marginals"].items() if key != "factor"}
        note = "A candidate's own intervals hold only if its family is right."
        drawn = [_tail(factor, upper=False), _tail(factor, upper=True)] if at < _MOST_FACTORS_DRAWN else []
        if not drawn:
            note += f" Only the first {_MOST_FACTORS_DRAWN} factors are drawn; choose others with --column."
        sections.append(
            ReportSection(factor.name, note, charts=drawn, tables=[ReportTable.of("Candidates, best first", shown)])
        )
    sections.append(ReportSection("The history", "", tables=report_tables([history])))
    return render("Calibration", Path(history.file).name, [], sections, warnings=warnings)


def _tail(factor: FittedFactor, *, upper: bool) -> charts.Chart:
    ordered = np.sort(factor.series.observed)[:: -1 if upper else 1]
    ranks = np.unique(np.geomspace(1, max(_LARGEST_TAIL * len(ordered), 2), _MOST_DOTS).astype(int))
    chances = (ranks - 0.5) / len(ordered)
    tails = np.geomspace(min(factor.levels[0] / 2, chances[0]), _LARGEST_TAIL, 100)
    quantile = factor.quantiles[upper]

    def draw(axes: Any) -> None:
        axes.plot(ordered[ranks - 1], chances, ".", color="black", markersize=4, label="observed")
        for fit in factor.fits[:_FITS_DRAWN]:
            axes.plot(marginal_of(fit).quantile(tails, upper=upper), tails, linewidth=1, label=fit.candidate.name)
        ends = charts.finite(np.array([quantile.lower, quantile.upper]))
        axes.plot(ends, [factor.levels[0]] * 2, "|-", color=charts.GREY, label="95% interval")
        charts.log_axis(axes.yaxis)

    title, side = ("Upper tail", "higher") if upper else ("Lower tail", "lower")
    return charts.chart(title, factor.name, f"Probability of a {side} value", draw).read_as(
        "A good fit follows the dots. The bar is the interval for the tail quantile."
    )
