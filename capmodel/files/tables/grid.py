"""The raw rows of a delimited text file or of a worksheet."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice

from capmodel.errors import InputError
from capmodel.files.tables.cell_flags import CellFlags, column_number
from capmodel.files.tables.decoding import decode
from capmodel.files.tables.delimited import SEPARATORS, Row, is_comment, split_rows
from capmodel.files.tables.packing import Content
from capmodel.files.tables.record import OpenRecord
from capmodel.files.tables.table import cell_text
from capmodel.files.tables.workbook import read_worksheet

_RANGE = re.compile(r"\$?([A-Z]{1,3})\$?(\d*):\$?([A-Z]{1,3})\$?(\d*)")
_TOP_ROWS = 60


@dataclass(frozen=True)
class Grid:
    """Rows that are not blank. The layout is told from the `top` ones, and the `rest` can be read once."""

    name: str
    top: list[Row]
    rest: Iterator[Row]
    reading: OpenRecord
    separator: str | None = None  # None for a worksheet
    flags: CellFlags = field(default_factory=CellFlags)
    left: int = 1  # the number, in the file, of the first column

    def rows_from(self, position: int) -> Iterator[Row]:
        return chain(self.top[position:], self.rest)

    def texts(self) -> list[list[str]]:
        """The top rows, as text."""
        return [[cell_text(cell) for cell in cells] for _, cells in self.top]

    def is_comment(self, row: Row) -> bool:
        return self.separator is not None and is_comment(row[1])


def read_grid(content: Content, expected: Sequence[str] = ()) -> Grid:
    """The rows within the source's range. `expected` labels help to choose a sheet."""
    source, separator, flags = content.source, None, CellFlags()
    name = str(source.file)
    if content.kind == "XML":
        raise InputError(f"{name}: is XML or a web page, not a table. Save it as CSV or as an Excel workbook.")
    if content.kind == "workbook":
        reading = content.begin_reading("workbook")
        reading.warn_of_idle_keys("encoding", "separator")
        cells, flags = read_worksheet(content, expected, reading)
        rows: Iterator[Row] = enumerate(cells, 1)
        name += f", sheet {reading.sheet}"
    else:
        reading = content.begin_reading("text")
        reading.warn_of_idle_keys("sheet")
        remedy = source.remedy("encoding", "Save it as UTF-8, or set `encoding`.")
        text = decode(content.read(), source.file, source.encoding, reading.warn, remedy)
        rows, separator = split_rows(text, reading)
        reading.format = reading.format.replace("text", f"text with {SEPARATORS.get(separator, repr(separator))}")
    left = 1
    if source.range:
        rows, left = _within(rows, source.range, name)
        reading.note(f"only the range {source.range} is read")
    rows = (row for row in rows if any(map(cell_text, row[1])))
    top = list(islice(rows, _TOP_ROWS + (source.header or 0)))
    if not top:
        raise InputError(f"{name}: is empty. It needs a header row and data.")
    return Grid(name, top, rows, reading, separator, flags, left)


def _within(rows: Iterator[Row], cells: str, name: str) -> tuple[Iterator[Row], int]:
    found = _RANGE.fullmatch(cells.upper().replace(" ", ""))
    if not found:
        raise InputError(f"{name}: '{cells}' is not a range. Write it like B2:F40.")
    left, right = column_number(found[1]), column_number(found[3])
    top, bottom = int(found[2] or 1), float(found[4] or "inf")
    return ((number, row[left - 1 : right]) for number, row in rows if top <= number <= bottom), left
