"""The PRA's matching Tests 1 and 3 on one portfolio: SS7/18, Solvency II: Matching adjustment, appendix 1.

Test 1 has been checked against the text of November 2024. Test 3 and its range have not been checked against any.
"""

from dataclasses import dataclass

import numpy as np

from capmodel.arrays import Array
from capmodel.models.matching.adjustment import Adjustment, adjustment_at
from capmodel.models.matching.book import Book
from capmodel.models.matching.market import Market

TEST_1_LIMIT = 0.03
TEST_3_RANGE = (0.99, 1.0)
# A binding row is met only to the solver's tolerance.
_ROUNDING = 1e-8


@dataclass(frozen=True)
class MatchingTests:
    test_1_shortfall: float  # the highest accumulated shortfall, as a share of the liabilities' risk-free value
    test_1_year: int | None  # the first in which it is reached; None if there is no shortfall
    test_1_passed: bool
    test_3_scaling: float  # the factor on the assigned assets at which surpluses and shortfalls are worth 0 in all
    test_3_assets: float  # their value, so scaled
    test_3_adjustment: float  # the notional adjustment that they give
    test_3_passed: bool


def discounted_surplus(book: Book, market: Market, portfolio: Array) -> Array:
    """(years,) the cumulative discounted surplus of a portfolio (columns,), in a market of one scenario."""
    net = book.pricer.income(market, 0, portfolio) - market.liabilities[0]
    surplus: Array = book.cash @ portfolio + np.cumsum(net * market.discount[0])
    return surplus


def matching_tests(book: Book, market: Market, portfolio: Array, adjustment: Adjustment) -> MatchingTests:
    surplus, risk_free = discounted_surplus(book, market, portfolio), adjustment.risk_free[0]
    with np.errstate(divide="ignore", invalid="ignore"):
        shortfalls = -surplus / market.discount[0] / risk_free
        scaling = risk_free / (risk_free + surplus[-1])
    highest = float(shortfalls.max())
    short = highest > _ROUNDING
    notional = adjustment_at(market, scaling * adjustment.assigned, adjustment.residual_spread)
    return MatchingTests(
        test_1_shortfall=highest if short else 0.0,
        test_1_year=int(np.argmax(shortfalls >= highest - _ROUNDING)) + 1 if short else None,
        test_1_passed=highest <= TEST_1_LIMIT + _ROUNDING,
        test_3_scaling=float(scaling),
        test_3_assets=float(notional.assigned[0]),
        test_3_adjustment=float(notional.rate[0]),
        test_3_passed=bool(TEST_3_RANGE[0] - _ROUNDING <= scaling <= TEST_3_RANGE[1] + _ROUNDING),
    )
