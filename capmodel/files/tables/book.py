"""The tables of a matching book."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np

from capmodel.arrays import Array
from capmodel.errors import InputError, some, suggest
from capmodel.files.tables.cells import date_readings, fold
from capmodel.files.tables.reader import read_table
from capmodel.files.tables.source import Source
from capmodel.files.tables.table import Column, Table, match_labels
from capmodel.files.tables.unused import optional, unused, warn_of_unused
from capmodel.files.tables.years import YEAR_LABELS, column_years, read_years, time_column, year_number

Payments = tuple[Array, Array, Array]  # each one's year, its asset's position, and its amount
_AMOUNT = ("amount", "cashflow", "cashflows", "payment")
_ASSET_COLUMNS = ("asset", "value", "factor", "loading", "default_rate", "eligible", "must_assign")
# Up to this share of missing years, a table is a yearly one that has lost rows.
_STRAY_GAPS = 0.2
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
    table: Table


@dataclass(frozen=True)
class Liabilities:
    table: Table
    years: Array
    amounts: Array


def read_assets(sources: Sequence[Source], *, warn: bool = True) -> Assets:
    """A caller that reads more of the `table` turns `warn` off, and calls `warn_of_unused` when it has done."""
    table = read_table(sources, _ASSET_COLUMNS)
    names, value = table.column("asset"), table.column("value", "market_value")
    names.ids()
    values = value.numbers()
    factors = optional(table, "factor", "none")
    default = optional(table, "default_rate", 0)
    _refuse(value, values <= 0, "must be above 0. Remove assets that are not held")
    loadings = default_rates = np.zeros(len(table))
    if factors is not None:
        loading = table.column("loading")
        loadings = loading.numbers(blank=np.nan)
        _refuse(loading, np.isnan(loadings) & np.array(list(map(bool, factors.text()))), "is blank. Give a number")
        idle = (np.nan_to_num(loadings) != 0) & (np.array(factors.text()) == "")
        if idle.any():
            place = loading.place(int(idle.argmax()))
            table.reading.warn(f"{place}: 'loading' has no effect, as 'factor' is blank. Give a factor, or clear it.")
    elif (lone := table.find("loading")) and lone.numbers(blank=0.0).any():
        raise InputError(
            f"{table.name}: has a column 'loading' but no 'factor', so no asset's yield would move. Head the column "
            "of risk factors 'factor', or list 'loading' under `ignore`."
        )
    if default is not None:
        default_rates = default.numbers(blank=0.0)
        _refuse(default, (default_rates < 0) | (default_rates >= 1), "must be a yearly rate from 0 to under 1")
    eligible, must_assign = _flags(table, "eligible", True), _flags(table, "must_assign", False)
    _refuse(names, must_assign & ~eligible, "must be assigned, yet is not eligible. Change one of the two")
    if warn:
        warn_of_unused(table)
    loadings = np.nan_to_num(loadings)
    return Assets(tuple(names.text()), values, factors, loadings, default_rates, eligible, must_assign, table)


def _flags(table: Table, label: str, default: bool) -> Array:
    shown = "yes" if default else "no"
    column = optional(table, label, shown)
    if column is None:
        return np.full(len(table), default)
    words = [fold(text) for text in column.text()]
    _refuse(column, np.array([bool(word) and word not in _FLAGS for word in words]), "must be yes or no")
    column.record_blanks(shown, words.count(""))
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
        years, holders, amounts = _long(table, owner, assets, valuation_date)
    elif owner is None and time is not None:
        years, holders, amounts = _column_for_each_asset(table, time, assets, valuation_date)
    elif by_year:
        years, holders, amounts = _column_for_each_year(table, by_year, assets, valuation_date)
    else:
        raise InputError(f"{table.name}: needs the columns asset, year and amount; it has {some(table.labels)}.")
    table.reading.totals = {"cash flows": float(amounts.sum())}
    flows = np.zeros((years.max(), len(assets)))
    np.add.at(flows, (years - 1, holders), amounts)
    if idle := [name for name, column in zip(assets, flows.T, strict=True) if not column.any()]:
        raise InputError(f"{table.name}: has no cash flows for {some(idle)}. Add them, or remove the asset.")
    return flows[: np.flatnonzero(flows.any(axis=1))[-1] + 1]


def _long(table: Table, owner: Column, assets: Sequence[str], valuation_date: date | None) -> Payments:
    time = time_column(table) or table.column(*YEAR_LABELS)
    years = column_years(time, valuation_date)
    holders, amounts = _asset_positions(owner, assets), table.column(*_AMOUNT).numbers()
    repeats = len(table) - len(set(zip(holders.tolist(), time.text(), strict=True)))
    if repeats:
        table.reading.note(f"{repeats:,} row(s) added to another of the same asset and time")
        _warn_of_copies(table, owner, holders, time, amounts)
    if repeats and (others := unused(table)):
        names = some(f"'{each.name}'" for each in others)
        table.reading.warn(
            f"{table.name}: rows of one asset and time are added up, whatever their {names}. If that is right, "
            "list those columns under `ignore`."
        )
    warn_of_unused(table)
    return years, holders, amounts


def _warn_of_copies(table: Table, owner: Column, holders: Array, time: Column, amounts: Array) -> None:
    """Equal coupons of one year follow each other. One that comes again after its asset has moved on is a copy."""
    seen: set[tuple[int, str, float]] = set()
    latest: dict[int, str] = {}
    for at, payment in enumerate(zip(holders.tolist(), time.text(), amounts.tolist(), strict=True)):
        holder, when, amount = payment
        if amount and payment in seen and latest[holder] != when:
            table.reading.warn(
                f"{owner.place(at)}: repeats an earlier row's asset, time and amount, and is added to it. Check that "
                "no rows were pasted twice; if both are due, put them next to each other."
            )
            return
        seen.add(payment)
        latest[holder] = when


def _column_for_each_asset(table: Table, time: Column, assets: Sequence[str], valuation_date: date | None) -> Payments:
    columns = [each for each in table.columns if each is not time]
    columns = [each for each in columns if fold(each.label) != "total" or match_labels(assets, [each.label]) != [None]]
    positions = match_labels(assets, [each.label for each in columns])
    for column, position in zip(columns, positions, strict=True):
        if position is None:
            hint = suggest(column.label, ["asset", *assets])
            raise InputError(f"{table.name}: column '{column.label}' is not an asset. {hint}")
    years = column_years(time, valuation_date)
    amounts = _wide_amounts(table, columns, time)
    return np.tile(years, len(columns)), np.repeat(np.array(positions, dtype=int), len(table)), amounts


def _column_for_each_year(
    table: Table, columns: list[Column], assets: Sequence[str], valuation_date: date | None
) -> Payments:
    labels = [each.label for each in columns]
    years = read_years(labels, lambda _: f"{table.name}, header", valuation_date, columns[0].sheet)
    owner = table.find("asset") or table.columns[0]
    holders, amounts = _asset_positions(owner, assets), _wide_amounts(table, columns, owner)
    if others := [f"'{each.name}'" for each in unused(table) if fold(each.label) != "total"]:
        table.reading.warn(
            f"{table.name}: column {some(others)} is not a year, and is left out. Head it with its year, or list it "
            "under `ignore`."
        )
    return np.repeat(years, len(table)), np.tile(holders, len(columns)), amounts


def _wide_amounts(table: Table, columns: list[Column], side: Column) -> Array:
    """Column after column. `side` labels the rows."""
    if not columns:
        raise InputError(f"{table.name}: has no column of cash flows. Check its header row and `separator`.")
    for labels, kind in (([each.label for each in columns], "columns"), (side.text(), "rows")):
        if repeated := [label for label, count in Counter(labels).items() if count > 1]:
            table.reading.warn(f"{table.name}: the {kind} headed {some(repeated)} are added up. Give one of each.")
    amounts = np.concatenate([each.numbers(blank=0.0) for each in columns])
    if table.reading.defaults:
        table.reading.defaults = {"cash flows": "0 in blank cells"}
    return amounts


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
    time = time_column(table) or table.column(*YEAR_LABELS)
    time.ids()
    amounts = table.column(*_AMOUNT).numbers()
    if amounts.sum() < 0:
        raise InputError(f"{table.name}: the liabilities add up to {amounts.sum():g}. Give payments out as positive.")
    years = column_years(time, valuation_date)
    missing = np.setdiff1d(np.arange(years.min(), years.max()), years)
    if 0 < len(missing) <= _STRAY_GAPS * (years.max() - years.min()):
        table.reading.warn(
            f"{table.name}: has no row for projection year {some(missing)}, so nothing is paid then. Add the row, "
            "with 0 if that is right."
        )
    return Liabilities(table, years, amounts)


def loadings_by_year(loading: float | str, table: Table, years: Array, horizon: int) -> Array:
    """A shock's loading in years 1 to `horizon`: a number, or a column interpolated across gaps."""
    if not isinstance(loading, str):
        return np.full(horizon, loading)
    values, order = table.column(loading).numbers(), np.argsort(years, kind="stable")
    if ((np.diff(years[order]) == 0) & (np.diff(values[order]) != 0)).any():
        raise InputError(f"{table.name}: '{loading}' takes two values in one projection year. Give one row a year.")
    return np.asarray(np.interp(np.arange(1, horizon + 1), years[order], values[order]))
