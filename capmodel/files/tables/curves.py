"""Discount curves: discount factors, spot rates, or EIOPA's risk-free rates as published."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date

import numpy as np

from capmodel.arrays import Array
from capmodel.errors import InputError, some, suggest
from capmodel.files.tables.across import HIGHEST_RATE, maturities_row, read_across
from capmodel.files.tables.cells import readings
from capmodel.files.tables.grid import read_grid
from capmodel.files.tables.maturities import MATURITY_LABELS, maturity_column, read_maturities, tenor, unit_of
from capmodel.files.tables.packing import open_content
from capmodel.files.tables.reader import joined, read_content, under_header
from capmodel.files.tables.source import Source
from capmodel.files.tables.table import Column, Table
from capmodel.files.tables.years import YEAR_LABELS

_FACTORS = ("discount_factor", "df", "discount")
_RATES = ("spot_rate", "spot", "rate", "zero_rate")
_PERIODS = {"annual": 1, "semi-annual": 2, "quarterly": 4, "monthly": 12}
_EIOPA_SHEET = "RFR_spot_no_VA"


@dataclass(frozen=True)
class Curve:
    table: Table  # the rows of the curve, for any columns of loadings beside it
    years: Array  # of its points, which need not be whole
    factors: Array

    def discount(self, horizon: int) -> Array:
        """Discount factors for years 1 to `horizon`, with flat forward rates across any gaps."""
        if horizon > self.years.max():
            raise InputError(
                f"{self.table.name}: the curve ends at year {self.years.max():g}, but cash flows run to year "
                f"{horizon}. Extend the curve."
            )
        order = np.argsort(self.years)
        logs = np.interp(np.arange(1, horizon + 1), [0, *self.years[order]], [0, *np.log(self.factors[order])])
        discount: Array = np.exp(logs)
        given = (self.years <= horizon) & (self.years % 1 == 0)
        discount[self.years[given].astype(int) - 1] = self.factors[given]
        return discount


def read_curve(
    sources: Sequence[Source],
    valuation_date: date | None,
    *,
    column: str | None = None,
    country: str | None = None,
    compounding: str | None = None,
) -> Curve:
    """`column` holds spot rates if `compounding` is given, else discount factors. `country` is for EIOPA."""
    if country:
        table = _eiopa_rows(sources, country)
        time, values = _eiopa_maturities(table), table.column(country)
        compounding = compounding or "annual"
    else:
        table, time, values = _plain_columns(sources, valuation_date, column, compounding)
    years = read_maturities(time, valuation_date)
    by_position = table.find(*YEAR_LABELS) is None
    other_unit = unit_of(time.label) not in (None, "y")
    table.reading.revised |= (by_position and time is not table.columns[0]) or other_unit or bool((years % 1).any())
    if (years == 0).any():
        at = int(years.argmin())
        table.reading.note("the point at time 0 is left out")
        if not compounding and abs(values.peek()[at] - 1) > 1e-6:
            table.reading.warn(f"{values.place(at)}: the discount factor at time 0 is not 1. Check the maturities.")
        later = np.flatnonzero(years)
        table, time, values, years = table.take(later), time.take(later), values.take(later), years[later]
    if years.max(initial=0) < 1:
        raise InputError(f"{table.name}: '{time.name}' does not reach one year. Give a row for each maturity.")
    repeats = np.setdiff1d(np.arange(len(years)), np.unique(years, return_index=True)[1])
    if len(repeats):
        raise InputError(f"{time.place(repeats[0])}: the maturity {years[repeats[0]]:g} appears twice. Remove one.")
    if (years % 1 == 0).all():
        years = years.astype(int)
    else:
        table.reading.note("points between whole years serve only to interpolate the years that have none")
    return Curve(table, years, _discount_factors(values, years, compounding))


def _eiopa_rows(sources: Sequence[Source], country: str) -> Table:
    contents = [open_content(each) for each in sources]
    if sources[0].sheet is None and contents[0].kind == "workbook":
        contents[0] = replace(contents[0], source=replace(sources[0], sheet=_EIOPA_SHEET))
    table = joined([read_content(each, [country, "Euro"]) for each in contents])
    if table.find(country) is None:
        raise InputError(f"{table.name}: has no curve for '{country}'. {suggest(country, table.labels[1:])}")
    # Rows of ids and of parameters stand between the countries and the rates.
    texts = _eiopa_maturities(table).peek_text()
    start = next((at for at, text in enumerate(texts) if readings(text) or not np.isnan(tenor(text))), 0)
    if start:
        table.reading.note(f"{start} row(s) above the rates left out: {some(filter(None, texts[:start]), 8)}")
    rates = table.take(np.arange(start, len(table)))
    if start and (first := _eiopa_maturities(rates)).peek()[0] > 1:
        table.reading.warn(f"{first.place(0)}: the rates are read from here on. Check the maturity in the row above.")
    return rates


def _eiopa_maturities(table: Table) -> Column:
    """The CSV export heads them Country, and the workbook with the text of a link."""
    return table.find("Country", *MATURITY_LABELS) or table.columns[0]


def _plain_columns(
    sources: Sequence[Source], valuation_date: date | None, column: str | None, compounding: str | None
) -> tuple[Table, Column, Column]:
    """The table, its maturities and its values."""
    labels: tuple[str, ...] = _RATES if compounding else _FACTORS
    labels = (column,) if column else labels
    expected = [*MATURITY_LABELS, *_FACTORS, *_RATES, column or ""]
    first, *others = map(open_content, sources)
    across = None
    if first.columnar:
        table = read_content(first)
    else:
        grid = read_grid(first, expected)
        across = maturities_row(grid, [*_FACTORS, *_RATES, *labels, "Euro"], column)
        if across is None:
            table = under_header(grid, expected)
        else:
            table = read_across(grid, across, labels[0], valuation_date, rates=bool(compounding))
    table = joined([table, *(read_content(each, expected) for each in others)])
    if column is None and table.find("Euro"):
        raise InputError(f"{table.name}: holds several countries' curves. Set `country`, such as Euro.")
    rates = table.column(column).numbers().max() < 0.5 if column else table.find(*_RATES) and not table.find(*_FACTORS)
    if rates and not compounding:
        raise InputError(
            f"{table.name}: holds spot rates. Say how they compound: "
            "`curve: {file: ..., compounding: annual}`, or continuous."
        )
    values = table.column(*labels)
    return table, maturity_column(table, values) if across is None else table.columns[0], values


def _discount_factors(values: Column, years: Array, compounding: str | None) -> Array:
    numbers = values.numbers()
    values.record_total(float(numbers.sum()))
    lowest, highest = (-0.1, HIGHEST_RATE) if compounding else (1e-12, 3.0)
    if (bad := np.flatnonzero((numbers < lowest) | (numbers > highest))).size:
        kind = "spot rate. Write 2.5% as 0.025 or 2.5%" if compounding else "discount factor. Give one such as 0.97"
        raise InputError(f"{values.place(bad[0])}: {numbers[bad[0]]:g} is not a plausible {kind}.")
    if not compounding and numbers[first := int(years.argmin())] < 0.5 ** years[first]:
        raise InputError(
            f"{values.place(first)}: {numbers[first]:g} is too small for a discount factor in year {years[first]:g}. "
            "If these are spot rates, head them spot_rate and set `compounding`."
        )
    if compounding == "continuous":
        return np.asarray(np.exp(-numbers * years))
    if compounding:
        return np.asarray((1 + numbers / _PERIODS[compounding]) ** (-_PERIODS[compounding] * years))
    return numbers
