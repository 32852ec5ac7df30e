"""Summaries and comparisons as short tables for a terminal."""

import os
from typing import Any

from capmodel.api.runs import summary_of
from capmodel.cli.console import Console, aligned
from capmodel.commands.diff.report import CAPTIONS, columns_of, verdict
from capmodel.engine.overview import Overview
from capmodel.engine.runner import RUN
from capmodel.files.store.system import shown
from capmodel.report.page import ReportTable

_MOST_ROWS = 15


def show_stage(console: Console, whole: Overview, stage: str) -> None:
    folder = shown(whole.run.path)
    if stage == RUN:
        paragraphs, written = whole.paragraphs(), ("Report", os.path.join(folder, "report.html"))
    else:
        last = list(whole.results)[-1]
        paragraphs, written = whole.stage_paragraphs(last), ("Tables", os.path.join(folder, last))
    lines = [line for paragraph in paragraphs if paragraph for line in (("", ""), *paragraph)][1:]
    console.result(summary_of(whole, stage), aligned([*lines, written]))
    for failure in whole.failures:
        console.say(f"failed: {failure}")
    console.failed = bool(whole.failures)


def _short(cell: str) -> str:
    return cell if len(cell) <= 64 else cell[:63] + "…"


def show_diff(console: Console, result: dict[str, Any]) -> None:
    parts = []
    for key, caption in CAPTIONS.items():
        if result[key]:
            table = ReportTable.of(caption, columns_of(result[key]), most=_MOST_ROWS)
            parts.append(
                f"{table.caption}\n{aligned([table.headings, *(list(map(_short, row)) for row in table.rows)])}"
            )
    for warning in result["warnings"]:
        console.say(f"warning: {warning}")
    console.result(result, "\n\n".join([*parts, verdict(result)]))
    console.failed = not result["within_tolerance"]
