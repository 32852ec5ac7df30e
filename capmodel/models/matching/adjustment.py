"""The matching adjustment, and the own funds of a book whose liabilities are valued with it.

The adjustment is the single rate that equates the liabilities' cash flows to the assigned assets' value, less the one
that equates them to their risk-free value, less the residual fundamental spread: the part that was not taken from the
assets' cash flows as defaults. Rates are annually compounded fractions.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from capmodel.arrays import Array
from capmodel.models.matching.book import Book
from capmodel.models.matching.market import Market


@dataclass(frozen=True)
class Adjustment:
    """One entry per scenario. With no matching portfolio, the assigned value and the liabilities are infinite."""

    assigned: Array  # the assigned assets' market value
    residual_spread: Array
    risk_free: Array  # the liabilities' value on the curve
    risk_free_rate: Array  # the single rate that gives it
    rate: Array  # the adjustment
    liabilities: Array  # their value with it added to every spot rate


def adjustment_at(market: Market, assigned: Array, residual_spread: Array) -> Adjustment:
    """For payments of one sign, the liabilities' value rises with both arguments (scenarios,)."""
    from capmodel.models.matching.fast.adjustment_kernels import adjust

    results = np.empty((4, len(assigned)))
    adjust(market.liabilities, market.discount, np.ascontiguousarray(assigned), residual_spread, results)
    # Payments of both signs may have several single rates, or none.
    results[1:, (market.liabilities < 0).any(axis=1)] = np.nan
    risk_free, risk_free_rate, rate, value = results
    # The value is undefined where the rates leave their range, and takes its limit there.
    limit = np.where(assigned < risk_free, 0.0, np.inf)
    return Adjustment(
        assigned, residual_spread, risk_free, risk_free_rate, rate, np.where(np.isnan(value), limit, value)
    )


def adjustment_of(market: Market, portfolios: Array, feasible: Array) -> Adjustment:
    """Of portfolios (scenarios, slots). Their residual spread is the average over the assigned cash flows, weighted by
    market value times term."""
    from capmodel.models.matching.fast.adjustment_kernels import weigh

    credit = market.credit
    if credit is None:
        assigned = (portfolios * market.slot_costs).sum(axis=1)
        return adjustment_at(market, np.where(feasible, assigned, np.inf), np.zeros(len(assigned)))
    sums = np.empty((3, len(portfolios)))
    weigh(portfolios, credit.values, credit.exposures, credit.charges, sums)
    assigned, exposure, charge = sums
    residual_spread = np.divide(charge, exposure, out=credit.average.copy(), where=exposure > 0)
    return adjustment_at(market, np.where(feasible, assigned, np.inf), residual_spread)


def own_funds_parts(book: Book, market: Market, adjustment: Adjustment) -> dict[str, Array]:
    """Amounts (scenarios,) that add up to the own funds of a book with a fundamental spread."""
    credit = market.credit
    assert credit is not None and book.credit is not None
    parts = {"asset_rates": credit.after_rates, "widening": credit.after_widening - credit.after_rates}
    if book.credit.migration is not None:
        parts["downgrade"] = credit.after_downgrade - credit.after_widening
        parts["default"] = credit.after_default - credit.after_downgrade
    return parts | {"liabilities": -adjustment.risk_free, "adjustment": adjustment.risk_free - adjustment.liabilities}


def loss_components(today: Mapping[str, float], parts: Mapping[str, Array]) -> tuple[Array, dict[str, Array]]:
    """The loss, and the fall in each part of own funds."""
    components = {name: today[name] - values for name, values in parts.items()}
    loss = np.zeros_like(components["liabilities"])
    for values in components.values():
        loss += values
    return loss, components
