"""The default estimator: a control variate, importance sampling, sequential inner samples and extrapolation.

The pilot's regression m is evaluated on a large pool of outer scenarios, which costs no inner sample.
Then P(loss > x) = P(m > x) + E[1{loss > x} − 1{m > x}], and only the correction is simulated: on scenarios
drawn from the pool mostly where m is near the SCR, in whichever direction that lies, but with some
chance everywhere. Scenarios that are plainly far from the SCR stop early. The others get K inner samples,
and 2·1{mean of K > x} − 1{mean of K/2 > x} cancels the bias of order 1/K (Richardson extrapolation).
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import hadamard

from capmodel.arrays import Array
from capmodel.nested.pilot import Pilot, draw_evenly, nearness, score, sobol_normals
from capmodel.nested.sample import Sample
from capmodel.nested.tally import Stratum, invert, tally
from capmodel.nested.work import NestedProblem, Work
from capmodel.proxy.polynomial import Polynomial

_BATCHES = 16
_POOL_BLOCK = 2**15
_FEWEST_SCENARIOS = 100
# A scenario stops once it is this many of its standard errors from anywhere the SCR could be.
_STOP = 4.5
# The share of scenarios drawn without regard to the regression.
EVERYWHERE = 0.2

# Means of the whole, of 30 balanced halves and of 28 quarters of the batches. Averaging over many
# splits keeps the extrapolation from adding much variance.
_SIGNS = hadamard(_BATCHES)[1:]
_HALVES = np.vstack([_SIGNS > 0, _SIGNS < 0])
_QUARTERS = np.array([(_SIGNS[i] == a) & (_SIGNS[i + 7] == b) for i in range(7) for a in (1, -1) for b in (1, -1)])
_SPLITS = np.vstack([np.full(_BATCHES, 1 / _BATCHES), _HALVES / 8, _QUARTERS / 4])
# Coefficients on (whole, halves, quarters, regression). The bias left is of order 1/K², so it is a third
# of the change on extrapolating from half as many samples.
_CORRECTION = np.repeat([2, -1 / 30, 0, -1], [1, 30, 28, 1])
_BIAS = np.repeat([-2, 3 / 30, -1 / 28, 0], [1, 30, 28, 1]) / 3


def _pool_task(
    problem: NestedProblem, _: np.random.Generator, rng: np.random.Generator, regression: Polynomial
) -> Array:
    return score(regression, sobol_normals(problem.risks.dimension, _POOL_BLOCK, rng))


def _pick_task(problem: NestedProblem, _: np.random.Generator, rng: np.random.Generator, rows: Array) -> Array:
    return sobol_normals(problem.risks.dimension, _POOL_BLOCK, rng)[:, rows]


def _correction_task(
    problem: NestedProblem,
    rng: np.random.Generator,
    grid: Array,
    normals: Array,
    scores: Array,
    weights: Array,
    inner: int,
    noise: float,
    zones: Array,
) -> Array:
    size, count = inner // _BATCHES, len(scores)
    means, variances, rows, done, cost = np.zeros((count, _BATCHES)), np.zeros(count), np.arange(count), 0, 0
    while done < _BATCHES and len(rows):
        more = done or int(np.clip(2 ** np.ceil(np.log2(16 / size)), 1, _BATCHES))
        means[rows, done : done + more], variance = problem.batch_means(normals[:, rows], more, size, rng)
        variances[rows] = (variances[rows] * done + variance * more) / (done + more)
        cost, done = cost + len(rows) * more * size, done + more
        mean = means[rows, :done].mean(axis=1, keepdims=True)
        distance = np.maximum(zones[:, 0] - mean, mean - zones[:, 1]).min(axis=1)
        # A few samples of a skewed payoff can all be alike, so never trust a spread below the typical one.
        stop = distance > _STOP * np.maximum(np.sqrt(variances[rows]), noise) / np.sqrt(done * size)
        if done < _BATCHES:
            means[rows[stop]], rows = mean[stop], rows[~stop]
    values = np.column_stack([means @ _SPLITS.T, scores])
    return np.array([tally(grid, values, _CORRECTION, weights, cost), tally(grid, values, _BIAS, weights)])


def _choose_inner(budget: int, pilot: Pilot) -> tuple[int, bool]:
    """Enough for the extrapolated bias, about (noise²/K)² / (8·scale³), to be a tenth of the standard error."""
    error = 2.5 * pilot.noise / np.sqrt(budget)
    blur = min((0.8 * error * pilot.tail_scale**3) ** 0.25, 0.6 * pilot.tail_scale)
    wanted = (pilot.noise / blur) ** 2 if pilot.noise else 0.0
    # Scenarios cost time too, so very large budgets go to inner samples even if the noise is slight.
    inner = min(max(wanted, 2 * _BATCHES, budget / 200_000), budget / _FEWEST_SCENARIOS)
    return _BATCHES * max(1, round(inner / _BATCHES)), wanted > 2.5 * inner


def auto(work: Work, pilot: Pilot, grid: Array) -> Sample:
    inner, starved = _choose_inner(work.left, pilot)
    blocks = int(np.clip(work.budget / _POOL_BLOCK, 16, 256))
    pool = list(work.map("pool", _pool_task, [(work.rng("pool", at), pilot.regression) for at in range(blocks)]))
    control, scores = _control(grid, pool), np.concatenate(pool)

    width = 1.6 * np.hypot(pilot.misfit, pilot.noise / np.sqrt(inner)) + 1e-9 * pilot.spread
    beyond = scores >= min(pilot.focus[0], scores.max())
    chances = 0.5 * nearness(scores, pilot.focus, width) + 0.2 * nearness(
        scores, pilot.focus, max(5 * width, 3 * pilot.tail_scale)
    )
    chances += 0.1 * beyond / beyond.sum() + EVERYWHERE / len(scores)
    drawn = draw_evenly(scores, chances, 6 * work.left // inner, work.rng("draw"))
    normals = np.empty((work.problem.risks.dimension, len(drawn)))
    owners = [np.flatnonzero(drawn // _POOL_BLOCK == at) for at in range(blocks)]
    tasks = [(work.rng("pool", at), drawn[rows] % _POOL_BLOCK) for at, rows in enumerate(owners)]
    for rows, picked in zip(owners, work.map("pool", _pick_task, tasks), strict=True):
        normals[:, rows] = picked
    scores, weights = scores[drawn], 1 / (len(chances) * chances[drawn])

    margin = 2 * pilot.misfit + pilot.tail_scale / 4
    zones = np.array([(centre - margin, centre + margin) for centre in pilot.focus])
    sums, used, before = np.zeros((2, 6, len(grid))), 0, work.cost
    # Each wave could be paid for even if no scenario stopped early, so the budget is never passed.
    while (count := min(work.left // inner // (1 if used else 4), len(drawn) - used)) > used // 100:
        wave = [slice(used + rows.start, used + rows.stop) for rows in work.split(count, inner)]
        parts = [(grid, normals[:, rows], scores[rows], weights[rows], inner, pilot.noise, zones) for rows in wave]
        sums += sum(work.map("scenarios", _correction_task, parts))
        correction, bias = map(Stratum.of, sums)
        used, work.cost = used + count, before + correction.cost
        so_far = invert(grid, control.mean + correction.mean, pilot.tail)
        zones = np.vstack([(min(zones[0, 0], so_far - margin / 2), max(zones[0, 1], so_far + margin / 2)), zones[1:]])

    warnings = []
    if starved:
        warnings.append("the budget is too small for this model's inner noise, so the bias may be understated.")
    if abs(so_far - pilot.focus[0]) > margin + width:
        warnings.append(
            "the SCR is not where the pilot expected, so few scenarios were spent near it. Raise the budget."
        )
    return Sample([control, correction], [0, inner], bias.mean, [0.0, 0.0], warnings)


def _control(grid: Array, pool: list[Array]) -> Stratum:
    """The regression's own survival curve. Its blocks are scrambled apart, so their spread is its error."""
    blocks = [Stratum.of(tally(grid, scores[:, None], np.ones(1))) for scores in pool]
    means, excesses = np.array([each.mean for each in blocks]), np.array([each.excess for each in blocks])
    return replace(
        blocks[0],
        samples=len(pool) * _POOL_BLOCK,
        mean=means.mean(axis=0),
        variance=means.var(axis=0, ddof=1) * _POOL_BLOCK,
        excess=excesses.mean(axis=0),
        excess_variance=float(excesses[:, len(grid) // 2].var(ddof=1) * _POOL_BLOCK),
    )
