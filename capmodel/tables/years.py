"""Projection years from year numbers, calendar years or dates."""

import logging
import re
from collections.abc import Callable
from datetime import date, timedelta

import numpy as np

from capmodel.arrays import Array
from capmodel.errors import InputError, located
from capmodel.tables.cells import date_readings, read_dates, readings
from capmodel.tables.table import Column

log = logging.getLogger(__name__)
MAX_YEARS = 200
YEAR_LABELS = ("year", "years", "date", "maturity", "term", "time", "t", "calendar year", "payment date")
# A spreadsheet's date cell that has lost its format is a count of days; these span the years 2000 to 2300.
_SERIALS, _SERIAL_ORIGIN = (36_526, 146_099), date(1899, 12, 30)
_WORDED = re.compile(r"(?:years?|yr|y|t)?[ _]?(\d+)[ _]?(?:years?|yr|y)?", re.IGNORECASE)


def column_years(column: Column, valuation_date: date | None) -> Array:
    return read_years(column.text(), column.place, valuation_date, column.sheet.day_first)


def year_number(text: str) -> float:
    """3 from `3`, `3.0`, `3Y` or `Year 3`, and 2027 from `2,027`; otherwise NaN."""
    worded = _WORDED.fullmatch(text)
    return float(worded[1]) if worded else max(readings(text).values(), default=np.nan)


def read_years(
    texts: list[str], place: Callable[[int], str], valuation_date: date | None, day_first: bool | None
) -> Array:
    """Whole years from 1. Calendar year Y is year Y − the valuation year; a date goes to its year's end."""
    numbers = np.array([year_number(text) for text in texts])
    dated = np.array([bool(date_readings(text)) for text in texts])
    if 0 < dated.sum() < len(texts):
        odd = int(np.argmax(dated != (dated.mean() > 0.5)))
        kind = "a year" if dated[odd] else "a date"
        raise InputError(f"{place(odd)}: '{texts[odd]}' is not {kind}, as the others are. Write them all alike.")
    with located(place(0)):
        dates = read_dates(texts, day_first) if dated.all() else None
    if ((numbers >= _SERIALS[0]) & (numbers <= _SERIALS[1])).all():
        dates = [_SERIAL_ORIGIN + timedelta(days=int(number)) for number in numbers]
    if dates or (numbers >= 1900).all():
        if valuation_date is None:
            raise InputError(f"{place(0)}: dates and calendar years need a `valuation_date` in the config.")
        if dates:
            elapsed = np.array([(day - valuation_date).days / 365.25 for day in dates])
            numbers = np.where(elapsed > 0, np.maximum(np.ceil(elapsed - 0.02), 1), 0)
            if (numbers - elapsed > 0.02).any():
                log.warning(f"{place(0)}: dates between anniversaries of {valuation_date} count at their year's end.")
        else:
            numbers = numbers - valuation_date.year
    bad = np.flatnonzero(~((numbers >= 1) & (numbers <= MAX_YEARS) & (numbers == np.round(numbers))))
    if len(bad):
        raise InputError(
            f"{place(bad[0])}: '{texts[bad[0]]}' is not a projection year. Give whole years from 1 to "
            f"{MAX_YEARS}, or calendar years or dates that are all after the valuation date."
        )
    return numbers.astype(int)
