"""Compiled loops that turn a book's cash flows into each scenario's matching data."""

from capmodel.arrays import Array
from capmodel.matching.compiled import kernel


@kernel
def price(cashflows: Array, discount: Array, ratios: Array, values: Array) -> None:
    """values[s, i] = Σ_t cashflows[t, i] · discount[s, t] · ratios[s, i]^(t + 1), by Horner's rule."""
    years, assets = cashflows.shape
    for s in range(len(values)):
        value, ratio = values[s], ratios[s]
        for i in range(assets):
            value[i] = 0.0
        for t in range(years - 1, -1, -1):
            factor = discount[s, t]
            for i in range(assets):
                value[i] = (value[i] + cashflows[t, i] * factor) * ratio[i]


@kernel
def assemble(cashflows: Array, cash: Array, discount: Array, needs: Array, costs: Array, data: Array) -> None:
    """Rows of flat data: cumulative discounted cash flows after `cash` in hand, then needs, then costs."""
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
