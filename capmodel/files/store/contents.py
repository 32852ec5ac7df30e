"""Hashes of what a model's files say, whichever editor or system last saved them."""

import ast
import hashlib
import warnings
from pathlib import Path
from typing import Any

from capmodel.files.store.files import data_hash

_TEXT = frozenset(
    {".csv", ".tsv", ".txt", ".json", ".yaml", ".yml", ".toml", ".ini", ".cfg", ".xml", ".sql"}
    | {".py", ".sh", ".r", ".jl", ".js", ".pl", ".rb", ".m", ".awk", ".ps1", ".bat", ".cmd", ".sas"}
)


def is_text(path: Path) -> bool:
    return path.suffix.lower() in _TEXT


def text_hash(path: Path, line_end: bytes = b"\n") -> str:
    """The hash that the file would have with these line ends."""
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while chunk := file.read(2**20) + file.readline(2**20):
            digest.update(chunk.replace(b"\r\n", b"\n").replace(b"\n", line_end))
    return digest.hexdigest()


def content_hash(path: Path) -> str:
    """Of a text file, without its line ends; of Python, without its comments and layout too."""
    if path.suffix.lower() != ".py":
        return text_hash(path)
    try:
        with warnings.catch_warnings(action="ignore"):
            return data_hash(_plain(ast.parse(path.read_bytes())))
    except (SyntaxError, ValueError, RecursionError):
        return text_hash(path)


def _plain(node: Any) -> Any:
    """A syntax tree as data. Empty fields are left out, since each version of Python adds some."""
    if isinstance(node, ast.Constant):
        return ascii(node.value)
    if isinstance(node, ast.AST):
        fields = {name: _plain(each) for name, each in sorted(ast.iter_fields(node)) if each not in (None, [])}
        return [type(node).__name__, fields]
    return [_plain(each) for each in node] if isinstance(node, list) else node
