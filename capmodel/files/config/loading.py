"""A config file to settings, with every mistake reported at once by file and line."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol, TypeVar

from pydantic import ValidationError

from capmodel.errors import InputError, suggest
from capmodel.files.config.document import load_document, place_of
from capmodel.files.config.values import Section

S = TypeVar("S", bound=Section)

_SHAPES = {
    "dict_type": "should hold `key: value` lines",
    "model_type": "should hold `key: value` lines",
    "model_attributes_type": "should hold `key: value` lines",
    "tuple_type": "should be a list, such as [a, b]",
    "string_type": "should be a single value. Put quotes round text that starts with { or [",
    "bool_parsing": "should be true or false",
}


class Where(Protocol):
    """`Document.where`, for code that needs nothing else of the config."""

    def __call__(self, *keys: str) -> str: ...


@dataclass(frozen=True)
class Document:
    """A config as it was written, which knows the place of each key."""

    path: Path
    contents: dict[str, Any]

    def where(self, *keys: str) -> str:
        """The file, line and key of a setting, to put before a message. With no key, the file."""
        if not keys:
            return str(self.path)
        return f"{place_of(self.contents, keys, str(self.path))[0]}: {'.'.join(keys)}"


def read_settings(root: type[S], path: Path, overrides: Sequence[str] = ()) -> tuple[Document, S]:
    return validated(root, path, load_document(path, overrides))


def validated(root: type[S], path: Path, document: dict[str, Any]) -> tuple[Document, S]:
    try:
        return Document(path, document), root.model_validate(document)
    except ValidationError as failure:
        errors = failure.errors()
    # A list that lost its only item to another error is not a second mistake.
    errors = [each for each in errors if each["type"] != "too_short" or not each["input"]] or errors
    lines = []
    for error in errors:
        place, key = place_of(document, error["loc"], str(path))
        lines.append(f"{place}: {key + ': ' if key else ''}{_explain(error)}")
    raise InputError("\n".join(dict.fromkeys(lines)))


def _explain(error: Any) -> str:
    kind, context = error["type"], error.get("ctx", {})
    if kind == "extra_forbidden":
        return f"unknown key. {error['input']}"
    if kind == "missing":
        missing = error["loc"][-1]
        return f"`{missing}` is missing. Add it." if isinstance(missing, str) else "the list is too short."
    if kind == "union_tag_not_found":
        return f"`{context['discriminator'].strip(chr(39))}` is missing. Add it."
    if kind in ("union_tag_invalid", "literal_error"):
        choices = (context.get("expected_tags") or context["expected"]).split("'")[1::2]
        given = str(context.get("tag", error["input"]))
        return f"'{given}' is not one of {', '.join(choices)}. " + suggest(given, choices).partition("Choose")[0]
    if kind == "tuple_type" and error["loc"][-1] == "command":
        return """should be a list, such as ["{python}", value.py, "{scenarios}", "{results}"]."""
    message = _SHAPES.get(kind) or error["msg"].removeprefix("Value error, ").replace("Input should", "should")
    return message.rstrip(".") + "."
