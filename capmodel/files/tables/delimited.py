"""The rows of a delimited text file. No quotation mark may hide a row."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import Any

from capmodel.errors import InputError
from capmodel.files.tables.record import OpenRecord

Row = tuple[int, list[Any]]  # its number in the file, and its cells
SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_COMMENT = re.compile(r"#+(?:[ \t]|$)")


def is_comment(cells: list[Any]) -> bool:
    """A row that starts with `# `. A first cell that is `#` alone heads a column of row numbers."""
    first = cells[0]
    return first[:1] == "#" and bool(_COMMENT.match(first)) and (bool(first.strip("# \t")) or not any(cells[1:]))


def split_rows(text: str, reading: OpenRecord) -> tuple[Iterator[Row], str]:
    """The rows, each numbered by the line on which it starts, and the separator."""
    declared = re.match(r'"?sep=(.)"?[,;\t]*\n', text)
    if declared:
        text = text[declared.end() - 1 :]
    separator = reading.source.separator or (declared[1] if declared else _guess_separator(text[:200_000]))
    if separator in '"\r\n':
        raise InputError(f"{reading.source.file}: {separator!r} cannot be a separator. Give one such as ; or |.")
    if _has_row_names(text[:200_000], separator):
        reading.note("the first column has no header, and holds R's row names")
        text = f'""{separator}{text}'
    return _rows(text, separator, reading), separator


def _rows(text: str, separator: str, reading: OpenRecord) -> Iterator[Row]:
    # Only a quotation mark that is never closed can carry a row on into the added blank line.
    text += "\n\n"
    last_line = text.count("\n")
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    start, width, broken = 1, 0, False
    try:
        for cells in reader:
            if reader.line_num > start:
                place = f"{reading.source.file}, row {start}"
                if reader.line_num == last_line:
                    raise InputError(f'{place}: a quotation mark (") is never closed. Close it or remove it.')
                if _hides_rows(cells, separator, width):
                    raise InputError(
                        f'{place}: a quotation mark (") runs on to row {reader.line_num}, and hides the rows '
                        "between. Close it or remove it; or, if it is one cell, take out its line breaks."
                    )
                if not broken and width and any("\n" in cell and separator in cell for cell in cells):
                    broken = True
                    reading.warn(
                        f"{place}: a quoted cell runs on to row {reader.line_num}. If those are rows of their own, "
                        "remove the quotation marks."
                    )
            if cells:
                width = len(cells)
                yield start, cells
            start = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{reading.source.file}, row {start}: {error}. Check its quotation marks.") from None


def _hides_rows(cells: list[str], separator: str, width: int) -> bool:
    """Whether the lines of a row that spans several would each be a row, as wide as the one before."""
    lines = [line for line in separator.join(cells).split("\n") if line.strip()]
    wide = sum(line.count(separator) + 1 >= max(width, len(cells)) for line in lines)
    return wide > 1 or (len(lines) > 1 and all(line.count(separator) + 1 == width > 1 for line in lines))


def _split(lines: list[str], separator: str) -> list[list[str]]:
    """Line by line, so that a stray quotation mark spoils only its own."""
    try:
        return [next(csv.reader([line], delimiter=separator, skipinitialspace=True)) for line in lines]
    except csv.Error:
        return []


def _guess_separator(text: str) -> str:
    """The separator that splits most lines alike. A comma may be a decimal mark, so it wins no tie."""
    lines = list(islice((line for line in text.split("\n") if line.strip() and not line.startswith("# ")), 200))

    def regularity(separator: str) -> float:
        # A triangular matrix has no common width, but nearly every line of it is split.
        split = [len(cells) for cells in _split(lines, separator) if len(cells) > 1]
        return (len(split) + max(Counter(split).values(), default=0) / 10) / max(len(lines), 1)

    best = max("\t;|,", key=regularity)
    if regularity(best):
        return best
    widths = {len(cells) for cells in _split([line.strip() for line in lines], " ")}
    spaced = len(lines) > 1 and len(widths) == 1 and min(widths) > 1
    return " " if spaced or _has_row_names(text, " ") else ","


def _has_row_names(text: str, separator: str) -> bool:
    """R's `write.table` quotes a header that is one cell short, and starts each row with its quoted name.

    The names must be R's own numbers or the header's labels: a header that has lost a label looks much the same.
    """
    lines = [line for line in text.split("\n")[:50] if line.strip()]
    if len(lines) < 2 or not all(line.startswith('"') for line in lines):
        return False
    header, *rows = _split(lines, separator) or [[]]
    if lines[0].count('"') != 2 * len(header) or any(len(row) != len(header) + 1 for row in rows):
        return False
    all_quoted = all(line.count('"') >= 2 * len(header) + 2 for line in lines[1:])
    names = [row[0] for row in rows]
    return not all_quoted and len(set(names)) == len(names) and all(name.isdigit() or name in header for name in names)
