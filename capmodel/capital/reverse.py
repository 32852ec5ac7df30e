"""Reverse stress: the likeliest scenarios that lose a given amount, and the chance of each way of losing it.

A scenario is a point in the space of the independent standard normals behind it, where the likeliest is the nearest to
the centre: the design point of Hasofer and Lind (1974), Exact and invariant second-moment code format. Points are the
columns of an array (dimension, points).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from capmodel.arrays import Array

# In standard deviations. The chance of anything farther is below 1e-18.
REACH = 9.0
MOST_WAYS = 8
# Draws at each of these multiples of the usual spread give the search its starts. The last is a last resort.
_SPREADS, _DRAWS = (1.0, 1.6, 2.5, 4.0), 2_048
# Beyond this distance the lesser spreads give hardly a start, so the last is used even if a way is known.
_REMOTE = 6.0
_MOST_REPEATS = 2
# A start that goes this far toward a known way's point belongs to that way.
_EXPLAINED = 0.8
_FIRST_STEP, _LAST_STEP, _MOST_STEPS = 0.3, 1e-3, 60
_TURNS = np.array([1.0, 0.5, 0.2, 0.05])
_SHRINKS = 1 - np.array([1e-6, 1e-4, 1e-3, 0.01, 0.04, 0.15, 0.4])
_NUDGES, _FACES, _SECTIONS = 12, 4, 16
_SAMPLES = 8_192


@dataclass(frozen=True)
class Region:
    """The points whose loss is the amount or more."""

    loss: Callable[[Array], Array]
    amount: float
    dimension: int

    def holds(self, points: Array) -> Array:
        return np.asarray(self.loss(points) >= self.amount)

    def edge(self, point: Array, rounds: int) -> Array:
        """Its first point on the way from the centre to this one, which is inside it."""
        outside, inside = 0.0, 1.0
        for _ in range(rounds):
            scales = np.linspace(outside, inside, _SECTIONS + 1)
            first = int(np.append(self.holds(np.outer(point, scales[1:-1])), True).argmax())
            outside, inside = scales[first], scales[first + 1]
        return point * inside


def design_points(region: Region, rng: np.random.Generator) -> list[Array]:
    """The likeliest point of each separate way, the nearest first. It is a search: a narrow way can escape it."""
    centre = np.zeros(region.dimension)
    if region.holds(centre[:, None])[0]:
        return [centre]
    ways: list[Array] = []
    for spread in _SPREADS:
        if ways and spread == _SPREADS[-1] and min(map(_size, ways)) < _REMOTE:
            break
        draws = np.clip(spread * rng.standard_normal((region.dimension, _DRAWS)), -REACH, REACH)
        starts, repeats = draws[:, region.holds(draws)], 0
        while starts.size and repeats < _MOST_REPEATS and len(ways) < MOST_WAYS:
            explained = depths(ways, starts).max(axis=0) if ways else np.linalg.norm(starts, axis=0)
            pick = int(explained.argmin())
            if ways and explained[pick] >= _EXPLAINED:
                break
            point = _descend(region, starts[:, pick], ways, rng)
            starts = np.delete(starts, pick, axis=1)
            same = next((at for at, way in enumerate(ways) if _joined(region, way, point)), None)
            if same is None and _size(point) <= REACH:
                ways.append(point)
                continue
            repeats += 1
            if same is not None:
                ways[same] = min(ways[same], point, key=_size)
    return sorted((region.edge(way, 10) for way in ways), key=_size)


def other_way(region: Region, without: Region, rng: np.random.Generator) -> Array | None:
    """The likeliest point of `without`, a region in which some risks stay at their base, brought to the true edge."""
    for point in design_points(without, rng)[:1]:
        farther = np.outer(point, (1.0, 1.1, 1.3))
        for inside in farther.T[region.holds(farther)][:1]:
            return region.edge(inside, 10)
    return None


def depths(ways: Sequence[Array], points: Array) -> Array:
    """(ways, points): how far each point goes toward each way's own, which is at 1. It belongs to the deepest."""
    toward = np.array(ways)
    return np.asarray(toward @ points / np.maximum((toward**2).sum(axis=1), 1e-300)[:, None])


def _size(point: Array) -> float:
    return float(np.linalg.norm(point))


def _cosine(one: Array, other: Array) -> float:
    return float(one @ other) / (_size(one) * _size(other))


def _descend(region: Region, start: Array, known: Sequence[Array], rng: np.random.Generator) -> Array:
    """Turn the point about the centre for as long as that brings the region's edge nearer."""
    point, step = region.edge(start, 4), _FIRST_STEP
    faces: list[Array] = []
    for _ in range(_MOST_STEPS):
        if step < _LAST_STEP or any(_cosine(way, point) > 0.98 and _size(way) <= _size(point) for way in known):
            break
        nearby = point + step * rng.standard_normal(len(point))
        faces = [_gradient(region, nearby, 1e-4 * step), *faces][:_FACES]
        turned = _turned(point, _gradient(region, point, step), faces, step, rng)
        tried = (turned[:, None, :] * _SHRINKS[:, None]).reshape(region.dimension, -1)
        loss = region.loss(tried).reshape(len(_SHRINKS), -1)
        inside = np.flatnonzero((loss >= region.amount).any(axis=1))
        if not len(inside):
            step /= 2
            continue
        nearest = inside[-1]
        point = region.edge(turned[:, np.nanargmax(loss[nearest])] * _SHRINKS[nearest], 5)
    return point


def _gradient(region: Region, point: Array, step: float) -> Array:
    """Its direction alone, as a column; 0 if the loss is flat."""
    moves = step * np.eye(len(point))
    loss = region.loss(point[:, None] + np.hstack([moves, -moves]))
    ahead, behind = np.nan_to_num(loss, posinf=1e30, neginf=-1e30).reshape(2, -1)
    return np.asarray((ahead - behind)[:, None] / (_size(ahead - behind) or 1.0))


def _turned(point: Array, slope: Array, faces: Sequence[Array], step: float, rng: np.random.Generator) -> Array:
    """Points as far out as this one, to try in its place.

    Some turn toward the `slope`, which serves a smooth loss. At a kink the best point lies in the span of the
    gradients on its `faces`, so some are drawn there. For a jump, some are drawn among the coordinates that matter.
    """
    radius, column = _size(point), point[:, None]
    uphill = column + _TURNS * (radius * slope - column)
    span = linalg.orth(np.hstack(faces), rcond=1e-6)
    within = span @ (span.T @ column + step * radius * _nudges(span.shape[1], rng))
    matters = slope != 0
    among = matters * (column + step * radius * _nudges(len(point), rng) / np.sqrt(max(matters.sum(), 1)))
    anywhere = column * (1 + step * _nudges(len(point), rng))
    turned = np.hstack([uphill, within, among, anywhere])
    return np.asarray(turned * radius / np.maximum(np.linalg.norm(turned, axis=0), 1e-300))


def _nudges(dimension: int, rng: np.random.Generator) -> Array:
    """From none at all to half a standard normal."""
    return rng.standard_normal((dimension, _NUDGES)) * np.linspace(0, 0.5, _NUDGES)


def _joined(region: Region, one: Array, other: Array) -> bool:
    """Two points are one way if the arc between them, a little beyond the farther, stays in the region."""
    if _cosine(one, other) > 0.98:
        return True
    shares = np.linspace(0, 1, 17)[1:-1]
    arc = np.outer(one / _size(one), shares) + np.outer(other / _size(other), 1 - shares)
    arc *= 1.01 * max(_size(one), _size(other)) / np.maximum(np.linalg.norm(arc, axis=0), 1e-300)
    return bool(region.holds(arc).all())


@dataclass(frozen=True)
class Probabilities:
    """Of a loss of the amount or more, as columns of `Figure`'s fields: one entry for each way, and a last for all."""

    value: Array
    standard_error: Array  # of sampling
    ci_lower: Array  # 95%, for sampling and proxy error together
    ci_upper: Array


def probabilities(
    region: Region, ways: Sequence[Array], rng: np.random.Generator, margin: Callable[[Array], Array] | None = None
) -> Probabilities:
    """By importance sampling about each way's point, and about the centre in case a way was missed.

    Each draw is weighted against the whole mixture: Owen and Zhou (2000), Safe and effective importance sampling.
    """
    centres = np.array([np.zeros(region.dimension), *ways])
    sums, variances = np.zeros((2, 3, len(ways) + 1))
    for centre in centres:
        points = centre[:, None] + rng.standard_normal((region.dimension, _SAMPLES))
        log_ratios = centres @ points - (centres**2).sum(axis=1)[:, None] / 2
        weights = np.exp(-special.logsumexp(log_ratios, axis=0))
        loss, off = region.loss(points), margin(points) if margin else 0.0
        lost = np.array([loss, loss - off, loss + off]) >= region.amount
        terms = weights * (lost[:, None, :] & memberships(ways, points))
        sums += terms.mean(axis=2)
        variances += terms.var(axis=2) / _SAMPLES
    errors = np.sqrt(variances)
    lower, upper = sums[1] - 1.96 * errors[1], sums[2] + 1.96 * errors[2]
    return Probabilities(np.minimum(sums[0], 1.0), errors[0], np.clip(lower, 0, 1), np.clip(upper, 0, 1))


def memberships(ways: Sequence[Array], points: Array) -> Array:
    """(ways + 1, points): whether each point belongs to each way. All belong to the last row."""
    deepest = depths(ways, points).argmax(axis=0)
    return np.vstack([deepest == np.arange(len(ways))[:, None], np.ones(points.shape[1], dtype=bool)])
