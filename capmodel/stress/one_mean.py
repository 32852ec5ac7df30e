"""A stress on one mean under χ² or KL, where the weights have a closed form up to one number.

`x` is centred and scaled to unit variance under the probabilities `p`, and is pushed upward.
"""

from collections.abc import Callable

import numpy as np

from capmodel.arrays import Array


def chi2_to_mean(x: Array, p: Array, target: float) -> Array:
    """Makam (2023), Proposition 2.3.1: linear in x above a cut-off, and 0 below it."""
    return _linear_above_cut(x, p, lambda mass, mean, variance: target)


def chi2_within_budget(x: Array, p: Array, budget: float) -> Array:
    """The same, for the greatest mean with E(w − 1)² ≤ budget."""
    return _linear_above_cut(
        x, p, lambda mass, mean, variance: mean + np.sqrt(max(mass * (1 + budget) - 1, 0.0) * variance)
    )


def _linear_above_cut(x: Array, p: Array, target: Callable[[float, float, float], float]) -> Array:
    """Fit the line on the scenarios kept, drop those that it weights below 0, and repeat.

    The cut-off only rises, and gets there in a few passes, which is quicker than the paper's sort.
    """
    kept, chances, mass, mean, variance = x, p, 1.0, 0.0, 1.0
    while True:
        slope = (target(mass, mean, variance) - mean) / (mass * variance)
        if slope <= 0:
            return np.where(x >= kept.min(), 1 / mass, 0.0)
        cut = mean - 1 / (mass * slope)
        above = np.flatnonzero(kept >= cut)
        if len(above) == len(kept):
            weights = x - cut
            weights *= slope
            return np.maximum(weights, 0.0, out=weights)
        kept, chances = kept.take(above), chances.take(above)
        mass = float(chances.sum())
        mean = float(chances @ kept) / mass
        centred = kept - mean
        variance = float(chances @ np.square(centred, out=centred)) / mass
        if variance <= 1e-28:  # only the ties at the maximum are left
            return np.where(x >= kept.min(), 1 / mass, 0.0)


def entropy_tilt(x: Array, p: Array, *, target: float | None = None, budget: float | None = None) -> Array:
    """w ∝ exp(θx), with θ found by Newton's method, kept inside a bracket, for a mean or a KL budget."""
    shifted = x - x.max()  # so that no exponential overflows
    first, second = p * x, p * x * x
    theta = float(target if target is not None else np.sqrt(2 * (budget or 0.0)))
    # A heavy tail makes the normal guess far too large.
    theta, low, high = min(theta, 20 / float(x.max())), 0.0, np.inf
    weights = np.empty(len(x))
    for _ in range(200):
        np.exp(np.multiply(shifted, theta, out=weights), out=weights)
        total = float(p @ weights)
        mean = float(first @ weights) / total
        variance = max(float(second @ weights) / total - mean**2, 1e-300)
        if target is not None:
            miss, slope, size = mean - target, variance, 1e-13 * max(1.0, target)
        else:
            spent = theta * (mean - (x[0] - shifted[0])) - np.log(total)
            miss, slope, size = spent - (budget or 0.0), theta * variance, 1e-12 * (budget or 0.0) + 1e-15
        low, high = (theta, high) if miss < 0 else (low, theta)
        if abs(miss) <= size or high - low <= 1e-15 * low:
            break
        step = theta - miss / slope
        theta = step if low < step < min(high, 8 * theta) else min((low + high) / 2, 8 * theta)
    weights /= total
    return weights
