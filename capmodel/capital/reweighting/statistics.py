"""One variable's distribution under any probabilities, sorted once; and the stochastic order between two such."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from capmodel.arrays import Array

# A VaR stress puts exactly `level` below its target, but for the solver's tolerance.
LEVEL_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Variable:
    """`q` below is any probability vector over the scenarios."""

    values: Array

    @cached_property
    def _order(self) -> Array:
        return np.argsort(self.values, kind="stable")

    @cached_property
    def _sorted(self) -> Array:
        return self.values[self._order]

    def mean(self, q: Array) -> float:
        return float(q @ self.values)

    def sd(self, q: Array) -> float:
        return float(np.sqrt(q @ (self.values - self.mean(q)) ** 2)) if np.ptp(self.values) else 0.0

    def quantiles(self, q: Array, levels: Array) -> Array:
        """The least x with P(X ≤ x) ≥ level, as in Makam (2023) and SWIM."""
        positions = np.searchsorted(np.cumsum(q[self._order]), levels - LEVEL_TOLERANCE)
        return self._sorted[np.minimum(positions, len(q) - 1)]

    def var(self, q: Array, level: float) -> float:
        return float(self.quantiles(q, np.array([level]))[0])

    def es(self, q: Array, level: float) -> float:
        var = self.var(q, level)
        return var + float(q @ np.maximum(self.values - var, 0)) / (1 - level)

    def summary(self, q: Array, level: float) -> dict[str, float]:
        return {"mean": self.mean(q), "sd": self.sd(q), "var": self.var(q, level), "es": self.es(q, level)}

    def distances(self, p: Array, q: Array) -> tuple[float, float]:
        """Kolmogorov's and Wasserstein's: the largest gap between the two distribution functions, and its area."""
        gaps, steps = np.abs(np.cumsum((q - p)[self._order])[:-1]), np.diff(self._sorted)
        return float(gaps[steps > 0].max(initial=0.0)), float(gaps @ steps)

    def survival_gaps(self, first: Array, second: Array) -> tuple[Array, Array]:
        """P(X > x) under `first` less that under `second`, at each value but the largest; and the step to the next."""
        steps = np.diff(self._sorted)
        gaps = np.cumsum((second - first)[self._order])[:-1]
        return gaps[steps > 0], steps[steps > 0]

    def gamma(self, p: Array, weights: "Variable") -> float:
        """The shift in the mean, over the largest that way that any rearrangement of the weights gives."""
        centred = self._sorted - self.mean(p)
        shift = float((p * weights.values)[self._order] @ centred)
        alike = slice(None, None, 1 if shift >= 0 else -1)
        if p.min() == p.max():
            largest = float(weights._sorted[alike] @ centred) * p[0]
        else:
            mine, theirs = np.cumsum(p[self._order]), np.cumsum(p[weights._order][alike])
            edges = np.unique(np.concatenate([[0.0], mine, theirs]))
            middles = (edges[1:] + edges[:-1]) / 2
            at, other = (np.minimum(np.searchsorted(each, middles), len(p) - 1) for each in (mine, theirs))
            largest = float(np.diff(edges) @ (centred[at] * weights._sorted[alike][other]))
        return shift / abs(largest) if np.ptp(self.values) and np.ptp(weights.values) and largest else np.nan


# Smaller differences in probability, or in money as a share of the variable's size, are the solver's tolerance.
_ORDER_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Order:
    """The strongest of `equal`, `first-order`, `convex` and `increasing-convex` that holds; or `none`."""

    kind: str
    sign: int = 0  # 1 if the first distribution is the larger, and −1 if the second is


def stochastic_order(variable: Variable, first: Array, second: Array) -> Order:
    """On these scenarios exactly, under two sets of probabilities (Makam 2023, section 4.4).

    The larger in first order has the greater P(X > x) at every x. In increasing convex order it has the greater
    E(X − x)₊; and in convex order, the same mean too.
    """
    survival_gap, steps = variable.survival_gaps(first, second)
    if np.abs(survival_gap).max(initial=0.0) <= _ORDER_TOLERANCE:
        return Order("equal")
    for sign in (1, -1):
        if (sign * survival_gap).min() >= -_ORDER_TOLERANCE:
            return Order("first-order", sign)
    stop_loss_gap = np.cumsum((survival_gap * steps)[::-1])
    slack = _ORDER_TOLERANCE * max(abs(variable.mean(second)), variable.sd(second))
    for sign in (1, -1):
        if (sign * stop_loss_gap).min() >= -slack:
            return Order("convex" if abs(stop_loss_gap[-1]) <= slack else "increasing-convex", sign)
    return Order("none")
