"""A run folder's report, and its headline tables as CSV."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from capmodel.errors import InputError
from capmodel.report.overview import overview
from capmodel.report.page import Section, render
from capmodel.report.sections import SECTIONS, Reader
from capmodel.report.wording import headline_lines, number
from capmodel.store.files import csv_text, write_atomically
from capmodel.store.folder import RunFolder

_MOST_EXPORTED_ROWS = 100_000
_BY_SCENARIO = (("simulate", "scenarios"), ("stress", "weights"))


def run_report(run: RunFolder, stages: Sequence[str] | None = None) -> str:
    whole = overview(run, stages)
    if not whole["stages"]:
        raise InputError(f"{run.path}: holds no current results. Run `capmodel run` on its config.")
    reader, lines = Reader(run, whole["stages"]), headline_lines(whole)
    sections = [Section("Summary", lines=lines), *(section for make in SECTIONS for section in make(reader))]
    dated = f"Valuation date {whole['valuation_date']}. " if whole["valuation_date"] else ""
    subtitle = f"{dated}Stages: {', '.join(whole['stages'])}."
    return render(
        whole["name"],
        subtitle,
        _cards(reader, whole, dict(lines)),
        sections,
        whole["failures"],
        whole["warnings"] + left_out_notes(run),
    )


def left_out_notes(run: RunFolder) -> list[str]:
    return [f"{run.path.name}/{stage} is {fault}, and is left out." for stage, fault in run.left_out.items()]


def _cards(reader: Reader, whole: Mapping[str, Any], lines: Mapping[str, str]) -> list[tuple[str, str, str]]:
    if whole["source"] is None:
        return []
    cards = [
        (
            f"SCR at {100 * whole['level']:g}%",
            number(whole["scr"]) or "infinite",
            reader.run.index["config"].get("unit") or "",
        )
    ]
    if whole["source"] == "mlmc-scr":
        cards.append(
            ("Inner-sample bias", number(whole["stages"]["mlmc-scr"]["bias"], 2), "as measured; no proxy is used")
        )
    elif whole["exact"]:
        cards.append(("Proxy error", "none", lines["Proxy error"].removeprefix("none").lstrip(",: ")))
    else:
        cards.append(("Proxy error", lines["Proxy-error interval"], "the range that the bounds leave"))
    return [*cards, ("Sampling error", number(whole["standard_error"], 2) or "unknown", "one standard error")]


def export_csv(run: RunFolder, folder: Path) -> list[Path]:
    """The headline figures, and every table that is not one row per scenario, as `<stage>-<table>.csv`."""
    whole = overview(run)
    figures = {key: value for key, value in whole.items() if not isinstance(value, dict | list)}
    tables: dict[str, Mapping[str, Any]] = {"summary": {"figure": list(figures), "value": list(figures.values())}}
    for stage in run.stages:
        for name in run.tables(stage):
            if (
                name != "losses"
                and (stage, name) not in _BY_SCENARIO
                and run.table(stage, name).count <= _MOST_EXPORTED_ROWS
            ):
                tables[f"{stage}-{name}"] = run.table(stage, name).file.read().to_pydict()
    folder.mkdir(parents=True, exist_ok=True)
    for name, columns in tables.items():
        write_atomically(folder / f"{name}.csv", "\ufeff" + csv_text(columns))  # the mark tells Excel that it is UTF-8
    return [folder / f"{name}.csv" for name in tables]
