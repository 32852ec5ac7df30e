"""`history`: the headline figures of any number of runs, by date."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from capmodel.arrays import Array
from capmodel.commands import catalogue
from capmodel.engine.overview import Overview, left_out_notes
from capmodel.errors import InputError, some
from capmodel.files.store.files import json_text, read_versioned, write_atomically
from capmodel.files.store.folder import INDEX, RunFolder
from capmodel.files.store.parquet import from_rows, write_table
from capmodel.report import charts
from capmodel.report.charts import BLUE, Chart, finite
from capmodel.report.page import ReportSection, ReportTable, render
from capmodel.report.results.records import Record
from capmodel.report.results.solvency import percent
from capmodel.report.wording import for_readers
from capmodel.version import FORMAT_VERSION

_FILES = ("history.json", "history.html", "history.parquet")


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
            "solvency_ratio",
            "heavy_runs",
        )
        columns = {key: self.columns[key] for key in shown if not all(map(_is_nan, self.columns[key]))}
        if "solvency_ratio" in columns:
            columns["solvency_ratio"] = [
                percent(each) if math.isfinite(each) else "" for each in columns["solvency_ratio"]
            ]
        table = ReportTable.of("The 95% interval allows for sampling and proxy error", columns, most=len(self.runs))
        return replace(table, numeric=[key not in ("valuation_date", "name", "exact") for key in columns])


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
    for what, values in (("units", {each.unit or "none" for each in rows}), ("levels", {each.level for each in rows})):
        if len(values) > 1:
            warnings.append(
                f"the runs have different {what} ({some(sorted(map(str, values)))}), so they cannot be compared."
            )
    return History(runs=rows, warnings=warnings)


def _run_folders(path: Path) -> list[Path]:
    """The run folders directly inside this folder, or the folder itself if it is a run or holds none."""
    inside = sorted(each.parent for each in path.glob(f"*/{INDEX}")) if not (path / INDEX).is_file() else []
    return inside or [path]


def _dated(run: RunFolder) -> Dated:
    whole = Overview(run, catalogue().results(run))
    if (best := whole.headline) is None:
        raise InputError(f"{run.path}: holds no current SCR. Run `capmodel run` on its config, or leave it out.")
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
    labels = [each.valuation_date or Path(each.folder).name for each in found.runs]
    unit = found.runs[-1].unit

    def plotted(title: str, label: str, values: Array, band: tuple[Array, Array] | None = None) -> Chart:
        def draw(axes: Any) -> None:
            if band:
                axes.fill_between(
                    range(len(values)), *map(finite, band), color=BLUE, alpha=0.2, linewidth=0, label="95% interval"
                )
            axes.plot(finite(values), color=BLUE, marker="o", label=title)
            ticks = range(0, len(labels), math.ceil(len(labels) / 6))
            axes.set_xticks(ticks, [labels[at] for at in ticks], fontsize=8)

        return charts.chart(title, "Valuation date", label, draw).read_as(
            "Each dot is a run" + (", and the band is its 95% interval." if band else ".")
        )

    drawn = [plotted("SCR", unit, columns["scr"], (columns["ci_lower"], columns["ci_upper"]))]
    if np.isfinite(columns["own_funds"]).any():
        drawn += [
            plotted("Own funds", unit, columns["own_funds"]),
            plotted("Solvency ratio", "%", 100 * columns["solvency_ratio"]),
        ]
    section = ReportSection("Headline figures", charts=drawn, tables=[found.table()])
    return render("History", f"From {labels[0]} to {labels[-1]}.", [], [section], warnings=found.warnings)
