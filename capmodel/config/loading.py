"""A config file to settings, with every mistake reported at once by file and line."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from capmodel.config.document import load_document, place_of
from capmodel.config.settings import Settings
from capmodel.errors import InputError, suggest

_SHAPES = {
    "dict_type": "should hold `key: value` lines",
    "model_type": "should hold `key: value` lines",
    "model_attributes_type": "should hold `key: value` lines",
    "tuple_type": "should be a list, such as [a, b]",
    "string_type": "should be a single value. Put quotes round text that starts with { or [",
    "bool_parsing": "should be true or false",
}


@dataclass(frozen=True)
class Config:
    path: Path
    document: dict[str, Any]
    settings: Settings

    @property
    def name(self) -> str:
        return self.settings.name or self.path.stem

    def default_folder(self) -> Path:
        return Path("runs", self.name, str(self.settings.valuation_date or ""))

    def where(self, *keys: str) -> str:
        """The file, line and key of a setting, to put before a message."""
        return f"{place_of(self.document, keys, str(self.path))[0]}: {'.'.join(keys)}"


def load_config(path: Path, overrides: Sequence[str] = ()) -> Config:
    document = load_document(path, overrides)
    try:
        return Config(path, document, Settings.model_validate(document))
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
        return """should be a list, such as [python3, value.py, "{scenarios}", "{results}"]."""
    message = _SHAPES.get(kind) or error["msg"].removeprefix("Value error, ").replace("Input should", "should")
    return message.rstrip(".") + "."
