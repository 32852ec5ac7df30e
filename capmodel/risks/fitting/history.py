"""Reads a table of past data: a column for each factor, and perhaps one of dates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from capmodel.arrays import Array
from capmodel.errors import InputError, some
from capmodel.files.tables.cells import fold, readings
from capmodel.files.tables.dated import could_be_date, is_gap, read_dated
from capmodel.files.tables.record import TableRecord
from capmodel.files.tables.source import Source
from capmodel.files.tables.table import Column, Table
from capmodel.risks.fitting.periods import Remark, spacing
from capmodel.risks.fitting.times import Timeline, read_times, time_columns

_ROW_LABELS = ("", "id", "index", "row", "observation", "scenario")


@dataclass(frozen=True)
class PastData:
    name: str
    timeline: Timeline  # rising
    rows: Array  # each one's number in the file
    columns: dict[str, Array]  # NaN in the gaps
    warnings: list[str]
    record: TableRecord

    @property
    def times(self) -> Array:
        return self.timeline.times

    def located(self, label: str, remark: Remark) -> str:
        return f"{self.name}, row {some(np.unique(self.rows[remark.rows]))}: '{label}' {remark.text}."

    def carried_forward(self) -> "PastData":
        """At the end of every month, each column's latest level."""
        if (days := self.timeline.days) is None:
            raise InputError(f"{self.name}: has no dates, so --carry-forward has no meaning. Name them with --date.")
        months = np.arange(days[0].astype("datetime64[M]"), days[-1].astype("datetime64[M]") + 1)
        ends = (months + 1).astype("datetime64[D]") - 1
        latest = np.searchsorted(days, ends, "right") - 1
        columns = {}
        for label, values in self.columns.items():
            # Before a column's first level this is row 0, which is then a gap.
            last_filled = np.maximum.accumulate(np.where(np.isnan(values), 0, np.arange(len(values))))
            columns[label] = values[last_filled[latest]]
        return replace(self, timeline=Timeline.of_days(ends), rows=self.rows[latest], columns=columns)


def read_history(
    source: Source, chosen: Sequence[str], date: str | None, per_year: int | None, *, spaced: bool
) -> PastData:
    """`spaced` is whether the rows' distances apart bear on the values, as when changes are taken."""
    table = read_dated(source, [*chosen, date or "date"])
    factors = [table.column(label) for label in chosen]
    clocks = [table.column(date)] if date else time_columns(table, factors)
    if not clocks and not chosen and 2 * sum(map(could_be_date, table.labels)) > len(table.labels) > 2:
        raise InputError(f"{table.name}: its dates run across the header. Transpose it, to give a row for each period.")
    if len(table) < 2:
        raise InputError(f"{table.name}: has {len(table)} row(s) of data. Give a row for each past period.")
    timeline = read_times(clocks, per_year) if clocks else Timeline(_even_times(table, per_year, spaced=spaced))
    order = np.argsort(timeline.times, kind="stable")
    timeline = timeline.take(order)
    if (repeats := np.flatnonzero(np.diff(timeline.times) == 0)).size:
        raise InputError(
            f"{clocks[0].place(int(order[repeats[0] + 1]))}: repeats an earlier row's {clocks[0].label or 'date'}. "
            "Give one row for each period, and a column for each factor."
        )
    rows = order + 1 if table.columns[0].rows is None else table.columns[0].rows[order]
    warn = table.reading.warn
    if all(readings(label) or could_be_date(label) or is_gap(label) for label in table.labels):
        warn(
            f"{table.name}: its first row, {some(table.labels)}, is taken as the header, and so is not fitted. If it "
            "is data, add a row that names the columns."
        )
    if spaced and not clocks and not per_year:
        warn(
            f"{table.name}: no dates were found, so its rows are taken as a year apart, oldest first. Name a column "
            "of dates with --date, or give --per-year."
        )
    if (ahead := _in_the_future(timeline)).size:
        warn(
            f"{table.name}, row {some(np.sort(rows[ahead]))}: is dated in the future, but is fitted. Correct the date "
            "or, if it is a forecast, remove the row."
        )
    columns = {column.label: _values(column)[order] for column in factors or _factors(table, clocks)}
    return PastData(table.name, timeline, rows, columns, list(table.reading.warnings), table.reading.record())


def _in_the_future(timeline: Timeline) -> Array:
    """The period that is under way may be dated at its end, so the future begins a period from today."""
    if timeline.days is None:
        return np.array([], dtype=int)
    period = int(np.ceil(366 * spacing(timeline.times)))
    return np.flatnonzero(timeline.days > np.datetime64("today") + period)


def _factors(table: Table, clocks: list[Column]) -> list[Column]:
    """The columns that are fitted where the user has chosen none."""
    others = [column for column in table.columns if not any(column is clock for clock in clocks)]
    if unnamed := [f"'{column.name}'" for column in others if fold(column.label) in _ROW_LABELS]:
        table.reading.warn(f"{table.name}: {some(unnamed)} is not fitted. Give a factor a heading of its own.")
    named = [column for column in others if fold(column.label) not in _ROW_LABELS]
    if not named:
        raise InputError(f"{table.name}: has no column to fit. Add one for each factor.")
    # Publishers add columns of flags, of tickers, of the date in words, and of constants such as the decimal places.
    varying = [column for column in named if _holds_varying_numbers(column)]
    if varying and (idle := [f"'{column.name}'" for column in named if not any(column is each for each in varying)]):
        table.reading.warn(f"{table.name}: {some(idle)} holds no numbers that vary, and is not fitted.")
    return [table.column(column.label) for column in varying or named]


def _holds_varying_numbers(column: Column) -> bool:
    return sum(bool(readings(text)) for text in set(column.peek_text())) > 1


def _values(column: Column) -> Array:
    present = np.flatnonzero([not is_gap(text) for text in column.text()])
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
