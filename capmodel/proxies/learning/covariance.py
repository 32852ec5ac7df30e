"""The prior covariance of the loss between scenarios, in standard units. It is the sum of five parts:

    linear    a constant, and a slope for each input
    single    for each input alone, kinks at fixed knots and gentle bends
    pairs     every product of two inputs
    radial    a Matérn function of distance, between orders 3/2 and 5/2, which grows toward the tails
    terms     the kinks, jumps and products that were found in the results

Each input has its own weight in each of the first four. Rasmussen and Williams (2006), Gaussian Processes for
Machine Learning.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from capmodel.arrays import Array
from capmodel.proxies.learning.scaling import compressed

# The rows of `Kernel.by_input`, and the entries of `Kernel.overall` and `Kernel.drift`.
SLOPE, KINKS, BENDS, PAIRS, NEARNESS = range(5)
RADIAL, ROUGHNESS, GROWTH, NUGGET = range(4)
PARTS = ("linear", "single", "pairs", "radial", "terms")
LEVEL = 4.0  # the variance of the constant


@dataclass(frozen=True)
class Kernel:
    """The logarithms of the covariance's parameters."""

    by_input: Array  # (5, inputs)
    overall: Array  # (4,)
    drift: Array  # for each part, the variance of its change since a prior's results, over its own variance

    @classmethod
    def initial(cls, inputs: int) -> "Kernel":
        by_input = np.log(np.array([1, 2e-3, 2e-3, 0.05, 0.5]) / inputs)
        overall = np.log([0.02, 0.1, 0.7, 1e-4])
        return cls(np.repeat(by_input[:, None], inputs, axis=1), overall, np.log([3e-3, 0.02, 0.02, 0.02, 0.02]))

    def weights(self, row: int) -> Array:
        weights: Array = np.exp(self.by_input[row])
        return weights

    def value(self, entry: int) -> float:
        return float(np.exp(self.overall[entry]))

    def relevance(self) -> Array:
        """Each input's share in what is not linear."""
        pairs = self.weights(PAIRS)
        parts = 3 * self.weights(KINKS) + self.weights(BENDS) + pairs * pairs.sum()
        parts += self.value(RADIAL) * np.minimum(self.weights(NEARNESS), 3) ** 2 / 10
        shares: Array = parts / parts.sum()
        return shares


class Sites:
    """Points (points, inputs) in standard units, with what the covariance needs of them."""

    def __init__(self, standard: Array) -> None:
        self.standard = standard

    def __len__(self) -> int:
        return len(self.standard)

    @cached_property
    def calm(self) -> Array:
        return compressed(self.standard)

    @cached_property
    def remoteness(self) -> Array:
        """A logarithm: about 0 for a typical scenario."""
        squares = np.einsum("ij,ij->i", self.standard, self.standard)
        remoteness: Array = np.log(0.5 + 0.5 * squares / self.standard.shape[1]) / 2
        return remoteness

    @cached_property
    def bends(self) -> tuple[Array, Array]:
        square = np.square(self.calm)
        return square, square * self.calm / 5

    def hinges(self, knots: Array) -> Array:
        """(points, inputs, knots): each is 0 from its knot toward the centre."""
        hinges: Array = np.maximum((self.standard[:, :, None] - knots) * outward(knots), 0)
        return hinges

    def amplitude(self, kernel: Kernel) -> Array:
        amplitude: Array = np.exp(kernel.value(GROWTH) * self.remoteness)
        return amplitude

    def stretched(self, kernel: Kernel) -> tuple[Array, Array]:
        """The coordinates in which the radial part measures distance, and their squared norms."""
        points = self.calm * np.sqrt(kernel.weights(NEARNESS))
        return points, np.einsum("ij,ij->i", points, points)


def outward(knots: Array) -> Array:
    return np.repeat([-1.0, 1.0], knots.shape[1] // 2)


def piecewise_tables(coefficients: Array, knots: Array) -> tuple[Array, Array]:
    """Levels and slopes (inputs, pieces, outputs), from the hinges' coefficients (inputs, knots, outputs)."""
    signs, count = outward(knots), knots.shape[1]
    beyond = np.arange(count + 1)[:, None] > np.arange(count)
    active = np.where(signs > 0, beyond, ~beyond) * signs
    return active @ (-knots[:, :, None] * coefficients), active @ coefficients


def matern_between(kernel: Kernel, left: tuple[Array, Array], right: tuple[Array, Array]) -> Array:
    """The radial part's correlation between two sets of stretched points."""
    from capmodel.proxies.learning.kernels import matern

    products: Array = left[0] @ right[0].T
    matern(products, left[1], right[1], 1 - kernel.value(ROUGHNESS))
    return products


def parts_among(kernel: Kernel, sites: Sites, knots: Array, terms: Array) -> list[Array]:
    """Each of PARTS, between every two of these sites. `terms` are their columns, scaled to unit variance."""
    sloped = sites.standard * np.sqrt(kernel.weights(SLOPE))
    kinked = (sites.hinges(knots) * np.sqrt(kernel.weights(KINKS))[:, None]).reshape(len(sites), -1)
    single = np.hstack([kinked, *(each * np.sqrt(kernel.weights(BENDS)) for each in sites.bends)])
    paired = sites.calm * np.sqrt(kernel.weights(PAIRS))
    stretched = sites.stretched(kernel)
    amplitude = sites.amplitude(kernel) * np.sqrt(kernel.value(RADIAL))
    radial = matern_between(kernel, stretched, stretched)
    radial *= amplitude
    radial *= amplitude[:, None]
    return [LEVEL + sloped @ sloped.T, single @ single.T, np.square(paired @ paired.T), radial, terms @ terms.T]


def own_variance(kernel: Kernel, sites: Sites, knots: Array, terms: Array) -> Array:
    """The diagonal of the sum of the parts, with the nugget."""
    hinges = sites.hinges(knots)
    variance = LEVEL + np.square(sites.standard) @ kernel.weights(SLOPE) + np.square(terms).sum(axis=1)
    variance += np.einsum("ikj,ikj->ik", hinges, hinges) @ kernel.weights(KINKS)
    variance += sum(np.square(each) for each in sites.bends) @ kernel.weights(BENDS)
    variance += np.square(sites.bends[0] @ kernel.weights(PAIRS))
    total: Array = variance + (kernel.value(RADIAL) + kernel.value(NUGGET)) * np.square(sites.amplitude(kernel))
    return total
