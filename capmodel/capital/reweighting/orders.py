"""Stochastic orders between two distributions of one variable (Makam 2023, section 4.4)."""

from dataclasses import dataclass

import numpy as np

from capmodel.arrays import Array
from capmodel.capital.reweighting.statistics import Variable

# Smaller differences in probability, or in money as a share of the variable's size, are the solver's tolerance.
_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Order:
    """The strongest of `equal`, `first-order`, `convex` and `increasing-convex` that holds; or `none`."""

    kind: str
    sign: int = 0  # 1 if the first distribution is the larger, and −1 if the second is


def stochastic_order(variable: Variable, first: Array, second: Array) -> Order:
    """On these scenarios exactly, under two sets of probabilities.

    The larger in first order has the greater P(X > x) at every x. In increasing convex order it has the greater
    E(X − x)₊; and in convex order, the same mean too.
    """
    survival_gap, steps = variable.survival_gaps(first, second)
    if np.abs(survival_gap).max(initial=0.0) <= _TOLERANCE:
        return Order("equal")
    for sign in (1, -1):
        if (sign * survival_gap).min() >= -_TOLERANCE:
            return Order("first-order", sign)
    stop_loss_gap = np.cumsum((survival_gap * steps)[::-1])
    slack = _TOLERANCE * max(abs(variable.mean(second)), variable.sd(second))
    for sign in (1, -1):
        if (sign * stop_loss_gap).min() >= -slack:
            return Order("convex" if abs(stop_loss_gap[-1]) <= slack else "increasing-convex", sign)
    return Order("none")
