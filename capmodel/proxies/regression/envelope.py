"""Empirical bounds on a regression proxy's error, from residuals that it was not fitted on.

After Crispin and Kinsley (2022), Eliminating proxy errors from capital estimates by targeted exact
computation, section 2.5. Nothing proves them: a new point can fall outside.
"""

from dataclasses import dataclass

import numpy as np

from capmodel.arrays import Array


@dataclass(frozen=True)
class Envelope:
    """How far the exact loss may lie below and above the proxy, as weights on `_shapes`."""

    below: Array
    above: Array

    @classmethod
    def constant(cls, width: float) -> "Envelope":
        return cls(np.array([width]), np.array([width]))

    def __call__(self, unit: Array) -> tuple[Array, Array]:
        shapes = _shapes(unit) if len(self.below) > 1 else np.ones((1, unit.shape[1]))
        return self.below @ shapes, self.above @ shapes

    def scaled(self, factor: float) -> "Envelope":
        return Envelope(self.below * factor, self.above * factor)

    def at_least(self, width: float) -> "Envelope":
        return Envelope(*(np.concatenate([[max(side[0], width)], side[1:]]) for side in (self.below, self.above)))

    def usage(self, unit: Array, residuals: Array) -> Array:
        """Each residual (exact less proxy) over the bound on its side."""
        below, above = self(unit)
        return np.abs(residuals) / np.maximum(np.where(residuals < 0, below, above), 1e-300)


def _shapes(unit: Array) -> Array:
    """Error grows toward the edges: a constant, each factor's square on each side, and the corners."""
    corners = np.mean(unit**2, axis=0) ** 2
    return np.vstack([np.ones(unit.shape[1]), np.maximum(unit, 0) ** 2, np.minimum(unit, 0) ** 2, corners])


def measure_envelope(unit: Array, residuals: Array, kind: str, rounding: float) -> tuple[Envelope, Array]:
    """An envelope that holds every residual, and the `usage` by which its coverage can be judged.

    Two thirds of the points draw it, and the usage is that of the other third, which then widen it.
    """
    drawing = np.arange(len(residuals)) % 3 < 2
    if kind == "constant":
        envelope = Envelope.constant(float(np.abs(residuals[drawing]).max()) + rounding)
    else:
        sides = (_boundary(_shapes(unit[:, drawing]), sign * residuals[drawing], rounding) for sign in (-1, 1))
        envelope = Envelope(*sides)
    usage = envelope.usage(unit[:, ~drawing], residuals[~drawing])
    return envelope.scaled(float(usage.max(initial=1.0))), usage


def _boundary(shapes: Array, residuals: Array, rounding: float) -> Array:
    """The lowest surface, on average, above all residuals; nowhere below their root mean square."""
    from scipy.optimize import linprog

    size = float(np.sqrt(np.mean(residuals**2))) + rounding
    limits = [(1.0, None)] + [(0.0, None)] * (len(shapes) - 1)
    solved = linprog(shapes.mean(axis=1), A_ub=-shapes.T, b_ub=-residuals / size, bounds=limits)
    weights = size * (solved.x if solved.success else np.eye(len(shapes))[0])
    return np.asarray(weights * max(1.0, float((residuals / (weights @ shapes)).max())))
