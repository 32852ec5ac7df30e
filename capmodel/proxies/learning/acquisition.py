"""From the forecasts to each scenario's probability of being drawn. No scenario's is ever 0.

A count over a level has the least variance if a scenario is drawn in proportion to √(p(1 − p)), where p is its chance
of passing that level (Neyman's allocation; Zrnic and Candès, 2024, Active statistical inference). Those are also the
scenarios from which the proxy learns most about the figure. By the same rule, a shortfall's are drawn in proportion to
the sd of their excess over the quantile, and a mean's to the sd of their loss.
"""

from collections.abc import Sequence

import numpy as np

from capmodel.arrays import Array
from capmodel.proxies.learning.constants import Constants
from capmodel.proxies.learning.depths import Depths, at_depths
from capmodel.proxies.learning.estimation import LOGISTIC
from capmodel.proxies.learning.exploring import capped
from capmodel.proxies.learning.proxy import Forecast
from capmodel.proxies.learning.shortfall import excess_variance, loss_variance


def deciding_scores(forecast: Forecast, depths: Depths, mass: Array, undecided: Array, constants: Constants) -> Array:
    """Each scenario's share of one figure's runs. A mean shares them with the tail as their typical errors stand."""
    if depths.less_mean:
        undecided = depths.undecided_in_tail(forecast.lower, forecast.upper, mass)
    scores = (_excess_scores if depths.shortfall else _crossing_scores)(forecast, depths, mass, undecided, constants)
    if not depths.less_mean:
        return scores
    sd = np.sqrt(loss_variance(forecast))
    return _shares(scores * (scores @ sd) + mass * sd / mass.sum())


def with_the_tail(scores: Array, forecast: Forecast, depths: Depths, mass: Array, constants: Constants) -> Array:
    """With a share of the runs drawn as for the expected shortfall."""
    beyond = _excess_scores(forecast, depths, mass, mass < 0, constants)
    return np.asarray(scores + constants.noisy_tail_share * (beyond - scores))


def _excess_scores(forecast: Forecast, depths: Depths, mass: Array, undecided: Array, constants: Constants) -> Array:
    """An `undecided` scenario is given at least the chance of being out by the width of its bounds."""
    level = float(at_depths(forecast.value, mass, depths.depths)[0])
    least = undecided * np.exp(-LOGISTIC * constants.bound_sds) * (forecast.upper - forecast.lower)
    return _shares(mass * np.maximum(np.sqrt(excess_variance(forecast.toward(level), level)), least))


def _crossing_scores(forecast: Forecast, depths: Depths, mass: Array, undecided: Array, constants: Constants) -> Array:
    """Shares in proportion to mass × (p(1 − p))^sharpness, at the nearest level that counts.

    An `undecided` scenario, whose bounds reach the figure, is given at least the chance of passing a bound, unless
    there are so many that they would crowd out the nearest.
    """
    scores = np.zeros(len(mass))
    for most, least in at_depths(forecast.value, mass, depths.stretches.ravel()).reshape(-1, 2):
        level = np.clip(forecast.value, least, most)
        sd = np.maximum(forecast.toward(level).sd, 1e-30)
        # The lesser of p and 1 − p, which keeps its digits far from the level. Beyond 40 sds all are alike.
        side = np.where(forecast.value > level, -LOGISTIC, LOGISTIC)
        crossing = 1 / (1 + np.exp(np.minimum(side * (level - forecast.value) / sd, 70)))
        rows = np.flatnonzero(forecast.chance)
        other = 1 / (1 + np.exp(np.clip(side[rows] * (level - forecast.other)[rows] / sd[rows], -70, 70)))
        crossing[rows] += forecast.chance[rows] * (other - crossing[rows])
        own = mass * (crossing * (1 - crossing)) ** constants.sharpness * (forecast.lower < forecast.upper)
        least = mass * undecided * np.exp(-LOGISTIC * constants.bound_sds * constants.sharpness)
        if own.sum() > constants.few_uncertain * mass.mean() and least.sum() > constants.undecided_share * own.sum():
            least *= constants.undecided_share * own.sum() / least.sum()
        scores += _shares(np.maximum(own, least))
    return np.asarray(scores / len(depths.stretches))


def defensive_scores(forecast: Array, remoteness: Array, mass: Array, depth: float) -> Array:
    """Above 0 everywhere, and blind to the posterior's sd.

    A forecast that is sure and wrong is mostly of a remote scenario whose loss seemed high but short of the figure. So
    the score is mass / ((a + F) (a + R)), where a is the tail's share of the scenarios, and F and R are the shares that
    have a greater forecast and a greater remoteness.
    """
    tail = depth / mass.sum()
    return np.asarray(mass / ((tail + _share_above(forecast)) * (tail + _share_above(remoteness))))


def _share_above(values: Array) -> Array:
    sample = np.sort(values[:: 1 + len(values) // 20_000])
    return np.asarray(1 - np.searchsorted(sample, values) / len(sample))


def inclusion_probabilities(
    size: int,
    certain: Array,
    exploring: Array,
    scores: Sequence[Array],
    defence: Array,
    constants: Constants,
) -> Array:
    """They add up to `size`. `defence` is 0 only where a scenario is valued already, and `exploring` are probabilities.

    What the certain and the exploring runs leave goes to the figures, half of it to the first. A defensive share is
    spread over every scenario, in case a forecast is sure and wrong.
    """
    free = (defence > 0) & ~certain
    room = size - int(certain.sum())
    targeted = scores[0] + (sum(scores[1:]) / (len(scores) - 1) if len(scores) > 1 else 0) if scores else 0 * defence
    targeted, everywhere = _shares(targeted * free), _shares(defence * free)
    runs = max(room - exploring[free].sum(), 0.01 * room)
    defensive = constants.defensive_share * runs
    # Capping moves what the nearest cannot take to the next nearest, and not to the defensive share.
    weights = capped(targeted, runs - defensive) + defensive * everywhere + exploring * free
    return np.where(certain, 1.0, capped(weights, room))


def _shares(weights: Array) -> Array:
    return np.asarray(weights / (weights.sum() or 1))
