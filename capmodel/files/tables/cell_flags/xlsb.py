"""The cell flags of an .xlsb sheet, from its records as Microsoft's [MS-XLSB] lays them out."""

from collections.abc import Iterator
from struct import unpack_from
from zipfile import ZipFile

from capmodel.files.tables.cell_flags import ERROR, ERRORS, CellFlags
from capmodel.files.tables.cell_flags.xlsx import linked_part, read_part

_ROW, _CELL_ERROR, _FORMULA_ERROR, _COLUMNS, _SHEET, _MERGED = 0, 3, 11, 60, 156, 176


def read(archive: ZipFile, sheet: str) -> CellFlags:
    links = {}
    for kind, data in _records(read_part(archive, "xl/workbook.bin")):
        if kind == _SHEET:
            link, end = _text(data, 8)
            links[_text(data, end)[0]] = link
    flags, row = CellFlags(), 0
    for kind, data in _records(linked_part(archive, "xl/_rels/workbook.bin.rels", links[sheet])):
        if kind == _ROW:
            row = unpack_from("<I", data)[0] + 1
            if data[11] & 0x10:
                flags.hidden_rows.add(row)
        elif kind in (_CELL_ERROR, _FORMULA_ERROR):
            flags.failed.append((row, unpack_from("<I", data)[0] + 1, ERRORS.get(data[8], ERROR)))
        elif kind == _COLUMNS and data[16] & 1:
            first, last = unpack_from("<II", data)
            flags.hide_columns(first + 1, last + 1)
        elif kind == _MERGED:
            top, bottom, left, right = unpack_from("<4I", data)
            flags.merged.append((top + 1, left + 1, bottom + 1, right + 1))
    return flags


def _records(part: bytes) -> Iterator[tuple[int, bytes]]:
    at = 0
    while at < len(part):
        kind, at = _number(part, at)
        size, at = _number(part, at)
        yield kind, part[at : at + size]
        at += size


def _number(part: bytes, at: int) -> tuple[int, int]:
    """A number of seven bits to the byte, whose top bit says that another follows; and where it ends."""
    value = 0
    for place in range(4):
        value |= (part[at + place] & 0x7F) << 7 * place
        if part[at + place] < 0x80:
            break
    return value, at + place + 1


def _text(data: bytes, at: int) -> tuple[str, int]:
    length = unpack_from("<i", data, at)[0]
    end = at + 4 + 2 * max(length, 0)
    return data[at + 4 : end].decode("utf-16-le"), end
