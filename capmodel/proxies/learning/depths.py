"""Reads a measure from losses that each stand for some mass of scenarios."""

from dataclasses import dataclass

import numpy as np

from capmodel.arrays import Array
from capmodel.capital.estimators import tail_probability
from capmodel.capital.figures import Measure
from capmodel.proxies.learning.proxy import RUIN, infinite

_ROUNDING = 1e-12


@dataclass(frozen=True)
class Depths:
    """The figure is Σ weight × the loss at a depth, which is the mass of that loss and all greater ones.

    A shortfall has one depth, and adds the mean excess over the loss there. `less_mean` takes off the mean loss.
    """

    depths: Array
    weights: Array
    stretches: Array  # (stretches, 2): the first and last depth of each run that has weight
    shortfall: bool = False
    less_mean: bool = False

    @classmethod
    def of(cls, measure: Measure, mass: Array) -> "Depths":
        whole = float((mass if measure.weights is None else measure.weights).sum())
        if measure.weights is not None or measure.shortfall:
            depth = float(tail_probability(measure.level)) * whole
            stretch = np.array([[0.0 if measure.shortfall else depth, depth]])
            return cls(np.array([depth]), np.ones(1), stretch, measure.shortfall, measure.less_mean)
        estimator = measure.estimator
        used = np.flatnonzero(estimator.weights)
        stretches = np.array(estimator.runs(), dtype=float)
        return cls((estimator.first + used).astype(float), estimator.weights[used], stretches, False, measure.less_mean)

    def __call__(self, losses: Array, mass: Array) -> float:
        mean = float(np.average(losses, weights=mass)) if self.less_mean else 0.0
        return RUIN if np.isinf(infinite(np.array(mean))) else self.of_tail(losses, mass) - mean

    def of_tail(self, losses: Array, mass: Array) -> float:
        """The figure before any mean is taken off."""
        if self.shortfall:
            return shortfall_at(losses, mass, float(self.depths[0]))
        return float(at_depths(losses, mass, self.depths) @ self.weights)

    def centres(self) -> list[tuple[float, float]]:
        """For each stretch, its central depth and its whole weight."""
        within = [(first <= self.depths) & (self.depths <= last) for first, last in self.stretches]
        return [
            (float(np.average(self.depths[each], weights=np.abs(self.weights[each]))), float(self.weights[each].sum()))
            for each in within
        ]

    def undecided(self, lower: Array, upper: Array, mass: Array) -> Array:
        """Whether each loss, being within these bounds, could still move the figure."""
        return lower < upper if self.less_mean else self.undecided_in_tail(lower, upper, mass)

    def undecided_in_tail(self, lower: Array, upper: Array, mass: Array) -> Array:
        undecided = np.zeros(len(mass), dtype=bool)
        for least, most in zip(
            at_depths(lower, mass, self.stretches[:, 1]), at_depths(upper, mass, self.stretches[:, 0]), strict=True
        ):
            undecided |= (least < most) & (lower < upper) & (upper > least) & (lower < most)
        return undecided


def shortfall_at(losses: Array, mass: Array, depth: float) -> float:
    """The mean of the greatest losses that have this much mass."""
    level = float(at_depths(losses, mass, np.array([depth]))[0])
    beyond = losses > level
    return level + float((losses[beyond] - level) @ mass[beyond]) / depth


def at_depths(losses: Array, mass: Array, depths: Array) -> Array:
    """The greatest loss that has this much mass at or above it."""
    count, depths = len(mass), depths * (1 - _ROUNDING)
    if mass.min() == mass.max():
        places = count - np.clip(np.ceil(depths / (mass[0] or 1)), 1, count).astype(int)
        first = int(places.min())
        return np.asarray(np.sort(np.partition(losses, first)[first:])[places - first])
    # Sort only the top, if that holds enough.
    top = np.flatnonzero(losses >= np.partition(losses, count * 15 // 16)[count * 15 // 16])
    if mass[top].sum() < 1.001 * depths.max():
        top = np.arange(count)
    order = top[np.argsort(-losses[top], kind="stable")]
    return np.asarray(losses[order[np.minimum(np.searchsorted(np.cumsum(mass[order]), depths), len(order) - 1)]])
