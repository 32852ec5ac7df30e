"""Starts from an earlier proxy.

Its results become evidence about the present loss, from which they differ by a drift whose size is learnt, part by
part (Kennedy and O'Hagan, 2000, Predicting the output from a complex computer code when fast approximations are
available). They are first replaced by that proxy's own predictions, so a chain of priors has one drift and a
bounded size. A quarter's market moves shift every strike. So if the first results show any such change, its kinks and
jumps are taken out of its results and handed on as terms, whose places and sizes are learnt from the present alone.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from capmodel.arrays import Array
from capmodel.errors import InputError, some
from capmodel.formula import Formula
from capmodel.proxies.learning.covariance import SLOPE, Kernel
from capmodel.proxies.learning.population import as_columns
from capmodel.proxies.learning.process import Evidence, Process
from capmodel.proxies.learning.proxy import Inputs, LearnedProxy, guide_loss
from capmodel.proxies.learning.scaling import Scaling
from capmodel.proxies.learning.terms import Break, Product, Term

_MOST_INHERITED = 420
_LEAST_CORRELATION = 0.7


def inputs_for(factors: tuple[str, ...], sample: Array, prior: Any) -> Inputs:
    """The inputs, from a sample (scenarios, factors). A prior that was not learnt is the guide."""
    guide = prior.inputs.guide if isinstance(prior, LearnedProxy) else prior
    if isinstance(guide, Formula) and guide is prior:
        guide.columns(factors)
    read = guide.names if isinstance(guide, Formula) else getattr(guide, "factors", ())
    if guide is not prior and set(read) & set(prior.factors) - set(factors):
        guide = None
    if guide is None:
        return Inputs(factors, Scaling.of(sample))
    if not isinstance(guide, Formula) and (absent := [name for name in read if name not in factors]):
        raise InputError(f"the prior reads {some(absent)}, which the model does not. Give a prior on its factors.")
    guided = guide_loss(guide, as_columns(sample, factors))
    known = np.isfinite(guided)
    if known.mean() < 0.9:
        raise InputError(f"the prior's loss is not a finite number in {1 - known.mean():.0%} of the scenarios.")
    guided = np.where(known, guided, np.median(guided[known]))
    return Inputs(factors, Scaling.of(np.column_stack([sample, guided])), guide)


def fresh_process(inputs: Inputs, evidence: Evidence) -> Process:
    kernel = Kernel.initial(evidence.points.shape[1])
    if inputs.guide is not None:
        kernel.by_input[SLOPE] -= 3
        kernel.by_input[SLOPE, -1] = 0
    return Process(kernel, inputs.scaling.knots, (), evidence)


class Inheritance:
    """An earlier proxy, seen from the present inputs. A factor that either lacks is held at its centre."""

    def __init__(self, prior: LearnedProxy, inputs: Inputs) -> None:
        self._prior, self._inputs = prior, inputs
        then, now = prior.inputs.scaling, inputs.scaling
        place = {name: at for at, name in enumerate(_names(inputs)) if now.gain[at] > 0}
        self._place = {
            at: place[name] for at, name in enumerate(_names(prior.inputs)) if name in place and then.gain[at]
        }
        # Earlier points are present points @ _turn + _shift.
        self._turn, self._shift = np.zeros((len(now.gain), len(then.gain))), np.zeros(len(then.gain))
        for old, new in self._place.items():
            self._turn[new, old] = then.gain[old] / now.gain[new]
            self._shift[old] = (now.centre[new] - then.centre[old]) * then.gain[old]

    def outputs(self, points: Array) -> Array:
        """Its predictions at present points, in its own standard units."""
        return self._prior.process.mean(points @ self._turn + self._shift)

    def pocket_members(self) -> list[Array]:
        """For each of its pockets, the deepest few members as present points, more or less."""
        deepest = [each.members[np.argsort(-np.abs(each.excess[:, 0]), kind="stable")] for each in self._prior.pockets]
        return [self._present(members[:8]) for members in deepest]

    def start(self, points: Array, results: Array, components: tuple[str, ...]) -> tuple[Process, Array, float] | None:
        """A process on its evidence, and the centre and spread that fit the first results; None if they disagree.

        `results` are (points, outputs), finite and in the model's units.
        """
        expected = self.outputs(points)
        if len(points) < 5 or not (expected[:, 0].std() and results[:, 0].std()):
            return None
        # Medians of slopes between far-apart results, which a surprise does not move.
        low, high = np.array_split(np.argsort(expected[:, 0], kind="stable")[len(points) % 2 :], 2)
        rises = expected[high, 0] - expected[low, 0]
        spread = float(np.median((results[high, 0] - results[low, 0])[rises > 0] / rises[rises > 0]))
        ranks = np.argsort(np.argsort([expected[:, 0], results[:, 0]], kind="stable"))
        if not spread > 0 or np.asarray(np.corrcoef(ranks))[0, 1] < _LEAST_CORRELATION:
            return None
        unmoved = self._unmoved(points, expected[:, 0], results[:, 0])
        spread = unmoved or spread
        old_points, old_outputs, blur = self._evidence(moved=not unmoved)
        if set(components) == set(self._prior.components):
            order = [0, *(1 + self._prior.components.index(name) for name in components)]
            expected, old_outputs = expected[:, order], old_outputs[:, order]
        else:
            split = _split(points, results / spread)
            expected = np.column_stack([points, expected[:, 0]]) @ split
            old_outputs = np.column_stack([old_points, old_outputs[:, 0]]) @ split
        gaps = results - spread * expected
        middle = np.argsort(gaps[:, 0], kind="stable")[len(gaps) // 4 : -(len(gaps) // 4)]
        evidence = Evidence(old_points, np.ascontiguousarray(old_outputs), blur, np.zeros(0), not unmoved)
        process = Process(self._kernel(moved=not unmoved), self._inputs.scaling.knots, self._terms(), evidence)
        return process, gaps[middle].mean(axis=0), spread

    def _unmoved(self, points: Array, expected: Array, results: Array) -> float | None:
        """The spread, if but for its volume the loss is as it was, to within the prior's own errors.

        A jump can move a long way before any of a few results shows it, so one is never taken to have stayed.
        """
        prior = self._prior
        if prior.process.jumps or len(points) < 15 or not prior.size:
            return None
        sd = prior.process.sd(points @ self._turn + self._shift) * prior.size / prior.spread
        spread, centre = np.polyfit(expected, results, 1, w=1 / sd)
        scores = np.abs(results - centre - spread * expected) / sd
        return (
            float(spread) if np.sqrt(np.mean(np.square(np.minimum(scores, 5 * abs(spread))))) < 1.7 * spread else None
        )

    def _present(self, earlier: Array) -> Array:
        points = np.zeros((len(earlier), len(self._turn)))
        for old, new in self._place.items():
            points[:, new] = (earlier[:, old] - self._shift[old]) / self._turn[new, old]
        return points

    def _evidence(self, *, moved: bool) -> tuple[Array, Array, Array]:
        """Its own results come before those it inherited; either kind is thinned evenly."""
        process = self._prior.process
        inherited, own = np.split(np.arange(len(process.evidence)), [process.evidence.old])
        own = _thinned(own, _MOST_INHERITED)
        kept = np.concatenate([_thinned(inherited, _MOST_INHERITED - len(own)), own])
        points = self._present(process.evidence.points[kept])
        earlier = points @ self._turn + self._shift
        blur = np.square(process.sd(earlier))
        if np.allclose(earlier, process.evidence.points[kept]):
            blur[-len(own) :] = 0
        outputs = process.mean_without_breaks(earlier) if moved else process.mean(earlier)
        return points, outputs, blur

    def _kernel(self, *, moved: bool) -> Kernel:
        earlier, initial = self._prior.process.kernel, Kernel.initial(len(self._turn))
        by_input = initial.by_input.copy()
        by_input[:, list(self._place.values())] = earlier.by_input[:, list(self._place)]
        return Kernel(by_input, earlier.overall, initial.drift if moved else initial.drift - 5)

    def _terms(self) -> tuple[Term, ...]:
        terms: list[Term] = []
        for term in self._prior.process.terms:
            if isinstance(term, Product) and {term.first, term.second} <= self._place.keys():
                terms.append(Product(self._place[term.first], self._place[term.second], term.size))
            elif isinstance(term, Break) and set(term.inputs) <= self._place.keys():
                terms.append(self._moved(term))
        return tuple(terms)

    def _moved(self, term: Break) -> Break:
        normal = self._turn @ term.normal
        scale = float(np.linalg.norm(normal))
        doubt = None if term.doubt is None else self._carried(term.doubt) / scale
        profile = None if term.profile is None else self._carried(term.profile)
        offset = float(term.offset + self._shift @ term.normal) / scale
        inputs = tuple(self._place[at] for at in term.inputs)
        return replace(term, normal=normal / scale, offset=offset, inputs=inputs, doubt=doubt, profile=profile)

    def _carried(self, lines: Array) -> Array:
        """Slopes and then a constant, from the earlier points to the present ones."""
        return np.concatenate([self._turn @ lines[:-1], [self._shift @ lines[:-1] + lines[-1]]])


def _names(inputs: Inputs) -> list[str | None]:
    return [*inputs.factors, *[None] * (inputs.guide is not None)]


def _thinned(indices: Array, most: int) -> Array:
    places: Array = np.linspace(0, len(indices) - 1, min(most, len(indices))).astype(int)
    return indices[places]


def _split(points: Array, results: Array) -> Array:
    """Coefficients (inputs + 1, outputs) that share a total among components, by the inputs and that total."""
    design = np.column_stack([points, results[:, 0]])
    design -= design.mean(axis=0)
    ridge = np.diag([*[0.1] * points.shape[1], 0])
    return np.linalg.solve(design.T @ design + ridge, design.T @ results)
