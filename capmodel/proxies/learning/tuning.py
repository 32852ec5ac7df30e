"""Chooses the covariance's parameters by their posterior density.

Steps follow only the gradient's signs (Blum and Riedmiller, 2013, Optimization of Gaussian process hyperparameters
using Rprop). That needs no line search and no scaling, so a few steps from the last round's values are enough.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

from capmodel.arrays import Array
from capmodel.proxies.learning import covariance as cov
from capmodel.proxies.learning.covariance import Kernel, Sites
from capmodel.proxies.learning.process import Process, lower_root, total_covariance

# Prior sds of the logarithms: between inputs, and between the parts of one input. They stop a hundred results
# from ruling out a part, which would make the process sure of what it has not seen.
_BETWEEN_INPUTS, _WITHIN_INPUT = 2.0, 1.6
_LEAST, _MOST = -24.0, 4.0
_MOST_OVERALL = np.log([30, 1, 2.5, 10])
_LEAST_OVERALL = np.log([1e-11, 1e-4, 0.2, 1e-11])
_LEAST_DRIFT = -14.0


def tuned(process: Process, steps: int, stride: float = 0.35) -> Process:
    """The process with the best kernel met in this many steps, the first of which moves each logarithm by `stride`."""
    density = Density(process)
    at = flatten(process.kernel)
    count = process.kernel.by_input.size
    least = np.concatenate([np.full(count, _LEAST), _LEAST_OVERALL, np.full(len(cov.PARTS), _LEAST_DRIFT)])
    most = np.concatenate([np.full(count, _MOST), _MOST_OVERALL, np.full(len(cov.PARTS), _MOST)])
    strides, before = np.full(len(at), stride), np.zeros(len(at))
    strides *= flatten(_gentleness(process.kernel))
    scaling = flatten(_scaling(process.kernel))
    best, highest = at, -np.inf
    for _ in range(steps):
        height, slope, scale = density(unflatten(at))
        at = np.clip(at + np.log(scale) * scaling, least, most)
        if height > highest:
            best, highest = at, height
        turned = slope * before < 0
        strides = np.minimum(strides * np.where(turned, 0.5, 1 + 0.3 * (slope * before > 0)), 2.0)
        before = np.where(turned, 0, np.sign(slope))
        at = np.clip(at + before * strides, least, most)
    return replace(process, kernel=unflatten(best))


def _gentleness(like: Kernel) -> Kernel:
    """Shorter steps for the parameters that enter the variance as powers."""
    by_input = np.ones_like(like.by_input)
    by_input[[cov.PAIRS, cov.NEARNESS]] = 0.6
    return Kernel(by_input, np.where(np.arange(4) == cov.GROWTH, 0.25, 1.0), np.ones_like(like.drift))


def _scaling(like: Kernel) -> Kernel:
    """The direction in which the whole covariance grows."""
    by_input = np.ones_like(like.by_input)
    by_input[cov.PAIRS], by_input[cov.NEARNESS] = 0.5, 0
    return Kernel(by_input, 1.0 * np.isin(np.arange(4), [cov.RADIAL, cov.NUGGET]), np.zeros_like(like.drift))


def flatten(kernel: Kernel) -> Array:
    return np.concatenate([kernel.by_input.ravel(), kernel.overall, kernel.drift])


def unflatten(values: Array) -> Kernel:
    by_input, overall, drift = np.split(values, [-4 - len(cov.PARTS), -len(cov.PARTS)])
    return Kernel(by_input.reshape(5, -1), overall, drift)


class Density:
    """The log posterior density of a kernel, and its gradient in the order of `flatten`.

    Both are taken at the best multiple of the covariance, which is returned too. Steps by sign would otherwise
    swing every parameter to and fro along that one steep direction.
    """

    def __init__(self, process: Process) -> None:
        self._evidence, self._knots = process.evidence, process.knots
        self._sites = sites = Sites(process.evidence.points)
        self._terms = process.columns
        self._single = np.concatenate([sites.hinges(process.knots), np.stack(sites.bends, axis=2)], axis=2)

    def __call__(self, kernel: Kernel) -> tuple[float, Array, float]:
        sites, old = self._sites, self._evidence.old
        parts = cov.parts_among(kernel, sites, self._knots, self._terms)
        root = lower_root(total_covariance(kernel, parts, sites, self._evidence.blur))
        signal = self._evidence.signal()
        weights = linalg.cho_solve((root, True), signal, check_finite=False)
        squares = float(np.vdot(weights, signal))
        scale = float(np.clip(squares / len(signal), 0.1, 30))
        height = -(squares / scale + len(signal) * np.log(scale)) / 2 - float(np.log(root.diagonal()).sum())
        triangle = linalg.lapack.dpotri(root, lower=True, overwrite_c=True)[0]
        # Twice the derivative of the height by each entry of the covariance.
        pull = weights @ (weights.T / scale) - triangle - triangle.T
        pull[np.diag_indices_from(pull)] += triangle.diagonal()

        def pull_on(part: str) -> Array:
            scaled: Array = pull.copy() if old else pull
            scaled[:old, :old] *= 1 + np.exp(kernel.drift[cov.PARTS.index(part)])
            return scaled

        by_input, overall = np.empty_like(kernel.by_input), np.empty(4)
        by_input[cov.SLOPE] = _quadratic(pull_on("linear"), sites.standard)
        single = _quadratic(pull_on("single"), self._single.reshape(len(sites), -1)).reshape(self._single.shape[1:])
        by_input[cov.KINKS] = single[:, :-2].sum(axis=1)
        by_input[cov.BENDS] = single[:, -2:].sum(axis=1)
        paired = sites.calm * np.sqrt(kernel.weights(cov.PAIRS))
        by_input[cov.PAIRS] = 2 * _quadratic(pull_on("pairs") * (paired @ paired.T), sites.calm)
        by_input[cov.NEARNESS], overall[cov.ROUGHNESS] = self._by_shape(kernel, pull_on("radial"))
        by_input *= np.exp(kernel.by_input)
        radial = np.einsum("ij,ij->i", pull_on("radial"), parts[cov.PARTS.index("radial")])
        nugget = pull.diagonal() * kernel.value(cov.NUGGET) * np.square(sites.amplitude(kernel))
        overall[cov.RADIAL] = radial.sum()
        overall[cov.NUGGET] = nugget.sum()
        overall[cov.GROWTH] = 2 * kernel.value(cov.GROWTH) * (radial + nugget) @ sites.remoteness
        drift = np.exp(kernel.drift) * [np.einsum("ij,ij", pull[:old, :old], part[:old, :old]) for part in parts]
        prior, by_prior = _prior(kernel)
        return height + prior, flatten(Kernel(by_input, overall, drift)) / 2 + by_prior, scale

    def _by_shape(self, kernel: Kernel, pull: Array) -> tuple[Array, float]:
        """The radial part's pull on each input's nearness, and on the logarithm of its roughness."""
        from capmodel.proxies.learning.kernels import matern_slopes

        points, norms = self._sites.stretched(kernel)
        by_square, by_smooth = np.empty((2, len(norms), len(norms)))
        matern_slopes(points @ points.T, norms, 1 - kernel.value(cov.ROUGHNESS), by_square, by_smooth)
        amplitude = self._sites.amplitude(kernel) * np.sqrt(kernel.value(cov.RADIAL))
        pull = pull * amplitude * amplitude[:, None]
        by_square *= pull
        nearness = 2 * (by_square.sum(axis=1) @ self._sites.bends[0] - _quadratic(by_square, self._sites.calm))
        return nearness, -kernel.value(cov.ROUGHNESS) * float(np.vdot(pull, by_smooth))


def _quadratic(matrix: Array, columns: Array) -> Array:
    """cᵀ·matrix·c for each column c."""
    forms: Array = np.einsum("ij,ij->j", matrix @ columns, columns)
    return forms


def _prior(kernel: Kernel) -> tuple[float, Array]:
    """Draws the inputs' weights toward one another, and the parts' drifts too."""
    centred = kernel.by_input - kernel.by_input.mean(axis=1, keepdims=True)
    by_input = centred.mean(axis=0)
    slope = (centred - by_input) / _WITHIN_INPUT**2 + by_input / (len(centred) * _BETWEEN_INPUTS**2)
    drift = kernel.drift - kernel.drift.mean()
    height = -(np.vdot(slope, centred) + drift @ drift / _BETWEEN_INPUTS**2) / 2
    return float(height), -flatten(Kernel(slope, np.zeros(4), drift / _BETWEEN_INPUTS**2))
