"""One sheet of a spreadsheet workbook, as rows of cells."""

import io
import struct
import zipfile
import zlib
from collections.abc import Sequence
from itertools import islice
from pathlib import Path
from typing import Any

from capmodel.errors import InputError, some, suggest
from capmodel.files.tables.cell_flags import MAX_COLUMNS, MAX_ROWS, CellFlags
from capmodel.files.tables.cells import fold, readings
from capmodel.files.tables.packing import Content, require_workbook_within_limit
from capmodel.files.tables.record import OpenRecord
from capmodel.files.tables.table import cell_text, match_labels

Cells = list[list[Any]]


def read_worksheet(content: Content, expected: Sequence[str], reading: OpenRecord) -> tuple[Cells, CellFlags]:
    """The sheet that the source names, or else the visible one that holds the table. `reading` gets its name."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    source, raw = content.source, content.read()
    require_workbook_within_limit(raw, source)
    try:
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        listed = [each for each in workbook.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
        names = [each.name for each in listed]
        hidden = [each.name for each in listed if each.visible != SheetVisibleEnum.Visible]
        if source.sheet is None:
            candidates = [name for name in names if name not in hidden]
        elif (position := match_labels(names, [source.sheet])[0]) is not None:
            candidates = [names[position]]
        else:
            raise InputError(f"{source.file}: there is no sheet '{source.sheet}'. {suggest(source.sheet, names)}")
        sheets = {name: workbook.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in candidates}
    except (CalamineError, OSError) as error:
        raise InputError(f"{source.file}: cannot be opened as a workbook ({error}). Save it again.") from None
    if source.sheet is None and not any(sheets.values()) and hidden:
        remedy = source.remedy("sheet", "Set `sheet`.")
        raise InputError(f"{source.file}: only its hidden sheets ({some(hidden, 8)}) hold anything. {remedy}")
    name = reading.sheet = _only_table(sheets, expected, reading)
    if source.sheet is None and len(names) > 1:
        reading.revised |= bool(hidden)
        others = (f"{each} (hidden)" if each in hidden else each for each in names if each != name)
        reading.note(f"sheets not read: {some(others, 8)}")
    rows: Cells = sheets[name]
    flags = read_cell_flags(raw, name, source.file)
    for row, column, text in flags.failed:
        rows += [[] for _ in range(row - len(rows))]
        rows[row - 1] += [""] * (column - len(rows[row - 1]))
        rows[row - 1][column - 1] = text
    if flags.stale:
        reading.warn(
            f"{source.file}, sheet {name}: was saved without calculating its formulas, so their values may be out "
            "of date. Open it, recalculate and save it."
        )
    return rows, flags


def _only_table(sheets: dict[str, Cells], expected: Sequence[str], reading: OpenRecord) -> str:
    """The one sheet that has the expected headers, or failing that the one that has numbers."""
    file, remedy = reading.source.file, reading.source.remedy("sheet", "Set `sheet`.")
    if not sheets:
        raise InputError(f"{file}: has no worksheet. Save it again.")
    wanted = {fold(label) for label in expected if label}
    tops = {name: [cell_text(cell) for row in islice(rows, 50) for cell in row] for name, rows in sheets.items()}
    numeric = [name for name, cells in tops.items() if sum(bool(readings(cell)) for cell in cells[:2000]) > 1]
    matches = {name: len(wanted & set(map(fold, tops[name]))) for name in numeric or sheets}
    most = max(matches.values())
    # One label more may be just an optional column, in last year's copy of the table.
    best = [name for name, count in matches.items() if count == most or count >= max(most - 1, 2)]
    if len(best) > 1:
        raise InputError(f"{file}: several sheets could hold the table ({some(best, 8)}). {remedy}")
    if rivals := [name for name, count in matches.items() if 2 <= count < most]:
        reading.warn(f"{file}: sheet {best[0]} is read, though {some(rivals)} has some of its headers. {remedy}")
    return best[0]


def read_cell_flags(raw: bytes, sheet: str, path: Path) -> CellFlags:
    try:
        flags = _by_format(raw, sheet)
        if not all(1 <= row <= MAX_ROWS and 1 <= column <= MAX_COLUMNS for row, column, _ in flags.failed):
            raise ValueError("a cell lies outside the sheet")
    except (LookupError, ValueError, SyntaxError, StopIteration, struct.error, zlib.error, zipfile.BadZipFile) as error:
        raise InputError(
            f"{path}, sheet {sheet}: cannot be searched for cells that show errors ({error!r}). Save it as .xlsx."
        ) from None
    return flags


def _by_format(raw: bytes, sheet: str) -> CellFlags:
    from capmodel.files.tables.cell_flags import ods, xls, xlsb, xlsx

    if not raw.startswith(b"PK"):
        return xls.read(raw, sheet)
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        if "content.xml" in archive.namelist():
            return ods.read(archive, sheet)
        return xlsb.read(archive, sheet) if "xl/workbook.bin" in archive.namelist() else xlsx.read(archive, sheet)
