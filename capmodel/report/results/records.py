"""Frozen dataclasses that are written as JSON summaries, and read back from them.

A field that is None is not written. An infinite or undefined figure is written as null, beside `<key>_reason`.
"""

import math
from collections.abc import Mapping
from dataclasses import MISSING, dataclass, field, fields
from types import NoneType, UnionType
from typing import Any, Self, get_args, get_origin, get_type_hints

from capmodel.files.store.files import strict
from capmodel.report.wording import number

_REASON = "_reason"
_BY_REASON = {"infinite": math.inf, "minus infinity": -math.inf}


def flattened(**options: Any) -> Any:
    """A field that holds another record, whose keys are written among its owner's."""
    return field(metadata={"flattened": True}, **options)


@dataclass(frozen=True, kw_only=True)
class Record:
    # Why a figure is missing, by its name, where there is more to say than that it is infinite.
    reasons: Mapping[str, str] = field(default_factory=dict)

    def to_summary(self) -> dict[str, Any]:
        summary: dict[str, Any] = {}
        for each in fields(self)[1:]:
            value = getattr(self, each.name)
            if each.metadata.get("flattened"):
                summary |= value.to_summary() if value else {}
            elif value is not None or each.name in self.reasons:
                summary[each.name] = _written(value)
        return dict(strict(summary | {name + _REASON: why for name, why in self.reasons.items()}))

    def to_row(self) -> dict[str, Any]:
        """For a table, in which an infinite figure stays one."""
        return {each.name: getattr(self, each.name) for each in fields(self)[1:]}

    @classmethod
    def from_summary(cls, summary: Mapping[str, Any]) -> Self:
        """Keys that it does not know are passed over, and a field with no key takes its default."""
        values: dict[str, Any] = {"reasons": {}}
        hints = _hints(cls)
        for each in fields(cls)[1:]:
            kind = hints[each.name]
            if each.metadata.get("flattened"):
                values[each.name] = kind.from_summary(summary) if kind.is_in(summary) else None
            elif each.name in summary:
                values[each.name] = _read(kind, summary, each.name)
                if summary[each.name] is None and each.name + _REASON in summary:
                    values["reasons"][each.name] = summary[each.name + _REASON]
        return cls(**values)

    @classmethod
    def is_in(cls, summary: Mapping[str, Any]) -> bool:
        required = (each for each in fields(cls) if each.default is MISSING and each.default_factory is MISSING)
        return all(each.name in summary for each in required)

    def reasons_for(self, *names: str) -> dict[str, str]:
        return {name: why for name, why in self.reasons.items() if name in names}

    def shown(self, name: str, digits: int = 5) -> str:
        """A figure as text, or why there is none."""
        value = getattr(self, name)
        if value is not None and math.isfinite(value):
            return number(value, digits)
        return f"none ({self.reasons.get(name, 'not finite')})"


def _hints(kind: type) -> dict[str, Any]:
    """Each field's type, less any None."""
    hints = get_type_hints(kind)
    for name, hint in hints.items():
        if isinstance(hint, UnionType):
            hints[name] = next(each for each in get_args(hint) if each is not NoneType)
    return hints


def _written(value: Any) -> Any:
    if isinstance(value, Record):
        return value.to_summary()
    if isinstance(value, Mapping):
        return {key: _written(each) for key, each in value.items()}
    return [_written(each) for each in value] if isinstance(value, list | tuple) else value


def _read(kind: Any, holder: Mapping[str, Any], key: str) -> Any:
    value = holder[key]
    if value is None:
        return _BY_REASON.get(holder.get(key + _REASON, ""), math.nan) if kind is float else None
    if get_origin(kind) is None:
        return kind.from_summary(value) if isinstance(kind, type) and issubclass(kind, Record) else value
    if isinstance(value, dict):
        explained = {name + _REASON for name, each in value.items() if each is None}
        return {name: _read(get_args(kind)[1], value, name) for name in value if name not in explained}
    return [_read(get_args(kind)[0], {key: each}, key) for each in value]
