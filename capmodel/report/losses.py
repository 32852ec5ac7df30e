"""The report's section on the losses, which the last stage that has any writes."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri

from capmodel.arrays import Array, Columns, take
from capmodel.report import charts
from capmodel.report.charts import BLUE, GREY, ORANGE, Chart, finite
from capmodel.report.page import ReportSection, ReportTable
from capmodel.report.reader import ReportReader
from capmodel.report.results.capital import LossResult


def loss_section(reader: ReportReader, stage: str, further: Sequence[Chart] = ()) -> Iterator[ReportSection]:
    found = {
        name: each.capital for name, each in reader.results.items() if isinstance(each, LossResult) and each.capital
    }
    if list(found)[-1:] != [stage]:
        return
    best, label = found[stage], reader.money("Loss before tax" if found[stage].before_tax else "Loss")
    spread = reader.read(stage, "percentiles")
    # A proxy that learns has no bounds from before its heavy runs.
    earlier = reader.read(next(iter(found)), "ranks") if len(found) > 1 and best.bounds != "learned" else None
    marked = "SCR" if best.measure is None and best.mean_loss is None else f"{100 * best.level:g}% point"
    drawn = [
        _distribution(spread, best.level, label, marked),
        _near_scr(reader.read(stage, "ranks"), earlier, best.rank, label, marked),
    ]
    shown = take(spread, np.isin(spread["level"], [0.005, 0.05, 0.5, 0.9, 0.95, 0.99, 0.995, 0.999, best.level]))
    loss = "the loss before tax" if best.before_tax else "the loss"
    caption = f"Percentiles of {loss}, with their bounds"
    yield ReportSection(
        "The evidence for the interval", charts=[*drawn, *further], tables=[ReportTable.of(caption, shown)]
    )


def _band(axes: Any, x: Array, table: Columns, colour: str, label: str) -> None:
    if (table["lower"] != table["upper"]).any():
        axes.fill_between(
            x, finite(table["lower"]), finite(table["upper"]), color=colour, alpha=0.25, linewidth=0, label=label
        )


def _distribution(spread: Columns, level: float, label: str, marked: str) -> Chart:
    def draw(axes: Any) -> None:
        scores, marks = ndtri(spread["level"]), np.array([0.001, 0.01, 0.1, 0.5, 0.9, 0.99, 0.999])
        _band(axes, scores, spread, BLUE, "bounds")
        axes.plot(scores, finite(spread["loss"]), color=BLUE, label="loss")
        axes.axvline(ndtri(level), color=ORANGE, linewidth=1, linestyle="--", label=marked)
        axes.set_xticks(ndtri(marks), [f"{100 * each:g}%" for each in marks])

    return charts.chart("The loss distribution", "Percentile", label, draw).read_as(
        "A normal loss would be a straight line; a curve upward on the right is a heavy tail."
    )


def _near_scr(ranks: Columns, earlier: Columns | None, rank: int, label: str, marked: str) -> Chart:
    def draw(axes: Any) -> None:
        if earlier is not None:
            _band(axes, earlier["rank"], earlier, GREY, "bounds before the heavy runs")
        _band(axes, ranks["rank"], ranks, BLUE, "bounds")
        axes.plot(ranks["rank"], finite(ranks["loss"]), color=BLUE, label="loss")
        axes.axvline(rank, color=ORANGE, linewidth=1, linestyle="--", label=marked)

    return charts.chart(f"Losses near the {marked}", "Rank (1 is the largest loss)", label, draw).read_as(
        f"Any band is how far a proxy could be out. Where none is left at the dashed line, the {marked} is exact."
    )
