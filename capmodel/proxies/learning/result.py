"""What learning yields, and the charts of its record."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from capmodel.arrays import Columns, length, take
from capmodel.report import charts
from capmodel.report.charts import Chart
from capmodel.report.page import ReportSection, ReportTable
from capmodel.report.reader import ReportReader
from capmodel.report.results.proxy import ProxyResult
from capmodel.report.wording import Line, between


@dataclass(frozen=True, kw_only=True)
class LearningResult(ProxyResult):
    predicted_runs: int  # heavy results that were predicted before they were known
    within_bounds: float  # the share of those that fell inside their bounds
    regions_missed: Mapping[str, float]  # by where it explored, as `missed_anywhere`

    def lines(self) -> Iterator[Line]:
        yield from super().lines()
        if self.settled:
            figure = self.settled.figure or "SCR"
            yield (
                figure[0].upper() + figure[1:],
                f"{self.settled.shown('scr')} ({between(self.settled.scr_lower, self.settled.scr_upper)})",
            )
            yield from self.settled.lines()
        if self.predicted_runs:
            yield (
                "Predicted first",
                f"{self.within_bounds:.1%} of {self.predicted_runs:,} results were within their bounds",
            )

    def captions(self) -> dict[str, str]:
        return {"rounds": "Each round, and how well its results had been predicted"}

    def section(self, reader: ReportReader, stage: str) -> ReportSection:
        record = reader.read(stage, "valued")
        record = take(record, np.isfinite(record["proxy"]) & np.isfinite(record["loss"]) & (record["sd"] > 0))
        drawn = (
            [_predicted_first(record, reader.money("Heavy result"), reader.money("Predicted")), _errors(record)]
            if length(record)
            else []
        )
        section = super().section(reader, stage)
        reasons, runs = np.unique(reader.read(stage, "valued", ["reason"])["reason"], return_counts=True)
        missed = {"where": list(self.regions_missed), "probability": list(self.regions_missed.values())}
        tables = [
            ReportTable.of("Why each heavy run was made", {"reason": reasons, "heavy_runs": runs}),
            ReportTable.of("The largest region that could have been missed, by where it lies", missed),
        ]
        return replace(section, charts=drawn, tables=[*section.tables, *tables])


def _predicted_first(record: Columns, x_label: str, y_label: str) -> Chart:
    return charts.dots(
        "Each result was predicted first", x_label, y_label, record["loss"], record["proxy"], slope=1
    ).read_as(
        "Each dot is a heavy result against what was predicted before it was known. A good proxy stays on the line."
    )


def _errors(record: Columns) -> Chart:
    """Each miss over its bound on that side, so that anything beyond 1 fell outside."""
    miss = record["loss"] - record["proxy"]
    room = np.where(miss > 0, record["upper"] - record["proxy"], record["proxy"] - record["lower"])
    used = miss / np.maximum(room, 1e-300)

    def draw(axes: Any) -> None:
        axes.axhspan(-1, 1, color=charts.BLUE, alpha=0.12, linewidth=0)
        for chosen, marker, colour, label in (
            (~record["audit"], ".", charts.BLUE, "near the SCR"),
            (record["audit"], "x", charts.ORANGE, "exploring"),
        ):
            axes.plot(
                np.flatnonzero(chosen) + 1,
                np.clip(used[chosen], -3, 3),
                marker,
                color=colour,
                markersize=4,
                label=label,
            )

    return charts.chart(
        "Errors against their bounds", "Heavy results, in order", "Error over its bound (cut at 3)", draw
    ).read_as("Results inside the band fell within their bounds. Those outside widen the bounds of later rounds.")
