"""Starts from an earlier proxy.

A quarter's market moves shift the base of each factor, and so every strike, and the book grows. So each of a learnt
prior's components is first aligned with today's results. Its latent values, at the points to which that moves them,
then join today's as evidence, from which they differ by a discrepancy whose size is learnt. They are that proxy's own
predictions, so a chain of priors has one discrepancy and a bounded size. Its steps are taken out of them, since a
slight move would put some on the wrong side, and are placed and sized by today's results alone. Any other prior is one
more input.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from capmodel.arrays import Array
from capmodel.errors import InputError, some
from capmodel.formula import Formula
from capmodel.proxies.learning.anomalies import robust_sd
from capmodel.proxies.learning.constants import Constants
from capmodel.proxies.learning.gp import Discrepancy, Process
from capmodel.proxies.learning.inputs import Inputs, Points, Scaling, as_columns, guide_loss
from capmodel.proxies.learning.kernels import initial_kernels
from capmodel.proxies.learning.proxy import CHUNK, RUIN, ComponentModel, LearntProxy
from capmodel.proxies.learning.terms import Product, Step, Term
from capmodel.proxies.learning.training import ComponentFit

_ALIGNMENT_STEPS, _LENGTHS = 5, (1.0, 0.4, 0.0)


@dataclass(frozen=True)
class Alignment:
    """Today's component is taken to be level + volume × the earlier one at shift + stretch × x."""

    shift: Array
    stretch: Array
    volume: float
    level: float


def inputs_for(factors: tuple[str, ...], sample: Array, prior: Any) -> Inputs:
    """From a sample (scenarios, factors). A learnt prior's guide and scales are kept where they still suit."""
    if not isinstance(prior, LearntProxy):
        return guided_inputs(factors, sample, prior)
    guide = prior.inputs.guide
    usable = set(_read_by(guide)) & set(prior.factors) <= set(factors)
    return _with_scales_of(guided_inputs(factors, sample, guide if usable else None), prior.inputs)


def guided_inputs(factors: tuple[str, ...], sample: Array, guide: Any) -> Inputs:
    if guide is None:
        return Inputs(factors, Scaling.of(sample))
    if isinstance(guide, Formula):
        guide.columns(factors)
    elif absent := [name for name in _read_by(guide) if name not in factors]:
        raise InputError(f"the prior reads {some(absent)}, which the model does not. Give a prior on its factors.")
    guided = guide_loss(guide, as_columns(sample, factors))
    known = np.isfinite(guided)
    if known.mean() < 0.9:
        raise InputError(f"the prior's loss is not a finite number in {1 - known.mean():.0%} of the scenarios.")
    return Inputs(
        factors, Scaling.of(np.column_stack([sample, np.where(known, guided, np.median(guided[known]))])), guide
    )


def _read_by(guide: Any) -> tuple[str, ...]:
    return tuple(guide.names if isinstance(guide, Formula) else getattr(guide, "factors", ()))


def _with_scales_of(inputs: Inputs, earlier: Inputs) -> Inputs:
    now, then = inputs.scaling, earlier.scaling
    centre, gain, knots = now.centre.copy(), now.gain.copy(), now.knots.copy()
    for old, new in _shared(earlier, inputs):
        ratio = then.gain[old] / now.gain[new]
        if 1 / 3 < ratio < 3 and abs(now.centre[new] - then.centre[old]) * then.gain[old] < 3:
            centre[new], gain[new] = then.centre[old], then.gain[old]
            knots[new] = now.knots[new] * ratio + (now.centre[new] - centre[new]) * gain[new]
    return replace(inputs, scaling=Scaling(centre, gain, knots))


def _shared(earlier: Inputs, inputs: Inputs) -> list[tuple[int, int]]:
    """The positions, then and now, of the inputs that move in both."""
    then, now = ([*each.factors, *([None] if each.guide is not None else [])] for each in (earlier, inputs))
    pairs = [(old, now.index(name)) for old, name in enumerate(then) if name in now]
    return [(old, new) for old, new in pairs if earlier.scaling.gain[old] and inputs.scaling.gain[new]]


class Inheritance:
    """An earlier proxy, seen from today's inputs. An input that either lacks is held at its centre."""

    def __init__(self, prior: LearntProxy, inputs: Inputs, constants: Constants) -> None:
        self.prior, self._inputs, self._constants = prior, inputs, constants
        then, now = prior.inputs.scaling, inputs.scaling
        alike = [
            (old, new)
            for old, new in _shared(prior.inputs, inputs)
            if (then.centre[old], then.gain[old]) == (now.centre[new], now.gain[new])
        ]
        self._position = dict(alike)
        self._inherited: dict[str, tuple[Array, Array, Array, Array]] = {}  # `_latent_values`, by component
        self._turn = np.zeros((len(now.gain), len(then.gain)))  # earlier points are today's times this
        for old, new in alike:
            self._turn[new, old] = 1

    def values(self, points: Points) -> Array:
        """(components, points): its predictions, apart from its regions."""
        earlier = self._earlier(points.x)
        return np.array([replace(model, regions=()).value(earlier) for model in self.prior.models])

    def region_members(self) -> list[Array]:
        """For each of its regions, the few members with the largest excess, as today's compressed points."""
        regions = [region for model in self.prior.models for region in model.regions]
        return [each.members[np.argsort(-np.abs(each.excess), kind="stable")[:8]] @ self._turn.T for each in regions]

    def resembles(self, points: Points, totals: Array) -> bool:
        expected = self.values(points).sum(axis=0)
        if len(totals) < 5 or not (np.ptp(expected) and np.ptp(totals)):
            return False
        ranks = np.argsort(np.argsort([expected, totals], kind="stable"), kind="stable")
        return bool(np.asarray(np.corrcoef(ranks))[0, 1] >= self._constants.least_correlation)

    def start(self, name: str, points: Points, results: Array, *, same_model: bool) -> ComponentModel | None:
        """A model from which to fit this component, if the prior has one like it.

        On the very same model its results come as they are, so nothing is moved and no discrepancy is added.
        """
        if name not in self.prior.names:
            return None
        model = self.prior.models[self.prior.names.index(name)]
        process, inputs = model.process, len(self._turn)
        if model.warp.floor == model.warp.cap is not None:
            return None
        if same_model:
            still, x = Alignment(np.zeros(inputs), np.ones(inputs), 1.0, 0.0), process.x @ self._turn.T
            warp = replace(model.warp, offset=self._turn @ model.warp.offset)
            return ComponentModel(
                self._process(process, still, x, process.latent, process.noise, process.discrepancy), warp
            )
        usable = np.abs(results) < RUIN
        alignment = self._alignment(replace(model, regions=()), points.x[usable], results[usable])
        if not alignment.volume > 0:
            return None
        if name not in self._inherited:
            self._inherited[name] = self._latent_values(process)
        x, latent, noise, moves = self._inherited[name]
        discrepancy = Discrepancy(moves, np.log(np.full(len(process.kernels) + 2, 0.003)))
        process = self._process(
            process, alignment, (x - alignment.shift) / alignment.stretch, latent, noise, discrepancy
        )
        warp, offset = model.warp, self._turn @ model.warp.offset
        centre = alignment.level + alignment.volume * (warp.centre + warp.scale * float(offset @ alignment.shift))
        scale = alignment.volume * warp.scale
        return ComponentModel(
            process, replace(warp, centre=centre, scale=scale, offset=offset * alignment.stretch, floor=None, cap=None)
        )

    def realigned(self, name: str, fit: ComponentFit, points: Points, results: Array) -> ComponentFit:
        """With the prior's latent values and warp moved to suit all the results so far."""
        start, process = self.start(name, points, results, same_model=False), fit.warped.process
        if start is None or not process.inherited:
            return fit
        process = replace(process, x=np.vstack([start.process.x, process.x[process.inherited :]]))
        return replace(fit, warped=replace(fit.warped, process=process, warp=start.warp))

    def _earlier(self, x: Array) -> Points:
        return Points(x @ self._turn, self.prior.inputs.scaling.knots)

    def _slopes(self, function: Callable[[Points], Array], x: Array) -> Array:
        """(points, inputs), by differences so short that they all but never span a step."""
        nudged = x + 1e-4 * np.eye(x.shape[1] + 1, x.shape[1])[:, None, :]
        parts = np.array_split(nudged.reshape(-1, x.shape[1]), 1 + nudged[..., 0].size // CHUNK)
        values = np.concatenate([function(self._earlier(part)) for part in parts]).reshape(-1, len(x))
        return np.asarray((values[:-1] - values[-1]).T / 1e-4)

    def _alignment(self, model: ComponentModel, x: Array, results: Array) -> Alignment:
        """The most probable, by Gauss–Newton steps. Cauchy's weights keep a surprise from swaying it."""
        constants, inputs = self._constants, x.shape[1]
        level, volume = _line_by_medians(model.value(self._earlier(x)), results)
        theta = np.concatenate([[level, volume], np.zeros(2 * inputs)])
        sds = np.concatenate([[np.inf, np.inf], np.repeat([constants.shift_sd, constants.stretch_sd], inputs)])
        own = np.square(model.predict(self._earlier(x)).sds.mean(axis=0) * volume)

        def residuals(theta: Array) -> tuple[Array, Array, Array]:
            moved = x * (1 + theta[2 + inputs :]) + theta[2 : 2 + inputs]
            value = model.value(self._earlier(moved))
            return results - theta[0] - theta[1] * value, value, moved

        for _ in range(_ALIGNMENT_STEPS if constants.market_move and volume > 0 else 0):
            errors, value, moved = residuals(theta)
            variance = own + max(robust_sd(errors), 0.003 * model.warp.scale * volume) ** 2
            weights = 1 / (variance + np.square(errors) / 4)
            slopes = theta[1] * self._slopes(model.value, moved)
            jacobian = np.column_stack([np.ones(len(x)), value, slopes, slopes * x])
            hessian = jacobian.T @ (weights[:, None] * jacobian) + np.diag(sds**-2.0 + 1e-12)
            step = np.linalg.solve(hessian, jacobian.T @ (weights * errors) - theta / sds**2)
            costs = [
                2 * np.log1p(np.square(residuals(theta + length * step)[0]) / (4 * variance)).sum()
                + np.square((theta + length * step) / sds).sum() / 2
                for length in _LENGTHS
            ]
            theta = theta + _LENGTHS[int(np.argmin(costs))] * step
        return Alignment(theta[2 : 2 + inputs], 1 + theta[2 + inputs :], float(theta[1]), float(theta[0]))

    def _latent_values(self, process: Process) -> tuple[Array, Array, Array, Array]:
        """Its points, and there its continuous part, that part's variance, and `Discrepancy.moves`.

        Its own results come before those that it inherited, and either kind is thinned evenly.
        """
        most = self._constants.most_inherited
        older, own = np.split(np.arange(len(process)), [process.inherited])
        own = _thinned(own, most)
        rows = np.concatenate([_thinned(older, most - len(own)), own])
        x = process.x[rows] @ self._turn.T
        earlier = self._earlier(x)

        def continuous(points: Points) -> Array:
            steps = process.sum_of_terms(points.x) - process.sum_of_terms(points.x, inherited=len(points))
            return np.asarray(process.mean(points) - steps)

        noise = np.square(process.sd(earlier))
        noise[(rows >= process.inherited) & (earlier.x == process.x[rows]).all(axis=1)] = 0
        slopes = self._slopes(continuous, x) * self._constants.market_move
        moves = np.hstack([slopes, self._constants.stretch_sd / self._constants.shift_sd * slopes * x])
        return x, continuous(earlier), np.maximum(noise, np.minimum(process.noise[rows], 1e3)), moves

    def _process(
        self,
        process: Process,
        alignment: Alignment,
        x: Array,
        latent: Array,
        noise: Array,
        discrepancy: Discrepancy | None,
    ) -> Process:
        """With the earlier hyperparameters and terms on today's inputs. A new input starts with the usual weights."""
        then, now = list(self._position), list(self._position.values())
        initial = initial_kernels(x.shape[1], kinks=len(process.kernels) > 4)
        kernels = []
        for earlier, fresh in zip(process.kernels, initial, strict=True):
            theta = np.append(fresh.theta[: x.shape[1]], earlier.theta[process.x.shape[1] :])
            theta[now] = earlier.theta[then]
            kernels.append(replace(earlier, theta=theta))
        terms = tuple(filter(None, (self._term(term, alignment) for term in process.terms)))
        return Process(tuple(kernels), terms, self._inputs.scaling.knots, x, latent, noise, discrepancy)

    def _term(self, term: Term, alignment: Alignment) -> Term | None:
        def carried(planes: Array) -> Array:
            slopes = self._turn @ planes[:-1]
            return np.concatenate([(slopes.T * alignment.stretch).T, [planes[-1] + alignment.shift @ slopes]])

        read = (term.first, term.second) if isinstance(term, Product) else term.inputs
        if not set(read) <= self._position.keys():
            return None
        inputs = tuple(self._position[at] for at in read)
        if isinstance(term, Product):
            return Product(inputs[0], inputs[1], term.size)
        length = np.linalg.norm(carried(term.plane)[:-1])
        term = replace(term, plane=carried(term.plane) / length, inputs=inputs)
        if isinstance(term, Step) and term.plane_root is not None:
            profile = None if term.profile is None else carried(term.profile)
            return replace(term, plane_root=carried(term.plane_root) / length, profile=profile)
        return term


def _line_by_medians(expected: Array, results: Array) -> tuple[float, float]:
    """The level and the slope that take the one to the other."""
    low, high = np.array_split(np.argsort(expected, kind="stable")[len(expected) % 2 :], 2)
    rises = expected[high] - expected[low]
    if not (rises > 0).any():
        return 0.0, 0.0
    slope = float(np.median((results[high] - results[low])[rises > 0] / rises[rises > 0]))
    return float(np.median(results - slope * expected)), slope


def _thinned(indices: Array, most: int) -> Array:
    return np.asarray(indices[np.linspace(0, len(indices) - 1, min(most, len(indices))).astype(int)])
