"""The one reader: delimited text, Parquet, Feather or a workbook to a Table, and several files joined into one."""

from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

from capmodel.errors import InputError, some
from capmodel.files.tables.body import tabulate
from capmodel.files.tables.columnar import ColumnarFile
from capmodel.files.tables.grid import Grid, read_grid
from capmodel.files.tables.header import find_header
from capmodel.files.tables.packing import Content, open_content
from capmodel.files.tables.source import Source
from capmodel.files.tables.table import Table


def read_table(sources: Source | Sequence[Source], expected: Sequence[str] = ()) -> Table:
    """One file, or several joined on their first columns. `expected` labels help to find the header."""
    sources = [sources] if isinstance(sources, Source) else sources
    return joined([read_content(open_content(each), expected) for each in sources])


def read_content(content: Content, expected: Sequence[str] = ()) -> Table:
    return ColumnarFile(content).whole() if content.columnar else under_header(read_grid(content, expected), expected)


def under_header(grid: Grid, expected: Sequence[str] = (), *, ragged: bool = False) -> Table:
    at, header = find_header(grid, expected)
    return tabulate(grid, header, grid.rows_from(at + 1), ragged=ragged)


def joined(tables: Sequence[Table]) -> Table:
    first, *others = tables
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
