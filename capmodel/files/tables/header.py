"""Which row is the header, and what stands above it."""

from collections.abc import Sequence

import numpy as np

from capmodel.errors import InputError, some
from capmodel.files.tables.cells import date_readings, fold, readings
from capmodel.files.tables.grid import Grid


def find_header(grid: Grid, expected: Sequence[str]) -> tuple[int, list[str]]:
    """The header's position among the grid's top rows, and its labels."""
    rows = grid.texts()
    comments = [grid.is_comment(row) for row in grid.top]
    for row, comment in zip(rows, comments, strict=True):
        if comment:
            row[0] = row[0].lstrip("# \t")
    stated = grid.reading.source.header
    if stated is None:
        at = _guess(rows, comments, {fold(label) for label in expected if label})
        _warn_of_data_above(grid, at, rows)
    else:
        numbers = [number for number, _ in grid.top]
        if stated not in numbers:
            raise InputError(f"{grid.name}, row {stated}: is blank or out of range. Set `header` to the header's row.")
        at = numbers.index(stated)
    grid.reading.revised |= comments[at] or (len(rows[at]) == 2 and not rows[at][0])
    take_header(grid, at)
    return at, rows[at]


def take_header(grid: Grid, at: int) -> None:
    grid.reading.header_row = grid.top[at][0]
    if at:
        grid.reading.note(f"above the header, row {some(number for number, _ in grid.top[:at])} left out")


def _guess(rows: list[list[str]], comments: list[bool], wanted: set[str]) -> int:
    """A row that is no comment, unless the comment just above it makes the better header, as NumPy's does."""
    plain = [at for at, comment in enumerate(comments) if not comment]
    if not plain:
        return 0
    at = plain[_likeliest([rows[each] for each in plain], wanted)]
    above = plain[0] - 1
    if above >= 0 and len(rows[above]) == len(rows[plain[0]]):
        better = len(wanted & set(map(fold, rows[above]))) > len(wanted & set(map(fold, rows[at])))
        if better or (len(rows[above]) > 1 and all(map(readings, rows[at]))):
            return above
    return at


def _likeliest(rows: list[list[str]], wanted: set[str]) -> int:
    """The row with the most expected labels; else the last full row of labels before the numbers."""
    matches = [len(wanted & set(map(fold, row))) for row in rows]
    filled = [sum(map(bool, row)) for row in rows]
    # pandas leaves the header of its index blank.
    if len(rows) > 1 and len(rows[0]) == len(rows[1]) == 2 and rows[0][1] and readings(rows[1][0]):
        filled[0] = 2
    full = [count >= max(min(2, max(filled)), float(np.median(filled[at:])) - 1) for at, count in enumerate(filled)]
    if any(count and whole for count, whole in zip(matches, full, strict=True)):
        return int(np.argmax(np.array(matches) * full))
    numeric = [any(readings(cell) or date_readings(cell) for cell in row) for row in rows]
    for at in range(len(rows) - 1):
        if full[at] and not numeric[at] and numeric[at + 1] and full[at + 1]:
            return at
    return full.index(True) if any(full) else 0


def _warn_of_data_above(grid: Grid, at: int, rows: list[list[str]]) -> None:
    width = sum(map(bool, rows[at]))
    like_data = [
        row[0]
        for row, texts in zip(grid.top[:at], rows, strict=False)
        if not grid.is_comment(row) and sum(map(bool, texts)) >= max(min(width, 2), width - 1)
        if any(map(readings, texts)) and fold(texts[0]) != "numlines"
    ]
    if like_data:
        number = grid.top[at][0]
        keys = f"Set `header: {number}` if that is right, or else the header's own row."
        grid.reading.warn(
            f"{grid.name}: row {number} is taken as the header, so the numbers in row {some(like_data)} are left "
            f"out. {grid.reading.source.remedy('header', keys)}"
        )
