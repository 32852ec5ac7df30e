"""A quantile's interval, from the design by which the runs were drawn.

Before a round, every unvalued scenario i has a forecast pᵢ(ℓ) of passing a level ℓ, and a probability πᵢ > 0 of being
drawn. Once the round's results y are in, the mass of scenarios above ℓ is estimated by

    C(ℓ) = Σ valued before mᵢ 1(yᵢ > ℓ)  +  Σ unvalued mᵢ pᵢ(ℓ)  +  Σ drawn mᵢ (1(yᵢ > ℓ) − pᵢ(ℓ)) / πᵢ

which is unbiased however wrong the forecast is (Horvitz and Thompson, 1952, A generalization of sampling without
replacement from a finite universe). A better forecast only makes its variance smaller. The interval holds the levels
at which the rounds' weighted count could be the quantile's depth (Woodruff, 1952, Confidence intervals for medians and
other position measures).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from capmodel.arrays import Array, slices
from capmodel.proxies.learning.depths import at_depths
from capmodel.proxies.learning.proxy import FAINT_REGION, Forecast

LOGISTIC = np.pi / np.sqrt(3)  # a logistic law with this rate has an sd of 1
NORMAL_95 = 1.96
LEVELS = 81  # at which the count is read
_ROUNDS = 4  # the latest; earlier ones would have almost no weight
_NEGLIGIBLE_SDS = 7.0  # a scenario this far below the levels of interest is forecast never to pass them


def passing(forecast: Forecast, level: float) -> Array:
    """The chance that each loss is above the level."""
    chance = _logistic(forecast.value - level, forecast.sd)
    rows = np.flatnonzero(forecast.chance)
    chance[rows] += forecast.chance[rows] * (_logistic(forecast.other[rows] - level, forecast.sd[rows]) - chance[rows])
    return chance


def _logistic(gaps: Array, sd: Array) -> Array:
    with np.errstate(over="ignore"):
        odds = np.exp(np.clip(-LOGISTIC * gaps / np.maximum(sd, 1e-30), -80, 80).astype(np.float32))
    return np.where(sd > 0, 1 / (1 + odds.astype(float)), gaps > 0)


def planned_variance(variances: Array, probabilities: Array) -> float:
    return float(variances @ (1 / np.maximum(probabilities, 1e-12) - 1))


@dataclass(frozen=True)
class RoundDesign:
    """What was forecast of one loss before a round, and how its runs were drawn."""

    number: int
    forecast: Forecast  # of the scenarios that might pass, with the losses of those already valued
    mass: Array
    members: Array  # those that were drawn; the rest of the arrays have an entry for each
    drawn: Forecast
    drawn_mass: Array
    probabilities: Array
    planned_variance: float  # of the count, if the forecast is right
    results: Array | None = None

    @classmethod
    def of(
        cls,
        number: int,
        forecast: Forecast,
        mass: Array,
        depth: float,
        members: Array,
        probabilities: Array,
        own: Array,
    ) -> Self:
        """`probabilities` are those of all the scenarios, and `own` those of the members."""
        level, lowest = at_depths(forecast.value, mass, np.array([depth, 2 * depth]))
        forecast = forecast.toward(level)
        kept = np.maximum(forecast.value, forecast.other) + _NEGLIGIBLE_SDS * forecast.sd >= lowest
        near, drawn = forecast[kept], forecast[members]
        drawn.value[~kept[members]] = drawn.other[~kept[members]] = -np.inf
        planned = planned_variance(cls.variances(near, mass[kept], level), probabilities[kept])
        return cls(number, near, mass[kept], members, drawn, mass[members], own, planned)

    @staticmethod
    def variances(forecast: Forecast, mass: Array, level: float) -> Array:
        """Of each scenario's term of the sum, if the forecast is right."""
        chance = passing(forecast, level)
        return np.asarray(np.square(mass) * chance * (1 - chance))

    def forecast_counts(self, levels: Array) -> Array:
        """The first two sums. Only the scenarios that are near the levels need a sum for each."""
        forecast, reach = self.forecast, 2 * _NEGLIGIBLE_SDS * self.forecast.sd
        above = np.minimum(forecast.value, forecast.other) - reach > levels[-1]
        near = np.flatnonzero(~above & (np.maximum(forecast.value, forecast.other) + reach >= levels[0]))
        counts = np.full(len(levels), self.mass[above].sum())
        middle = levels[len(levels) // 2]
        mixed = near[forecast.chance[near] > 0]
        centres = np.append(forecast.value[near], forecast.other[mixed]) - middle
        masses = np.append(self.mass[near] * (1 - forecast.chance[near]), self.mass[mixed] * forecast.chance[mixed])
        sds = np.append(forecast.sd[near], forecast.sd[mixed])
        # The logistic function is (1 + tanh(x/2)) / 2, which in single precision is several times as quick.
        gaps, offsets = np.clip(centres, -1e30, 1e30).astype(np.float32), (levels - middle).astype(np.float32)[:, None]
        smooth = sds > 0
        counts += (centres[~smooth] > (levels - middle)[:, None]) @ masses[~smooth] + masses[smooth].sum() / 2
        gaps, masses, sds = gaps[smooth], masses[smooth], sds[smooth].astype(np.float32) * np.float32(2 / LOGISTIC)
        with np.errstate(over="ignore"):
            for rows in slices(len(gaps), 1_024):
                counts += np.tanh((gaps[rows] - offsets) / sds[rows]) @ masses[rows].astype(np.float32) / 2
        return counts

    def residuals(self, levels: Array) -> Array:
        """(levels, drawn): mᵢ (1(yᵢ > ℓ) − pᵢ(ℓ)) / πᵢ."""
        assert self.results is not None
        misses = np.array([(self.results > level) - passing(self.drawn, level) for level in levels])
        return np.asarray(misses * self.drawn_mass / self.probabilities)

    def observed_variance(self, level: float) -> float:
        return float(np.square(self.residuals(np.array([level]))[0]) @ (1 - self.probabilities))


@dataclass(frozen=True)
class DesignInterval:
    lower: float
    upper: float
    depth: float  # less half a scenario, so that it lies between two counts
    centre: float  # the level at which the variance is observed
    levels: Array
    rounds: Sequence[RoundDesign]
    weights: Array
    planned_variances: Array
    forecast_counts: Array  # (rounds, levels)
    part: str = ""  # added to the figure's name, if the interval is of a part of it


def pooled(rounds: Sequence[RoundDesign], level: float, floor: float) -> tuple[list[RoundDesign], Array, Array, float]:
    """The rounds that count, their weights and planned variances, and the variance of their weighted estimate.

    `floor` is added to each planned variance, so that none is 0.
    """
    rounds = rounds[-_ROUNDS:]
    # Knowledge only grows, so a round that claimed to know more than a later one was too sure of itself.
    sizes = np.array([len(each.members) for each in rounds])
    planned = np.array([each.planned_variance for each in rounds]) + floor
    planned = np.maximum.accumulate((planned * sizes)[::-1])[::-1] / sizes
    weights = 1 / planned
    used = weights >= 0.03 * weights.sum()
    rounds = [each for each, kept in zip(rounds, used, strict=True) if kept]
    weights, planned = weights[used] / weights[used].sum(), planned[used]
    observed = np.array([each.observed_variance(level) for each in rounds])
    # A count is skewed: a round may draw none of the few misplaced scenarios, and so observe no variance.
    return rounds, weights, planned, float(max(weights**2 @ observed, weights**2 @ (observed + planned) / 2))


def design_interval(
    rounds: Sequence[RoundDesign], centre: float, depth: float, unit: float, reach: float
) -> DesignInterval:
    """For the quantile at this depth, whose estimate is `centre`. `unit` is one scenario's mass.

    The levels first span `reach` to each side, which is widened until they hold the interval.
    """
    rounds, weights, planned, variance = pooled(rounds, centre, 1e-6 * unit**2)
    margin = NORMAL_95 * np.sqrt(variance) + unit / 2
    depth -= unit / 2
    lower, upper = -np.inf, np.inf
    for _ in range(8):
        levels = centre + reach * np.linspace(-1, 1, LEVELS)
        forecasts = np.array([each.forecast_counts(levels) for each in rounds])
        counts = weights @ (forecasts + [each.residuals(levels).sum(axis=1) for each in rounds])
        lower, upper = interval_of_counts(levels, counts, depth, margin)
        if np.isfinite(upper - lower):
            break
        reach *= 3
    return DesignInterval(lower, upper, depth, centre, levels, rounds, weights, planned, forecasts)


def interval_of_counts(levels: Array, counts: Array, depth: float, margin: float) -> tuple[float, float]:
    """From the nearest level below the middle one whose count is surely too large, to the nearest above it whose count
    is surely too small. An end is infinite if there is none."""
    middle = len(levels) // 2
    too_low = np.flatnonzero(counts[: middle + 1] > depth + margin)
    too_high = middle + np.flatnonzero(counts[middle:] < depth - margin)
    return float(levels[too_low[-1]]) if len(too_low) else -np.inf, float(levels[too_high[0]]) if len(
        too_high
    ) else np.inf


def all_out_by(forecast: Forecast, sds: float, chance: float = 0.1) -> tuple[Array, Array]:
    """Each loss moved down and up by `sds`, and to its less likely side wherever that has this chance."""
    other = np.where(forecast.chance >= chance, forecast.other, forecast.value)
    return np.minimum(forecast.value, other) - sds * forecast.sd, np.maximum(forecast.value, other) + sds * forecast.sd


def posterior_interval(forecast: Forecast, mass: Array, depth: float, sds: float) -> tuple[float, float]:
    """For want of a design: the quantile if every loss were out the same way.

    No draw has tested a region's edge, so the other side counts wherever the bounds allow for it.
    """
    lower, upper = all_out_by(forecast, sds, chance=FAINT_REGION)
    return float(at_depths(lower, mass, np.array([depth]))[0]), float(at_depths(upper, mass, np.array([depth]))[0])
