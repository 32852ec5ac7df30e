"""What each estimator hands back, and the expected shortfall that is read from it."""

from dataclasses import dataclass, field

import numpy as np

from capmodel.arrays import Array
from capmodel.capital.figures import Figure
from capmodel.capital.nested.moments import Stratum, invert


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
    has_atoms: bool = False  # whether the loss takes only separate values

    @property
    def extrapolated(self) -> bool:
        """Whether the bias of order 1 / inner samples is already out of the strata, as it is under `auto`."""
        return self.unguided is not None


def standard_errors(strata: list[Stratum]) -> Array:
    """Of the survival curve, at each point of the grid."""
    errors: Array = np.sqrt(np.sum([each.variance / each.samples for each in strata], axis=0))
    return errors


def stabilised_survival(strata: list[Stratum], tail: float) -> Array:
    """The survival curve to invert.

    Well below the SCR, one heavily weighted scenario can drag the curve under the tail probability. Where
    the error is that large, the curve is not let fall below its first stratum.
    """
    survival = np.sum([each.mean for each in strata], axis=0)
    unsteady = standard_errors(strata) > np.maximum(tail, strata[0].mean / 4)
    steady: Array = np.where(unsteady, np.maximum(survival, strata[0].mean), survival)
    return steady


# Standard errors below and above. A sample that misses the rare large losses has both a low mean and a low
# standard error, so the interval reaches further up.
_BELOW, _ABOVE = 1.96, 2.6


def expected_shortfall(sample: Sample, scr: float, tail: float, understatement: float) -> Figure:
    """SCR + E(loss − SCR)₊ / tail, with the inner bias of order 1/K taken out.

    The interval adds `understatement` times the measured bias to the sampling error, on each side.
    An error in the SCR itself matters only to second order, because the formula is least at the true SCR.
    """

    def at(loss: float, curve: Array) -> float:
        return float(np.interp(loss, sample.grid, curve))

    strata = sample.strata
    excess = np.sum([each.excess for each in strata], axis=0)
    value = scr + at(scr, excess) / tail
    variance = sum(at(scr, each.excess_variance) / each.samples for each in strata)
    if sample.extrapolated:
        bias = at(scr, sample.bias.excess) / tail
    else:
        # Adding the bias gives the curve of half the inner samples, which has an SCR of its own.
        coarse_scr = invert(sample.grid, np.sum([each.mean for each in (*strata, sample.bias)], axis=0), tail)
        bias = coarse_scr + at(coarse_scr, excess + sample.bias.excess) / tail - value
        value -= bias
        # The last level now counts twice, so its variance counts four times.
        variance += 3 * at(scr, sample.bias.excess_variance) / sample.bias.samples
    error = float(np.sqrt(variance)) / tail
    allowance = understatement * abs(bias)
    value = max(value, scr)
    return Figure(value).with_sampling(error, value - _BELOW * error - allowance, value + _ABOVE * error + allowance)
