"""Re-estimates parametric risks from a sample, and gives their joint density."""

import warnings
from dataclasses import replace

import numpy as np
from scipy import special, stats

from capmodel.arrays import Array, Columns
from capmodel.errors import InputError
from capmodel.risks.copulas import Copula, archimedean_parameter
from capmodel.risks.correlation import nearest_correlation, smallest_eigenvalue, to_linear
from capmodel.risks.joint import Risks
from capmodel.risks.marginals import Marginal, Parametric, find_family, shape_names


def parametric(name: str, marginal: Marginal) -> Parametric:
    if not isinstance(marginal, Parametric) or marginal.truncated:
        raise InputError(f"'{name}' is empirical or truncated, so it cannot be re-estimated. Give it a plain family.")
    return marginal


def reestimate(risks: Risks, sample: Columns, *, dependence: bool) -> Risks:
    """Marginals by maximum likelihood, holding a location that ends the support; the copula by Kendall's tau.

    A t copula keeps its degrees of freedom.
    """
    marginals: dict[str, Marginal] = {
        name: _refit(parametric(name, marginal), sample[name]) for name, marginal in risks.marginals.items()
    }
    copula = risks.copula
    if dependence and copula.kind != "independent" and len(marginals) > 1:
        values = np.array([sample[name] for name in marginals])
        taus = np.eye(len(values))
        for i, j in zip(*np.triu_indices(len(values), 1), strict=True):
            taus[i, j] = taus[j, i] = stats.kendalltau(values[i], values[j]).statistic
        if copula.theta is None:
            matrix = to_linear(taus, "kendall")
            matrix = matrix if smallest_eigenvalue(matrix) > 1e-6 else nearest_correlation(matrix)
            # A repaired matrix is singular, and would have no density.
            matrix = (1 - 1e-4) * matrix + 1e-4 * np.eye(len(matrix))
            copula = replace(copula, correlation=tuple(map(tuple, matrix.tolist())))
        else:
            tau = float(np.clip(taus[np.triu_indices(len(taus), 1)].mean(), 0.001, 0.99))
            copula = replace(copula, theta=archimedean_parameter(copula.kind, tau))
    return Risks(marginals, copula)


def _refit(marginal: Parametric, sample: Array) -> Parametric:
    family, given = find_family(marginal.family), marginal.parameters
    shapes, (low, high) = shape_names(family), family.support(**given)
    # Where the location lies inside the support, as for extreme values, it is no end and is estimated.
    bounded = np.isfinite([low, high]) & (not low < given["loc"] < high or np.isfinite([low, high]).all())
    options = {"floc" if bounded.any() else "loc": given["loc"], "fscale" if bounded.all() else "scale": given["scale"]}
    if bounded.all() and not shapes:
        return marginal
    with warnings.catch_warnings(action="ignore"):
        fitted = family.fit(sample, *(given[name] for name in shapes), **options)
    return Parametric(marginal.family, dict(zip([*shapes, "loc", "scale"], map(float, fitted), strict=True)))


def log_density(risks: Risks, scenarios: Columns) -> Array:
    total, below, above = 0.0, [], []
    for name, marginal in risks.marginals.items():
        law = parametric(name, marginal)
        family, values = find_family(law.family), scenarios[name]
        total = total + family.logpdf(values, **law.parameters)
        below.append(family.cdf(values, **law.parameters))
        above.append(family.sf(values, **law.parameters))
    return total + _log_copula_density(risks.copula, np.maximum(below, 1e-100), np.maximum(above, 1e-100))


def _log_copula_density(copula: Copula, below: Array, above: Array) -> Array:
    width, theta = len(below), copula.theta
    if theta is not None:
        logs = np.where(below < 0.5, np.log(below), np.log1p(-np.minimum(above, 0.75)))
        return _log_clayton(logs, theta) if copula.kind == "clayton" else _log_gumbel(logs, theta)
    matrix = np.eye(width) if copula.correlation is None else np.array(copula.correlation)
    if smallest_eigenvalue(matrix) < 1e-9:
        raise InputError("a singular correlation matrix has no density to re-weight by. Use `method: resimulate`.")
    single = stats.norm() if copula.dof is None else stats.t(copula.dof)
    joint = (
        stats.multivariate_normal(cov=matrix)
        if copula.dof is None
        else stats.multivariate_t(shape=matrix, df=copula.dof)
    )
    latent = np.where(below < above, 1, -1) * single.ppf(np.minimum(below, above))
    return joint.logpdf(latent.T) - single.logpdf(latent).sum(axis=0)


def _log_clayton(logs: Array, theta: float) -> Array:
    width = len(logs)
    summed = special.logsumexp(-theta * logs, axis=0)
    inner = summed + np.log1p((1 - width) * np.exp(-summed))
    return np.log1p(theta * np.arange(width)).sum() - (1 + theta) * logs.sum(axis=0) - (width + 1 / theta) * inner


def _log_gumbel(logs: Array, theta: float) -> Array:
    """The generator exp(−sᵃ) has n-th derivative ±exp(−sᵃ) s⁻ⁿ Σ c_k sᵃᵏ, with c built up by recursion."""
    width, a = len(logs), 1 / theta
    log_sum = special.logsumexp(theta * np.log(-logs), axis=0)
    coefficients = np.eye(width + 1)[0]
    for n in range(width):
        coefficients = a * np.roll(coefficients, 1) + (n - a * np.arange(width + 1)) * coefficients
    series = special.logsumexp(a * np.arange(width + 1)[:, None] * log_sum, b=coefficients[:, None], axis=0)
    marginal = (np.log(theta) + (theta - 1) * np.log(-logs) - logs).sum(axis=0)
    return series - np.exp(a * log_sum) - width * log_sum + marginal
