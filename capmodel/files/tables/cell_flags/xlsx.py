"""The cell flags of an .xlsx or .xlsm sheet (ECMA-376, SpreadsheetML)."""

import io
import posixpath
import re
from xml.etree.ElementTree import Element
from zipfile import ZipFile

from defusedxml.ElementTree import fromstring, iterparse

from capmodel.files.tables.cell_flags import ERROR, UNCALCULATED, CellFlags, column_number

_TRUE = ("1", "true")
_ANY_MARK = re.compile(rb"""[<:]f[\s>/]|t=["']e["']|hidden=["'][1t]|mergeCell""")


def read(archive: ZipFile, sheet: str) -> CellFlags:
    workbook = fromstring(read_part(archive, "xl/workbook.xml"))
    entry = next(each for each in workbook.findall(".//{*}sheet") if each.get("name") == sheet)
    link = next(value for key, value in entry.items() if key.endswith("}id"))
    markup, flags = linked_part(archive, "xl/_rels/workbook.xml.rels", link), CellFlags()
    if not _ANY_MARK.search(markup):
        return flags
    calculation = {key: value for each in workbook.findall("{*}calcPr") for key, value in each.items()}
    manual = calculation.get("calcMode") == "manual" and calculation.get("calcOnSave", "1") not in _TRUE
    pending = manual or calculation.get("fullCalcOnLoad") in _TRUE
    row = 0
    for _, element in iterparse(io.BytesIO(markup)):
        tag = element.tag.rpartition("}")[2]
        if tag == "row":
            row = int(element.get("r", row + 1))
            _flag_row(element, row, flags, pending=pending)
            flags.stale |= manual and element.find("{*}c/{*}f") is not None
            element.clear()
        elif tag == "col" and element.get("hidden") in _TRUE:
            flags.hide_columns(int(element.attrib["min"]), int(element.attrib["max"]))
        elif tag == "mergeCell":
            corners = element.attrib["ref"].split(":")
            flags.merged.append((*_position(corners[0]), *_position(corners[-1])))
    return flags


def _flag_row(element: Element, row: int, flags: CellFlags, *, pending: bool) -> None:
    """In a workbook that is `pending` calculation, a formula's 0 is what its writer put in place of a value."""
    if element.get("hidden") in _TRUE:
        flags.hidden_rows.add(row)
    column = 0
    for cell in element.iterfind("{*}c"):
        row, column = _position(cell.attrib["r"]) if "r" in cell.attrib else (row, column + 1)
        value = cell.findtext("{*}v")
        if cell.get("t") == "e":
            flags.failed.append((row, column, value or ERROR))
        elif cell.find("{*}f") is not None and cell.find("{*}is") is None:
            empty_text = cell.get("t") == "str" and not pending
            if (not value and not empty_text) or (pending and value == "0"):
                flags.failed.append((row, column, UNCALCULATED))


def _position(reference: str) -> tuple[int, int]:
    letters = reference.rstrip("0123456789")
    return int(reference[len(letters) :]), column_number(letters.upper())


def linked_part(archive: ZipFile, relationships: str, link: str) -> bytes:
    target = next(
        each.get("Target") for each in fromstring(read_part(archive, relationships)) if each.get("Id") == link
    )
    return read_part(archive, posixpath.normpath(posixpath.join("/xl", target))[1:])


def read_part(archive: ZipFile, name: str) -> bytes:
    """Parts are named without regard to case, and some writers use backslashes."""
    return archive.read({each.lower().replace("\\", "/"): each for each in archive.namelist()}[name.lower()])
