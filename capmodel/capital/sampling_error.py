"""How far an estimate could move with another set of scenarios."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from capmodel.arrays import Array
from capmodel.capital.estimators import (
    LEstimator,
    beta_weights,
    checked_sample,
    quantiles,
    ranked,
    tail_probability,
    value_at_risk,
)

CONFIDENCE = 0.95
# A resample falls this often at most outside the states that `_variance_by_recursion` follows.
_MOST_COPIES = 18
_MAX_RECURSION_RANKS = 20_000


def bootstrap_weights(rank: int, count: int) -> LEstimator:
    """The chance that each rank of the sample lands on `rank` in a resample."""
    return beta_weights(rank, count - rank + 1, count)


def bootstrap_standard_error(losses: ArrayLike, estimator: LEstimator) -> float:
    """The bootstrap's standard error with infinitely many resamples.

    Hutson and Ernst (2000), The exact bootstrap mean and variance of an L-estimator.
    """
    values = checked_sample(losses, None)[0]
    count = len(values)
    resampled = bootstrap_weights(estimator.first, count)
    last = bootstrap_weights(estimator.last, count).last
    window = ranked(values, resampled.first, last)
    if not np.isfinite(window).all():
        return np.inf
    if len(estimator.weights) == 1:
        centred = window - resampled.weights @ window
        return float(abs(estimator.weights[0]) * np.sqrt(resampled.weights @ centred**2))
    if len(window) > _MAX_RECURSION_RANKS:
        return np.nan
    return float(np.sqrt(_variance_by_recursion(window, resampled.first, count, estimator)))


def _variance_by_recursion(window: Array, first: int, count: int, estimator: LEstimator) -> float:
    """Hutson and Ernst's double sum of covariances, in one pass over the ranks.

    Let N_i count the resampled losses of rank i or better, and G(n) sum the weights of ranks 1 to n.
    The resampled estimate is a constant plus Σ (x_i − x_{i+1}) G(N_i), and N is a Markov chain with
    binomial steps. Carry each state's probability and first two moments of that sum along the chain.
    """
    reach = int(9 * np.sqrt(first + len(window))) + _MOST_COPIES
    offset = max(0, first - reach)
    states = np.arange(offset, min(count, first + len(window) + reach) + 1)
    summed = np.concatenate([[0.0], np.cumsum(estimator.weights)])
    gain = summed[np.clip(states - estimator.first + 1, 0, len(estimator.weights))]
    moments = np.zeros((3, len(states) + _MOST_COPIES))
    share = (first - 1) / count
    log_choices = -special.betaln(count - states + 1, states + 1) - np.log(count + 1)
    log_chance = log_choices + special.xlogy(states, share) + special.xlog1py(count - states, -share)
    moments[0, : len(states)] = np.exp(log_chance)
    for rank, gap in enumerate(-np.diff(window), first):
        low, high = max(0, rank - reach - offset), min(len(states), rank + reach - offset)
        left, chance = count - states[low:high], 1 / (count - rank + 1)
        moving = moments[:, low:high] * np.exp(left * np.log1p(-chance))
        moments[:, low : high + _MOST_COPIES] = 0
        for copies in range(_MOST_COPIES + 1):
            moments[:, low + copies : high + copies] += moving
            moving *= (left - copies) * (chance / (1 - chance) / (copies + 1))
        term = gap * (gain[low:high] - gain[rank - offset])
        mass, mean, square = moments[:, low:high]
        square += term * (2 * mean + term * mass)
        mean += term * mass
    mass, mean, square = moments[:, low:high].sum(axis=1) if len(window) > 1 else (1.0, 0.0, 0.0)
    return float(max(square / mass - (mean / mass) ** 2, 0.0))


def confidence_interval(lower: Array, upper: Array, level: float) -> tuple[float, float]:
    """A distribution-free 95% interval for the true quantile, from independent scenarios.

    The number of losses beyond the quantile is binomial. Reading the low end from the lower bounds
    and the high end from the upper bounds makes the interval allow for proxy error too.
    """
    count, tail, outside = len(lower), float(tail_probability(level)), (1 - CONFIDENCE) / 2
    reach = 10 + int(5 * np.sqrt(count * tail))
    counts = np.arange(max(0, int(count * tail) - reach), min(count, int(count * tail) + reach) + 1)
    cumulative = special.bdtr(counts, count, tail)
    high_rank = int(counts[np.searchsorted(cumulative, outside, "right")])
    low_rank = int(counts[np.searchsorted(cumulative, 1 - outside)]) + 1
    return (
        float(ranked(lower, low_rank, low_rank)[0]) if low_rank <= count else -np.inf,
        float(ranked(upper, high_rank, high_rank)[0]) if high_rank >= 1 else np.inf,
    )


def inverted_interval(
    loss: Array, lower: Array, upper: Array, level: float, weights: Array | None, replicate: int | None
) -> tuple[float, float, float]:
    """The standard error and 95% interval where scenarios are weighted, or come in Sobol replicates.

    Measures the error of the tail probability, and turns it into losses through the quantile function:
    Woodruff (1952), Confidence intervals for medians and other position measures.
    """
    tail = float(tail_probability(level))
    share = np.full(len(loss), 1 / len(loss)) if weights is None else weights / weights.sum()
    beyond = in_tail(loss, value_at_risk(loss, level, weights=weights), share, tail)
    deviations = deviations_of(beyond, weights, replicate)
    freedom = max(len(deviations) - 1, 1)
    multiple = special.stdtrit(freedom, (1 + CONFIDENCE) / 2)
    # A count moves in whole scenarios, so never claim less than one of them.
    error = max(
        np.sqrt(deviations @ deviations * (1 + 1 / freedom)), np.average(share[beyond > 0], weights=beyond[beyond > 0])
    )
    levels = [level - multiple * error, level + multiple * error]
    if multiple * error >= min(tail, level):
        return np.inf, -np.inf, np.inf
    low, high = quantiles(loss, levels, weights)
    with np.errstate(invalid="ignore"):
        standard_error = float((high - low) / (2 * multiple))
    low, high = (value_at_risk(end, each, weights=weights) for end, each in zip((lower, upper), levels, strict=True))
    return standard_error, low, high


def deviations_of(values: Array, weights: Array | None, replicate: int | None = None) -> Array:
    """Independent terms whose sum is the error of the values' mean: one for each scenario, or each Sobol replicate."""
    share = np.full(len(values), 1 / len(values)) if weights is None else weights / weights.sum()
    terms = share * (values - share @ values)
    return np.asarray(np.add.reduceat(terms, np.arange(0, len(values), replicate)) if replicate else terms)


def reach_of_mean(values: Array, weights: Array | None, replicate: int | None) -> tuple[float, float, float]:
    """The standard error of the values' mean, and how far its 95% interval reaches below it and above it.

    A sample that lacks its share of a skewed tail has both too low a mean and too low a variance, so the interval
    leans toward the tail: Hall (1992), On the removal of skewness by transformation.
    """
    single, terms = deviations_of(values, weights), deviations_of(values, weights, replicate)
    if len(terms) < 2:
        return np.inf, np.inf, np.inf
    if not (size := np.abs(single).max()):
        return 0.0, 0.0, 0.0
    error = float(np.sqrt(terms @ terms * len(terms) / (len(terms) - 1)))
    squares = np.square(single / size)
    skew = float(squares @ (single / size) / squares.sum() ** 1.5)
    # Satterthwaite's degrees of freedom, which are few if a few scenarios make most of the variance.
    freedom = min(len(terms) - 1, 2 * squares.sum() ** 2 / (squares @ squares))
    ends = special.stdtrit(freedom, (1 + CONFIDENCE) / 2) * np.array([1.0, -1.0])
    if abs(skew) > 1e-6:
        ends = 3 / skew * (np.cbrt(1 + skew * (ends - skew / 6)) - 1)
    return error, error * float(ends[0]), -error * float(ends[1])


def quantile_influence(loss: Array, level: float, weights: Array | None) -> Array:
    """Whether each loss is in the tail, times the slope of the quantile function there.

    Bahadur (1966), A note on quantiles in large samples. The slope is read over two standard errors to each side.
    """
    tail, quantile = float(tail_probability(level)), value_at_risk(loss, level, weights=weights)
    share = np.full(len(loss), 1 / len(loss)) if weights is None else weights / weights.sum()
    beyond = in_tail(loss, quantile, share, tail)
    step = min(2 * float(np.linalg.norm(deviations_of(beyond, weights))), 0.9 * min(tail, level))
    low, high = quantiles(loss, [level - step, level + step], weights)
    return beyond * (high - low) / (2 * step) if step else np.zeros(len(loss))


def rank_influence(loss: Array, estimator: LEstimator) -> Array:
    """As `quantile_influence`, summed over an estimator's ranks."""
    count, order = len(loss), np.argsort(-loss, kind="stable")
    ranks = np.arange(estimator.first, estimator.last + 1)
    step = np.ceil(np.sqrt(np.minimum(ranks, count + 1 - ranks))).astype(int)
    above, below = np.maximum(ranks - step, 1), np.minimum(ranks + step, count)
    slopes = np.zeros(count)
    slopes[ranks - 1] = (loss[order[above - 1]] - loss[order[below - 1]]) * count / np.maximum(below - above, 1)
    slopes[ranks - 1] *= estimator.weights
    influence = np.empty(count)
    influence[order] = np.cumsum(slopes[::-1])[::-1]
    return influence


def in_tail(loss: Array, quantile: float, share: Array, tail: float) -> Array:
    """How much of each scenario lies in the tail. Those that tie at the quantile share what is left of it.

    Counted whole, a loss that most scenarios share would put them all in the tail, whose probability would then
    seem to have no error.
    """
    beyond: Array = (loss >= quantile).astype(float)
    tied = loss == quantile
    if tied.sum() > 1:
        beyond[tied] = np.clip((tail - share[loss > quantile].sum()) / share[tied].sum(), 0, 1)
    return beyond
