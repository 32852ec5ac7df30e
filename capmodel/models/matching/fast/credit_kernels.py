"""Compiled loops that carry a priced book through migration, and weigh its fundamental spreads."""

import numpy as np

from capmodel.arrays import Array
from capmodel.models.matching.credit import FIXED
from capmodel.models.matching.fast.basis import clear
from capmodel.models.matching.fast.compiled import inlined, kernel
from capmodel.models.matching.fast.lanes import filled, if_below, item, load, store, total
from capmodel.models.matching.fast.tiles import WIDTH


@inlined
def _mix_ratings(
    shares: Array,
    rating: int,
    destinations: Array,
    counted: Array,
    residual: Array,
    pass_through: Array,
    widening: Array,
    discounts: Array,
    mixed: Array,
) -> None:
    """Over the other ratings that a class moves to, by year: its spread discount, that times its residual spread,
    and the share of its cash flows that counts. These are the rows of `mixed`. Years are padded."""
    years = mixed.shape[1]
    for t in range(0, years, WIDTH):
        price = charge = count = filled(0.0)
        for k in range(len(destinations)):
            if k != rating:
                joined, share = destinations[k], shares[k]
                part = load(discounts, k * years + t) * share
                price += part
                charge += part * (load(residual, joined * years + t) + pass_through[joined] * max(widening[k], 0.0))
                count += load(counted, joined * years + t) * share
        store(mixed, t, price)
        store(mixed, years + t, charge)
        store(mixed, 2 * years + t, count)


@kernel
def revalue(
    promised: Array,
    rebased: Array,
    starts: Array,
    groups: Array,
    links: Array,
    classes: Array,
    counted: Array,
    residual: Array,
    pass_through: Array,
    ratings: Array,
    destinations: Array,
    rating_spreads: Array,
    all_shares: Array,
    rating_widening: Array,
    widening: Array,
    taken: Array,
    growth: Array,
    pricing: Array,
    weights: Array,
    values: Array,
    exposures: Array,
    charges: Array,
    totals: Array,
) -> None:
    """Update `weights` and `values` from those of `price`, and fill `exposures` and `charges`: see CreditValues.

    `rebased` is the promised cash flows discounted at each asset's spread over its rating's. `taken` is the part of
    each asset's fundamental spread that its own default rate takes. `totals` (scenarios, 2) gets the value of the
    holdings before migration, and of those that default.
    """
    years, slots, count = counted.shape[1], values.shape[1], len(rating_spreads)
    discounts, mixed, curves = np.empty((count, years)), np.empty((3, years)), np.empty((5, years))
    for s in range(len(values)):
        for k in range(count):
            ratio, running = np.exp(-rating_spreads[k] - rating_widening[s, k]), 1.0
            for t in range(years):
                running *= ratio
                discounts[k, t] = running
        before = defaulted = filled(0.0)
        ready, own, moving, stay, default = -1, 0, False, 1.0, 0.0
        for tile in range(len(groups)):
            group = groups[tile]
            at = s * slots + WIDTH * tile
            if classes[group] < 0:  # cash
                store(exposures, at, filled(0.0))
                store(charges, at, filled(0.0))
                continue
            if group != ready:
                ready, own = group, classes[group]
                rating = ratings[own]
                moving, stay, default = rating != FIXED, 1.0, 0.0
                clear(mixed, 0, mixed.size)
                if moving:
                    shares = all_shares[s, rating]
                    stay, default = shares[rating], shares[count]
                    moves, joins = rating_widening[s], destinations[own]
                    _mix_ratings(shares, rating, joins, counted, residual, pass_through, moves, discounts, mixed)
                link = links[group]
                for t in range(pricing.shape[2]):
                    factor = pricing[s, link, t]
                    curves[0, t] = factor * (t + 1)
                    curves[1, t] = factor * (t + 1) * residual[own, t]
                    curves[2, t] = factor * mixed[0, t]
                    curves[3, t] = factor * (t + 1) * mixed[0, t]
                    curves[4, t] = factor * (t + 1) * mixed[1, t]
                    weights[s, group, t] *= stay * counted[own, t] + mixed[2, t]

            start, term = starts[tile], starts[tile + 1] - starts[tile]
            ratios = load(growth, (s + 1) * growth.shape[1] - slots + WIDTH * tile)
            exposure = charge = filled(0.0)
            for t in range(term - 1, -1, -1):
                flow = load(promised, WIDTH * (start + t))
                exposure = exposure * ratios + flow * item(curves, t)
                charge = charge * ratios + flow * item(curves, years + t)
            exposure *= ratios * stay
            widened = load(widening, at)
            charge = charge * ratios * stay + exposure * if_below(widened, 0.0, 0.0, widened) * pass_through[own]
            value = load(values, at)
            before += value
            defaulted += value * default
            value *= stay
            for t in range(term if moving else 0):
                flow = load(rebased, WIDTH * (start + t))
                value += flow * item(curves, 2 * years + t)
                exposure += flow * item(curves, 3 * years + t)
                charge += flow * item(curves, 4 * years + t)
            charge -= exposure * load(taken, WIDTH * tile)
            store(values, at, value)
            store(exposures, at, exposure)
            store(charges, at, if_below(charge, 0.0, 0.0, charge))
        totals[s, 0], totals[s, 1] = total(before), total(defaulted)


@kernel
def net_costs(values: Array, exposures: Array, charges: Array, upper: Array, average: Array, costs: Array) -> None:
    """Each asset's value, plus what its residual spread above the eligible assets' `average` adds to liabilities."""
    for s in range(len(values)):
        exposure, charge = 0.0, 0.0
        for j in range(len(upper)):
            exposure += upper[j] * exposures[s, j]
            charge += upper[j] * charges[s, j]
        spread = charge / exposure if exposure > 0.0 else 0.0
        average[s] = spread
        for j in range(len(upper)):
            costs[s, j] = values[s, j] + (charges[s, j] - spread * exposures[s, j])
