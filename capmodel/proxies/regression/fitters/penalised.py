"""LASSO, relaxed LASSO, ridge and elastic net, with the penalty chosen by cross-validation.

On terms and values scaled to unit variance, the coefficients β minimise
    mean square error / 2 + penalty · (l1_ratio · Σ|β| + (1 − l1_ratio) · Σβ² / 2).
Every fold works from inner products, so the points are passed over only once.
"""

import warnings
from dataclasses import dataclass

import numpy as np

from capmodel.arrays import Array
from capmodel.proxies.regression.fitters.problem import FitterOptions, Problem
from capmodel.proxies.regression.polynomial import Polynomial

_PENALTIES = 40
_SMALLEST = 1e-7


@dataclass(frozen=True)
class _Moments:
    """Sums over some points of the products of (constant, terms, values)."""

    products: Array

    def covariance(self) -> tuple[Array, Array]:
        means = self.products[0, 1:] / self.products[0, 0]
        return means, self.products[1:, 1:] / self.products[0, 0] - np.outer(means, means)

    def squared_errors(self, coefficients: Array) -> Array:
        """For each row of coefficients (constant, terms)."""
        signed = np.column_stack([coefficients, -np.ones(len(coefficients))])
        return np.asarray(((signed @ self.products) * signed).sum(axis=1))


def fit_penalised(problem: Problem, options: FitterOptions) -> Polynomial:
    terms = problem.candidates(min(600, 2 * problem.count), most=6_000)
    level = np.average(problem.values, weights=problem.weights)
    if len(terms) == 1 or np.ptp(problem.values) == 0:
        return problem.solve(terms[:1])
    rows = np.empty((len(terms) + 1, problem.count))
    problem.basis.rows(terms, rows[:-1])
    rows[-1] = problem.target - level * problem.root
    whole = _Moments(rows @ rows.T)
    if options.penalty is None:
        largest = {"ridge": 10.0, "elastic-net": 1 / max(options.l1_ratio, 1e-3)}.get(options.method, 1.0)
        penalties = np.geomspace(largest, _SMALLEST, _PENALTIES)
        errors = np.zeros(_PENALTIES)
        for held in problem.folds(options):
            fold = _Moments(rows[:, held] @ rows[:, held].T)
            path = _path(_Moments(whole.products - fold.products), penalties, options)
            errors += np.pad(fold.squared_errors(path), (0, _PENALTIES - len(path)), constant_values=np.inf)
        penalties = penalties[: 1 + int(errors.argmin())]
    else:
        penalties = np.geomspace(max(1.0, options.penalty), options.penalty, 10)
    path = _path(whole, penalties, options)
    entered = np.argmax(path != 0, axis=0)
    kept: list[int] = [0, *sorted((np.flatnonzero(path[-1, 1:]) + 1).tolist(), key=entered.tolist().__getitem__)]
    path[-1, 0] += level
    return Polynomial(tuple(terms[index] for index in kept), path[-1, kept])


def _path(moments: _Moments, penalties: Array, options: FitterOptions) -> Array:
    """(penalties, terms) coefficients.

    A LASSO path stops before it passes `max_terms`. An elastic net may pass it at once, and a stated penalty
    must be reached, so those go on with their largest terms.
    """
    means, covariance = moments.covariance()
    scale = np.sqrt(np.maximum(np.diag(covariance), 0))
    scale[:-1][scale[:-1] < 1e-7] = np.inf  # a term that does not vary gets no coefficient
    scale[-1] = scale[-1] or 1.0
    correlation = covariance / np.outer(scale, scale)
    gram, pull = np.ascontiguousarray(correlation[:-1, :-1]), np.ascontiguousarray(correlation[:-1, -1])
    if options.method == "ridge":
        values, vectors = np.linalg.eigh(gram)
        path = (pull @ vectors / (np.maximum(values, 0) + penalties[:, None])) @ vectors.T
    else:
        ratio = options.l1_ratio if options.method == "elastic-net" else 1.0
        steps, beta = [np.zeros(len(pull))], np.zeros(len(pull))
        for penalty in penalties:
            beta = _descend(gram, pull, beta, ratio, penalty)
            active, step = np.flatnonzero(beta), beta.copy()
            if len(active) >= options.max_terms:
                if options.max_terms == 1 or (ratio == 1 and options.penalty is None):
                    break
                active, step = np.argsort(-np.abs(beta))[: options.max_terms - 1], np.zeros(len(pull))
                step[active] = _descend(gram[np.ix_(active, active)], pull[active], beta[active], ratio, penalty)
            steps.append(step)
            if options.method == "relaxed-lasso" and len(active):
                steps[-1][active] = np.linalg.lstsq(gram[np.ix_(active, active)], pull[active])[0]
        path = np.array(steps[1:] or steps)
    slopes = path * scale[-1] / scale[:-1]
    return np.column_stack([means[-1] - slopes @ means[:-1], slopes])


def _descend(gram: Array, pull: Array, start: Array, l1_ratio: float, penalty: float) -> Array:
    from sklearn.linear_model import enet_path

    # Given a Gram matrix, scikit-learn reads only the size of X and the norm of y: one point will do.
    placeholder = np.zeros((1, len(pull)), order="F"), np.ones(1)
    given = {"precompute": gram, "Xy": pull, "coef_init": start.copy(), "check_input": False}
    with warnings.catch_warnings(action="ignore"):
        return np.asarray(
            enet_path(*placeholder, l1_ratio=l1_ratio, alphas=[penalty], tol=1e-10, max_iter=500, **given)[1][:, 0]
        )
