"""Each kind of stress, as the mean of some function of the scenarios."""

from dataclasses import dataclass

import numpy as np

from capmodel.arrays import Array
from capmodel.errors import InputError


@dataclass(frozen=True)
class Constraint:
    """The stressed mean of `values` must be `target`. The user's statistic is offset + scale · meanᵖᵒʷᵉʳ."""

    label: str
    values: Array
    target: float
    offset: float = 0.0
    scale: float = 1.0
    power: float = 1.0

    def statistic(self, mean: float) -> float:
        return self.offset + self.scale * (mean if self.power == 1 else max(mean, 0.0) ** self.power)


def mean(name: str, x: Array, target: float) -> Constraint:
    return Constraint(f"the mean of {name}", x, target)


def sd(name: str, x: Array, stressed_mean: float, target: float) -> Constraint:
    """Valid only beside a constraint that fixes the mean."""
    if target < 0:
        raise InputError(f"the sd of {name} cannot be negative.")
    return Constraint(f"the sd of {name}", (x - stressed_mean) ** 2, target**2, power=0.5)


def powers(name: str, x: Array, order: float) -> Array:
    with np.errstate(all="ignore"):
        values = x**order
    if not np.isfinite(values).all():
        raise InputError(f"{name} to the power {order:g} is not finite in every scenario. Choose another order.")
    return values


def moment(name: str, x: Array, order: float, target: float) -> Constraint:
    return Constraint(f"moment {order:g} of {name}", powers(name, x, order), target)


def inside(x: Array, above: float | None, up_to: float | None) -> Array:
    return ((x > (-np.inf if above is None else above)) & (x <= (np.inf if up_to is None else up_to))).astype(float)


def probability(name: str, x: Array, above: float | None, up_to: float | None, target: float) -> Constraint:
    ends = f"{-np.inf if above is None else above:g} < {name} ≤ {np.inf if up_to is None else up_to:g}"
    return Constraint(f"the probability of {ends}", inside(x, above, up_to), target)


def es(name: str, x: Array, level: float, stressed_var: float, target: float) -> Constraint:
    """Valid only beside a constraint that fixes the VaR at the same level."""
    excess = np.maximum(x - stressed_var, 0.0)
    return Constraint(f"the ES of {name}", excess, (target - stressed_var) * (1 - level), stressed_var, 1 / (1 - level))
