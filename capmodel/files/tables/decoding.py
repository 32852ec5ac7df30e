"""A user's file as text, in whichever encoding it was saved."""

import codecs
import logging
import re
from collections.abc import Callable
from pathlib import Path

from capmodel.errors import InputError, suggest

log = logging.getLogger(__name__)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def require_file(path: Path) -> None:
    if not path.is_file():
        beside = [each.name for each in path.parent.iterdir() if each.is_file()] if path.parent.is_dir() else []
        hint = suggest(path.name, beside) if beside else "Paths in a config are relative to that config."
        raise InputError(f"{path}: no such file. {hint}")


def read_bytes(path: Path, most: int = -1) -> bytes:
    require_file(path)
    try:
        with path.open("rb") as file:
            return file.read(most)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check its permissions.") from error


def decode(
    raw: bytes,
    path: Path,
    encoding: str | None = None,
    warn: Callable[[str], None] = log.warning,
    remedy: str = "Save it as UTF-8.",
) -> str:
    """Trust a stated encoding, then a byte-order mark, then UTF-8, and only then guess a code page."""
    encoding = encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and raw[:200].count(0) > len(raw[:200]) / 4:
        encoding = "utf-16-be" if raw[:200:2].count(0) > raw[1:200:2].count(0) else "utf-16-le"
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"{path}: '{encoding}' is not an encoding. Try utf-8 or cp1252.") from None
    except UnicodeDecodeError:
        if encoding:
            raise InputError(f"{path}: is not {encoding} text. {remedy}") from None
        text = _from_code_page(raw, path, warn, remedy)
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"{path}, line {line}: holds a zero byte, so it is damaged or is not a text file. Save it as CSV, "
            "Parquet or an Excel workbook."
        )
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _from_code_page(raw: bytes, path: Path, warn: Callable[[str], None], remedy: str) -> str:
    """Digits read the same in every code page, so a wrong guess can garble a label but not a number."""
    from charset_normalizer import from_bytes

    # A few accents among numbers are too little for a detector, and are nearly always Western.
    runs = any(min(raw[at : at + 4]) > 127 for at in range(min(len(raw), 100_000) - 3))
    guess = from_bytes(raw[:1_000_000]).best() if runs else None
    for encoding in ([guess.encoding] if guess else []) + ["cp1252", "cp850"]:
        try:
            text = raw.decode(encoding)
        except UnicodeDecodeError:
            continue
        word = next((each for each in re.split(r"[\s,;|]", text[:1_000_000]) if not each.isascii()), "")
        warn(f"{path}: is not UTF-8, and is read as {encoding}, which gives '{word[:30]}'. That is a guess. {remedy}")
        return text
    raise InputError(f"{path}: its encoding is not recognised. {remedy}")
