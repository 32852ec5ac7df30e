"""The cell flags of an .xls sheet, from its records as Microsoft's [MS-XLS] lays them out, in a file of [MS-CFB]."""

from collections.abc import Iterator, Sequence
from struct import iter_unpack, unpack_from

from capmodel.files.tables.cell_flags import ERROR, ERRORS, UNCALCULATED, CellFlags

_BEGIN, _END, _SHEET, _ROW, _COLUMNS, _MERGED = 0x809, 0x0A, 0x85, 0x208, 0x7D, 0xE5
_FORMULA, _BOOLEAN_OR_ERROR, _UNCALCULATED_SHEET, _CALCULATED_BY = 0x06, 0x205, 0x5E, 0x1C1
_ERROR_RESULT, _EMPTY_RESULT = 2, 3
_LAST_SECTOR = 0xFFFFFFFA  # larger numbers end a chain, or mark a free sector


def read(raw: bytes, sheet: str) -> CellFlags:
    stream = _workbook_stream(raw)
    records = list(_records(stream, 0))
    unicode = unpack_from("<H", records[0][1])[0] >= 0x600
    starts = {_sheet_name(data, unicode): unpack_from("<I", data)[0] for kind, data in records if kind == _SHEET}
    flags, formulas, empty = CellFlags(), 0, []
    for kind, data in _records(stream, starts[sheet]):
        if kind == _BOOLEAN_OR_ERROR and data[7]:
            flags.failed.append((*_cell(data), ERRORS.get(data[6], ERROR)))
        elif kind == _FORMULA:
            formulas += 1
            result = data[6] if data[12:14] == b"\xff\xff" else None
            if result == _ERROR_RESULT:
                flags.failed.append((*_cell(data), ERRORS.get(data[8], ERROR)))
            elif result == _EMPTY_RESULT:
                empty.append((*_cell(data), UNCALCULATED))
        elif kind == _ROW and data[12] & 0x20:
            flags.hidden_rows.add(_cell(data)[0])
        elif kind == _COLUMNS and data[8] & 1:
            flags.hide_columns(*_cell(data))
        elif kind == _MERGED:
            areas = iter_unpack("<4H", data[2:])
            flags.merged += [(top + 1, left + 1, bottom + 1, right + 1) for top, bottom, left, right in areas]
        elif kind == _UNCALCULATED_SHEET:
            flags.stale = True
    # A library that cannot calculate gives every formula the empty text, and names no calculation engine.
    if len(empty) == formulas and _CALCULATED_BY not in dict(records):
        flags.failed += empty
    return flags


def _cell(data: bytes) -> tuple[int, int]:
    row, column = unpack_from("<HH", data)
    return row + 1, column + 1


def _sheet_name(data: bytes, unicode: bool) -> str:
    if not unicode:
        return data[7 : 7 + data[6]].decode("cp1252")
    return data[8 : 8 + 2 * data[6]].decode("utf-16-le") if data[7] & 1 else data[8 : 8 + data[6]].decode("latin-1")


def _records(stream: bytes, at: int) -> Iterator[tuple[int, bytes]]:
    """Those of the sheet that begins here, less those of any chart within it."""
    depth = 0
    while True:
        kind, size = unpack_from("<HH", stream, at)
        depth += (kind == _BEGIN) - (kind == _END)
        if depth < 1:
            return
        if depth == 1:
            yield kind, stream[at + 4 : at + 4 + size]
        at += 4 + size


def _workbook_stream(raw: bytes) -> bytes:
    """The file is a small file system: sectors, a table that chains them, and a directory of streams."""
    size = 1 << unpack_from("<H", raw, 30)[0]
    directory_start, _, cutoff, small_table_start, _, more, more_count = unpack_from("<7I", raw, 48)
    sectors = raw[size:]
    table_sectors = _numbers(raw[76:512])
    for _ in range(min(more_count, len(sectors) // size)):
        *listed, more = _numbers(sectors[more * size : (more + 1) * size])
        table_sectors += listed
    table = _numbers(b"".join(sectors[at * size : (at + 1) * size] for at in table_sectors if at <= _LAST_SECTOR))
    directory = _chain(sectors, size, table, directory_start)
    entries = [directory[at : at + 128] for at in range(0, len(directory), 128)]
    names = [entry[:64].decode("utf-16-le", "replace").partition("\0")[0].lower() for entry in entries]
    start, length = unpack_from("<II", entries[names.index("workbook" if "workbook" in names else "book")], 116)
    if length >= cutoff:
        return _chain(sectors, size, table, start)[:length]
    small_sectors = _chain(sectors, size, table, unpack_from("<I", entries[0], 116)[0])
    return _chain(small_sectors, 64, _numbers(_chain(sectors, size, table, small_table_start)), start)[:length]


def _numbers(data: bytes) -> list[int]:
    return list(unpack_from(f"<{len(data) // 4}I", data))


def _chain(sectors: bytes, size: int, table: Sequence[int], at: int) -> bytes:
    parts: list[bytes] = []
    while at <= _LAST_SECTOR:
        if len(parts) > len(table):
            raise ValueError("its sectors run in a circle")
        parts.append(sectors[at * size : (at + 1) * size])
        at = table[at]
    return b"".join(parts)
