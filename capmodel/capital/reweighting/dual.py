"""Any constraints under any divergence: Newton's method on the dual, which has one variable for each.

With features F (a row of ones first) and targets t, the weights are w = g(λ · F), where g inverts f′
(Makam 2023, Lemma 4.3.1), and λ minimises the convex function E[w · λF − f(w)] − λ · t.
"""

from dataclasses import dataclass

import numpy as np

from capmodel.arrays import Array
from capmodel.capital.reweighting.divergences import Divergence

_ITERATIONS = 200


@dataclass(frozen=True)
class _Point:
    multipliers: Array
    weights: Array
    slopes: Array
    value: float
    gradient: Array


def solve_dual(
    features: Array, targets: Array, p: Array, divergence: Divergence, floor: float, start: Array | None = None
) -> tuple[Array, Array]:
    """The weights and the multipliers. The caller must check them: the targets may be unattainable."""

    def evaluate(multipliers: Array) -> _Point | None:
        scores = multipliers @ features
        if not scores.max() < divergence.ceiling:
            return None
        with np.errstate(over="ignore", invalid="ignore"):
            weights, slopes = divergence.weights(scores)
            if floor:
                weights, slopes = np.maximum(weights, floor), slopes * (weights > floor)
            value = float(p @ (weights * scores - divergence.cost(weights)) - multipliers @ targets)
        return (
            _Point(multipliers, weights, slopes, value, features @ (p * weights) - targets)
            if np.isfinite(value)
            else None
        )

    point = (start is not None and evaluate(start)) or evaluate(np.zeros(len(targets)))
    assert point is not None
    damping = 0.0
    for _ in range(_ITERATIONS):
        size = np.abs(point.gradient).max()
        if size < 1e-13 or np.abs(point.multipliers).max() > 1e150:
            break
        step = _newton_step(features, p * point.slopes, point.gradient, damping * size)
        reach = 1.0
        if np.isfinite(divergence.ceiling):
            # Stop short of the edge of the dual's domain, where a weight would be infinite.
            rise = ((step @ features) / (divergence.ceiling - point.multipliers @ features)).max()
            reach = min(1.0, 0.9 / rise) if rise > 0 else 1.0
        for halvings in range(50):
            trial = evaluate(point.multipliers + reach * step)
            # Near the solution the value changes by less than its rounding, and the gradient is the guide.
            if trial is not None and (
                trial.value < point.value + 1e-4 * reach * (point.gradient @ step) - 1e-15 * abs(point.value)
                or (
                    trial.value <= point.value + 1e-11 * (1 + abs(point.value))
                    and np.abs(trial.gradient).max() < 0.9 * size
                )
            ):
                point, damping = trial, damping / 10 if halvings < 3 else damping
                break
            reach /= 2
        else:
            # Where too few scenarios have weight the Hessian is singular; lean toward the gradient.
            if damping >= 1 or size < 1e-11:
                break
            damping = 1.0
    return _polished(point, features, targets, p, floor), point.multipliers


def _newton_step(features: Array, curvature: Array, gradient: Array, damping: float = 0.0) -> Array:
    hessian = (features * curvature) @ features.T
    hessian[np.diag_indices_from(hessian)] += damping + 1e-14 * np.diag(hessian) + 1e-200
    scale = np.sqrt(np.diag(hessian))
    step: Array = -np.linalg.solve(hessian / np.outer(scale, scale), gradient / scale) / scale
    return step


def _polished(point: _Point, features: Array, targets: Array, p: Array, floor: float) -> Array:
    """Take the last Newton steps on the weights themselves, which may be finer than λ can resolve."""
    weights, gradient = point.weights, point.gradient
    for _ in range(3):
        if not 1e-14 < np.abs(gradient).max() < 1e-3:
            break
        trial = np.maximum(
            weights + point.slopes * (_newton_step(features, p * point.slopes, gradient) @ features), floor
        )
        miss = features @ (p * trial) - targets
        if not np.abs(miss).max() < np.abs(gradient).max():
            break
        weights, gradient = trial, miss
    return weights
