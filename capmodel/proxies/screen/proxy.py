"""Proved bounds on a book's loss without solving it, from portfolios solved at a few anchor scenarios.

Any duals λ ≥ 0 bound the cost of matching from below, and any portfolio that matches bounds it from
above. Each scenario borrows both from its nearest anchors.
"""

from dataclasses import dataclass

import numpy as np

from capmodel.arrays import Array, Columns, concatenate, length, slices, take
from capmodel.capital.bounds import Estimate
from capmodel.models.matching.book import Book
from capmodel.models.matching.restatement import Restatement, require_flat_spread
from capmodel.models.matching.solver import Solutions
from capmodel.models.matching.valuation import ValuedBook

_NEAREST = 2
_CHUNK_ENTRIES = 65_536
# An anchor's portfolio matches its own scenario only just. These extra margins on the liabilities
# give portfolios that still match some way off.
_MARGINS = (0.0, 0.004, 0.015, 0.05, 0.15)
_ROUNDING = 1e-10


@dataclass(frozen=True)
class ScreenProxy:
    book: Book
    base_own_funds: float
    base_assets: float
    spread: Array  # (factors,) the unit of distance along each
    anchors: Array  # (anchors, factors) in those units
    duals: Array  # (anchors, years)
    portfolios: Array  # (anchors, margins + 1, columns); the last of each assigns everything eligible
    restatement: Restatement | None = None

    @property
    def factors(self) -> tuple[str, ...]:
        return self.book.factors

    def loss(self, factors: Columns) -> Array:
        return self.estimate(factors, method="certified", prudence=1.0).loss

    def estimate(self, factors: Columns, *, method: str, prudence: float) -> Estimate:
        flows, cash = self.book.matching_cashflows, self.book.cash
        linked = flows * self.book.linked if self.book.linked.any() else flows[:0]
        yields = self.portfolios @ flows.T, self.portfolios @ linked.T, self.portfolios @ cash
        fixed = np.vstack([flows, linked, cash]), yields
        size = max(8, _CHUNK_ENTRIES // self.portfolios.shape[2])
        joined = concatenate([self._bound(take(factors, rows), *fixed) for rows in slices(length(factors), size)])
        # The dual bound is much the closer of the two, so it serves as the estimate.
        loss = np.minimum(joined["lower"], joined["upper"])
        slack = _ROUNDING * self.base_assets
        components = {"assets": joined["assets"], "liabilities": loss - joined["assets"]}
        estimate = Estimate(loss, loss - slack, joined["upper"] + slack, components)
        return self.restatement.apply(factors, estimate) if self.restatement else estimate

    def _bound(self, factors: Columns, flows: Array, yields: tuple[Array, Array, Array]) -> dict[str, Array]:
        from capmodel.models.matching.fast.screen_kernels import lower_ceiling, raise_floor

        book, market = self.book, self.book.market(factors)
        layout, inflation = book.layout, np.ascontiguousarray(market.inflation)
        points = np.column_stack([factors[name] for name in self.factors]) / self.spread
        distances = (self.anchors**2).sum(axis=1) - 2 * points @ self.anchors.T
        everyone = np.arange(len(points))
        least, most = np.full(len(points), -np.inf), np.full(len(points), np.inf)
        for _ in range(_NEAREST):
            anchor = distances.argmin(axis=1)
            distances[everyone, anchor] = np.inf
            duals = self.duals[anchor]
            later = np.cumsum(duals[:, ::-1], axis=1)[:, ::-1]
            present = later * market.discount
            indexation = [present * (inflation - 1)] if book.linked.any() else []
            worth = np.column_stack([present, *indexation, later[:, 0]]) @ flows
            raise_floor(duals, market.needs, market.costs, worth, layout.lower, layout.upper, least)
            lower_ceiling(
                anchor, self.portfolios, *yields, market.discount, inflation, market.needs, market.costs, most
            )
        assets = market.costs @ layout.owned
        shift = self.base_own_funds - assets
        return {"lower": least + shift, "upper": most + shift, "assets": self.base_assets - assets}


def fit_screen(valued: ValuedBook, anchors: Columns) -> ScreenProxy:
    """Solve each anchor scenario as it is, and with each margin."""
    book, solver = valued.book, valued.solver
    require_flat_spread(book, "screen")
    layout, duals, portfolios = book.layout, [], []
    for data in book.chunks(anchors):
        needs = layout.split(data)[1]
        plain = needs.copy()
        solved: list[Solutions] = []
        for margin in _MARGINS:
            needs[:] = plain + margin * np.abs(plain)
            solved.append(solver.solve(data, solved[-1] if solved else None))
        held = [np.where(np.isfinite(each.own_funds)[:, None], each.portfolios, layout.upper) for each in solved]
        portfolios.append(np.stack([*held, np.broadcast_to(layout.upper, held[0].shape)], axis=1))
        duals.append(solved[0].duals)
    points = np.column_stack([anchors[name] for name in book.factors])
    spread = np.where(points.std(axis=0) > 0, points.std(axis=0), 1.0)
    base = solver.base_own_funds, solver.base_assets
    solutions = np.concatenate(duals), np.concatenate(portfolios)
    return ScreenProxy(book, *base, spread, points / spread, *solutions, Restatement.of(valued))
