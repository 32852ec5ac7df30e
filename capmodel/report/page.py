"""The parts of a report, and the one self-contained page that they make. All text is escaped."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from importlib.resources import files
from typing import Any

import numpy as np
from jinja2 import Environment, StrictUndefined

from capmodel.report.charts import Chart
from capmodel.report.money import Money
from capmodel.report.wording import Line, agreed, is_for_readers, number, readable
from capmodel.version import __version__

_MOST_ROWS, _MOST_PARTS = 40, 6
# A longer word may be broken, since a table that is too wide shrinks every printed page.
_LONGEST_WORD = 18
# With more lines in its tables, the board's page is printed smaller, to stay on one sheet.
_BOARD_LINES = 20
# Columns of amounts, which share one size and one precision within a table.
_AMOUNTS = re.compile(
    r"(scr|own_funds|standalone|diversified)(_lower|_upper|_error)?|(ci_)?(lower|upper)|loss|change|rmse"
    r"|scr_modelled|true_up|charges|add_on|eligible_own_funds|mcr"
)
_ERRORS = ("standard_error", "error", "mae", "largest_error", "error_lower", "error_upper")
_LEAST_STATISTIC = 1e-5
_HEADINGS = {
    "scr": "SCR",
    "mcr": "MCR",
    "ci": "95%",
    "rmse": "RMSE",
    "mae": "MAE",
    "standalone": "stand-alone",
    "shapley": "Shapley share",
}


@dataclass(frozen=True)
class ReportTable:
    caption: str
    headings: list[str]
    rows: list[list[str]]
    numeric: list[bool]
    marked: Collection[int] = ()

    @classmethod
    def of(
        cls, caption: str, columns: Mapping[str, Any], *, marked: Collection[int] = (), most: int = _MOST_ROWS
    ) -> "ReportTable":
        cells = [
            each[:most].tolist() if isinstance(each, np.ndarray) else list(each)[:most] for each in columns.values()
        ]
        count = len(next(iter(columns.values())))
        by_name = dict(zip(columns, cells, strict=True))
        money = _money_of(by_name) if is_for_readers() else None
        return cls(
            caption + (f" (the first {most} of {count:,} rows)" if count > most else ""),
            [_heading(name) for name in columns],
            [
                [_cell(name, value, money) for name, value in zip(columns, row, strict=True)]
                for row in zip(*cells, strict=True)
            ],
            [any(isinstance(value, int | float) and not isinstance(value, bool) for value in each) for each in cells],
            marked,
        )

    @classmethod
    def by_part(
        cls, caption: str, heading: str, labels: Sequence[str], parts: Mapping[str, Sequence[str]]
    ) -> Iterator["ReportTable"]:
        """A column of figures for each part, in as many tables as it takes to fit a page's width."""
        names = list(parts)
        for start in range(0, len(names), _MOST_PARTS):
            shown = names[start : start + _MOST_PARTS]
            rows = [list(row) for row in zip(labels, *(parts[name] for name in shown), strict=True)]
            title = f"{caption} (continued)" if start else caption
            yield cls(title, [heading, *shown], rows, [False, *[True] * len(shown)])


def _heading(column: str) -> str:
    return " ".join(_HEADINGS.get(word, word) if is_for_readers() else word for word in column.split("_"))


def _money_of(columns: Mapping[str, Sequence[Any]]) -> Money | None:
    """None unless the table has an amount. Bounds are left out, since they may be of anything, or far too wide."""
    amounts = [
        each for name, each in columns.items() if _AMOUNTS.fullmatch(name) and not name.endswith(("lower", "upper"))
    ]
    sizes = [abs(value) for each in amounts for value in each if isinstance(value, float) and np.isfinite(value)]
    return Money.around(max(sizes), None, fine=True) if any(sizes) else None


def _cell(column: str, value: Any, money: Money | None) -> str:
    if column == "notes" and isinstance(value, str):
        return readable(value)
    if isinstance(value, float) and np.isfinite(value):
        if money and (_AMOUNTS.fullmatch(column) or column in _ERRORS):
            return money(value)
        if column == "statistic" and 0 < value < _LEAST_STATISTIC:
            return f"< {_LEAST_STATISTIC:.5f}"
        if column == "level" and 0 < value < 1:
            return f"{100 * value:.10g}%"
        if column in ("share", "relative_change", "rank_frequency", "within"):
            return f"{value:.1%}"
        if column.startswith(("solvency_ratio", "mcr_ratio")):
            return f"{value:.1%}"
        if (value.is_integer() and abs(value) < 1e6) or column in ("level", "threshold", "limit", "alpha", "budget"):
            return f"{value:,.10g}"
    return number(value, 4)


@dataclass(frozen=True)
class ReportSection:
    title: str
    note: str = ""
    lines: Sequence[Line] = ()
    charts: list[Chart] = field(default_factory=list)
    tables: list[ReportTable] = field(default_factory=list)
    board: int = 0  # its place on the board's page; 0 if it is for the validator


def render(
    title: str,
    subtitle: str,
    cards: Sequence[tuple[str, str, str]],
    sections: Sequence[ReportSection],
    failures: Sequence[str] = (),
    warnings: Sequence[str] = (),
    *,
    verdict: str = "",
) -> str:
    """With a `verdict`, the first page is the board's, and the rest follows under a table of contents."""
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    environment.filters |= {"agreed": agreed, "readable": readable}
    environment.tests["unbroken"] = lambda text: any(len(word) > _LONGEST_WORD for word in text.split())
    template = environment.from_string(files(__package__).joinpath("page.html").read_text(encoding="utf-8"))
    board = sorted((each for each in sections if each.board), key=lambda each: each.board)
    parts: dict[str, Any] = {"cards": cards, "board": board, "sections": [each for each in sections if not each.board]}
    parts |= {"failures": failures, "warnings": warnings, "verdict": verdict}
    names = [row[0] for each in board for table in each.tables for row in table.rows]
    parts["crowded"] = len(names) + sum(len(name) > _LONGEST_WORD for name in names) + 3 * len(failures) > _BOARD_LINES
    return template.render(title=title, subtitle=subtitle, version=__version__, **parts)
