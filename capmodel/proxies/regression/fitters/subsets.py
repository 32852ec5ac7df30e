"""Searches that score whole sets of terms: every set, or a genetic algorithm's."""

from itertools import combinations

import numpy as np

from capmodel.arrays import Array
from capmodel.proxies.regression.fitters.problem import FitterOptions, Problem, information
from capmodel.proxies.regression.polynomial import Polynomial
from capmodel.proxies.regression.terms import Term
from capmodel.streams import stream

_MOST_EXHAUSTIVE = 21  # the constant and 20 others: a million models
_ELITE = 0.05


class _Scorer:
    """The criterion for many sets of one size at once, from the candidates' inner products."""

    def __init__(self, problem: Problem, terms: list[Term], options: FitterOptions) -> None:
        centred = problem.target - problem.root * np.average(problem.values, weights=problem.weights)
        rows = np.vstack([problem.basis.rows(terms), centred])
        self._gram, self._points, self._criterion = rows @ rows.T, problem.count, options.criterion
        self._held = [rows[:, held] @ rows[:, held].T for held in problem.folds(options) if options.criterion == "cv"]

    def __call__(self, sets: Array) -> Array:
        """`sets` is (models, size) of candidates' positions. Lower is better."""
        size, floor = sets.shape[1], 1e-12 * self._gram[-1, -1]
        if not self._held:
            residual = np.maximum(self._error(sets, self._gram, self._gram), floor)
            return information(residual, size, self._points, self._criterion)
        errors = np.sum([self._error(sets, self._gram - held, held) for held in self._held], axis=0)
        return np.asarray(np.maximum(errors, floor) * (1 + 1e-9 * size))

    @staticmethod
    def _error(sets: Array, fitted_on: Array, scored_on: Array) -> Array:
        square = (sets[:, :, None], sets[:, None, :])
        # A trace of ridge keeps sets of collinear terms solvable; their extra terms then only cost.
        gram = fitted_on[square] + 1e-13 * fitted_on[0, 0] * np.eye(sets.shape[1])
        beta = np.linalg.solve(gram, fitted_on[sets, -1][..., None])[..., 0]
        explained = 2 * scored_on[sets, -1] - np.einsum("mij,mj->mi", scored_on[square], beta)
        return np.asarray(scored_on[-1, -1] - (beta * explained).sum(axis=1))


def fit_exhaustive(problem: Problem, options: FitterOptions) -> Polynomial:
    terms = problem.candidates(16, most=_MOST_EXHAUSTIVE)
    scorer, best = _Scorer(problem, terms, options), (np.inf, [0])
    for size in range(min(len(terms), options.max_terms, problem.count)):
        sets = np.array([(0, *rest) for rest in combinations(range(1, len(terms)), size)])
        scores = np.concatenate([scorer(part) for part in np.array_split(sets, 1 + len(sets) // 20_000)])
        best = min(best, (float(scores.min()), sets[scores.argmin()].tolist()))
    return problem.solve([terms[index] for index in best[1]])


def fit_genetic(problem: Problem, options: FitterOptions) -> Polynomial:
    """Tournament selection, uniform cross-over, mutation and elitism, on a bit for each candidate."""
    terms = problem.candidates(min(500, max(problem.count // 2, 16)), most=6_000)
    scorer, rng = _Scorer(problem, terms, options), stream(options.seed, "genetic")
    size, most = options.population, min(options.max_terms, problem.count)
    # Simple terms are the likelier to matter, so they are the likelier to be tried.
    chances = 1 / np.arange(1.0, len(terms) + 1)
    population = rng.random((size, len(terms))) < np.minimum(chances * min(most / 8, 2 + len(problem.unit)), 0.7)
    seen: dict[bytes, float] = {}

    def fitness(genes: Array) -> float:
        genes[0] = True
        genes[np.flatnonzero(genes)[most:]] = False
        if genes.tobytes() not in seen:
            seen[genes.tobytes()] = float(scorer(np.flatnonzero(genes)[None, :])[0])
        return seen[genes.tobytes()]

    for generation in range(options.generations + 1):
        population = population[np.argsort([fitness(genes) for genes in population], kind="stable")]
        if generation == options.generations:
            break
        mothers, fathers = population[rng.integers(size, size=(2, size, 3)).min(axis=2)]
        children = np.where(rng.random(mothers.shape) < 0.5, mothers, fathers)
        for child in children:
            child[rng.choice(np.flatnonzero(child), rng.poisson(0.7))] = False
            child[rng.choice(len(terms), rng.poisson(2), p=np.sqrt(chances) / np.sqrt(chances).sum())] = True
        elite = max(1, int(_ELITE * size))
        population = np.vstack([population[:elite], children[elite:]])
    return problem.solve([terms[index] for index in np.flatnonzero(population[0])])
