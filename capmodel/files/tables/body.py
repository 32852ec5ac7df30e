"""The rows under a header, as columns. Each row is kept, or its leaving out is said."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from capmodel.arrays import Array
from capmodel.errors import InputError, some
from capmodel.files.tables.cell_flags import column_letters
from capmodel.files.tables.cells import readings
from capmodel.files.tables.delimited import Row
from capmodel.files.tables.footers import confirm_count, confirm_total, drop_footers
from capmodel.files.tables.grid import Grid
from capmodel.files.tables.table import Sheet, Table, cell_text, labelled_table

_CHUNK = 50_000
_COMMENTED = "starts with # and is left out as a comment. If it is data, remove the #"
_REPEATED = "repeats the header and is left out. Check that the rows under it belong to the same table"
_MARKED = "starts with # but is read as data. To leave it out, delete it"
_SHORT = "has fewer cells than the header, and the rest are taken as blank. Check that no cell or separator is missing"
_LONG = "has more cells than the other rows. Check that no cell holds an unquoted separator"


def tabulate(grid: Grid, header: list[str], body: Iterator[Row], *, ragged: bool = False) -> Table:
    """Columns from a header and the rows under it. `ragged` rows may end early, as a triangle's do."""
    numbers, arrays, totals = _gather(grid, header, body, ragged=ragged)
    source, reading = grid.reading.source, grid.reading
    kept = [at for at, label in enumerate(header) if label or pc.any(pc.not_equal(arrays[at], "")).as_py()]
    sheet = Sheet(grid.name, source.decimal, grid.separator, source.day_first, [arrays[at] for at in kept], reading)
    reading.rows = len(numbers)
    reading.first_row, reading.last_row = int(numbers[0]), int(numbers[-1])
    letters = [column_letters(grid.left + at) for at in kept]
    table = labelled_table([header[at] for at in kept], sheet, numbers, letters=letters)
    by_name = {column.name: column for column in table.columns}
    columns = {at: by_name[name] for at, name in zip(kept, reading.columns, strict=True) if name in by_name}
    for total in totals:
        confirm_total(total, columns, grid)
    confirm_count(grid, table)
    if len(kept) == 1 and 0 < (gaps := np.diff(numbers) > 1).sum() < len(gaps):
        reading.warn(f"{grid.name}, row {some(numbers[:-1][gaps] + 1)}: is left out. Check that no value is missing.")
    if hidden := [number for number in numbers.tolist() if number in grid.flags.hidden_rows]:
        reading.warn(f"{grid.name}, row {some(hidden)}: is hidden or filtered out, but is read. Show it, or delete it.")
    for at, column in columns.items():
        if grid.left + at in grid.flags.hidden_columns:
            reading.column_warnings[column.name] = (
                f"{grid.name}: column '{column.name}' is hidden, but is read. Show it."
            )
    return table


def _gather(
    grid: Grid, header: list[str], body: Iterator[Row], *, ragged: bool
) -> tuple[Array, list[pa.Array], list[Row]]:
    """The row numbers, the text of each column, and any rows of totals."""
    width = len(header)
    suspect_rows: dict[str, list[int]] = defaultdict(list)
    numbers: list[int] = []
    lengths: list[int] = []
    totals: list[Row] = []
    chunks: list[list[pa.Array]] = [[] for _ in header]
    body = _data_rows(grid, header, body, suspect_rows)
    rows = list(islice(body, _CHUNK))
    while rows:
        following = list(islice(body, _CHUNK))
        if len(following) < _CHUNK:
            rows, following = rows + following, []
            totals = drop_footers(rows, grid, sum(map(bool, header)))
        lengths += [len(cells) for _, cells in rows]
        for number, cells in rows:
            if len(cells) > width and any(map(cell_text, cells[width:])):
                keys = "Quote cells that hold the separator, or set `separator` or `range`."
                remedy = grid.reading.source.remedy("separator", keys)
                raise InputError(f"{grid.name}, row {number}: has more cells than the header's {width}. {remedy}")
            cells += [""] * (width - len(cells))
        _spread_merged(rows, grid, width)
        numbers += [number for number, _ in rows]
        for chunk, column in zip(chunks, zip(*(cells for _, cells in rows), strict=False), strict=False):
            chunk.append(_as_text(column) if grid.separator is None else pc.utf8_trim_whitespace(pa.array(column)))
        rows = following
    found = np.array(numbers, dtype=int)
    if grid.separator is not None and numbers:
        suspect_rows |= _uneven(found, np.array(lengths), header, grid.separator, ragged=ragged)
    if len(suspect_rows[_MARKED]) >= len(numbers):
        del suspect_rows[_MARKED]  # ids such as #1 and #2
    for fault, where in suspect_rows.items():
        if where:
            grid.reading.warn(f"{grid.name}, row {some(where)}: {fault}.")
    if not numbers:
        raise InputError(f"{grid.name}: has a header ({some(header)}) but no rows under it.")
    return found, [pa.concat_arrays(chunk) for chunk in chunks], totals


def _data_rows(grid: Grid, header: list[str], body: Iterator[Row], suspect_rows: dict[str, list[int]]) -> Iterator[Row]:
    # Under a header of numbers, such as years, a row that is the same is a row of data.
    worded = not all(map(readings, header))
    for row in body:
        number, cells = row
        if grid.separator is not None and cells[0][:1] == "#":
            if grid.is_comment(row):
                suspect_rows[_COMMENTED].append(number)
                continue
            if any(cells[1:]):
                suspect_rows[_MARKED].append(number)
        if cells[0] == header[0] and worded and list(map(cell_text, cells)) == header:
            suspect_rows[_REPEATED].append(number)
            continue
        yield row


def _uneven(numbers: Array, lengths: Array, header: list[str], separator: str, *, ragged: bool) -> dict[str, list[int]]:
    """Rows whose cells may have slipped into other columns. Separators at the end of every row are harmless."""
    labelled = max((at + 1 for at, label in enumerate(header) if label), default=0)
    short = (lengths < labelled) & (not ragged)
    long = (lengths > max(len(header), lengths.min())) & (separator != " ")
    return {_SHORT: numbers[short].tolist(), _LONG: numbers[long].tolist()}


def _spread_merged(rows: list[Row], grid: Grid, width: int) -> None:
    """A label merged down its column holds for each row. A number could be each row's or their sum, so is refused."""
    by_number = dict(rows) if grid.flags.merged else {}
    for top, left, bottom, right in grid.flags.merged:
        first = left - grid.left
        if top not in by_number or not 0 <= first < width or not (text := cell_text(by_number[top][first])):
            continue
        refusal = f"merged with {column_letters(left)}{top}; unmerge it"
        for number in range(top, min(bottom, rows[-1][0]) + 1):
            for at in range(first, min(right - grid.left + 1, width)):
                if number not in by_number or (number, at) == (top, first):
                    continue
                if at == first and not readings(text):
                    by_number[number][at] = by_number[top][first]
                    grid.reading.revised = True
                    grid.reading.note("a label in merged cells holds for each of their rows")
                else:
                    by_number[number][at] = refusal


def _as_text(cells: Sequence[Any]) -> pa.Array:
    """A workbook's cells as text. A true number gets an exponent, so its point cannot be misread."""
    texts = [cell_text(cell) for cell in cells]
    typed = (
        isinstance(cell, float) and "." in text and "e" not in text for cell, text in zip(cells, texts, strict=True)
    )
    return pa.array([f"{text}e0" if flag else text for text, flag in zip(texts, typed, strict=True)], pa.string())
