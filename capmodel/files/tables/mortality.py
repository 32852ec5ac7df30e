"""Mortality tables: a column of a plain table, an XTbML file, or the ONS national life tables."""

from collections.abc import Sequence

import numpy as np

from capmodel.arrays import Array
from capmodel.errors import InputError
from capmodel.files.tables.body import tabulate
from capmodel.files.tables.cells import fold
from capmodel.files.tables.grid import Grid, read_grid
from capmodel.files.tables.header import take_header
from capmodel.files.tables.packing import Content, open_content
from capmodel.files.tables.reader import joined, read_content, under_header
from capmodel.files.tables.source import Source
from capmodel.files.tables.table import Column, Table
from capmodel.files.tables.xtbml import read_xtbml

_SEXES = ("males", "females")


def read_mortality(sources: Sequence[Source], sex: str, column: str | None = None) -> tuple[int, Array]:
    """The first age, and the one-year death probability at each age from it, for `male` or `female`."""
    path, contents = sources[0].file, [open_content(each) for each in sources]
    if contents[0].kind == "XML" and len(contents) == 1:
        ages, rates, reading = read_xtbml(contents[0], sex)
        if column:
            reading.warn(f"{path}: `column` has no effect on an XTbML file. Choose among its tables with `table`.")
    else:
        age, rate = _columns(contents, sex, column)
        ages, rates, reading = age.numbers(), rate.numbers(), rate.sheet.reading
    order = np.argsort(ages)
    if not len(ages) or (np.diff(ages[order]) != 1).any() or not float(ages.min()).is_integer():
        raise InputError(f"{path}: give each whole age once, with no gaps.")
    if (bad := np.flatnonzero(~((rates >= 0) & (rates <= 1)))).size:
        raise InputError(f"{path}: the rate at age {ages[bad[0]]:g} is {rates[bad[0]]:g}. Give probabilities, 0 to 1.")
    reading.note(f"ages {ages.min():g} to {ages.max():g}")
    return int(ages.min()), rates[order]


def _columns(contents: list[Content], sex: str, column: str | None) -> tuple[Column, Column]:
    labels = (column,) if column else (sex, f"{sex}s", f"qx_{sex}", "qx", "q")
    first, expected = contents[0], ["age", *labels]
    if first.columnar:
        table = read_content(first)
    else:
        grid = read_grid(first, expected)
        side_by_side = _from_ons(grid, sex) if len(contents) == 1 else None
        if side_by_side is not None:
            if column and fold(column) not in ("qx", sex, f"{sex}s"):
                grid.reading.warn(f"{grid.name}: `column` has no effect on this layout, whose qx is read. Remove it.")
            age = side_by_side.find(f"{sex}s age", f"{sex}s x") or side_by_side.columns[0]
            return age, side_by_side.column(f"{sex}s qx")
        table = under_header(grid, expected)
    table = joined([table, *(read_content(each, expected) for each in contents[1:])])
    return table.column("age", "x"), table.column(*labels)


def _from_ons(grid: Grid, sex: str) -> Table | None:
    """The ONS layout has males and females side by side, under two rows of headers, which are made one."""
    rows = grid.texts()[:12]
    words = [[fold(text) for text in row] for row in rows]
    for at in range(len(rows) - 1):
        if f"{sex}s" in words[at] and "qx" in words[at + 1][words[at].index(f"{sex}s") :]:
            header, group = [], ""
            for above, label in zip(words[at] + [""] * len(rows[at + 1]), rows[at + 1], strict=False):
                group = above if above in _SEXES else group
                header.append(f"{group} {label}".strip() if label else "")
            take_header(grid, at + 1)
            return tabulate(grid, header, grid.rows_from(at + 2))
    return None
