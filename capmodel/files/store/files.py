"""Hashes, strict JSON, spreadsheet-safe CSV, and writes that happen wholly or not at all."""

import csv
import hashlib
import io
import json
import math
import os
import re
import secrets
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from capmodel.errors import InputError, RunError
from capmodel.files.store import system
from capmodel.version import FORMAT_VERSION

# What systems, office programs, editors and version control leave in a folder.
_STRAY = re.compile(
    r"\.DS_Store|\._.*|__MACOSX|Icon\r|(eh)?thumbs\.db|desktop\.ini|\.directory|.*:Zone\.Identifier|\.nfs\w+"
    r"|~\$.*|~.*\.tmp|\.~lock\..*#|\..*\.sw[op]|.*~|__pycache__|\.ipynb_checkpoints|\.git|\.svn",
    re.IGNORECASE,
)


def file_hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def data_hash(data: Any) -> str:
    """A hash of plain data. The order of keys counts, as the order of factors does."""
    return hashlib.sha256(json.dumps(data, default=str).encode()).hexdigest()


def strict(data: Any) -> Any:
    """Plain JSON data. An infinite or missing figure becomes null, beside `<key>_reason`."""
    if isinstance(data, Mapping):
        plain: dict[str, Any] = {}
        for key, value in data.items():
            plain[str(key)] = strict(value)
            if isinstance(value, float) and not math.isfinite(value):
                why = "undefined" if math.isnan(value) else "infinite" if value > 0 else "minus infinity"
                plain[f"{key}_reason"] = why
        return plain | {key: data[key] for key in data if str(key).endswith("_reason")}
    if isinstance(data, list | tuple | np.ndarray):
        return [strict(each) for each in data]
    if isinstance(data, np.generic):
        data = data.item()
    if isinstance(data, float) and not math.isfinite(data):
        return None
    return data if data is None or isinstance(data, bool | int | float) else str(data)


def json_text(data: Any) -> str:
    return json.dumps(strict(data), indent=2, allow_nan=False) + "\n"


def read_versioned(path: Path) -> dict[str, Any] | None:
    """A JSON file of ours; None if it is missing or damaged, and an error if it is from a later format."""
    try:
        data = json.loads(path.read_bytes())
        version = int(data["format_version"])
    except (OSError, ValueError, TypeError, KeyError):
        return None
    require_known_format(version, path)
    return dict(data)


def require_known_format(version: int, path: Path) -> None:
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path}: has format version {version}, and this capmodel reads up to {FORMAT_VERSION}. "
            "Upgrade capmodel. Nothing was changed."
        )


@contextmanager
def disk_errors() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if held := _held_open(error):
            what = "or a file in it is" if held.is_dir() else "is"
            raise RunError(
                f"{held} {what} open in another program, such as Excel, or is read-only. Close it and run again; "
                "heavy results and finished stages are kept."
            ) from error
        where = f" ({error.filename})" if error.filename else ""
        raise RunError(
            f"the disk failed: {error.strerror or error}{where}. Earlier results are intact. "
            "Free some space or choose a writable --out, and run again."
        ) from error


def _held_open(error: OSError) -> Path | None:
    """The file that cannot be replaced though its folder can be written to."""
    if not isinstance(error, PermissionError):
        return None
    paths = (
        Path(os.fsdecode(name)) for name in (error.filename2, error.filename) if isinstance(name, str | bytes | Path)
    )
    return next((each for each in paths if os.path.exists(each) and os.access(each.parent, os.W_OK)), None)


def write_atomically(path: Path, content: bytes | str, *, sync: bool = True) -> None:
    partial = path.with_name(f".{secrets.token_hex(6)}.partial")  # another run may be writing the same file
    try:
        with partial.open("wb") as file:
            file.write(content.encode("utf-8", "backslashreplace") if isinstance(content, str) else content)
            file.flush()
            if sync:
                os.fsync(file.fileno())
        system.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def csv_text(columns: Mapping[str, Any], *, for_program: bool = False) -> str:
    """Numbers at full precision. Text that a spreadsheet would run gets a leading quote, unless a program reads it."""

    def cell(value: Any) -> Any:
        like_formula = isinstance(value, str) and value.lstrip()[:1] in tuple("=+-@")
        return f"'{value}" if like_formula and not for_program else value

    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(cell, columns))
    lists = (each.tolist() if isinstance(each, np.ndarray) else each for each in columns.values())
    writer.writerows(map(cell, row) for row in zip(*lists, strict=True))
    return text.getvalue()


def files_in(path: Path, _above: frozenset[Path] = frozenset()) -> list[Path]:
    """Those of a folder, also behind links, in the same order on any system. Stray files are left out."""
    if not path.is_dir():
        return [path]
    if (real := path.resolve()) in _above:
        return []  # a link back to a folder that is being listed
    entries = sorted((each for each in path.iterdir() if not _STRAY.fullmatch(each.name)), key=lambda each: each.name)
    return [file for each in entries for file in files_in(each, _above | {real}) if file.is_file()]
