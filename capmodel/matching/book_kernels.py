"""Compiled loops that turn a book's cash flows into each scenario's matching data."""

from capmodel.arrays import Array
from capmodel.matching.compiled import kernel


@kernel
def exponents(moves: Array, yearly: Array, spreads: Array, loadings: Array, positions: Array, logs: Array) -> None:
    """Each scenario's row of `logs`: moves · yearly, then each asset's stressed spread, negated."""
    width = yearly.shape[1]
    for s in range(len(logs)):
        for t in range(width):
            total = 0.0
            for f in range(len(moves)):
                total += moves[f, s] * yearly[f, t]
            logs[s, t] = total
        for i in range(len(spreads)):
            logs[s, width + i] = -spreads[i] - loadings[i] * moves[positions[i], s]


@kernel
def price(
    growth: Array,
    cashflows: Array,
    curve: Array,
    owed: Array,
    limit: float,
    over_curve: bool,
    discount: Array,
    needs: Array,
    costs: Array,
) -> None:
    """From `growth`, the exponentials of `exponents`. Assets are priced by Horner's rule."""
    years, assets = cashflows.shape
    for s in range(len(growth)):
        total = 0.0
        for t in range(years):
            discount[s, t] = curve[t] * growth[s, t]
            total += owed[t] * growth[s, years + t] * discount[s, t]
            needs[s, t] = total
        for t in range(years - 1):
            needs[s, t] -= limit * total
        for i in range(assets):
            costs[s, i] = 0.0
        ratios = growth[s, 2 * years :]
        for t in range(years - 1, -1, -1):
            factor = discount[s, t] if over_curve else 1.0
            for i in range(assets):
                costs[s, i] = (costs[s, i] + cashflows[t, i] * factor) * ratios[i]


@kernel
def assemble(cashflows: Array, cash: Array, discount: Array, needs: Array, costs: Array, data: Array) -> None:
    """data (scenarios, entries): cumulative discounted cash flows after `cash` in hand, then needs, then costs."""
    years, assets = cashflows.shape
    for s in range(len(data)):
        previous = cash
        for t in range(years):
            row, factor = data[s, t * assets : (t + 1) * assets], discount[s, t]
            for i in range(assets):
                row[i] = previous[i] + cashflows[t, i] * factor
            data[s, years * assets + t] = needs[s, t]
            previous = row
        for i in range(assets):
            data[s, years * (assets + 1) + i] = costs[s, i]
