"""Finds a command's program, and the files that hold a command's code."""

import os
import re
import shutil
import sys
from collections.abc import Sequence
from pathlib import Path

from capmodel.errors import InputError
from capmodel.files.store import system
from capmodel.files.tables.decoding import read_bytes
from capmodel.models.connectors.user_code import source_files

_SCRIPTS = (
    ".py",
    ".sh",
    ".r",
    ".jl",
    ".js",
    ".pl",
    ".rb",
    ".m",
    ".awk",
    ".ps1",
    ".bat",
    ".cmd",
    ".jar",
    ".exe",
    ".sas",
)
_PYTHONS = ("python", "python3")


def with_slashes(word: str, folder: Path) -> str:
    """A relative path typed with backslashes, as any system reads it. Any other word is left alone."""
    path = word.replace("\\", "/")
    relative = not re.match(r"/|[A-Za-z]:", path)
    return path if path != word and relative and os.path.isfile(folder / path) else word


def find_program(program: str, folder: Path) -> str:
    """What to start. Windows would look for a relative path from our folder and not the command's."""
    if program == "{python}":
        return sys.executable
    path = folder / program
    if system.WINDOWS:
        found = shutil.which(str(path)) or shutil.which(program)
        # Without the Store's Python, these two are stubs that only offer to install it.
        stub = found and "WindowsApps" in found and "WindowsApps" not in sys.base_prefix
        if found and not (stub and program in _PYTHONS):
            return found
    elif os.access(path, os.X_OK) if "/" in program else shutil.which(program):
        return program
    remedy = "Check its path and PATH"
    if program in _PYTHONS:
        remedy = 'Write "{python}" for the Python that runs capmodel'
    elif path.is_file() and system.WINDOWS:
        remedy = "Put the program that runs it first"
    elif path.is_file() and os.access(path, os.X_OK):
        remedy = f"Write it as ./{program}"
    elif path.is_file():
        remedy = f"Run `{system.typed(['chmod', '+x', str(path)])}`"
    raise InputError(f"'{program}' is not an executable program. {remedy}.")


def command_files(command: Sequence[str], folder: Path) -> list[Path]:
    """Its program and scripts, and those that they call."""
    program, *arguments = command
    named = [each for each in arguments if Path(each).suffix.lower() in _SCRIPTS]
    if "/" in program or Path(program).suffix.lower() in _SCRIPTS:
        named.insert(0, program)
    files = [path for each in named if len(each) < 250 and (path := folder / each).is_file()]
    for path in files:
        called = source_files(path.name, path.parent) if path.suffix == ".py" else _scripts_named(path, folder)
        files += [each for each in called if each not in files]
    return list(dict.fromkeys(files))


def _scripts_named(script: Path, folder: Path) -> list[Path]:
    """The scripts that a wrapper mentions, by a path from its own folder or from the working one."""
    text = read_bytes(script, 200_000)
    plain = "" if b"\0" in text else text.decode(errors="replace")
    if script.suffix.lower() in (".bat", ".cmd", ".ps1"):
        plain = plain.replace("%~dp0", " ").replace("\\", "/")  # %~dp0 is a batch file's own folder
    words = re.findall(r"[\w./-]{1,200}", plain)
    names = [word.lstrip("/") for word in words if Path(word).suffix.lower() in _SCRIPTS]
    paths = (Path(os.path.normpath(start / name)) for name in names for start in (folder, script.parent))
    return [path for path in dict.fromkeys(paths) if os.path.isfile(path)]
