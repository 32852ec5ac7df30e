"""Derivatives of own funds by a book's inputs, read from the duals (Crispin 2023, Lemma 5)."""

from dataclasses import dataclass

import numpy as np

from capmodel.arrays import Array, Columns, slices, take
from capmodel.matching.book import Book
from capmodel.matching.solver import Solver


@dataclass(frozen=True)
class Sensitivities:
    """Own funds gained per unit of each input, the other inputs fixed and spreads solved afresh."""

    values: Array  # (assets,)
    cashflows: Array  # (years, assets)
    liabilities: Array  # (years,)


def own_funds_sensitivities(book: Book, solver: Solver, scenarios: Columns, weights: Array) -> Sensitivities:
    """The weighted sum, over feasible scenarios, of each one's derivatives."""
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
        prices = market.spread_discount[:, None, :] ** years
        if book.spread_pricing:
            prices *= market.discount[:, :, None]
        # A new value or cash flow moves the spread, which the scenario feels by its own duration.
        passed_on = (years * book.cashflows * prices).sum(axis=1) / base_duration
        free = weight * (1 - assigned)
        values += (free * passed_on).sum(axis=0)
        cashflows += np.einsum("si,sti->ti", free, prices - passed_on[:, None, :] * base_prices)
        cashflows += (weight * later * market.discount).T @ assigned * book.survival
        allowance = book.shortfall_limit * duals[:, :-1].sum(axis=1, keepdims=True)
        liabilities -= (weight * (later - allowance) * market.discount * market.liability_growth).sum(axis=0)
    return Sensitivities(values, cashflows, liabilities)
