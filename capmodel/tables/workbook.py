"""One sheet of a spreadsheet workbook, as rows of cells."""

import posixpath
import re
import zipfile
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

from capmodel.errors import InputError, some, suggest
from capmodel.tables.cells import fold, readings
from capmodel.tables.decoding import read_bytes
from capmodel.tables.source import Source
from capmodel.tables.table import cell_text, match_labels

_FORMULA = r"<f\b(?:[^>]*/>|[^>]*>[^<]*</f>)"
_FAILED = re.compile(
    r'<c r="(?P<column>[A-Z]+)(?P<row>\d+)"'
    rf'(?:[^>]* t="e"[^>]*>(?:{_FORMULA})?<v>(?P<error>[^<]+)|(?![^>]* t="str")[^>]*>{_FORMULA}(?:<v ?/>|<v></v>)?</c>)'
)


def is_workbook(source: Source) -> bool:
    return read_bytes(source.file, 4) in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def column_number(letters: str) -> int:
    return sum((ord(letter) - 64) * 26**place for place, letter in enumerate(reversed(letters)))


def read_worksheet(source: Source, expected: Sequence[str]) -> tuple[str, list[list[Any]]]:
    """The name and the rows of the sheet that the source names, or of the one that holds the table."""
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
    rows = sheets[name]
    for row, column, text in _failed_formulas(source, name):
        rows += [[] for _ in range(row - len(rows))]
        rows[row - 1] += [""] * (column - len(rows[row - 1]))
        rows[row - 1][column - 1] = text
    return name, rows


def _failed_formulas(source: Source, sheet: str) -> Iterator[tuple[int, int, str]]:
    """Row, column and text of the cells of an .xlsx sheet that show an error or were never calculated.

    Calamine gives these as blanks, and a blank often has a meaning of its own, such as no cash flow.
    """
    from defusedxml.ElementTree import fromstring

    if not zipfile.is_zipfile(source.file):
        return
    with zipfile.ZipFile(source.file) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            return
        sheets = fromstring(archive.read("xl/workbook.xml")).findall(".//{*}sheet")
        entry = next(each for each in sheets if each.get("name") == sheet)
        link = next(value for key, value in entry.items() if key.endswith("}id"))
        links = fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        target = next(each.get("Target") for each in links if each.get("Id") == link)
        markup = archive.read(posixpath.normpath(posixpath.join("/xl", target))[1:]).decode(errors="replace")
    for cell in _FAILED.finditer(markup):
        yield int(cell["row"]), column_number(cell["column"]), cell["error"] or "a formula with no saved value"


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
