"""A stress on one mean under χ² or KL, where the weights have a closed form up to one number.

`x` is centred and scaled to unit variance under the probabilities `p`, and is pushed upward.
"""

from collections.abc import Callable

import numpy as np

from capmodel.arrays import Array, slices

# Sums are taken over this many scenarios at a time, so that the working arrays stay in the cache.
_CHUNK = 16_384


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
    mass, mean, variance, cut, lowest = 1.0, 0.0, 1.0, -np.inf, float(x.min())
    while True:
        slope = (target(mass, mean, variance) - mean) / (mass * variance) if variance > 1e-28 else 0.0
        if slope <= 0:  # only the ties at the maximum are left
            return np.where(x >= cut, 1 / mass, 0.0)
        cut = mean - 1 / (mass * slope)
        if cut <= lowest:
            weights = x - cut
            weights *= slope
            return np.maximum(weights, 0.0, out=weights)
        sums, lowest = np.zeros(3), np.inf
        for rows in slices(len(x), _CHUNK):
            above = x[rows] >= cut
            kept, chances = x[rows][above] - cut, p[rows][above]
            sums += chances.sum(), chances @ kept, chances @ (kept * kept)
            lowest = min(lowest, cut + kept.min(initial=np.inf))
        mass, excess = sums[0], sums[1] / sums[0]
        mean, variance = cut + excess, sums[2] / mass - excess**2
        lowest = max(lowest, np.nextafter(cut, np.inf))
        if variance <= 1e-15 * excess**2:
            variance = 0.0


def entropy_tilt(x: Array, p: Array, *, target: float | None = None, budget: float | None = None) -> Array:
    """w ∝ exp(θx), with θ found by Halley's method, kept inside a bracket, for a mean or a KL budget."""
    top = float(x.max())
    # A heavy tail makes the normal guess far too large.
    theta, low, high = min(target or np.sqrt(2 * (budget or 0.0)), 20 / top), 0.0, np.inf
    weights = np.empty(len(x))
    for _ in range(200):
        sums = np.zeros(4)
        for rows in slices(len(x), _CHUNK):
            part, tilted = x[rows], weights[rows]
            np.subtract(part, top, out=tilted)  # so that no exponential overflows
            tilted *= theta
            first = np.exp(tilted, out=tilted) * p[rows]
            second = first * part
            sums += first.sum(), first @ part, second @ part, (second * part) @ part
        mean, square, cube = sums[1:] / sums[0]
        variance, skew = max(square - mean**2, 1e-300), cube - 3 * mean * square + 2 * mean**3
        if target is not None:
            miss, slope, bend, size = mean - target, variance, skew, 1e-13 * max(1.0, target)
        else:
            miss = theta * (mean - top) - np.log(sums[0]) - (budget or 0.0)
            slope, bend, size = theta * variance, variance + theta * skew, 1e-12 * (budget or 0.0) + 1e-15
        low, high = (theta, high) if miss < 0 else (low, theta)
        if abs(miss) <= size or high - low <= 1e-15 * low:
            break
        with np.errstate(over="ignore", invalid="ignore"):
            step = theta - miss / slope / max(1 - miss / slope * bend / (2 * slope), 0.5)
        theta = step if low < step < min(high, 8 * theta) else min((low + high) / 2, 8 * theta)
    weights /= sums[0]
    return weights
