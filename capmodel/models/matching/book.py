"""A book's matching data in any scenario, and which factors each entry of it depends on."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from capmodel.arrays import Array, Columns, length, slices, take
from capmodel.models.matching.holdings import Holdings
from capmodel.models.matching.market import Market, Pricer


@dataclass(frozen=True)
class Book(Holdings):
    """Holdings that can be priced."""

    @cached_property
    def pricer(self) -> Pricer:
        return Pricer(self)

    def market(self, factors: Columns, *, migrate: bool = True) -> Market:
        """Without `migrate`, every holding keeps its rating, as on today's balance sheet."""
        return self.pricer.market(factors, migrate)

    def chunks(self, factors: Columns) -> Iterator[Array]:
        """Data for a few scenarios at a time. Each chunk overwrites the one before."""
        size = self.layout.chunk
        buffer = np.empty((size, self.layout.entries))
        for rows in slices(length(factors), max(size, 64)):
            market = self.market(take(factors, rows))
            for part in slices(len(market.needs), size):
                yield self.pricer.data(market, part, buffer[: part.stop - part.start])

    def data(self, factors: Columns) -> Array:
        return np.concatenate([chunk.copy() for chunk in self.chunks(factors)])

    def dependence(self) -> dict[tuple[str, ...], Array]:
        """The positions of the data's entries, grouped by the factors that they depend on.

        The entries are in order: cumulative cash flows by year and asset, each year's need, and the assets' values.
        """
        if self.flat_fundamental_spread is None:
            return {self.factors: np.arange(self.layout.entries)}
        curve = tuple(self.curve_shocks)
        pricing = curve if self.spread_pricing else ()
        indices = [tuple(self.inflation_shocks) if flag else () for flag in self.linked]
        paid = np.cumsum(self.matching_cashflows != 0, axis=0) > 0
        depends = [(*curve, *index) if flag else () for row in paid for flag, index in zip(row, indices, strict=True)]
        owed_index = self.inflation_shocks if self.linked_liabilities is not None else ()
        depends += [(*curve, *self.liability_shocks, *owed_index)] * len(self.years)
        for name, index in zip(self.asset_factors, indices, strict=False):
            depends.append((*pricing, *index, name) if name else (*pricing, *index))
        depends += [()] * (self.layout.entries - len(depends))
        groups = defaultdict(list)
        for entry, names in enumerate(depends):
            groups[tuple(dict.fromkeys(names))].append(entry)
        return {names: np.array(entries) for names, entries in groups.items()}
