"""How many inner samples `auto` gives a scenario that is never stopped."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from capmodel.arrays import Array
from capmodel.capital.nested.pilot import Pilot
from capmodel.capital.nested.roulette import BATCHES

_FEWEST_SCENARIOS, _MOST_SCENARIOS = 100, 200_000
# About how far the standard error is above that of the ideal draw with no extrapolation.
_INEFFICIENCY = 2.0
# A regression rounds off corners, so the bias that it predicts is feared to be this many times as large.
_ROUNDING = 2.5


@dataclass(frozen=True)
class InnerCount:
    samples: int
    starved: bool  # the budget allows far too few
    predicted_bias: float  # of the extrapolated tail probability


def likely_error(budget: int, pilot: Pilot) -> float:
    """Roughly the SCR's standard error: from the inner noise, and from what the regression misses."""
    return float(2.5 * np.hypot(pilot.noise, 10 * pilot.misfit) / np.sqrt(budget)) + 1e-9 * pilot.spread


def choose_inner(budget: int, pilot: Pilot, grid: Array, survival: Array) -> InnerCount:
    """In an even tail the extrapolated bias is about (noise²/K)² / (8·scale³), and should be a tenth of the error.

    More are taken where the regression's `survival` curve bends so sharply near the SCR that they pay.
    """
    blur = min((0.8 * likely_error(budget, pilot) * pilot.tail_scale**3) ** 0.25, 0.6 * pilot.tail_scale)
    wanted = (pilot.noise / blur) ** 2
    # Scenarios cost time too, so very large budgets go to inner samples even if the noise is slight.
    least = max(wanted, 2 * BATCHES, budget / _MOST_SCENARIOS)
    # At a heap, a bias in the probability hardly moves the SCR, and more samples would only thin the scenarios.
    choices = np.minimum(least * np.sqrt(2) ** np.arange(1 if pilot.heaped else 9), budget / _FEWEST_SCENARIOS)
    biases, variances = np.transpose([_predict(each, pilot, grid, survival) for each in choices])
    best = np.argmin((_ROUNDING * biases) ** 2 + variances * choices / budget)
    samples = BATCHES * max(1, round(choices[best] / BATCHES))
    return InnerCount(samples, wanted > 2.5 * samples, float(biases[best]))


def _predict(inner: float, pilot: Pilot, grid: Array, survival: Array) -> tuple[float, float]:
    """The tail probability's bias and variance per scenario, if the regression's error is normal."""
    masses = -np.diff(survival)
    # The SCR may be a little either side of the pilot's, and the bias can pass through 0 between.
    gaps = (grid[1:] + grid[:-1]) / 2 - pilot.focus[0] + pilot.misfit * np.array([[0.0], [-0.5], [0.5]])
    own = pilot.misfit / 4 + 1e-9 * pilot.spread
    exact, whole, half = (ndtr(gaps / np.hypot(own, pilot.noise * np.sqrt(each / inner))) for each in range(3))
    biases = (2 * whole - half - exact) @ masses
    # Drawing in proportion to each scenario's standard deviation leaves the square of their mean.
    crossing = ndtr(gaps[0] / np.hypot(4 * own, pilot.noise / np.sqrt(inner)))
    deviation = _INEFFICIENCY * masses @ np.sqrt(crossing * (1 - crossing))
    return float(np.copysign(np.sqrt(np.mean(biases**2)), biases.sum())), float(deviation**2 + (pilot.tail / 4) ** 2)
