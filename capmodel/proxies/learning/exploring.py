"""Exploring: scenarios drawn with known probabilities, whatever the proxy thinks of them.

A proxy is most often wrong in a corner where several risks move together, or at the end of one risk's range.
So they lean toward both ends of each factor and each leading principal component, and into any watched
region, and are nowhere zero. Draws are systematic (Madow, 1949, On the theory of systematic sampling, II), which
spreads them evenly over the ends and keeps each scenario's probability exactly as stated.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from capmodel.arrays import Array
from capmodel.proxies.learning.inputs import Scaling, compressed
from capmodel.proxies.learning.pool import CandidatePool, Condition, ScenarioSource, survey
from capmodel.streams import stream

SAMPLE = 65_536
ANYWHERE, FACTOR_ENDS, PRINCIPAL_ENDS = "anywhere", "factor ends", "principal ends"
IDLE_ENDS, WATCH = "idle ends", "watch:"
BROAD = {ANYWHERE: 0.35, FACTOR_ENDS: 0.35, PRINCIPAL_ENDS: 0.3}  # for a first fit
POINTED = {ANYWHERE: 0.1, FACTOR_ENDS: 0.3, PRINCIPAL_ENDS: 0.6}  # for finding what a fit has missed

_END, _TIP = 0.04, 0.0007  # within an end, the probability is in proportion to 1 / (_TIP + probability beyond)
_IDLE_TIP, _PARTNER_TIP = 0.002, 0.02  # the same for an idle factor, and for the others that may have to move with it
_MOST_COMPONENTS = 6
_SURE_HITS = 3.0  # with this many expected, the chance of none is 5%


@dataclass(frozen=True)
class Exploration:
    rows: Array
    probabilities: Array  # of inclusion
    reasons: Array
    missed: dict[str, float]  # as `Explorer.missed`


class Explorer:
    """Draws from a pool held in memory, and remembers how likely each member was to be drawn."""

    def __init__(self, pool: CandidatePool) -> None:
        self._pool = pool
        values = pool.take(np.arange(len(pool)))
        # One row for each factor, so that each is contiguous.
        standard = np.ascontiguousarray(compressed(Scaling.of(values)(values)).T)
        self.probability = pool.mass / pool.mass.sum()
        self.effort = np.zeros(len(pool))  # the probabilities of all draws so far, summed
        self._strata: dict[str, Array] = {ANYWHERE: self.probability}
        self._position: dict[str, Array] = {ANYWHERE: np.zeros(len(pool))}
        self._outermost: dict[str, Array] = {}
        moving = standard[np.ptp(standard, axis=1) > 0]
        if len(moving):
            scores, strengths = _principal_scores(moving)
            self._add_ends(FACTOR_ENDS, moving, np.ones(len(moving)))
            self._add_ends(PRINCIPAL_ENDS, scores, strengths)
        for name, inside in pool.watched.items():
            self._add_watched(WATCH + name, inside)

    @property
    def watches(self) -> list[str]:
        return [stratum for stratum in self._strata if stratum.startswith(WATCH)]

    @cached_property
    def _nearness_to_ends(self) -> Array:
        """(factors, members), as `_beyond`."""
        values = self._pool.take(np.arange(len(self._pool)))
        return np.array([_beyond(column, self.probability) for column in values.T])

    def suspect(self, idle: Sequence[int]) -> None:
        """Make a stratum of these factors' ends, leaning to where some other factor is near an end as well."""
        beyond = self._nearness_to_ends
        rows = list(idle)
        own, partners = (beyond[rows] <= _END) / (_IDLE_TIP + beyond[rows]), 1 / (_PARTNER_TIP + beyond) ** 2
        others = 1 + partners.sum(axis=0) - partners[rows]
        share = self.probability * ((own if own.any() else 1) * others).sum(axis=0)
        self._strata[IDLE_ENDS] = share / share.sum()
        self._position[IDLE_ENDS] = self._position.get(FACTOR_ENDS, self._position[ANYWHERE])
        self._outermost[IDLE_ENDS] = beyond[rows].min(axis=0) <= 0.01

    def intensities(self, counts: Mapping[str, float]) -> tuple[Array, Array, Array]:
        """For about `counts[stratum]` draws in each stratum: each member's probability, its main stratum, and its
        position in an order that spreads a systematic sample over the ends."""
        strata = [stratum for stratum in self._strata if counts.get(stratum, 0) > 0] or [ANYWHERE]
        expected = np.array([counts.get(stratum, 1) * self._strata[stratum] for stratum in strata])
        home = expected.argmax(axis=0)
        position = np.array([self._position[stratum] for stratum in strata])[home, np.arange(len(home))]
        return capped(expected.sum(axis=0), round(sum(counts.values()))), np.array(strata)[home], home + position / 2

    def draw(self, counts: Mapping[str, float], rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Members, with their inclusion probabilities and their strata."""
        probabilities, strata, position = self.intensities(counts)
        members = systematic(probabilities, position, rng)
        self.effort += probabilities
        return members, probabilities[members], strata[members]

    def missed(self) -> dict[str, float]:
        """By stratum, the probability of the largest region there that had over a 5% chance of no exploring run.

        For the ends, the region is one within the outer 1% of any of those directions.
        """
        largest = {}
        for stratum, share in self._strata.items():
            members = np.flatnonzero((share > 0) & self._outermost.get(stratum, True) & (self.effort < 1))
            members = members[np.argsort(self.effort[members] / self.probability[members], kind="stable")]
            unlikely = np.cumsum(self.effort[members]) < _SURE_HITS
            largest[stratum] = float(self.probability[members[unlikely]].sum())
        return largest

    def _add_ends(self, stratum: str, scores: Array, strengths: Array) -> None:
        share, position, strongest = np.zeros((3, scores.shape[1]))
        outermost = self._outermost[stratum] = np.zeros(scores.shape[1], dtype=bool)
        size = max(1, int(_END * scores.shape[1]))
        for end in range(2 * len(scores)):
            inward = scores[end // 2] * (-1) ** end
            # Ties go by position, so that every processor chooses alike.
            members = np.flatnonzero(inward <= np.partition(inward, size - 1)[size - 1])
            members = members[np.argsort(inward[members], kind="stable")[:size]]
            beyond = np.cumsum(self.probability[members])
            outermost[members[beyond <= 0.01]] = True
            weight = self.probability[members] / (_TIP + beyond)
            if weight.any():
                weight *= strengths[end // 2] / weight.sum()
            share[members] += weight
            leads = weight > strongest[members]
            strongest[members[leads]] = weight[leads]
            position[members[leads]] = (end + np.flatnonzero(leads) / size) / (2 * len(scores))
        if share.any():
            self._strata[stratum] = share / share.sum()
            self._position[stratum] = position

    def _add_watched(self, stratum: str, inside: Array) -> None:
        """Half evenly, and half toward the ends that pass through the region."""
        even = self.probability * inside
        if not even.any():
            return
        ends = inside * sum(self._strata.get(each, self.probability) for each in (FACTOR_ENDS, PRINCIPAL_ENDS))
        share = even / even.sum() + ends / (ends.sum() or 1)
        self._strata[stratum] = share / share.sum()
        self._position[stratum] = self._position.get(PRINCIPAL_ENDS, self._position[ANYWHERE])


def _beyond(values: Array, probability: Array) -> Array:
    """For each, the probability of a value at least as far toward the nearer end."""
    _, level = np.unique(values, return_inverse=True)
    mass = np.bincount(level, probability)
    nearer: Array = np.minimum(np.cumsum(mass), np.cumsum(mass[::-1])[::-1])[level]
    return nearer


def _principal_scores(standard: Array) -> tuple[Array, Array]:
    """Scores (components, members) on the leading components of the correlation, and a strength for each."""
    unit = (standard - standard.mean(axis=1, keepdims=True)) / standard.std(axis=1, keepdims=True)
    variances, directions = np.linalg.eigh(unit @ unit.T / unit.shape[1])
    count = int(np.clip((variances > 1.05).sum(), 2, _MOST_COMPONENTS))
    return directions[:, ::-1][:, :count].T @ unit, np.sqrt(np.abs(variances[::-1][:count]))


def capped(weights: Array, count: float) -> Array:
    """Probabilities in proportion to the weights, none above 1, that sum to `count` if they can."""
    sure = np.zeros(len(weights), dtype=bool)
    while (rest := weights[~sure].sum()) > 0:
        probabilities = np.where(sure, 1.0, weights / rest * (count - sure.sum()))
        if probabilities.max() <= 1:
            return probabilities
        sure |= probabilities >= 1
    return sure.astype(float)


def systematic(probabilities: Array, position: Array, rng: np.random.Generator) -> Array:
    """Ascending indices, each drawn with its own probability, and spread evenly along `position`."""
    order = np.argsort(position, kind="stable")
    passed = np.floor(np.cumsum(probabilities[order]) + rng.random())
    return np.sort(order[np.diff(passed, prepend=0) > 0])


def explore(
    scenarios: ScenarioSource,
    count: int,
    *,
    seed: int,
    factors: Sequence[str] | None = None,
    watch: Mapping[str, Condition] | None = None,
    weights: Array | None = None,
) -> Exploration:
    """`count` distinct scenarios with which to audit any proxy. A third go to the watched regions, if any.

    The sum of 1 / probability over those found wanting is an unbiased count of all the distinct scenarios that are.
    """
    from threadpoolctl import threadpool_limits

    pool = survey(scenarios, factors, weights, watch or {})
    sample = pool.sample(SAMPLE, seed)
    with threadpool_limits(1):
        explorer = Explorer(sample)
    counts = dict.fromkeys(explorer.watches, count / 3 / max(1, len(explorer.watches)))
    rest = count - sum(counts.values())
    counts |= {stratum: rest * share for stratum, share in POINTED.items()}
    members, probabilities, reasons = explorer.draw(counts, stream(seed, "learning", "audit"))
    rows = sample.rows[members]
    sampled = pool.mass[pool.find(rows)[1]] / sample.mass[members]
    return Exploration(rows, probabilities * sampled, reasons, explorer.missed())


def idle_factors(loss: Callable[[Array], Array], sample: Array, least_effect: float) -> tuple[int, ...]:
    """The positions of the factors that move, but on which no row of `loss` seems to depend.

    A firm seldom models a risk that does nothing. More likely it acts through a trigger that no run has met, as a
    reinsurer's default does only when a recovery is due. `sample` is (scenarios, factors).
    """
    ends = np.quantile(sample, [_IDLE_TIP, 1 - _IDLE_TIP], axis=0, method="nearest")
    ends = np.where(ends[0] < ends[1], ends, [sample.min(axis=0), sample.max(axis=0)])
    moving, probes = np.flatnonzero(ends[0] < ends[1]), sample[:: max(1, len(sample) // 16)][:16]
    if not len(moving):
        return ()
    values = np.tile(probes, (len(moving), 2, 1, 1))
    for row, at in enumerate(moving):
        values[row, :, :, at] = ends[:, [at]]
    losses = loss(values.reshape(-1, sample.shape[1])).reshape(-1, len(moving), 2, len(probes))
    effects = np.sqrt(np.square(losses[:, :, 1] - losses[:, :, 0]).mean(axis=2)).max(axis=0)
    return tuple(moving[effects < least_effect].tolist())
