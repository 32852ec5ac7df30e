"""The report's section on nested simulation."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from capmodel.arrays import take
from capmodel.commands.mlmc_scr.result import MlmcResult
from capmodel.report import charts
from capmodel.report.charts import BLUE, GREY, ORANGE
from capmodel.report.page import Section, Table
from capmodel.report.reader import Reader


def sections(reader: Reader, stage: str) -> Iterator[Section]:
    result = reader.results.find(MlmcResult)
    assert result is not None
    curve, levels = (
        reader.read(stage, "survival"),
        reader.read(stage, "levels"),
    )
    curve = take(curve, curve["probability"] > (1 - result.level) / 50)
    if result.method == "auto":  # it corrects the pilot only near the SCR, so the rest of its curve is noise
        body = np.flatnonzero(curve["probability"] > 10 * (1 - result.level))
        curve = take(curve, slice(body[-1] if len(body) else 0, None))

    def draw(axes: Any) -> None:
        reach = 1.96 * curve["standard_error"]
        low = np.maximum(curve["probability"] - reach, curve["probability"] / 10)
        axes.fill_between(
            curve["loss"], low, curve["probability"] + reach, color=BLUE, alpha=0.2, linewidth=0, label="95% band"
        )
        axes.plot(curve["loss"], curve["probability"], color=BLUE, label="estimate")
        axes.axhline(1 - result.level, color=GREY, linewidth=0.8)
        axes.axvline(result.scr, color=ORANGE, linewidth=1, label="SCR")
        charts.log_axis(axes.yaxis)

    drawn = [
        charts.chart("The survival curve", reader.money("Loss"), "Probability of exceeding", draw).read_as(
            "The SCR is where the curve crosses the level line. The band is its sampling error."
        )
    ]
    if result.method in ("geometric", "adaptive"):
        series = {
            "size of the mean": (levels["level"], np.abs(levels["mean"])),
            "variance": (levels["level"], levels["variance"]),
        }
        drawn.append(
            charts.lines("Each level's term", "Level", "In the tail probability at the SCR", series, log=True).read_as(
                "Both should fall with each level. If they do not, the levels gain nothing."
            )
        )
    note = "Level 0 is the pilot's regression on a large pool; level 1 corrects it." if result.method == "auto" else ""
    measured = {name: values for name, values in levels.items() if not np.isnan(values).all()}
    yield Section("Nested simulation", note, charts=drawn, tables=[Table.of("Levels", measured)])
