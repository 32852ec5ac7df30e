"""Annuity model points."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from capmodel.arrays import Array
from capmodel.errors import InputError
from capmodel.files.tables.cells import fold
from capmodel.files.tables.reader import read_table
from capmodel.files.tables.source import Source
from capmodel.files.tables.table import Table, cell_text
from capmodel.files.tables.unused import optional, warn_of_unused

_SEXES = {"m": "male", "male": "male", "f": "female", "female": "female"}
_KINDS = {"single": "single", "joint": "joint", "reversionary": "reversionary", "reversion": "reversionary"}
_FREQUENCIES = {"annual": 1, "annually": 1, "semiannual": 2, "semiannually": 2, "quarterly": 4, "monthly": 12}
_FREQUENCIES |= {f"{count}{end}": count for count in (1, 2, 4, 12) for end in ("", ".0", ",0")}


@dataclass(frozen=True)
class ModelPoints:
    kinds: list[str]
    lives: list[list[tuple[str, int]]]  # each point's one or two lives, as (sex, age)
    amount: Array  # a year, today
    count: Array
    reversion: Array  # the second life's share of the amount
    guarantee: Array  # years still to run
    escalation: Array
    months_to_escalation: Array
    frequency: Array
    in_advance: Array


def read_model_points(sources: Sequence[Source]) -> ModelPoints:
    table = read_table(sources, ["type", "sex", "age", "amount"])
    kinds = _words(table, "type", _KINDS, "single")
    ages = _numbers(table, "age", None, 0, 120, whole=True)
    lives = [[life] for life in zip(_words(table, "sex", _SEXES, None), ages.tolist(), strict=True)]
    joint = np.flatnonzero(np.array(kinds) != "single")
    second, stated = table.find("age_2"), table.find("type")
    for at, age in enumerate(second.text() if second else []):
        if second and age and not (stated and cell_text(stated.cells[at].as_py())):
            raise InputError(f"{second.place(at)}: has a second life but no `type`. Give joint or reversionary.")
    if len(joint):
        others = table.take(joint)
        sexes, ages = (_words(others, "sex_2", _SEXES, None), _numbers(others, "age_2", None, 0, 120, whole=True))
        for row, life in zip(joint, zip(sexes, ages.tolist(), strict=True), strict=True):
            lives[row].append(life)
    served = _numbers(table, "duration", 0, 0, 120)
    points = ModelPoints(
        kinds=kinds,
        lives=lives,
        amount=_numbers(table, "amount", None, 0, np.inf),
        count=_numbers(table, "count", 1, 0, np.inf),
        reversion=_numbers(table, "reversion", 1, 0, 1),
        guarantee=np.maximum(_numbers(table, "guarantee", 0, 0, 120) - served, 0),
        escalation=_numbers(table, "escalation", 0, -0.2, 0.2),
        months_to_escalation=_numbers(table, "months_to_escalation", 12, 1, 12, whole=True),
        frequency=np.array(_words(table, "frequency", _FREQUENCIES, "12")),
        in_advance=np.array(_words(table, "timing", {"advance": True, "arrears": False}, "advance")),
    )
    _warn_of_lone_columns(table, points)
    warn_of_unused(table)
    table.reading.totals["amount × count"] = float((points.amount * points.count).sum())
    return points


def _warn_of_lone_columns(table: Table, points: ModelPoints) -> None:
    """Columns that have no effect without a partner."""
    for label, partner in (("duration", "guarantee"), ("months_to_escalation", "escalation")):
        if table.find(label) and not table.find(partner):
            table.reading.warn(
                f"{table.name}: '{label}' has no effect without a column '{partner}'. Add that, or list '{label}' "
                "under `ignore`."
            )
    single = np.array(points.kinds) == "single"
    for label in ("sex_2", "age_2", "reversion"):
        column = table.find(label)
        if column is None:
            continue
        # Extracts fill the cells that do not apply with 0, or with the default.
        idle = single & ~np.isin(column.text(), ("", "-", "0", "0.0"))
        if label == "reversion":
            idle &= (points.reversion > 0) & (points.reversion < 1)
        if idle.any():
            table.reading.warn(
                f"{column.place(int(idle.argmax()))}: '{label}' has no effect on a single life ({idle.sum():,} such "
                "row(s)). Clear it, or give the `type` joint or reversionary."
            )


def _words(table: Table, label: str, meanings: Mapping[str, Any], default: str | None) -> list[Any]:
    column = table.column(label) if default is None else optional(table, label, default)
    texts = column.text() if column else [""] * len(table)
    words = [fold(text) or default for text in texts]
    if column and default:
        column.record_blanks(default, texts.count(""))
    for at, word in enumerate(words):
        if column and word not in meanings:
            choices = ", ".join(each for each in meanings if not each.endswith("0"))
            raise InputError(f"{column.place(at)}: '{label}' is '{word or ''}'. Give one of {choices}.")
    return [meanings[str(word)] for word in words]


def _numbers(table: Table, label: str, default: float | None, low: float, high: float, *, whole: bool = False) -> Array:
    column = table.column(label) if default is None else optional(table, label, default)
    values = column.numbers(blank=default) if column else np.full(len(table), default, dtype=float)
    bad = np.flatnonzero((values < low) | (values > high) | (whole & (values != np.round(values))))
    if column and len(bad):
        kind = "whole number" if whole else "number"
        raise InputError(
            f"{column.place(bad[0])}: '{label}' is {values[bad[0]]:g}. Give a {kind} from {low:g} to {high:g}."
        )
    return values.astype(int) if whole else values
