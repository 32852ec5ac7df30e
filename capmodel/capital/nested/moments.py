"""Sums, on a fixed grid of losses, from which a survival curve and its errors follow.

Every estimator here is a sum of independent strata. In each, an outer scenario contributes
d(x) = weight · Σ_j coefficient_j · 1{value_j > x}. The sums add up, so memory does not grow with the budget.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from capmodel.arrays import Array

_HALF_GRID = 1200
# Rows of the sums: Σd, Σd², Σd³, Σd⁴, Σe and Σe² for e the integral of d above x, then one that starts with totals.
ROWS = 7
_COUNT, _COST = range(2)


def make_grid(centre: float, spread: float, include: float | None = None, *, cliff: bool = False) -> Array:
    """Finest at `centre`, its middle point, and reaching 300 spreads either side.

    With `cliff`, the point before the centre all but touches it, so that a jump there is not smeared.
    """
    grid = centre + 0.003 * spread * np.sinh(np.linspace(-12.2, 12.2, 2 * _HALF_GRID + 1))
    if cliff:
        grid[_HALF_GRID - 1 : _HALF_GRID + 1] = np.nextafter(centre, -np.inf), centre
    if include is not None and include != centre:
        nearest = int(np.abs(grid - include).argmin())
        grid[nearest + (nearest == _HALF_GRID) * int(np.sign(include - centre))] = include
    return grid


def moment_sums(grid: Array, values: Array, coefficients: Array, weights: Array | float = 1.0, cost: int = 0) -> Array:
    """For values (scenarios, j), and coefficients (j,) or (scenarios, j)."""
    order = np.argsort(-values, axis=1)
    ranked = np.take_along_axis(values, order, axis=1)
    steps = np.take_along_axis(np.broadcast_to(coefficients, values.shape), order, axis=1) * np.reshape(
        weights, (-1, 1)
    )
    cells = np.searchsorted(grid, ranked.ravel())

    def total(between: Array) -> Array:
        """The sum over scenarios of a step function, given its height just below each of their values."""
        jumps = between.copy()
        jumps[:, 1:] -= between[:, :-1]
        return np.cumsum(np.bincount(cells, jumps.ravel(), len(grid) + 1)[::-1])[::-1][1:]

    sums = np.zeros((ROWS, len(grid)))
    levels = np.cumsum(steps, axis=1)
    squares = levels * levels
    sums[:4] = total(levels), total(squares), total(squares * levels), total(squares * squares)
    # Between two values, e is the line moment − level · x, with x measured from the grid's centre.
    x = grid - grid[_HALF_GRID]
    moments = np.cumsum(steps * (ranked - grid[_HALF_GRID]), axis=1)
    sums[4] = total(moments) - x * sums[0]
    sums[5] = total(moments * moments) - 2 * x * total(moments * levels) + x**2 * sums[1]
    sums[6, [_COUNT, _COST]] = len(values), cost
    return sums


def added(sums: Iterable[Array]) -> Array:
    return reduce(np.add, sums)


@dataclass(frozen=True)
class Stratum:
    """The means of one stratum's sums, each at every point of the grid."""

    samples: int
    cost: int
    mean: Array
    variance: Array  # of one scenario's contribution
    kurtosis: Array
    excess: Array  # its share of E(loss − x)₊
    excess_variance: Array

    @classmethod
    def of(cls, sums: Array) -> "Stratum":
        count = sums[6, _COUNT]
        first, second, third, fourth, excess, excess_square = sums[:6] / count
        variance = np.maximum(second - first**2, 0.0)
        central = fourth - 4 * first * third + 6 * first**2 * second - 3 * first**4
        kurtosis = np.divide(central, variance**2, out=np.full(len(first), np.nan), where=variance > 1e-14)
        excess_variance = np.maximum(excess_square - excess**2, 0.0)
        return cls(int(count), int(sums[6, _COST]), first, variance, kurtosis, excess, excess_variance)

    def times(self, factor: float) -> "Stratum":
        return replace(
            self,
            mean=factor * self.mean,
            variance=factor**2 * self.variance,
            excess=factor * self.excess,
            excess_variance=factor**2 * self.excess_variance,
        )


def invert(grid: Array, survival: Array, probability: float) -> float:
    """The loss at which the survival curve, rearranged to fall, passes `probability`.

    A multilevel curve is not monotone. Its decreasing rearrangement passes the probability at the
    grid's start plus the total length over which the curve lies above it, which averages its crossings.
    """
    left, right = survival[:-1] - probability, survival[1:] - probability
    high, low = np.maximum(left, right), np.minimum(left, right)
    share = np.where(low >= 0, 1.0, np.maximum(high, 0) / np.maximum(high - low, 1e-300))
    return float(grid[0] + share @ np.diff(grid))
