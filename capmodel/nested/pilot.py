"""A pilot that learns where the tail is: a regression of the loss on the outer normals.

The regression only steers the sampling. No estimator's expectation depends on its being right.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from capmodel.arrays import Array
from capmodel.nested.work import NestedProblem, Work
from capmodel.proxy.polynomial import Polynomial
from capmodel.proxy.problem import Options, Problem
from capmodel.proxy.stepwise import fit_stepwise
from capmodel.proxy.terms import Limits
from capmodel.risks.joint import sobol_points

_REACH = 4.0  # the outer normals are divided by this to lie mostly in the unit box
_POPULATION = 2**16
_MOST_POINTS = 24_000
_GOLDEN = (np.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class Pilot:
    regression: Polynomial
    scores: Array  # the regression's loss in a population of outer scenarios
    noises: Array  # and the standard deviation of one inner sample in each
    focus: tuple[float, ...]  # the estimated SCR, then any threshold
    noise: float  # of one inner sample, near the focus
    misfit: float  # the regression's likely error there
    tail: float

    @property
    def spread(self) -> float:
        return float(self.scores.std()) + self.misfit + 1e-12 * abs(self.focus[0]) or 1.0

    @property
    def tail_scale(self) -> float:
        """The change in loss over which the tail probability changes by a factor of e."""
        near, far = np.quantile(self.scores, [max(1 - 2 * self.tail, 0.0), 1 - self.tail / 2])
        return float(far - near) / np.log(4) + self.misfit / 2 + 1e-9 * self.spread

    def blurred(self, inner: float) -> tuple[float, float]:
        """The predicted tail probability and density at the SCR, for means of `inner` samples."""
        blur = self.noises / np.sqrt(inner) + 1e-9 * self.spread
        u = (self.scores - self.focus[0]) / blur
        return float(ndtr(u).mean()), float((np.exp(-(u**2) / 2) / blur).mean() / np.sqrt(2 * np.pi))


def score(regression: Polynomial, normals: Array) -> Array:
    return regression(normals / _REACH)


def sobol_normals(dimension: int, count: int, rng: np.random.Generator) -> Array:
    return np.ascontiguousarray(ndtri(sobol_points(dimension, count, rng).T))


def nearness(scores: Array, focus: tuple[float, ...], width: float) -> Array:
    """Probabilities that are flat within about `width` of each focus, with heavy tails beyond."""
    each = (1 / (1 + np.square(np.square((scores - centre) / width))) for centre in focus)
    return sum(part / part.sum() for part in each) / len(focus)  # type: ignore[return-value]


def draw_evenly(scores: Array, chances: Array, count: int, rng: np.random.Generator) -> Array:
    """Rows drawn with these chances. Any first part of the draw is spread evenly over the scores."""
    order = np.argsort(scores)
    cumulative = np.cumsum(chances[order])
    positions = (rng.random() + _GOLDEN * np.arange(count)) % 1 * cumulative[-1]
    return order[np.searchsorted(cumulative, positions)]


def _observe(problem: NestedProblem, rng: np.random.Generator, normals: Array, inner: int) -> Array:
    means, variances = problem.batch_means(normals, 1, inner, rng)
    return np.array([means[:, 0], variances, np.full(len(variances), inner)])


def run_pilot(work: Work, allowance: int, tail: float, threshold: float | None) -> Pilot:
    """A third of the allowance looks everywhere, with the tails stretched. Two more close in on the focus."""
    dimension, share = work.problem.risks.dimension, allowance // 3
    population = sobol_normals(dimension, max(_POPULATION, min(int(300 / tail), 2**20)), work.rng("population"))
    count = min(share // 4, _MOST_POINTS)
    points = sobol_normals(dimension, count, work.rng("pilot")) * work.rng("stretch").uniform(1.0, 1.9, count)
    normals, seen, broad = np.zeros((dimension, 0)), np.zeros((3, 0)), count
    for stage in range(3):
        inner = share // points.shape[1]
        tasks = [(points[:, rows], inner) for rows in work.split(points.shape[1], inner)]
        normals, seen = np.hstack([normals, points]), np.hstack([seen, *work.map("pilot", _observe, tasks)])
        work.cost += inner * points.shape[1]
        means, variances, inners = seen
        regression, fitted, noise_at, misfit = _fit(normals, means, variances, inners, broad)
        scores = score(regression, population)
        focus = (float(np.quantile(scores, 1 - tail)), *([] if threshold is None else [threshold]))
        near = slice(broad, None) if stage else np.argsort(np.abs(fitted - focus[0]))[: max(20, broad // 20)]
        noise = float(np.sqrt(variances[near].mean()))
        pilot = Pilot(regression, scores, np.interp(scores, *noise_at), focus, noise, misfit, tail)
        if stage < 2:
            width = max(pilot.tail_scale, 2 * misfit)
            count = int(np.clip(share // 64, min(share // 4, 200 + 10 * dimension), _MOST_POINTS // 4))
            points = population[:, draw_evenly(scores, nearness(scores, focus, width), count, work.rng("near", stage))]
    return pilot


def _fit(
    normals: Array, means: Array, variances: Array, inners: Array, broad: int
) -> tuple[Polynomial, Array, tuple[Array, Array], float]:
    """The regression, its values, the inner noise as a function of them, and its error near the focus."""
    limits = Limits((6,) * len(normals), 6, 3, stated=False)
    options = Options(criterion="bic", max_terms=int(np.clip(len(means) // 20, 2, 100)))
    weights, focused = inners, slice(broad if broad < len(means) else 0, None)
    for _ in range(2):
        regression = fit_stepwise(Problem(normals / _REACH, means, weights, limits), options)
        fitted = score(regression, normals)
        groups = np.array_split(np.argsort(fitted), int(np.clip(len(means) // 100, 1, 25)))
        centres = np.array([fitted[rows].mean() for rows in groups])
        noises = np.sqrt([np.average(variances[rows], weights=inners[rows] - 1) for rows in groups])
        excess = (means - fitted) ** 2 - variances / inners
        unexplained = np.interp(fitted, centres, [max(excess[rows].mean(), 0.0) for rows in groups])
        floor = (0.1 * noises.mean()) ** 2 / inners + 1e-20 * means.var() + 1e-300
        weights = 1 / (np.interp(fitted, centres, noises) ** 2 / inners + unexplained + floor)
        weights /= weights.max()
    excess = excess[focused]
    estimation = len(regression.terms) * variances[focused].mean() / inners[focused].sum()
    misfit = np.sqrt(max(excess.mean(), 0.0) + excess.std() / np.sqrt(len(excess)) + estimation)
    return regression, fitted, (centres, noises), float(misfit)
