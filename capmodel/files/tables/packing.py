"""What kind of file a source is, by its first bytes, once it is out of any gzip, bzip2, xz, zstd or zip."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import IO, Literal

import pyarrow as pa

from capmodel.errors import InputError, some
from capmodel.files.tables.decoding import read_bytes
from capmodel.files.tables.record import OpenRecord
from capmodel.files.tables.source import Source

Kind = Literal["Parquet", "Feather", "workbook", "XML", "text"]
MAX_UNPACKED = 2**31
_PACKINGS = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9]1AY&SY",
    "xz": rb"\xfd7zXZ\x00",
    "zstd": rb"\x28\xb5\x2f\xfd",
    "zip": rb"PK\x03\x04",
}
_WORKBOOK_PARTS = {"[Content_Types].xml", "xl/workbook.xml", "xl/workbook.bin", "content.xml"}
# What the decompressors raise for a damaged stream; zipfile gives RuntimeError for a password.
_DAMAGED = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, pa.ArrowException)


@dataclass(frozen=True)
class Content:
    source: Source
    kind: Kind
    packing: str | None = None
    member: str | None = None  # of a zip archive
    unpacked: bytes | None = None
    chosen: bool = False  # whether the source's `table` chose the member

    @property
    def columnar(self) -> bool:
        return self.kind in ("Parquet", "Feather")

    def read(self) -> bytes:
        return read_bytes(self.source.file) if self.unpacked is None else self.unpacked

    def begin_reading(self, format: str) -> OpenRecord:
        reading = OpenRecord.begin(self.source, f"{format}, in {self.packing}" if self.packing else format)
        reading.sheet = self.member
        if self.kind != "XML" and not self.chosen:
            reading.warn_of_idle_keys("table")
        return reading


def open_content(source: Source) -> Content:
    """A folder is taken for the parts of one Parquet table."""
    if source.file.is_dir():
        return Content(source, "Parquet")
    start = read_bytes(source.file, 200)
    packing = next((name for name, mark in _PACKINGS.items() if re.match(mark, start)), None)
    if packing is None:
        return Content(source, _kind(start))
    try:
        if packing == "zip":
            return _from_zip(source)
        with _stream(packing, read_bytes(source.file)) as stream:
            unpacked = _within_limit(stream, source)
    except _DAMAGED as error:
        what = "a workbook or a zip archive" if packing == "zip" else packing
        raise InputError(f"{source.file}: cannot be opened as {what} ({error}). Save or copy it again.") from None
    return Content(source, _kind(unpacked[:200]), packing, unpacked=unpacked)


def _kind(start: bytes) -> Kind:
    if start.startswith(b"PAR1"):
        return "Parquet"
    if start.startswith((b"ARROW1", b"FEA1")):
        return "Feather"
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return "workbook"
    markup = re.match(
        rb"<[?!]|<[\w:]+(?:>\s*<| xmlns)", start.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    )
    return "XML" if markup else "text"


def _stream(packing: str, raw: bytes) -> IO[bytes]:
    openers = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
    stream: IO[bytes] = (
        openers[packing](io.BytesIO(raw))  # type: ignore[operator]
        if packing in openers
        else pa.CompressedInputStream(pa.BufferReader(raw), packing)
    )
    return stream


def _within_limit(stream: IO[bytes], source: Source) -> bytes:
    whole = io.BytesIO()
    while piece := stream.read(2**22):
        whole.write(piece)
        _require_within_limit(whole.tell(), source)
    return whole.getvalue()


def _require_within_limit(size: int, source: Source) -> None:
    if size > MAX_UNPACKED:
        raise InputError(f"{source.file}: unpacks to over {MAX_UNPACKED / 2**30:g} GB. Save it as Parquet.")


def require_workbook_within_limit(raw: bytes, source: Source) -> None:
    """Most workbooks are zip archives, and calamine ends the process if one unpacks to more than memory holds."""
    if not raw.startswith(b"PK"):
        return
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            _require_within_limit(sum(part.file_size for part in archive.infolist()), source)
    except _DAMAGED as error:
        raise InputError(f"{source.file}: cannot be opened as a workbook ({error}). Save it again.") from None


def _from_zip(source: Source) -> Content:
    with zipfile.ZipFile(source.file) as archive:
        names = archive.namelist()
        if _WORKBOOK_PARTS & set(names):
            return Content(source, "workbook")
        # macOS adds a folder of file attributes to every archive.
        files = [name for name in names if not re.search(r"/$|^__MACOSX/|(^|/)\.[^/]*$", name)]
        named = [name for name in files if source.table in (name, PurePosixPath(name).name)]
        members = named or files
        if len(members) != 1:
            remedy = source.remedy("table", "Set `table` to one of them.")
            raise InputError(f"{source.file}: holds {len(files)} files ({some(files, 8)}). {remedy}")
        with archive.open(members[0]) as stream:
            unpacked = _within_limit(stream, source)
    return Content(source, _kind(unpacked[:200]), "zip", members[0], unpacked, chosen=bool(named))
