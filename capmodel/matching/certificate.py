"""Checks a claimed answer on the full programme, using nothing of how it was found."""

import numpy as np

from capmodel.arrays import Array
from capmodel.matching.compiled import kernel
from capmodel.matching.pivots import INFEASIBLE, OPTIMAL

TOLERANCE = 1e-10
_TIE = 1e-9


@kernel
def certify(
    data: Array,
    lower: Array,
    upper: Array,
    owned: Array,
    scales: Array,
    portfolios: Array,
    duals: Array,
    claims: Array,
    results: Array,
) -> None:
    """Write (proved, own funds, asset value, degenerate) to each row of `results`.

    Optimal: the portfolio is feasible, and costs no more than the lower bound that its duals λ ≥ 0
    give, bᵀλ + Σ min(d·lower, d·upper) with d = c − Aᵀλ. Infeasible: the same bound with c = 0 is
    above 0 (Farkas' lemma). Degenerate: the portfolio or the duals may not be unique.
    """
    m, n = len(scales), len(lower)
    reduced = np.empty(n)
    for s in range(len(data)):
        matrix = data[s, : m * n].reshape(m, n)
        needs, costs = data[s, m * n : m * n + m], data[s, m * n + m :]
        portfolio, dual, optimal = portfolios[s], duals[s], claims[s] == OPTIMAL
        for j in range(n):
            reduced[j] = costs[j] if optimal else 0.0
        bound, size, breaches, tight, priced = 0.0, 0.0, 0, 0, 0
        for i in range(m):
            weight, total = dual[i], 0.0
            for j in range(n):
                total += matrix[i, j] * portfolio[j]
            breaches += not (weight >= 0.0 and (total >= needs[i] - TOLERANCE * scales[i] or not optimal))
            tight += total <= needs[i] + _TIE * scales[i]
            if weight > 0.0:
                priced += 1
                bound += weight * needs[i]
                size += weight * scales[i]
                for j in range(n):
                    reduced[j] -= weight * matrix[i, j]
        cost, assets, free, inside, indifferent = 0.0, 0.0, 0.0, 0, 0
        for j in range(n):
            bound += reduced[j] * (upper[j] if reduced[j] < 0.0 else lower[j])
            cost += costs[j] * portfolio[j]
            assets += costs[j] * owned[j]
            free += costs[j] * (owned[j] - portfolio[j])
            breaches += optimal & ~((lower[j] <= portfolio[j]) & (portfolio[j] <= upper[j]))
            inside += (lower[j] + _TIE < portfolio[j]) & (portfolio[j] < upper[j] - _TIE)
            indifferent += (abs(reduced[j]) <= _TIE * abs(costs[j])) & (upper[j] > lower[j])
        if optimal:
            results[s, 0] = breaches == 0 and abs(cost - bound) <= TOLERANCE * abs(cost)
        else:
            results[s, 0] = breaches == 0 and claims[s] == INFEASIBLE and bound > TOLERANCE * size
        results[s, 1] = free if optimal else -np.inf
        results[s, 2] = assets
        results[s, 3] = optimal and not (tight == priced == inside == indifferent)
