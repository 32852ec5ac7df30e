"""Finds a sheet's marks, in whichever format its workbook has."""

import io
import struct
import zipfile
import zlib
from pathlib import Path

from capmodel.errors import InputError
from capmodel.files.tables.cell_flags import MAX_COLUMNS, MAX_ROWS, Marks


def read_marks(raw: bytes, sheet: str, path: Path) -> Marks:
    try:
        marks = _by_format(raw, sheet)
        if not all(1 <= row <= MAX_ROWS and 1 <= column <= MAX_COLUMNS for row, column, _ in marks.failed):
            raise ValueError("a cell lies outside the sheet")
    except (LookupError, ValueError, SyntaxError, StopIteration, struct.error, zlib.error, zipfile.BadZipFile) as error:
        raise InputError(
            f"{path}, sheet {sheet}: cannot be searched for cells that show errors ({error!r}). Save it as .xlsx."
        ) from None
    return marks


def _by_format(raw: bytes, sheet: str) -> Marks:
    from capmodel.files.tables.cell_flags import ods, xls, xlsb, xlsx

    if not raw.startswith(b"PK"):
        return xls.read(raw, sheet)
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        if "content.xml" in archive.namelist():
            return ods.read(archive, sheet)
        return xlsb.read(archive, sheet) if "xl/workbook.bin" in archive.namelist() else xlsx.read(archive, sheet)
