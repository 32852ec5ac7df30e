"""Derivatives of own funds by a book's inputs, read from the duals (Crispin 2023, Lemma 5)."""

from dataclasses import dataclass

import numpy as np

from capmodel.arrays import Array, Columns, slices, take
from capmodel.models.matching.book import Book
from capmodel.models.matching.solver import Solver


@dataclass(frozen=True)
class Sensitivities:
    """Own funds gained per unit of each input, the other inputs fixed and spreads solved afresh."""

    values: Array  # (assets,)
    cashflows: Array  # (years, assets)
    liabilities: Array  # (years,)


def own_funds_sensitivities(book: Book, solver: Solver, scenarios: Columns, weights: Array) -> Sensitivities:
    """The weighted sum, over feasible scenarios, of each one's derivatives. For a book with no fundamental spread."""
    assert book.credit is None
    linked_share = 0.0 if book.linked_liabilities is None else book.linked_liabilities
    count, years = len(book.assets), book.years[:, None]
    base_prices = np.exp(-years * book.spreads) * (book.discount[:, None] if book.spread_pricing else 1.0)
    base_duration = (years * book.cashflows * base_prices).sum(axis=0)
    values, cashflows, liabilities = np.zeros(count), np.zeros_like(book.cashflows), np.zeros(len(years))
    for rows in slices(len(weights), solver.layout.chunk):
        part, weight = take(scenarios, rows), weights[rows, None]
        market, solved = book.market(part), solver.solve(book.data(part))
        assigned, duals = solved.portfolios[:, :count], solved.duals
        # Cash in year t counts in every row from t on.
        later = np.cumsum(duals[:, ::-1], axis=1)[:, ::-1]
        prices = market.spread_discount[:, None, :count] ** years
        if book.spread_pricing:
            prices *= market.discount[:, :, None]
        index = np.where(book.linked[:count], market.inflation[:, :, None], 1.0)
        prices *= index
        # A new value or cash flow moves the spread, which the scenario feels by its own duration.
        passed_on = (years * book.cashflows * prices).sum(axis=1) / base_duration
        free = weight * (1 - assigned)
        values += (free * passed_on).sum(axis=0)
        cashflows += np.einsum("si,sti->ti", free, prices - passed_on[:, None, :] * base_prices)
        cashflows += np.einsum("st,si,sti->ti", weight * later * market.discount, assigned, index) * book.survival
        limited = duals * market.discount if book.accumulated else duals
        allowance = book.shortfall_limit * limited[:, :-1].sum(axis=1, keepdims=True)
        growth = market.liability_growth * (1 + linked_share * (market.inflation - 1))
        liabilities -= (weight * (later - allowance) * market.discount * growth).sum(axis=0)
    return Sensitivities(values, cashflows, liabilities)
