"""Copula densities, in logs. `below` and `above` are (factors, scenarios): each value's two tail probabilities."""

import numpy as np
import scipy
from scipy import special

from capmodel.arrays import Array
from capmodel.errors import InputError
from capmodel.risks.copulas import vines
from capmodel.risks.copulas.correlation import lower_root, smallest_eigenvalue
from capmodel.risks.copulas.families import Copula

# The step of a central difference, in standard deviations.
_STEP = 1e-4
# A risk that the others leave less than this share of its variance is taken to be fixed by them.
_LEAST_FREE = 1e-3


def log_copula_density(copula: Copula, below: Array, above: Array) -> Array:
    if copula.vine:
        return vines.log_density(copula.vine, below)
    if copula.theta is None:
        return _log_elliptical(copula, below, above)
    turned = np.isin(np.arange(len(below)), copula.reflected)[:, None]
    below, above = np.where(turned, above, below), np.where(turned, below, above)
    logs = np.where(below < 0.5, np.log(below), np.log1p(-np.minimum(above, 0.75)))
    return {"clayton": _log_clayton, "gumbel": _log_gumbel, "frank": _log_frank}[copula.kind](logs, copula.theta)


def log_density_slope(copula: Copula, position: int, normals: Array, latent: Array) -> Array:
    """In each scenario, the slope of the log density in one risk's probability, with the other risks held.

    `normals` and `latent` are the copula's input and output (risks, scenarios). The slope is 0 for a risk that the
    others fix, which has no density.
    """
    if copula.vine or copula.theta is not None:
        step = _STEP * (np.arange(len(latent)) == position)[:, None]
        ahead, behind = (
            log_copula_density(copula, special.ndtr(each), special.ndtr(-each))
            for each in (latent + step, latent - step)
        )
        return np.asarray(np.nan_to_num((ahead - behind) / (2 * _STEP * scipy.stats.norm.pdf(latent[position]))))
    matrix = np.eye(len(latent)) if copula.correlation is None else np.array(copula.correlation)
    precision = np.linalg.pinv(matrix, 1e-9, hermitian=True)[position]
    if not np.isclose(precision @ matrix[position], 1.0) or precision[position] > 1 / _LEAST_FREE:
        return np.zeros(latent.shape[1])
    # Given the shared χ² variable, a t copula's latent variables are stretched normals. That serves a grouped one too.
    root, own, dof = lower_root(matrix), latent[position], copula.dof_of(position)
    shrink = np.divide(root[position] @ normals, own, out=np.ones(len(own)), where=own != 0)
    joint = -(precision @ root) @ normals * shrink
    if dof is None:
        return np.asarray((joint + own) / scipy.stats.norm.pdf(own))
    return np.asarray((joint + (dof + 1) * own / (dof + own**2)) / scipy.stats.t.pdf(own, dof))


def _log_elliptical(copula: Copula, below: Array, above: Array) -> Array:
    width = len(below)
    matrix = np.eye(width) if copula.correlation is None else np.array(copula.correlation)
    if copula.dofs:
        raise InputError("a grouped t copula has no density in closed form to re-weight by. Use `method: resimulate`.")
    if smallest_eigenvalue(matrix) < 1e-9:
        raise InputError("a singular correlation matrix has no density to re-weight by. Use `method: resimulate`.")
    dof = copula.dof
    tail = np.minimum(below, above)
    latent = np.where(below < above, 1, -1) * (special.ndtri(tail) if dof is None else special.stdtrit(dof, tail))
    root = np.linalg.cholesky(matrix)
    distance = (scipy.linalg.solve_triangular(root, latent, lower=True) ** 2).sum(axis=0)
    logs: Array = np.full(below.shape[1], -np.log(np.diag(root)).sum())
    if dof is None:
        logs += ((latent**2).sum(axis=0) - distance) / 2
        return logs
    logs += special.gammaln((dof + width) / 2) + (width - 1) * special.gammaln(dof / 2)
    logs += (dof + 1) / 2 * np.log1p(latent**2 / dof).sum(axis=0) - width * special.gammaln((dof + 1) / 2)
    logs -= (dof + width) / 2 * np.log1p(distance / dof)
    return logs


def _log_clayton(logs: Array, theta: float) -> Array:
    width = len(logs)
    summed = special.logsumexp(-theta * logs, axis=0)
    inner = summed + np.log1p((1 - width) * np.exp(-summed))
    constant = np.log1p(theta * np.arange(width)).sum()
    density: Array = constant - (1 + theta) * logs.sum(axis=0) - (width + 1 / theta) * inner
    return density


def _log_gumbel(logs: Array, theta: float) -> Array:
    """The generator exp(−sᵃ) has n-th derivative ±exp(−sᵃ) s⁻ⁿ Σ c_k sᵃᵏ, with c built up by recursion."""
    width = len(logs)
    a = 1 / theta
    log_sum = special.logsumexp(theta * np.log(-logs), axis=0)
    coefficients = np.eye(width + 1)[0]
    for n in range(width):
        coefficients = a * np.roll(coefficients, 1) + (n - a * np.arange(width + 1)) * coefficients
    series = special.logsumexp(a * np.arange(width + 1)[:, None] * log_sum, b=coefficients[:, None], axis=0)
    marginal = (np.log(theta) + (theta - 1) * np.log(-logs) - logs).sum(axis=0)
    density: Array = series - np.exp(a * log_sum) - width * log_sum + marginal
    return density


def _log_frank(logs: Array, theta: float) -> Array:
    """The generator's n-th derivative is ±Σ kⁿ⁻¹ zᵏ / θ, with z = Π(1 − e^−θu) / (1 − e^−θ)ⁿ⁻¹.

    That sum is Σ c_k rᵏ in r = z / (1 − z), with c built up by recursion, since z dr/dz = r + r².
    """
    width = len(logs)
    scaled = theta * np.exp(logs)
    log_rests = np.where(scaled < 1, np.log(-np.expm1(-scaled)), np.log1p(-np.exp(-np.maximum(scaled, 1))))
    log_whole = np.log(-np.expm1(-theta)) if theta < 1 else np.log1p(-np.exp(-theta))
    log_z = np.minimum(log_rests.sum(axis=0) - (width - 1) * log_whole, -1e-300)
    log_odds = log_z - np.log(-np.expm1(log_z))
    powers = np.arange(1, width + 1)
    log_coefficients = np.where(powers == 1, 0.0, -np.inf)
    for _ in range(width - 1):
        raised = log_coefficients + np.log(powers)
        log_coefficients = np.logaddexp(raised, np.roll(raised, 1))
    series = special.logsumexp(log_coefficients[:, None] + powers[:, None] * log_odds, axis=0)
    density: Array = series + (width - 1) * np.log(theta) - (scaled + log_rests).sum(axis=0)
    return density
