"""The intervals of an expected shortfall and of a mean, from the same design as a quantile's.

At the quantile ℓ, the shortfall is ℓ + Σ mᵢ (yᵢ − ℓ)₊ / depth, and an error in ℓ changes it only to second order
(Rockafellar and Uryasev, 2000, Optimization of conditional value-at-risk). With eᵢ the forecast of that excess,

    Σ valued before mᵢ (yᵢ − ℓ)₊  +  Σ unvalued mᵢ eᵢ  +  Σ drawn mᵢ ((yᵢ − ℓ)₊ − eᵢ) / πᵢ

is unbiased for the sum however wrong the forecast is. The sum of all the losses is estimated in the same way.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from capmodel.arrays import Array
from capmodel.proxies.learning.depths import shortfall_at
from capmodel.proxies.learning.estimation import (
    LOGISTIC,
    NORMAL_95,
    DesignInterval,
    RoundDesign,
    all_out_by,
    passing,
    planned_variance,
    pooled,
)
from capmodel.proxies.learning.proxy import Forecast


def _excess(centre: Array, sd: Array, level: float) -> Array:
    """E(y − level)₊ under a logistic law."""
    scale = np.maximum(sd.astype(float), 1e-30) / LOGISTIC
    return np.asarray(scale * np.logaddexp(0, (centre - level) / scale))


def expected_excess(forecast: Forecast, level: float) -> Array:
    usual, other = (_excess(centre, forecast.sd, level) for centre in (forecast.value, forecast.other))
    return np.asarray(usual + forecast.chance * (other - usual))


def excess_variance(forecast: Forecast, level: float) -> Array:
    """The loss's variance times its chance of passing the level, and that between its two sides.

    The first is exact far above the level, and at most two thirds too large at or below it.
    """
    gap = np.maximum(forecast.other, level) - np.maximum(forecast.value, level)
    sides = forecast.chance * (1 - forecast.chance) * np.square(gap)
    return np.asarray(np.square(forecast.sd.astype(float)) * passing(forecast, level) + sides)


def expected_loss(forecast: Forecast) -> Array:
    return np.asarray(forecast.value + forecast.chance * (forecast.other - forecast.value))


def loss_variance(forecast: Forecast) -> Array:
    sides = forecast.chance * (1 - forecast.chance) * np.square(forecast.other - forecast.value)
    return np.asarray(np.square(forecast.sd.astype(float)) + sides)


@dataclass(frozen=True)
class ExcessDesign(RoundDesign):
    """Its sum is of the excesses over a level, where a quantile's counts them."""

    @staticmethod
    def variances(forecast: Forecast, mass: Array, level: float) -> Array:
        return np.asarray(np.square(mass) * excess_variance(forecast, level))

    def forecast_counts(self, levels: Array) -> Array:
        return np.array([self.mass @ expected_excess(self.forecast, level) for level in levels])

    def residuals(self, levels: Array) -> Array:
        assert self.results is not None
        misses = np.array([np.maximum(self.results - at, 0) - expected_excess(self.drawn, at) for at in levels])
        return np.asarray(misses * self.drawn_mass / self.probabilities)


@dataclass(frozen=True)
class MeanDesign(RoundDesign):
    """Its sum is of all the losses, whatever the level. One forecast, of their mean, stands for them all."""

    @classmethod
    def of_all(
        cls, number: int, forecast: Forecast, mass: Array, members: Array, probabilities: Array, own: Array
    ) -> Self:
        mean = Forecast.known(np.array([np.average(expected_loss(forecast), weights=mass)]))
        planned = planned_variance(np.square(mass) * loss_variance(forecast), probabilities)
        return cls(number, mean, np.array([mass.sum()]), members, forecast[members], mass[members], own, planned)

    def forecast_counts(self, levels: Array) -> Array:
        return np.full(len(levels), self.mass @ self.forecast.value)

    def residuals(self, levels: Array) -> Array:
        assert self.results is not None
        misses = (self.results - expected_loss(self.drawn)) * self.drawn_mass / self.probabilities
        return np.tile(misses, (len(levels), 1))


def sum_interval(rounds: Sequence[RoundDesign], level: float, depth: float) -> DesignInterval:
    """For the level + the rounds' sum / depth."""
    rounds, weights, planned, variance = pooled(rounds, level, 1e-100)
    levels = np.array([level])
    forecasts = np.array([each.forecast_counts(levels) for each in rounds])
    total = float(weights @ (forecasts[:, 0] + [each.residuals(levels).sum() for each in rounds]))
    centre, margin = level + total / depth, NORMAL_95 * float(np.sqrt(variance)) / depth
    return DesignInterval(centre - margin, centre + margin, depth, level, levels, rounds, weights, planned, forecasts)


def mean_interval(rounds: Sequence[RoundDesign], mass: Array) -> DesignInterval:
    return replace(sum_interval(rounds, 0.0, float(mass.sum())), part=":mean")


def around(interval: DesignInterval, value: float) -> tuple[float, float]:
    """The design's interval, and as much to each side of the figure, which is read from a later proxy.

    A sum's residuals have heavy tails, so the design's interval alone covers somewhat less often than it should.
    """
    margin = (interval.upper - interval.lower) / 2
    return min(interval.lower, value - margin), max(interval.upper, value + margin)


def posterior_shortfall(forecast: Forecast, mass: Array, depth: float, sds: float) -> tuple[float, float]:
    """For want of a design. Far from the results a whole region's errors go together, so none is taken to cancel."""
    lower, upper = all_out_by(forecast, sds)
    return shortfall_at(lower, mass, depth), shortfall_at(upper, mass, depth)


def posterior_mean(forecast: Forecast, mass: Array, sds: float) -> tuple[float, float]:
    lower, upper = all_out_by(forecast, sds)
    return float(np.average(lower, weights=mass)), float(np.average(upper, weights=mass))


def difference(tail: tuple[float, float], mean: tuple[float, float]) -> tuple[float, float]:
    """The interval of a figure of the tail less the mean. Other runs decide each, so their errors are independent."""
    centre = (sum(tail) - sum(mean)) / 2
    margin = float(np.hypot(tail[1] - tail[0], mean[1] - mean[0])) / 2
    return centre - margin, centre + margin
