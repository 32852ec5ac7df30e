"""Sums, on a fixed grid of losses, from which a survival curve and its errors follow.

Every estimator here is a sum of independent strata. In each, an outer scenario contributes
d(x) = weight · Σ_j coefficient_j · 1{value_j > x}. Tallies add up, so memory does not grow with the budget.
"""

from dataclasses import dataclass

import numpy as np

from capmodel.arrays import Array

_HALF_GRID = 1200
# Rows of a tally: Σd, Σd², Σd³, Σd⁴, Σ of d's integral above x, then a row that starts with these totals.
_COUNT, _COST, _EXCESS_SQUARES = range(3)


def make_grid(centre: float, spread: float, include: float | None = None) -> Array:
    """Finest at `centre`, its middle point, and reaching 300 spreads either side."""
    grid = centre + 0.003 * spread * np.sinh(np.linspace(-12.2, 12.2, 2 * _HALF_GRID + 1))
    if include is not None and include != centre:
        nearest = int(np.abs(grid - include).argmin())
        grid[nearest + (nearest == _HALF_GRID) * int(np.sign(include - centre))] = include
    return grid


def tally(grid: Array, values: Array, coefficients: Array, weights: Array | float = 1.0, cost: int = 0) -> Array:
    """For values (scenarios, j) and coefficients (j,)."""
    order = np.argsort(-values, axis=1)
    ranked, steps = (np.take_along_axis(values, order, axis=1), coefficients[order] * np.reshape(weights, (-1, 1)))
    cells, levels = np.searchsorted(grid, ranked.ravel()), np.cumsum(steps, axis=1)

    def above(amounts: Array) -> Array:
        return np.cumsum(np.bincount(cells, amounts.ravel(), len(grid) + 1)[::-1])[::-1][1:]

    sums, power = np.zeros((6, len(grid))), np.ones_like(levels)
    for row in range(4):
        power = power * levels
        sums[row] = above(np.diff(power, axis=1, prepend=0.0))
    centre = grid[_HALF_GRID]
    sums[4] = above(steps * (ranked - centre)) - (grid - centre) * sums[0]
    excess = (steps * np.maximum(ranked - centre, 0)).sum(axis=1)
    sums[5, [_COUNT, _COST, _EXCESS_SQUARES]] = len(values), cost, excess @ excess
    return sums


@dataclass(frozen=True)
class Stratum:
    """A tally's means, each at every point of the grid."""

    samples: int
    cost: int
    mean: Array
    variance: Array  # of one scenario's contribution
    kurtosis: Array
    excess: Array  # its share of E(loss − x)₊
    excess_variance: float

    @classmethod
    def of(cls, sums: Array) -> "Stratum":
        count = sums[5, _COUNT]
        first, second, third, fourth, excess = sums[:5] / count
        variance = np.maximum(second - first**2, 0.0)
        central = fourth - 4 * first * third + 6 * first**2 * second - 3 * first**4
        kurtosis = np.divide(central, variance**2, out=np.full(len(first), np.nan), where=variance > 1e-14)
        excess_variance = max(sums[5, _EXCESS_SQUARES] / count - excess[_HALF_GRID] ** 2, 0.0)
        return cls(int(count), int(sums[5, _COST]), first, variance, kurtosis, excess, float(excess_variance))


def invert(grid: Array, survival: Array, probability: float) -> float:
    """The loss at which the survival curve, rearranged to fall, passes `probability`.

    A multilevel curve is not monotone. Its decreasing rearrangement passes the probability at the
    grid's start plus the total length over which the curve lies above it, which averages its crossings.
    """
    left, right = survival[:-1] - probability, survival[1:] - probability
    high, low = np.maximum(left, right), np.minimum(left, right)
    share = np.where(low >= 0, 1.0, np.maximum(high, 0) / np.maximum(high - low, 1e-300))
    return float(grid[0] + share @ np.diff(grid))
