"""A book's programmes: the shortcut on its cash flows, its check, and `Solver` for whatever fails the check."""

from dataclasses import dataclass

import numpy as np

from capmodel.arrays import Array
from capmodel.models.matching.book import Book
from capmodel.models.matching.market import Market
from capmodel.models.matching.solver import Solver

# A programme with fewer entries than this is quicker to build whole.
_SMALL = 400


@dataclass(frozen=True)
class Matches:
    """One row per scenario. Where there is no matching portfolio, `unassigned` is −inf."""

    unassigned: Array  # Σ c (owned − α): own funds, unless there is a fundamental spread
    total: Array  # Σ c · owned
    degenerate: Array
    portfolios: Array  # by column, or by slot if `by_slot`
    by_slot: bool
    retried: int = 0  # scenarios in which the shortcut on cash flows failed its check


def scenarios_at_once(book: Book) -> int:
    """As many as keep a market in the processor's cache."""
    if book.layout.entries < _SMALL:
        return book.layout.chunk
    return max(8, 65_536 // book.pricer.tiles.size)


def match(book: Book, solver: Solver, market: Market) -> Matches:
    """Solve each scenario of a market, from the base scenario's basis."""
    pricer, tiles = book.pricer, market.tiles
    if book.layout.entries < _SMALL:
        solved = solver.solve(pricer.data(market))
        return Matches(solved.own_funds, solved.assets, solved.degenerate, solved.portfolios, by_slot=False)

    from capmodel.models.matching.fast.basis import empty_basis
    from capmodel.models.matching.fast.book_pivots import repair_book
    from capmodel.models.matching.fast.certificate import certify_book

    count = len(market.needs)
    portfolios, duals = np.zeros((count, tiles.size)), np.zeros(market.needs.shape)
    claims, results = np.empty(count, dtype=np.int64), np.empty((count, 4))
    cashflows = pricer.flows, tiles.starts, tiles.groups
    problem = market.weights, market.needs, market.slot_costs, pricer.lower, pricer.upper
    start = solver.base.binding.astype(np.int64), tiles.slots[solver.base.marginal.astype(np.int64)]
    repair_book(*cashflows, pricer.by_slot, *problem, empty_basis(solver.scales), *start, portfolios, duals, claims)
    certify_book(*cashflows, *problem, pricer.owned, solver.scales, portfolios, duals, claims, results)

    proved, unassigned, total, degenerate = results.T
    failed = np.flatnonzero(proved == 0)
    for row in failed:
        solved = solver.solve(pricer.data(market, slice(row, row + 1)))
        unassigned[row], total[row], degenerate[row] = solved.own_funds[0], solved.assets[0], solved.degenerate[0]
        portfolios[row] = tiles.place(solved.portfolios[0])
    return Matches(unassigned, total, degenerate > 0, portfolios, by_slot=True, retried=len(failed))
