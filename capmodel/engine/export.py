"""A run's headline figures and tables, for a spreadsheet."""

import logging
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from capmodel.engine.overview import Overview, left_out_notes
from capmodel.engine.stage import Stage
from capmodel.errors import InputError
from capmodel.files.store.files import csv_text, write_atomically
from capmodel.report.results.base import Headline
from capmodel.report.wording import joined
from capmodel.report.workbook import OF_REQUIREMENT, UNIT, workbook

log = logging.getLogger(__name__)

_MOST_ROWS = 100_000


def _tables(whole: Overview, stages: Mapping[str, Stage]) -> dict[str, Mapping[str, Any]]:
    """The headline figures, and every table that is not one row per scenario, as `<stage>-<table>`."""
    run = whole.run
    figures = {key: value for key, value in whole.to_summary().items() if not isinstance(value, dict | list)}
    tables: dict[str, Mapping[str, Any]] = {"summary": {"figure": list(figures), "value": list(figures.values())}}
    for stage in whole.results:
        for name in run.tables(stage):
            if name in stages[stage].by_scenario:
                continue
            if run.table(stage, name).count > _MOST_ROWS:
                log.warning(f"{stage}/{name}.parquet has over {_MOST_ROWS:,} rows, and is not exported. Read it there.")
            else:
                tables[f"{stage}-{name}"] = run.table(stage, name).file.read().to_pydict()
    return tables


def _headline(headline: Headline, unit: str | None) -> dict[str, list[Any]]:
    """The figures at the top of the board's page, in words, each with its 95% interval where it has one."""
    scr = joined("Solvency Capital Requirement", headline.scr_basis)
    rows: list[tuple[Any, ...]] = [(scr, headline.scr, headline.ci_lower, headline.ci_upper, unit or "amount")]
    held = headline.solvency
    if held and math.isfinite(held.own_funds):
        funds = "Eligible own funds" if held.tiers_bind else "Own funds"
        ends = held.solvency_ratio_ci_lower, held.solvency_ratio_ci_upper
        rows.append((funds, held.eligible_own_funds, math.nan, math.nan, unit or "amount"))
        rows.append(("Solvency ratio", held.solvency_ratio, *ends, OF_REQUIREMENT))
    if held and held.reported and held.reported.mcr is not None:
        rows.append(("Minimum Capital Requirement", held.reported.mcr, math.nan, math.nan, unit or "amount"))
        if held.reported.mcr_ratio is not None:
            cover = held.reported.mcr_ratio, held.reported.mcr_ratio_ci_lower, held.reported.mcr_ratio_ci_upper
            rows.append(("Cover of the MCR", *cover, OF_REQUIREMENT))
    headings = ("Figure", "Value", "95% interval, from", "95% interval, to", UNIT)
    return dict(zip(headings, map(list, zip(*rows, strict=True)), strict=True))


def export_csv(whole: Overview, stages: Mapping[str, Stage], folder: Path) -> list[Path]:
    tables = _tables(whole, stages)
    folder.mkdir(parents=True, exist_ok=True)
    for name, columns in tables.items():
        write_atomically(folder / f"{name}.csv", "\ufeff" + csv_text(columns))  # the mark tells Excel that it is UTF-8
    return [folder / f"{name}.csv" for name in tables]


def export_xlsx(whole: Overview, stages: Mapping[str, Stage], path: Path) -> Path:
    if path.suffix.lower() != ".xlsx":
        raise InputError(f"{path}: a workbook's name must end in .xlsx. Nothing was written.")
    tables = _tables(whole, stages)
    notes = [("failed", each) for each in whole.failures] + [
        ("warning", each) for each in whole.warnings + left_out_notes(whole.run)
    ]
    long = [
        f"{stage}/{name}.parquet"
        for stage in whole.results
        for name in whole.run.tables(stage)
        if f"{stage}-{name}" not in tables
    ]
    notes += [("left out", f"{each} has a row for every scenario, or is too long") for each in long]
    sheets = {
        **({"headline": _headline(whole.headline, whole.run.index["config"].get("unit"))} if whole.headline else {}),
        "summary": tables.pop("summary"),
        "notes": {"kind": [kind for kind, _ in notes], "note": [text for _, text in notes]},
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, workbook(sheets | tables))
    return path
