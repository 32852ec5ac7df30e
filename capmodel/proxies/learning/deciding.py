"""Chooses the scenarios whose results will most narrow a figure."""

import numpy as np
from scipy import special

from capmodel.arrays import Array
from capmodel.proxies.learning.exploring import capped, systematic
from capmodel.proxies.learning.field import Belief
from capmodel.proxies.learning.population import Population
from capmodel.proxies.learning.proxy import LearnedProxy

_CANDIDATES = 600


def deciding(
    belief: Belief, population: Population, proxy: LearnedProxy, free: Array, count: int, rng: np.random.Generator
) -> Array:
    """Up to `count` members, from those that are `free`."""
    undecided = belief.undecided[free[belief.undecided]]
    if count <= 0:
        return undecided[:0]
    if len(undecided) <= count:
        return np.concatenate([undecided, _nearest_misses(belief, free, undecided, count - len(undecided))])
    # The chance of being misplaced: through the process's error, and through a jump that reaches across the figure.
    mass = belief.mass[undecided]
    slipping = mass * special.stdtr(4, -np.minimum(belief.scores(undecided), 1e6))
    reaches = (belief.least[undecided] < belief.focus.max()) & (belief.most[undecided] > belief.focus.min())
    jumping = mass * belief.chance[undecided] * reaches
    edge_count = min(round(count * jumping.sum() / (jumping.sum() + slipping.sum())), round(0.7 * count))
    edges = systematic(capped(np.sqrt(jumping), edge_count), rng)
    slipping[edges] = 0
    rest = count - len(edges)
    if len(undecided) <= 3 * count or rest > _CANDIDATES // 2:
        return undecided[np.union1d(edges, np.argsort(-slipping, kind="stable")[:rest])]
    candidates = systematic(capped(slipping, min(_CANDIDATES, len(undecided) // 2)), rng)
    covariance = proxy.process.covariance(proxy.inputs(population.take(undecided[candidates])))
    chosen: Array = np.union1d(edges, candidates[_most_telling(covariance, rest)])
    return undecided[chosen]


def _nearest_misses(belief: Belief, free: Array, taken: Array, count: int) -> Array:
    """The members that only just escape being undecided. A failed bound would do most harm there."""
    members = np.setdiff1d(np.flatnonzero(free), taken, assume_unique=True)
    return members[np.argsort(belief.gaps(members), kind="stable")[:count]]


def _most_telling(covariance: Array, count: int) -> Array:
    """Greedily, the points whose results remove the most of the sum of all their sds."""
    sd = np.sqrt(covariance.diagonal())
    left = (covariance / sd / sd[:, None]).astype(np.float32)
    chosen: list[int] = []
    for _ in range(min(count, len(left))):
        own = np.maximum(left.diagonal(), 1e-4)
        gains = np.einsum("ij,ij,j->i", left, left, 1 / np.sqrt(own)) / own
        gains[chosen] = -1
        best = int(gains.argmax())
        chosen.append(best)
        # No covariance can be larger than this. Rounding says otherwise once little is left, and would feed on itself.
        most = np.sqrt(own * own[best])
        shared = np.clip(left[best], -most, most)
        left -= np.outer(shared, shared / own[best])
    return np.array(chosen, dtype=int)
