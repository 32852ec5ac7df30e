"""The times of a curve's points, in years: which column holds them, and in what unit."""

import re
from datetime import date

import numpy as np

from capmodel.arrays import Array
from capmodel.errors import InputError, some
from capmodel.files.tables.cells import date_readings, readings
from capmodel.files.tables.table import Column, Table
from capmodel.files.tables.years import MAX_YEARS, YEAR_LABELS, elapsed_years, time_column, year_number

_PER_YEAR = {"y": 1, "q": 4, "m": 12, "w": 52, "d": 365}
_TENOR = re.compile(r"(\d+(?:\.\d+)?) ?(y|yrs?|years?|q|m|mos?|mths?|months?|w|wks?|weeks?|d|days?)", re.IGNORECASE)
_STEM = r"(?:maturity|maturities|tenor|term|time|duration|projection|t)"
_UNITS = {"y": "years?|yrs?|y", "q": "quarters?|q", "m": "months?|mths?|m|monate?|mois", "w": "weeks?", "d": "days?"}
MATURITY_LABELS = (*YEAR_LABELS, "tenor", "month", "months")


def tenor(text: str) -> float:
    """Years, from a cell that gives its own unit, such as `3M`, `10Y` or `Year 3`; otherwise NaN."""
    found = _TENOR.fullmatch(text)
    if found:
        return float(found[1]) / _PER_YEAR[found[2][0].lower()]
    return np.nan if readings(text) else year_number(text)


def unit_of(label: str) -> str | None:
    """The first letter of the unit that a label such as `months` or `Term (years)` gives."""
    letters = re.sub(r"[^a-z]", "", label.lower())
    for unit, words in _UNITS.items():
        if re.fullmatch(rf"(?:{_STEM}(?:in)?)?(?:{words})(?:to{_STEM})?", letters) and len(letters) > 1:
            return unit
    return None


def maturity_column(table: Table, values: Column) -> Column:
    """The column that is labelled as a time; or the first, if nothing in the file speaks against it."""
    labelled = [each.label for each in table.columns if unit_of(each.label)]
    labelled.sort(key=lambda label: unit_of(label) != "y")
    found = time_column(table, (*YEAR_LABELS, "tenor", *labelled))
    if found is not None:
        return found
    first, remedy = table.columns[0], "Head the column of maturities `year` or `months`."
    texts = first.peek_text()
    if first is values:
        raise InputError(f"{table.name}: has no column of maturities; it has {some(table.labels)}. {remedy}")
    if all(date_readings(text) or not np.isnan(tenor(text)) for text in texts):
        return first
    numbers = first.peek()
    counts = numbers[0] in (0, 1) and (np.diff(numbers) == 1).all()
    rising = [each for each in table.columns[1:] if each is not values and _rises_past_one(each)]
    # A discount factor of 1 at 0 shows that a count from 0 is one of years.
    index = counts and not first.label and numbers[0] == 0 and values.peek()[0] != 1
    if index or (counts and rising):
        raise InputError(f"{table.name}: its first column counts the rows, and may not be their maturities. {remedy}")
    table.reading.warn(f"{table.name}: its first column, '{first.name}', is taken as maturities in years. {remedy}")
    return first


def _rises_past_one(column: Column) -> bool:
    numbers = np.array([max(readings(text).values(), default=tenor(text)) for text in column.peek_text()])
    return bool((np.diff(numbers) > 0).all() and numbers[-1] > 1)


def read_maturities(column: Column, valuation_date: date | None) -> Array:
    """Years from the valuation date, from 0 up, which need not be whole."""
    texts, unit = column.text(), unit_of(column.label)
    tenors = np.array([tenor(text) for text in texts])
    numbers = column.peek()
    if unit in (None, "y"):
        years = elapsed_years(
            texts, np.where(np.isnan(tenors), numbers, tenors), column.place, valuation_date, column.sheet.day_first
        )
    else:
        years = np.where(np.isnan(tenors), numbers / _PER_YEAR[unit], tenors)
        column.sheet.reading.note(f"'{column.label}' is divided by {_PER_YEAR[unit]} to give years")
    if unit is None and _like_months(numbers):
        raise InputError(
            f"{column.sheet.name}: '{column.name}' runs {some(texts, 4)}, which could be months or years. Head it "
            "`months` or `years`."
        )
    bad = np.flatnonzero(~((years >= 0) & (years <= MAX_YEARS)))
    if len(bad):
        raise InputError(
            f"{column.place(bad[0])}: '{texts[bad[0]]}' is not a maturity. Give years up to {MAX_YEARS}, tenors "
            "such as 3M, or calendar years or dates from the valuation date on."
        )
    # Twelfths that a spreadsheet has added up fall just short of a whole year.
    return np.where(np.abs(years - np.round(years)) < 1e-5, np.round(years), years)


def _like_months(numbers: Array) -> bool:
    """Whether the times look like months, as 1, 3, 6, 12, 24, 36 do."""
    later = numbers[numbers >= 12]
    return len(later) > 1 and later.max() < 1900 and bool((later % 3 == 0).all() and (later % 12 == 0).sum() > 1)
