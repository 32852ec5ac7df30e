"""Curves with their maturities across the top: a row for each date, as the Bank of England's, or for each series."""

import re
from collections.abc import Collection
from dataclasses import replace
from datetime import date

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from capmodel.errors import InputError, located, some
from capmodel.files.tables.body import tabulate
from capmodel.files.tables.cells import date_readings, fold, read_dates, readings
from capmodel.files.tables.grid import Grid
from capmodel.files.tables.header import take_header
from capmodel.files.tables.maturities import tenor
from capmodel.files.tables.table import Column, Table

# No spot rate is as high as 60%, so a larger number is in per cent.
HIGHEST_RATE = 0.6


def maturities_row(grid: Grid, labels: Collection[str], column: str | None) -> int | None:
    """The position of a row of maturities, unless one of `labels` heads a column of values first."""
    wanted, found, rows = set(map(fold, labels)), None, grid.texts()
    for at, row in enumerate(rows):
        cells = [text for text in row if text]
        if column and fold(column) in map(fold, cells[1:]):
            break
        if len(cells) > 2 and _rising(cells[1:]) and (_is_corner(cells[0]) or (at == 0 and _rising(cells))):
            if grid.reading.source.header in (None, grid.top[at][0]):
                found = at
            if fold(cells[0]) != "months:":  # the Bank of England gives its short end in months, then in years
                break
        elif found is not None or (len(cells) > 1 and wanted & set(map(fold, cells))):
            break
    return found


def _is_corner(text: str) -> bool:
    return np.isnan(_time(text)) and not date_readings(text)


def _time(text: str) -> float:
    return min(readings(text).values(), default=tenor(text))


def _rising(texts: list[str]) -> bool:
    times = np.array([_time(text) for text in texts])
    return bool((np.diff(times) > 0).all() and times[-1] > 1)


def read_across(grid: Grid, at: int, label: str, valuation_date: date | None, *, rates: bool) -> Table:
    """The curve turned on its side. Values that have no label of their own get `label`."""
    header = grid.texts()[at]
    take_header(grid, at)
    grid.reading.revised = True
    table = tabulate(grid, header, grid.rows_from(at + 1), ragged=True)
    corner = table.columns[0] if _is_corner(table.labels[0]) else None
    points = table.columns[corner is not None :]
    names = corner.text() if corner else [""] * len(table)
    if any(map(date_readings, names)) and corner:
        series = {_dated_row(corner, valuation_date): label}
    elif len(table) == 1:
        series = {0: names[0] if re.search("spot|rate|discount|^df$", names[0].lower()) and not rates else label}
    else:
        series = dict(enumerate(names))
    if re.search(
        r"forward|\bfwd", " ".join([grid.reading.sheet or "", *(" ".join(row) for row in grid.texts()[:at])]).lower()
    ):
        raise InputError(f"{grid.name}: its title says that it holds forward rates. Give the spot curve.")
    per_cent = rates and _in_per_cent(grid, at, points)
    given = [each for each in points if any(each.text()[row] for row in series)]
    if len(given) < len(points):
        blank = some(each.label for each in points if not any(each is other for other in given))
        grid.reading.warn(f"{grid.name}: has no value at maturity {blank}, which is left out.")
    if not given:
        raise InputError(f"{grid.name}: the curve's row is blank. Give its values.")
    sheet = replace(points[0].sheet, cells=[*points[0].sheet.cells, pa.array([each.label for each in given])])
    rows = corner.rows if corner else points[0].rows
    assert rows is not None
    time_label = corner.label if corner and corner.label else "maturity"
    times = Column(time_label, sheet.cells[-1], np.full(len(given), grid.top[at][0]), sheet, time_label)
    columns = [replace(times, cells=_exact(times.cells)) if grid.separator is None else times]
    suffix = "%" if per_cent else ""
    for row, name in series.items():
        cells = pa.array([each.cells[row].as_py() + suffix for each in given])
        columns.append(Column(name, cells, np.full(len(given), rows[row]), sheet, name))
    return Table(table.name, tuple(columns))


def _exact(labels: pa.Array) -> pa.Array:
    """Mark a workbook's numbers as exact, so that the point in 1.125 is not read as a thousands separator."""
    return pc.replace_substring_regex(labels, r"^(\d+\.\d+)$", r"\1e0")


def _dated_row(corner: Column, valuation_date: date | None) -> int:
    texts = corner.text()
    dated = [at for at, text in enumerate(texts) if date_readings(text)]
    with located(corner.sheet.name):
        days = read_dates([texts[at] for at in dated], corner.sheet.day_first) or []
    rows = [at for at, day in zip(dated, days, strict=False) if day == valuation_date]
    if len(rows) != 1 and len(dated) > 1:
        span = f"{min(days)} to {max(days)}" if days else "several dates"
        raise InputError(
            f"{corner.sheet.name}: has curves for {span}, and {len(rows)} for the `valuation_date` "
            f"({valuation_date or 'not set'}). Set it to one of them, or keep only the row that is meant."
        )
    row = (rows or dated)[0]
    if not rows and valuation_date:
        corner.sheet.reading.warn(f"{corner.place(row)}: the curve is dated {days[0]}, not {valuation_date}.")
    corner.sheet.reading.note(f"only the curve dated {days[dated.index(row)]} is read")
    return row


def _in_per_cent(grid: Grid, at: int, points: tuple[Column, ...]) -> bool:
    """The Bank of England's rates are in per cent, with no sign. Its sheets head their maturities `years:`."""
    texts = grid.texts()
    if "years:" not in map(fold, texts[at]) or any("%" in text for each in points for text in each.peek_text()):
        return False
    titled = any("curve" in text.lower() for row in texts[:at] for text in row)
    if not titled and not any((each.peek() > HIGHEST_RATE).any() for each in points):
        raise InputError(
            f"{grid.name}: is laid out as the Bank of England's curves, which are in per cent, but its rates are all "
            "small. Write them with % signs, or head the maturities `year` if 0.03 means 3%."
        )
    grid.reading.note("rates are in per cent, as the Bank of England gives them")
    return True
