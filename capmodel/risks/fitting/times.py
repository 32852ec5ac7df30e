"""When each row of a history was observed, in years, from dates as people write them."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, datetime

import numpy as np

from capmodel.arrays import Array
from capmodel.errors import InputError, located
from capmodel.files.tables.cells import date_readings, fold, read_dates
from capmodel.files.tables.table import Column, Table
from capmodel.risks.fitting.periods import times_of_days

_LABELS = ("date", "year", "quarter", "month", "period", "time")
_PER_YEAR = {"year": 1, "quarter": 4, "month": 12}
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_QUARTER = re.compile(r"(?P<year>\d{4})\W?Q(?P<part>[1-4])|Q(?P<first>[1-4])\W?(?P<last>\d{4})", re.IGNORECASE)
_SPLIT_YEAR = re.compile(r"(\d{4})[-/](?:\d\d)?(\d\d)")
_MONTH_LAYOUTS = ("%Y-%m", "%Y/%m", "%YM%m", "%m/%Y", "%b %Y", "%B %Y", "%b-%Y", "%Y %b", "%b-%y", "%b %y")
_FIRST_YEAR, _LAST_YEAR = 1500, 2499
# A history lies behind, so a year written as 69 to 99 is of the last century.
_LAST_SHORT_YEAR = 2068


def time_columns(table: Table, factors: Sequence[Column]) -> list[Column]:
    """By heading, or else the first column that holds dates and is not one of `factors`."""
    found = [column for label in _LABELS if (column := table.find(label))]
    others = (column for column in table.columns if not any(column is each for each in factors))
    return found or next(([column] for column in others if _holds_dates(column.peek_text())), [])


def _holds_dates(texts: list[str]) -> bool:
    """Whole numbers count only if they run one way, as years or as dates such as 202609."""
    if not texts[0].isdecimal():
        return bool(date_readings(texts[0]) or _first_day(texts[0]))
    if not all(text.isdecimal() and _FIRST_YEAR <= int(text[:4]) <= _LAST_YEAR for text in texts):
        return False
    steps = np.diff([float(text) for text in texts])
    if not ((steps > 0).all() or (steps < 0).all()):
        return False
    return bool(np.median(np.abs(steps)) == 1) if len(texts[0]) == 4 else all(map(_first_day, texts))


def read_times(clocks: list[Column], per_year: int | None) -> Array:
    column, unit = clocks[0], fold(clocks[0].label)
    if unit in ("period", "time") and _are_counts(column):
        return column.numbers() / (per_year or 1)
    if per_year:
        raise InputError(f"{column.sheet.name}: '{column.label}' already spaces the rows. Leave out --per-year.")
    parts = [each for each in clocks[1:] if fold(each.label) in ("quarter", "month")]
    if unit == "year" and parts:
        return column.numbers() + _within_year(parts[-1]) / _PER_YEAR[fold(parts[-1].label)]
    if unit in _PER_YEAR and _are_counts(column):
        return column.numbers() / _PER_YEAR[unit]
    numbers, texts = column.parse(), column.text()
    years = (numbers >= _FIRST_YEAR) & (numbers < _LAST_YEAR + 1)
    if years.all():
        return _from_decimals(numbers)
    split = [_SPLIT_YEAR.fullmatch(text) for text in texts]
    if all(each and (int(each[1]) + 1) % 100 == int(each[2]) for each in split):
        return np.array([float(text[:4]) for text in texts])
    with located(column.sheet.name):
        dates = read_dates(texts, column.sheet.day_first)
    days = map(_in_the_past, dates, texts) if dates else _first_days(column, years)
    return times_of_days(np.array([day.toordinal() for day in days]))


def _in_the_past(day: date, text: str) -> date:
    return day.replace(year=day.year - 100) if day.year > _LAST_SHORT_YEAR and str(day.year) not in text else day


def _are_counts(column: Column) -> bool:
    """Whether it numbers the periods from the start, and holds no calendar years."""
    numbers = column.parse()
    return bool(np.isfinite(numbers).all() and numbers.min() < _FIRST_YEAR)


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
            return np.asarray(whole + parts / in_year)
    return years


def _first_days(column: Column, years: Array) -> list[date]:
    """`years` marks the cells that hold only a year."""
    texts = column.text()
    days = [_first_day(text) for text in texts]
    if None in days:
        strange = (at for at, text in enumerate(texts) if not (days[at] or years[at] or date_readings(text)))
        at = next(strange, days.index(None))
        raise InputError(
            f"{column.place(at)}: '{texts[at][:40]}' is not a date. Write them all like 2026-09-30, 2026-09, "
            "2026Q3 or 2026."
        )
    return [day for day in days if day]


def _first_day(text: str) -> date | None:
    """Of a month or a quarter; or a date written as eight digits."""
    if quarter := _QUARTER.fullmatch(text):
        year, part = int(quarter["year"] or quarter["last"]), int(quarter["part"] or quarter["first"])
        return date(year, 3 * part - 2, 1) if year else None
    digits = {6: ["%Y%m"], 8: ["%Y%m%d"]}.get(len(text), [])
    for layout in digits if text.isdigit() else _MONTH_LAYOUTS:
        with suppress(ValueError):
            return datetime.strptime(text, layout).date()
    return None
