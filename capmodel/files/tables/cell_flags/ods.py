"""The cell flags of an OpenDocument sheet."""

from xml.etree.ElementTree import Element
from zipfile import ZipFile

from defusedxml.ElementTree import fromstring

from capmodel.files.tables.cell_flags import ERROR, MAX_COLUMNS, MAX_ROWS, UNCALCULATED, CellFlags

_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"


def read(archive: ZipFile, sheet: str) -> CellFlags:
    tables = fromstring(archive.read("content.xml")).iter(f"{_TABLE}table")
    table, flags = next(each for each in tables if each.get(f"{_TABLE}name") == sheet), CellFlags()
    columns = range(1)
    for element in table.iter(f"{_TABLE}table-column"):
        columns = _following(columns, element, "columns", MAX_COLUMNS)
        if _hidden(element):
            flags.hidden_columns.update(columns)
    rows = range(1)
    for element in table.iter(f"{_TABLE}table-row"):
        rows = _following(rows, element, "rows", MAX_ROWS)
        if _hidden(element):
            flags.hidden_rows.update(rows)
        columns = range(1)
        for cell in element:
            columns = _following(columns, cell, "columns", MAX_COLUMNS)
            if shown := _failure(cell):
                flags.failed += [(row, column, shown) for row in rows for column in columns]
            height, width = (int(cell.get(f"{_TABLE}number-{way}-spanned", 1)) for way in ("rows", "columns"))
            if height * width > 1:
                flags.merged.append((rows.start, columns.start, rows.start + height - 1, columns.start + width - 1))
    return flags


def _following(last: range, element: Element, way: str, most: int) -> range:
    """The rows or columns that an element stands for: one element serves for a run that are alike."""
    return range(last.stop, min(last.stop + int(element.get(f"{_TABLE}number-{way}-repeated", 1)), most + 1))


def _hidden(element: Element) -> bool:
    return element.get(f"{_TABLE}visibility", "visible") != "visible"


def _failure(cell: Element) -> str | None:
    """LibreOffice and Excel each give the type `error`, in a namespace of their own choice."""
    types = [value for key, value in cell.items() if key.endswith("}value-type")]
    if "error" in types:
        return cell.findtext("{*}p") or ERROR
    if f"{_TABLE}formula" in cell.attrib and not types and cell.find("{*}p") is None:
        return UNCALCULATED
    return None
