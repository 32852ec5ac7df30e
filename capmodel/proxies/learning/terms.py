"""Shapes that are found in the results: a product of two inputs, and a hinge or a step across a plane.

Each joins the covariance as a few columns whose coefficients are standard normal. All are in standard units. A plane
is a normal of length 1 followed by an offset, and a point is beyond it where `affine` is positive.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from capmodel.arrays import Array
from capmodel.proxies.learning.inputs import affine

# Prior sds, as shares of a term's size. They let its plane or its height be a little out, which the posterior then
# carries as uncertainty. They are part of the saved proxy's format.
_SHIFT, _TILT, _SHARE = 0.2, 0.1, 0.4


@dataclass(frozen=True)
class Product:
    first: int
    second: int
    size: float = 1.0  # the prior sd of its coefficient

    def shape(self, x: Array) -> Array:
        return np.asarray(x[:, self.first] * x[:, self.second])


@dataclass(frozen=True)
class Hinge:
    """max(depth, 0), as of an option or a cap."""

    plane: Array
    inputs: tuple[int, ...]  # those on which the plane leans
    size: float = 1.0

    def shape(self, x: Array) -> Array:
        return np.asarray(np.maximum(affine(x, self.plane), 0))

    def lines(self) -> Array:
        """(inputs + 1, columns): each of its columns beyond the plane, as slopes and a constant."""
        axes = np.eye(len(self.plane))
        return np.asarray(self.size * np.column_stack([self.plane, _SHIFT * axes[-1], _TILT * axes[:, self.inputs]]))


@dataclass(frozen=True)
class Step:
    """A jump, as at a default. Its height may be linear in the inputs, as when a default takes a share of an asset."""

    plane: Array
    inputs: tuple[int, ...]
    size: float = 1.0
    plane_root: Array | None = None  # a square root of the plane's posterior covariance
    profile: Array | None = None  # slopes and a constant that give its height, over `size`; None is level

    def shape(self, x: Array) -> Array:
        return np.asarray((affine(x, self.plane) > 0) * self.height(x))

    def height(self, x: Array) -> Array:
        return np.ones(len(x)) if self.profile is None else affine(x, self.profile)

    @property
    def varying(self) -> tuple[int, ...]:
        """The inputs on which its height depends."""
        return () if self.profile is None else tuple(np.flatnonzero(self.profile[:-1]).tolist())

    def lines(self) -> Array:
        axes = np.eye(len(self.plane))
        height, tilts = axes[-1] if self.profile is None else self.profile, sorted({*self.inputs, *self.varying})
        return self.size * np.column_stack([height, _SHIFT * axes[-1], _TILT * axes[:, tilts]])

    def chance_of_other_side(self, x: Array) -> Array:
        """The plane's sd is taken half as large again, since a real edge is seldom quite a plane."""
        assert self.plane_root is not None
        gap, chance = np.abs(affine(x, self.plane)), np.zeros(len(x))
        # No sd can exceed this, which spares most points the product below.
        widest = np.linalg.norm(self.plane_root) * np.sqrt(1 + np.einsum("ij,ij->i", x, x))
        close = gap < 6 * widest
        chance[close] = special.ndtr(-gap[close] / (1.5 * np.linalg.norm(affine(x[close], self.plane_root), axis=1)))
        return chance


Term = Product | Hinge | Step


class TermColumns:
    """Turns points into the terms' columns (points, columns).

    Across a step, each hinge may change its slope too: a default takes a share of a recovery.
    """

    def __init__(self, terms: Sequence[Term]) -> None:
        products = [term for term in terms if isinstance(term, Product)]
        self._pairs = np.array([(term.first, term.second) for term in products], dtype=int).reshape(-1, 2).T
        self._sizes = np.array([term.size for term in products])
        self._planar = [term for term in terms if not isinstance(term, Product)]
        if self._planar:
            lines = [term.lines() for term in self._planar]
            self._lines, self._widths = np.hstack(lines), [each.shape[1] for each in lines]
            self._planes = np.column_stack([term.plane for term in self._planar])
            self._hinges = [at for at, term in enumerate(self._planar) if isinstance(term, Hinge)]
            self._steps = [at for at, term in enumerate(self._planar) if isinstance(term, Step)]
            self._shares = _SHARE * np.array([self._planar[at].size for at in self._hinges])

    def __call__(self, x: Array, *, inherited: int = 0, across: Step | None = None) -> Array:
        """The first `inherited` points are a prior's, from which steps were taken out. With `across`,
        each point is as if on the other side of that step."""
        products: Array = x.take(self._pairs[0], axis=1) * x.take(self._pairs[1], axis=1) * self._sizes
        if not self._planar:
            return products
        depths = affine(x, self._planes)
        beyond = (depths > 0) ^ np.array([term is across for term in self._planar])
        beyond[:inherited, self._steps] = False
        own = affine(x, self._lines) * np.repeat(beyond, self._widths, axis=1)
        shares = [np.maximum(depths[:, self._hinges], 0) * self._shares * beyond[:, [at]] for at in self._steps]
        return np.hstack([products, own, *shares])
