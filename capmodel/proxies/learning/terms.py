"""Shapes found in the results: a product of two inputs, or a kink or a jump across a plane. Standard units."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from capmodel.arrays import Array

_CAUTION = 1.5  # widens the doubt over where a jump lies
_SHARE = 0.4  # the prior sd of a kink's change across a jump, over its size


@dataclass(frozen=True)
class Product:
    first: int
    second: int
    size: float  # the prior sd of its coefficient

    def shape(self, points: Array) -> Array:
        shape: Array = points[:, self.first] * points[:, self.second]
        return shape


@dataclass(frozen=True)
class Break:
    """Beyond a plane the loss gains a linear function, which for a kink is 0 on the plane."""

    normal: Array  # of length 1
    offset: float
    inputs: tuple[int, ...]  # those that the linear function may depend on
    size: float  # of the jump, or of the change in slope
    jumps: bool = False
    doubt: Array | None = None  # for a jump, a root of the covariance of (normal, offset)
    profile: Array | None = None  # for a jump that varies, its slopes and constant, over `size`

    def depth(self, points: Array) -> Array:
        depth: Array = points @ self.normal + self.offset
        return depth

    def shape(self, points: Array) -> Array:
        depth = self.depth(points)
        return (depth > 0) * self.height(points) if self.jumps else np.maximum(depth, 0)

    def height(self, points: Array) -> Array:
        """What a jump would be at each point, over `size`."""
        return np.ones(len(points)) if self.profile is None else affine(points, self.profile)

    @property
    def varying(self) -> tuple[int, ...]:
        """The inputs in a jump's profile."""
        return () if self.profile is None else tuple(np.flatnonzero(self.profile[:-1]).tolist())

    def lines(self) -> Array:
        """(inputs + 1, columns): each column beyond the plane, as slopes and then a constant.

        Those after the first let the plane of a kink be a little out, and so carry the doubt over where it lies.
        """
        axes = np.eye(len(self.normal) + 1)
        leading = [axes[-1]] if self.jumps else [np.append(self.normal, self.offset), 0.2 * axes[-1]]
        if self.profile is not None:
            leading = [self.profile, 0.3 * axes[-1]]
        return self.size * np.column_stack([*leading, 0.1 * axes[:, sorted({*self.inputs, *self.varying})]])

    def chance_of_other_side(self, points: Array) -> Array:
        assert self.doubt is not None
        gap, chance = np.abs(self.depth(points)), np.zeros(len(points))
        # No spread can exceed this, which spares most points the product below.
        widest = np.linalg.norm(self.doubt, 2) * np.sqrt(1 + np.einsum("ij,ij->i", points, points))
        close = gap < 6 * _CAUTION * widest
        spread = np.linalg.norm(affine(points[close], self.doubt), axis=1)
        chance[close] = special.ndtr(-gap[close] / (_CAUTION * spread))
        return chance


Term = Product | Break


class TermColumns:
    """Turns points into the terms' columns (points, columns), whose coefficients have unit prior variance.

    Across a jump whose size varies, each kink may change its slope too: a default takes a share of a recovery.
    """

    def __init__(self, terms: Sequence[Term]) -> None:
        products = [term for term in terms if isinstance(term, Product)]
        self._pairs = np.array([(term.first, term.second) for term in products], dtype=int).reshape(-1, 2).T
        self._sizes = np.array([term.size for term in products])
        self._breaks = [term for term in terms if isinstance(term, Break)]
        if self._breaks:
            lines = [term.lines() for term in self._breaks]
            self._lines = np.hstack(lines)
            self._planes = np.column_stack([np.append(term.normal, term.offset) for term in self._breaks])
            self._widths = [each.shape[1] for each in lines]
            self._kinks = [at for at, term in enumerate(self._breaks) if not term.jumps]
            self._varying = [at for at, term in enumerate(self._breaks) if term.varying]
            self._shares = _SHARE * np.array([self._breaks[at].size for at in self._kinks])

    def __call__(self, points: Array, bare: int = 0, across: Break | None = None) -> Array:
        """The first `bare` points have no breaks. With `across`, each is as if on the other side of that jump."""
        products: Array = points[:, self._pairs[0]] * points[:, self._pairs[1]] * self._sizes
        if not self._breaks:
            return products
        depths = affine(points, self._planes)
        beyond = (depths > 0) ^ np.array([term is across for term in self._breaks])
        beyond[:bare] = False
        own = affine(points, self._lines) * np.repeat(beyond, self._widths, axis=1)
        shares = [np.maximum(depths[:, self._kinks], 0) * self._shares * beyond[:, [at]] for at in self._varying]
        return np.hstack([products, own, *shares])


def affine(points: Array, lines: Array) -> Array:
    values: Array = points @ lines[:-1] + lines[-1]
    return values


def term_columns(terms: Sequence[Term], points: Array, bare: int = 0) -> Array:
    return TermColumns(terms)(points, bare)
