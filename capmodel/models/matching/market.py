"""A book's prices, liabilities and weighted cash flows in each scenario, and the fixed arrays that give them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from capmodel.arrays import Array, Columns, length
from capmodel.models.matching.credit import FIXED, Credit, CreditValues
from capmodel.models.matching.fast.tiles import CASH, LINKED, NOMINAL, Tiles, aligned, padded
from capmodel.models.matching.holdings import Holdings


@dataclass(frozen=True)
class Market:
    """A book's parts in each scenario."""

    tiles: Tiles
    growth: Array  # (scenarios, ...): the exponentials that the properties below name
    discount: Array  # (scenarios, years)
    liabilities: Array  # (scenarios, years): l_t(r)
    needs: Array  # (scenarios, years): b
    weights: Array  # (scenarios, groups, padded years): the present value that a unit of cash flow counts for
    slot_costs: Array  # (scenarios, slots): c
    credit: CreditValues | None

    @cached_property
    def costs(self) -> Array:
        """(scenarios, columns): c."""
        return self.slot_costs.take(self.tiles.slots, axis=1)

    @property
    def values(self) -> Array:
        """(scenarios, columns): market values. They are the costs unless there is a fundamental spread."""
        return self.costs if self.credit is None else self.credit.values.take(self.tiles.slots, axis=1)

    @property
    def liability_growth(self) -> Array:
        """(scenarios, years), from the liability shocks alone."""
        years = self.discount.shape[1]
        return self.growth[:, years : 2 * years]

    @property
    def inflation(self) -> Array:
        """(scenarios, years): I_t(r)."""
        index = self.growth[:, 2 * self.discount.shape[1] : -self.tiles.size]
        return index if index.size else np.ones_like(self.discount)

    @property
    def spread_discount(self) -> Array:
        """(scenarios, columns): exp(−stressed spread)."""
        return self.growth[:, -self.tiles.size :].take(self.tiles.slots, axis=1)


class Pricer:
    """A book laid out in tiles. A group is a class of credit and a way of moving: see `tiles`."""

    def __init__(self, book: Holdings) -> None:
        self.book = book
        owned = book.layout.owned > 0
        classes = np.where(owned, 0, -1)
        if book.credit is not None:
            classes[owned] = book.credit.classes
        links = np.select([~owned, book.linked], [CASH, LINKED], NOMINAL)
        kinds, groups = np.unique(np.column_stack([classes, links]), axis=0, return_inverse=True)
        self.groups = groups.ravel()  # (columns,)
        self.classes, self.links = np.ascontiguousarray(kinds.T)  # (groups,)

        # Cash in hand is a payment in the first year that is not discounted.
        self.cashflows = book.matching_cashflows.astype(float)
        self.cashflows[0] += book.cash
        promised = self.cashflows.copy()
        promised[:, owned] = book.cashflows
        self.tiles = tiles = Tiles.of(promised, self.groups)
        self.promised = tiles.pack(promised)
        self.flows = self.promised if np.array_equal(promised, self.cashflows) else tiles.pack(self.cashflows)
        self.by_slot = aligned(_pad_years(tiles.place(self.cashflows).T))
        layout = book.layout
        self.lower, self.upper, self.owned = (
            tiles.place(each.astype(float)) for each in (layout.lower, layout.upper, layout.owned)
        )

        # An asset with no factor has a loading of 0 on the first.
        self.loadings = tiles.place(book.loadings * [float(bool(name)) for name in book.asset_factors])
        self.positions = tiles.place(np.array([book.factors.index(name) if name else 0 for name in book.asset_factors]))
        self.spreads = tiles.place(book.spreads)
        self.yearly = _yearly_loadings(book)
        shares = 0.0 if book.linked_liabilities is None else book.linked_liabilities
        self.linked_owed = book.liabilities * shares

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Arrays lose their alignment on the way to a worker."""
        vars(self).update(state)
        shared = self.flows is self.promised
        self.promised, self.by_slot = aligned(self.promised), aligned(self.by_slot)
        self.flows = self.promised if shared else aligned(self.flows)

    def market(self, factors: Columns, migrate: bool) -> Market:
        # Imported here: Numba takes half a second to load, which `check` should not pay.
        from capmodel.models.matching.fast.book_kernels import exponents, price, project

        book, tiles = self.book, self.tiles
        count, years = length(factors), len(book.years)
        moves = np.column_stack([factors[name] for name in book.factors]).astype(float, copy=False)
        growth = np.empty((count, self.yearly.shape[1] + tiles.size))
        exponents(moves, self.yearly, -self.spreads, -self.loadings, self.positions, growth)
        np.exp(growth, out=growth)

        discount, liabilities, needs = np.empty((3, count, years))
        pricing = np.empty((count, 2 if book.inflation_shocks else 1, years))
        weights = np.empty((count, len(self.links), padded(years)))
        fixed = book.discount, book.liabilities, self.linked_owed, self.links
        rules = book.shortfall_limit, book.accumulated, book.spread_pricing
        project(growth, *fixed, *rules, discount, liabilities, needs, pricing, weights)

        values = np.empty((count, tiles.size))
        price(self.promised, tiles.starts, tiles.groups, self.links, growth, pricing, values)
        if book.injection_penalty is not None:
            values[:, tiles.slots[-1]] = (1 + book.injection_penalty) * book.cash[-1]
        if book.credit is None:
            return Market(tiles, growth, discount, liabilities, needs, weights, values, None)
        costs, credit = self._credit.revalue(factors, moves, migrate, growth, pricing, weights, values)
        return Market(tiles, growth, discount, liabilities, needs, weights, costs, credit)

    def data(self, market: Market, rows: Array | slice = slice(None), out: Array | None = None) -> Array:
        """(scenarios, entries): the whole programme in some of a market's scenarios."""
        from capmodel.models.matching.fast.book_kernels import assemble

        needs = market.needs[rows]
        data = np.empty((len(needs), self.book.layout.entries)) if out is None else out
        parts = market.weights[rows], needs, market.slot_costs[rows]
        assemble(self.cashflows, self.groups, self.tiles.slots, *parts, data)
        return data

    def income(self, market: Market, row: int, portfolio: Array) -> Array:
        """(years,) the cash flows that count from a portfolio (columns,) in one scenario, without cash in hand."""
        weights = market.weights[row, self.groups, : len(self.cashflows)].T
        income: Array = (self.book.matching_cashflows * weights) @ portfolio / market.discount[row]
        return income

    @cached_property
    def _credit(self) -> "_CreditPricer":
        assert self.book.credit is not None
        return _CreditPricer(self, self.book.credit)


class _CreditPricer:
    """What `credit_kernels` needs of a book with a fundamental spread."""

    def __init__(self, pricer: Pricer, credit: Credit) -> None:
        self.pricer, self.migration = pricer, credit.migration
        book, migration = pricer.book, credit.migration
        self.tables = _pad_years(credit.counted), _pad_years(credit.residual), credit.pass_through.astype(float)
        self.taken = pricer.tiles.place(1.0 - book.survival[0])
        at_spread = book.cashflows * np.exp(-np.outer(book.years, book.spreads))
        linked = book.linked[: len(book.assets)]
        self.unwidened = np.array([at_spread @ ~linked, at_spread @ linked])  # (links, years)
        classes = len(credit.counted)
        self.unmoved = np.full(classes, FIXED), np.zeros((classes, 0), dtype=np.int64), np.zeros(0)
        self.rebased = pricer.promised
        if migration is not None:
            rating_spreads = migration.spreads[migration.ratings[credit.classes]]
            self.rebased = pricer.tiles.pack(at_spread * np.exp(np.outer(book.years, rating_spreads)))

    def revalue(
        self,
        factors: Columns,
        moves: Array,
        migrate: bool,
        growth: Array,
        pricing: Array,
        weights: Array,
        values: Array,
    ) -> tuple[Array, CreditValues]:
        """The programme's costs (scenarios, slots), and the holdings. `weights` and `values` are updated in place."""
        from capmodel.models.matching.fast.book_kernels import exponents
        from capmodel.models.matching.fast.credit_kernels import net_costs, revalue

        pricer, migration, count = self.pricer, self.migration, len(moves)
        if migration is not None and migrate:
            ratings = migration.ratings, migration.destinations, migration.spreads
            moved = migration.shares(factors), migration.widening(factors)
            recovery = migration.recovery
        else:
            ratings = self.unmoved
            moved = np.zeros((count, 0, 1)), np.zeros((count, 0))
            recovery = 0.0
        costs, exposures, charges = np.empty((3, *values.shape))
        widening = costs  # its room is free until the costs are known
        no_years = np.zeros((moves.shape[1], 0))
        exponents(moves, no_years, np.zeros(len(self.taken)), pricer.loadings, pricer.positions, widening)

        totals, average = np.empty((count, 2)), np.empty(count)
        layout = pricer.promised, self.rebased, pricer.tiles.starts, pricer.tiles.groups, pricer.links, pricer.classes
        priced = growth, pricing, weights, values
        revalue(*layout, *self.tables, *ratings, *moved, widening, self.taken, *priced, exposures, charges, totals)
        net_costs(values, exposures, charges, pricer.upper, average, costs)

        after_widening, defaulted = totals.T
        surviving = (values * pricer.owned).sum(axis=1)
        return costs, CreditValues(
            values,
            exposures,
            charges,
            average,
            after_rates=(pricing * self.unwidened[: pricing.shape[1]]).sum(axis=2).sum(axis=1),
            after_widening=after_widening,
            after_downgrade=surviving + defaulted,
            after_default=surviving + recovery * defaulted,
        )


def _yearly_loadings(book: Holdings) -> Array:
    """(factors, ...): the logs of the discount, the liabilities and any inflation index, by year, per unit move."""
    zero = np.zeros(len(book.years))
    parts = [(book.curve_shocks, -book.years), (book.liability_shocks, zero + 1)]
    if book.inflation_shocks:
        parts.append((book.inflation_shocks, book.years))
    return np.array(
        [np.concatenate([times * shocks.get(name, zero) for shocks, times in parts]) for name in book.factors]
    )


def _pad_years(table: Array) -> Array:
    years = table.shape[1]
    return np.ascontiguousarray(np.pad(table, ((0, 0), (0, padded(years) - years))), dtype=float)
