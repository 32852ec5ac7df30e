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
    excess_chance, steps = variable.survival_gaps(first, second)
    if np.abs(excess_chance).max(initial=0.0) <= _TOLERANCE:
        return Order("equal")
    for sign in (1, -1):
        if (sign * excess_chance).min() >= -_TOLERANCE:
            return Order("first-order", sign)
    excess_premium = np.cumsum((excess_chance * steps)[::-1])
    slack = _TOLERANCE * max(abs(variable.mean(second)), variable.sd(second))
    for sign in (1, -1):
        if (sign * excess_premium).min() >= -slack:
            return Order("convex" if abs(excess_premium[-1]) <= slack else "increasing-convex", sign)
    return Order("none")
