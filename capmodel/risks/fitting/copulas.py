"""Candidate copulas fitted to the ranks of past data, and ranked by their likelihood."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import optimize, stats

from capmodel.arrays import Array
from capmodel.risks.copulas.archimedean import archimedean_parameter
from capmodel.risks.copulas.densities import log_copula_density
from capmodel.risks.copulas.families import Copula
from capmodel.risks.fitting.reestimation import definite_from_kendall

FEWEST_PAIRS = 5
_DOF_RANGE = (2.0, 100.0)
_TAU_RANGE = (0.001, 0.95)


@dataclass(frozen=True)
class CopulaFit:
    copula: Copula
    parameters: int
    log_likelihood: float  # scaled to the independent years
    bic: float

    @property
    def name(self) -> str:
        return f"survival {self.copula.kind}" if self.copula.reflected else self.copula.kind


def uniform_ranks(values: Array) -> Array:
    """(factors, rows) to ranks within (0, 1). Ties share their mean rank, and gaps stay NaN."""
    counts = (~np.isnan(values)).sum(axis=1, keepdims=True)
    ranks: Array = stats.rankdata(values, axis=1, nan_policy="omit") / (counts + 1)
    return ranks


def kendall_matrix(values: Array) -> Array:
    """Each pair's tau over the rows that have both; NaN where there are too few."""
    taus = np.eye(len(values))
    for i, j in zip(*np.triu_indices(len(values), 1), strict=True):
        pair = values[[i, j]][:, ~np.isnan(values[[i, j]]).any(axis=0)]
        known = pair.shape[1] >= FEWEST_PAIRS and np.ptp(pair, axis=1).all()
        taus[i, j] = taus[j, i] = stats.kendalltau(*pair).statistic if known else np.nan
    return taus


class _Likelihood:
    """A row with gaps counts by the copula of the factors that it has, which is of the same family."""

    def __init__(self, ranks: Array) -> None:
        patterns, pattern_of = np.unique(~np.isnan(ranks.T), axis=0, return_inverse=True)
        self._groups = [
            (present, ranks[present][:, pattern_of.ravel() == at])
            for at, present in enumerate(patterns)
            if present.sum() > 1
        ]
        self.rows = sum(group.shape[1] for _, group in self._groups)

    def __call__(self, copula: Copula) -> float:
        matrix = None if copula.correlation is None else np.array(copula.correlation)
        total = 0.0
        for present, ranks in self._groups:
            part = copula
            if matrix is not None:
                part = replace(copula, correlation=tuple(map(tuple, matrix[np.ix_(present, present)])))
            total += float(log_copula_density(part, ranks, 1 - ranks).sum())
        return total

    def best(self, family: Callable[[float], Copula], low: float, high: float) -> Copula:
        found = optimize.minimize_scalar(lambda x: -self(family(x)), bounds=(low, high), options={"xatol": 2e-4})
        return family(float(found.x))


def fit_copulas(values: Array, taus: Array, years: float) -> list[CopulaFit]:
    """Best first, by the Bayesian information criterion. `values` are (factors, rows), with NaN for gaps.

    Correlations come from Kendall's `taus`, and every other parameter from the likelihood of the ranks. The rows that
    have two factors or more are worth `years` independent ones.
    """
    likelihood, width = _Likelihood(uniform_ranks(values)), len(values)
    if likelihood.rows < FEWEST_PAIRS:
        return [CopulaFit(Copula(), 0, 0.0, 0.0)]
    correlation = tuple(map(tuple, definite_from_kendall(np.nan_to_num(taus)).tolist()))
    pairs = width * (width - 1) // 2
    student = likelihood.best(lambda x: Copula("t", correlation, 1 / x), 1 / _DOF_RANGE[1], 1 / _DOF_RANGE[0])
    found = [(Copula(), 0), (Copula("gaussian", correlation), pairs), (student, pairs + 1)]
    for kind in ("clayton", "gumbel", "frank"):
        # In two dimensions Frank's copula is its own survival form.
        forms = [()] if (kind, width) == ("frank", 2) else [(), tuple(range(width))]
        found += [(likelihood.best(partial(_archimedean, kind, form), *_TAU_RANGE), 1) for form in forms]
    fits = []
    for copula, parameters in found:
        scaled = likelihood(copula) * years / likelihood.rows
        fits.append(CopulaFit(copula, parameters, scaled, float(parameters * np.log(max(years, 3)) - 2 * scaled)))
    return sorted(fits, key=lambda fit: fit.bic)


def _archimedean(kind: str, reflected: tuple[int, ...], tau: float) -> Copula:
    return Copula(kind, theta=archimedean_parameter(kind, tau), reflected=reflected)
