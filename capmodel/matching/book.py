"""A book of bonds against annual liabilities, and its matching data in any scenario.

For a scenario r, with t the year and i the asset:

    DF_t(r) = DF_t · exp(−t · Σ_f curve_loading_{f,t} · r_f)
    l_t(r)  = l_t · exp(Σ_f liability_loading_{f,t} · r_f)
    v_i(r)  = Σ_t C_{t,i} · D_t · exp(−(s_i + loading_i · r_{factor_i}) · t)

D_t is DF_t(r) under spread pricing and 1 under yield pricing, and s_i gives the market value at r = 0.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from capmodel.arrays import Array, Columns, length, slices, take
from capmodel.errors import InputError, some
from capmodel.matching.programme import Layout

INJECTION = "(cash injection)"
# The most cash that can be raised, as a multiple of the liabilities. The solver needs a finite bound.
_INJECTION_LIMIT = 1000.0


@dataclass(frozen=True)
class Market:
    """A book's parts in each scenario."""

    discount: Array  # (scenarios, years)
    liability_growth: Array  # (scenarios, years): l_t(r) / l_t
    spread_discount: Array  # (scenarios, assets): exp(−stressed spread)
    needs: Array  # (scenarios, years): b
    costs: Array  # (scenarios, columns): c


@dataclass(frozen=True)
class Book:
    """Amounts are in one currency unit, and fall at the ends of years 1 to T."""

    assets: tuple[str, ...]
    values: Array  # (assets,)
    cashflows: Array  # (years, assets), as promised; they set the price
    survival: Array  # (years, assets), the share of each cash flow that counts in the match
    asset_factors: tuple[str | None, ...]
    loadings: Array  # (assets,)
    lower: Array  # (assets,) least share assigned
    upper: Array  # (assets,) greatest share assigned
    liabilities: Array  # (years,)
    discount: Array  # (years,)
    curve_shocks: dict[str, Array]  # factor: (years,)
    liability_shocks: dict[str, Array]
    spread_pricing: bool = True
    shortfall_limit: float = 0.03
    injection_penalty: float | None = None

    @property
    def factors(self) -> tuple[str, ...]:
        named = [*self.curve_shocks, *self.liability_shocks, *filter(None, self.asset_factors)]
        return tuple(dict.fromkeys(named))

    @cached_property
    def years(self) -> Array:
        return np.arange(1.0, len(self.discount) + 1)

    @cached_property
    def layout(self) -> Layout:
        rows, owned = tuple(f"{year:.0f}" for year in self.years), np.ones(len(self.assets))
        if self.injection_penalty is None:
            return Layout(rows, self.assets, self.lower, self.upper, owned)
        ends = np.append(self.lower, 0.0), np.append(self.upper, _INJECTION_LIMIT)
        return Layout(rows, (*self.assets, INJECTION), *ends, np.append(owned, 0.0))

    @cached_property
    def cash(self) -> Array:
        """(columns,) held from the start. A unit of injection is the liabilities' present value."""
        return (1 - self.layout.owned) * (np.abs(self.liabilities) @ self.discount)

    @cached_property
    def matching_cashflows(self) -> Array:
        """(years, columns), after expected defaults."""
        extra = len(self.layout.assets) - len(self.assets)
        return np.ascontiguousarray(np.pad(self.cashflows * self.survival, ((0, 0), (0, extra))))

    @cached_property
    def spreads(self) -> Array:
        """s, by Newton's method on the log of the price, which is convex for positive cash flows."""
        flows = self.cashflows * (self.discount[:, None] if self.spread_pricing else 1.0)
        spreads = np.zeros(len(self.assets))
        with np.errstate(all="ignore"):
            for _ in range(60):
                present = flows * np.exp(-np.outer(self.years, spreads))
                miss = np.log(present.sum(axis=0) / self.values)
                spreads += miss * present.sum(axis=0) / (self.years @ present)
                if (np.abs(miss) < 1e-14).all():
                    break
        if failed := [name for name, gap in zip(self.assets, miss, strict=True) if not abs(gap) < 1e-10]:
            raise InputError(f"no spread gives the value of {some(failed)}. Check their values and cash flows.")
        return spreads

    @cached_property
    def _exposures(self) -> tuple[Array, Array, Array, Array]:
        """What `exponents` needs. An asset with no factor has a loading of 0 on the first."""
        zero = np.zeros(len(self.years))
        yearly = [
            np.concatenate([-self.years * self.curve_shocks.get(name, zero), self.liability_shocks.get(name, zero)])
            for name in self.factors
        ]
        positions = np.array([self.factors.index(name) if name else 0 for name in self.asset_factors])
        return np.array(yearly), self.spreads, self.loadings * [bool(name) for name in self.asset_factors], positions

    def market(self, factors: Columns) -> Market:
        from capmodel.matching.book_kernels import exponents, price

        count, years = length(factors), len(self.years)
        growth = np.empty((count, 2 * years + len(self.assets)))
        exponents(np.array([factors[name] for name in self.factors], dtype=float), *self._exposures, growth)
        np.exp(growth, out=growth)
        discount, needs = np.empty((2, count, years))
        costs = np.empty((count, len(self.layout.assets)))
        costs[:, len(self.assets) :] = (1 + (self.injection_penalty or 0.0)) * self.cash[-1]
        terms = self.cashflows, self.discount, self.liabilities, self.shortfall_limit, self.spread_pricing
        price(growth, *terms, discount, needs, costs)
        return Market(discount, growth[:, years : 2 * years], growth[:, 2 * years :], needs, costs)

    def chunks(self, factors: Columns) -> Iterator[Array]:
        """Data for a few scenarios at a time. Each chunk overwrites the one before."""
        from capmodel.matching.book_kernels import assemble

        size = self.layout.chunk
        buffer = np.empty((size, self.layout.entries))
        for rows in slices(length(factors), max(size, 64)):
            market = self.market(take(factors, rows))
            for part in slices(len(market.needs), size):
                data = buffer[: part.stop - part.start]
                parts = market.discount[part], market.needs[part], market.costs[part]
                assemble(self.matching_cashflows, self.cash, *parts, data)
                yield data

    def data(self, factors: Columns) -> Array:
        return np.concatenate([chunk.copy() for chunk in self.chunks(factors)])

    def dependence(self) -> dict[tuple[str, ...], Array]:
        curve = tuple(self.curve_shocks)
        pricing = curve if self.spread_pricing else ()
        paid = np.cumsum(self.matching_cashflows != 0, axis=0).ravel() > 0
        depends = [curve if flag else () for flag in paid]
        depends += [(*curve, *self.liability_shocks)] * len(self.years)
        depends += [(*pricing, name) if name else pricing for name in self.asset_factors]
        depends += [()] * (self.layout.entries - len(depends))
        groups = defaultdict(list)
        for entry, names in enumerate(depends):
            groups[tuple(dict.fromkeys(names))].append(entry)
        return {names: np.array(entries) for names, entries in groups.items()}
