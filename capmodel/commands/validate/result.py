"""What `validate` yields, and its section of the report."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from capmodel.arrays import Array, Columns, take
from capmodel.capital.balance.sheet import BalanceSheet
from capmodel.report import charts
from capmodel.report.charts import Chart, finite
from capmodel.report.page import ReportSection, ReportTable
from capmodel.report.reader import ReportReader
from capmodel.report.results.base import Result
from capmodel.report.results.records import Record, flattened
from capmodel.report.wording import Line, number, plural

_MOST_CHARTS = 6


@dataclass(frozen=True, kw_only=True)
class TrueUpFigures(Record):
    proxy_scr: float
    true_up: float
    scr_with_true_up: float
    true_ups: Mapping[str, float]


@dataclass(frozen=True, kw_only=True)
class ValidateResult(Result):
    points: int
    mae: float
    rmse: float
    largest_error: float
    outside_domain_points: int
    tests_passed: int
    tests_failed: int
    tests_not_run: int
    adjustment: TrueUpFigures | None = flattened(default=None)
    entity_true_ups: Mapping[str, float] | None = None  # each on that entity's whole loss

    def applied_to(self, sheet: BalanceSheet) -> BalanceSheet:
        """The sheet with whichever of these true-ups it asks for."""
        return sheet.with_true_ups(self.adjustment.true_up if self.adjustment else np.nan, self.entity_true_ups or {})

    def lines(self) -> Iterator[Line]:
        failed = len(self.failures or ())
        yield "Validation", f"{plural(failed, 'required test')} failed" if failed else "no required test failed"
        if self.tests_failed > failed:
            yield (
                "Advice",
                f"{plural(self.tests_failed - failed, 'note')} on the proxy, in the report and validate/tests.parquet",
            )
        yield "Validation error", f"MAE {number(self.mae, 3)}, largest {number(self.largest_error, 3)}"
        if added := self.adjustment:
            yield "True-up", f"{number(added.true_up, 3)}, on the proxy's SCR of {number(added.proxy_scr)}"

    def brief_lines(self, *, after_scr: bool) -> Iterable[Line]:
        return self.lines()

    def compared(self, *, after_scr: bool) -> dict[str, float]:
        return {} if after_scr else {"validation mae": self.mae}


def sections(reader: ReportReader, stage: str) -> Iterator[ReportSection]:
    result = reader.results.find(ValidateResult)
    assert result is not None
    seen, tests = reader.read(stage, "residuals", ["heavy", "proxy", "error"]), reader.read(stage, "tests")
    errors, count = seen["error"], len(seen["error"])
    heavy, error = reader.money("Heavy result"), reader.money("Heavy less proxy")
    normal = ndtri((np.arange(count) + 0.5) / count)
    drawn = [
        charts.dots(
            "Proxy against heavy model", heavy, reader.money("Proxy"), seen["heavy"], seen["proxy"], slope=1
        ).read_as("A good proxy stays on the line."),
        charts.dots("Residuals", heavy, error, seen["heavy"], errors, slope=0).read_as(
            "Dots above the line are losses that the proxy understates. A pattern is a shape that it misses."
        ),
        charts.dots(
            "Q-Q chart of the residuals",
            "Normal quantile",
            "Centred residual",
            normal,
            np.sort(errors - errors.mean()),
            slope=errors.std(),
        ).read_as("Normal errors would follow the line. Ends that leave it are rare, large errors."),
    ]
    if "slices" in reader.run.tables(stage):
        slices = reader.read(stage, "slices")
        names = list(dict.fromkeys(slices["slice"]))
        for name in dict.fromkeys([*names[: _MOST_CHARTS - 2], names[-1]]):
            drawn.append(_slice(take(slices, slices["slice"] == name), reader.money("Loss")))
    required = np.asarray(tests["gates"], dtype=bool)
    tables = [
        _tests("Required tests", take(tests, required), {True: "passed", False: "FAILED", None: "not run"}),
        _tests(
            "Advisory tests, not all of which a good proxy meets",
            take(tests, ~required),
            {True: "met", False: "advice", None: "not run"},
        ),
    ]
    yield ReportSection(
        "Validation", lines=list(result.lines()), charts=drawn, tables=[each for each in tables if each.rows]
    )


def _tests(caption: str, tests: Columns, words: Mapping[bool | None, str]) -> ReportTable:
    columns: dict[str, Any] = {"test": [each.replace("_", " ") for each in tests["test"]]}
    columns |= {key: tests[key] for key in ("component", "measure", "statistic", "threshold")}
    columns["result"] = [words[each] for each in tests["passed"].tolist()]
    columns["notes"] = [f"{a} {b}".strip() for a, b in zip(_sentences(tests["detail"]), tests["advice"], strict=True)]
    return ReportTable.of(
        caption, columns, marked=[at for at, each in enumerate(columns["result"]) if each == "FAILED"], most=200
    )


def _sentences(texts: Array) -> list[str]:
    return [f"{text}." if text else "" for text in texts]


def _slice(rows: Mapping[str, Array], label: str) -> Chart:
    def draw(axes: Any) -> None:
        for y in np.unique(rows["y"]):
            part = take(rows, np.isnan(rows["y"]) | (rows["y"] == y))
            name = "proxy" if np.isnan(y) else f" {rows['other'][0][:24]} = {y:.3g}"
            axes.plot(part["x"], finite(part["proxy"]), label=name)
        if np.isfinite(rows["heavy"]).any():
            axes.plot(rows["x"], rows["heavy"], "o", color="black", fillstyle="none", markersize=4, label="heavy model")

    return charts.chart(f"Slice: {rows['slice'][0]}", rows["factor"][0], label, draw).read_as(
        "The other factors stay at their base. The proxy's line should pass through any circles."
    )
