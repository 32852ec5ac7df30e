"""Configs as they were written, read and changed by dotted key."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from capmodel.files.config.document import Text, as_path
from capmodel.files.config.values import to_decimal
from capmodel.files.store.files import file_hash

Contents = dict[str, Any]
_MODEL_CODE = ("function", "command")


def value_at(contents: Contents, key: str) -> Any:
    """None if it is not stated."""
    value: Any = contents
    for part in key.split("."):
        if isinstance(value, Text) and part == "file":  # a table's short form
            continue
        value = value.get(part) if isinstance(value, dict) else None
    return value


def with_value(contents: Contents, key: str, value: Any) -> Contents:
    """A copy with this key set, or removed if the value is None."""
    first, _, rest = key.partition(".")
    if rest:
        inner = contents.get(first) or {}
        value = with_value({"file": inner} if isinstance(inner, Text) else inner, rest, value)
    changed = contents | {first: value}
    return {name: each for name, each in changed.items() if name != first or value is not None}


def meaning(value: Any, key: str = "") -> Any:
    """Equal for two ways of writing one number, and for two files with the same contents."""
    if isinstance(value, dict):
        return {name: meaning(each, name) for name, each in value.items() if each is not None}
    if isinstance(value, list):
        return [meaning(each, key) for each in value]
    if not isinstance(value, Text):
        return value
    with suppress(ValueError):
        return to_decimal(value)
    if key in _MODEL_CODE:  # it may import any file beside it
        return str(value), value.folder.resolve()
    with suppress(OSError, ValueError, RuntimeError):
        if as_path(value).is_file():
            return file_hash(as_path(value))
        if value.strip() and as_path(value).is_dir():
            return as_path(value).resolve()
    return str(value)


def keys_within(contents: Any, key: str = "") -> Iterator[str]:
    for name, each in contents.items() if isinstance(contents, dict) else ():
        inner = f"{key}.{name}".lstrip(".")
        yield inner
        yield from keys_within(each, inner)


def holds(outer: str, inner: str) -> bool:
    return inner == outer or inner.startswith(f"{outer}.")
