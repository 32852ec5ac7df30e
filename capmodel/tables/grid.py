"""The raw rows of a delimited text file or of a worksheet."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from capmodel.errors import InputError
from capmodel.tables.decoding import decode, read_bytes
from capmodel.tables.source import Source
from capmodel.tables.table import cell_text
from capmodel.tables.workbook import column_number, is_workbook, read_worksheet

Row = tuple[int, list[Any]]  # its number in the file, and its cells
_SEPARATORS = ("\t", ";", "|", ",")
_RANGE = re.compile(r"\$?([A-Z]{1,3})\$?(\d*):\$?([A-Z]{1,3})\$?(\d*)")


@dataclass(frozen=True)
class Grid:
    name: str
    rows: Iterator[Row]
    separator: str | None = None


def read_grid(source: Source, expected: Sequence[str] = ()) -> Grid:
    """Rows that are not blank, within the source's range. `expected` labels help to choose a sheet."""
    if is_workbook(source):
        sheet, cells = read_worksheet(source, expected)
        grid = Grid(f"{source.file}, sheet {sheet}", iter(enumerate(cells, 1)))
    else:
        grid = _delimited(source)
    rows = _within(grid.rows, source.range, grid.name) if source.range else grid.rows
    return Grid(grid.name, (row for row in rows if any(map(cell_text, row[1]))), grid.separator)


def _delimited(source: Source) -> Grid:
    text = decode(read_bytes(source.file), source.file, source.encoding)
    declared = re.match(r'"?sep=(.)"?\n', text)
    if declared:
        text = text[declared.end() - 1 :]
    separator = source.separator or (declared[1] if declared else _guess_separator(text[:200_000]))

    def rows() -> Iterator[Row]:
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        try:
            for cells in reader:
                if cells and not cells[0].startswith("# "):
                    yield reader.line_num, cells
        except csv.Error as error:
            raise InputError(f"{source.file}, row {reader.line_num}: {error}. Check its quotation marks.") from None

    return Grid(str(source.file), rows(), separator)


def _guess_separator(text: str) -> str:
    """The separator that splits most lines alike. A comma may be a decimal mark, so it wins no tie."""
    lines = [line for line in text.split("\n")[:200] if line.strip()]

    def regularity(separator: str) -> float:
        try:
            widths = [len(cells) for cells in csv.reader(lines, delimiter=separator, skipinitialspace=True)]
        except csv.Error:
            return 0.0
        # A triangular matrix has no common width, but nearly every line of it is split.
        split = [width for width in widths if width > 1]
        return (len(split) + max(Counter(split).values(), default=0) / 10) / max(len(lines), 1)

    best = max(_SEPARATORS, key=regularity)
    if regularity(best):
        return best
    spaced = len(lines) > 1 and len(lines[0].split()) > 1 and len({len(line.split()) for line in lines}) == 1
    return " " if spaced else ","


def _within(rows: Iterator[Row], cells: str, name: str) -> Iterator[Row]:
    found = _RANGE.fullmatch(cells.upper().replace(" ", ""))
    if not found:
        raise InputError(f"{name}: '{cells}' is not a range. Write it like B2:F40.")
    left, right = column_number(found[1]), column_number(found[3])
    top, bottom = int(found[2] or 1), float(found[4] or "inf")
    return ((number, row[left - 1 : right]) for number, row in rows if top <= number <= bottom)
