"""The steps of a dual simplex pivot that work on the basis alone, however the matrix is held."""

import numpy as np

from capmodel.arrays import Array
from capmodel.models.matching.fast.basis import Basis, add_multiple, clear, dot, grow, shrink, swap_asset, swap_row
from capmodel.models.matching.fast.compiled import inlined
from capmodel.models.matching.fast.lanes import at_most, filled, item, load, lowest_bit, store, total
from capmodel.models.matching.fast.tiles import WIDTH

GAVE_UP, OPTIMAL, INFEASIBLE = 0, 1, 2
# Updates gather rounding, so the inverse is made afresh after this many.
REFRESH = 32
_TOLERANCE = 1e-12


@inlined
def set_prices(basis: Basis, k: int, costs: Array) -> None:
    size = len(basis.rows)
    for r in range(0, k, WIDTH):
        prices = filled(0.0)
        for p in range(k):
            prices += load(basis.inverse, p * size + r) * item(costs, item(basis.assets, p))
        store(basis.prices, r, prices)


@inlined
def shed_row(basis: Basis, k: int) -> bool:
    """Drop the row whose price is most negative, with one asset. False if none is: the basis is dual feasible."""
    worst, prices = -1, basis.prices
    for r in range(k):
        if prices[r] < 0.0 and (worst < 0 or prices[r] < prices[worst]):
            worst = r
    if worst < 0:
        return False
    best = 0
    for p in range(k):
        if abs(basis.inverse[p, worst]) > abs(basis.inverse[best, worst]):
            best = p
    shrink(basis, k, best, worst)
    return True


@inlined
def _squared_norm(array: Array, start: int, gathered: Array, k: int) -> float:
    """Of k values, each times its binding row's scale."""
    running = filled(0.0)
    for r in range(0, k, WIDTH):
        scaled = load(array, start + r) * load(gathered, gathered.shape[1] + r)
        running += scaled * scaled
    return total(running)


@inlined
def _shortest_row(basis: Basis, k: int) -> int:
    """The row that the marginal holdings leave furthest short for its scale, or −1."""
    size, shortfalls = len(basis.rows), basis.shortfalls
    short, worst = -1, _TOLERANCE
    for start in range(0, size, WIDTH):
        left = load(basis.gaps, start)
        for p in range(k):
            left -= load(basis.columns, p * size + start) * item(basis.holdings, p)
        store(shortfalls, start, left)
        bits = at_most(load(basis.scales, start) * worst - left, 0.0)
        while bits:
            row = start + lowest_bit(bits)
            bits &= bits - 1
            share = item(shortfalls, row) / item(basis.scales, row)
            for r in range(k if share > worst else 0):
                share *= item(basis.rows, r) != row  # a binding row is short only by rounding
            if share > worst:
                short, worst = row, share
    return short


@inlined
def worst_breach(basis: Basis, k: int, lower: Array, upper: Array) -> tuple[float, int, int, bool]:
    """By steepest edge: a marginal asset out of bounds, or a row short.

    Returns the breach, the asset's slot or −1, the row or −1, and whether the asset is above its upper bound. Sets the
    holdings, and the direction in which prices must move. A short row is put in slot k.
    """
    inverse, direction, gathered, size = basis.inverse, basis.direction, basis.gathered, len(basis.rows)
    clear(gathered, 0, k)
    for r in range(k):
        gathered[0, r] = item(basis.gaps, item(basis.rows, r))
        gathered[1, r] = item(basis.scales, item(basis.rows, r))
    score, slope, leaving, above = 0.0, 0.0, -1, False
    for p in range(k):
        holding, asset = dot(inverse, p * size, gathered, 0, k), item(basis.assets, p)
        basis.holdings[p] = holding
        breach = max(item(lower, asset) - holding, holding - item(upper, asset))
        if breach > _TOLERANCE:
            steepness = breach * breach / _squared_norm(inverse, p * size, gathered, k)
            if steepness > score:
                score, slope, leaving, above = steepness, breach, p, holding > item(upper, asset)

    short = _shortest_row(basis, k)
    if short >= 0:
        clear(direction, 0, k + 1)
        for p in range(k):
            add_multiple(direction, 0, inverse, p * size, -item(basis.columns, p * size + short), k)
        shortfall = basis.shortfalls[short]
        if shortfall**2 > score * (basis.scales[short] ** 2 + _squared_norm(direction, 0, gathered, k)):
            basis.rows[k], direction[k] = short, 1.0
            return shortfall, -1, short, False
    if leaving >= 0:
        clear(direction, 0, k)
        add_multiple(direction, 0, inverse, leaving * size, 1.0 if above else -1.0, k)
    return slope, leaving, -1, above


@inlined
def first_freed(basis: Basis, k: int, moving: int) -> tuple[float, int, float]:
    """The step at which a binding row's price reaches 0, that row's slot or −1, and the direction's size."""
    step, freed, size = np.inf, -1, 0.0
    for r in range(moving):
        size += abs(item(basis.direction, r)) * item(basis.scales, item(basis.rows, r))
    for r in range(k):
        fall, price = -item(basis.direction, r), item(basis.prices, r)
        if (fall * item(basis.scales, item(basis.rows, r)) > 1e-13 * size) & (price < step * fall):
            step, freed = max(price, 0.0) / fall, r
    return step, freed, size


@inlined
def first_blocking(steps: Array, drops: Array, order: Array, count: int, slope: float) -> int:
    """The long-step ratio test, by quickselect.

    The dual objective rises at `slope`, less drops[j] for each asset passed at steps[j]. Reorders
    `order` so that passed assets come first, and returns how many they are: `count` if none blocks.
    """
    low, high = 0, count
    while low < high:
        middle = (low + high) // 2
        order[middle], order[high - 1] = order[high - 1], order[middle]
        pivot, split, passed = order[high - 1], low, 0.0
        limit = steps[pivot]
        for position in range(low, high - 1):
            asset = item(order, position)
            earlier = item(steps, asset) < limit
            order[np.uint64(position)] = item(order, split)
            order[np.uint64(split)] = asset
            split += earlier
            passed += item(drops, asset) * earlier
        order[high - 1] = order[split]
        order[split] = pivot
        if passed >= slope:
            high = split
        elif passed + drops[pivot] >= slope:
            return split
        else:
            slope -= passed + drops[pivot]
            low = split + 1
    return low


@inlined
def take_asset(basis: Basis, k: int, matrix: Array, asset: int, leaving: int, rate: float) -> int:
    """Make `asset` marginal, in the `leaving` one's slot or else beside the short row. Returns its slot."""
    size, column = len(basis.rows), basis.holdings
    for r in range(k):
        basis.gathered[0, r] = item(matrix, item(basis.rows, r) * matrix.shape[1] + asset)
    for p in range(k):
        column[p] = dot(basis.inverse, p * size, basis.gathered, 0, k)
    slot = leaving
    if leaving < 0:
        grow(basis.inverse, k, column, basis.direction, rate)
        slot = k
    else:
        swap_asset(basis.inverse, k, leaving, column)
    basis.assets[slot] = asset
    return slot


@inlined
def free_row(basis: Basis, k: int, freed: int, leaving: int) -> int:
    """Release a binding row, with the `leaving` asset or else for the short row. Returns the new k."""
    if leaving >= 0:
        shrink(basis, k, leaving, freed)
        return k - 1
    swap_row(basis.inverse, k, freed, basis.direction)
    basis.rows[freed] = basis.rows[k]
    return k


@inlined
def write_duals(rows: Array, prices: Array, count: int, duals: Array) -> None:
    for i in range(len(duals)):
        duals[i] = 0.0
    for r in range(count):
        duals[rows[r]] = max(prices[r], 0.0)


@inlined
def write_optimum(basis: Basis, k: int, lower: Array, upper: Array, portfolio: Array, duals: Array) -> None:
    write_duals(basis.rows, basis.prices, k, duals)
    for p in range(k):
        asset = basis.assets[p]
        portfolio[asset] = min(max(basis.holdings[p], lower[asset]), upper[asset])
