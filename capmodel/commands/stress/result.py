"""What `stress` yields, and its section of the report."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from capmodel.arrays import Columns, take
from capmodel.report import charts
from capmodel.report.charts import Chart
from capmodel.report.page import ReportSection, ReportTable
from capmodel.report.reader import ReportReader
from capmodel.report.results.base import Result
from capmodel.report.results.records import Record
from capmodel.report.wording import Line, between, number

_MOST_CHARTS = 6


@dataclass(frozen=True, kw_only=True)
class StressFigures(Record):
    divergence: float
    divergence_type: str
    effective_sample_size: float
    mean: float
    scr: float
    scr_lower: float = math.nan  # for the proxy's error
    scr_upper: float = math.nan
    standard_error: float = math.nan
    table_error: float | None = None
    ci_lower: float = math.nan
    ci_upper: float = math.nan
    tail_effective_sample_size: float = math.nan
    largest_residual: float
    least_distance: float | None = None  # Wasserstein stresses only

    @property
    def interval(self) -> str:
        if math.isnan(self.standard_error):
            return "its error is not known"
        left_out = ", without the proxy's error" if math.isnan(self.scr_lower) else ""
        return f"95% interval {between(self.ci_lower, self.ci_upper)}{left_out}"


@dataclass(frozen=True, kw_only=True)
class VarFigures(Record):
    stress: str
    variable: str
    level: float
    baseline: float
    asked: float
    achieved: float


@dataclass(frozen=True, kw_only=True)
class UncertaintyFigures(Record):
    method: str
    replications: int
    mean_rank_correlation: Mapping[str, float]


@dataclass(frozen=True, kw_only=True)
class StressResult(Result):
    losses_from: str
    basis: str
    scenarios: int
    output: str
    base_scr: float
    stresses: Mapping[str, StressFigures]
    rank_disagreements: int
    var_targets: Sequence[VarFigures] | None = None
    uncertainty: UncertaintyFigures | None = None

    def lines(self) -> Iterator[Line]:
        yield f"Unstressed SCR of {self.output}", f"{number(self.base_scr)} ({self.basis} losses)"
        for name, row in self.stresses.items():
            distance = f"{row.divergence_type} {row.shown('divergence', 3)}"
            size = f"effective sample {row.effective_sample_size:,.0f}"
            yield f"  {name}", f"SCR {number(row.scr)} ({row.interval}), mean {number(row.mean)}, {distance}, {size}"
            for var in self.var_targets or ():
                if var.stress == name:
                    label = f"    {100 * var.level:g}% VaR of {var.variable}"
                    yield label, f"asked {number(var.asked)}, achieved {number(var.achieved)}"

    def brief_lines(self, *, after_scr: bool) -> Iterable[Line]:
        return self.lines()

    def compared(self, *, after_scr: bool) -> dict[str, float]:
        return {f"scr under {name}": row.scr for name, row in self.stresses.items()}


def sections(reader: ReportReader, stage: str) -> Iterator[ReportSection]:
    result = reader.results.find(StressResult)
    assert result is not None
    curves, found = reader.read(stage, "quantiles"), reader.read(stage, "sensitivities")
    series = {}
    for name in dict.fromkeys(curves["stress"]):
        rows = take(curves, curves["stress"] == name)
        series[name] = rows["value"], 1 - rows["level"]
    drawn = [
        charts.lines(
            "Stressed distributions", reader.money(result.output), "Probability of exceeding", series, log=True
        ).read_as("The further right a line lies, the likelier that stress makes a large outcome.")
    ]
    for name in list(dict.fromkeys(found["stress"]))[: _MOST_CHARTS - 1]:
        rows = take(found, found["stress"] == name)
        pair = {key: rows[key] for key in ("reverse", "forward")}
        drawn.append(
            charts.bars(
                f"Sensitivities under {name}", "Share of the greatest possible move", rows["factor"].tolist(), pair
            ).read_as(
                "Reverse: how far the stress moves each input. Forward: how far stressing that input moves the output."
            )
        )
    tables = reader.tables(
        stage,
        stresses="The stresses",
        var_targets="Each VaR that was asked for, and achieved",
        constraints="Their constraints",
    )
    if len(found["stress"]):
        kept = ("stress", "factor", "reverse", "forward", "gamma", "kolmogorov", "wasserstein", "ranks_disagree")
        errors = ("reverse_error", "forward_error", "reverse_proxy_error", "forward_proxy_error")
        shown = [*kept, *(key for key in errors if key in found and found[key].any())]
        tables.append(ReportTable.of("Sensitivities", {key: found[key] for key in shown}))
    if "uncertainty" in reader.run.tables(stage):
        columns = (
            "stress",
            "factor",
            "reverse_mean",
            "reverse_sd",
            "forward_mean",
            "forward_sd",
            "reverse_rank",
            "rank_frequency",
        )
        tables.append(ReportTable.of("Under parameter uncertainty", reader.read(stage, "uncertainty", columns)))
    if "orders" in reader.run.tables(stage):
        orders = reader.read(stage, "orders")
        tables.append(
            ReportTable.of("Stochastic orders of the output", take(orders, orders["variable"] == result.output))
        )
    if "size_sweep" in reader.run.tables(stage):
        drawn.append(_size_sweep(reader.read(stage, "size_sweep"), reader.money("Expected shortfall")))
    note = f"These rest on {result.basis} losses." if result.basis != "data" else ""
    yield ReportSection(
        "Stress tests",
        note,
        charts=drawn,
        tables=tables + reader.tables(stage, sweep="The output, with each mean pushed up"),
    )


def _size_sweep(sweep: Columns, label: str) -> Chart:
    first = take(sweep, sweep["alpha"] == sweep["alpha"][0])
    series = {
        name: (first["size"][first["factor"] == name], first["es"][first["factor"] == name])
        for name in dict.fromkeys(first["factor"])
    }
    return charts.lines(
        f"Each mean stressed by more and more, at α = {first['alpha'][0]:g}", "Size of the stress", label, series
    ).read_as("The steepest line is the variable whose mean matters most to the output's tail.")
