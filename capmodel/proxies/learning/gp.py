"""A Gaussian process for one component's latent value: conditioning, prediction, and errors with each result left out.

Rasmussen and Williams (2006), Gaussian Processes for Machine Learning, sections 2.2 and 5.4.2.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from capmodel.arrays import Array, slices
from capmodel.proxies.learning.inputs import Points
from capmodel.proxies.learning.kernels import Expansion, Kernel
from capmodel.proxies.learning.terms import Step, Term, TermColumns

LEVEL = 4.0  # the prior variance of the constant
_JITTER = 1e-13  # relative, on the diagonal


@dataclass(frozen=True)
class Discrepancy:
    """How a prior's latent values, which come first in the training data, may differ from today's.

    Kennedy and O'Hagan (2000), Predicting the output from a complex computer code when fast approximations are
    available. Its covariance is a multiple of each kernel and of the terms, plus a multiple of `moves` times its
    transpose. `theta` holds the logarithms of those multiples.
    """

    moves: Array  # (inherited results, columns): their change if the base of some input moved by 1
    theta: Array


@dataclass(frozen=True)
class Process:
    kernels: tuple[Kernel, ...]
    terms: tuple[Term, ...]
    knots: Array
    x: Array  # (results, inputs)
    latent: Array
    noise: Array  # a known variance for each result, besides the nugget
    discrepancy: Discrepancy | None = None

    def __len__(self) -> int:
        return len(self.x)

    def __getstate__(self) -> dict[str, Any]:
        """Workers are sent only the fields."""
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @property
    def inherited(self) -> int:
        return len(self.discrepancy.moves) if self.discrepancy else 0

    @property
    def steps(self) -> list[Step]:
        return [term for term in self.terms if isinstance(term, Step)]

    def mean(self, points: Points) -> Array:
        mean = LEVEL * self.weights.sum() + sum(expansion(points) for expansion in self._expansions)
        return np.asarray(mean + self.sum_of_terms(points.x))

    def sum_of_terms(self, x: Array, **options: Any) -> Array:
        """The terms' part of the mean. The options are those of `TermColumns`."""
        return np.asarray(self._term_columns(x, **options) @ self._coefficients)

    def sd(self, points: Points) -> Array:
        """Of a new result's latent value, apart from any known noise."""
        variance = np.empty(len(points))
        for rows in slices(len(points), 512):
            part = points[rows]
            columns = self._term_columns(part.x)
            cross = LEVEL + columns @ self.columns.T
            for kernel in self.kernels:
                cross += kernel.between(part, self.points)
            explained = whitened(self.whitener, cross.T)
            prior = LEVEL + np.square(columns).sum(axis=1) + sum(kernel.diagonal(part) for kernel in self.kernels)
            variance[rows] = np.maximum(prior - np.einsum("ij,ij->j", explained, explained), _JITTER * prior)
        return np.sqrt(variance)

    def correlation(self, one: Points, other: Points) -> Array:
        """Between the posterior's errors at each of these points and at its partner among the others."""
        columns = [self._term_columns(each.x) for each in (one, other)]
        explained, variances = [], []
        for points, own in zip((one, other), columns, strict=True):
            cross = LEVEL + own @ self.columns.T + sum(each.between(points, self.points) for each in self.kernels)
            explained.append(whitened(self.whitener, cross.T))
            prior = LEVEL + np.square(own).sum(axis=1) + sum(each.diagonal(points) for each in self.kernels)
            variances.append(np.maximum(prior - np.square(explained[-1]).sum(axis=0), _JITTER * prior))
        shared = LEVEL + (columns[0] * columns[1]).sum(axis=1)
        shared += sum(each.between(one, other).diagonal() for each in self.kernels)
        covariance = shared - (explained[0] * explained[1]).sum(axis=0)
        return np.asarray(np.clip(covariance / np.sqrt(variances[0] * variances[1]), -1, 1))

    def sd_of_mean(self, points: Points) -> float:
        """Of the mean of the latent values at these points."""
        columns = self._term_columns(points.x).mean(axis=0)
        cross = (
            LEVEL
            + self.columns @ columns
            + sum(each.between(points, self.points).mean(axis=0) for each in self.kernels)
        )
        prior = LEVEL + columns @ columns + sum(each.between(points, points).mean() for each in self.kernels)
        return float(np.sqrt(max(prior - np.square(whitened(self.whitener, cross)).sum(), 0)))

    def left_out(self) -> tuple[Array, Array]:
        """Each latent value less its prediction from the others, and the sd of that."""
        precision = np.einsum("ij,ij->j", self.whitener, self.whitener)
        return self.weights / precision, 1 / np.sqrt(precision)

    def log_likelihood(self) -> float:
        normalising = len(self) * np.log(2 * np.pi) / 2 - np.log(self.whitener.diagonal()).sum()
        return float(-self.latent @ self.weights / 2 - normalising)

    @cached_property
    def points(self) -> Points:
        return Points(self.x, self.knots)

    @cached_property
    def columns(self) -> Array:
        return self._term_columns(self.x, inherited=self.inherited)

    def parts(self) -> list[Array]:
        """The covariance among the results of each kernel, and last of the terms."""
        return [*(kernel.between(self.points, self.points) for kernel in self.kernels), self.columns @ self.columns.T]

    def covariance(self, parts: list[Array]) -> Array:
        total: Array = parts[0] + LEVEL
        for part in parts[1:]:
            total += part
        if self.discrepancy:
            old = self.inherited
            total[:old, :old] += LEVEL + sum(self.discrepancies(parts))
        total[np.diag_indices_from(total)] += self.noise
        return total

    def discrepancies(self, parts: list[Array]) -> list[Array]:
        """The covariance among the inherited results of each part of the discrepancy."""
        assert self.discrepancy is not None
        old, moves = self.inherited, self.discrepancy.moves
        shapes = [*(part[:old, :old] for part in parts), moves @ moves.T]
        return [size * shape for size, shape in zip(np.exp(self.discrepancy.theta), shapes, strict=True)]

    @cached_property
    def whitener(self) -> Array:
        """The inverse of the covariance's lower Cholesky factor."""
        return inverse_root(self.covariance(self.parts()))

    @cached_property
    def weights(self) -> Array:
        return np.asarray(self.whitener.T @ (self.whitener @ self.latent))

    @cached_property
    def _term_columns(self) -> TermColumns:
        return TermColumns(self.terms)

    @cached_property
    def _coefficients(self) -> Array:
        return np.asarray(self.weights @ self.columns)

    @cached_property
    def _expansions(self) -> list[Expansion]:
        return [kernel.expansion(self.points, self.weights) for kernel in self.kernels]


def lower_root(covariance: Array) -> Array:
    """Cholesky's factor, after adding as little to the diagonal as lets it exist."""
    jitter = _JITTER
    while jitter < 30:
        padded = covariance.copy()
        padded[np.diag_indices_from(padded)] *= 1 + jitter
        root, failed = linalg.lapack.dpotrf(padded.T, lower=True, overwrite_a=True)
        if not failed:
            return np.asarray(root)
        jitter *= 30
    raise linalg.LinAlgError("the covariance of the results is not finite")


def inverse_root(covariance: Array) -> Array:
    return np.asarray(linalg.lapack.dtrtri(lower_root(covariance), lower=True, overwrite_c=True)[0])


def precision_of(covariance: Array) -> Array:
    triangle = linalg.lapack.dpotri(lower_root(covariance), lower=True, overwrite_c=True)[0]
    precision: Array = triangle + triangle.T
    precision[np.diag_indices_from(precision)] /= 2
    return np.ascontiguousarray(precision)


def whitened(whitener: Array, columns: Array) -> Array:
    """The lower triangular `whitener` times a vector, or times each column of a matrix."""
    if columns.ndim == 1:
        return np.asarray(linalg.blas.dtrmv(whitener, columns, lower=True))
    return np.asarray(linalg.blas.dtrmm(1.0, whitener, columns, lower=True))
