"""What each estimator hands back to be turned into figures."""

from dataclasses import dataclass, field

import numpy as np

from capmodel.arrays import Array
from capmodel.capital.nested.tally import Stratum


@dataclass(frozen=True)
class Sample:
    grid: Array  # the losses at which the curves are known
    strata: list[Stratum]  # their means add up to the survival curve
    inner: list[float]  # the most inner samples that a scenario gets in each
    bias: Stratum  # the curve's remaining bias, as measured
    least_variances: list[float]  # what each stratum's variance is taken to be at least, near the SCR
    warnings: list[str] = field(default_factory=list)
    unguided: float | None = None  # under `auto`: how many scenarios were drawn without regard to the regression
    predicted_bias: float = 0.0  # of the tail probability, which stands if less is measured
    lumpy: bool = False  # whether the loss takes only separate values

    @property
    def extrapolated(self) -> bool:
        """Whether the bias of order 1 / inner samples is already out of the strata, as it is under `auto`."""
        return self.unguided is not None


def standard_errors(strata: list[Stratum]) -> Array:
    """Of the survival curve, at each point of the grid."""
    errors: Array = np.sqrt(np.sum([each.variance / each.samples for each in strata], axis=0))
    return errors


def steadied(strata: list[Stratum], tail: float) -> Array:
    """The survival curve to invert.

    Well below the SCR, one heavily weighted scenario can drag the curve under the tail probability. Where
    the error is that large, the curve is not let fall below its first stratum.
    """
    survival = np.sum([each.mean for each in strata], axis=0)
    unsteady = standard_errors(strata) > np.maximum(tail, strata[0].mean / 4)
    steady: Array = np.where(unsteady, np.maximum(survival, strata[0].mean), survival)
    return steady
