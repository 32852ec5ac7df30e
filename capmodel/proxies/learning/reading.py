"""Reads a measure from losses that each stand for some mass of scenarios."""

from dataclasses import dataclass

import numpy as np

from capmodel.arrays import Array
from capmodel.capital.estimators import tail_probability
from capmodel.capital.figures import Measure

_ROUNDING = 1e-12


@dataclass(frozen=True)
class Reader:
    """The figure is Σ weight × the loss at a depth, which is the mass of that loss and all greater ones."""

    depths: Array
    weights: Array
    stretches: Array  # (stretches, 2): the first and last depth of each run that has weight
    core: Array  # the same, for the bulk of the weight

    @classmethod
    def of(cls, measure: Measure) -> "Reader":
        if measure.weights is not None:
            depth = float(tail_probability(measure.level)) * float(measure.weights.sum())
            return cls(np.array([depth]), np.ones(1), np.full((1, 2), depth), np.full((1, 2), depth))
        estimator = measure.estimator
        used = np.flatnonzero(estimator.weights)
        stretches = np.array(estimator.runs(), dtype=float)
        core = np.clip(stretches, *estimator.core(0.1))
        return cls((estimator.first + used).astype(float), estimator.weights[used], stretches, core)

    def __call__(self, losses: Array, mass: Array, above: float = 0.0) -> Array:
        """Of each row of `losses`, if a further mass lies `above` them all."""
        figures: Array = at_depths(losses, mass, self.depths - above) @ self.weights
        return figures

    def spans(self, lower: Array, upper: Array, mass: Array) -> Array:
        """(stretches, 2): the least and greatest loss that can lie in each stretch."""
        least = at_depths(lower, mass, self.stretches[:, 1])
        return np.column_stack([least, at_depths(upper, mass, self.stretches[:, 0])])

    def focus(self, losses: Array, mass: Array) -> Array:
        """(stretches, 2): the least and greatest of these losses in each stretch of the core."""
        return at_depths(losses, mass, self.core[:, ::-1].ravel()).reshape(-1, 2)


def at_depths(losses: Array, mass: Array, depths: Array) -> Array:
    """Along the last axis, the greatest loss that has this much mass at or above it."""
    count, depths = len(mass), depths * (1 - _ROUNDING)
    if mass.min() == mass.max():
        places = count - np.clip(np.ceil(depths / (mass[0] or 1)), 1, count).astype(int)
        first = int(places.min())
        return np.sort(np.partition(losses, first)[..., first:])[..., places - first]
    if losses.ndim > 1:
        return np.array([at_depths(row, mass, depths) for row in losses])
    # Sort only the top, if that holds enough.
    top = np.flatnonzero(losses >= np.partition(losses, count * 15 // 16)[count * 15 // 16])
    if mass[top].sum() < 1.001 * depths.max():
        top = np.arange(count)
    order = top[np.argsort(-losses[top])]
    return losses[order[np.minimum(np.searchsorted(np.cumsum(mass[order]), depths), len(order) - 1)]]


def distance(losses: Array, spans: Array) -> Array:
    """From each loss to the nearest span."""
    gaps = np.full(len(losses), np.inf)
    for least, most in spans:
        np.minimum(gaps, np.maximum(least - losses, losses - most), out=gaps)
    np.maximum(gaps, 0, out=gaps)
    return gaps
