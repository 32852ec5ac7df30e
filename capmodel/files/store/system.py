"""Where Windows differs from other systems."""

import errno
import gc
import os
import re
import secrets
import shlex
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from capmodel.errors import InputError

WINDOWS = sys.platform == "win32"
_PAUSES = (0.0, 0.05, 0.2, 0.5, 1.0)
_DEVICE = re.compile(r"(con|prn|aux|nul|com[1-9¹²³]|lpt[1-9¹²³]) *(\.|$)", re.IGNORECASE)


def typed(words: Sequence[str]) -> str:
    """A command as a user would type it here. Windows' shells do not take single quotes."""
    if not WINDOWS:
        return shlex.join(words)
    quoted = (subprocess.list2cmdline([word]) for word in words)
    return " ".join(f'"{each}"' if set(each) & set("&|<>^();,'") and each[0] != '"' else each for each in quoted)


def to_start(words: Sequence[str]) -> Sequence[str] | str:
    """A command as `subprocess` must be given it. Windows hands a batch file to cmd, which has its own quoting."""
    if not WINDOWS or not words[0].lower().endswith((".bat", ".cmd")):
        return words
    line = " ".join(map(_for_cmd, words))
    return f'"{os.environ.get("COMSPEC", "cmd.exe")}" /e:on /v:off /d /s /c "{line}"'


def _for_cmd(word: str) -> str:
    if re.fullmatch(r"[\w#$*+\-./:?@\\]+", word):
        return word
    # Quotes do not stop cmd from expanding %NAME%. An empty slice of another variable after each % does.
    escaped = word.replace('"', '""').replace("%", "%%cd:~,%")
    return '"' + re.sub(r"(\\+)$", r"\1\1", escaped) + '"'


def replace(source: Path, target: Path) -> None:
    """Rename a file or folder. Windows refuses while either is open, as it is for a moment to a virus scanner."""
    for pause in _PAUSES if WINDOWS else ():
        with suppress(PermissionError):
            os.replace(source, target)
            return
        gc.collect()  # closes any table of ours that only a cycle of references keeps open
        time.sleep(pause)
    os.replace(source, target)


def folder_name(name: str) -> str:
    """A name that this system lets a folder have. Windows keeps some characters, and the names of devices."""
    if not WINDOWS:
        return name
    name = re.sub(r'[<>:"|?*\x00-\x1f]|[. ]$', "_", name)
    return f"_{name}" if _DEVICE.match(name) else name


def shown(path: Path) -> str:
    """From the working folder, if it lies below that. On Windows it may be on another drive."""
    return str(path.relative_to(Path.cwd())) if path.is_relative_to(Path.cwd()) else str(path)


def require_room(folder: Path, depth: int) -> None:
    """Refuse a folder below which paths of `depth` more characters are too long, before any work is done."""
    probe = folder / f".{secrets.token_hex(depth)}"[: depth - 1]
    try:
        probe.touch()
        probe.unlink()
    except OSError as error:
        if error.errno in (errno.ENAMETOOLONG, errno.ENOENT, errno.EINVAL):
            also = ", or turn on Windows' long paths" if WINDOWS else ""
            raise InputError(
                f"{folder}: its path is too long to hold the files of a run. Choose a shorter one{also}."
            ) from None
        raise
