"""The JSON Schema for editors, and the manual's config reference, both made from the settings."""

import json
import re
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
    shown: dict[str, str] = {}  # by each row, the title under which it stands
    for section, places in paths.items():
        title, rows = _title(section, places), _rows(section)
        lines += ["", f"## {title}", "", str(section.__doc__)]
        earlier: dict[str, list[str]] = {}
        for key, row in rows.items():
            if row in shown:
                earlier.setdefault(shown[row], []).append(f"`{key}`")
        for other, keys in earlier.items():
            anchor = re.sub(r"[^\w -]", "", other.lower()).replace(" ", "-")
            lines.append(f"It takes {', '.join(keys)} [as above](#{anchor}).")
        if fresh := [row for row in rows.values() if row not in shown]:
            lines += ["", "| Key | Default | Meaning |", "|---|---|---|", *fresh]
            shown |= dict.fromkeys(fresh, title)
    return "\n".join(lines) + "\n"


def _title(section: type[Section], places: list[str]) -> str:
    fields = section.model_fields
    tag = fields.get("type") if places == ["model"] else fields.get("method") if places == ["proxy"] else None
    title = "Any table" if section is TableFile else ", ".join(f"`{each}`" for each in dict.fromkeys(places) if each)
    return f"{title or 'Top level'}{': ' + ', '.join(_choices(tag)) if tag else ''}"


def _rows(section: type[Section]) -> dict[str, str]:
    """By key. Those that any table takes are given once, under that title."""
    common = TableFile.model_fields if issubclass(section, TableFile) and section is not TableFile else {}
    rows = {}
    for name, field in section.model_fields.items():
        if field.description and name not in common:
            choices = f" One of {', '.join(f'`{each}`' for each in _choices(field))}." if _choices(field) else ""
            meaning = (field.description + choices).replace("|", "\\|")
            rows[field.alias or name] = f"| `{field.alias or name}` | {_default(field)} | {meaning} |"
    return rows
