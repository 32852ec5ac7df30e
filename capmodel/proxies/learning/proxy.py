"""The learnt proxy: a model of each component, and the calibration of their errors. Losses are in the model's units."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from capmodel.arrays import COMPONENT, Array, Columns, length, slices, take
from capmodel.capital.bounds import Estimate
from capmodel.proxies.learning.anomalies import Region
from capmodel.proxies.learning.gp import Discrepancy, Process
from capmodel.proxies.learning.inputs import Inputs, Points, Scaling, as_matrix, compressed
from capmodel.proxies.learning.kernels import Additive, Matern, Quadratic
from capmodel.proxies.learning.terms import Hinge, Product, Step
from capmodel.proxies.learning.warp import Warp

# A loss as a function of a valuation: the columns `loss` and `loss:<name>`.
Function = Callable[[Columns], Array]
# Stands for an infinite loss, so that differences and weighted sums stay numbers.
RUIN = 1e100
# The part of the model's total that is in none of its components. Without components, that is all of it.
REMAINDER = ""
CHUNK = 2_048  # points at a time, so that their features stay in the cache
# Below these chances, the other side of a step and the inside of a region are left out of the bounds.
_FAINT_STEP, FAINT_REGION = 2e-4, 0.01
# A latent sd is carried through the warp by the chord over this many of them to each side.
_CHORD = 4.0


def finite(losses: Array) -> Array:
    return np.asarray(np.nan_to_num(losses, nan=RUIN, posinf=RUIN, neginf=-RUIN))


def infinite(losses: Array) -> Array:
    return np.where(np.abs(losses) > RUIN * 1e-30, np.copysign(np.inf, losses), losses)


@dataclass(frozen=True)
class Alternative:
    """Points that may lie across a step, or on the other side of a region's edge, from where they are predicted."""

    rows: Array
    chance: Array  # at most a half
    shift: Array  # in the result, if they do
    least: Array  # the range of shifts that the bounds allow for
    most: Array


@dataclass(frozen=True)
class ComponentPrediction:
    value: Array
    sds: Array  # (2, points): downward and upward, before calibration
    headroom: float  # where those are only approximate, a multiple of them that the true ones are seldom above
    alternatives: list[Alternative]
    affinity: Array | None = None  # the greatest log chance of being in any region


@dataclass(frozen=True)
class ComponentModel:
    process: Process
    warp: Warp
    regions: tuple[Region, ...] = ()
    # The coefficients of `sd_covariates` for the log of the latent sd; then the most by which that was too low, and
    # the least log sd that was seen.
    rough_sd: Array | None = None

    def value(self, points: Points) -> Array:
        """The posterior median, with a region's excess wherever that is the likelier."""
        value = self.warp.result(self.process.mean(points), points.x)
        for region in self.regions:
            inside = np.flatnonzero(region.log_chance(points.compressed) > np.log(0.5))
            value[inside] += region.nearest_excess(points.compressed[inside])
        return value

    def predict(self, points: Points, distance: Array | None = None) -> ComponentPrediction:
        """Given each point's `distance` from the results, its sd is approximated at a small part of the cost."""
        process, x, latent = self.process, points.x, self.process.mean(points)
        if distance is None or self.rough_sd is None:
            sd, headroom = process.sd(points), 1.0
        else:
            log_sd = np.maximum(self.sd_covariates(points, distance) @ self.rough_sd[:-2], self.rough_sd[-1])
            sd, headroom = np.exp(np.minimum(log_sd, 50)), float(np.exp(self.rough_sd[-2]))
        low, value, high = self.warp.result(latent + np.outer([-_CHORD, 0, _CHORD], sd), x)
        sds, alternatives = np.array([value - low, high - value]) / _CHORD, []
        for step in process.steps:
            chance = step.chance_of_other_side(x)
            rows = np.flatnonzero(chance > _FAINT_STEP)
            change = process.sum_of_terms(x[rows], across=step) - process.sum_of_terms(x[rows])
            shift = self.warp.result(latent[rows] + change, x[rows]) - value[rows]
            alternatives.append(Alternative(rows, chance[rows], shift, np.minimum(shift, 0), np.maximum(shift, 0)))
        log_chances = [region.log_chance(points.compressed) for region in self.regions]
        for region, log_chance in zip(self.regions, log_chances, strict=True):
            rows = np.flatnonzero(log_chance > np.log(FAINT_REGION))
            chance, excess = np.exp(log_chance[rows]), region.nearest_excess(points.compressed[rows])
            counted = np.where(chance > 0.5, excess, 0.0)
            value[rows] += counted
            least, most = 1.25 * min(region.excess.min(), 0), 1.25 * max(region.excess.max(), 0)
            # Even well inside, the nearest member's excess may be far out, so the other side keeps some chance.
            against = np.where(chance > 0.5, np.maximum(1 - chance, 0.1), chance)
            alternatives.append(Alternative(rows, against, excess - 2 * counted, least - counted, most - counted))
        return ComponentPrediction(
            value, sds, headroom, alternatives, np.max(log_chances, axis=0) if log_chances else None
        )

    def sd_covariates(self, points: Points, distance: Array) -> Array:
        """Logarithms that rise with the posterior sd: of the prior's own, apart from single inputs, and of distance."""
        prior = sum(kernel.diagonal(points) for kernel in self.process.kernels if not isinstance(kernel, Additive))
        return np.column_stack([np.ones(len(points)), np.log(prior), np.log1p(np.square(distance) / points.x.shape[1])])


@dataclass(frozen=True)
class Calibration:
    """What the results that were predicted first say of one loss's errors."""

    scale: float  # its real sd, for each unit of the posterior's
    bound_sds: float  # its bounds are this many real sds from the prediction
    # Where results have fallen further out, the bounds are widened by the lesser of these: further sds, or an amount.
    further_sds: float = 0.0
    further_amount: float = 0.0

    def reach(self, sd: Array) -> Array:
        """From a prediction to its bound, given its sd before calibration."""
        return np.asarray(
            self.bound_sds * self.scale * sd + np.minimum(self.further_sds * self.scale * sd, self.further_amount)
        )


@dataclass
class Forecast:
    """One loss in some scenarios. Each is `value` give or take `sd`; or, with some `chance`, `other` likewise."""

    value: Array
    sd: Array
    chance: Array
    other: Array
    lower: Array
    upper: Array
    skew: Array  # the sd is greater upward by this share, and less downward

    def toward(self, levels: Array | float) -> "Forecast":
        """With the sd on the side of these levels."""
        return replace(self, sd=self.sd * (1 + np.where(levels > self.value, self.skew, -self.skew)))

    def __getitem__(self, rows: Array | slice) -> "Forecast":
        return Forecast(*(each[rows] for each in vars(self).values()))

    def __setitem__(self, rows: Array | slice, new: "Forecast") -> None:
        for name, values in vars(new).items():
            getattr(self, name)[rows] = values

    @classmethod
    def known(cls, losses: Array) -> "Forecast":
        nothing = np.zeros(len(losses), dtype=np.float32)
        return cls(losses.copy(), nothing, nothing.copy(), losses.copy(), losses.copy(), losses.copy(), nothing.copy())


def as_valuation(names: Sequence[str], values: Sequence[Array]) -> dict[str, Array]:
    """The columns `loss` and `loss:<name>`, from each component's values."""
    parts = {COMPONENT + name: each for name, each in zip(names, values, strict=True) if name != REMAINDER}
    return {"loss": np.asarray(sum(values))} | parts


def loss_of(function: Function | None, valuation: Columns) -> Array:
    if function is None:
        return valuation["loss"]
    with np.errstate(invalid="ignore"):
        return finite(np.asarray(function(valuation), dtype=float))


def forecast_of(
    names: Sequence[str], parts: Sequence[ComponentPrediction], function: Function | None, calibration: Calibration
) -> Forecast:
    """The components' errors are independent, and each is carried through the function by a chord."""
    valuation = as_valuation(names, [part.value for part in parts])
    value = loss_of(function, valuation)

    def effect(name: str, shift: Array, rows: Array | slice = slice(None)) -> Array:
        if function is None:
            return shift
        moved = take(valuation, rows)
        moved |= {key: moved[key] + shift for key in ("loss", COMPONENT + name) if key in moved}
        return np.asarray(loss_of(function, moved) - value[rows])

    chance, other, least, most = np.zeros((4, len(value)))
    variances, bound_variances = np.zeros((2, 2, len(value)))
    for name, part in zip(names, parts, strict=True):
        sds = part.sds
        if function is not None:
            moves = np.array([effect(name, side * _CHORD * sd) for side, sd in zip((-1, 1), sds, strict=True)])
            sds = np.maximum([-moves.min(axis=0), moves.max(axis=0)], 0) / _CHORD
        variances += np.square(sds)
        bound_variances += np.square(part.headroom * sds)
        for each in part.alternatives:
            shift, ends = (
                effect(name, each.shift, each.rows),
                [effect(name, at, each.rows) for at in (each.least, each.most)],
            )
            leads = each.chance * np.abs(shift) > chance[each.rows] * np.abs(other[each.rows])
            chance[each.rows[leads]], other[each.rows[leads]] = each.chance[leads], shift[leads]
            least[each.rows] += np.minimum(np.minimum(*ends), 0)
            most[each.rows] += np.maximum(np.maximum(*ends), 0)
    below, above = calibration.reach(np.sqrt(bound_variances))
    down, up = calibration.scale * np.sqrt(variances)
    skew = (up - down) / (up + down + 1e-300)
    return Forecast(value, (down + up) / 2, chance, value + other, value + least - below, value + most + above, skew)


@dataclass(frozen=True)
class LearntProxy:
    inputs: Inputs
    names: tuple[str, ...]  # of the components
    models: tuple[ComponentModel, ...]
    seen: Array  # (results, factors): the scenarios that it was learnt from
    calibration: Calibration  # of the total

    @property
    def factors(self) -> tuple[str, ...]:
        return self.inputs.factors

    def loss(self, factors: Columns) -> Array:
        return self.valuation(factors)["loss"]

    def valuation(self, factors: Columns) -> dict[str, Array]:
        """The columns `loss` and `loss:<name>`."""
        values = np.empty((len(self.models), length(factors)))
        for rows in slices(length(factors), CHUNK):
            points = self.inputs(as_matrix(take(factors, rows), self.factors))
            values[:, rows] = [model.value(points) for model in self.models]
        return {name: infinite(each) for name, each in as_valuation(self.names, list(values)).items()}

    def predict(self, values: Array, *, rough: bool = False) -> list[ComponentPrediction]:
        """For scenarios (scenarios, factors). With `rough`, the sds are approximate."""
        points = self.inputs(values)
        distance = self.distance(points) if rough else None
        return [model.predict(points, distance) for model in self.models]

    def estimate(self, factors: Columns, *, method: str = "", prudence: float = 1.0) -> Estimate:
        """The bounds are statistical: a multiple of the sd that has held for the results so far."""
        calibration = replace(self.calibration, scale=prudence * self.calibration.scale)
        total, outside = Forecast.known(np.zeros(length(factors))), self.outside(factors)
        values = np.empty((len(self.models), length(factors)))
        for rough in (True, False):
            chosen = np.flatnonzero(outside != rough)
            for rows in (chosen[part] for part in slices(len(chosen), CHUNK)):
                parts = self.predict(as_matrix(take(factors, rows), self.factors), rough=rough)
                total[rows] = forecast_of(self.names, parts, None, calibration)
                values[:, rows] = [part.value for part in parts]
        components = {name: infinite(each) for name, each in zip(self.names, values, strict=True) if name != REMAINDER}
        loss, lower, upper = map(infinite, (total.value, total.lower, total.upper))
        return Estimate(loss, lower, upper, components, outside=outside, extrapolates=True)

    def outside(self, factors: Columns) -> Array:
        """Whether a factor is beyond all the results, or their mix is further from them than any result is."""
        values = as_matrix(factors, self.factors)
        beyond = (values < self.seen.min(axis=0)) | (values > self.seen.max(axis=0))
        furthest = self.distance(self.inputs(self.seen)).max() * (1 + 1e-9)
        return np.asarray(beyond.any(axis=1) | (self.distance(self.inputs(values)) > furthest))

    def distance(self, points: Points) -> Array:
        """Mahalanobis's, from the centre, as the results are spread."""
        return np.asarray(np.linalg.norm(points.x @ self._unmixing, axis=1))

    @cached_property
    def _unmixing(self) -> Array:
        seen = compressed(self.inputs(self.seen).x)
        moments = seen.T @ seen / len(seen) + 0.01 * np.eye(seen.shape[1])
        return np.asarray(np.linalg.inv(np.linalg.cholesky(moments)).T)


SAVED_KINDS: dict[str, Any] = {
    "learnt": LearntProxy,
    "learned inputs": Inputs,
    "learned scaling": Scaling,
    "learnt calibration": Calibration,
    "learnt component": ComponentModel,
    "learnt process": Process,
    "learnt discrepancy": Discrepancy,
    "learnt warp": Warp,
    "learnt additive kernel": Additive,
    "learnt quadratic kernel": Quadratic,
    "learnt matern kernel": Matern,
    "learned product": Product,
    "learnt hinge": Hinge,
    "learnt step": Step,
    "learnt region": Region,
}
