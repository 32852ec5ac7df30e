"""The raw rows of a delimited text file or of a worksheet."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

from capmodel.errors import InputError, some, suggest
from capmodel.tables.cells import fold, readings
from capmodel.tables.decoding import decode, read_bytes
from capmodel.tables.source import Source
from capmodel.tables.table import cell_text, match_labels

Row = tuple[int, list[Any]]  # its number in the file, and its cells
WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_SEPARATORS = ("\t", ";", "|", ",")
_RANGE = re.compile(r"\$?([A-Z]{1,3})\$?(\d*):\$?([A-Z]{1,3})\$?(\d*)")


@dataclass(frozen=True)
class Grid:
    name: str
    rows: Iterator[Row]
    separator: str | None = None


def read_grid(source: Source, expected: Sequence[str] = ()) -> Grid:
    """Rows that are not blank, within the source's range. `expected` labels help to choose a sheet."""
    in_workbook = read_bytes(source.file, 4) in WORKBOOK_MARKS
    grid = _worksheet(source, expected) if in_workbook else _delimited(source)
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


def _worksheet(source: Source, expected: Sequence[str]) -> Grid:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        with source.file.open("rb") as file:
            workbook = CalamineWorkbook.from_filelike(file)
        names = workbook.sheet_names
        if source.sheet is not None:
            position = match_labels(names, [source.sheet])[0]
            if position is None:
                raise InputError(f"{source.file}: there is no sheet '{source.sheet}'. {suggest(source.sheet, names)}")
            names = [names[position]]
        sheets = {name: workbook.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in names}
    except CalamineError as error:
        raise InputError(f"{source.file}: cannot be opened as a workbook ({error}). Save it again.") from None
    name = _only_table(sheets, expected, source)
    return Grid(f"{source.file}, sheet {name}", iter(enumerate(sheets[name], 1)))


def _only_table(sheets: dict[str, list[list[Any]]], expected: Sequence[str], source: Source) -> str:
    """The one sheet that has the expected headers, or failing that the one that has numbers."""
    wanted = {fold(label) for label in expected}
    tops = {name: [cell_text(cell) for row in islice(rows, 50) for cell in row] for name, rows in sheets.items()}
    numeric = [name for name, cells in tops.items() if sum(bool(readings(cell)) for cell in cells[:2000]) > 1]
    matches = {name: len(wanted & set(map(fold, tops[name]))) for name in numeric or sheets}
    best = [name for name, count in matches.items() if count == max(matches.values())]
    if len(best) > 1:
        raise InputError(f"{source.file}: several sheets could hold the table ({some(best, 8)}). Set `sheet`.")
    return best[0]


def _within(rows: Iterator[Row], cells: str, name: str) -> Iterator[Row]:
    found = _RANGE.fullmatch(cells.upper().replace(" ", ""))
    if not found:
        raise InputError(f"{name}: '{cells}' is not a range. Write it like B2:F40.")
    left, right = (
        sum((ord(letter) - 64) * 26**place for place, letter in enumerate(found[group][::-1])) for group in (1, 3)
    )
    top, bottom = int(found[2] or 1), float(found[4] or "inf")
    return ((number, row[left - 1 : right]) for number, row in rows if top <= number <= bottom)
