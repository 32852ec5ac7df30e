"""The tables of a matching book."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np

from capmodel.arrays import Array
from capmodel.errors import InputError, some, suggest
from capmodel.tables.cells import date_readings, fold
from capmodel.tables.reader import read_table
from capmodel.tables.source import Source
from capmodel.tables.table import Column, Table, match_labels
from capmodel.tables.years import YEAR_LABELS, column_years, read_years, year_number

_AMOUNT = ("amount", "cashflow", "cashflows", "payment")
_ASSET_COLUMNS = ("asset", "value", "factor", "loading", "default_rate", "eligible", "must_assign")
_FLAGS = dict.fromkeys(("true", "yes", "y", "1"), True) | dict.fromkeys(("false", "no", "n", "0"), False)


@dataclass(frozen=True)
class Assets:
    names: tuple[str, ...]
    values: Array
    factors: Column | None
    loadings: Array
    default_rates: Array
    eligible: Array
    must_assign: Array


@dataclass(frozen=True)
class Liabilities:
    table: Table
    years: Array
    amounts: Array


def read_assets(sources: Sequence[Source]) -> Assets:
    table = read_table(sources, _ASSET_COLUMNS)
    names, value = table.column("asset"), table.column("value", "market_value")
    names.ids()
    values, factors, default = value.numbers(), table.find("factor"), table.find("default_rate")
    _refuse(value, values <= 0, "must be above 0. Remove assets that are not held")
    loadings = default_rates = np.zeros(len(table))
    if factors is not None:
        loading = table.column("loading")
        loadings = loading.numbers(blank=np.nan)
        _refuse(loading, np.isnan(loadings) & np.array(list(map(bool, factors.text()))), "is blank. Give a number")
    if default is not None:
        default_rates = default.numbers(blank=0.0)
        _refuse(default, (default_rates < 0) | (default_rates >= 1), "must be a yearly rate from 0 to under 1")
    eligible, must_assign = _flags(table, "eligible", True), _flags(table, "must_assign", False)
    _refuse(names, must_assign & ~eligible, "must be assigned, yet is not eligible. Change one of the two")
    return Assets(tuple(names.text()), values, factors, np.nan_to_num(loadings), default_rates, eligible, must_assign)


def _flags(table: Table, label: str, default: bool) -> Array:
    column = table.find(label)
    if column is None:
        return np.full(len(table), default)
    words = [fold(text) for text in column.text()]
    _refuse(column, np.array([bool(word) and word not in _FLAGS for word in words]), "must be yes or no")
    return np.array([_FLAGS.get(word, default) for word in words])


def _refuse(column: Column, faulty: Array, fault: str) -> None:
    if faulty.any():
        raise InputError(f"{column.place(int(faulty.argmax()))}: '{column.label}' {fault}.")


def read_cashflows(sources: Sequence[Source], assets: Sequence[str], valuation_date: date | None) -> Array:
    """(years, assets), from rows of (asset, year, amount), or a column for each year or for each asset.

    In the long form, payments of one asset in one year add up.
    """
    table = read_table(sources, ["asset", *YEAR_LABELS, *_AMOUNT, *assets])
    owner, time = table.find("asset"), table.find(*YEAR_LABELS)
    by_year = [each for each in table.columns if not np.isnan(year_number(each.label)) or date_readings(each.label)]
    if owner is not None and (table.find(*_AMOUNT) or not by_year):
        years = column_years(table.column(*YEAR_LABELS), valuation_date)
        holders, amounts = _asset_positions(owner, assets), table.column(*_AMOUNT).numbers()
    elif owner is None and time is not None:
        columns = [each for each in table.columns if each is not time and fold(each.label) != "total"]
        positions = match_labels(assets, [each.label for each in columns])
        for column, position in zip(columns, positions, strict=True):
            if position is None:
                raise InputError(
                    f"{table.name}: column '{column.label}' is not an asset. "
                    f"{suggest(column.label, ['asset', *assets])}"
                )
        years, holders = (np.tile(column_years(time, valuation_date), len(columns)), np.repeat(positions, len(table)))  # type: ignore
        amounts = np.concatenate([each.numbers(blank=0.0) for each in columns])
    elif by_year:
        labels, day_first = [each.label for each in by_year], by_year[0].sheet.day_first
        years = np.repeat(read_years(labels, lambda _: f"{table.name}, header", valuation_date, day_first), len(table))
        holders = np.tile(_asset_positions(owner or table.columns[0], assets), len(by_year))
        amounts = np.concatenate([each.numbers(blank=0.0) for each in by_year])
    else:
        raise InputError(f"{table.name}: needs the columns asset, year and amount; it has {some(table.labels)}.")
    flows = np.zeros((years.max(), len(assets)))
    np.add.at(flows, (years - 1, holders), amounts)
    if idle := [name for name, column in zip(assets, flows.T, strict=True) if not column.any()]:
        raise InputError(f"{table.name}: has no cash flows for {some(idle)}. Add them, or remove the asset.")
    return flows[: np.flatnonzero(flows.any(axis=1))[-1] + 1]


def _asset_positions(column: Column, assets: Sequence[str]) -> Array:
    labels = column.text()
    positions = match_labels(assets, labels)
    if None in positions:
        at = positions.index(None)
        raise InputError(
            f"{column.place(at)}: '{labels[at]}' is not in the assets table. {suggest(labels[at], assets)}"
        )
    return np.array(positions)


def read_liabilities(sources: Sequence[Source], valuation_date: date | None) -> Liabilities:
    table = read_table(sources, [*YEAR_LABELS, *_AMOUNT])
    time = table.column(*YEAR_LABELS)
    time.ids()
    amounts = table.column(*_AMOUNT).numbers()
    if amounts.sum() < 0:
        raise InputError(f"{table.name}: the liabilities add up to {amounts.sum():g}. Give payments out as positive.")
    return Liabilities(table, column_years(time, valuation_date), amounts)


def loadings_by_year(loading: float | str, table: Table, years: Array, horizon: int) -> Array:
    """A shock's loading in years 1 to `horizon`: a number, or a column interpolated across gaps."""
    if not isinstance(loading, str):
        return np.full(horizon, loading)
    values, order = table.column(loading).numbers(), np.argsort(years, kind="stable")
    if ((np.diff(years[order]) == 0) & (np.diff(values[order]) != 0)).any():
        raise InputError(f"{table.name}: '{loading}' takes two values in one projection year. Give one row a year.")
    return np.interp(np.arange(1, horizon + 1), years[order], values[order])
