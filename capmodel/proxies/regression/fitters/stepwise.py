"""Stepwise selection: forward, backward, both ways, and on a fresh sample at each step."""

from collections.abc import Callable
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy.linalg import qr, solve_triangular

from capmodel.arrays import Array
from capmodel.errors import InputError
from capmodel.proxies.regression.fitters.problem import COLLINEAR, MAX_ENTRIES, FitterOptions, Problem, information
from capmodel.proxies.regression.fitters.selection import Selection
from capmodel.proxies.regression.polynomial import Polynomial
from capmodel.proxies.regression.terms import Term, ordered, shifted
from capmodel.streams import stream

# A search takes (problem, options, criterion), and gives terms, the most useful first. With no
# criterion it goes on to the most terms allowed.
Search = Callable[[Problem, FitterOptions, str | None], list[Term]]
_SEED_TERMS, _MOST_PAIRS = 300, 6_000


def fit_stepwise(problem: Problem, options: FitterOptions) -> Polynomial:
    search: Search = _resampled if options.resample else _backward if options.direction == "backward" else _forward
    if options.criterion != "cv":
        return problem.solve(search(problem, options, options.criterion))
    # The search is repeated inside each fold; scoring one search's path would flatter its later terms.
    errors = [
        _path_errors(problem, held, search(problem.subset(~held), options, None)) for held in problem.folds(options)
    ]
    total = np.sum([np.pad(each, (0, max(map(len, errors)) - len(each)), "edge") for each in errors], axis=0)
    size = 1 + int(np.argmax(total <= total.min() * (1 + 1e-9)))
    # If no fold gained by stopping early, neither will the whole.
    limited = options if size == len(total) else replace(options, max_terms=size)
    return problem.solve(search(problem, limited, None))


def _path_errors(problem: Problem, held: Array, terms: list[Term]) -> Array:
    """The held-out sum of squares of the first term, the first two, and so on."""
    rows = problem.basis.rows(terms)
    q, r = qr(rows[:, ~held].T, mode="economic")
    steps = solve_triangular(r, rows[:, held], trans="T") * (problem.target[~held] @ q)[:, None]
    return np.asarray(((np.cumsum(steps, axis=0) - problem.target[held]) ** 2).sum(axis=1))


def _most_terms(problem: Problem, options: FitterOptions) -> int:
    return max(1, min(options.max_terms, problem.count))


def _forward(problem: Problem, options: FitterOptions, criterion: str | None) -> list[Term]:
    """Where the limits were not stated, or admit too many, a term waits until all its parents are in."""
    room, limits = MAX_ENTRIES // problem.count, problem.limits
    complete = problem.listed or (limits.stated and limits.terms(room))
    if complete:
        terms = problem.candidates(room)
    else:
        powers = replace(limits, interaction=1).tightened(room // 2)
        terms = ordered([*limits.tightened(min(_SEED_TERMS, room // 2)), *powers])
        # A product of two factors can matter where neither does alone.
        width = len(problem.unit)
        if len(terms) + width * (width - 1) // 2 <= min(_MOST_PAIRS, room // 2):
            pairs = (shifted(shifted(problem.constant, i, 1), j, 1) for i, j in combinations(range(width), 2))
            terms = ordered([*terms, *filter(limits.allow, pairs)])
    buffer = np.empty(
        (len(terms) if complete else max(len(terms), min(room, 20 * options.max_terms + len(terms))), problem.count)
    )
    selection = Selection(
        problem.basis.rows(terms, buffer[: len(terms)]), problem.target, _most_terms(problem, options)
    )

    def grow() -> bool:
        if complete:
            return False
        chosen = {terms[index] for index in selection.chosen}
        children = {shifted(term, at, 1) for term in chosen for at in range(len(term))}.difference(terms)
        admitted = ordered(
            child
            for child in children
            if all(shifted(child, at, -1) in chosen for at, degree in enumerate(child) if degree)
            and limits.allow(child)
        )[: len(buffer) - len(terms)]
        if admitted:
            problem.basis.rows(admitted, buffer[len(terms) : len(terms) + len(admitted)])
            terms.extend(admitted)
            selection.extend(buffer[: len(terms)])
        return bool(admitted)

    selection.run(criterion, both=options.direction == "both", grow=grow)
    return [terms[index] for index in selection.chosen]


def _backward(problem: Problem, options: FitterOptions, criterion: str | None) -> list[Term]:
    terms = problem.candidates(min(problem.count // 3, 600), most=4_000)
    if len(terms) > problem.count:
        raise InputError(
            f"a backward search starts from all {len(terms):,} terms, and there are {problem.count:,} points. "
            "Lower `max_total_degree`, or search forward."
        )
    return _eliminate(problem, terms, criterion, _most_terms(problem, options))


def _eliminate(problem: Problem, terms: list[Term], criterion: str | None, most: int) -> list[Term]:
    """Drop the weakest term again and again, downdating the inverse of the Gram matrix."""
    rows = problem.basis.rows(terms)
    r = qr(rows.T, mode="r")[0][: len(terms)]
    independent = np.diag(r) ** 2 > COLLINEAR * np.einsum("ij,ij->i", rows, rows)
    if not independent.all():
        return _eliminate(
            problem, [term for term, keep in zip(terms, independent, strict=True) if keep], criterion, most
        )
    coefficients = problem.solve(terms).coefficients
    root = solve_triangular(r, np.eye(len(terms)))
    inverse, alive = root @ root.T, np.arange(len(terms)) > 0
    residuals, dropped = [float(((problem.target - coefficients @ rows) ** 2).sum())], []
    while alive.any():
        costs = np.where(alive, coefficients**2 / np.where(alive, np.diag(inverse), 1.0), np.inf)
        weakest = int(costs.argmin())
        column = inverse[weakest] / inverse[weakest, weakest]
        coefficients = coefficients - coefficients[weakest] * column
        inverse -= np.outer(column, inverse[weakest])
        alive[weakest] = False
        residuals.append(residuals[-1] + costs[weakest])
        dropped.append(terms[weakest])
    path = [terms[0], *dropped[::-1]][:most]
    if criterion is None:
        return path
    by_size = np.maximum(residuals[::-1][:most], 1e-24 * problem.target @ problem.target)
    return path[: 1 + int(information(by_size, np.arange(1, len(path) + 1), problem.count, criterion).argmin())]


def _resampled(problem: Problem, options: FitterOptions, criterion: str | None) -> list[Term]:
    """Each step is judged on ten points a term, drawn afresh. A last pass on all points drops passengers."""
    terms, most = problem.candidates(1_500), _most_terms(problem, options)
    columns, rng = problem.basis.rows(terms).T.copy(), stream(options.seed, "resample")
    chosen = [0]
    for _ in range(min(most, len(terms)) - 1):
        sample = rng.choice(problem.count, min(problem.count, max(100, 10 * len(chosen))), replace=False)
        part, target = columns[sample], problem.target[sample]
        q = qr(part[:, chosen], mode="economic")[0]
        squares = np.einsum("ij,ij->j", part, part)
        free = squares - ((q.T @ part) ** 2).sum(axis=0)
        usable = free > COLLINEAR * squares
        if usable.any():
            pull = (target - q @ (target @ q)) @ part
            chosen.append(int(np.where(usable, pull**2 / np.where(usable, free, 1.0), -1.0).argmax()))
    return _eliminate(problem, [terms[index] for index in chosen], criterion, most)
