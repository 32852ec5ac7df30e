"""The candidate distributions for one factor, each bound to its observations.

A candidate's parameters θ are scaled so that 0 is a fair start and 1 is a large step, whatever the data's unit.
The densities are written out, since a search calls them thousands of times and SciPy's checks would take most of it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import special

from capmodel.arrays import Array

Bounds = tuple[tuple[float, float], ...]
_FREE = (-30.0, 30.0)
_LOG_ROOT_TWO_PI = np.log(2 * np.pi) / 2
# With a larger sd than this, a density at a whole number is as good as that number's probability.
_SMOOTH_COUNTS = 5.0


class Candidate(Protocol):
    name: str
    bounds: Bounds

    def log_likelihood(self, theta: Array) -> float: ...

    def score(self, theta: Array, level: float) -> float:
        """A smooth measure of the quantile, of about unit size."""

    def value(self, score: float) -> float:
        """The quantile that has this score. It rises with it."""

    def settings(self, theta: Array) -> dict[str, Any]:
        """The factor as a config states it."""


@dataclass(frozen=True)
class _Standard:
    """A law with location 0 and scale 1. Each function takes the shapes after its own arguments."""

    log_density: Callable[..., Array]
    quantile: Callable[..., float]
    parameters: Callable[..., dict[str, float]] = lambda loc, scale: {"loc": loc, "scale": scale}
    shapes: Bounds = ()


def _t_density(z: Array, inverse_dof: float) -> Array:
    dof = 1 / inverse_dof
    logs: Array = -(dof + 1) / 2 * np.log1p(z * z / dof) - special.betaln(dof / 2, 0.5) - np.log(dof) / 2
    return logs


def _johnson_density(z: Array, weight: float, skew: float) -> Array:
    """Johnson's SU, as (sinh(weight·N − skew) + sinh skew) / (weight·cosh skew), which nears N as weight nears 0."""
    stretched = z * weight * np.cosh(skew) - np.sinh(skew)
    normal = (np.arcsinh(stretched) + skew) / weight
    logs: Array = np.log(np.cosh(skew)) - (normal * normal + np.log1p(stretched * stretched)) / 2 - _LOG_ROOT_TWO_PI
    return logs


def _johnson_quantile(level: float, weight: float, skew: float) -> float:
    return float((np.sinh(weight * special.ndtri(level) - skew) + np.sinh(skew)) / (weight * np.cosh(skew)))


def _johnson_parameters(loc: float, scale: float, weight: float, skew: float) -> dict[str, float]:
    unit = scale / (weight * np.cosh(skew))
    return {"a": skew / weight, "b": 1 / weight, "loc": loc + unit * np.sinh(skew), "scale": unit}


def _gumbel_density(z: Array) -> Array:
    logs: Array = -z - np.exp(np.minimum(-z, 50))
    return logs


_STANDARDS = {
    "normal": _Standard(lambda z: -z * z / 2 - _LOG_ROOT_TWO_PI, special.ndtri),
    "logistic": _Standard(lambda z: -z - 2 * np.logaddexp(0, -z), special.logit),
    "t": _Standard(
        _t_density,
        lambda level, inverse_dof: special.stdtrit(1 / inverse_dof, level),
        lambda loc, scale, inverse_dof: {"df": 1 / inverse_dof, "loc": loc, "scale": scale},
        ((0.005, 0.5),),
    ),
    "gumbel_r": _Standard(_gumbel_density, lambda level: -np.log(-np.log(level))),
    "gumbel_l": _Standard(lambda z: _gumbel_density(-z), lambda level: np.log(-np.log1p(-level))),
    "johnsonsu": _Standard(_johnson_density, _johnson_quantile, _johnson_parameters, ((0.02, 1.5), (-3.0, 3.0))),
}
# A positive family, the law of its logarithm, its shape's name, and that shape as a power of the logarithm's scale.
_OF_LOGS = {"lognormal": ("normal", "s", 1), "weibull": ("gumbel_l", "c", -1), "fisk": ("logistic", "c", -1)}


class _LocationScale:
    """θ is the location, the log of the scale, and the shapes."""

    def __init__(self, name: str, observed: Array) -> None:
        self.name = name
        self._logged = name in _OF_LOGS
        self._law = _STANDARDS[_OF_LOGS[name][0] if self._logged else name]
        self.bounds: Bounds = (_FREE, (-7.0, 7.0), *self._law.shapes)
        values = np.log(observed) if self._logged else observed
        self._centre = float(np.median(values))
        self._spread = float(np.abs(values - self._centre).mean())
        self._standard = (values - self._centre) / self._spread
        self._jacobian = -len(values) * np.log(self._spread) - self._logged * values.sum()

    def log_likelihood(self, theta: Array) -> float:
        logs = self._law.log_density((self._standard - theta[0]) * np.exp(-theta[1]), *theta[2:])
        return float(logs.sum() - len(logs) * theta[1] + self._jacobian)

    def score(self, theta: Array, level: float) -> float:
        return float(np.arcsinh(theta[0] + np.exp(theta[1]) * self._law.quantile(level, *theta[2:])))

    def value(self, score: float) -> float:
        value = self._centre + self._spread * np.sinh(score)
        return float(np.exp(value) if self._logged else value)

    def settings(self, theta: Array) -> dict[str, Any]:
        loc = self._centre + self._spread * theta[0]
        scale = self._spread * np.exp(theta[1])
        if self._logged:
            _, shape, power = _OF_LOGS[self.name]
            return {"dist": self.name, shape: scale**power, "scale": np.exp(loc)}
        return {"dist": self.name, **self._law.parameters(loc, scale, *theta[2:])}


class _Gamma:
    """θ moves the logs of the mean and of the shape from their estimates by moments."""

    name = "gamma"
    bounds: Bounds = ((-10.0, 10.0), (-7.0, 7.0))

    def __init__(self, observed: Array) -> None:
        self._count = len(observed)
        self._mean = float(observed.mean())
        self._variation = float(observed.std()) / self._mean
        self._mean_log = float(np.log(observed / self._mean).mean())

    def _shape_and_scale(self, theta: Array) -> tuple[float, float]:
        """The scale is in units of the observations' mean."""
        shape = np.exp(theta[1]) / self._variation**2
        return shape, np.exp(self._variation * theta[0]) / shape

    def log_likelihood(self, theta: Array) -> float:
        shape, scale = self._shape_and_scale(theta)
        each = (shape - 1) * self._mean_log - 1 / scale - shape * np.log(scale) - special.gammaln(shape)
        return float(self._count * (each - np.log(self._mean)))

    def score(self, theta: Array, level: float) -> float:
        shape, scale = self._shape_and_scale(theta)
        return float(np.log(max(scale * special.gammaincinv(shape, level), 1e-300)) / self._variation)

    def value(self, score: float) -> float:
        return float(self._mean * np.exp(score * self._variation))

    def settings(self, theta: Array) -> dict[str, Any]:
        shape, scale = self._shape_and_scale(theta)
        return {"dist": "gamma", "a": shape, "scale": scale * self._mean}


class _Count:
    """θ moves the log of the mean. A negative binomial adds log(variance / mean − 1)."""

    def __init__(self, name: str, observed: Array) -> None:
        self.name = name
        self.bounds: Bounds = ((-10.0, 10.0),) if name == "poisson" else ((-10.0, 10.0), (-7.0, 30.0))
        self._values, self._repeats = np.unique(observed, return_counts=True)
        self._mean = float(observed.mean())
        self._variation = min(float(observed.std()) / self._mean, 1.0)

    def settings(self, theta: Array) -> dict[str, Any]:
        mean = self._mean * np.exp(self._variation * theta[0])
        if self.name == "poisson":
            return {"dist": "poisson", "mu": mean}
        return {"dist": "nbinom", "n": mean * np.exp(-theta[1]), "p": special.expit(-theta[1])}

    def log_likelihood(self, theta: Array) -> float:
        given, k = self.settings(theta), self._values
        if self.name == "poisson":
            logs = k * np.log(given["mu"]) - given["mu"] - special.gammaln(k + 1)
        else:
            n, p = given["n"], given["p"]
            logs = n * np.log(p) + k * np.log1p(-p) - special.betaln(n, k + 1) - np.log(n + k)
        return float(self._repeats @ logs)

    def score(self, theta: Array, level: float) -> float:
        """From the real k + 1 at which the distribution function, extended between whole numbers, is `level`."""
        given = self.settings(theta)
        if self.name == "poisson":
            reach = special.gdtrib(1.0, 1 - level, given["mu"])
        else:
            reach = special.btdtrib(given["n"], level, given["p"])
        return float(np.log(reach) / self._variation)

    def value(self, score: float) -> float:
        return max(float(np.ceil(np.exp(score * self._variation))) - 1, 0.0)


class _OftenZero:
    """0 with a chance whose logit comes last in θ; otherwise a positive candidate."""

    def __init__(self, positive: Candidate, observed: Array) -> None:
        self.name = f"zero or {positive.name}"
        self.bounds: Bounds = (*positive.bounds, _FREE)
        self._positive = positive
        self._zeros = int((observed == 0).sum())
        self._others = len(observed) - self._zeros
        self._unit = float(np.median(observed[observed > 0]))

    def log_likelihood(self, theta: Array) -> float:
        split = self._zeros * special.log_expit(theta[-1]) + self._others * special.log_expit(-theta[-1])
        return float(split) + self._positive.log_likelihood(theta[:-1])

    def score(self, theta: Array, level: float) -> float:
        within = 1 - (1 - level) / special.expit(-theta[-1])
        if within <= 0:
            return 0.0
        return float(np.log1p(self._positive.value(self._positive.score(theta[:-1], within)) / self._unit))

    def value(self, score: float) -> float:
        return float(np.expm1(score) * self._unit)

    def settings(self, theta: Array) -> dict[str, Any]:
        chance = round(float(special.expit(theta[-1])), 8)
        zero = {"weight": chance, "dist": "constant", "value": 0}
        return {"dist": "mixture", "parts": [zero, {"weight": 1 - chance, **self._positive.settings(theta[:-1])}]}


def _positive(observed: Array) -> list[Candidate]:
    return [*(_LocationScale(name, observed) for name in _OF_LOGS), _Gamma(observed)]


def candidates(observed: Array) -> list[Candidate]:
    """Those that could have given these observations, which are not all equal, and whose likelihoods compare."""
    found: list[Candidate] = []
    if observed.min() >= 0 and not (observed % 1).any() and observed.max() < 1e7:
        found += [_Count("poisson", observed), _Count("nbinom", observed)]
        if observed.std() < _SMOOTH_COUNTS:
            return found
    if observed.min() == 0 and (observed == 0).sum() > 1:
        others = observed[observed > 0]
        if len(np.unique(others)) >= 3:
            found += [_OftenZero(each, observed) for each in _positive(others)]
        return found
    found += [_LocationScale(name, observed) for name in _STANDARDS]
    return found + _positive(observed) if observed.min() > 0 else found
