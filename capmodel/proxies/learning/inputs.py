"""Puts every factor on the scale of a standard normal, whatever its unit and its tails."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from capmodel.arrays import Array, Columns, length
from capmodel.formula import Formula

_OUTER_KNOT = 3.1  # as a normal score: about the most extreme of a thousand scenarios


def as_matrix(columns: Columns, factors: Sequence[str]) -> Array:
    """(scenarios, factors)."""
    return np.array([columns[name] for name in factors], dtype=float).T


def as_columns(values: Array, factors: Sequence[str]) -> dict[str, Array]:
    return dict(zip(factors, np.ascontiguousarray(values.T), strict=True))


def compressed(standard: Array) -> Array:
    """x / (1 + (x/4)²)^¼, which pulls in heavy tails: it is x for small x, and grows like √|x| far out."""
    pulled: Array = standard / np.sqrt(np.sqrt(1 + np.square(standard / 4)))
    return pulled


def affine(points: Array, planes: Array) -> Array:
    """Points (points, inputs) times slopes, plus the constant that is the last entry of `planes`."""
    values: Array = points @ planes[:-1] + planes[-1]
    return values


@dataclass(frozen=True)
class Scaling:
    centre: Array
    gain: Array  # standard units for each unit of the input; 0 for one that never moves
    knots: Array  # (inputs, knots), ascending, in standard units

    @classmethod
    def of(cls, sample: Array) -> "Scaling":
        """From (scenarios, inputs). Many inputs get fewer knots each, as the cost of a fit grows with all of them."""
        scores = np.linspace(-_OUTER_KNOT, _OUTER_KNOT, 14 if sample.shape[1] <= 40 else 6)
        ordered = np.sort(np.ascontiguousarray(sample.T), axis=1)
        levels = np.concatenate([[0.025, 0.5, 0.975], special.ndtr(scores)])
        low, centre, high, *knots = ordered[:, np.rint(levels * (len(sample) - 1)).astype(int)].T
        # A rare event, such as a default, has no central range.
        spread = np.where(high > low, high - low, ordered[:, -1] - ordered[:, 0]) / 3.92
        gain = np.divide(1, spread, out=np.zeros(len(spread)), where=spread > 0)
        return cls(centre, gain, np.ascontiguousarray(((np.array(knots) - centre) * gain).T))

    def __call__(self, values: Array) -> Array:
        standard: Array = np.subtract(values, self.centre, order="C")
        standard *= self.gain
        return standard


class Points:
    """Scenarios (points, inputs) in standard units, with the features that every component's kernels share."""

    def __init__(self, x: Array, knots: Array) -> None:
        self.x, self.knots = x, knots

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: Array | slice) -> "Points":
        return Points(self.x[rows], self.knots)

    @cached_property
    def compressed(self) -> Array:
        return compressed(self.x)

    @cached_property
    def remoteness(self) -> Array:
        """½ log((1 + mean x²) / 2), which is about 0 for a typical scenario."""
        squares = np.einsum("ij,ij->i", self.x, self.x)
        remoteness: Array = np.log(0.5 + 0.5 * squares / self.x.shape[1]) / 2
        return remoteness

    @cached_property
    def slopes(self) -> Array:
        """(points, 1, inputs), like the other features."""
        return self.x[:, None, :]

    @cached_property
    def bends(self) -> Array:
        """(points, 2, inputs): u² and u³/5 of the compressed inputs."""
        bends = np.empty((len(self), 2, self.x.shape[1]))
        np.multiply(np.square(self.compressed, out=bends[:, 0]), self.compressed / 5, out=bends[:, 1])
        return bends

    @cached_property
    def kinks(self) -> Array:
        """(points, knots, inputs): each is 0 from its knot toward the centre, and rises outward with slope 1."""
        half = self.knots.shape[1] // 2
        kinks: Array = self.x[:, None, :] - np.ascontiguousarray(self.knots.T)
        kinks[:, :half] *= -1
        return np.asarray(np.maximum(kinks, 0, out=kinks))


@dataclass(frozen=True)
class Inputs:
    """Turns factors into points. A guide, such as the firm's own formula, is one more input."""

    factors: tuple[str, ...]
    scaling: Scaling
    guide: Any = None

    def __call__(self, values: Array) -> Points:
        """From (scenarios, factors)."""
        if self.guide is not None:
            guided = guide_loss(self.guide, as_columns(values, self.factors))
            values = np.column_stack([values, np.where(np.isfinite(guided), guided, self.scaling.centre[-1])])
        return Points(self.scaling(values), self.scaling.knots)


def guide_loss(guide: Any, columns: Columns) -> Array:
    function = guide if isinstance(guide, Formula) or callable(guide) else guide.loss
    return np.broadcast_to(np.asarray(function(columns), dtype=float), length(columns))
