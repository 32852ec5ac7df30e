"""Correlation matrices from files or lists: whole or one triangle, matched by label."""

from collections.abc import Sequence

import numpy as np

from capmodel.arrays import Array
from capmodel.errors import InputError, some, suggest
from capmodel.files.tables.body import tabulate
from capmodel.files.tables.cells import readings
from capmodel.files.tables.grid import Grid, read_grid
from capmodel.files.tables.packing import open_content
from capmodel.files.tables.reader import read_table, under_header
from capmodel.files.tables.source import Source
from capmodel.files.tables.table import Table, match_labels


def read_correlations(sources: Sequence[Source], names: Sequence[str]) -> Array:
    """The matrix for `names`, in their order. Labels that are not among them are left out."""
    content = open_content(sources[0])
    if len(sources) > 1 or content.columnar:
        return _by_label(read_table(sources, names), names)
    grid = read_grid(content, names)
    rows = [texts for row, texts in zip(grid.top, grid.texts(), strict=True) if not grid.is_comment(row)]
    if sources[0].header is None and all(readings(text) for row in rows for text in row if text):
        return _by_position(grid, names)
    return _by_label(under_header(grid, names, ragged=True), names)


def _by_label(table: Table, names: Sequence[str]) -> Array:
    positions = match_labels(table.labels, names)
    if absent := [name for name, position in zip(names, positions, strict=True) if position is None]:
        raise InputError(
            f"{table.name}: has no column for {some(absent)}. {suggest(absent[0], filter(None, table.labels))}"
        )
    columns = [table.columns[position] for position in positions if position is not None]
    worded = [each for each in table.columns if np.isnan(each.peek()).all()]
    labels = next((each for each in worded if None not in match_labels(each.peek_text(), names)), table.columns[0])
    if len(table) == len(table.columns) and not np.isnan(labels.peek()[0]):
        rows = positions  # only the columns are labelled, so the rows are in the same order
        table.reading.note("the rows have no labels, and are taken in the order of the columns")
    else:
        labels.ids()
        rows = match_labels(labels.text(), names)
    if absent := [name for name, row in zip(names, rows, strict=True) if row is None]:
        raise InputError(f"{table.name}: has no row for {some(absent)}. Label the rows as the columns are.")
    if others := [label for at, label in enumerate(labels.peek_text()) if at not in rows]:
        table.reading.note(f"{len(others)} row(s) of other factors left out: {some(others)}")
    cells = np.column_stack([column.take(np.array(rows)).numbers(blank=np.nan) for column in columns])
    return _recorded(cells, names, table)


def _by_position(grid: Grid, names: Sequence[str]) -> Array:
    rows = list(grid.rows_from(0))
    width = max(at + 1 for _, row in rows for at, cell in enumerate(row) if cell != "")
    table = tabulate(grid, [f"column {at + 1}" for at in range(width)], iter(rows), ragged=True)
    table.reading.note(f"it has no labels, and is taken in the order {some(names, 8)}")
    return _recorded(np.column_stack([column.numbers(blank=np.nan) for column in table.columns]), names, table)


def _recorded(cells: Array, names: Sequence[str], table: Table) -> Array:
    matrix = _completed(cells, names, table.name)
    table.reading.totals = {"whole matrix": float(matrix.sum())}
    if blanks := int(np.isnan(cells).sum()):
        table.reading.defaults["correlations"] = f"the mirror image, or 1 on the diagonal, in {blanks:,} blank cell(s)"
    return matrix


def correlations_from_rows(rows: Sequence[Sequence[float]], names: Sequence[str], place: str) -> Array:
    """Rows in the factors' order: the whole matrix, or its lower or upper triangle with the diagonal."""
    size, lengths = len(names), [len(row) for row in rows]
    upper = size > 1 and lengths == list(range(size, 0, -1))
    if not upper and lengths not in ([size] * size, list(range(1, size + 1))):
        raise InputError(f"{place}: give {size} rows of {size} numbers, one for each factor, or one triangle.")
    cells = np.full((size, size), np.nan)
    for at, row in enumerate(rows):
        start = at if upper else 0
        cells[at, start : start + len(row)] = row
    return _completed(cells, names, place)


def _completed(cells: Array, names: Sequence[str], place: str) -> Array:
    if cells.shape != (len(names),) * 2:
        raise InputError(f"{place}: is {cells.shape[0]} by {cells.shape[1]}, for {len(names)} factors. Label it.")
    matrix = np.where(np.isnan(cells), cells.T, cells)
    diagonal = np.eye(len(names), dtype=bool)
    matrix[diagonal & np.isnan(matrix)] = 1.0
    faults = {
        "is missing. Fill in at least one triangle": np.isnan(matrix),
        "is not from -1 to 1. Write 25% as 0.25 or 25%": np.abs(matrix) > 1 + 1e-9,
        "must be 1. Give correlations, not covariances": diagonal & (np.abs(matrix - 1) > 1e-9),
        "differs between the two triangles. Make them agree, or leave one blank": np.abs(matrix - matrix.T) > 1e-9,
    }
    for fault, where in faults.items():
        if where.any():
            row, column = np.argwhere(where)[0]
            raise InputError(f"{place}: the correlation of {names[row]} with {names[column]} {fault}.")
    return np.where(diagonal, 1.0, np.clip((matrix + matrix.T) / 2, -1, 1))
