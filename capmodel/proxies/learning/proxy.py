"""The learned proxy: a process, its pockets, and the calibration of its errors. Losses are in the model's units."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from capmodel.arrays import BLOCK, COMPONENT, Array, Columns, length, slices, take
from capmodel.capital.bounds import Estimate
from capmodel.formula import Formula
from capmodel.proxies.learning.covariance import Kernel, Sites
from capmodel.proxies.learning.pockets import Pocket
from capmodel.proxies.learning.population import as_columns, as_matrix
from capmodel.proxies.learning.process import Evidence, Process
from capmodel.proxies.learning.scaling import Scaling, compressed
from capmodel.proxies.learning.terms import Break, Product

# Stands for an infinite loss, so that differences and weighted sums stay numbers.
RUIN = 1e100
# Below these chances, the other side of a jump and the inside of a pocket are left out of the bounds.
_FAINT_JUMP, _FAINT_POCKET = 2e-4, 0.01


def finite(losses: Array) -> Array:
    bounded: Array = np.nan_to_num(losses, nan=RUIN, posinf=RUIN, neginf=-RUIN)
    return bounded


def infinite(losses: Array) -> Array:
    return np.where(np.abs(losses) > RUIN * 1e-30, np.copysign(np.inf, losses), losses)


@dataclass(frozen=True)
class Prediction:
    """Outputs are the total, then the components. Some points may lie across a jump, or in a pocket."""

    mean: Array  # (points, outputs), on the likelier side
    doubtful: Array  # those points. The rest have one row for each of them
    chance: Array  # of the other side, at most a half
    other: Array  # the outputs there
    least: Array  # the outputs with every doubt settled for the best, and for the worst
    most: Array


@dataclass(frozen=True)
class Inputs:
    """Turns factors into the process's points. A guide, such as the firm's own formula, is one more input."""

    factors: tuple[str, ...]
    scaling: Scaling
    guide: Any = None

    def __call__(self, values: Array) -> Array:
        if self.guide is None:
            return self.scaling(values)
        guided = guide_loss(self.guide, as_columns(values, self.factors))
        return self.scaling(np.column_stack([values, np.where(np.isfinite(guided), guided, self.scaling.centre[-1])]))


def guide_loss(guide: Any, columns: Columns) -> Array:
    function = guide if isinstance(guide, Formula) or callable(guide) else guide.loss
    return np.broadcast_to(np.asarray(function(columns), dtype=float), length(columns))


@dataclass(frozen=True)
class LearnedProxy:
    inputs: Inputs
    components: tuple[str, ...]
    centre: Array  # for each output
    spread: float  # the loss for each standard unit
    process: Process
    pockets: tuple[Pocket, ...]
    size: float  # the total's error, for each unit of the process's sd
    stretch: float  # bounds are this many sds from the mean
    ceiling: Array  # the coefficients of `rough_sd`, its two limits, and the remoteness up to which they hold

    @property
    def factors(self) -> tuple[str, ...]:
        return self.inputs.factors

    def loss(self, factors: Columns) -> Array:
        return self.valuation(factors)["loss"]

    def valuation(self, factors: Columns) -> dict[str, Array]:
        """The columns `loss` and `loss:<name>`."""
        outputs = np.empty((length(factors), len(self.centre)))
        for part in slices(len(outputs), BLOCK):
            outputs[part] = self.predict(self._points(take(factors, part))).mean
        return self.named(outputs)

    def estimate(self, factors: Columns, *, method: str = "", prudence: float = 1.0) -> Estimate:
        """The bounds are statistical: a multiple of the sd that has held for the results so far."""
        points = self._points(factors)
        prediction = self.predict(points)
        outside = self.novelty(factors) > 1
        sd = self.rough_sd(points, prediction.mean[:, 0])
        sd[outside] = self.process.sd(points[outside])
        lower, upper = prediction.mean[:, 0].copy(), prediction.mean[:, 0].copy()
        lower[prediction.doubtful] = prediction.least[:, 0]
        upper[prediction.doubtful] = prediction.most[:, 0]
        reach = prudence * self.stretch * self.size * sd
        loss, *parts = self.named(prediction.mean).values()
        components = dict(zip(self.components, parts, strict=True))
        lower, upper = infinite(lower - reach), infinite(upper + reach)
        return Estimate(loss, lower, upper, components, outside=outside, extrapolates=True)

    def sd(self, factors: Columns) -> Array:
        """Of the total's error, with any doubt over a jump or a pocket."""
        points = self._points(factors)
        prediction = self.predict(points)
        variance = np.square(self.size * self.process.sd(points))
        gap = prediction.other[:, 0] - prediction.mean[prediction.doubtful, 0]
        variance[prediction.doubtful] += prediction.chance * np.square(gap)
        return infinite(np.sqrt(variance))

    def novelty(self, factors: Columns) -> Array:
        """Above 1 where a factor is beyond all the results, or their mix is stranger than any of them."""
        values, scaling = as_matrix(factors, self.factors), self.inputs.scaling
        points, seen = self.inputs(values), self.process.evidence.points
        beyond = np.maximum(points / np.maximum(seen.max(axis=0), 1e-9), points / np.minimum(seen.min(axis=0), -1e-9))
        novelty = np.maximum(beyond.max(axis=1), self._strangeness(points) / (self._strangeness(seen).max() or 1))
        still = np.flatnonzero(scaling.gain[: len(self.factors)] == 0)
        return np.where((values[:, still] != scaling.centre[still]).any(axis=1), np.inf, novelty * (1 - 1e-12))

    def named(self, outputs: Array) -> dict[str, Array]:
        names = ("loss", *(COMPONENT + name for name in self.components))
        ruined = np.abs(outputs[:, 0]).max(initial=0) > RUIN * 1e-30
        return dict(zip(names, np.ascontiguousarray((infinite(outputs) if ruined else outputs).T), strict=True))

    def predict(self, points: Array) -> Prediction:
        """At points in standard units."""
        mean = self.process.mean(points)
        doubts = [self._across(jump, points) for jump in self.process.jumps]
        calm = compressed(points) if self.pockets else points
        doubts += [_within(pocket, calm) for pocket in self.pockets]
        doubtful = np.unique(np.concatenate([np.zeros(0, dtype=int), *(doubt[0] for doubt in doubts)]))
        likelier, other, least, most = np.repeat(mean[None, doubtful], 4, axis=0)
        chance = np.zeros(len(doubtful))
        for rows, chances, shift, furthest in doubts:
            at, likely = np.searchsorted(doubtful, rows), chances > 0.5
            against = np.minimum(chances, 1 - chances)
            leads = against > chance[at]
            chance[at[leads]] = against[leads]
            other[at[leads]] = likelier[at[leads]] + (shift * ~likely[:, None])[leads]
            other[at[~leads]] += (shift * likely[:, None])[~leads]
            likelier[at] += shift * likely[:, None]
            least[at] += furthest * (furthest[:, :1] < 0)
            most[at] += furthest * (furthest[:, :1] > 0)
        mean[doubtful] = likelier
        mean, other, least, most = (self.centre + self.spread * each for each in (mean, other, least, most))
        return Prediction(mean, doubtful, chance, other, least, most)

    def outside_pockets(self, points: Array) -> Array:
        """The outputs, if these points are in no pocket."""
        outputs: Array = self.centre + self.spread * self.process.mean(points)
        return outputs

    def rough_sd(self, points: Array, totals: Array) -> Array:
        """A cheap figure that is seldom below the process's sd, given the predicted totals."""
        marks, (lowest, highest, remotest) = self._marks(points, totals), self.ceiling[-3:]
        # A fit on logarithms must not run far beyond the sds that it saw.
        limit = highest + 3 * np.maximum(marks[:, 3] - remotest, 0)
        sd: Array = np.exp(np.clip(marks @ self.ceiling[:-3], lowest, limit))
        return sd

    def with_ceiling(self, points: Array) -> "LearnedProxy":
        """With `rough_sd` fitted on some of these points: any, the most remote, and those most like the results."""
        marks = self._marks(points, self.outside_pockets(points)[:, 0])
        remote, crowded = (np.argsort(each, kind="stable")[:80] for each in (-marks[:, 1], marks[:, -1]))
        used = np.unique(np.concatenate([np.arange(min(len(points), 160)), remote, crowded]))
        marks, logs = marks[used], np.log(self.process.sd(points[used]))
        ceiling = np.linalg.solve(marks.T @ marks + np.diag([1e-9, 1, 1, 1, 1]), marks.T @ logs)
        ceiling[1:] = np.maximum(ceiling[1:], 0)
        ceiling[0] += np.quantile(logs - marks @ ceiling, 0.98)
        return replace(self, ceiling=np.append(ceiling, [np.median(logs), logs.max() + 0.2, marks[:, 3].max()]))

    def _marks(self, points: Array, totals: Array) -> Array:
        """Logarithms that rise with the sd. The last is for lying where few results have a like total."""
        far = np.square(np.maximum(np.abs(points) - 1.5, 0)) @ self.process.kernel.relevance()
        strange = np.log1p(np.square(self._strangeness(points)) / points.shape[1])
        lonely = np.interp((totals - self.centre[0]) / self.spread, *self._loneliness)
        return np.column_stack([np.ones(len(points)), np.log1p(4 * far), strange, Sites(points).remoteness, lonely])

    @cached_property
    def _loneliness(self) -> tuple[Array, Array]:
        edges = np.quantile(self.process.evidence.outputs[:, 0], np.linspace(0, 1, 17))
        return (edges[1:] + edges[:-1]) / 2, np.log(np.diff(edges) + 0.02)

    def _strangeness(self, points: Array) -> Array:
        """Mahalanobis's distance, as the results are spread."""
        white = points @ self._unmixing
        distance: Array = np.sqrt(np.einsum("ij,ij->i", white, white))
        return distance

    @cached_property
    def _unmixing(self) -> Array:
        seen = compressed(self.process.evidence.points)
        moments = seen.T @ seen / len(seen) + 0.01 * np.eye(seen.shape[1])
        return np.linalg.inv(np.linalg.cholesky(moments)).T

    def _points(self, factors: Columns) -> Array:
        return self.inputs(as_matrix(factors, self.factors))

    def _across(self, jump: Break, points: Array) -> tuple[Array, Array, Array, Array]:
        chance = jump.chance_of_other_side(points)
        rows = np.flatnonzero(chance > _FAINT_JUMP)
        shift = self.process.across(jump, points[rows])
        return rows, chance[rows], shift, shift


def _within(pocket: Pocket, calm: Array) -> tuple[Array, Array, Array, Array]:
    chance = np.exp(pocket.log_chance(calm))
    rows = np.flatnonzero(chance > _FAINT_POCKET)
    furthest = 1.25 * pocket.excess[np.argmax(np.abs(pocket.excess[:, 0]))]
    return rows, chance[rows], pocket.nearest_excess(calm[rows]), np.tile(furthest, (len(rows), 1))


SAVED_KINDS: dict[str, type] = {
    "learned": LearnedProxy,
    "learned inputs": Inputs,
    "learned scaling": Scaling,
    "learned process": Process,
    "learned kernel": Kernel,
    "learned evidence": Evidence,
    "learned product": Product,
    "learned break": Break,
    "learned pocket": Pocket,
}
