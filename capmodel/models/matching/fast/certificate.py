"""Checks a claimed answer on the full programme, using nothing of how it was found.

Optimal: the portfolio is feasible, and costs no more than the lower bound that its duals λ ≥ 0 give,
bᵀλ + Σ min(d·lower, d·upper) with d = c − Aᵀλ. Infeasible: the same bound with c = 0 is above 0 (Farkas' lemma).
Degenerate: the portfolio or the duals may not be unique.
"""

import numpy as np

from capmodel.arrays import Array
from capmodel.models.matching.fast.compiled import inlined, kernel
from capmodel.models.matching.fast.products import times_duals, times_portfolio
from capmodel.models.matching.fast.steps import INFEASIBLE, OPTIMAL
from capmodel.models.matching.fast.tiles import WIDTH

TOLERANCE = 1e-10
_TIE = 1e-9


@inlined
def _judge(
    cover: Array,
    worth: Array,
    needs: Array,
    costs: Array,
    lower: Array,
    upper: Array,
    owned: Array,
    scales: Array,
    portfolio: Array,
    dual: Array,
    claim: int,
    result: Array,
) -> None:
    """From cover = Aα and worth = Aᵀλ."""
    optimal = claim == OPTIMAL
    bound, size, breaches, tight, priced = 0.0, 0.0, 0, 0, 0
    for i in range(len(scales)):
        breaches += not (dual[i] >= 0.0 and (cover[i] >= needs[i] - TOLERANCE * scales[i] or not optimal))
        tight += cover[i] <= needs[i] + _TIE * scales[i]
        priced += dual[i] > 0.0
        bound += dual[i] * needs[i]
        size += dual[i] * scales[i]
    cost, assets, free, inside, indifferent = 0.0, 0.0, 0.0, 0, 0
    for j in range(len(lower)):
        price, least, most, held = costs[j], lower[j], upper[j], portfolio[j]
        reduced = (price if optimal else 0.0) - worth[j]
        bound += reduced * (most if reduced < 0.0 else least)
        cost += price * held
        assets += price * owned[j]
        free += price * (owned[j] - held)
        breaches += optimal & ~((least <= held) & (held <= most))
        inside += (least + _TIE < held) & (held < most - _TIE)
        indifferent += (abs(reduced) <= _TIE * abs(price)) & (most > least)
    if optimal:
        result[0] = breaches == 0 and abs(cost - bound) <= TOLERANCE * abs(cost)
    else:
        result[0] = breaches == 0 and claim == INFEASIBLE and bound > TOLERANCE * size
    result[1] = free if optimal else -np.inf
    result[2] = assets
    result[3] = optimal and not (tight == priced == inside == indifferent)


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
    """Write (proved, own funds, asset value, degenerate) to each row of `results`."""
    m, n = len(scales), len(lower)
    cover, worth = np.empty(m), np.empty(n)
    for s in range(len(data)):
        matrix = data[s, : m * n].reshape(m, n)
        needs, costs = data[s, m * n : m * n + m], data[s, m * n + m :]
        portfolio, dual = portfolios[s], duals[s]
        for j in range(n):
            worth[j] = 0.0
        for i in range(m):
            weight, total = dual[i], 0.0
            for j in range(n):
                total += matrix[i, j] * portfolio[j]
            cover[i] = total
            if weight > 0.0:
                for j in range(n):
                    worth[j] += weight * matrix[i, j]
        _judge(cover, worth, needs, costs, lower, upper, owned, scales, portfolio, dual, claims[s], results[s])


@kernel
def certify_book(
    flows: Array,
    starts: Array,
    groups: Array,
    weights: Array,
    needs: Array,
    costs: Array,
    lower: Array,
    upper: Array,
    owned: Array,
    scales: Array,
    portfolios: Array,
    duals: Array,
    claims: Array,
    results: Array,
) -> None:
    """`certify` for a book in tiles. Every row and every asset is worked out afresh from the cash flows."""
    m, n = len(scales), len(lower)
    cover, worth, later, lanes = np.empty(m), np.empty(n), np.empty(m), np.empty((m, WIDTH))
    for s in range(len(claims)):
        portfolio, dual, scaling = portfolios[s], duals[s], weights[s]
        times_portfolio(flows, starts, groups, scaling, portfolio, lanes, cover)
        times_duals(flows, starts, groups, scaling, dual, later, worth)
        _judge(cover, worth, needs[s], costs[s], lower, upper, owned, scales, portfolio, dual, claims[s], results[s])
