"""The shortcut of `pivots` for a large book, worked from its cash flows.

Only the rows that come to bind are built, and only the columns that move. Assets are numbered by slot: see `tiles`.
Nothing here is trusted: `certificate` checks each answer on the full problem.
"""

import numpy as np

from capmodel.arrays import Array
from capmodel.models.matching.fast.basis import Basis, clear, invert
from capmodel.models.matching.fast.compiled import inlined, kernel
from capmodel.models.matching.fast.lanes import at_most, filled, if_below, item, lane, load, lowest_bit, store
from capmodel.models.matching.fast.products import add_income, build_row, times_portfolio
from capmodel.models.matching.fast.steps import (
    GAVE_UP,
    INFEASIBLE,
    OPTIMAL,
    REFRESH,
    first_blocking,
    first_freed,
    free_row,
    set_prices,
    shed_row,
    take_asset,
    worst_breach,
    write_duals,
    write_optimum,
)
from capmodel.models.matching.fast.tiles import WIDTH

_FAR = 1e300
_WORD = 64


@inlined
def _combine(matrix: Array, rows: Array, multiples: Array, count: int, total: Array) -> None:
    """total = Σ multiples[r] · matrix[rows[r]], four tiles at a time so that the sums overlap."""
    slots = len(total)
    whole = slots - slots % (4 * WIDTH)
    for j in range(0, whole, 4 * WIDTH):
        first = second = third = fourth = filled(0.0)
        for r in range(count):
            at, multiple = item(rows, r) * slots + j, item(multiples, r)
            first += load(matrix, at) * multiple
            second += load(matrix, at + WIDTH) * multiple
            third += load(matrix, at + 2 * WIDTH) * multiple
            fourth += load(matrix, at + 3 * WIDTH) * multiple
        store(total, j, first)
        store(total, j + WIDTH, second)
        store(total, j + 2 * WIDTH, third)
        store(total, j + 3 * WIDTH, fourth)
    for j in range(whole, slots, WIDTH):
        first = filled(0.0)
        for r in range(count):
            first += load(matrix, item(rows, r) * slots + j) * item(multiples, r)
        store(total, j, first)


@inlined
def _breakpoints(
    reduced: Array, rates: Array, room: Array, least_rate: float, slope: float, steps: Array, drops: Array
) -> tuple[float, float]:
    """The step at which each asset changes sides, and what that takes off the slope.

    Returns the first step at which one asset blocks alone, and a step within which lie some of the nearest.
    """
    alone = nearest = filled(np.inf)
    for j in range(0, len(rates), WIDTH):
        rate = load(rates, j)
        drop = rate * load(room, j)
        step = if_below(least_rate, drop, load(reduced, j) / rate, np.inf)
        store(steps, j, step)
        store(drops, j, drop)
        nearest = if_below(step, nearest, step, nearest)
        blocking = if_below(drop, slope, np.inf, step)
        alone = if_below(blocking, alone, blocking, alone)
    cap, reach = _FAR, 0.0
    for at in range(WIDTH):
        cap = min(cap, lane(alone, at))
        reach = max(reach, lane(nearest, at))
    return cap, reach


@inlined
def _candidates(steps: Array, drops: Array, slope: float, reach: float, cap: float, order: Array) -> int:
    """List in `order` the assets within `reach`, widened as far as `cap` until they use up the slope."""
    while True:
        reach = min(reach, cap)
        count, passed = 0, 0.0
        for start in range(0, len(steps), _WORD):
            bits = 0
            for j in range(start, min(start + _WORD, len(steps)), WIDTH):
                bits |= at_most(load(steps, j), reach) << (j - start)
            while bits:
                asset = start + lowest_bit(bits)
                order[np.uint64(count)] = asset
                passed += item(drops, asset)
                count += 1
                bits &= bits - 1
        if passed >= slope or not reach < cap:
            return count
        reach = reach * max(2.0, slope / passed) if reach > 0.0 else cap


@inlined
def _set_column(by_slot: Array, weights: Array, asset: int, group: int, m: int, columns: Array, slot: int) -> None:
    years, running = by_slot.shape[1], 0.0
    for t in range(m):
        running += item(by_slot, asset * years + t) * item(weights, group * years + t)
        columns[np.uint64(slot), np.uint64(t)] = running


@kernel
def repair_book(
    flows: Array,
    starts: Array,
    groups: Array,
    by_slot: Array,
    all_weights: Array,
    all_needs: Array,
    all_costs: Array,
    lower: Array,
    upper: Array,
    basis: Basis,
    binding: Array,
    marginal: Array,
    portfolios: Array,
    duals: Array,
    claims: Array,
) -> int:
    """Pivot each scenario from the basis (binding, marginal), and write what `pivots.repair` does.

    Returns the number of pivots. `room` is how far each asset can move from its bound, and is 0 for marginal ones.
    """
    m, n = duals.shape[1], len(lower)
    rows, assets, columns, gaps = basis.rows, basis.assets, basis.columns, basis.gaps
    prices, direction = basis.prices, basis.direction
    matrix, built, lanes = np.empty((m, n)), np.empty(m, np.int64), np.empty((m, WIDTH))
    income, order = np.empty(by_slot.shape[1]), np.empty(n, np.int64)
    clear(income, 0, len(income))
    reduced, rates, room, steps, drops = np.empty(n), np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    pivots = 0
    for s in range(len(claims)):
        weights, costs, portfolio, dual = all_weights[s], all_costs[s], portfolios[s], duals[s]
        k, started = len(binding), False
        claims[s] = GAVE_UP
        for i in range(m):
            built[i] = False
        for r in range(k):
            rows[r], assets[r] = binding[r], marginal[r]
            build_row(flows, starts, groups, weights, rows[r], built, matrix)
        for pivot in range(50 + 10 * m):
            if pivot % REFRESH == 0 and not invert(basis, k, matrix):
                break
            set_prices(basis, k, costs)
            if not started:
                if shed_row(basis, k):
                    k -= 1
                    continue
                started = True
                _combine(matrix, rows, prices, k, reduced)
                for j in range(0, n, WIDTH):
                    cost, least, most = load(costs, j) - load(reduced, j), load(lower, j), load(upper, j)
                    store(reduced, j, cost)
                    store(portfolio, j, if_below(cost, 0.0, most, least))
                    store(room, j, if_below(cost, 0.0, least - most, most - least))
                for p in range(k):
                    portfolio[assets[p]], room[assets[p]] = 0.0, 0.0
                    _set_column(by_slot, weights, assets[p], groups[assets[p] // WIDTH], m, columns, p)
                times_portfolio(flows, starts, groups, weights, portfolio, lanes, gaps)
                for i in range(m):
                    gaps[i] = all_needs[s, i] - gaps[i]

            slope, leaving, entering_row, above = worst_breach(basis, k, lower, upper)
            if leaving < 0 and entering_row < 0:
                write_optimum(basis, k, lower, upper, portfolio, dual)
                claims[s] = OPTIMAL
                break
            pivots += 1
            if entering_row >= 0 and not built[entering_row]:
                build_row(flows, starts, groups, weights, entering_row, built, matrix)

            # Move the prices along `direction`; reduced costs then fall at `rates`.
            moving = k + (leaving < 0)
            step, freed, size = first_freed(basis, k, moving)
            _combine(matrix, rows, direction, moving, rates)
            cap, reach = _breakpoints(reduced, rates, room, 1e-14 * size, slope, steps, drops)
            count = _candidates(steps, drops, slope, reach, min(cap, step), order)
            passed = first_blocking(steps, drops, order, count, slope)
            if passed == count and freed < 0:
                write_duals(rows, direction, moving, dual)
                claims[s] = INFEASIBLE
                break
            if passed < count:
                step = max(steps[order[passed]], 0.0)
            for j in range(0, n, WIDTH):
                store(reduced, j, load(reduced, j) - load(rates, j) * step)

            for position in range(passed):
                asset = order[position]
                add_income(by_slot, weights, asset, groups[asset // WIDTH], room[asset], income)
                portfolio[asset] = upper[asset] if room[asset] > 0.0 else lower[asset]
                room[asset] = -room[asset]
            if leaving >= 0:
                asset = assets[leaving]
                portfolio[asset] = upper[asset] if above else lower[asset]
                room[asset] = (lower[asset] if above else upper[asset]) - portfolio[asset]
                add_income(by_slot, weights, asset, groups[asset // WIDTH], portfolio[asset], income)
            slot = leaving
            if passed < count:
                asset = order[passed]
                slot = take_asset(basis, k, matrix, asset, leaving, rates[asset])
                k = moving
                add_income(by_slot, weights, asset, groups[asset // WIDTH], -portfolio[asset], income)
                portfolio[asset], room[asset] = 0.0, 0.0
            else:
                k = free_row(basis, k, freed, leaving)
            if slot >= 0:
                _set_column(by_slot, weights, assets[slot], groups[assets[slot] // WIDTH], m, columns, slot)
            gained = 0.0
            for i in range(m):
                gained += income[i]
                gaps[i] -= gained
                income[i] = 0.0
    return pivots
