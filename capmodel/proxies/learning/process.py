"""A Gaussian process given some results. Every output shares one covariance, so components add up."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from capmodel.arrays import Array, slices
from capmodel.proxies.learning import covariance as cov
from capmodel.proxies.learning.covariance import Kernel, Sites
from capmodel.proxies.learning.terms import Break, Term, TermColumns, term_columns

_CHUNK = 256  # points at a time, so that their covariances stay in the cache
_JITTER = 1e-13
_GLOBAL = 0.4  # the share of the variance that is not scaled locally


@dataclass(frozen=True)
class Evidence:
    """Results in standard units. Those of a prior come first. They differ from the present loss by a drift."""

    points: Array  # (results, inputs)
    outputs: Array  # (results, outputs): the total, then the components
    blur: Array  # a variance for each of the prior's results
    emphasis: Array  # a weight for each output, in choosing the covariance
    moved: bool = True  # the breaks may have moved since, and so have been taken out of the prior's results

    def __len__(self) -> int:
        return len(self.points)

    @property
    def old(self) -> int:
        return len(self.blur)

    @property
    def bare(self) -> int:
        """How many of the first results lack the breaks."""
        return self.old if self.moved else 0

    def signal(self, outputs: Array | None = None) -> Array:
        """The outputs that count, weighted so that their squares can be summed."""
        used = self.emphasis > 0
        signal: Array = (self.outputs if outputs is None else outputs)[:, used] * self.emphasis[used]
        return signal

    def where(self, kept: Array) -> "Evidence":
        return replace(self, points=self.points[kept], outputs=self.outputs[kept], blur=self.blur[kept[: self.old]])


def total_covariance(kernel: Kernel, parts: list[Array], sites: Sites, blur: Array) -> Array:
    """Between results: the parts, the nugget, and for a prior's results their drift and blur."""
    total: Array = parts[0].copy()
    for part in parts[1:]:
        total += part
    noise = kernel.value(cov.NUGGET) * np.square(sites.amplitude(kernel))
    old = len(blur)
    noise[:old] += blur
    total[:old, :old] += sum(np.exp(size) * part[:old, :old] for size, part in zip(kernel.drift, parts, strict=True))
    total[np.diag_indices_from(total)] += noise
    return total


def lower_root(covariance: Array) -> Array:
    """Cholesky's factor, after adding as little to the diagonal as lets it exist."""
    jitter = _JITTER
    while True:
        padded = covariance.copy()
        padded[np.diag_indices_from(padded)] *= 1 + jitter
        root, failed = linalg.lapack.dpotrf(padded.T, lower=True, overwrite_a=True)
        if not failed:
            return np.asarray(root)
        if jitter > 1:
            raise linalg.LinAlgError("the covariance of the results is not finite")
        jitter *= 30


def inverse_root(covariance: Array) -> Array:
    return np.asarray(linalg.lapack.dtrtri(lower_root(covariance), lower=True, overwrite_c=True)[0])


def whitened(whitener: Array, columns: Array) -> Array:
    """The lower triangular `whitener` times `columns`."""
    if columns.shape[1] <= 3:
        # A matrix product would first copy the whole whitener, which costs more than the sums.
        return (
            np.array([linalg.blas.dtrmv(whitener, each, lower=True) for each in columns.T]).reshape(columns.T.shape).T
        )
    return np.asarray(linalg.blas.dtrmm(1.0, whitener, columns, lower=True))


@dataclass(frozen=True)
class Process:
    kernel: Kernel
    knots: Array
    terms: tuple[Term, ...]
    evidence: Evidence

    @property
    def jumps(self) -> list[Break]:
        return [term for term in self.terms if isinstance(term, Break) and term.jumps]

    def mean(self, points: Array) -> Array:
        """(points, outputs)."""
        return self._mean(Sites(points))

    def sd(self, points: Array, *, local: bool = True) -> Array:
        """Of a new result at each point, for an output of unit size.

        One covariance for everywhere is too sure near a kink, and too unsure far from one. So, if `local`, the
        variance is scaled by how well the results on which each prediction leans were themselves predicted.
        """
        variance = np.empty(len(points))
        for part in slices(len(points), 4 * _CHUNK):
            sites = Sites(points[part])
            prior = cov.own_variance(self.kernel, sites, self.knots, term_columns(self.terms, sites.standard))
            explained = self._explained(sites)
            variance[part] = np.maximum(prior - np.einsum("ij,ij->j", explained, explained), _JITTER * prior)
            if local:
                leaning = np.square(linalg.blas.dtrmm(1.0, self._whitener, explained, lower=True, trans_a=True))
                weight, weighted = self._local_record @ leaning
                variance[part] *= _GLOBAL + (1 - _GLOBAL) * weighted / np.maximum(weight, 1e-300)
        return np.sqrt(variance)

    def covariance(self, points: Array) -> Array:
        """Between new results at these points."""
        sites = Sites(points)
        parts = cov.parts_among(self.kernel, sites, self.knots, term_columns(self.terms, points))
        prior = total_covariance(self.kernel, parts, sites, np.zeros(0))
        explained = self._explained(sites)
        posterior: Array = prior - explained.T @ explained
        np.fill_diagonal(posterior, np.maximum(posterior.diagonal(), _JITTER * prior.diagonal()))
        return posterior

    def left_out(self) -> tuple[Array, Array]:
        """Each result less its prediction from the others (results, outputs), and the sd of that."""
        precision = np.einsum("ij,ij->j", self._whitener, self._whitener)
        return self._weights / precision[:, None], 1 / np.sqrt(precision)

    def across(self, jump: Break, points: Array) -> Array:
        """(points, outputs): the change in the mean if each point were on the other side of this jump."""
        return self._mean.across(jump, points)

    @cached_property
    def columns(self) -> Array:
        """The terms at each result."""
        return term_columns(self.terms, self.evidence.points, self.evidence.bare)

    def mean_without_breaks(self, points: Array) -> Array:
        return self.mean(points) - self._mean.breaks(points)

    @cached_property
    def _sites(self) -> Sites:
        return Sites(self.evidence.points)

    @cached_property
    def _whitener(self) -> Array:
        parts = cov.parts_among(self.kernel, self._sites, self.knots, self.columns)
        return inverse_root(total_covariance(self.kernel, parts, self._sites, self.evidence.blur))

    @cached_property
    def _weights(self) -> Array:
        weights: Array = self._whitener.T @ (self._whitener @ self.evidence.outputs)
        return weights

    @cached_property
    def _local_record(self) -> Array:
        """(2, results): each left-out variance, and each squared error on the same scale."""
        errors, sd = self.left_out()
        squares = np.square(self.evidence.signal(errors)).sum(axis=1)
        usual = np.mean(squares / sd**2)
        return np.array([sd**2, squares / usual if usual > 0 else sd**2])

    @cached_property
    def _mean(self) -> "_Expansion":
        return _Expansion(self, self._weights)

    @cached_property
    def _with_results(self) -> "_Expansion":
        return _Expansion(self, None)

    def _explained(self, sites: Sites) -> Array:
        return whitened(self._whitener, self._with_results(sites).T)


class _Expansion:
    """The covariance of any point with each result; or, given weights (results, outputs), its weighted sums.

    All but the radial part are finite sums of features, so with weights their cost does not grow with the results.
    """

    def __init__(self, process: Process, weights: Array | None) -> None:
        kernel, sites = process.kernel, Sites(process.evidence.points)
        self._process, self._weights = process, weights
        self._stretched = sites.stretched(kernel)
        self._amplitude = sites.amplitude(kernel) * kernel.value(cov.RADIAL)
        self._paired = sites.calm * kernel.weights(cov.PAIRS)
        bends = [each * kernel.weights(cov.BENDS) for each in sites.bends]
        self._level = self._summed(np.full((1, len(sites)), cov.LEVEL))
        self._bends = [self._summed(each.T) for each in bends]
        self._columns = TermColumns(process.terms)
        self._terms = self._summed(process.columns.T)
        hinges = sites.hinges(process.knots).transpose(1, 2, 0) * kernel.weights(cov.KINKS)[:, None, None]
        self._levels, self._slopes = cov.piecewise_tables(self._summed(hinges), process.knots)
        self._slopes += self._summed((sites.standard * kernel.weights(cov.SLOPE)).T)[:, None, :]
        if weights is not None:
            self._forms = [self._paired.T @ (each[:, None] * self._paired) for each in weights.T]
            self._radial = self._amplitude[:, None] * weights

    def _summed(self, features: Array) -> Array:
        return features if self._weights is None else features @ self._weights

    def __call__(self, sites: Sites) -> Array:
        out = np.empty((len(sites), self._level.shape[1]))
        for part in slices(len(sites), 4 * _CHUNK):
            out[part] = self._at(Sites(sites.standard[part]))
        return out

    def across(self, jump: Break, points: Array) -> Array:
        change: Array = (self._columns(points, across=jump) - self._columns(points)) @ self._terms
        return change

    def breaks(self, points: Array) -> Array:
        part: Array = (self._columns(points) - self._columns(points, len(points))) @ self._terms
        return part

    def _at(self, sites: Sites) -> Array:
        from capmodel.proxies.learning.kernels import add_piecewise

        process = self._process
        out: Array = self._radial_and_pairs(sites)
        out += self._level
        for bend, coefficients in zip(sites.bends, self._bends, strict=True):
            out += bend @ coefficients
        if process.terms:
            out += self._columns(sites.standard) @ self._terms
        add_piecewise(np.ascontiguousarray(sites.standard), process.knots, self._levels, self._slopes, out)
        return out

    def _radial_and_pairs(self, sites: Sites) -> Array:
        kernel = self._process.kernel
        points, norms = sites.stretched(kernel)
        out = np.empty((len(sites), self._level.shape[1]))
        for part in slices(len(sites), _CHUNK // 2):
            radial = cov.matern_between(kernel, (points[part], norms[part]), self._stretched)
            out[part] = radial * self._amplitude if self._weights is None else radial @ self._radial
        out *= sites.amplitude(kernel)[:, None]
        if self._weights is None:
            out += np.square(sites.calm @ self._paired.T)
        else:
            out += np.column_stack([np.einsum("ij,ij->i", sites.calm @ form, sites.calm) for form in self._forms])
        return out
