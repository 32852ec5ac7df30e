"""The estimators of Boumezoued, Cherchali and Truc (2022), Efficient computation of Solvency Capital
Requirement using multilevel Monte Carlo methods: plain nesting, geometric levels and adaptive levels.

The pilot predicts each one's bias and variances, which choose its inner samples, first level and number of levels.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from capmodel.arrays import Array
from capmodel.capital.nested.moments import ROWS, Stratum, added, moment_sums
from capmodel.capital.nested.pilot import Pilot
from capmodel.capital.nested.sample import Sample
from capmodel.capital.nested.work import NestedProblem, Work

# The constants C and r of Giles and Haji-Ali (2019), Multilevel nested simulation for efficient risk estimation.
_CONFIDENCE, _EXPONENT = 3.0, 1.5
_FEW_EVENTS = 20


def _nested_task(problem: NestedProblem, rng: np.random.Generator, grid: Array, count: int, inner: int) -> Array:
    halves = problem.batch_means(rng.standard_normal((problem.risks.dimension, count)), 2, inner // 2, rng)[0]
    values = np.column_stack([halves.mean(axis=1), halves])
    return np.array(
        [
            moment_sums(grid, values[:, :1], np.ones(1), cost=count * inner),
            moment_sums(grid, values, np.array([-1, 0.5, 0.5])),
        ]
    )


def nested(work: Work, pilot: Pilot, grid: Array, inner: int | None = None) -> Sample:
    """The same number of inner samples everywhere. The bias is about 1/inner, so halving them measures it."""
    if inner is None:
        choices = np.unique(2 * np.round(np.geomspace(1, max(work.left * pilot.tail / 10, 1), 40)))
        predicted = np.array([pilot.smoothed(each)[0] for each in choices])
        inner = int(choices[np.argmin((predicted - pilot.tail) ** 2 + predicted * choices / work.left)])
    inner = max(2, min(inner, work.left // 2) // 2 * 2)
    tasks = [(grid, rows.stop - rows.start, inner) for rows in work.split(work.left // inner, inner)]
    estimate, halved = map(Stratum.of, added(work.map("scenarios", _nested_task, tasks)))
    work.cost += estimate.cost
    return Sample(grid, [estimate], [inner], halved, [pilot.tail * (1 - pilot.tail)])


@dataclass(frozen=True)
class LevelSizes:
    """How many inner samples each level's fine and coarse estimates get."""

    first: int
    antithetic: bool = True
    focus: tuple[float, ...] = ()  # the adaptive rule's thresholds; none for geometric levels

    def most(self, level: int) -> int:
        return self.first << (2 * level if self.focus else level)

    def typical_cost(self, level: int) -> float:
        return min(self.most(level), 4 * self.first * 2**level)

    def worst_cost(self, level: int) -> float:
        return self.most(level) * (2 if self.focus and level > 1 else 1)

    def choose(self, problem: NestedProblem, normals: Array, level: int, rng: np.random.Generator) -> tuple[Array, int]:
        """Each scenario's inner samples at this level, and the samples spent, and not reused, in deciding."""
        most, inner, spent = self.most(level), self.first * 2**level, 0
        chosen, rows = np.full(normals.shape[1], most), np.arange(normals.shape[1])
        while 2 * inner < most and len(rows):
            means, variances = problem.batch_means(normals[:, rows], 1, inner, rng)
            spent += inner * len(rows)
            distance = np.abs(means - np.array(self.focus)).min(axis=1)
            # inner ≥ most · (δ √most / C)^−r, with δ the distance in standard deviations.
            enough = distance * np.sqrt(most) >= _CONFIDENCE * (most / inner) ** (1 / _EXPONENT) * np.sqrt(variances)
            chosen[rows[enough]], rows, inner = inner, rows[~enough], 2 * inner
        return chosen, spent


def _level_task(
    problem: NestedProblem, rng: np.random.Generator, grid: Array, count: int, sizes: LevelSizes, level: int
) -> Array:
    normals = rng.standard_normal((problem.risks.dimension, count))
    if level == 0:
        return moment_sums(
            grid, problem.batch_means(normals, 1, sizes.first, rng)[0], np.ones(1), cost=count * sizes.first
        )
    (fine, spent), (coarse, also_spent) = (sizes.choose(problem, normals, each, rng) for each in (level, level - 1))
    sums, spent = [], spent + also_spent
    for pair in np.unique(np.column_stack([fine, coarse]), axis=0).tolist():
        rows = np.flatnonzero((fine == pair[0]) & (coarse == pair[1]))
        means = problem.batch_means(normals[:, rows], max(pair) // min(pair), min(pair), rng)[0]
        values = [means.reshape(len(rows), -1, size // min(pair)).mean(axis=2) for size in pair]
        values = values if sizes.antithetic else [each[:, :1] for each in values]
        shares = [np.full(each.shape[1], sign / each.shape[1]) for sign, each in zip((1, -1), values, strict=True)]
        sums.append(moment_sums(grid, np.hstack(values), np.concatenate(shares), cost=len(rows) * max(pair) + spent))
        spent = 0
    return added(sums)


def multilevel(work: Work, pilot: Pilot, grid: Array, sizes: LevelSizes) -> Sample:
    """Scenarios go to each level in proportion to √(variance / cost), measured afresh after each round."""
    _, predicted = _plan_levels(work.left, pilot.tail, pilot.noise, pilot.smoothed, sizes)
    levels = range(len(predicted))
    variances, costs = predicted, np.array([sizes.typical_cost(level) for level in levels], dtype=float)
    sums, counts = np.zeros((len(levels), ROWS, len(grid))), np.zeros(len(levels))
    near = np.abs(grid - pilot.focus[0]) <= max(pilot.tail_scale / 2, np.diff(grid).min())
    for fraction in (0.25, 0.6, 0.6, 1.0):
        ideal = np.sqrt(variances / costs)
        wanted = np.maximum(ideal * (counts @ costs + fraction * work.left) / (ideal @ costs) - counts, 0)
        # An adaptive level's cost is random, so the last round assumes the worst.
        prices = np.array([sizes.worst_cost(level) for level in levels]) if fraction == 1 else costs
        extra = np.maximum(np.floor(wanted * fraction * max(work.left, 0) / max(wanted @ prices, 1)), 2 * (counts == 0))
        owners = [(level, rows) for level in levels for rows in work.split(int(extra[level]), costs[level])]
        tasks = [(grid, rows.stop - rows.start, sizes, level) for level, rows in owners]
        paid = sum(Stratum.of(each).cost for each in sums) if counts.all() else 0
        for (level, _), result in zip(owners, work.map("levels", _level_task, tasks), strict=True):
            sums[level] += result
        strata = [Stratum.of(each) for each in sums]
        work.cost += sum(each.cost for each in strata) - paid
        counts = np.array([each.samples for each in strata], dtype=float)
        costs = np.array([each.cost for each in strata]) / counts
        # Few scenarios straddle the SCR, so a level's own variance counts as its sightings of them grow.
        trust = counts * predicted / (counts * predicted + _FEW_EVENTS / 4)
        variances = trust * np.array([each.variance[near].mean() for each in strata]) + (1 - trust) * predicted
    # With bias like 1/inner, what remains is the last correction, or a third of it if inner quadruples.
    bias = strata[-1].times(-0.5 if sizes.focus else -1.0)
    return Sample(grid, strata, [sizes.most(level) for level in levels], bias, list((1 - trust) * predicted))


def choose_first_level(budget: int, pilot: Pilot, sizes: LevelSizes) -> LevelSizes:
    """The sizes that start from the power of 2 with the least predicted error."""
    # Level 0 must see the tail often enough to measure it.
    most = max(budget * pilot.tail / _FEW_EVENTS, 2)
    candidates = [replace(sizes, first=2**power) for power in range(1, int(np.log2(most)) + 1)]
    smoothed = cache(pilot.smoothed)
    return min(candidates, key=lambda each: _plan_levels(budget, pilot.tail, pilot.noise, smoothed, each)[0])


def _plan_levels(
    budget: int, tail: float, noise: float, smoothed: Callable[[int], tuple[float, float]], sizes: LevelSizes
) -> tuple[float, Array]:
    """The least predicted squared error of the tail probability, and the variance of each level that it takes."""
    variances, best = [max(smoothed(sizes.first)[0], tail)], (np.inf, 2)
    for level in range(1, 25):
        if level > 1 and 40 * sizes.worst_cost(level) > budget:
            break
        probability, density = smoothed(sizes.most(level))
        gap = noise * np.sqrt(1 / sizes.most(level - 1) - 1 / sizes.most(level))
        variances.append(max(density * gap * (0.4 if sizes.antithetic else 0.8), 1e-6 * tail))
        effort = sum(np.sqrt(each * sizes.typical_cost(at)) for at, each in enumerate(variances))
        best = min(best, (effort**2 / budget + (probability - tail) ** 2, len(variances)))
    return best[0], np.array(variances[: best[1]])
