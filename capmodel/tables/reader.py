"""The one reader: CSV, TSV, Parquet or a workbook to a Table, and several files joined into one."""

import logging
import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from capmodel.errors import InputError, some
from capmodel.tables.cells import date_readings, fold, readings
from capmodel.tables.decoding import read_bytes
from capmodel.tables.grid import Grid, Row, read_grid
from capmodel.tables.source import Source
from capmodel.tables.table import Column, Sheet, Table, cell_text

log = logging.getLogger(__name__)
_HEADER_SEARCH = 60
_TOTAL = re.compile(r"(grand ?)?totals?:?|sum(me)?:?|gesamt", re.IGNORECASE)


def read_table(sources: Source | Sequence[Source], expected: Sequence[str] = ()) -> Table:
    """One file, or several joined on their first columns. `expected` labels help to find the header."""
    first, *others = (_read_one(each, expected) for each in ([sources] if isinstance(sources, Source) else sources))
    if not others:
        return first
    ids, columns = pa.array(first.columns[0].ids()), list(first.columns)
    for other in others:
        theirs = pa.array(other.columns[0].ids())
        if theirs.type != ids.type:
            ids, theirs = ids.cast(pa.string()), theirs.cast(pa.string())
        for here, there, lacking in ((ids, theirs, other), (theirs, ids, first)):
            absent = here.filter(pc.invert(pc.is_in(here, there))).to_pylist()
            if absent:
                raise InputError(
                    f"{lacking.name}: has no row for {some(absent)}. Files are joined on their first columns, "
                    "which must hold the same ids."
                )
        columns += other.take(pc.index_in(ids, theirs).to_numpy()).columns[1:]
    return Table(" + ".join(table.name for table in (first, *others)), tuple(columns))


def is_parquet(source: Source) -> bool:
    return read_bytes(source.file, 4) == b"PAR1"


def parquet_parts(source: Source, size: int | None = None, labels: list[str] | None = None) -> Iterator[Table]:
    """A Parquet file whole, or `size` rows or so at a time."""
    try:
        with source.file.open("rb") as stream:
            file, start = pq.ParquetFile(stream, pre_buffer=False), 0
            if not file.metadata.num_rows:
                raise InputError(f"{source.file}: the table has no rows.")
            for part in file.iter_batches(size, columns=labels) if size else [file.read(labels)]:
                kept = [name for name in part.schema.names if not name.startswith("__index_level_")]
                cells = [_plain_array(part.column(name)) for name in kept]
                sheet = Sheet(str(source.file), source.decimal, None, source.day_first, cells)
                rows = np.arange(start + 1, start + part.num_rows + 1) if start else None
                columns = (Column(name.strip(), each, rows, sheet) for name, each in zip(kept, cells, strict=True))
                yield Table(sheet.name, tuple(columns))
                start += part.num_rows
    except (pa.ArrowException, KeyError) as error:
        raise InputError(f"{source.file}: cannot be read as Parquet ({error}). Write it again.") from None


def _plain_array(cells: Any) -> pa.Array:
    cells = cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
    cells = cells.dictionary_decode() if pa.types.is_dictionary(cells.type) else cells
    return cells.cast(pa.string()) if pa.types.is_large_string(cells.type) else cells


def _read_one(source: Source, expected: Sequence[str]) -> Table:
    if is_parquet(source):
        return next(parquet_parts(source))
    grid = read_grid(source, expected)
    top = list(islice(grid.rows, _HEADER_SEARCH))
    if not top:
        raise InputError(f"{grid.name}: is empty. It needs a header row and data.")
    at = _header_position([[cell_text(cell) for cell in row] for _, row in top], expected)
    return tabulate(source, grid, [cell_text(cell) for cell in top[at][1]], chain(top[at + 1 :], grid.rows))


def _header_position(rows: list[list[str]], expected: Sequence[str]) -> int:
    """The row with the most expected labels; else the last full row of labels before the numbers."""
    wanted = {fold(label) for label in expected}
    matches = [len(wanted & set(map(fold, row))) for row in rows]
    filled = [sum(map(bool, row)) for row in rows]
    full = [count >= max(min(2, max(filled)), np.median(filled[at:]) - 1) for at, count in enumerate(filled)]
    if any(count and whole for count, whole in zip(matches, full, strict=True)):
        return int(np.argmax(np.array(matches) * full))
    numeric = [any(readings(cell) or date_readings(cell) for cell in row) for row in rows]
    for at in range(len(rows) - 1):
        if full[at] and not numeric[at] and numeric[at + 1] and full[at + 1]:
            return at
    return full.index(True) if any(full) else 0


def tabulate(source: Source, grid: Grid, header: list[str], body: Iterator[Row]) -> Table:
    """Columns from a header and the rows under it, less repeated headers, a total and footnotes."""
    width, numbers = len(header), []
    chunks: list[list[pa.Array]] = [[] for _ in header]
    rows = list(islice(body, 50_000))
    while rows:
        following = list(islice(body, 50_000))
        if not following:
            _drop_footer(rows, grid.name, sum(map(bool, header)))
        rows = [row for row in rows if row[1][0] != header[0] or list(map(cell_text, row[1])) != header]
        for number, cells in rows:
            if len(cells) > width and any(map(cell_text, cells[width:])):
                raise InputError(
                    f"{grid.name}, row {number}: has more cells than the header's {width}. Quote cells that "
                    "hold the separator, or set `separator` or `range`."
                )
            cells += [""] * (width - len(cells))
        numbers += [number for number, _ in rows]
        for chunk, column in zip(chunks, zip(*(cells for _, cells in rows), strict=False), strict=False):
            chunk.append(_as_text(column) if grid.separator is None else pc.utf8_trim_whitespace(pa.array(column)))
        rows = following
    if not numbers:
        raise InputError(f"{grid.name}: has a header ({some(header)}) but no rows under it.")
    arrays = [pa.concat_arrays(chunk) for chunk in chunks]
    sheet = Sheet(grid.name, source.decimal, grid.separator, source.day_first, arrays)
    row_numbers = np.array(numbers)
    columns = [
        Column(label, cells, row_numbers, sheet)
        for label, cells in zip(header, arrays, strict=True)
        if label or pc.any(pc.not_equal(cells, "")).as_py()
    ]
    return Table(grid.name, tuple(columns))


def _as_text(cells: Sequence[Any]) -> pa.Array:
    """A workbook's cells as text. A true number gets an exponent, so its point cannot be misread."""
    texts = [cell_text(cell) for cell in cells]
    typed = (
        isinstance(cell, float) and "." in text and "e" not in text for cell, text in zip(cells, texts, strict=True)
    )
    return pa.array([f"{text}e0" if flag else text for text, flag in zip(texts, typed, strict=True)], pa.string())


def _drop_footer(rows: list[Row], name: str, labelled: int) -> None:
    while rows and labelled > 1:
        number, cells = rows[-1]
        texts = [text for text in map(cell_text, cells) if text]
        set_apart = len(rows) > 1 and number > rows[-2][0] + 1
        note = len(texts) == 1 and not readings(texts[0]) and (set_apart or " " in texts[0])
        if not note and not _TOTAL.fullmatch(texts[0]):
            return
        log.warning(f"{name}, row {number}: '{texts[0][:40]}' is taken as a footer and left out.")
        rows.pop()
