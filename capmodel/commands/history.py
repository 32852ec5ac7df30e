"""`history`: the headline figures of any number of runs, by date."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from capmodel.arrays import Array
from capmodel.commands import catalogue
from capmodel.commands.attribute.result import AttributeResult
from capmodel.engine.overview import Overview, left_out_notes
from capmodel.errors import InputError, some
from capmodel.files.store.files import json_text, read_versioned, write_atomically
from capmodel.files.store.folder import INDEX, RunFolder
from capmodel.files.store.parquet import from_rows, write_table
from capmodel.report import charts
from capmodel.report.charts import BLUE, GREY, ORANGE, Chart, finite
from capmodel.report.page import ReportSection, ReportTable, render
from capmodel.report.results.records import Record
from capmodel.report.results.solvency import percent, tiers_bind
from capmodel.report.wording import for_readers, joined
from capmodel.version import FORMAT_VERSION

_FILES = ("history.json", "history.html", "history.parquet")
_OUTCOME_AMOUNTS = {
    "outcome_loss": "actual",
    "outcome_modelled": "modelled",
    "outcome_unexplained": "unexplained",
    "forecast_lower": "forecast 5%",
    "forecast_median": "forecast 50%",
    "forecast_upper": "forecast 95%",
    "forecast_tail": "forecast 99.5%",
}


@dataclass(frozen=True, kw_only=True)
class Dated(Record):
    valuation_date: str
    name: str
    scr: float
    scr_lower: float
    scr_upper: float
    ci_lower: float
    ci_upper: float
    standard_error: float
    exact: bool
    level: float
    es: float
    own_funds: float
    solvency_ratio: float
    heavy_runs: int
    unit: str
    folder: str
    scr_modelled: float
    eligible_own_funds: float
    mcr: float
    mcr_ratio: float
    # As in `attribute`'s summary, for a run with an `outcome`.
    outcome_loss: float = math.nan
    outcome_modelled: float = math.nan
    outcome_unexplained: float = math.nan
    outcome_percentile: float = math.nan
    forecast_lower: float = math.nan
    forecast_median: float = math.nan
    forecast_upper: float = math.nan
    forecast_tail: float = math.nan

    @property
    def label(self) -> str:
        return self.valuation_date or Path(self.folder).name


@dataclass(frozen=True, kw_only=True)
class History(Record):
    format_version: int = FORMAT_VERSION
    runs: Sequence[Dated]
    warnings: Sequence[str]

    @property
    def columns(self) -> dict[str, list[Any]]:
        return from_rows([each.to_row() for each in self.runs])

    def table(self) -> ReportTable:
        """The main columns, without those for which no run has a value."""
        shown = (
            "valuation_date",
            "name",
            "scr",
            "ci_lower",
            "ci_upper",
            "exact",
            "own_funds",
            *(["eligible_own_funds"] if self.tiers_bind else []),
            "solvency_ratio",
            "mcr_ratio",
            "heavy_runs",
        )
        columns = {key: self.columns[key] for key in shown if not all(map(_is_nan, self.columns[key]))}
        for key in {"solvency_ratio", "mcr_ratio"} & set(columns):
            columns[key] = [percent(each) if math.isfinite(each) else "" for each in columns[key]]
        table = ReportTable.of("The 95% interval allows for sampling and proxy error", columns, most=len(self.runs))
        return replace(table, numeric=[key not in ("valuation_date", "name", "exact") for key in columns])

    @property
    def tiers_bind(self) -> bool:
        return any(tiers_bind(each.eligible_own_funds, each.own_funds) for each in self.runs)

    @property
    def with_outcomes(self) -> list[Dated]:
        return [each for each in self.runs if math.isfinite(each.outcome_loss)]

    def outcome_table(self) -> ReportTable | None:
        """Each year's actual loss beside its forecast. None if no run has an `outcome`."""
        if not (runs := self.with_outcomes):
            return None
        columns: dict[str, list[Any]] = {"valuation_date": [each.label for each in runs]}
        columns |= {heading: [getattr(each, key) for each in runs] for key, heading in _OUTCOME_AMOUNTS.items()}
        columns["percentile"] = [percent(each.outcome_percentile) for each in runs]
        table = ReportTable.of("Each year's loss, before tax, and its forecast", columns, most=len(runs))
        return replace(table, numeric=[key != "valuation_date" for key in columns])


def _is_nan(value: Any) -> bool:
    return isinstance(value, float) and math.isnan(value)


def history(paths: Sequence[Path]) -> History:
    """In order of date; those with none keep the order given, and come last."""
    folders = dict.fromkeys(folder for path in paths for folder in _run_folders(path))
    runs = [RunFolder.open(folder) for folder in folders]
    if not runs:
        raise InputError("give one run folder or more.")
    rows = sorted(map(_dated, runs), key=lambda each: (not each.valuation_date, each.valuation_date))
    warnings = [note for run in runs for note in left_out_notes(run)]
    warnings += [
        f"{run.path}: its SCR is before the true-up that its config asks for. Run `capmodel run` on that config."
        for run in runs
        if "true-up" in run.index["keys"] and "true-up" not in run.stages
    ]
    compared: dict[str, set[object]] = {
        "units": {each.unit or "none" for each in rows},
        "levels": {each.level for each in rows},
        "measures": {_measure_name(run.index["config"]["capital"]) for run in runs},
    }
    for what, values in compared.items():
        if len(values) > 1:
            warnings.append(
                f"the runs have different {what} ({some(sorted(map(str, values)))}), so they cannot be compared."
            )
    return History(runs=rows, warnings=warnings)


def _measure_name(capital: Mapping[str, object]) -> str:
    return f"{capital.get('measure', 'var')}{' less the mean' if capital.get('less_mean') else ''}"


def _run_folders(path: Path) -> list[Path]:
    """The run folders directly inside this folder, or the folder itself if it is a run or holds none."""
    inside = sorted(each.parent for each in path.glob(f"*/{INDEX}")) if not (path / INDEX).is_file() else []
    return inside or [path]


def _dated(run: RunFolder) -> Dated:
    whole = Overview(run, catalogue().results(run))
    if (best := whole.headline) is None:
        raise InputError(f"{run.path}: holds no current SCR. Run `capmodel run` on its config, or leave it out.")
    reported = best.solvency.reported.to_row() if best.solvency and best.solvency.reported else {}
    attributed, outcome = whole.results.find(AttributeResult), {}
    if attributed and attributed.outcome:
        outcome = {key: getattr(attributed.outcome, key) for key in (*_OUTCOME_AMOUNTS, "outcome_percentile")}
    return Dated(
        valuation_date=run.index["valuation_date"] or "",
        name=run.index["name"],
        scr=best.scr,
        scr_lower=best.scr_lower,
        scr_upper=best.scr_upper,
        ci_lower=best.ci_lower,
        ci_upper=best.ci_upper,
        standard_error=best.standard_error,
        exact=best.exact,
        level=best.level,
        es=best.es,
        own_funds=best.solvency.own_funds if best.solvency else math.nan,
        solvency_ratio=best.solvency.solvency_ratio if best.solvency else math.nan,
        heavy_runs=whole.heavy_runs,
        unit=run.index["config"].get("unit") or "",
        folder=str(run.path),
        scr_modelled=best.solvency.scr_modelled if best.solvency else best.scr,
        eligible_own_funds=best.solvency.eligible_own_funds if best.solvency else math.nan,
        mcr=reported.get("mcr", math.nan),
        mcr_ratio=reported.get("mcr_ratio", math.nan),
        **outcome,
    )


def write_history(found: History, out: Path) -> None:
    marker = out / _FILES[0]
    ours = marker.is_file() and "runs" in (read_versioned(marker) or {})
    if not ours and (clashes := [name for name in _FILES if (out / name).exists()]):
        raise InputError(f"{out}: holds {some(clashes)}, which no history wrote. Give --out another folder.")
    out.mkdir(parents=True, exist_ok=True)
    write_atomically(marker, json_text(found.to_summary()))
    write_atomically(out / "history.html", history_page(found))
    write_table(out / "history.parquet", found.columns)


@for_readers()
def history_page(found: History) -> str:
    columns = {key: np.array(values) for key, values in found.columns.items()}
    labels = [each.label for each in found.runs]
    unit = found.runs[-1].unit

    def plotted(title: str, label: str, values: Array, band: tuple[Array, Array] | None = None) -> Chart:
        def draw(axes: Any) -> None:
            if band:
                axes.fill_between(
                    range(len(values)), *map(finite, band), color=BLUE, alpha=0.2, linewidth=0, label="95% interval"
                )
            axes.plot(finite(values), color=BLUE, marker="o", label=title)
            _date_ticks(axes, labels)

        return charts.chart(title, "Valuation date", label, draw).read_as(
            "Each dot is a run" + (", and the band is its 95% interval." if band else ".")
        )

    drawn = [plotted("SCR", unit, columns["scr"], (columns["ci_lower"], columns["ci_upper"]))]
    if np.isfinite(columns["own_funds"]).any():
        drawn += [
            plotted("Own funds", unit, columns["own_funds"]),
            plotted("Solvency ratio", "%", 100 * columns["solvency_ratio"]),
        ]
    if found.tiers_bind:
        drawn.append(plotted("Eligible own funds", unit, columns["eligible_own_funds"]))
    if np.isfinite(columns["mcr_ratio"]).any():
        drawn.append(plotted("Cover of the MCR", "%", 100 * columns["mcr_ratio"]))
    sections = [ReportSection("Headline figures", charts=drawn, tables=[found.table()])]
    if outcomes := found.outcome_table():
        chart = _outcome_chart(found.with_outcomes, unit)
        sections.append(ReportSection("Outcomes against forecasts", charts=[chart], tables=[outcomes]))
    return render("History", f"From {labels[0]} to {labels[-1]}.", [], sections, warnings=found.warnings)


def _date_ticks(axes: Any, labels: Sequence[str]) -> None:
    ticks = range(0, len(labels), math.ceil(len(labels) / 6))
    axes.set_xticks(ticks, [labels[at] for at in ticks], fontsize=8)


def _outcome_chart(runs: Sequence[Dated], unit: str) -> Chart:
    def draw(axes: Any) -> None:
        at, columns = range(len(runs)), from_rows([each.to_row() for each in runs])
        values = {key: finite(np.array(columns[key])) for key in _OUTCOME_AMOUNTS}
        band = values["forecast_lower"], values["forecast_upper"]
        axes.vlines(at, *band, color=BLUE, alpha=0.25, linewidth=12, label="forecast, 5% to 95%")
        axes.plot(at, values["forecast_tail"], "_", color=BLUE, markersize=12, label="forecast, 99.5%")
        axes.plot(at, values["outcome_modelled"], "x", color=GREY, label="modelled")
        axes.plot(at, values["outcome_loss"], "o", color=ORANGE, label="actual")
        axes.set_xlim(-0.5, len(runs) - 0.5)
        _date_ticks(axes, [each.label for each in runs])

    return charts.chart("Outcomes against forecasts", "Valuation date", joined("Loss", unit), draw).read_as(
        "Nine dots in ten should fall within their bars. A dot far from its cross is a loss that the model's factors "
        "do not explain."
    )
