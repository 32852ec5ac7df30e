"""Rows under a table that are no part of it: a total, footnotes, an end marker."""

import re

import numpy as np

from capmodel.errors import InputError
from capmodel.files.tables.cells import readings
from capmodel.files.tables.delimited import Row
from capmodel.files.tables.grid import Grid
from capmodel.files.tables.table import Column, Table, cell_text

_TOTAL = re.compile(r"(grand ?)?totals?:?|sum(me)?:?|gesamt", re.IGNORECASE)
_END_MARKER = re.compile(r"[#*<\[]*(END|EOF)[#*>\]]*")
# A total is often the sum of figures that were rounded afterwards.
_ROUNDING = 1e-3


def drop_footers(rows: list[Row], grid: Grid, labelled: int) -> list[Row]:
    """Takes the footers off the last `rows` of a table of `labelled` columns, and gives back those that are totals."""
    totals = []
    while rows:
        number, cells = rows[-1]
        texts = [text for text in map(cell_text, cells) if text]
        alone = len(texts) == 1 and not readings(texts[0])
        set_apart = len(rows) > 1 and number > rows[-2][0] + 1
        note = alone and labelled > 1 and (set_apart or " " in texts[0])
        if labelled > 1 and _TOTAL.fullmatch(texts[0]):
            totals.append(rows[-1])
        elif not note and not (alone and _END_MARKER.fullmatch(texts[0])):
            break
        grid.reading.warn(f"{grid.name}, row {number}: '{texts[0][:40]}' is taken as a footer and left out.")
        rows.pop()
    return totals


def confirm_total(total: Row, columns: dict[int, Column], grid: Grid) -> None:
    """A row headed Total must add up in some column, or else it may be data, or rows may have been lost."""
    number, cells = total
    texts = {at: cell_text(cells[at]) for at in columns if at < len(cells) and cell_text(cells[at])}
    stated = [(columns[at], text) for at, text in texts.items() if readings(text)]
    sums = [(column, text, added) for column, text in stated if (added := _sum(column)) is not None]
    if not sums:
        return
    for column, text, added in sums:
        slack = _ROUNDING * abs(added) + (0.5 if abs(added) > 50 else 1e-9)
        if any(abs(value - added) <= slack for value in readings(text).values()):
            grid.reading.note(f"the total of '{column.name}' in row {number} agrees with its rows")
            return
    column, text, added = sums[0]
    fault = (
        f"{grid.name}, row {number}: gives {text} as the total of '{column.name}', whose rows add up to {added:.10g}."
    )
    among_names = _sum(columns[next(iter(texts))]) is None
    if among_names and len(texts) == len(columns):
        raise InputError(f"{fault} If it is a total, correct or remove it; if it is a row of data, rename it.")
    grid.reading.warn(f"{fault} Check that no row is missing.")


def _sum(column: Column) -> float | None:
    try:
        values = column.peek()
    except InputError:
        return None
    return None if np.isnan(values).all() else float(np.nansum(values))


def confirm_count(grid: Grid, table: Table) -> None:
    """Prophet's model point files say above the header how many rows they hold."""
    for row in grid.texts():
        if row[0].upper() == "NUMLINES" and row[1:] and row[1].isdigit() and int(row[1]) != len(table):
            raise InputError(f"{grid.name}: NUMLINES is {row[1]}, but there are {len(table):,} rows. Export it again.")
