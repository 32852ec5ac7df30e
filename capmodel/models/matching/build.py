"""The `matching` model's settings and tables to a Book."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import date

import numpy as np

from capmodel.errors import InputError, Problems, located, suggest
from capmodel.files.config.loading import Where
from capmodel.files.config.table_settings import build_curve
from capmodel.files.config.values import sources
from capmodel.files.tables.book import Liabilities, loadings_by_year, read_assets, read_cashflows, read_liabilities
from capmodel.files.tables.credit import read_linked_shares
from capmodel.files.tables.table import Table
from capmodel.files.tables.unused import warn_of_unused
from capmodel.models.base import BuildContext
from capmodel.models.matching.book import Book
from capmodel.models.matching.build_credit import build_credit
from capmodel.models.matching.credit import Credit
from capmodel.models.matching.factors import named_factors, warn_unless_standard_normal
from capmodel.models.matching.model import BookModel
from capmodel.models.matching.settings import BookSettings
from capmodel.risks.scenarios import Scenarios


class MatchingSettings(BookSettings):
    """Liabilities valued as the cheapest portfolio that matches them."""

    def build(self, context: BuildContext) -> BookModel:
        book = build_book(self, context.where, context.valuation_date, list(context.base))
        with located(context.where("model")):
            return BookModel.of(book, context.base)

    def check_risks(self, risks: Scenarios, where: Where) -> None:
        if self.migration is not None and self.migration.factor in risks.base:
            warn_unless_standard_normal(risks, self.migration.factor, where("model", "migration", "factor"))

    def check_tables(self, where: Where, valuation_date: date | None) -> None:
        build_book(self, where, valuation_date, None)


def build_book(settings: BookSettings, where: Where, today: date | None, factors: Sequence[str] | None) -> Book:
    """`factors` are the risks' names; None if they are not known, and so cannot be checked."""
    problems = Problems()
    with problems.caught():
        assets = read_assets(sources(settings.assets), warn=False)
        with problems.caught():
            asset_factors = named_factors(assets.factors, factors) or (None,) * len(assets.names)
        flows = read_cashflows(sources(settings.cashflows), assets.names, today)
    with problems.caught():
        owed = read_liabilities(sources(settings.liabilities), today)
    with problems.caught():
        curve = build_curve(settings.curve, today)
    for key in ("curve_shocks", "liability_shocks", "inflation_shocks") if factors is not None else ():
        for name in getattr(settings, key):
            if factors is not None and name not in factors:
                problems.messages.append(f"{where('model', key, name)}: is not a factor. {suggest(name, factors)}")
    problems.raise_any()

    horizon = max(len(flows), int(owed.years[owed.amounts != 0].max(initial=1)))
    cashflows = np.pad(flows, ((0, horizon - len(flows)), (0, 0)))
    book = Book(
        assets=assets.names,
        values=assets.values,
        cashflows=cashflows,
        survival=(1 - assets.default_rates) ** np.arange(1, horizon + 1)[:, None],
        asset_factors=asset_factors,
        loadings=assets.loadings,
        lower=assets.must_assign.astype(float),
        upper=assets.eligible.astype(float),
        liabilities=np.bincount(owed.years - 1, owed.amounts, horizon)[:horizon],
        discount=curve.discount(horizon),
        curve_shocks={
            name: loadings_by_year(each, curve.table, curve.years, horizon)
            for name, each in settings.curve_shocks.items()
        },
        liability_shocks={
            name: loadings_by_year(each, owed.table, owed.years, horizon)
            for name, each in settings.liability_shocks.items()
        },
        spread_pricing=settings.pricing == "spread",
        shortfall_limit=settings.shortfall_limit,
        injection_penalty=settings.injection_penalty,
        accumulated=settings.shortfall == "accumulated",
        inflation_shocks={
            name: loadings_by_year(each, curve.table, curve.years, horizon)
            for name, each in settings.inflation_shocks.items()
        },
    )
    if settings.inflation_shocks:
        book = _linked(where, assets.table, owed, book)
    elif idle := owed.table.find("index_linked") or assets.table.find("index_linked"):
        idle.sheet.reading.warn(
            f"{idle.sheet.name}: '{idle.label}' has no effect without `inflation_shocks`. Give them, or list it "
            "under `ignore`."
        )
    if settings.fundamental_spread is not None:
        credit = build_credit(settings, where, assets.table, book, factors)
        _check_adjustment(book, credit, where, owed)
        book = replace(book, credit=credit)
    warn_of_unused(assets.table)
    if not book.factors:
        raise InputError(f"{where('model')}: no risk moves this book. Give `curve_shocks`, or assets a `factor`.")
    with located(str(settings.assets[0].file)):
        if (wild := np.flatnonzero(np.abs(book.spreads) > 2)).size:
            raise InputError(
                f"the value of {book.assets[wild[0]]} implies a spread of {book.spreads[wild[0]]:.0%}. "
                "Give values and cash flows in one unit."
            )
    return book


def _linked(where: Where, assets: Table, owed: Liabilities, book: Book) -> Book:
    linked_assets, shares = read_linked_shares(assets, whole=True), read_linked_shares(owed.table, whole=False)
    warn_of_unused(owed.table)
    if not any(each is not None and each.any() for each in (linked_assets, shares)):
        raise InputError(
            f"{where('model', 'inflation_shocks')}: nothing is index-linked. Give `assets` or `liabilities` a column "
            "`index_linked`, with yes in the rows that are."
        )
    if linked_assets is not None:
        book = replace(book, linked_assets=linked_assets > 0)
    if shares is None:
        return book
    horizon = len(book.years)
    linked = np.bincount(owed.years - 1, owed.amounts * shares, horizon)[:horizon]
    by_year = np.divide(linked, book.liabilities, out=np.zeros(horizon), where=book.liabilities != 0)
    return replace(book, linked_liabilities=by_year)


def _check_adjustment(book: Book, credit: Credit, where: Where, owed: Liabilities) -> None:
    if (negative := np.flatnonzero(owed.amounts < 0)).size:
        raise InputError(
            f"{owed.table.columns[0].place(negative[0])}: the payment is negative, so the liabilities may have no "
            "single rate. A matching adjustment is for payments out: remove it, or remove `fundamental_spread`."
        )
    if not owed.amounts.any():
        raise InputError(f"{owed.table.name}: has no payments, and so no matching adjustment. Give some.")
    twice = (book.survival[0] < 1) & (credit.counted[credit.classes] < 1).any(axis=1)
    if twice.any():
        raise InputError(
            f"{where('model', 'fundamental_spread')}: its default part and the `default_rate` of "
            f"{book.assets[twice.argmax()]} would take defaults twice. Remove one of them."
        )
