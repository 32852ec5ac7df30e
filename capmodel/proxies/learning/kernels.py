"""The kernels whose sum is a component's prior covariance. Rasmussen and Williams (2006), chapters 4 and 5.

x is a point in standard units, and u the same with its tails compressed. Each kernel holds the logarithms of its
hyperparameters in `theta`, which starts with a weight for each input. `gradient` is that of Σ pull ∘ k by `theta`,
for a symmetric matrix `pull`, and `expansion` is the function Σ weightᵢ k(·, pointᵢ).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from capmodel.arrays import Array, slices
from capmodel.proxies.learning.inputs import Points

Expansion = Callable[[Points], Array]
_CHUNK = 128  # points at a time, so that their covariances stay in the cache


@dataclass(frozen=True)
class Additive:
    """k = Σⱼ aⱼ Σₘ φₘ(xⱼ) φₘ(x′ⱼ), where φ are one input's `slopes`, `bends` or `kinks`."""

    features: str
    theta: Array

    def between(self, left: Points, right: Points) -> Array:
        scaled = self._scaled(left)
        covariance: Array = scaled @ (scaled if right is left else self._scaled(right)).T
        return covariance

    def diagonal(self, points: Points) -> Array:
        scaled = self._scaled(points)
        variance: Array = np.einsum("ij,ij->i", scaled, scaled)
        return variance

    def gradient(self, points: Points, pull: Array) -> Array:
        return np.asarray(_forms(pull, self._scaled(points)).reshape(-1, len(self.theta)).sum(axis=0))

    def expansion(self, points: Points, weights: Array) -> Expansion:
        from capmodel.proxies.learning.compiled import sum_of_kinks

        coefficients = np.tensordot(weights, getattr(points, self.features), 1) * np.exp(self.theta)
        if self.features == "kinks":
            knots = np.ascontiguousarray(points.knots.T)
            return lambda at: sum_of_kinks(np.ascontiguousarray(at.x), knots, coefficients)
        return lambda at: getattr(at, self.features).reshape(len(at), -1) @ coefficients.ravel()

    @property
    def scaling(self) -> Array:
        """The change in `theta` that multiplies the kernel by e."""
        return np.ones(len(self.theta))

    def _scaled(self, points: Points) -> Array:
        return np.asarray((getattr(points, self.features) * np.exp(self.theta / 2)).reshape(len(points), -1))


@dataclass(frozen=True)
class Quadratic:
    """k = (Σⱼ bⱼ uⱼ u′ⱼ)², which stands for every product of two inputs."""

    theta: Array

    def between(self, left: Points, right: Points) -> Array:
        return np.asarray(np.square(self._scaled(left) @ self._scaled(right).T))

    def diagonal(self, points: Points) -> Array:
        return np.asarray(np.square(np.square(points.compressed) @ np.exp(self.theta)))

    def gradient(self, points: Points, pull: Array) -> Array:
        scaled = self._scaled(points)
        return 2 * _forms(pull * (scaled @ scaled.T), scaled)

    def expansion(self, points: Points, weights: Array) -> Expansion:
        weighted = points.compressed * np.exp(self.theta)
        form = weighted.T @ (weights[:, None] * weighted)
        return lambda at: np.einsum("ij,ij->i", at.compressed @ form, at.compressed)

    @property
    def scaling(self) -> Array:
        return np.full(len(self.theta), 0.5)

    def _scaled(self, points: Points) -> Array:
        return np.asarray(points.compressed * np.exp(self.theta / 2))


@dataclass(frozen=True)
class Matern:
    """k = A(x) A(x′) [s (1 + r + (1 − ρ) r²/3) exp(−r) + n 1(x = x′)], with r² = Σⱼ cⱼ (uⱼ − u′ⱼ)².

    c are inverse squared length scales. The roughness ρ moves it from order 5/2 to 3/2, and n is the nugget.
    A(x) = exp(g × remoteness) lets both grow toward the tails. `theta` ends with s, ρ, g and n.
    """

    theta: Array

    def between(self, left: Points, right: Points) -> Array:
        """With the nugget, if the two are the same object."""
        size, _, _, nugget = self._overall
        covariance = self._correlation(self._stretched(left), self._stretched(right))
        covariance *= size * self.amplitude(left)[:, None]
        covariance *= self.amplitude(right)
        if right is left:
            covariance[np.diag_indices_from(covariance)] += nugget * np.square(self.amplitude(left))
        return covariance

    def diagonal(self, points: Points) -> Array:
        size, _, _, nugget = self._overall
        return np.asarray((size + nugget) * np.square(self.amplitude(points)))

    def gradient(self, points: Points, pull: Array) -> Array:
        from capmodel.proxies.learning.compiled import matern_slopes

        size, roughness, growth, nugget = self._overall
        stretched, norms = self._stretched(points)
        amplitude = self.amplitude(points)
        pull = pull * amplitude * amplitude[:, None]
        by_square, by_smooth = np.empty((2, len(points), len(points)))
        matern_slopes(stretched @ stretched.T, norms, 1 - roughness, by_square, by_smooth)
        by_square *= pull
        by_length = 2 * size * (by_square.sum(axis=1) @ np.square(stretched) - _forms(by_square, stretched))
        by_size = size * np.einsum("ij,ij->i", pull, self._correlation((stretched, norms), (stretched, norms)))
        by_nugget = nugget * pull.diagonal()
        by_roughness = -size * roughness * np.vdot(pull, by_smooth)
        by_growth = 2 * growth * (by_size + by_nugget) @ points.remoteness
        return np.append(by_length, [by_size.sum(), by_roughness, by_growth, by_nugget.sum()])

    def expansion(self, points: Points, weights: Array) -> Expansion:
        known, weights = self._stretched(points), self._overall[0] * self.amplitude(points) * weights

        def expansion(at: Points) -> Array:
            stretched, norms = self._stretched(at)
            parts = [self._correlation((stretched[at], norms[at]), known) @ weights for at in slices(len(at), _CHUNK)]
            return np.asarray(self.amplitude(at) * np.concatenate(parts))

        return expansion

    @property
    def scaling(self) -> Array:
        return np.append(np.zeros(len(self.theta) - 4), [1, 0, 0, 1])

    def amplitude(self, points: Points) -> Array:
        return np.asarray(np.exp(self._overall[2] * points.remoteness))

    @property
    def _overall(self) -> list[float]:
        return list(np.exp(self.theta[-4:]).tolist())

    def _stretched(self, points: Points) -> tuple[Array, Array]:
        """The coordinates in which distance is measured, and their squared norms."""
        stretched = points.compressed * np.exp(self.theta[:-4] / 2)
        return stretched, np.einsum("ij,ij->i", stretched, stretched)

    def _correlation(self, left: tuple[Array, Array], right: tuple[Array, Array]) -> Array:
        from capmodel.proxies.learning.compiled import matern

        products: Array = left[0] @ right[0].T
        matern(products, left[1], right[1], 1 - self._overall[1])
        return products


Kernel = Additive | Quadratic | Matern


def initial_kernels(inputs: int, *, kinks: bool = True) -> tuple[Kernel, ...]:
    """A loss that is mostly linear, with every input alike. The slopes come first, and the Matérn kernel last."""

    def evenly(total: float) -> Array:
        return np.full(inputs, np.log(total / inputs))

    single = [Additive(features, evenly(2e-3)) for features in (("bends", "kinks") if kinks else ("bends",))]
    matern = Matern(np.append(evenly(0.5), np.log([0.02, 0.1, 0.7, 1e-4])))
    return Additive("slopes", evenly(1)), *single, Quadratic(evenly(0.05)), matern


def limits(kernel: Kernel) -> tuple[Array, Array]:
    """The least and greatest `theta`, which keep the covariance within what floating point can factorise."""
    least, most = np.full(len(kernel.theta), -24.0), np.full(len(kernel.theta), 4.0)
    if isinstance(kernel, Matern):
        least[-4:], most[-4:] = np.log([1e-11, 1e-4, 0.05, 1e-11]), np.log([1e3, 1, 2.5, 10])
    return least, most


def _forms(matrix: Array, columns: Array) -> Array:
    """cᵀ·matrix·c for each column c."""
    forms: Array = np.einsum("ij,ij->j", matrix @ columns, columns)
    return forms
