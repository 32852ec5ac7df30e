"""Inner samples in doubling rounds, where a scenario that looks far below the SCR goes on only by chance.

Stopping on the evidence alone would bias whatever is estimated. Here a scenario contributes
f₁ + Σ (f_next − f_this) / P(it reached the next round), with f a function of its mean so far, whose
expectation is that of the last round's f under any rule for going on. See Rhee and Glynn (2015),
Unbiased estimation with square root convergence for SDE models.

The last round's f is 2·1{mean of K > x} − 1{mean of K/2 > x}, which cancels the bias of order 1/K
(Richardson extrapolation).
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import hadamard
from scipy.special import ndtr

from capmodel.arrays import Array, slices, take
from capmodel.capital.nested.work import NestedProblem, batch_means

BATCHES = 16
_ENDS = np.array([1, 2, 4, 8, BATCHES])  # the batches drawn by the end of each round
_FEWEST_SAMPLES = 8
# A scenario goes on for certain until it is this many standard errors short, and never with less than this chance.
_SAFE, _LEAST_CHANCE = 1.5, 0.35

# Means of the whole, of 30 balanced halves and of 28 quarters of the batches. Averaging over many
# splits keeps the extrapolation from adding much variance.
_SIGNS = hadamard(BATCHES)[1:]
_HALVES = np.vstack([_SIGNS > 0, _SIGNS < 0])
_QUARTERS = np.array([(_SIGNS[i] == a) & (_SIGNS[i + 7] == b) for i in range(7) for a in (1, -1) for b in (1, -1)])
_SPLITS = np.vstack([np.full(BATCHES, 1 / BATCHES), _HALVES / 8, _QUARTERS / 4])
_EXTRAPOLATED = np.repeat([2, -1 / 30], [1, 30])
# The bias left is of order 1/K², so it is a third of the change on extrapolating from half as many samples.
_BIAS = np.repeat([-2, 3 / 30, -1 / 28], [1, 30, 28]) / 3
_ROWS_AT_ONCE = 8192

# Values (scenarios, j) and their coefficients, which stand for Σ_j coefficient · 1{value > x}.
Steps = tuple[Array, Array]


@dataclass(frozen=True)
class ContinuationRule:
    """Which losses matter: all those above `floor`, and those near a threshold."""

    inner: int  # the samples of a scenario that goes through every round
    noise: float  # the least standard deviation of one sample that is believed
    floor: float
    thresholds: tuple[float, ...] = ()

    def reach(self, means: Array, variances: Array, samples: int) -> Array:
        """The chance with which each scenario should reach the next round: as √P(it ends where it matters)."""
        distance = np.maximum(self.floor - means, 0.0)
        for threshold in self.thresholds:
            distance = np.minimum(distance, np.abs(means - threshold))
        # A few samples of a skewed payoff can all be alike, so never trust a spread below the typical one.
        error = np.maximum(np.sqrt(variances), self.noise) / np.sqrt(samples)
        reach: Array = np.sqrt(ndtr(-distance / (error + 1e-150)) / ndtr(-_SAFE))
        return reach


def sample_in_rounds(problem: NestedProblem, rng: np.random.Generator, normals: Array, rule: ContinuationRule) -> Array:
    """For each scenario: its batches' means, then for each round 1 / P(reaching it), or 0 if it did not."""
    size, count = rule.inner // BATCHES, normals.shape[1]
    factors = problem.risks.from_normals(normals)
    means, weights = np.zeros((count, BATCHES)), np.zeros((count, len(_ENDS)))
    variances, reached = np.zeros(count), np.ones(count)
    rows, done = np.arange(count), 0
    for at, end in enumerate(_ENDS.tolist()):
        weights[rows, at] = 1 / reached[rows]
        if not len(rows) or (end * size < _FEWEST_SAMPLES and end < BATCHES):
            continue
        means[rows, done:end], fresh = batch_means(problem.inner, take(factors, rows), len(rows), end - done, size, rng)
        variances[rows] = (variances[rows] * done + fresh * (end - done)) / end
        done = end
        wanted = rule.reach(means[rows, :done].mean(axis=1), variances[rows], done * size)
        chance = np.clip(wanted / reached[rows], _LEAST_CHANCE, 1.0)
        reached[rows] *= chance
        rows = rows[rng.random(len(rows)) < chance]
    return np.hstack([means, weights])


@dataclass(frozen=True)
class SampledScenarios:
    """Scenarios after their rounds, with the regression's loss and the importance weight of each."""

    records: Array  # as `sample_in_rounds` gives them
    scores: Array
    weights: Array

    def cost(self, inner: int) -> int:
        rounds = np.count_nonzero(self.records[:, BATCHES:], axis=1)
        return int(_ENDS[rounds - 1].sum()) * (inner // BATCHES)

    @property
    def finished(self) -> Array:
        """The positions of the scenarios that went through every round."""
        return np.flatnonzero(self.records[:, -1] > 0)

    def final_means(self) -> Array:
        means: Array = self.records[self.finished, :BATCHES] @ _SPLITS[0]
        return means

    def corrections(self) -> Iterator[Steps]:
        """Each scenario's estimate of 1{loss > x} − 1{regression > x}, weighted."""
        for finished, rows in self._groups():
            means, rounds = self.records[rows, :BATCHES], self.records[rows, BATCHES:]
            so_far = np.cumsum(means, axis=1)[:, _ENDS[:-1] - 1] / _ENDS[:-1]
            values = [self.scores[rows, None], so_far]
            coefficients = [np.full((len(rows), 1), -1.0), -np.diff(rounds, axis=1)]
            if finished:
                values.append(means @ _SPLITS[: len(_EXTRAPOLATED)].T)
                coefficients.append(rounds[:, -1:] * _EXTRAPOLATED)
            yield np.hstack(values), np.hstack(coefficients) * self.weights[rows, None]

    def biases(self) -> Iterator[Steps]:
        """Each scenario's estimate of the bias that extrapolation leaves, weighted."""
        for finished, rows in self._groups():
            if finished:
                weights = self.records[rows, -1] * self.weights[rows]
                yield self.records[rows, :BATCHES] @ _SPLITS.T, weights[:, None] * _BIAS
            else:
                yield self.scores[rows, None], np.zeros((len(rows), 1))

    def _groups(self) -> Iterator[tuple[bool, Array]]:
        for finished in (False, True):
            rows = np.flatnonzero((self.records[:, -1] > 0) == finished)
            for part in slices(len(rows), _ROWS_AT_ONCE):
                yield finished, rows[part]
