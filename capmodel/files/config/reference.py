"""The JSON Schema for editors, and the manual's config reference, both made from the settings."""

import json
import typing
from collections.abc import Iterator
from typing import Any

from pydantic.fields import FieldInfo

from capmodel.files.config.values import Section, TableFile


def json_schema(root: type[Section]) -> dict[str, Any]:
    for _, section in sections(root):  # they are built on first use, and older pydantic cannot write unbuilt defaults
        section.model_rebuild()
    schema = root.model_json_schema()
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema, "title": "capmodel config"}


def _inside(annotation: Any) -> Iterator[Any]:
    yield annotation
    for argument in typing.get_args(annotation):
        yield from _inside(argument)


def _choices(field: FieldInfo) -> list[str]:
    literals = [each for each in _inside(field.annotation) if typing.get_origin(each) is typing.Literal]
    return [choice for each in literals for choice in typing.get_args(each)]


def sections(section: type[Section], path: str = "") -> Iterator[tuple[str, type[Section]]]:
    """Every section with its dotted path, depth first."""
    yield path, section
    for name, field in section.model_fields.items():
        parts = list(_inside(field.annotation))
        named = ".NAME" if any(typing.get_origin(each) is dict for each in parts) else ""
        children = [each for each in parts if type(each) is type(Section) and issubclass(each, Section)]
        for child in dict.fromkeys(children):
            yield from sections(child, f"{path}.{field.alias or name}{named}".lstrip("."))


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    unstated = field.default in (None, (), {}, (None, None)) or isinstance(field.default, Section)
    return "" if unstated else f"`{json.dumps(field.default).replace(chr(34), '')}`"


def markdown(root: type[Section]) -> str:
    lines = [
        "# Config reference",
        "",
        "`make docs` generates this page from the settings. [Inputs](inputs.md) covers how numbers, paths,",
        "formulas and tables are written. `capmodel schema` prints the same keys as a JSON Schema, which is also",
        "kept as [config.schema.json](../config.schema.json).",
    ]
    paths: dict[type[Section], list[str]] = {}
    for path, section in sections(root):
        paths.setdefault(section, []).append(path)
    for section, places in paths.items():
        fields = section.model_fields
        tag = fields.get("type") if places == ["model"] else fields.get("method") if places == ["proxy"] else None
        title = (
            "Any table" if section is TableFile else ", ".join(f"`{each}`" for each in dict.fromkeys(places) if each)
        )
        lines += ["", f"## {title or 'Top level'}{': ' + ', '.join(_choices(tag)) if tag else ''}", ""]
        lines += [str(section.__doc__), "", "| Key | Default | Meaning |", "|---|---|---|"]
        for name, field in fields.items():
            if field.description and (
                section is TableFile or name not in TableFile.model_fields or not issubclass(section, TableFile)
            ):
                choices = f" One of {', '.join(f'`{each}`' for each in _choices(field))}." if _choices(field) else ""
                meaning = (field.description + choices).replace("|", "\\|")
                lines.append(f"| `{field.alias or name}` | {_default(field)} | {meaning} |")
    return "\n".join(lines) + "\n"
