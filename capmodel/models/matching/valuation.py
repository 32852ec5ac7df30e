"""A book's loss in any scenario, against today's balance sheet."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from capmodel.arrays import Array, Columns, concatenate, length, repeat, slices, take
from capmodel.models.matching.adjustment import Adjustment, adjustment_of, loss_components, own_funds_parts
from capmodel.models.matching.book import Book
from capmodel.models.matching.book_solver import match, scenarios_at_once
from capmodel.models.matching.market import Market
from capmodel.models.matching.solver import Solver


@dataclass(frozen=True)
class BookLosses:
    """One entry per scenario. The components add up to the loss."""

    loss: Array
    components: dict[str, Array]
    degenerate: Array


@dataclass(frozen=True)
class BookPosition:
    """The book in one scenario."""

    market: Market
    portfolio: Array  # (columns,)
    adjustment: Adjustment
    assets: float
    liabilities: float  # without a fundamental spread, the value of the portfolio that matches them


@dataclass(frozen=True)
class ValuedBook:
    """Today's balance sheet is the base scenario with every holding at its present rating."""

    book: Book
    solver: Solver
    today: BookPosition

    @classmethod
    def at_base(cls, book: Book, base: Mapping[str, float]) -> "ValuedBook":
        market = book.market(repeat(base), migrate=False)
        solver = Solver.at_base(book.layout, book.pricer.data(market)[0])
        return cls(book, solver, _position(book, market, solver.base.portfolio, feasible=True))

    @property
    def base_own_funds(self) -> float:
        return self.solver.base_own_funds if self.book.credit is None else sum(self.base_parts.values())

    @property
    def base_parts(self) -> dict[str, float]:
        parts = own_funds_parts(self.book, self.today.market, self.today.adjustment)
        return {name: float(values[0]) for name, values in parts.items()}

    def position(self, scenario: Columns) -> BookPosition:
        """In one scenario, after rebalancing."""
        market = self.book.market(scenario)
        solved = match(self.book, self.solver, market)
        portfolio = solved.portfolios[0, market.tiles.slots] if solved.by_slot else solved.portfolios[0]
        return _position(self.book, market, portfolio, feasible=bool(np.isfinite(solved.unassigned[0])))

    def losses(self, factors: Columns) -> BookLosses:
        chunks = slices(length(factors), scenarios_at_once(self.book))
        parts = concatenate([self._parts(take(factors, rows)) for rows in chunks])
        degenerate = parts.pop("degenerate")
        if self.book.credit is not None:
            return BookLosses(*loss_components(self.base_parts, parts), degenerate)
        loss = self.solver.base_own_funds - parts["own_funds"]
        on_assets = self.solver.base_assets - parts["assets"]
        return BookLosses(loss, {"assets": on_assets, "liabilities": loss - on_assets}, degenerate)

    def _parts(self, factors: Columns) -> dict[str, Array]:
        market = self.book.market(factors)
        solved = match(self.book, self.solver, market)
        if market.credit is None:
            return {"own_funds": solved.unassigned, "assets": solved.total, "degenerate": solved.degenerate}
        portfolios = solved.portfolios if solved.by_slot else market.tiles.place(solved.portfolios)
        adjustment = adjustment_of(market, portfolios, np.isfinite(solved.unassigned))
        return own_funds_parts(self.book, market, adjustment) | {"degenerate": solved.degenerate}


def _position(book: Book, market: Market, portfolio: Array, *, feasible: bool) -> BookPosition:
    adjustment = adjustment_of(market, market.tiles.place(portfolio[None]), np.array([feasible]))
    if market.credit is None:
        assets, liabilities = market.costs[0] @ book.layout.owned, adjustment.assigned[0]
    else:
        assets, liabilities = market.credit.after_default[0], adjustment.liabilities[0]
    return BookPosition(market, portfolio, adjustment, float(assets), float(liabilities))
