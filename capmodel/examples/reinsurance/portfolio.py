"""Claims net of a layer of reinsurance, part of whose recovery is lost when claims are high."""

from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy import special

Array = NDArray[np.float64]
DEDUCTIBLE, LIMIT = 380.0, 30.0
CORRELATION = 0.6  # of the Gaussian copula between gross claims and the recovery lost


def _lognormal(mean: float, sd: float, normal: Array) -> Array:
    variance = np.log1p((sd / mean) ** 2)
    return mean * np.exp(np.sqrt(variance) * normal - variance / 2)


@cache
def _normal_scores() -> tuple[Array, Array]:
    """Gross claims and their normal scores, by quadrature. The distributions repeat the config's."""
    nodes, weights = special.roots_hermitenorm(150)
    gross, weights = np.geomspace(180.0, 1000.0, 200), weights / weights.sum()
    line_2 = gross[:, None, None] / _lognormal(1.05, 0.05, nodes)[:, None] - _lognormal(150.0, 35.0, nodes)
    above = special.gammaincc(100.0, np.maximum(line_2, 0.0) / 2.0) @ weights @ weights
    return gross, -special.ndtri(np.clip(above, 1e-15, 1 - 1e-15))


def loss(factors: dict[str, Array]) -> dict[str, Array]:
    gross = (factors["line_1"] + factors["line_2"]) * factors["inflation"]
    score = CORRELATION * np.interp(gross, *_normal_scores()) + np.sqrt(1 - CORRELATION**2) * factors["reinsurer"]
    lost = special.betaincinv(0.125, 1.125, special.ndtr(score))  # mean 0.1 and sd 0.2
    return {"gross": gross, "recoveries": -(1 - lost) * np.clip(gross - DEDUCTIBLE, 0, LIMIT), "recovery_lost": lost}
