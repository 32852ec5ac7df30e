"""The expected shortfall of a nested sample, and its interval."""

from dataclasses import dataclass

import numpy as np

from capmodel.arrays import Array
from capmodel.capital.nested.sample import Sample
from capmodel.capital.nested.tally import invert

# Standard errors below and above. A sample that misses the rare large losses has both a low mean and a low
# standard error, so the interval reaches further up.
_BELOW, _ABOVE = 1.96, 2.6


@dataclass(frozen=True)
class Shortfall:
    value: float
    standard_error: float
    lower: float
    upper: float


def expected_shortfall(sample: Sample, scr: float, tail: float, understatement: float) -> Shortfall:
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
    return Shortfall(value, error, value - _BELOW * error - allowance, value + _ABOVE * error + allowance)
