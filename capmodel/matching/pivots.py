"""The shortcut: test a known basis on a scenario's data, and repair it by dual simplex pivots.

Few rows bind, so a basis is held as k binding rows and k marginal assets, and only that k × k
matrix is inverted. Every other asset sits at the bound that its reduced cost points to. Nothing here
is trusted: `certificate` checks each answer on the full problem.
"""

import numpy as np

from capmodel.arrays import Array
from capmodel.matching.basis import grow, invert, shrink, swap_asset, swap_row
from capmodel.matching.compiled import inlined, kernel

GAVE_UP, OPTIMAL, INFEASIBLE = 0, 1, 2
_TOLERANCE = 1e-12


@inlined
def _first_blocking(steps: Array, drops: Array, order: Array, count: int, slope: float) -> int:
    """The long-step ratio test, by quickselect.

    The dual objective rises at `slope`, less drops[j] for each asset passed at steps[j]. Reorders
    `order` so that passed assets come first, and returns how many they are: `count` if none blocks.
    """
    low, high = 0, count
    while low < high:
        middle = (low + high) // 2
        order[middle], order[high - 1] = order[high - 1], order[middle]
        pivot, split, passed = order[high - 1], low, 0.0
        for position in range(low, high - 1):
            asset = order[position]
            earlier = steps[asset] < steps[pivot]
            order[position] = order[split]
            order[split] = asset
            split += earlier
            passed += drops[asset] * earlier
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
def _move(matrix: Array, asset: int, value: float, portfolio: Array, gaps: Array) -> None:
    change = value - portfolio[asset]
    portfolio[asset] = value
    if change != 0.0:
        for i in range(len(gaps)):
            gaps[i] -= matrix[i, asset] * change


@kernel
def repair(
    data: Array,
    lower: Array,
    upper: Array,
    scales: Array,
    sizes: Array,
    binding: Array,
    marginal: Array,
    portfolios: Array,
    duals: Array,
    claims: Array,
) -> None:
    """For each row of `data`, pivot from the basis in (sizes, binding, marginal), updating it in place.

    Writes a claim for each scenario. With OPTIMAL come its portfolio and duals; with INFEASIBLE,
    `duals` holds a combination of rows that no portfolio can meet.
    """
    m, n = len(scales), len(lower)
    work, inverse, columns = np.empty((m, m)), np.empty((m, m)), np.empty((m, m))
    gaps, shortfalls, prices = np.empty(m), np.empty(m), np.empty(m)
    direction, trial = np.empty(m), np.empty(m)
    reduced, rates, side, steps, drops = np.empty(n), np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    order = np.empty(n, np.int64)
    for s in range(len(data)):
        matrix = data[s, : m * n].reshape(m, n)
        needs, costs = data[s, m * n : m * n + m], data[s, m * n + m :]
        rows, assets, k, portfolio, dual = binding[s], marginal[s], sizes[s], portfolios[s], duals[s]
        claims[s], started = GAVE_UP, False
        for pivot in range(50 + 10 * m):
            # Updates gather rounding, so the inverse is made afresh now and then.
            if pivot % 32 == 0 and not invert(matrix, scales, rows, assets, k, work, inverse):
                break
            for r in range(k):
                total = 0.0
                for p in range(k):
                    total += inverse[p, r] * costs[assets[p]]
                prices[r] = total

            if not started:
                # Shed rows whose price has turned negative; what remains is dual feasible.
                worst = -1
                for r in range(k):
                    if prices[r] < 0.0 and (worst < 0 or prices[r] < prices[worst]):
                        worst = r
                if worst >= 0:
                    best = 0
                    for p in range(k):
                        if abs(inverse[p, worst]) > abs(inverse[best, worst]):
                            best = p
                    shrink(inverse, k, rows, assets, best, worst)
                    k -= 1
                    continue
                started = True
                for j in range(n):
                    reduced[j] = costs[j]
                for r in range(k):
                    row, weight = rows[r], prices[r]
                    for j in range(n):
                        reduced[j] -= weight * matrix[row, j]
                for j in range(n):
                    portfolio[j] = upper[j] if reduced[j] < 0.0 else lower[j]
                    side[j] = (-1.0 if reduced[j] < 0.0 else 1.0) * (upper[j] > lower[j])
                for p in range(k):
                    portfolio[assets[p]], side[assets[p]] = 0.0, 0.0
                    for i in range(m):
                        columns[p, i] = matrix[i, assets[p]]
                for i in range(m):
                    total = 0.0
                    for j in range(n):
                        total += matrix[i, j] * portfolio[j]
                    gaps[i] = needs[i] - total

            # The worst breach by steepest edge: a marginal asset out of bounds, or a row short.
            score, slope, leaving, entering_row, above = 0.0, 0.0, -1, -1, False
            for i in range(m):
                shortfalls[i] = gaps[i]
            for p in range(k):
                holding, norm = 0.0, 0.0
                for r in range(k):
                    holding += inverse[p, r] * gaps[rows[r]]
                    norm += (inverse[p, r] * scales[rows[r]]) ** 2
                trial[p] = holding
                for i in range(m):
                    shortfalls[i] -= columns[p, i] * holding
                breach = max(lower[assets[p]] - holding, holding - upper[assets[p]])
                if breach > _TOLERANCE and breach * breach > score * norm:
                    score, slope, leaving, above = (breach * breach / norm, breach, p, holding > upper[assets[p]])
            for r in range(k):
                shortfalls[rows[r]] = 0.0
            short = -1
            for i in range(m):
                if shortfalls[i] > _TOLERANCE * scales[i] and (
                    short < 0 or shortfalls[i] * scales[short] > shortfalls[short] * scales[i]
                ):
                    short = i
            if short >= 0:
                norm = scales[short] ** 2
                for r in range(k):
                    total = 0.0
                    for p in range(k):
                        total += columns[p, short] * inverse[p, r]
                    direction[r] = -total
                    norm += (total * scales[rows[r]]) ** 2
                if shortfalls[short] ** 2 > score * norm:
                    slope, leaving, entering_row = shortfalls[short], -1, short
            if leaving < 0 and entering_row < 0:
                for i in range(m):
                    dual[i] = 0.0
                for r in range(k):
                    dual[rows[r]] = max(prices[r], 0.0)
                    portfolio[assets[r]] = min(max(trial[r], lower[assets[r]]), upper[assets[r]])
                claims[s] = OPTIMAL
                break

            # Move the prices along `direction`; reduced costs then fall at `rates`.
            moving = k
            if leaving >= 0:
                for r in range(k):
                    direction[r] = inverse[leaving, r] if above else -inverse[leaving, r]
            else:
                rows[k], direction[k], moving = entering_row, 1.0, k + 1
            for j in range(n):
                rates[j] = 0.0
            step, freed, size = np.inf, -1, 0.0
            for r in range(moving):
                row, weight = rows[r], direction[r]
                size += abs(weight) * scales[row]
                for j in range(n):
                    rates[j] += weight * matrix[row, j]
            for r in range(k):
                if direction[r] * scales[rows[r]] < -1e-13 * size and prices[r] < -step * direction[r]:
                    step, freed = max(prices[r], 0.0) / -direction[r], r
            for j in range(n):
                steps[j] = reduced[j] / rates[j] if side[j] * rates[j] > 1e-14 * size else np.inf
                drops[j] = abs(rates[j]) * (upper[j] - lower[j])
            # An asset that blocks alone caps the step, which spares the search most candidates.
            cap, count = step, 0
            for j in range(n):
                cap = min(cap, steps[j] if drops[j] >= slope else np.inf)
            cap = min(cap, 1e300)
            for j in range(n):
                order[count] = j
                count += steps[j] <= cap
            passed = _first_blocking(steps, drops, order, count, slope)
            if passed == count and freed < 0:
                for i in range(m):
                    dual[i] = 0.0
                for r in range(moving):
                    dual[rows[r]] = max(direction[r], 0.0)
                claims[s] = INFEASIBLE
                break
            if passed < count:
                step = max(steps[order[passed]], 0.0)
            for j in range(n):
                reduced[j] -= step * rates[j]
            for position in range(passed):
                asset = order[position]
                _move(matrix, asset, upper[asset] if side[asset] > 0.0 else lower[asset], portfolio, gaps)
                side[asset] = -side[asset]

            if leaving >= 0:
                asset = assets[leaving]
                _move(matrix, asset, upper[asset] if above else lower[asset], portfolio, gaps)
                side[asset] = (-1.0 if above else 1.0) * (upper[asset] > lower[asset])
            slot = leaving
            if passed < count:
                asset = order[passed]
                for p in range(k):
                    total = 0.0
                    for r in range(k):
                        total += inverse[p, r] * matrix[rows[r], asset]
                    trial[p] = total
                if leaving < 0:
                    grow(inverse, k, trial, direction, rates[asset])
                    slot, k = k, k + 1
                else:
                    swap_asset(inverse, k, slot, trial)
                _move(matrix, asset, 0.0, portfolio, gaps)
                assets[slot], side[asset] = asset, 0.0
            elif leaving >= 0:
                shrink(inverse, k, rows, assets, slot, freed)
                k -= 1
            else:
                swap_row(inverse, k, freed, direction)
                rows[freed] = entering_row
            if slot >= 0:
                for i in range(m):
                    columns[slot, i] = matrix[i, assets[slot]]
        sizes[s] = k
