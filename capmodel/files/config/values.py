"""The kinds of value that settings take, and the base class of every section."""

import re
from collections.abc import Iterable
from datetime import date
from decimal import Decimal
from pathlib import Path
from typing import Annotated, Any, ClassVar, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    WithJsonSchema,
    model_validator,
)

from capmodel.errors import suggest
from capmodel.files.config.document import as_path
from capmodel.files.tables.cells import date_readings
from capmodel.files.tables.source import Source
from capmodel.formula import Formula

_NUMBER = re.compile(r"[+-]?(?:[1-9]\d{0,2}(?:[, ]\d{3})+|\d[\d_]*|(?=\.\d))(?:\.\d*)?(?:[eE][+-]?\d{1,3})? ?%?")


def to_decimal(value: Any) -> Decimal:
    text = str(value).strip().replace("−", "-")
    if not _NUMBER.fullmatch(text):
        raise ValueError(f"'{text[:40]}' is not a number. Write it like 0.995, 99.5%, 1e6 or 1,000,000")
    number = Decimal(re.sub(r"[,_ %]", "", text))
    return number.scaleb(-2) if text.endswith("%") else number


def _to_integer(value: Any) -> int:
    number = to_decimal(value)
    if number != number.to_integral_value():
        raise ValueError(f"'{value}' is not a whole number")
    return int(number)


def _to_date(value: Any) -> Any:
    dates = set(date_readings(str(value)).values())
    if len(dates) != 1 or re.fullmatch(r"\d\d?([/.-])\d\d?\1\d\d", str(value)):
        fault = "could be more than one date" if dates else "is not a date"
        raise ValueError(f"'{value}' {fault}. Write it year first, like 2026-09-30")
    return dates.pop()


def _checked_formula(text: str) -> str:
    Formula(text)
    return text


def _number_or_text(value: Any) -> Any:
    return float(to_decimal(value)) if _NUMBER.fullmatch(str(value)) else value


def _level(value: float) -> float:
    if not 0 < value < 1:
        raise ValueError(f"{value:g} is not between 0 and 1. Write a probability like 0.995 or 99.5%")
    return value


def several(kind: Any) -> Any:
    """One item stands for a list of one."""
    return BeforeValidator(
        lambda value: value if isinstance(value, list | tuple) else [value], json_schema_input_type=kind | list[kind]
    )


def _schema(*types: str) -> WithJsonSchema:
    return WithJsonSchema({"type": list(types)})


Number = Annotated[
    float,
    Field(allow_inf_nan=False),
    BeforeValidator(lambda value: float(to_decimal(value))),
    _schema("number", "string"),
]
Integer = Annotated[int, BeforeValidator(_to_integer), _schema("integer", "string")]
Count = Annotated[Integer, Field(ge=1)]
Positive = Annotated[Number, Field(gt=0)]
NotNegative = Annotated[Number, Field(ge=0)]
Share = Annotated[Number, Field(ge=0, le=1)]
Level = Annotated[Number, AfterValidator(_level)]
Day = Annotated[date, BeforeValidator(_to_date)]
Label = Annotated[str, _schema("string", "number")]
Expression = Annotated[str, AfterValidator(_checked_formula), _schema("string", "number")]
NumberOrColumn = Annotated[float | str, BeforeValidator(_number_or_text)]
File = Annotated[Path, BeforeValidator(lambda value: as_path(value) if isinstance(value, str) else value)]
Files = Annotated[tuple[File, ...], several(str)]
Names = Annotated[tuple[str, ...], several(str)]


def option(default: Any, description: str) -> Any:
    """A setting's default (`...` if it must be given) and the line that documents it."""
    return Field(default, description=description)


class Section(BaseModel):
    """Frozen settings that know all their keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)
    # Keys that say where or how something runs, and not what it computes. They make nothing stale.
    OPERATIONAL: ClassVar[tuple[str, ...]] = ()

    @model_validator(mode="before")
    @classmethod
    def _expand(cls, value: Any) -> Any:
        """A key left empty takes its default, and an unknown key is told its nearest known one."""
        value = cls.from_short_form(value)
        if not isinstance(value, dict):
            return value
        keys = [field.alias or name for name, field in cls.model_fields.items()]
        closed = cls.model_config["extra"] == "forbid"
        return {
            key: suggest(key, keys) if closed and key not in keys else each
            for key, each in value.items()
            if each is not None or key not in keys
        }

    @classmethod
    def from_short_form(cls, value: Any) -> Any:
        return value

    @classmethod
    def choices(cls, key: str) -> tuple[str, ...]:
        """The words that a key of fixed choices may take."""
        return get_args(cls.model_fields[key].annotation)

    def code_files(self) -> list[Path]:
        """Files that these settings stand for without naming them, such as a function's source."""
        return []

    def further_code_files(self) -> list[Path]:
        """Others that a wider search finds. They are listed apart because ledgers up to format 2 left them out."""
        return []


class TableFile(Section):
    """A table: its path alone, or a mapping with any of these keys."""

    file: File = option(..., "A text, Parquet, Feather or Excel file, relative to the config. It may be compressed.")
    sheet: Label | None = option(None, "The worksheet, where several could hold the table.")
    range: str | None = option(None, "The cells that hold the table with its header, such as `B4:F60`.")
    encoding: str | None = option(None, "The text encoding, such as `cp1250`. Detected if left out.")
    separator: Annotated[str, Field(min_length=1, max_length=1)] | None = option(None, "Detected if left out.")
    decimal: Annotated[str, Field(pattern=r"^[.,]$")] | None = option(
        None, 'The decimal mark, `"."` or `","`. Needed only where no cell settles it.'
    )
    day_first: bool | None = option(None, "Whether 01/02/2027 is in February. Needed only where no cell settles it.")
    header: Count | None = option(None, "The header's row in the file, from 1. Needed where its labels are numbers.")
    table: Label | None = option(
        None, "Which of several: an XTbML table's number or words of its description, or a file in a zip archive."
    )
    ignore: Names = option((), "Columns that are left out on purpose.")

    @classmethod
    def from_short_form(cls, value: Any) -> Any:
        return {"file": value} if isinstance(value, str) else value

    @classmethod
    def __get_pydantic_json_schema__(cls, core_schema: Any, handler: Any) -> Any:
        schema = handler(core_schema)
        handler.resolve_ref_schema(schema)["type"] = ["object", "string"]
        return schema

    def source(self) -> Source:
        return Source(**{name: getattr(self, name) for name in TableFile.model_fields})


Tables = Annotated[tuple[TableFile, ...], Field(min_length=1), several(TableFile)]


def sources(tables: tuple[TableFile, ...]) -> list[Source]:
    return [table.source() for table in tables]


def _either(value: Any) -> str:
    """Inline rows, or a file."""
    return "rows" if isinstance(value, list | tuple) and value and isinstance(value[0], list | tuple) else "table"


Matrix = Annotated[
    Annotated[tuple[tuple[Number, ...], ...], Tag("rows")] | Annotated[Tables, Tag("table")], Discriminator(_either)
]


def by_factor(setting: Any, names: Iterable[str]) -> dict[str, Any]:
    """A `one_or_by_name` setting as a mapping; empty if it was left out."""
    return setting if isinstance(setting, dict) else {} if setting is None else dict.fromkeys(names, setting)


def one_or_by_name(kind: Any) -> Any:
    """One value for every factor, or a mapping from factor names to values."""
    return Annotated[
        Annotated[kind, Tag("(all)")] | Annotated[dict[str, kind], Tag("(each)")],
        Discriminator(lambda value: "(each)" if isinstance(value, dict) else "(all)"),
    ]
