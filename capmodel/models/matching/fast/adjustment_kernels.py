"""Compiled loops for the matching adjustment."""

import math

import numpy as np

from capmodel.arrays import Array
from capmodel.models.matching.fast.compiled import inlined, kernel


@inlined
def _single_force(payments: Array, value: float, force: float) -> float:
    """The continuous rate at which payments ≥ 0 are worth `value`, by Newton's method on the log price."""
    for _ in range(100):
        ratio, price, weighted = np.exp(-force), 0.0, 0.0
        for t in range(len(payments) - 1, -1, -1):
            price = price * ratio + payments[t]
            weighted = weighted * ratio + payments[t] * (t + 1)
        step = np.log(price * ratio / value) * price / weighted
        force += step
        if abs(step) < 1e-10:
            return float(force)
    return math.nan


@kernel
def adjust(payments: Array, discount: Array, assigned: Array, spreads: Array, results: Array) -> None:
    """The columns of `results` get the risk-free value, its single rate, the adjustment and the value with it."""
    years = payments.shape[1]
    for s in range(len(payments)):
        risk_free = 0.0
        for t in range(years):
            risk_free += payments[s, t] * discount[s, t]
        free_force = _single_force(payments[s], risk_free, 0.03)
        adjustment = np.exp(_single_force(payments[s], assigned[s], free_force)) - np.exp(free_force) - spreads[s]
        value = 0.0
        for t in range(years):
            if payments[s, t] != 0.0:
                growth = np.exp(-np.log(discount[s, t]) / (t + 1)) + adjustment
                value += payments[s, t] * np.exp(-(t + 1) * np.log(growth))
        results[0, s], results[1, s], results[2, s], results[3, s] = risk_free, np.expm1(free_force), adjustment, value


@kernel
def weigh(portfolios: Array, values: Array, exposures: Array, charges: Array, sums: Array) -> None:
    """The columns of `sums` get each portfolio's value, exposure and charge."""
    for s in range(len(portfolios)):
        value, exposure, charge = 0.0, 0.0, 0.0
        for j in range(portfolios.shape[1]):
            value += portfolios[s, j] * values[s, j]
            exposure += portfolios[s, j] * exposures[s, j]
            charge += portfolios[s, j] * charges[s, j]
        sums[0, s], sums[1, s], sums[2, s] = value, exposure, charge
