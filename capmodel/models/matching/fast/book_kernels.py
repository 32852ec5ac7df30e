"""Compiled loops that turn a book's cash flows into each scenario's matching data. Assets are numbered by slot."""

import numpy as np

from capmodel.arrays import Array
from capmodel.models.matching.fast.compiled import kernel
from capmodel.models.matching.fast.lanes import filled, item, load, store
from capmodel.models.matching.fast.tiles import CASH, LINKED, WIDTH


@kernel
def exponents(moves: Array, yearly: Array, offsets: Array, loadings: Array, positions: Array, logs: Array) -> None:
    """Each scenario's row of `logs`: moves · yearly, then for each slot its offset + its loading · its factor."""
    width = yearly.shape[1]
    for s in range(len(logs)):
        for t in range(width):
            total = 0.0
            for f in range(moves.shape[1]):
                total += moves[s, f] * yearly[f, t]
            logs[s, t] = total
        for i in range(len(offsets)):
            logs[s, np.uint64(width + i)] = offsets[i] + loadings[i] * moves[s, np.uint64(positions[i])]


@kernel
def project(
    growth: Array,
    curve: Array,
    owed: Array,
    linked_owed: Array,
    links: Array,
    limit: float,
    accumulated: bool,
    over_curve: bool,
    discount: Array,
    liabilities: Array,
    needs: Array,
    pricing: Array,
    weights: Array,
) -> None:
    """What depends on the year alone, from `growth`, the exponentials of `exponents`: see Market.

    `pricing` (scenarios, links, years) is D_t for nominal assets and, if inflation moves, D_t · I_t for linked ones.
    """
    years, inflating = len(curve), pricing.shape[1] > LINKED
    for s in range(len(growth)):
        total = 0.0
        for t in range(years):
            index = growth[s, 2 * years + t] if inflating else 1.0
            discount[s, t] = curve[t] * growth[s, t]
            liabilities[s, t] = (owed[t] + linked_owed[t] * (index - 1.0)) * growth[s, years + t]
            total += liabilities[s, t] * discount[s, t]
            needs[s, t] = total
            pricing[s, 0, t] = discount[s, t] if over_curve else 1.0
            if inflating:
                pricing[s, LINKED, t] = pricing[s, 0, t] * index
        for t in range(years - 1):
            needs[s, t] -= limit * total * (discount[s, t] if accumulated else 1.0)
        for group in range(len(links)):
            for t in range(years):
                weights[s, group, t] = 1.0 if links[group] == CASH else discount[s, t]
            for t in range(years if links[group] == LINKED else 0):
                weights[s, group, t] *= growth[s, 2 * years + t]
            for t in range(years, weights.shape[2]):
                weights[s, group, t] = 0.0


@kernel
def price(
    promised: Array, starts: Array, groups: Array, links: Array, growth: Array, pricing: Array, values: Array
) -> None:
    """By Horner's rule in exp(−spread), which ends each row of `growth`. Cash is left at 0."""
    slots = values.shape[1]
    for s in range(len(values)):
        for tile in range(len(groups)):
            ratios = load(growth, (s + 1) * growth.shape[1] - slots + WIDTH * tile)
            total, start, link = filled(0.0), starts[tile], links[groups[tile]]
            origin = (s * pricing.shape[1] + link) * pricing.shape[2]
            if link != CASH:
                for t in range(starts[tile + 1] - start - 1, -1, -1):
                    total = total * ratios + load(promised, WIDTH * (start + t)) * item(pricing, origin + t)
            store(values, s * slots + WIDTH * tile, total * ratios)


@kernel
def assemble(
    cashflows: Array, groups: Array, slots: Array, weights: Array, needs: Array, costs: Array, data: Array
) -> None:
    """data (scenarios, entries), by column and not by slot: cumulative weighted cash flows, then needs, then costs."""
    years, assets = cashflows.shape
    nothing = np.zeros(assets)
    for s in range(len(data)):
        previous = nothing
        for t in range(years):
            row = data[s, t * assets : (t + 1) * assets]
            if weights.shape[1] == 1:
                factor = weights[s, 0, t]
                for i in range(assets):
                    row[i] = previous[i] + cashflows[t, i] * factor
            else:
                for i in range(assets):
                    row[i] = previous[i] + cashflows[t, i] * weights[s, np.uint64(groups[i]), t]
            data[s, years * assets + t] = needs[s, t]
            previous = row
        for i in range(assets):
            data[s, years * (assets + 1) + i] = costs[s, slots[i]]
