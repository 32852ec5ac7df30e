"""Finds the kinks, jumps and products that the smooth parts of the process explain badly.

Options, guarantees and defaults put kinks and jumps across planes that need not follow any one factor. A smooth
process pays for each with many runs; named as a term, it costs a few. The search is projection pursuit (Friedman
and Stuetzle, 1981, Projection pursuit regression).
"""

from dataclasses import replace
from itertools import combinations

import numpy as np

from capmodel.arrays import Array
from capmodel.proxies.learning import covariance as cov
from capmodel.proxies.learning.process import Process, inverse_root, total_covariance, whitened
from capmodel.proxies.learning.remainder import Remainder
from capmodel.proxies.learning.terms import Break, Product, Term

_MOST_BREAKS, _MOST_PRODUCTS = 16, 40
_LEVELS = (0.015, 0.04, 0.09, 0.17, 0.28, 0.42, 0.58, 0.72, 0.83, 0.91, 0.96, 0.985)  # of the planes first tried
_ENOUGH = 110  # results


def revised(process: Process, *, search: bool, hint: Array | None = None) -> Process:
    """With each term refitted or dropped and, if `search`, new ones. `hint` marks results beyond a suspected plane."""
    due = [term for term in process.terms if search or isinstance(term, Break)]
    if not (search or due):
        return process
    whiteners = _whiteners(process, plain=search, robust=search and hint is None)
    whitener = whiteners[0]
    terms = list(process.terms)
    # A prior's breaks have proved themselves once, and are kept until many results speak against them.
    young = 0 < process.evidence.bare > len(process.evidence) - _ENOUGH
    for term in due:
        others = [each for each in terms if each is not term]
        rest = Remainder(process, whitener, others)
        refitted = rest.refitted(term)
        if rest.worth(refitted) > -6:
            terms = [*others, refitted]
        elif process.evidence.bare and isinstance(term, Break) and (young or rest.gain_of(refitted) > 3):
            terms = [*others, replace(refitted, size=term.size) if rest.can_place(term) else term]
        else:
            terms = others
    if search:
        terms = _with_ramps_as_jumps(process, whitener, terms + _new_breaks(process, whiteners, terms, hint))
        terms += _new_products(process, whitener, terms)
    return replace(process, terms=tuple(terms))


def _whiteners(process: Process, *, plain: bool, robust: bool) -> list[Array]:
    """For the covariance without the terms, but for their drift; and then, if asked, for a plain one.

    A process that has bent itself around a kink hides it from all but the true plane. With only its polynomial
    parts and noise it is a poorer judge, but leads to the plane from much further away.
    """
    evidence, old = process.evidence, process.evidence.old
    sites = cov.Sites(evidence.points)
    parts = cov.parts_among(process.kernel, sites, process.knots, process.columns)
    total = total_covariance(process.kernel, parts, sites, evidence.blur)
    if robust:
        # Or else a term would be found for the sake of one stray result.
        errors, sd = process.left_out()
        squares = np.square(evidence.signal(errors)).sum(axis=1)
        total[np.diag_indices_from(total)] += np.maximum(squares / (9 * np.mean(squares / sd**2) or 1) - sd**2, 0)
    if not plain:
        return [inverse_root(total - parts[-1])]
    polynomial = parts[0] + parts[2] + 1e-3 * sites.bends[0] @ sites.bends[0].T
    polynomial[:old, :old] += sum(np.exp(process.kernel.drift[at]) * parts[at][:old, :old] for at in (0, 2))
    noise = np.diag(np.square(sites.amplitude(process.kernel)))
    trial = whitened(inverse_root(polynomial + parts[-1] + 3e-3 * noise), evidence.signal())
    size = 3e-3 * max(float(np.vdot(trial, trial)) / len(trial), 1e-3)
    return [inverse_root(total - parts[-1]), inverse_root(polynomial + size * noise)]


def _new_breaks(process: Process, whiteners: list[Array], terms: list[Term], hint: Array | None) -> list[Term]:
    room = _MOST_BREAKS - sum(isinstance(term, Break) for term in terms)
    starts = _starts(process)
    if room <= 0 or not starts:
        return []
    shapes = np.array([start.shape(process.evidence.points) for start in starts]).T
    shapes[: process.evidence.bare] = 0
    white = [whitened(each, shapes) for each in whiteners]
    jumps = np.array([start.jumps for start in starts])
    untried = np.ones((2, len(starts)), dtype=bool)
    found: list[Term] = []
    for _ in range(3):
        judge, scout = (Remainder(process, each, terms + found) for each in whiteners)
        proposals = []
        for rest, columns, open_ in zip((judge, scout), white, untried, strict=True):
            gains = rest.gains(columns) * open_
            least = max(12 * rest.dearness, 0.7 * gains.max()) * np.where(jumps, 1, 0.5)
            for jump in (False, False, True):
                at = int(np.argmax(gains * open_ * (jumps == jump)))
                if gains[at] > least[at] and open_[at]:
                    proposals.append(rest.sharpened(starts[at]))
                    open_ &= [each.jumps != jump or each.inputs != starts[at].inputs for each in starts]
        if hint is not None and not found:
            plane = judge.plane(hint, np.arange(len(hint)) >= process.evidence.old, ())
            proposals += [plane, replace(plane, jumps=False, doubt=None)]
        tried = [judge.refitted(each) for each in proposals if not each.jumps or judge.worth(each) > -15]
        before = len(found)
        for term in sorted(tried, key=judge.worth, reverse=True)[:3]:
            if judge.worth(term) > 0:
                found.append(term)
                judge = Remainder(process, whiteners[0], terms + found)
        if len(found) == before or len(found) >= room:
            break
    return found


def _with_ramps_as_jumps(process: Process, whitener: Array, terms: list[Term]) -> list[Term]:
    """Two kinks close together can pass for a jump, but would not carry the doubt over where it lies."""
    kinks = [term for term in terms if isinstance(term, Break) and not term.jumps]
    for first, second in combinations(kinks, 2):
        cosine = float(first.normal @ second.normal)
        offsets = np.array([first.offset, np.sign(cosine) * second.offset])
        others = [term for term in terms if term is not first and term is not second]
        if abs(cosine) < 0.93 or np.ptp(offsets) > 0.6 or len(others) > len(terms) - 2:
            continue
        rest, both = (Remainder(process, whitener, each) for each in (others, terms))
        ramp = len(rest.points) * np.log(rest.squares / both.squares) - rest.price(first) - rest.price(second)
        middle = Break(first.normal, float(offsets.mean()), first.inputs, 1.0, True)
        beyond = middle.depth(rest.points) > 0
        if 0 < beyond.sum() < len(beyond):
            starts = (middle, rest.plane(beyond, np.abs(middle.depth(rest.points)) > 0.15, ()))
            jump = max((rest.refitted(start) for start in starts), key=rest.worth)
            terms = [*others, jump] if rest.worth(jump) > max(ramp, 0) else terms
    return terms


def _starts(process: Process) -> list[Break]:
    """Planes across each input, each sum and difference of the most telling inputs, and the loss's own slope."""
    points = process.evidence.points
    axes = np.eye(points.shape[1])
    telling = np.argsort(-process.kernel.relevance(), kind="stable")[:24]
    normals = list(axes[telling])
    normals += [axes[i] + sign * axes[j] for i, j in combinations(telling[:5], 2) for sign in (1, -1)]
    design = np.column_stack([points, np.ones(len(points))])
    slope = np.linalg.lstsq(design, process.evidence.outputs[:, 0], rcond=1e-8)[0][:-1]
    if slope.any():
        normals.append(slope * (np.abs(slope) > 0.1 * np.abs(slope).max()))
    starts = []
    for normal in normals:
        unit, inputs = normal / np.linalg.norm(normal), tuple(np.flatnonzero(normal).tolist())
        for level, cut in zip(_LEVELS, np.quantile(points @ unit, _LEVELS), strict=True):
            side = 1 if level > 0.5 else -1
            starts += [Break(side * unit, -side * cut, inputs, 1.0, jumps) for jumps in (False, True)]
    return starts


def _new_products(process: Process, whitener: Array, terms: list[Term]) -> list[Term]:
    points = process.evidence.points
    room = _MOST_PRODUCTS - sum(isinstance(term, Product) for term in terms)
    rest = Remainder(process, whitener, terms)
    promise = sum(np.square(points.T @ (pull[:, None] * points)) for pull in (whitener.T @ rest.residual).T)
    first, second = np.triu_indices(points.shape[1], 1)
    likely = np.argsort(-np.asarray(promise)[first, second], kind="stable")[:400]
    shapes = whitened(whitener, points[:, first[likely]] * points[:, second[likely]])
    found: list[Term] = []
    for _ in range(min(room, 6, len(likely))):
        best = likely[np.argmax(rest.gains(shapes))]
        product = rest.refitted(Product(int(first[best]), int(second[best]), 1.0))
        if rest.worth(product) <= 0:
            break
        found.append(product)
        rest = Remainder(process, whitener, terms + found)
    return found
