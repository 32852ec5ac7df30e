"""Projection years from year numbers, calendar years or dates."""

import re
from collections.abc import Callable, Sequence
from datetime import date, timedelta

import numpy as np

from capmodel.arrays import Array
from capmodel.errors import InputError, located
from capmodel.files.tables.cells import date_readings, fold, read_dates, readings
from capmodel.files.tables.table import Column, Sheet, Table

MAX_YEARS = 200
_PLAIN_LABELS = ("year", "years", "calendar year", "payment date", "date")
YEAR_LABELS = ("year", "years", "date", "maturity", "term", "time", "t", "calendar year", "payment date")
# A date this near to an anniversary, in years, is on it.
_WEEK = 0.02
# A spreadsheet's date cell that has lost its format is a count of days; these span the years 2000 to 2300.
_SERIALS, _SERIAL_ORIGIN = (36_526, 146_099), date(1899, 12, 30)
_WORDED = re.compile(r"(?:years?|yr|y|t)?[ _]?(\d+)[ _]?(?:years?|yr|y)?", re.IGNORECASE)


def time_column(table: Table, labels: Sequence[str] = YEAR_LABELS) -> Column | None:
    """The column with the first of these labels, unless it never changes, as a file's own date does, and another does.

    Of two that disagree, one that plainly gives the time of payment is read, and otherwise neither.
    """
    found = list({id(each): each for label in labels if (each := table.find(label))}.values())
    changing = [each for each in found if len(each.cells.unique()) > 1 or fold(each.label) in ("year", "years")]
    candidates = changing or found
    table.reading.revised |= bool(found) and candidates[0] is not found[0]
    if all(_in_step(candidates[0], each) for each in candidates[1:]):
        return next(iter(candidates), None)
    chosen = next((each for each in candidates if _is_plain(each)), candidates[0])
    rival = next(each for each in candidates if each is not chosen and not _in_step(chosen, each))
    both = f"{table.name}: '{chosen.label}' and '{rival.label}' could each be the time"
    remedy = "List the one that is not meant under `ignore`."
    if not _is_plain(chosen):
        raise InputError(f"{both}. {remedy}")
    table.reading.revised |= chosen is not found[0]
    table.reading.warn(f"{both}, and the first is read. {remedy}")
    return chosen


def _is_plain(column: Column) -> bool:
    return fold(column.label) in map(fold, _PLAIN_LABELS)


def _in_step(one: Column, other: Column) -> bool:
    """Whether two columns give the same times: as years and calendar years or dates do, or years and months."""
    pairs = set(zip(one.peek_text(), other.peek_text(), strict=True))
    first, second = np.array([[_rough_year(text) for text in pair] for pair in pairs]).T
    gaps = first - second
    shifted = np.ptp(gaps) == 0 and (gaps[0] == 0 or abs(gaps[0]) > 1000)
    return bool(shifted or (_is_plain(one) and np.allclose(12 * first, second, atol=0.1)))


def _rough_year(text: str) -> float:
    dates = list(date_readings(text).values())
    return dates[0].year if dates else year_number(text)


def column_years(column: Column, valuation_date: date | None) -> Array:
    texts = column.text()
    years = read_years(texts, column.place, valuation_date, column.sheet)
    if not _is_plain(column) and years.max() > 100 and str(years.max()) in texts:
        column.sheet.reading.warn(
            f"{column.sheet.name}: '{column.name}' runs to {years.max()}, and is read as years. If it is, head it "
            "`year`; if it counts months, give dates."
        )
    return years


def year_number(text: str) -> float:
    """3 from `3`, `3.0`, `3Y` or `Year 3`, and 2027 from `2,027`; otherwise NaN."""
    worded = _WORDED.fullmatch(text)
    return float(worded[1]) if worded else max(readings(text).values(), default=np.nan)


def read_years(texts: list[str], place: Callable[[int], str], valuation_date: date | None, sheet: Sheet) -> Array:
    """Whole years from 1. Calendar year Y is year Y − the valuation year; a date goes to its year's end."""
    known = {text: year_number(text) for text in set(texts)}
    numbers = np.array([known[text] for text in texts])
    years = elapsed_years(texts, numbers, place, valuation_date, sheet.day_first)
    if (date_readings(texts[0]) or _are_serials(numbers)) and (years != np.ceil(years)).any():
        sheet.reading.warn(f"{place(0)}: dates between anniversaries of {valuation_date} count at their year's end.")
        years = np.ceil(years)
    bad = np.flatnonzero(~((years >= 1) & (years <= MAX_YEARS) & (years == np.round(years))))
    if len(bad):
        raise InputError(
            f"{place(bad[0])}: '{texts[bad[0]]}' is not a projection year. Give whole years from 1 to "
            f"{MAX_YEARS}, or calendar years or dates that are all after the valuation date."
        )
    return years.astype(int)


def elapsed_years(
    texts: list[str], numbers: Array, place: Callable[[int], str], valuation_date: date | None, day_first: bool | None
) -> Array:
    """Years since the valuation date, if the cells are dates or calendar years; otherwise their `numbers`."""
    known = {text: bool(date_readings(text)) for text in set(texts)}
    dated = np.array([known[text] for text in texts])
    if 0 < dated.sum() < len(texts):
        odd = int(np.argmax(dated != (dated.mean() > 0.5)))
        kind = "a year" if dated[odd] else "a date"
        raise InputError(f"{place(odd)}: '{texts[odd]}' is not {kind}, as the others are. Write them all alike.")
    with located(place(0)):
        dates = read_dates(texts, day_first) if dated.all() else None
    if _are_serials(numbers):
        dates = [_SERIAL_ORIGIN + timedelta(days=int(number)) for number in numbers]
    if not dates and not (numbers >= 1900).all():
        return numbers
    if valuation_date is None:
        raise InputError(f"{place(0)}: dates and calendar years need a `valuation_date` in the config.")
    if not dates:
        return numbers - valuation_date.year
    elapsed = np.array([(day - valuation_date).days / 365.25 for day in dates])
    nearest = np.round(elapsed)
    return np.where((np.abs(elapsed - nearest) <= _WEEK) & (nearest >= 1), nearest, elapsed)


def _are_serials(numbers: Array) -> bool:
    return bool(((numbers >= _SERIALS[0]) & (numbers <= _SERIALS[1])).all())
