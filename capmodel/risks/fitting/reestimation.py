"""Re-estimates parametric risks from a sample, and gives their joint density."""

import warnings
from dataclasses import replace

import numpy as np
import scipy

from capmodel.arrays import Array, Columns, length
from capmodel.errors import InputError
from capmodel.risks.copulas.archimedean import archimedean_parameter
from capmodel.risks.copulas.correlation import nearest_correlation, smallest_eigenvalue, to_linear
from capmodel.risks.copulas.densities import log_copula_density
from capmodel.risks.copulas.families import Copula
from capmodel.risks.joint import Risks
from capmodel.risks.loss_table import LossTable
from capmodel.risks.marginals.continuous import Marginal, Parametric, find_family, shape_names


def parametric(name: str, marginal: Marginal | LossTable) -> Parametric:
    if isinstance(marginal, LossTable):
        raise InputError(f"'{name}' is a loss table, with no parameters to re-estimate. Remove `stress.uncertainty`.")
    if not isinstance(marginal, Parametric) or marginal.truncated:
        raise InputError(f"'{name}' cannot be re-estimated. Give it a continuous family, with no truncation.")
    return marginal


def reestimate(risks: Risks, sample: Columns, *, dependence: bool) -> Risks:
    """Marginals by maximum likelihood, holding a location that ends the support; the copula by Kendall's tau.

    A t copula keeps its degrees of freedom.
    """
    marginals: dict[str, Marginal] = {
        name: _refit(parametric(name, marginal), sample[name]) for name, marginal in risks.marginals.items()
    }
    if not dependence or risks.copula.kind == "independent" or len(marginals) == 1:
        return Risks(marginals, risks.copula)
    return Risks(marginals, _refit_copula(risks.copula, np.array([sample[name] for name in marginals])))


def _refit_copula(copula: Copula, values: Array) -> Copula:
    if copula.vine or copula.dofs:
        raise InputError("a vine or a grouped t copula cannot be re-estimated. Use `correlations: fixed`.")
    taus = np.eye(len(values))
    for i, j in zip(*np.triu_indices(len(values), 1), strict=True):
        taus[i, j] = taus[j, i] = scipy.stats.kendalltau(values[i], values[j]).statistic
    if copula.theta is None:
        return replace(copula, correlation=tuple(map(tuple, definite_from_kendall(taus).tolist())))
    signs = np.where(np.isin(np.arange(len(taus)), copula.reflected), -1, 1)
    aligned = taus * np.outer(signs, signs)
    tau = float(np.clip(aligned[np.triu_indices(len(taus), 1)].mean(), 0.001, 0.99))
    return replace(copula, theta=archimedean_parameter(copula.kind, tau))


def definite_from_kendall(taus: Array) -> Array:
    """The Gaussian or t copula's matrix for estimated taus, repaired if need be so that it has a density."""
    matrix = to_linear(taus, "kendall")
    if smallest_eigenvalue(matrix) <= 1e-6:
        matrix = nearest_correlation(matrix)
    # A repaired matrix is singular.
    definite: Array = (1 - 1e-4) * matrix + 1e-4 * np.eye(len(matrix))
    return definite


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
    total = np.zeros(length(scenarios))
    below, above = [], []
    for name, marginal in risks.marginals.items():
        law = parametric(name, marginal)
        family, values = find_family(law.family), scenarios[name]
        total = total + family.logpdf(values, **law.parameters)
        below.append(family.cdf(values, **law.parameters))
        above.append(family.sf(values, **law.parameters))
    return total + log_copula_density(risks.copula, np.maximum(below, 1e-100), np.maximum(above, 1e-100))
