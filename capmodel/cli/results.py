"""Summaries and comparisons as short tables for a terminal."""

import os
from typing import Any

from capmodel.cli.console import Console, aligned
from capmodel.report.diff_report import CAPTIONS, columns_of, verdict
from capmodel.report.page import Table
from capmodel.report.wording import headline_lines, stage_lines

_MOST_ROWS = 15


def show_stage(console: Console, summary: dict[str, Any]) -> None:
    folder = os.path.relpath(summary["out"])
    folder = summary["out"] if folder.startswith("..") else folder
    if "stages" in summary:
        lines = [*headline_lines(summary), ("Report", os.path.join(folder, "report.html"))]
    else:
        lines = [*stage_lines(summary), ("Tables", os.path.join(folder, summary["stage"]))]
    console.result({key: value for key, value in summary.items() if key != "out"}, aligned(lines))
    for failure in summary["failures"]:
        console.say(f"failed: {failure}")
    console.failed = bool(summary["failures"])


def _short(cell: str) -> str:
    return cell if len(cell) <= 64 else cell[:63] + "…"


def show_diff(console: Console, result: dict[str, Any]) -> None:
    parts = []
    for key, caption in CAPTIONS.items():
        if result[key]:
            table = Table.of(caption, columns_of(result[key]), most=_MOST_ROWS)
            parts.append(
                f"{table.caption}\n{aligned([table.headings, *(list(map(_short, row)) for row in table.rows)])}"
            )
    for warning in result["warnings"]:
        console.say(f"warning: {warning}")
    console.result(result, "\n\n".join([*parts, verdict(result)]))
    console.failed = not result["within_tolerance"]
