"""Each stage's part of the report. They read only the stages' small tables."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from capmodel.arrays import Array, take
from capmodel.report import charts
from capmodel.report.charts import BLUE, GREY, ORANGE, Chart, finite
from capmodel.report.page import Section, Table
from capmodel.report.wording import stage_lines
from capmodel.store.folder import RunFolder

_MOST_CHARTS = 6


@dataclass(frozen=True)
class Reader:
    run: RunFolder
    summaries: Mapping[str, Mapping[str, Any]]

    def money(self, what: str) -> str:
        return f"{what} ({self.run.index['config'].get('unit') or 'the model’s currency'})"

    def read(self, stage: str, name: str, columns: Sequence[str] | None = None) -> dict[str, Array]:
        return self.run.table(stage, name).read(columns)

    def tables(self, stage: str, **captions: str) -> list[Table]:
        """Those of these tables that the stage wrote."""
        there = [name for name in captions if name in self.run.tables(stage) and self.run.table(stage, name).count]
        return [Table.of(captions[name], self.read(stage, name)) for name in there]


def _banded(
    title: str, x_label: str, y_label: str, x: Array, table: Mapping[str, Array], at: float, *, tails: bool = False
) -> Chart:
    def draw(axes: Any) -> None:
        if (table["lower"] != table["upper"]).any():
            axes.fill_between(
                x, finite(table["lower"]), finite(table["upper"]), color=BLUE, alpha=0.2, linewidth=0, label="bounds"
            )
        axes.plot(x, finite(table["loss"]), color=BLUE, label="loss")
        axes.axvline(at, color=ORANGE, linewidth=1, label="SCR")
        if tails:
            marks = np.array([0.001, 0.01, 0.1, 0.5, 0.9, 0.99, 0.999])
            axes.set_xticks(ndtri(marks), [f"{100 * each:g}%" for each in marks])

    return charts.chart(title, x_label, y_label, draw)


def losses(reader: Reader) -> Iterator[Section]:
    stages = [stage for stage in ("simulate", "bound", "target-exact") if "scr" in reader.summaries.get(stage, {})]
    if not stages:
        return
    best, label = reader.summaries[stages[-1]], reader.money("Loss")
    spread = reader.read(stages[-1], "percentiles")
    drawn = [
        _banded(
            "The loss distribution",
            "Percentile",
            label,
            ndtri(spread["level"]),
            spread,
            ndtri(best["level"]),
            tails=True,
        )
    ]
    for stage in stages:
        ranks, when = (
            reader.read(stage, "ranks"),
            {"bound": ", by proxy", "target-exact": ", after heavy runs"}.get(stage, ""),
        )
        drawn.append(
            _banded(
                f"Losses near the SCR{when}", "Rank (1 is the largest loss)", label, ranks["rank"], ranks, best["rank"]
            )
        )
    if "target-exact" in stages:
        rounds = reader.read("target-exact", "rounds")
        ends = {end: (rounds["runs"], rounds[end]) for end in ("upper", "lower")}
        drawn.append(charts.lines("The interval narrows by round", "Heavy runs so far", reader.money("SCR"), ends))
    shown = take(spread, np.isin(spread["level"], [0.005, 0.05, 0.5, 0.9, 0.95, 0.99, 0.995, 0.999, best["level"]]))
    yield Section("Losses", charts=drawn, tables=[Table.of("Percentiles of the loss, with their bounds", shown)])


def attribution(reader: Reader) -> Iterator[Section]:
    if "attribute" not in reader.summaries:
        return
    capital, drawn = reader.read("attribute", "capital"), []
    for kind in ("factor", "component"):
        rows = take(capital, capital["kind"] == kind)
        if len(rows["name"]) > (kind == "component"):
            series = {"contribution": rows["contribution"], "stand-alone": rows["standalone"]}
            drawn.append(
                charts.bars(
                    f"SCR by {kind}, on {rows['basis'][0]} losses",
                    reader.money("Capital"),
                    rows["name"].tolist(),
                    series,
                )
            )
    errors = reader.read("attribute", "errors")
    if len(errors["proxy"]) > 2:
        shares = {"share": 100 * errors["share"]}
        drawn.append(
            charts.bars(
                "Proxy error by data proxy", "Share of the interval's width (%)", errors["proxy"].tolist(), shares
            )
        )
    for key in ("asset", "year"):
        if f"errors_by_{key}" in reader.run.tables("attribute") and len(errors["proxy"]) > 200:
            grouped = reader.read("attribute", f"errors_by_{key}")
            shares = {"share": 100 * grouped["share"]}
            drawn.append(
                charts.bars(f"Proxy error by {key}", "Share of the interval's width (%)", grouped[key].tolist(), shares)
            )
    tables = reader.tables(
        "attribute",
        capital="Smoothed Euler contributions. Each kind adds up to the SCR",
        scenarios="The biting scenario, and the smoothed one",
        shortfall="The base portfolio's shortfall test",
    )
    yield Section("Attribution", lines=stage_lines(reader.summaries["attribute"])[:2], charts=drawn, tables=tables)


def proxy(reader: Reader) -> Iterator[Section]:
    for stage in ("proxy-fit", "roll-forward"):
        if stage in reader.summaries:
            summary = reader.summaries[stage]
            tables = reader.tables(
                stage,
                triggers="Triggers",
                comparison="Fitters, on the held-out points",
                refinement="Refinement on the pilot",
            )
            tables += reader.tables(stage, terms="Terms, in their order of selection") if "terms" in summary else []
            yield Section(
                "The proxy", lines=[line for line in stage_lines(summary) if line[0][0] != " "], tables=tables
            )


def validation(reader: Reader) -> Iterator[Section]:
    if "validate" not in reader.summaries:
        return
    seen, tests = (reader.read("validate", "residuals", ["heavy", "proxy", "error"]), reader.read("validate", "tests"))
    errors, count = seen["error"], len(seen["error"])
    heavy, error = reader.money("Heavy result"), reader.money("Heavy less proxy")
    normal = ndtri((np.arange(count) + 0.5) / count)
    drawn = [
        charts.dots("Proxy against heavy model", heavy, reader.money("Proxy"), seen["heavy"], seen["proxy"], slope=1),
        charts.dots("Residuals", heavy, error, seen["heavy"], errors, slope=0),
        charts.dots(
            "Q-Q chart of the residuals",
            "Normal quantile",
            "Centred residual",
            normal,
            np.sort(errors - errors.mean()),
            slope=errors.std(),
        ),
    ]
    if "slices" in reader.run.tables("validate"):
        slices = reader.read("validate", "slices")
        names = list(dict.fromkeys(slices["slice"]))
        for name in dict.fromkeys([*names[: _MOST_CHARTS - 2], names[-1]]):
            drawn.append(_slice(take(slices, slices["slice"] == name), reader.money("Loss")))
    outcome = {True: "passed", False: "failed", None: "not run"}
    columns = {key: tests[key] for key in ("test", "component", "measure", "statistic", "threshold")}
    columns["result"] = np.array([outcome[each] for each in tests["passed"].tolist()])
    columns |= {
        "gates": tests["gates"],
        "notes": np.array(
            [f"{a} {b}".strip() for a, b in zip(_sentences(tests["detail"]), tests["advice"], strict=True)]
        ),
    }
    table = Table.of("Tests", columns, marked=np.flatnonzero(columns["result"] == "failed").tolist(), most=200)
    yield Section("Validation", lines=stage_lines(reader.summaries["validate"]), charts=drawn, tables=[table])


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

    return charts.chart(f"Slice: {rows['slice'][0]}", rows["factor"][0], label, draw)


def stresses(reader: Reader) -> Iterator[Section]:
    if "stress" not in reader.summaries:
        return
    summary, curves, found = (
        reader.summaries["stress"],
        reader.read("stress", "quantiles"),
        reader.read("stress", "sensitivities"),
    )
    series = {}
    for name in dict.fromkeys(curves["stress"]):
        rows = take(curves, curves["stress"] == name)
        series[name] = rows["value"], 1 - rows["level"]
    drawn = [
        charts.lines(
            "Stressed distributions", reader.money(summary["output"]), "Probability of exceeding", series, log=True
        )
    ]
    for name in list(dict.fromkeys(found["stress"]))[: _MOST_CHARTS - 1]:
        rows = take(found, found["stress"] == name)
        pair = {key: rows[key] for key in ("reverse", "forward")}
        drawn.append(
            charts.bars(
                f"Sensitivities under {name}", "Share of the greatest possible move", rows["factor"].tolist(), pair
            )
        )
    tables = reader.tables("stress", stresses="The stresses", constraints="Their constraints")
    if len(found["stress"]):
        kept = ("stress", "factor", "reverse", "forward", "gamma", "kolmogorov", "wasserstein", "ranks_disagree")
        tables.append(Table.of("Sensitivities", {key: found[key] for key in kept}))
    if "uncertainty" in reader.run.tables("stress"):
        kept_too = (
            "stress",
            "factor",
            "reverse_mean",
            "reverse_sd",
            "forward_mean",
            "forward_sd",
            "reverse_rank",
            "rank_frequency",
        )
        tables.append(Table.of("Under parameter uncertainty", reader.read("stress", "uncertainty", kept_too)))
    note = f"These rest on {summary['basis']} losses." if summary["basis"] != "data" else ""
    yield Section(
        "Stress tests",
        note,
        charts=drawn,
        tables=tables + reader.tables("stress", sweep="The output, with each mean pushed up"),
    )


def nested(reader: Reader) -> Iterator[Section]:
    if "mlmc-scr" not in reader.summaries:
        return
    summary, curve, levels = (
        reader.summaries["mlmc-scr"],
        reader.read("mlmc-scr", "survival"),
        reader.read("mlmc-scr", "levels"),
    )
    curve = take(curve, curve["probability"] > (1 - summary["level"]) / 50)

    def draw(axes: Any) -> None:
        reach = 1.96 * curve["standard_error"]
        low = np.maximum(curve["probability"] - reach, curve["probability"] / 10)
        axes.fill_between(
            curve["loss"], low, curve["probability"] + reach, color=BLUE, alpha=0.2, linewidth=0, label="95% band"
        )
        axes.plot(curve["loss"], curve["probability"], color=BLUE, label="estimate")
        axes.axhline(1 - summary["level"], color=GREY, linewidth=0.8)
        axes.axvline(summary["scr"], color=ORANGE, linewidth=1, label="SCR")
        charts.log_axis(axes.yaxis)

    drawn = [charts.chart("The survival curve", reader.money("Loss"), "Probability of exceeding", draw)]
    if summary["method"] in ("geometric", "adaptive"):
        series = {
            "size of the mean": (levels["level"], np.abs(levels["mean"])),
            "variance": (levels["level"], levels["variance"]),
        }
        drawn.append(charts.lines("Each level's term", "Level", "In the tail probability at the SCR", series, log=True))
    note = (
        "Level 0 is the pilot's regression on a large pool; level 1 corrects it." if summary["method"] == "auto" else ""
    )
    measured = {name: values for name, values in levels.items() if not np.isnan(values).all()}
    yield Section("Nested simulation", note, charts=drawn, tables=[Table.of("Levels", measured)])


def inputs(reader: Reader) -> Iterator[Section]:
    files = reader.run.index["inputs"]
    columns = {
        "setting": list(files),
        "file": [each["path"].rpartition("/")[2] for each in files.values()],
        "SHA-256": [each["sha256"] for each in files.values()],
    }
    versions = reader.run.manifest(next(iter(reader.summaries)))["versions"]
    lines = [
        ("Seed", str(reader.run.index["config"]["seed"])),
        ("Versions", ", ".join(f"{name} {each}" for name, each in versions.items())),
    ]
    yield Section("Inputs", lines=lines, tables=[Table.of("Files", columns, most=500)] if files else [])


SECTIONS = (losses, attribution, proxy, validation, stresses, nested, inputs)
