"""Finds a command's program, and the files that hold a command's code."""

import os
import re
import shutil
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

from capmodel.errors import InputError
from capmodel.files.store import system
from capmodel.files.tables.decoding import read_bytes
from capmodel.models.connectors.user_code import imported_further, source_files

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
# Programs that run a model's code and are no part of it.
_INTERPRETER = re.compile(
    r"(\{python\}|pythonw?|pypy|py|r|rscript|julia|node|perl|ruby|java|dotnet|matlab|octave|sas|[gm]?awk|(ba|da|k|z)?sh"
    r"|cmd|powershell|pwsh|[cw]script)[\d.]*(\.exe)?",
    re.IGNORECASE,
)
_LAUNCHER = re.compile(r"(exec|call|env|nice|nohup|time|uv|conda|poetry|pixi|mpirun|srun|docker|wine)(\.exe)?")
_SYSTEM_FOLDERS = ("/bin", "/sbin", "/usr/bin", "/usr/sbin", os.environ.get("SYSTEMROOT", "C:/Windows"))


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


def further_files(command: Sequence[str], folder: Path) -> list[Path]:
    """The code that `command_files` misses: modules, programs on PATH, and scripts with no suffix or within a word."""
    known = command_files(command, folder)
    import_path = [folder / each for each in os.environ.get("PYTHONPATH", "").split(os.pathsep) if each]
    statements = [list(command), *(each for word in command[1:] for each in _statements(word) if len(each) > 1)]
    files = list(dict.fromkeys([*known, *_run_by(statements, [folder], import_path)]))
    for path in files:
        called = imported_further([path], folder, [folder, *import_path] if "-m" in command else import_path)
        if path.suffix != ".py":
            called += _run_by(_statements(_wrapper_text(path)), [folder, path.parent], import_path)
        files += [each for each in dict.fromkeys(called) if each not in files]
    return files[len(known) :]


def is_model_code(path: Path) -> bool:
    """Whether it is a script or a program, and no mere tool."""
    if is_tool(path) or not os.path.isfile(path) or not os.access(path, os.R_OK):
        return False
    return path.suffix.lower() in _SCRIPTS or read_bytes(path, 4).startswith((b"#!", b"\x7fELF"))


def is_tool(path: Path) -> bool:
    """Whether it is an interpreter, or one of the system's own programs."""
    named = _INTERPRETER.fullmatch(path.name) or _LAUNCHER.fullmatch(path.name)
    return bool(named) or any(map(path.is_relative_to, _SYSTEM_FOLDERS))


def _statements(text: str) -> list[list[str]]:
    """The words of each statement of a shell's text, roughly: a word that names no file does no harm."""
    lines = [line for line in text.splitlines() if not line.lstrip().startswith("#")]
    parts = [part for line in lines for part in re.split(r";|&&|\|", line)]
    quoted_or_bare = r""""([^"$%]+)"|'([^']+)'|((?:[A-Za-z]:)?[\w./{}+-]+)"""
    return [["".join(groups) for groups in re.findall(quoted_or_bare, part)] for part in parts]


def _run_by(statements: Sequence[Sequence[str]], starts: list[Path], import_path: Sequence[Path]) -> Iterator[Path]:
    """The files of code that these statements name. A relative path may be from any of `starts`."""
    for words in statements:
        before = ""  # the last word that is not an option; or `-m`
        for word in (each for each in words if 0 < len(each) < 250):
            paths = [Path(os.path.normpath(start / name)) for start in starts for name in (word, word.lstrip("/"))]
            is_program = not before or bool(_LAUNCHER.fullmatch(before))
            if before == "cd":
                starts = starts + [each for each in paths if os.path.isdir(each)]
            elif before in ("-m", "import", "from"):
                yield from _module_files(word, [*starts, *import_path])
            elif is_program and "/" not in word and (program := shutil.which(word)):
                yield from [] if is_tool(Path(program)) else [Path(program)]
            elif _INTERPRETER.fullmatch(Path(before).name) and not Path(word).suffix:
                yield from (each for each in paths if os.path.isfile(each) and not is_tool(each))
            else:
                yield from filter(is_model_code, paths)
            before = word if word == "-m" or not word.startswith("-") else before


def _module_files(module: str, roots: Sequence[Path]) -> list[Path]:
    """Those that `python -m` runs: each package on the way, then the module or the package's `__main__`."""
    parts = module.split(".")
    names = ["/".join(parts[:count]) + "/__init__.py" for count in range(1, len(parts) + 1)]
    names += ["/".join(parts) + ".py", "/".join(parts) + "/__main__.py"]
    return [root / name for root in roots for name in names if all(parts) and os.path.isfile(root / name)]


def _wrapper_text(script: Path) -> str:
    """Empty for a compiled program."""
    text = read_bytes(script, 200_000)
    plain = "" if b"\0" in text else text.decode(errors="replace")
    if script.suffix.lower() in (".bat", ".cmd", ".ps1"):
        plain = plain.replace("%~dp0", " ").replace("\\", "/")  # %~dp0 is a batch file's own folder
    return plain


def _scripts_named(script: Path, folder: Path) -> list[Path]:
    """The scripts that a wrapper mentions, by a path from its own folder or from the working one."""
    words = re.findall(r"[\w./-]{1,200}", _wrapper_text(script))
    names = [word.lstrip("/") for word in words if Path(word).suffix.lower() in _SCRIPTS]
    paths = (Path(os.path.normpath(start / name)) for name in names for start in (folder, script.parent))
    return [path for path in dict.fromkeys(paths) if os.path.isfile(path)]
