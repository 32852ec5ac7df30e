"""When each row of a history was observed, in years, from dates as people write them."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np

from capmodel.arrays import Array
from capmodel.errors import InputError, located
from capmodel.files.tables.cells import SET_DAY_FIRST, date_readings, fold, read_dates
from capmodel.files.tables.dated import FIRST_YEAR, LAST_YEAR, SPLIT_YEAR, TIME_LABELS, first_day
from capmodel.files.tables.table import Column, Table
from capmodel.risks.fitting.periods import times_of_days

_PER_YEAR = {"year": 1, "quarter": 4, "month": 12}
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DATE_ENDINGS = ("date", "dates", "datum", "datetime", "timestamp")
_CENTURY = 36_525  # days
# Clocks that count from a day: the least and the greatest count, that day, and the counts in a day. The ranges hold
# no year, nor any date written like 202609 or 20260930.
_COUNTERS = (
    (LAST_YEAR + 1, 1e5, "1899-12-30", 1),  # a spreadsheet's, which shows once a date has lost its format
    (1e8, 1e10, "1970-01-01", 86_400),  # Unix time
    (1e11, 1e13, "1970-01-01", 86_400_000),  # the same, in milliseconds
)


@dataclass(frozen=True)
class Timeline:
    times: Array  # in years, from any origin
    days: Array | None = None  # as datetime64; None where the periods are only numbered

    @classmethod
    def of_days(cls, days: Array) -> "Timeline":
        return cls(times_of_days(days.astype(int)), days)

    @classmethod
    def of_years(cls, years: Array) -> "Timeline":
        months = np.floor(12 * (years - 1970) + 1e-6).astype(int)
        return cls(years, months.astype("datetime64[M]").astype("datetime64[D]"))

    def take(self, positions: Array) -> "Timeline":
        return Timeline(self.times[positions], None if self.days is None else self.days[positions])


def time_columns(table: Table, factors: Sequence[Column]) -> list[Column]:
    """By heading, or else the first column that holds dates and is not one of `factors`."""
    found = [column for label in TIME_LABELS if (column := table.find(label))]
    others = (column for column in table.columns if not any(column is each for each in factors))
    return found or next(([column] for column in others if _holds_dates(column)), [])


def _holds_dates(column: Column) -> bool:
    """Numbers count only if they run one way: as years, as dates such as 202609, or under a heading like a date's."""
    texts = column.peek_text()
    if fold(column.label).endswith(_DATE_ENDINGS) and _counted_days(column.peek()) is not None:
        return _runs_one_way(column.peek())
    if not texts[0].isdecimal():
        return bool(date_readings(texts[0]) or first_day(texts[0]))
    if not all(text.isdecimal() and FIRST_YEAR <= int(text[:4]) <= LAST_YEAR for text in texts):
        return False
    numbers = np.array([float(text) for text in texts])
    if not _runs_one_way(numbers):
        return False
    return bool(np.median(np.abs(np.diff(numbers))) == 1) if len(texts[0]) == 4 else all(map(first_day, texts))


def _runs_one_way(numbers: Array) -> bool:
    return set(np.sign(np.diff(numbers))) in ({1}, {-1})


def read_times(clocks: list[Column], per_year: int | None) -> Timeline:
    column, unit = clocks[0], fold(clocks[0].label)
    if unit in ("period", "time") and _are_counts(column):
        return Timeline(column.numbers() / (per_year or 1))
    if per_year:
        raise InputError(f"{column.sheet.name}: '{column.label}' already spaces the rows. Leave out --per-year.")
    parts = [each for each in clocks[1:] if fold(each.label) in ("quarter", "month")]
    if unit == "year" and parts:
        elapsed = (_within_year(parts[-1]) - 1) / _PER_YEAR[fold(parts[-1].label)]
        return Timeline.of_years(column.numbers() + elapsed)
    if unit in _PER_YEAR and _are_counts(column):
        return Timeline(column.numbers() / _PER_YEAR[unit])
    numbers, texts = column.parse(), column.text()
    years = (numbers >= FIRST_YEAR) & (numbers < LAST_YEAR + 1)
    if years.all():
        return Timeline.of_years(_from_decimals(numbers))
    split = [SPLIT_YEAR.fullmatch(text) for text in texts]
    if all(each and (int(each[1]) + 1) % 100 == int(each[2]) for each in split):
        return Timeline.of_years(np.array([float(text[:4]) for text in texts]))
    if (counted := _counted_days(numbers)) is not None:
        return Timeline.of_days(counted)
    with located(column.sheet.name):
        dates = read_dates(
            texts, column.sheet.day_first, column.sheet.reading.source.remedy("day_first", SET_DAY_FIRST)
        )
    return Timeline.of_days(_in_their_centuries(dates or _first_days(column, years), texts))


def _counted_days(numbers: Array) -> Array | None:
    for least, greatest, origin, in_day in _COUNTERS:
        if ((numbers >= least) & (numbers < greatest)).all():
            return np.asarray(np.datetime64(origin) + (numbers // in_day).astype(int))
    return None


def _in_their_centuries(dates: list[date], texts: list[str]) -> Array:
    """A history lies behind, so a year of two digits is the latest that has begun.

    Rows that are in order, with under a decade between any two, may span more than a century.
    """
    short = np.array([str(day.year) not in text for day, text in zip(dates, texts, strict=True)])
    ahead = np.array([day.year > date.today().year for day in dates])
    days = np.array(dates, dtype="datetime64[D]").astype(int) - _CENTURY * (short & ahead)
    if short.all():
        unwrapped, middle = np.unwrap(days, period=_CENTURY), len(days) // 2
        if _runs_one_way(unwrapped) and np.abs(np.diff(unwrapped)).max() < _CENTURY / 10:
            days = np.round(unwrapped - unwrapped[middle] + days[middle]).astype(int)
    return np.asarray(days.astype("datetime64[D]"))


def _are_counts(column: Column) -> bool:
    """Whether it numbers the periods from the start, and holds no calendar years."""
    numbers = column.parse()
    return bool(np.isfinite(numbers).all() and numbers.min() < FIRST_YEAR)


def _within_year(column: Column) -> Array:
    """Numbers, or names such as March and Q1."""
    names = _MONTHS if fold(column.label) == "month" else ("q1", "q2", "q3", "q4")
    texts = [text.casefold()[:3] for text in column.text()]
    return np.array([names.index(text) + 1.0 for text in texts]) if set(texts) <= set(names) else column.numbers()


def _from_decimals(years: Array) -> Array:
    """1990.01 to 1990.12 are months, and 1990.1 to 1990.4 quarters. Any other fraction is one of a year."""
    whole = np.floor(years)
    for scale, in_year in ((10, 4), (100, 12)):
        parts = np.round(scale * (years - whole), 6)
        if set(parts.tolist()) <= set(range(1, in_year + 1)):
            return np.asarray(whole + (parts - 1) / in_year)
    return years


def _first_days(column: Column, years: Array) -> list[date]:
    """`years` marks the cells that hold only a year."""
    texts = column.text()
    days = [first_day(text) for text in texts]
    if None in days:
        strange = (at for at, text in enumerate(texts) if not (days[at] or years[at] or date_readings(text)))
        at = next(strange, days.index(None))
        raise InputError(
            f"{column.place(at)}: '{texts[at][:40]}' is not a date. Write them all like 2026-09-30, 2026-09, "
            "2026Q3 or 2026."
        )
    return [day for day in days if day]
