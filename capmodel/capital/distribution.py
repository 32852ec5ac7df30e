"""The summary of a loss distribution that a supervisor's internal-model templates ask for."""

from dataclasses import dataclass, replace

import numpy as np

from capmodel.arrays import Array
from capmodel.capital.estimators import ascending, quantiles
from capmodel.capital.figures import Bounded, Figure

LEVELS = (
    *(0.001, 0.005, 0.01, 0.05, 0.1, 0.2, 0.25, 0.3, 0.4, 0.5, 0.6),
    *(0.7, 0.75, 0.8, 0.9, 0.975, 0.98, 0.985, 0.99, 0.995, 0.997, 0.999),
)
_Z = 1.96


@dataclass(frozen=True)
class LossDistribution:
    """One entry each for the mean, the standard deviation and then the `LEVELS`."""

    value: Array
    error: Array  # the standard error of sampling, as for independent scenarios
    lower: Array  # what the losses' bounds leave
    upper: Array

    def agreeing_with(self, scr: Figure, level: float) -> "LossDistribution":
        """Where the percentile at this level is that SCR, it takes the SCR's own interval for proxy error."""
        same = np.array([False, False, *(each == level for each in LEVELS)]) & (self.value == scr.value)
        same &= not np.isnan([scr.lower, scr.upper]).any()
        return replace(self, lower=np.where(same, scr.lower, self.lower), upper=np.where(same, scr.upper, self.upper))


def describe(
    losses: Bounded, weights: Array | None = None, *, sampled: int | None = None, escaping: float = 0.0
) -> LossDistribution:
    """If only `sampled` of the losses were valued outside their outer fiftieths, the errors there are of so many.

    `escaping` is the share of losses that may lie anywhere, whatever their bounds. They shift the ranks of the rest.
    """
    if np.isnan(losses.loss).any():
        return LossDistribution(*np.full((4, 2 + len(LEVELS)), np.nan))
    if weights is not None:
        kept = weights > 0
        losses = Bounded(losses.loss[kept], losses.lower[kept], losses.upper[kept])
        weights = weights[kept] / weights.sum()
    levels, count = np.array(LEVELS), len(losses.loss)
    ordered = losses.loss if weights is not None else ascending(losses.loss)
    widening = np.sqrt(count / (sampled or count))
    with np.errstate(invalid="ignore", over="ignore"):
        mean, mean_error = _average(losses.loss, weights)
        variance, variance_error = _average((losses.loss - mean) ** 2, weights)
        spread = np.sqrt(variance)
        percentiles = quantiles(ordered, levels, weights)
        chance_errors = _chance_errors(losses.loss, percentiles, weights)
        chance_errors *= np.where(np.abs(levels - 0.5) < 0.4799, widening, 1.0)
        value = np.array([mean, spread, *percentiles])
        moment_errors = widening * np.array([mean_error, variance_error / (2 * spread) if spread else 0.0])
        error = np.concatenate([moment_errors, _inverted(ordered, chance_errors, weights)])
        if np.array_equal(losses.lower, losses.upper):
            return LossDistribution(value, error, value, value)
        shift = escaping * np.minimum(levels, 1 - levels)
        lower, upper = (
            np.array([np.average(side, weights=weights), np.nan, *quantiles(side, moved, weights)])
            for side, moved in ((losses.lower, levels - shift), (losses.upper, levels + shift))
        )
    return LossDistribution(value, error, lower, upper)


def _average(values: Array, share: Array | None) -> tuple[float, float]:
    """And its standard error."""
    mean = float(values.mean() if share is None else share @ values)
    deviations = (values - mean) * (1 / len(values) if share is None else share)
    return mean, float(np.sqrt(deviations @ deviations))


def _chance_errors(loss: Array, percentiles: Array, share: Array | None) -> Array:
    """The standard error of the chance of a loss below each percentile."""
    levels = np.array(LEVELS)
    if share is None:
        return np.asarray(np.sqrt(levels * (1 - levels) / len(loss)))
    squares = share**2
    below = np.array([squares[loss < each].sum() for each in percentiles])
    return np.asarray(np.sqrt(below * (1 - levels) ** 2 + (squares.sum() - below) * levels**2))


def _inverted(loss: Array, chance_errors: Array, weights: Array | None) -> Array:
    """Woodruff's standard errors, as in `inverted_interval`. NaN where too few scenarios lie beyond the level."""
    ends = np.array(LEVELS) + _Z * np.outer([-1, 1], chance_errors)
    known = ((ends > 0) & (ends < 1)).all(axis=0)
    low, high = quantiles(loss, np.where(known, ends, 0.5).ravel(), weights).reshape(2, -1)
    return np.where(known, (high - low) / (2 * _Z), np.nan)
