"""The shortcut: test a known basis on a scenario's data, and repair it by dual simplex pivots.

Few rows bind, so a basis is held as k binding rows and k marginal assets, and only that k × k
matrix is inverted. Every other asset sits at the bound that its reduced cost points to. Nothing here
is trusted: `certificate` checks each answer on the full problem.
"""

import numpy as np

from capmodel.arrays import Array
from capmodel.models.matching.fast.basis import Basis, invert
from capmodel.models.matching.fast.compiled import inlined, kernel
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


@inlined
def _move(matrix: Array, asset: int, value: float, portfolio: Array, gaps: Array) -> None:
    change = value - portfolio[asset]
    portfolio[asset] = value
    if change != 0.0:
        for i in range(len(matrix)):
            gaps[i] -= matrix[i, asset] * change


@kernel
def repair(
    data: Array,
    lower: Array,
    upper: Array,
    basis: Basis,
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
    m, n = duals.shape[1], len(lower)
    rows, assets, columns, gaps = basis.rows, basis.assets, basis.columns, basis.gaps
    prices, direction = basis.prices, basis.direction
    reduced, rates, side, steps, drops = np.empty(n), np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    order = np.empty(n, np.int64)
    for s in range(len(data)):
        matrix = data[s, : m * n].reshape(m, n)
        needs, costs = data[s, m * n : m * n + m], data[s, m * n + m :]
        k, portfolio, dual = sizes[s], portfolios[s], duals[s]
        for r in range(k):
            rows[r], assets[r] = binding[s, r], marginal[s, r]
        claims[s], started = GAVE_UP, False
        for pivot in range(50 + 10 * m):
            if pivot % REFRESH == 0 and not invert(basis, k, matrix):
                break
            set_prices(basis, k, costs)
            if not started:
                if shed_row(basis, k):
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

            slope, leaving, entering_row, above = worst_breach(basis, k, lower, upper)
            if leaving < 0 and entering_row < 0:
                write_optimum(basis, k, lower, upper, portfolio, dual)
                claims[s] = OPTIMAL
                break

            # Move the prices along `direction`; reduced costs then fall at `rates`.
            moving = k + (leaving < 0)
            step, freed, size = first_freed(basis, k, moving)
            for j in range(n):
                rates[j] = 0.0
            for r in range(moving):
                row, weight = rows[r], direction[r]
                for j in range(n):
                    rates[j] += weight * matrix[row, j]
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
            passed = first_blocking(steps, drops, order, count, slope)
            if passed == count and freed < 0:
                write_duals(rows, direction, moving, dual)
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
                slot = take_asset(basis, k, matrix, asset, leaving, rates[asset])
                k = moving
                _move(matrix, asset, 0.0, portfolio, gaps)
                side[asset] = 0.0
            else:
                k = free_row(basis, k, freed, leaving)
            if slot >= 0:
                for i in range(m):
                    columns[slot, i] = matrix[i, assets[slot]]
        sizes[s] = k
        for r in range(k):
            binding[s, r], marginal[s, r] = rows[r], assets[r]
