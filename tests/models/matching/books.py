"""The bundled books, and a plain, slow valuation that shares no code with the package."""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy.optimize import brentq, linprog

from capmodel.models.matching.build import build_book
from capmodel.models.matching.valuation import ValuedBook
from tests.support import EXAMPLES, load_config


def book_of(path):
    config = load_config(path)
    return build_book(config.settings.model, config.document.where, config.settings.valuation_date, None)


@cache
def example_book(name):
    """With the paper's limit on the shortfall, for which the reference losses are."""
    return replace(book_of(EXAMPLES / name / "config.yaml"), accumulated=False)


def valued(book):
    return ValuedBook.at_base(book, dict.fromkeys(book.factors, 0.0))


def solver_of(book):
    return valued(book).solver


def losses(book, scenarios):
    return valued(book).losses(scenarios).loss


def plain_own_funds(book, scenario):
    years = np.arange(1, len(book.discount) + 1)
    discount = book.discount * np.exp(-years * sum(each * scenario[name] for name, each in book.curve_shocks.items()))
    owed = book.liabilities * np.exp(sum(each * scenario[name] for name, each in book.liability_shocks.items()))
    values = []
    for flows, value, factor, loading in zip(
        book.cashflows.T, book.values, book.asset_factors, book.loadings, strict=True
    ):
        before, after = (flows * (each if book.spread_pricing else 1) for each in (book.discount, discount))
        spread = brentq(lambda s, flows=before, value=value: flows @ np.exp(-s * years) - value, -1, 2, xtol=1e-15)
        values.append(after @ np.exp(-(spread + loading * scenario[factor]) * years))
    needs = np.cumsum(owed * discount)
    needs[:-1] -= book.shortfall_limit * needs[-1]
    matrix = np.cumsum(book.cashflows * book.survival * discount[:, None], axis=0)
    costs, limits = list(values), list(zip(book.lower, book.upper, strict=True))
    if book.injection_penalty is not None:
        matrix, costs, limits = (
            np.c_[matrix, np.ones(len(years))],
            [*costs, 1 + book.injection_penalty],
            [*limits, (0, None)],
        )
    solved = linprog(costs, A_ub=-matrix, b_ub=-needs, bounds=limits)
    return sum(values) - solved.fun if solved.status == 0 else -np.inf
