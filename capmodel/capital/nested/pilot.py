"""A pilot that learns where the tail is: a regression of the loss on the outer normals.

The regression only steers the sampling. No estimator's expectation depends on its being right.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from capmodel.arrays import Array
from capmodel.capital.nested.regression import PilotRegression, fit_regression
from capmodel.capital.nested.work import NestedProblem, Work
from capmodel.risks.joint import sobol_points

_POPULATION = 2**15
_MOST_POINTS = 24_000
_GOLDEN = (np.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class Pilot:
    regression: PilotRegression
    losses: Array  # of a population of outer scenarios: the regression's, scattered by its evident error
    noises: Array  # and the standard deviation of one inner sample in each
    focus: tuple[float, ...]  # the estimated SCR, then any threshold
    noise: float  # of one inner sample, near the focus
    misfit: float  # the regression's likely error there
    tail: float
    heaped: bool  # many scenarios near the SCR had the very same mean

    @cached_property
    def spread(self) -> float:
        return float(self.losses.std()) + self.misfit + 1e-12 * abs(self.focus[0]) or 1.0

    @cached_property
    def tail_scale(self) -> float:
        """The change in loss over which the tail probability changes by a factor of e."""
        return max(_tail_scale(self.losses, self.tail), self.misfit / 2) + 1e-9 * self.spread

    def smoothed(self, inner: float) -> tuple[float, float]:
        """The predicted tail probability and density at the SCR, for means of `inner` samples."""
        inner_error = self.noises / np.sqrt(inner) + 1e-9 * self.spread
        u = (self.losses - self.focus[0]) / inner_error
        return float(ndtr(u).mean()), float((np.exp(-(u**2) / 2) / inner_error).mean() / np.sqrt(2 * np.pi))


def _tail_scale(losses: Array, tail: float) -> float:
    near, far = np.quantile(losses, [max(1 - 2 * tail, 0.0), 1 - tail / 2])
    return float((far - near) / np.log(4))


def sobol_normals(dimension: int, count: int, rng: np.random.Generator, rows: Array | slice = slice(None)) -> Array:
    """(dimension, count), or those `rows` of the count."""
    return np.ascontiguousarray(ndtri(sobol_points(dimension, count, rng)[rows].T))


def focused_probabilities(scores: Array, focus: tuple[float, ...], width: float) -> Array:
    """Chances in proportion to about √P(a normal error of sd `width` carries the score across a focus)."""
    probabilities = np.zeros(len(scores))
    for centre in focus:
        exponent = np.square((scores - centre) / (2 * width))
        part = np.exp(np.maximum(exponent.min() - exponent, -50.0))
        probabilities += part / (part.sum() * len(focus))
    return probabilities


def draw_evenly(scores: Array, probabilities: Array, count: int, rng: np.random.Generator) -> Array:
    """Rows drawn with these probabilities. Any first part of the draw is spread evenly over the scores."""
    # Sixteen bits order the scores finely enough, and sort in linear time.
    order = np.argsort(((scores - scores.min()) / (np.ptp(scores) or 1.0) * 65_535).astype(np.uint16), kind="stable")
    cumulative = np.cumsum(probabilities[order])
    positions = (rng.random() + _GOLDEN * np.arange(count)) % 1 * cumulative[-1]
    drawn: Array = order[np.searchsorted(cumulative, positions)]
    return drawn


def _observe(problem: NestedProblem, rng: np.random.Generator, normals: Array, inner: int) -> Array:
    means, variances = problem.batch_means(normals, 1, inner, rng)
    return np.array([means[:, 0], variances, np.full(len(variances), inner)])


def _broad_design(dimension: int, count: int, tail: float, rng: np.random.Generator) -> Array:
    """Normals with the tails stretched. In half of them one factor ranges far, to show what it does alone."""
    # Stretching many factors at once leads to scenarios unlike any near the SCR.
    points = sobol_normals(dimension, count, rng) * rng.uniform(1.0, 1 + min(0.9, 1.8 / np.sqrt(dimension)), count)
    reach = 2 + abs(ndtri(tail))
    alone = np.arange(count // 2)
    points[alone % dimension, alone] = rng.uniform(-reach, reach, len(alone))
    return points


def run_pilot(work: Work, allowance: int, tail: float, threshold: float | None) -> Pilot:
    """A third of the allowance looks everywhere. Two more close in on the focus."""
    dimension, share = work.problem.risks.dimension, allowance // 3
    population = sobol_normals(dimension, max(_POPULATION, min(int(160 / tail), 2**20)), work.rng("population"))
    scatter = work.rng("scatter").standard_normal(population.shape[1])
    broad = min(share // 4, _MOST_POINTS)
    points = _broad_design(dimension, broad, tail, work.rng("pilot"))
    normals, seen, regression = np.zeros((dimension, 0)), np.zeros((3, 0)), None
    for stage in range(3):
        inner = share // points.shape[1]
        tasks = [(points[:, rows], inner) for rows in work.split(points.shape[1], inner)]
        normals = np.hstack([normals, points])
        seen = np.hstack([seen, *work.map("pilot", _observe, tasks)])
        work.cost += inner * points.shape[1]
        means, variances, inners = seen
        regression = regression or fit_regression(normals, means, inners)
        regression = fit_regression(normals, means, _weights(regression(normals), seen), regression)
        fitted, scores = regression(normals), regression(population)

        near = np.arange(broad, len(means))
        if not stage:
            near = np.argsort(np.abs(fitted - np.quantile(scores, 1 - tail)))[: max(20, broad // 20)]
        evident, misfit = _misfit(fitted[near], seen[:, near], len(regression.terms), _tail_scale(scores, tail))
        losses = scores + evident * scatter
        focus = (float(np.quantile(losses, 1 - tail)), *([] if threshold is None else [threshold]))
        noises = np.sqrt(np.interp(scores, *_by_fitted(fitted, variances, inners)))
        noise = float(np.sqrt(variances[near].mean()))
        repeats = np.unique(means[near][np.abs(means[near] - focus[0]) < misfit], return_counts=True)[1]
        heaped = bool(repeats.max(initial=0) > max(0.03 * len(near), repeats.sum() / 3))
        pilot = Pilot(regression, losses, noises, focus, noise, misfit, tail, heaped)
        if stage < 2:
            count = int(np.clip(share // 64, min(share // 4, 200 + 10 * dimension), _MOST_POINTS // 4))
            probabilities = focused_probabilities(
                scores, focus, max(0.7 * pilot.tail_scale, min(misfit, pilot.tail_scale))
            )
            points = population[:, draw_evenly(scores, probabilities, count, work.rng("near", stage))]
    return pilot


def _by_fitted(fitted: Array, amounts: Array, inners: Array) -> tuple[Array, Array]:
    """The mean fitted loss and amount in up to ten bands of the fitted loss, with equal inner samples in each."""
    order = np.argsort(fitted)
    bands = int(np.clip(len(fitted) // 100, 1, 10))
    band = np.empty(len(fitted), dtype=int)
    band[order] = (np.cumsum(inners[order]) - inners[order]) * bands // inners.sum()
    sizes = np.bincount(band, inners)
    centres, means = (np.bincount(band, inners * each)[sizes > 0] / sizes[sizes > 0] for each in (fitted, amounts))
    return centres, means


def _weights(fitted: Array, seen: Array) -> Array:
    """One over each mean's variance about the regression: its inner noise, and what the regression misses."""
    means, variances, inners = seen
    centres, noise = _by_fitted(fitted, variances, inners)
    _, missed = _by_fitted(fitted, (means - fitted) ** 2 - variances / inners, inners)
    # A band in which a rare payoff happened not to show must not pass for one without noise.
    noise = np.maximum(noise, 0.25 * np.sqrt(noise).mean() ** 2)
    missed = np.maximum(missed, 1e-6 * means.var() + 1e-150)
    weights: Array = 1 / (np.interp(fitted, centres, noise) / inners + np.interp(fitted, centres, missed))
    return weights


def _misfit(fitted: Array, seen: Array, terms: int, tail_scale: float) -> tuple[float, float]:
    """The regression's root mean square error at these points: what it evidently is, and what it may well be."""
    means, variances, inners = seen
    excess = (means - fitted) ** 2 - variances / inners
    standard_error = excess.std() / np.sqrt(len(excess))
    evident = max(excess.mean() - 2 * standard_error, 0.0)
    # Heavy inner noise could hide any error. To assume a large one would spread the scenarios thin.
    hidden = min(max(excess.mean() - evident, 0.0) + standard_error / 2, (0.3 * tail_scale) ** 2 + evident)
    estimation = terms * variances.mean() / inners.sum()
    return float(np.sqrt(evident)), float(np.sqrt(evident + hidden + estimation))
