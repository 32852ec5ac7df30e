"""Quantile estimators and expected shortfall. A loss is positive, and rank 1 is the largest loss.

Sources: Crispin and Kinsley (2022), Eliminating proxy errors from capital estimates by targeted exact
computation, sections 2.3 and 2.7; Harrell and Davis (1982), A new distribution-free quantile estimator.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from capmodel.arrays import Array
from capmodel.errors import InputError

# Sums of probabilities that differ by less than this, relatively, are equal but for rounding.
_ROUNDING = 1e-12
_SHORT_GAP = 10


def tail_probability(level: float) -> Fraction:
    """1 − level, in exact decimal arithmetic."""
    if not 0 < level < 1:
        raise InputError(f"the level must be between 0 and 1, such as 0.995, not {level}.")
    return 1 - Fraction(str(level))


def tail_rank(level: float, count: int) -> int:
    """k = ⌈(1 − level) · count⌉."""
    return math.ceil(tail_probability(level) * count)


def _is_ascending(values: Array) -> bool:
    """Far quicker to ask than to sort again, and the first few values usually answer it."""
    return all(bool((part[:-1] <= part[1:]).all()) for part in (values[:16], values))


def ascending(values: Array) -> Array:
    """Sorted; not copied if they already are, either way."""
    for each in (values, values[::-1]):
        if _is_ascending(each):
            return each
    # A curve read at sorted values comes in long runs, which the stable sort merges.
    falls = values[:-1] > values[1:]
    return np.sort(values, kind="stable" if 100 * np.count_nonzero(falls[1:] != falls[:-1]) < len(values) else None)


def ranked(values: Array, first: int, last: int) -> Array:
    """The values of ranks `first` to `last`, largest first, without a full sort."""
    low, high = len(values) - last, len(values) - first
    parted = values if _is_ascending(values) else np.partition(values, (low, high))
    return np.sort(parted[low : high + 1])[::-1]


def checked_sample(losses: ArrayLike, weights: ArrayLike | None) -> tuple[Array, Array | None]:
    """Losses and weights as arrays; equal weights become None."""
    values = np.asarray(losses, dtype=float)
    if values.ndim != 1 or not len(values) or np.isnan(values).any():
        raise InputError("losses must be a list of one or more numbers, with no NaN.")
    if weights is None:
        return values, None
    mass = np.asarray(weights, dtype=float)
    if mass.shape != values.shape or not (np.isfinite(mass).all() and mass.min() >= 0 and mass.max() > 0):
        raise InputError("give one finite weight for each loss, none negative and not all 0.")
    return values, None if mass.min() == mass.max() else mass


def _running_total(values: Array) -> Array:
    """A cumulative sum whose error does not grow with its length. `longdouble` is no wider on Windows or Apple's chips.

    What each addition rounds away is recovered exactly (Knuth's two-sum), and summed in turn.
    """
    totals = np.cumsum(values)
    before = np.append(0.0, totals[:-1])
    added = totals - before
    return np.asarray(totals + np.cumsum((before - (totals - added)) + (values - added)))


def quantiles(losses: ArrayLike, levels: ArrayLike, weights: ArrayLike | None = None) -> Array:
    """For each level, the largest x with P(loss ≥ x) ≥ 1 − level."""
    values, mass = checked_sample(losses, weights)
    wanted = np.asarray(levels, dtype=float).tolist()
    if mass is None:
        positions = [len(values) - tail_rank(level, len(values)) for level in wanted]
        return (ascending(values) if len(wanted) > 4 else np.partition(values, positions))[positions]
    order = np.argsort(-values, kind="stable")
    above = _running_total(mass[order])
    tails = np.array([float(tail_probability(level)) for level in wanted])
    return np.asarray(values[order[np.searchsorted(above, tails * above[-1] * (1 - _ROUNDING))]])


def value_at_risk(losses: ArrayLike, level: float = 0.995, *, weights: ArrayLike | None = None) -> float:
    """The SCR: the ⌈(1 − level)·N⌉-th largest of N losses, or its weighted equivalent."""
    return float(quantiles(losses, [level], weights)[0])


def expected_shortfall(losses: ArrayLike, level: float = 0.995, *, weights: ArrayLike | None = None) -> float:
    """The mean of the worst 1 − level of outcomes: VaR + E(loss − VaR)₊ / (1 − level)."""
    values, mass = checked_sample(losses, weights)
    threshold = value_at_risk(values, level, weights=mass)
    if not np.isfinite(threshold):
        return threshold
    if mass is None:
        excess = (values[values > threshold] - threshold).sum() / len(values)
    else:
        beyond = (values > threshold) & (mass > 0)
        excess = (values[beyond] - threshold) @ mass[beyond] / mass.sum()
    return float(threshold + excess / float(tail_probability(level)))


def mean_loss(losses: Array, weights: Array | None = None) -> float:
    """A scenario with no weight counts for nothing, even if its loss is infinite."""
    with np.errstate(invalid="ignore"):
        if weights is None:
            return float(losses.mean())
        return float(np.average(losses[weights > 0], weights=weights[weights > 0]))


@dataclass(frozen=True)
class LEstimator:
    """A weighted sum of ranked losses. `weights[i]`, which may be negative, is for rank `first + i`."""

    first: int
    weights: Array

    @classmethod
    def order(cls, level: float, count: int) -> "LEstimator":
        """The single order statistic."""
        return cls(tail_rank(level, count), np.ones(1))

    @classmethod
    def harrell_davis(cls, level: float, count: int) -> "LEstimator":
        """Beta weights about the order statistic. Those below 1e-16 in all are dropped."""
        tail = float(tail_probability(level))
        return beta_weights((count + 1) * tail, (count + 1) * (1 - tail), count)

    @classmethod
    def of_ranks(cls, weights: Mapping[int, float]) -> "LEstimator":
        """From {rank: weight}."""
        first = min(weights)
        dense = np.zeros(max(weights) - first + 1)
        dense[[rank - first for rank in weights]] = list(weights.values())
        return cls(first, dense)

    @property
    def last(self) -> int:
        return self.first + len(self.weights) - 1

    def __call__(self, losses: ArrayLike) -> float:
        return self._weigh(self._ranked(losses))

    def bounds(self, lower: ArrayLike, upper: ArrayLike) -> tuple[float, float]:
        """Its range over all losses within the bounds: sorting preserves them (Lemmas 1 and 2)."""
        low, high, rising = self._ranked(lower), self._ranked(upper), self.weights > 0
        return self._weigh(np.where(rising, low, high)), self._weigh(np.where(rising, high, low))

    def core(self, neglected: float) -> tuple[int, int]:
        """The first and last rank, after dropping up to half of `neglected` weight from each end."""
        share = np.abs(self.weights) / np.abs(self.weights).sum()
        early, late = (int(np.searchsorted(np.cumsum(s), neglected / 2, "right")) for s in (share, share[::-1]))
        return self.first + early, self.last - late

    def runs(self) -> list[tuple[int, int]]:
        """The first and last rank of each stretch that has weight. Short gaps are bridged."""
        ranks = self.first + np.flatnonzero(self.weights)
        stretches = np.split(ranks, np.flatnonzero(np.diff(ranks) > _SHORT_GAP) + 1)
        return [(int(each[0]), int(each[-1])) for each in stretches]

    def _ranked(self, losses: ArrayLike) -> Array:
        values = checked_sample(losses, None)[0]
        if not 1 <= self.first <= self.last <= len(values):
            raise InputError(f"the estimator's ranks must be from 1 to the {len(values):,} scenarios.")
        return ranked(values, self.first, self.last)

    def _weigh(self, values: Array) -> float:
        used = self.weights != 0
        with np.errstate(invalid="ignore"):
            return float(self.weights[used] @ values[used])


def beta_weights(a: float, b: float, count: int) -> LEstimator:
    """Rank i weighs the Beta(a, b) probability of ((i − 1)/count, i/count)."""
    first = max(0, math.floor(special.betaincinv(a, b, 1e-16) * count))
    last = min(count, max(first + 1, math.ceil(special.betainccinv(a, b, 1e-16) * count)))
    edges = np.arange(first, last + 1) / count
    below, above = special.betainc(a, b, edges), special.betaincc(a, b, edges)
    return LEstimator(first + 1, np.where(below[1:] < 0.5, np.diff(below), -np.diff(above)))
