"""A monotone map from a component's result to the latent value that its Gaussian process models.

    z = w(u),    u = (result − centre) / scale − β·x

Snelson, Rasmussen and Ghahramani (2004), Warped Gaussian processes. A guarantee that bites beyond some cost puts a kink
along a curved surface, and w straightens it. β keeps out of w a linear part, such as the fund's own assets, that would
otherwise smear the kink over many levels of the result.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from capmodel.arrays import Array
from capmodel.proxies.learning.constants import Constants

_STEEPEST = 3.5  # the largest |log slope|
# Where a component is exactly linear, β could heap its results on one value, whose density would have no limit. So it
# may not narrow their densest quarter below this share of what it was.
_LEAST_WIDTH = 0.25


@dataclass(frozen=True)
class Warp:
    """w(0) = 0. Its slope is linear between the knots, and constant beyond them."""

    centre: float
    scale: float
    offset: Array  # β
    knots: Array
    log_slopes: Array
    floor: float | None = None  # results that many scenarios share. The latent value there is only known to be beyond
    cap: float | None = None

    @classmethod
    def identity(cls, centre: float, scale: float, inputs: int) -> "Warp":
        return cls(centre, scale, np.zeros(inputs), np.array([-1.0, 1.0]), np.zeros(2))

    def latent(self, results: Array, x: Array) -> Array:
        return np.asarray(self._basis(self.argument(results, x)) @ np.exp(self.log_slopes))

    def result(self, latent: Array, x: Array) -> Array:
        """The inverse of `latent`, held between the floor and the cap. `latent` may have further axes in front."""
        slopes, levels = np.exp(self.log_slopes), self._levels
        piece = np.searchsorted(levels, latent)
        start = np.maximum(piece - 1, 0)
        curvature = np.concatenate([[0], np.diff(slopes) / np.diff(self.knots), [0]])[piece]
        rise, slope = latent - levels[start], slopes[start]
        u = self.knots[start] + 2 * rise / (slope + np.sqrt(np.maximum(slope**2 + 2 * curvature * rise, 0)))
        results: Array = self.centre + self.scale * (u + x @ self.offset)
        return results if self.floor is None and self.cap is None else np.clip(results, self.floor, self.cap)

    def argument(self, results: Array, x: Array) -> Array:
        return np.asarray((results - self.centre) / self.scale - x @ self.offset)

    def slope(self, results: Array, x: Array) -> Array:
        """Of the latent value by the result."""
        return np.asarray(np.interp(self.argument(results, x), self.knots, np.exp(self.log_slopes)) / self.scale)

    def censored(self, results: Array) -> Array:
        """−1 for a result at the floor, 1 at the cap, and else 0."""
        return np.asarray(1.0 * (results == self.cap) - 1.0 * (results == self.floor))

    def with_knots(self, u: Array, constants: Constants) -> "Warp":
        """With knots spread over these arguments: some by their ranks, and the rest where the slope now changes."""
        distinct = np.unique(np.round(u, 6))
        count = min(constants.warp_knots, len(distinct) // 6)
        if count < 3:
            return self
        change = np.abs(np.diff(np.interp(distinct, self.knots, self.log_slopes)))
        # No more than one knot goes between two results, or the slope there could grow without limit.
        refined = np.minimum(constants.warp_refinement * change / max(change.sum(), 1), 0.5 / count)
        measure = np.cumsum(np.append(0, refined + (1 - constants.warp_refinement) / len(change)))
        knots = np.interp((np.arange(count) + 0.5) / count * measure[-1], measure, distinct)
        slopes = np.interp(knots, self.knots, np.exp(self.log_slopes))
        return replace(self, knots=knots, log_slopes=np.log(slopes))

    def improved(
        self,
        results: Array,
        x: Array,
        precision: Array,
        pull: Array,
        offset_sds: Array,
        constants: Constants,
        *,
        free_offset: bool,
    ) -> "Warp":
        """After one Gauss–Newton step on ½ zᵀPz + pullᵀz − Σ log w′(u) and the priors, with P the `precision`."""
        count, use_offset = len(self.knots), free_offset and self.floor is None and self.cap is None

        def cost(warp: Warp) -> float:
            z = warp.latent(results, x)
            jacobian = np.log(warp.slope(results, x)).sum()
            return float(z @ (precision @ z / 2 + pull) - jacobian + warp.penalty(offset_sds, constants))

        u, slopes = self.argument(results, x), np.exp(self.log_slopes)
        by_slope = self._basis(u) * slopes
        hats = np.array([np.interp(u, self.knots, each) for each in np.diag(slopes)]).T
        slope = hats.sum(axis=1)
        curvature = np.concatenate([[0], np.diff(slopes) / np.diff(self.knots), [0]])[np.searchsorted(self.knots, u)]
        inputs = x if use_offset else x[:, :0]
        jacobian = np.hstack([by_slope, -slope[:, None] * inputs])
        shares = (1 / slope) @ hats
        gradient = jacobian.T @ (precision @ by_slope.sum(axis=1) + pull)
        gradient -= np.append(shares, -(curvature / slope) @ inputs)
        hessian = jacobian.T @ precision @ jacobian
        # The total variation is replaced by the quadratic that touches it from above.
        differences = np.diff(np.eye(count), axis=0)
        weights = constants.warp_roughness / _smooth_size(differences @ self.log_slopes)
        prior = np.diag(np.append(np.zeros(count), offset_sds[: inputs.shape[1]] ** -2))
        prior[:count, :count] = differences.T @ (weights[:, None] * differences)
        gradient += prior @ np.append(self.log_slopes, self.offset[: inputs.shape[1]])
        hessian += prior + np.diag(np.append(shares + 1e-3, np.zeros(inputs.shape[1])))
        # The size of the latent values is the kernels' business, so the mean log slope is held as it is.
        mean = np.append(np.ones(count), np.zeros(inputs.shape[1]))
        free, held = np.linalg.solve(hessian + 1e-10 * np.diag(hessian.diagonal()), np.column_stack([gradient, mean])).T
        step = held * (mean @ free) / (mean @ held) - free
        before = cost(self)
        for length in np.array([1, 0.4, 0.1]) / max(1, np.abs(step[:count]).max()):
            log_slopes = np.clip(self.log_slopes + length * step[:count], -_STEEPEST, _STEEPEST)
            offset = self.offset + length * step[count:] if use_offset else self.offset
            moved = replace(self, log_slopes=log_slopes, offset=offset)
            if use_offset and _densest(moved.argument(results, x)) < _LEAST_WIDTH * _densest(results / self.scale):
                return self.improved(results, x, precision, pull, offset_sds, constants, free_offset=False)
            if cost(moved) < before:
                return moved
        return self

    def penalty(self, offset_sds: Array, constants: Constants) -> float:
        """Its negative log prior."""
        variation = _smooth_size(np.diff(self.log_slopes)).sum()
        return float(constants.warp_roughness * variation + np.square(self.offset / offset_sds).sum() / 2)

    @cached_property
    def _levels(self) -> Array:
        """w at each knot."""
        return np.asarray(self._basis(self.knots) @ np.exp(self.log_slopes))

    def _basis(self, u: Array) -> Array:
        """(points, knots): the integral, from 0 to u, of the share of each knot's slope in the slope of w."""
        u, widths = np.append(u, 0.0)[:, None], np.diff(self.knots)
        covered = np.clip(u - self.knots[:-1], 0, widths)
        rising = np.square(covered) / (2 * widths)
        basis = np.hstack([np.minimum(u - self.knots[0], 0), rising])
        basis += np.hstack([covered - rising, np.maximum(u - self.knots[-1], 0)])
        return np.asarray(basis[:-1] - basis[-1])


def _densest(values: Array) -> float:
    """The width of the shortest range that holds a quarter of them."""
    ordered, count = np.sort(values), max(len(values) // 4, 1)
    return float((ordered[count:] - ordered[:-count]).min())


def _smooth_size(changes: Array) -> Array:
    """|change|, rounded off near 0."""
    return np.asarray(np.sqrt(np.square(changes) + 0.01))


def atoms(results: Array, constants: Constants) -> tuple[float | None, float | None]:
    """The floor and the cap: an extreme value that many results share, and that others come close to.

    One that the others keep away from is the foot of a step, which the search for terms is better at.
    """
    values, counts = np.unique(results, return_counts=True)
    if not constants.censoring or len(values) < constants.fewest_tied:
        return None, None

    def atom(value: float, count: int) -> float | None:
        gaps = np.sort(np.abs(values - value))[1:]
        return float(value) if count >= constants.fewest_tied and gaps[0] < 0.3 * np.median(gaps) else None

    return atom(values[0], counts[0]), atom(values[-1], counts[-1])
