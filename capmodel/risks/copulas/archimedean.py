"""Clayton, Gumbel and Frank copulas in any number of factors, by a frailty that the factors share.

Marshall and Olkin's construction: U = ψ(E / V), where ψ is the generator, each factor has its own standard
exponential E, and the frailty V has Laplace transform ψ. It is done in logs, so that at no strength does a
tail round to 0 or 1. `normals` are (factors, scenarios), and so are the dependent normals returned.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import special

from capmodel.arrays import Array
from capmodel.risks.cells import tabled
from capmodel.risks.transform import Transform

_TINY = 1e-300
# Below exp(−this), log(1 − exp(−x)) is log x to rounding; above exp(this), a float has no fraction.
_LOG_PRECISION = 36.0
# A Frank copula with a smaller θ differs from independence by less than the rounding in drawing it.
_WEAKEST = 1e-7


def archimedean_parameter(kind: str, tau: float) -> float:
    """θ of the copula with this Kendall's tau, which is between 0 and 1."""
    if kind == "clayton":
        return 2 * tau / (1 - tau)
    if kind == "gumbel":
        return 1 / (1 - tau)
    from scipy.optimize import brentq

    return float(brentq(lambda theta: _frank_tau(theta) - tau, 8 * tau, 5 / (1 - tau), xtol=_TINY, rtol=1e-13))


def _frank_tau(theta: float) -> float:
    """1 − 4/θ + (4/θ²) ∫ t / (eᵗ − 1) dt from 0 to θ; by its series where those terms cancel."""
    if theta < 0.05:
        return theta / 9 - theta**3 / 900 + theta**5 / 52_920
    rest = -np.expm1(-theta)
    integral = np.pi**2 / 6 + theta * np.log(rest) - special.spence(rest)
    return float(1 - 4 / theta + 4 * integral / theta**2)


def clayton(normals: Array, shared: Array, theta: float, gamma: Transform) -> Array:
    """`gamma` turns a normal into the frailty, a gamma variable of shape 1/θ."""
    frailty = gamma(shared[0])
    log_frailty = np.log(np.maximum(frailty, _TINY))
    # A strong copula's frailty underflows. So near 0, P(V ≤ v) is v^(1/θ) / Γ(1 + 1/θ) to rounding.
    lost = np.flatnonzero(frailty < _TINY)
    log_frailty[lost] = theta * (special.log_ndtr(shared[0, lost]) + special.gammaln(1 + 1 / theta))
    exponentials = (_log_one_plus_exp(_log_exponential(row) - log_frailty) / theta for row in normals)
    return np.array([_to_normal(np.log(np.maximum(row, _TINY))) for row in exponentials])


def gumbel(normals: Array, shared: Array, theta: float) -> Array:
    """The frailty is positive stable with index a = 1/θ, by Kanter's representation."""
    if theta == 1:
        return normals
    a = 1 / theta
    scaled_log_frailty = _kanter(a)(shared[0]) - (1 - a) * _log_exponential(shared[1])
    return np.array([_to_normal(a * _log_exponential(row) - scaled_log_frailty) for row in normals])


@lru_cache(maxsize=4)
def _kanter(a: float) -> Callable[[Array], Array]:
    """The part of a·log V that comes from a uniform angle, as a function of the normal behind that."""

    def exactly(normals: Array) -> Array:
        angle = np.pi * special.ndtr(normals)
        logs: Array = a * np.log(np.sin(a * angle)) + (1 - a) * np.log(np.sin((1 - a) * angle)) - np.log(np.sin(angle))
        return logs

    return tabled(exactly, 4.0)


def frank(normals: Array, shared: Array, theta: float) -> Array:
    """The second factor is drawn given the first, which is quick and needs no `shared`; the rest, given both."""
    if len(normals) == 1 or theta < _WEAKEST:
        return normals
    first, level = special.ndtr(normals[:2])
    ratio = (1 - level + level * np.exp(theta * (first - 1))) / (level + (1 - level) * np.exp(-theta * first))
    second = np.clip(first - np.log(np.maximum(ratio, _TINY)) / theta, 1e-16, 1 - 1e-16)
    latent = np.empty_like(normals)
    latent[0] = normals[0]
    special.ndtri(second, out=latent[1])
    if len(normals) > 2:
        log_frailty = _frank_log_frailty(first, second, shared, theta)
        latent[2:] = [_frank_given(row, log_frailty, theta) for row in normals[2:]]
    return latent


def _frank_log_frailty(u: Array, v: Array, shared: Array, theta: float) -> Array:
    """The frailty is logarithmic. Given two factors' uniforms, P(V = k) ∝ k zᵏ: 1 plus two geometric variables.

    z = (1 − e^−θu)(1 − e^−θv) / (1 − e^−θ), and 1 − z is summed from positive terms so that it keeps its digits.
    """
    terms = np.log(-np.expm1(-theta * v)) - theta * u, np.log(-np.expm1(theta * (v - 1))) - theta * v
    log_stop = np.logaddexp(*terms) - np.log(-np.expm1(-theta))
    rate = -np.log1p(-np.exp(np.clip(log_stop, -_LOG_PRECISION, -1e-16)))
    waits = np.floor(-special.log_ndtr(shared) / rate).sum(axis=0)
    log_frailty: Array = np.log1p(waits) - np.minimum(log_stop + _LOG_PRECISION, 0)
    return log_frailty


def _frank_given(normals: Array, log_frailty: Array, theta: float) -> Array:
    """With t = E / V, U = −log(1 − (1 − e^−θ) e^−t) / θ, and 1 − U = log(1 + (e^θ − 1)(1 − e^−t)) / θ."""
    log_ratio = _log_exponential(normals) - log_frailty
    ratio = np.exp(np.maximum(log_ratio, -_LOG_PRECISION))
    log_rest = np.log(-np.expm1(-ratio)) + np.minimum(log_ratio + _LOG_PRECISION, 0)
    above = _log_one_plus_exp(theta + np.log(-np.expm1(-theta)) + log_rest) / theta
    latent: Array = -special.ndtri(np.maximum(above, _TINY))
    # Far down, 1 − U has lost U's digits.
    low = above > 1 - 1e-4 / max(theta, 1.0)
    latent[low] = special.ndtri(np.maximum(-np.log1p(np.expm1(-theta) * np.exp(-ratio[low])) / theta, _TINY))
    return latent


def _log_one_plus_exp(x: Array) -> Array:
    """Several times as quick as `logaddexp`, which NumPy does not vectorise."""
    logs: Array = np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))
    return logs


# From a standard normal Z to the log of the standard exponential −log Φ(Z), and back.
_log_exponential = tabled(lambda normals: np.log(-special.log_ndtr(normals)), 5.0)
_to_normal = tabled(lambda logs: special.ndtri_exp(np.minimum(-np.exp(logs), -_TINY)), 9.0)
