"""The table of fitters, and what wraps any of them: weights for uneven noise, and a log link."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from capmodel.arrays import Array
from capmodel.errors import InputError
from capmodel.proxies.regression.fitters.penalised import fit_penalised
from capmodel.proxies.regression.fitters.problem import FitterOptions, Problem, least_squares
from capmodel.proxies.regression.fitters.stepwise import fit_stepwise
from capmodel.proxies.regression.fitters.subsets import fit_exhaustive, fit_genetic
from capmodel.proxies.regression.polynomial import Polynomial, convert
from capmodel.proxies.regression.terms import Term, closure
from capmodel.risks.domain import Domain

# No point's modelled variance is taken as more than this many times the median, or less than a share.
_VARIANCE_RANGE = 30.0


def fit_least_squares(problem: Problem, options: FitterOptions) -> Polynomial:
    return problem.solve(problem.candidates(min(options.max_terms, max(problem.count // 4, 1)), most=6_000))


FITTERS: dict[str, Callable[[Problem, FitterOptions], Polynomial]] = {
    "ols": fit_least_squares,
    "exhaustive": fit_exhaustive,
    "stepwise": fit_stepwise,
    "genetic": fit_genetic,
    "lasso": fit_penalised,
    "relaxed-lasso": fit_penalised,
    "ridge": fit_penalised,
    "elastic-net": fit_penalised,
}


def fit_monomials(problem: Problem, monomials: Sequence[Term], domain: Domain) -> Polynomial:
    """Least squares on plain powers of the factors, which span something else than the Legendre terms
    of the same degrees unless all their divisors are among them."""
    wanted = list(dict.fromkeys([problem.constant, *monomials]))
    terms = closure(wanted)
    if len(terms) == len(wanted):
        return problem.solve(wanted)
    expansions = [convert({term: 1.0}, domain, to_monomials=False) for term in wanted]
    span = np.linalg.qr(np.array([[each.get(term, 0.0) for each in expansions] for term in terms]))[0]
    return Polynomial(tuple(terms), span @ least_squares(span.T @ problem.basis.rows(terms), problem.target))


def fit_weighted(problem: Problem, fit: Callable[[Problem], Polynomial], weighting: str) -> tuple[Polynomial, bool]:
    """Fit, and if `weighting` calls for it, fit again with each point weighted by its modelled noise.

    `auto` weights unless that is plainly worse on left-out points, as it is when the residuals are
    misfit and not noise: weighting would then give up on just the places where the fit is poor.
    """
    first = fit(problem)
    fitted = first(problem.unit)
    residuals = problem.values - fitted
    too_few = problem.count < 2 * len(first.terms) + points_to_model_noise(len(problem.unit))
    if weighting == "equal" or too_few or residuals.var() <= 1e-12 * problem.values.var():
        return first, False
    weighted = replace(problem, weights=1 / noise_variance(problem.unit, fitted, residuals))
    if weighting == "auto":
        worse = plainly_worse(left_out_residuals(weighted, first.terms), left_out_residuals(problem, first.terms))
        uneven = weighted.weights.std() / weighted.weights.mean() > 3 * np.sqrt(
            4 * (len(problem.unit) + 1) / problem.count
        )
        if worse or not uneven:
            return first, False
    return fit(weighted), True


def points_to_model_noise(factors: int) -> int:
    """Twenty for each coefficient of `noise_variance`."""
    return 20 * (2 * factors + 3)


def plainly_worse(errors: Array, others: Array) -> bool:
    """Whether their mean square exceeds that of the others, at the same points, by two standard errors."""
    excess = errors**2 - others**2
    return bool(excess.mean() > 2 * excess.std() / np.sqrt(len(excess)))


def inverse_variances(noise: Array, misfit: float = 0.0) -> Array:
    """Weights for results with these standard errors. A result with next to none must not outweigh all the rest."""
    return np.asarray(1 / (np.maximum(noise, 0.01 * noise.mean()) ** 2 + misfit))


def evident_misfit(residuals: Array, noise: Array) -> float:
    """The residuals' mean square beyond what the noise explains; 0 unless they plainly exceed it."""
    return float(np.mean(residuals**2 - noise**2)) if plainly_worse(residuals, noise) else 0.0


def fit_with_known_noise(problem: Problem, fit: Callable[[Problem], Polynomial], noise: Array) -> Polynomial:
    """Weighted by the inverse of each result's variance, to which any evident misfit is then added.

    Without it, a polynomial that cannot follow the loss would give up on the noisy scenarios, often the tail's.
    """
    first = fit(replace(problem, weights=inverse_variances(noise)))
    misfit = evident_misfit(problem.values - first(problem.unit), noise)
    return fit(replace(problem, weights=inverse_variances(noise, misfit))) if misfit else first


def noise_variance(unit: Array, fitted: Array, residuals: Array) -> Array:
    """A gamma regression of the squared residuals, log-quadratic in each factor and in the fitted value."""
    level = np.clip((fitted - fitted.mean()) / (3 * fitted.std() or 1.0), -1.5, 1.5)
    features = np.vstack([np.ones(len(fitted)), unit, unit**2, level, level**2])
    solver = np.linalg.pinv(features @ features.T, rcond=1e-10) @ features
    squares = residuals**2 / np.mean(residuals**2)
    logs = np.zeros(len(squares))
    for _ in range(20):
        step = solver @ (squares * np.exp(-logs) - 1) @ features
        logs = np.maximum(logs + step / max(1.0, np.abs(step).max()), -20.0)
    reach = np.log(_VARIANCE_RANGE)
    return np.asarray(np.mean(residuals**2) * np.exp(np.clip(logs, np.median(logs) - reach, np.median(logs) + reach)))


def left_out_residuals(problem: Problem, terms: Sequence[Term]) -> Array:
    """Each point's residual had these terms been fitted without it."""
    rows = problem.basis.rows(terms)
    dual = np.linalg.pinv(rows @ rows.T, hermitian=True) @ rows
    leverage = np.einsum("ij,ij->j", rows, dual)
    return np.asarray((problem.target - dual @ problem.target @ rows) / problem.root / np.maximum(1 - leverage, 1e-9))


def fit_above_floor(problem: Problem, fit: Callable[[Problem], Polynomial], floor: float) -> Polynomial:
    """floor + exp(polynomial), by quasi-likelihood with a variance proportional to the excess.

    Unlike a fit to logarithms this is unbiased for the mean, and takes points at the floor itself.
    """
    excess = problem.values - floor
    unfit = InputError(
        f"`link: log` cannot fit results that fall to {problem.values.min():g} with a `floor` of {floor:g}. "
        "Lower the floor, or leave the link out."
    )
    if not excess.mean() > 0:
        raise unfit
    lowest = np.log(1e-6 * excess.mean())

    def linearised(logs: Array) -> Problem:
        mean = np.exp(np.maximum(logs, lowest))
        return replace(problem, values=logs + (excess - np.exp(logs)) / mean, weights=problem.weights * mean)

    logs = np.full(problem.count, np.log(excess.mean()))
    for _ in range(3):
        terms = fit(linearised(logs)).terms
        for _ in range(25):
            step = linearised(logs).solve(terms).predictor(problem.unit) - logs
            logs = logs + np.minimum(step, 2.0)
            if not (logs > lowest).any():
                raise unfit
            if np.abs(step[logs > lowest]).max() < 1e-9:
                break
    found = replace(fit(linearised(logs)), log_link=True, offset=floor)
    # Results below the floor can pull the iteration apart, leaving a fit that is worse than their mean.
    if excess.min() < 0 and not np.mean((found(problem.unit) - problem.values) ** 2) <= 1.1 * excess.var():
        raise unfit
    return found
