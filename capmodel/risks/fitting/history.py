"""Reads a table of past data: a column for each factor, and perhaps one of dates."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from capmodel.arrays import Array
from capmodel.errors import InputError, some
from capmodel.files.tables.cells import fold
from capmodel.files.tables.reader import read_table
from capmodel.files.tables.source import Source
from capmodel.files.tables.table import Column, Table
from capmodel.risks.fitting.times import read_times, time_columns

_ROW_LABELS = ("", "id", "index", "row", "observation", "scenario")
_GAPS = ("na", "n/a", "#n/a", "nan", "null", ".")


@dataclass(frozen=True)
class PastData:
    name: str
    times: Array  # in years, rising
    columns: dict[str, Array]  # NaN in the gaps
    warnings: list[str]


def read_history(
    source: Source, chosen: Sequence[str], date: str | None, per_year: int | None, *, spaced: bool
) -> PastData:
    """`spaced` is whether the rows' distances apart bear on the values, as when changes are taken."""
    table = read_table(source, [*chosen, date or "date"])
    if len(table) < 2:
        raise InputError(f"{table.name}: has {len(table)} row(s) of data. Give a row for each past period.")
    factors = [table.column(label) for label in chosen]
    clocks = [table.column(date)] if date else time_columns(table, factors)
    times = read_times(clocks, per_year) if clocks else _even_times(table, per_year, spaced=spaced)
    order = np.argsort(times, kind="stable")
    if (repeats := np.flatnonzero(np.diff(times[order]) == 0)).size:
        raise InputError(
            f"{clocks[0].place(int(order[repeats[0] + 1]))}: repeats an earlier row's {clocks[0].label or 'date'}. "
            "Give one row for each period, and a column for each factor."
        )
    others = [column for column in table.columns if not any(column is clock for clock in clocks)]
    warnings = []
    if spaced and not clocks and not per_year:
        warnings.append(
            f"{table.name}: no dates were found, so its rows are taken as a year apart, oldest first. Name a column "
            "of dates with --date, or give --per-year."
        )
    if not chosen:
        factors = [table.column(column.label) for column in others if fold(column.label) not in _ROW_LABELS]
        if skipped := [f"'{column.name}'" for column in others if fold(column.label) in _ROW_LABELS]:
            warnings.append(f"{table.name}: {some(skipped)} is not fitted. Give a factor a heading of its own.")
    if not factors:
        raise InputError(f"{table.name}: has no column to fit. Add one for each factor.")
    columns = {column.label: _values(column)[order] for column in factors}
    return PastData(table.name, times[order], columns, warnings)


def _values(column: Column) -> Array:
    present = np.flatnonzero([text.casefold() not in _GAPS for text in column.text()])
    values = np.full(len(column.cells), np.nan)
    try:
        if len(present):
            values[present] = column.take(present).numbers(blank=np.nan)
    except InputError as error:
        raise InputError(f"{error} If it is no factor, name those that are with --column.") from error
    return values


def _even_times(table: Table, per_year: int | None, *, spaced: bool) -> Array:
    rows = table.columns[0].rows
    if (spaced or per_year) and rows is not None and np.ptp(np.diff(rows)):
        at = int(np.argmax(np.diff(rows))) + 1
        raise InputError(
            f"{table.columns[0].place(at)}: follows an empty row, which may or may not be a missing period. "
            "Add a `date` column, or write NA in it."
        )
    return np.arange(len(table)) / (per_year or 1)
