"""Predicts from the learnt proxies that format 2 saved. Nothing is fitted in this form.

One Gaussian process served every component, in standard units. The classes' fields are that format's, and so keep
their names: `blur` is a prior's noise, `drift` its discrepancy, and `doubt` a root of a plane's covariance.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from capmodel.arrays import COMPONENT, Array, Columns, length, slices, take
from capmodel.capital.bounds import Estimate
from capmodel.proxies.learning.anomalies import Region
from capmodel.proxies.learning.gp import LEVEL, inverse_root, whitened
from capmodel.proxies.learning.inputs import Inputs, Points, affine, as_matrix, compressed
from capmodel.proxies.learning.kernels import Additive, Kernel, Matern, Quadratic
from capmodel.proxies.learning.proxy import CHUNK, infinite
from capmodel.proxies.learning.terms import Product


@dataclass(frozen=True)
class SharedHyperparameters:
    by_input: Array  # log weights (5, inputs) of the slopes, kinks, bends, pairs and inverse squared length scales
    overall: Array  # the end of `Matern.theta`
    drift: Array  # log multiples of the slopes with the constant, the kinks with the bends, pairs, Matérn and terms

    @cached_property
    def kernels(self) -> tuple[Kernel, ...]:
        slopes, kinks, bends, pairs, lengths = self.by_input
        single = Additive("slopes", slopes), Additive("kinks", kinks), Additive("bends", bends)
        return *single, Quadratic(pairs), Matern(np.append(lengths, self.overall))

    @cached_property
    def relevance(self) -> Array:
        """Each input's share in what is not linear."""
        _, kinks, bends, pairs, lengths = np.exp(self.by_input)
        parts = 3 * kinks + bends + pairs * pairs.sum() + np.exp(self.overall[0]) * np.minimum(lengths, 3) ** 2 / 10
        return np.asarray(parts / parts.sum())


@dataclass(frozen=True)
class SharedResults:
    points: Array  # (results, inputs). A prior's come first
    outputs: Array  # (results, outputs): the total, then the components
    blur: Array  # a variance for each of the prior's
    emphasis: Array  # a weight for each output
    moved: bool = True  # whether the planes were taken out of the prior's


@dataclass(frozen=True)
class SharedPlane:
    """A hinge; or if it `jumps`, a step."""

    normal: Array
    offset: float
    inputs: tuple[int, ...]
    size: float
    jumps: bool = False
    doubt: Array | None = None
    profile: Array | None = None

    def depth(self, x: Array) -> Array:
        return np.asarray(x @ self.normal + self.offset)

    @property
    def varying(self) -> tuple[int, ...]:
        return () if self.profile is None else tuple(np.flatnonzero(self.profile[:-1]).tolist())

    def lines(self) -> Array:
        axes = np.eye(len(self.normal) + 1)
        leading = [axes[-1]] if self.jumps else [np.append(self.normal, self.offset), 0.2 * axes[-1]]
        if self.profile is not None:
            leading = [self.profile, 0.3 * axes[-1]]
        return self.size * np.column_stack([*leading, 0.1 * axes[:, sorted({*self.inputs, *self.varying})]])


@dataclass(frozen=True)
class SharedRegion(Region):
    """Its `excess` is (members, outputs)."""


@dataclass(frozen=True)
class SharedProcess:
    kernel: SharedHyperparameters
    knots: Array
    terms: tuple[Product | SharedPlane, ...]
    evidence: SharedResults

    @property
    def planes(self) -> list[SharedPlane]:
        return [term for term in self.terms if isinstance(term, SharedPlane)]

    def mean(self, x: Array) -> Array:
        """(points, outputs)."""
        return np.asarray(self._cross(x) @ self._weights)

    def across(self, step: SharedPlane, x: Array) -> Array:
        """The change in the mean if each point were on the other side of this step."""
        return np.asarray((self._columns(x, across=step) - self._columns(x)) @ (self._own_columns.T @ self._weights))

    def sd(self, x: Array) -> Array:
        """Scaled by how well the results on which each prediction leans were themselves predicted."""
        points, explained = Points(x, self.knots), whitened(self._whitener, self._cross(x).T)
        prior = (
            LEVEL + np.square(self._columns(x)).sum(axis=1) + sum(each.diagonal(points) for each in self.kernel.kernels)
        )
        variance = np.maximum(prior - np.square(explained).sum(axis=0), 1e-13 * prior)
        precision = np.square(self._whitener).sum(axis=0)
        squares = np.square(self._weights / precision[:, None] * self.evidence.emphasis).sum(axis=1)
        usual = np.mean(squares * precision)
        record = np.array([1 / precision, squares / usual if usual > 0 else 1 / precision])
        weight, weighted = record @ np.square(self._whitener.T @ explained)
        return np.asarray(np.sqrt(variance * (0.4 + 0.6 * weighted / np.maximum(weight, 1e-300))))

    def _columns(self, x: Array, inherited: int = 0, across: SharedPlane | None = None) -> Array:
        columns = [
            np.zeros((len(x), 0)),
            *(each.size * each.shape(x)[:, None] for each in self.terms if isinstance(each, Product)),
        ]
        for plane in self.planes:
            beyond = ((plane.depth(x) > 0) ^ (plane is across))[:, None]
            beyond[:inherited] = False
            columns.append(affine(x, plane.lines()) * beyond)
            hinges = [each for each in self.planes if not each.jumps] if plane.varying else []
            columns += [0.4 * each.size * np.maximum(each.depth(x), 0)[:, None] * beyond for each in hinges]
        return np.hstack(columns)

    def _cross(self, x: Array) -> Array:
        points = Points(x, self.knots)
        return np.asarray(
            LEVEL
            + self._columns(x) @ self._own_columns.T
            + sum(each.between(points, self._points) for each in self.kernel.kernels)
        )

    @cached_property
    def _points(self) -> Points:
        return Points(self.evidence.points, self.knots)

    @cached_property
    def _own_columns(self) -> Array:
        return self._columns(self.evidence.points, len(self.evidence.blur) if self.evidence.moved else 0)

    @cached_property
    def _whitener(self) -> Array:
        points, old = self._points, len(self.evidence.blur)
        # A second object for the same points leaves the nugget out, as it has no discrepancy.
        slopes, kinks, bends, pairs, matern = (each.between(points, points[:]) for each in self.kernel.kernels)
        parts = [LEVEL + slopes, kinks + bends, pairs, matern, self._own_columns @ self._own_columns.T]
        total = np.sum(parts, axis=0)
        total[:old, :old] += sum(
            np.exp(size) * part[:old, :old] for size, part in zip(self.kernel.drift, parts, strict=True)
        )
        nugget = np.exp(self.kernel.overall[3] + 2 * np.exp(self.kernel.overall[2]) * points.remoteness)
        return inverse_root(total + np.diag(nugget + np.pad(self.evidence.blur, (0, len(total) - old))))

    @cached_property
    def _weights(self) -> Array:
        return np.asarray(self._whitener.T @ (self._whitener @ self.evidence.outputs))


@dataclass(frozen=True)
class SharedProxy:
    inputs: Inputs
    components: tuple[str, ...]
    centre: Array  # for each output
    spread: float  # the loss for each standard unit
    process: SharedProcess
    pockets: tuple[SharedRegion, ...]
    size: float  # the total's error, for each unit of the process's sd
    stretch: float  # bounds are this many sds from the mean
    ceiling: Array  # the coefficients of the rough sd, its two limits, and the remoteness up to which they hold

    @property
    def factors(self) -> tuple[str, ...]:
        return self.inputs.factors

    @property
    def seen(self) -> Array:
        """(results, factors): the scenarios that it was learnt from."""
        squares = np.square(np.vstack([self.process.evidence.points[:0], *(each.members for each in self.pockets)]))
        signs = np.sign(np.vstack([self.process.evidence.points[:0], *(each.members for each in self.pockets)]))
        expanded = signs * np.sqrt(squares**2 / 32 + np.sqrt(squares**4 / 1024 + squares**2))  # undoes `compressed`
        scaling, x = self.inputs.scaling, np.vstack([self.process.evidence.points, expanded])
        values = scaling.centre + np.divide(x, scaling.gain, out=np.zeros_like(x), where=scaling.gain > 0)
        return np.asarray(values[:, : len(self.factors)])

    def loss(self, factors: Columns) -> Array:
        return self.valuation(factors)["loss"]

    def valuation(self, factors: Columns) -> dict[str, Array]:
        outputs = np.empty((length(factors), len(self.centre)))
        for rows in slices(len(outputs), CHUNK):
            outputs[rows] = self._predict(self.inputs(as_matrix(take(factors, rows), self.factors)))[0]
        names = ("loss", *(COMPONENT + name for name in self.components))
        return dict(zip(names, np.ascontiguousarray(infinite(outputs).T), strict=True))

    def estimate(self, factors: Columns, *, method: str = "", prudence: float = 1.0) -> Estimate:
        count, values = length(factors), as_matrix(factors, self.factors)
        outputs, ends, outside = np.empty((count, len(self.centre))), np.empty((2, count)), np.empty(count, dtype=bool)
        for rows in slices(count, CHUNK):
            points = self.inputs(values[rows])
            outputs[rows], least, most = self._predict(points)
            outside[rows] = far = self._outside(values[rows], points.x)
            sd = self._rough_sd(points, outputs[rows, 0])
            if far.any():
                sd[far] = self.process.sd(points.x[far])
            reach = prudence * self.stretch * self.size * sd
            ends[:, rows] = least - reach, most + reach
        loss, *parts = np.ascontiguousarray(infinite(outputs).T)
        components = dict(zip(self.components, parts, strict=True))
        return Estimate(loss, infinite(ends[0]), infinite(ends[1]), components, outside=outside, extrapolates=True)

    def _predict(self, points: Points) -> tuple[Array, Array, Array]:
        """The outputs on the likelier side of every edge; and the least and greatest total on any side."""
        outputs, x = self.process.mean(points.x), points.x
        least, most = outputs[:, 0].copy(), outputs[:, 0].copy()
        for step in (each for each in self.process.planes if each.jumps and each.doubt is not None):
            assert step.doubt is not None
            chance = special.ndtr(-np.abs(step.depth(x)) / (1.5 * np.linalg.norm(affine(x, step.doubt), axis=1)))
            shift = self.process.across(step, x)[:, 0] * (chance > 2e-4)
            least, most = least + np.minimum(shift, 0), most + np.maximum(shift, 0)
        for region in self.pockets:
            chance = np.exp(region.log_chance(points.compressed))
            furthest = 1.25 * region.excess[np.argmax(np.abs(region.excess[:, 0])), 0] * (chance > 0.01)
            least, most = least + np.minimum(furthest, 0), most + np.maximum(furthest, 0)
            outputs[chance > 0.5] += region.nearest_excess(points.compressed[chance > 0.5])
        return (
            self.centre + self.spread * outputs,
            self.centre[0] + self.spread * least,
            self.centre[0] + self.spread * most,
        )

    def _rough_sd(self, points: Points, totals: Array) -> Array:
        seen, (lowest, highest, remotest) = self.process.evidence.outputs[:, 0], self.ceiling[-3:]
        edges = np.quantile(seen, np.linspace(0, 1, 17))
        far = np.square(np.maximum(np.abs(points.x) - 1.5, 0)) @ self.process.kernel.relevance
        covariates = [
            np.ones(len(points)),
            np.log1p(4 * far),
            np.log1p(np.square(self._distance(points.x)) / points.x.shape[1]),
            points.remoteness,
            np.interp(
                (totals - self.centre[0]) / self.spread, (edges[1:] + edges[:-1]) / 2, np.log(np.diff(edges) + 0.02)
            ),
        ]
        limit = highest + 3 * np.maximum(points.remoteness - remotest, 0)
        return np.asarray(np.exp(np.clip(self.ceiling[:-3] @ covariates, lowest, limit)))

    def _outside(self, values: Array, x: Array) -> Array:
        seen, scaling = self.process.evidence.points, self.inputs.scaling
        beyond = np.maximum(x / np.maximum(seen.max(axis=0), 1e-9), x / np.minimum(seen.min(axis=0), -1e-9))
        novelty = np.maximum(beyond.max(axis=1), self._distance(x) / (self._distance(seen).max() or 1))
        still = np.flatnonzero(scaling.gain[: len(self.factors)] == 0)
        return np.asarray((values[:, still] != scaling.centre[still]).any(axis=1) | (novelty * (1 - 1e-12) > 1))

    def _distance(self, x: Array) -> Array:
        seen = compressed(self.process.evidence.points)
        moments = seen.T @ seen / len(seen) + 0.01 * np.eye(seen.shape[1])
        return np.asarray(np.linalg.norm(x @ np.linalg.inv(np.linalg.cholesky(moments)).T, axis=1))


FORMAT_2_KINDS: dict[str, Any] = {
    "learned": SharedProxy,
    "learned process": SharedProcess,
    "learned kernel": SharedHyperparameters,
    "learned evidence": SharedResults,
    "learned break": SharedPlane,
    "learned pocket": SharedRegion,
}
