"""Each kind of stress, as the mean of some function of the scenarios."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from capmodel.arrays import Array
from capmodel.errors import InputError
from capmodel.stress.statistics import Variable


@dataclass(frozen=True)
class Constraint:
    """The stressed mean of `values` must be `target`. The user's statistic is offset + scale · meanᵖᵒʷᵉʳ."""

    label: str
    values: Array
    target: float
    offset: float = 0.0
    scale: float = 1.0
    power: float = 1.0
    # Given probabilities, whether they meet the stress even if they miss the target.
    met_anyway: Callable[[Array], bool] | None = None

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


def attainable_var(name: str, x: Array, target: float) -> float:
    """A VaR can only be one of the scenarios' values: the nearest at or below the target."""
    if not x.min() <= target < x.max():
        raise InputError(
            f"the VaR of {name} cannot be {target:.10g}. The attainable range is {x.min():.10g} to just under "
            f"{x.max():.10g}. Choose a target inside it, or use more scenarios."
        )
    return float(x[x <= target].max())


def var(name: str, x: Array, level: float, value: float) -> Constraint:
    """`value` comes from `attainable_var`. Where it is an atom, less probability above it can give the same VaR."""
    return Constraint(
        f"the probability that {name} exceeds its VaR of {value:.10g}",
        (x > value).astype(float),
        1 - level,
        met_anyway=(lambda q: Variable(x).var(q, level) == value) if (x == value).sum() > 1 else None,
    )


def es(name: str, x: Array, level: float, stressed_var: float, target: float) -> Constraint:
    """Valid only beside a constraint that fixes the VaR at the same level."""
    excess = np.maximum(x - stressed_var, 0.0)
    return Constraint(f"the ES of {name}", excess, (target - stressed_var) * (1 - level), stressed_var, 1 / (1 - level))
