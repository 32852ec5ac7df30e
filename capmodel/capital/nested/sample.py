"""What each estimator hands back, the expected shortfall that is read from it, and whether its loss has atoms.

A loss takes only separate values if it follows counts alone. Inner noise smooths such a loss into an even curve, in
which no bias can be measured. Its quantile is nevertheless one of those values, and so may be a step from the curve's.
"""

from dataclasses import dataclass, field

import numpy as np

from capmodel.arrays import Array
from capmodel.capital.figures import Figure
from capmodel.capital.nested.moments import Stratum, invert
from capmodel.risks.joint import Risks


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


# Means that scatter by less than this multiple of their inner variance are of one loss, as far as can be told.
_ALIKE = 1.5


def all_discrete(risks: Risks) -> bool:
    return len(_discrete(risks)) == len(risks.marginals)


def follows_discrete_factors(risks: Risks, normals: Array, batches: Array) -> bool:
    """Whether scenarios that agree in their discrete factors have one loss.

    `normals` are (dimension, scenarios), and `batches` the means of their inner samples (scenarios, batches).
    """
    names = _discrete(risks)
    if not names or not len(batches):
        return False
    factors = risks.from_normals(normals)
    values = np.column_stack([factors[name] for name in names])
    group = np.unique(values, axis=0, return_inverse=True)[1].ravel()
    counts, means = np.bincount(group), batches.mean(axis=1)
    if len(counts) > len(means) / 2:
        return False
    scatter = np.sum((means - (np.bincount(group, means) / counts)[group]) ** 2)
    noise = batches.var(axis=1, ddof=1) / batches.shape[1] @ (1 - 1 / counts[group])
    return bool(scatter < _ALIKE * noise)


def _discrete(risks: Risks) -> list[str]:
    return [name for name in risks.marginals if name not in risks.tables and risks.marginal(name).atoms is not None]
