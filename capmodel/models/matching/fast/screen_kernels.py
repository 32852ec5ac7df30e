"""Compiled loops that bound the cost of matching, from duals and portfolios found in other scenarios."""

import numpy as np

from capmodel.arrays import Array
from capmodel.models.matching.fast.compiled import kernel


@kernel
def raise_floor(
    duals: Array, needs: Array, costs: Array, worth: Array, lower: Array, upper: Array, least: Array
) -> None:
    """Weak duality: matching costs at least bᵀλ + Σ min(d·lower, d·upper), with d = c − `worth`, which is Aᵀλ."""
    for s in range(len(least)):
        total = 0.0
        for t in range(needs.shape[1]):
            total += duals[s, t] * needs[s, t]
        for i in range(len(lower)):
            reduced = costs[s, i] - worth[s, i]
            total += reduced * (upper[i] if reduced < 0.0 else lower[i])
        least[s] = max(least[s], total)


@kernel
def lower_ceiling(
    anchors: Array,
    portfolios: Array,
    incomes: Array,
    linked_incomes: Array,
    cash: Array,
    discount: Array,
    inflation: Array,
    needs: Array,
    costs: Array,
    most: Array,
) -> None:
    """Find the first of the anchor's portfolios that matches, and blend it with the poorer one before it.

    `portfolios` (anchors, margins, assets) yield `incomes` (anchors, margins, years) and `cash` in hand.
    `linked_incomes` is the part of those that moves with `inflation`; it has no years if none does.
    """
    years, linking = needs.shape[1], linked_incomes.shape[2] > 0
    surplus = np.empty((2, years))
    for s in range(len(most)):
        anchor = anchors[s]
        for margin in range(portfolios.shape[1]):
            this, before = margin % 2, 1 - margin % 2
            held, matches = cash[anchor, margin], True
            for t in range(years):
                held += incomes[anchor, margin, t] * discount[s, t]
                if linking:
                    held += linked_incomes[anchor, margin, t] * discount[s, t] * (inflation[s, t] - 1.0)
                surplus[this, t] = held - needs[s, t]
                matches &= held >= needs[s, t]
            if not matches:
                continue
            share, poorer, cost = 0.0, max(margin - 1, 0), 0.0
            for t in range(years if margin else 0):
                if surplus[before, t] < 0.0:
                    share = max(share, surplus[before, t] / (surplus[before, t] - surplus[this, t]))
            for i in range(costs.shape[1]):
                cost += costs[s, i] * (
                    share * portfolios[anchor, margin, i] + (1 - share) * portfolios[anchor, poorer, i]
                )
            most[s] = min(most[s], cost)
            break
