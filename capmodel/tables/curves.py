"""Discount curves: discount factors, spot rates, or EIOPA's risk-free rates as published."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date

import numpy as np

from capmodel.arrays import Array
from capmodel.errors import InputError, suggest
from capmodel.tables.reader import read_table
from capmodel.tables.source import Source
from capmodel.tables.table import Table
from capmodel.tables.workbook import is_workbook
from capmodel.tables.years import YEAR_LABELS, column_years, year_number

_FACTORS = ("discount_factor", "df", "discount")
_RATES = ("spot_rate", "spot", "rate", "zero_rate")
_PERIODS = {"annual": 1, "semi-annual": 2, "quarterly": 4, "monthly": 12}
_EIOPA_SHEET = "RFR_spot_no_VA"


@dataclass(frozen=True)
class Curve:
    table: Table  # the rows of the curve, for any columns of loadings beside it
    years: Array
    factors: Array

    def discount(self, horizon: int) -> Array:
        """Discount factors for years 1 to `horizon`, with flat forward rates across any gaps."""
        if horizon > self.years.max():
            raise InputError(
                f"{self.table.name}: the curve ends at year {self.years.max()}, but cash flows run to year "
                f"{horizon}. Extend the curve."
            )
        order = np.argsort(self.years)
        logs = np.interp(np.arange(1, horizon + 1), [0, *self.years[order]], [0, *np.log(self.factors[order])])
        discount, given = np.exp(logs), self.years <= horizon
        discount[self.years[given] - 1] = self.factors[given]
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
        source = sources[0]
        if source.sheet is None and is_workbook(source):
            source = replace(source, sheet=_EIOPA_SHEET)
        table = read_table([source, *sources[1:]], [country, "Euro"])
        if table.find(country) is None:
            raise InputError(f"{table.name}: has no curve for '{country}'. {suggest(country, table.labels[1:])}")
        # Rows of ids and of parameters stand between the countries and the rates.
        table = table.take(np.flatnonzero(~np.isnan([year_number(text) for text in table.columns[0].text()])))
        values, compounding = table.column(country), compounding or "annual"
    else:
        table = read_table(sources, [*YEAR_LABELS, *_FACTORS, *_RATES, column or ""])
        if column is None and table.find("Euro"):
            raise InputError(f"{table.name}: holds several countries' curves. Set `country`, such as Euro.")
        labels = (column,) if column else _RATES if compounding else _FACTORS
        rates = (
            table.column(column).numbers().max() < 0.5 if column else table.find(*_RATES) and not table.find(*_FACTORS)
        )
        if rates and not compounding:
            raise InputError(
                f"{table.name}: holds spot rates. Say how they compound: "
                "`curve: {file: ..., compounding: annual}`, or continuous."
            )
        values = table.column(*labels)
    time = table.find(*YEAR_LABELS) or table.columns[0]
    later = np.flatnonzero([year_number(text) != 0 and text != str(valuation_date) for text in time.text()])
    table, time, values = table.take(later), time.take(later), values.take(later)
    time.ids()
    years, numbers = column_years(time, valuation_date), values.numbers()
    if len(set(years)) < len(years):
        raise InputError(f"{table.name}: two rows fall in one projection year. Give one row a year.")
    limits = (-0.1, 0.6) if compounding else (1e-12, 3.0)
    if (bad := np.flatnonzero((numbers < limits[0]) | (numbers > limits[1]))).size:
        kind = "spot rate. Write 2.5% as 0.025 or 2.5%" if compounding else "discount factor. Give one such as 0.97"
        raise InputError(f"{values.place(bad[0])}: {numbers[bad[0]]:g} is not a plausible {kind}.")
    if not compounding and numbers[first := int(years.argmin())] < 0.5 ** years[first]:
        raise InputError(
            f"{values.place(first)}: {numbers[first]:g} is too small for a discount factor in year {years[first]}. "
            "If these are spot rates, head them spot_rate and set `compounding`."
        )
    if compounding == "continuous":
        numbers = np.exp(-numbers * years)
    elif compounding:
        numbers = (1 + numbers / _PERIODS[compounding]) ** (-_PERIODS[compounding] * years)
    return Curve(table, years, numbers)
