"""Exploring: scenarios drawn with known chances, whatever the proxy thinks of them.

A proxy is most often wrong in a corner where several risks move together, or at the end of one risk's range.
So the chances lean toward both ends of each factor and each leading principal component, and into any watched
region, and are nowhere zero. Draws are systematic (Madow, 1949, On the theory of systematic sampling, II), which
spreads them evenly over the ends and keeps each scenario's chance exactly as stated.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from capmodel.arrays import Array
from capmodel.proxies.learning.options import Function, Scenarios
from capmodel.proxies.learning.population import Population, survey
from capmodel.proxies.learning.scaling import Scaling, compressed
from capmodel.streams import stream

SAMPLE = 65_536
ANYWHERE, FACTOR_ENDS, PRINCIPAL_ENDS = "anywhere", "factor ends", "principal ends"
IDLE_ENDS = "idle ends"
BROAD = {ANYWHERE: 0.35, FACTOR_ENDS: 0.35, PRINCIPAL_ENDS: 0.3}  # for a first fit
POINTED = {ANYWHERE: 0.1, FACTOR_ENDS: 0.3, PRINCIPAL_ENDS: 0.6}  # for finding what a fit has missed

_END, _TIP = 0.04, 0.0007  # within an end, the chance is in proportion to 1 / (_TIP + probability beyond)
_IDLE_TIP, _PARTNER_TIP = 0.002, 0.02  # the same for an idle factor, and for the others that may have to move with it
_MOST_COMPONENTS = 6
_SURE_HITS = 3.0  # with this many expected, the chance of none is 5%


@dataclass(frozen=True)
class Exploration:
    rows: Array
    chances: Array  # of being drawn
    reasons: Array
    missed: dict[str, float]  # as `Explorer.missed`


class Explorer:
    """Draws from a population held in memory, and remembers how likely each member was to be drawn."""

    def __init__(self, population: Population) -> None:
        self._population = population
        values = population.take(np.arange(len(population)))
        # One row for each factor, so that each is contiguous.
        standard = np.ascontiguousarray(compressed(Scaling.of(values)(values)).T)
        self.probability = population.mass / population.mass.sum()
        self.effort = np.zeros(len(population))  # the chances of all draws so far, summed
        self._places: dict[str, Array] = {ANYWHERE: self.probability}
        self._position: dict[str, Array] = {ANYWHERE: np.zeros(len(population))}
        self._outermost: dict[str, Array] = {}
        moving = standard[np.ptp(standard, axis=1) > 0]
        if len(moving):
            scores, strengths = _principal_scores(moving)
            self._add_ends(FACTOR_ENDS, moving, np.ones(len(moving)))
            self._add_ends(PRINCIPAL_ENDS, scores, strengths)
        for name, inside in population.watched.items():
            self._add_watched(f"watch:{name}", inside)

    @property
    def watches(self) -> list[str]:
        return [place for place in self._places if place.startswith("watch:")]

    @cached_property
    def _nearness_to_ends(self) -> Array:
        """(factors, members), as `_beyond`."""
        values = self._population.take(np.arange(len(self._population)))
        return np.array([_beyond(column, self.probability) for column in values.T])

    def suspect(self, idle: Sequence[int]) -> None:
        """Make a place of these factors' ends, leaning to where some other factor is near an end as well."""
        beyond = self._nearness_to_ends
        rows = list(idle)
        own, partners = (beyond[rows] <= _END) / (_IDLE_TIP + beyond[rows]), 1 / (_PARTNER_TIP + beyond) ** 2
        others = 1 + partners.sum(axis=0) - partners[rows]
        share = self.probability * ((own if own.any() else 1) * others).sum(axis=0)
        self._places[IDLE_ENDS] = share / share.sum()
        self._position[IDLE_ENDS] = self._position.get(FACTOR_ENDS, self._position[ANYWHERE])
        self._outermost[IDLE_ENDS] = beyond[rows].min(axis=0) <= 0.01

    def draw(self, counts: Mapping[str, float], rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Members, their chances and their places, with about `counts[place]` from each place."""
        places = [place for place in self._places if counts.get(place, 0) > 0] or [ANYWHERE]
        expected = np.array([counts.get(place, 1) * self._places[place] for place in places])
        chances = capped(expected.sum(axis=0), round(sum(counts.values())))
        home = expected.argmax(axis=0)
        position = np.array([self._position[place] for place in places])[home, np.arange(len(home))]
        order = np.argsort(home + position / 2, kind="stable")
        members = np.sort(order[systematic(chances[order], rng)])
        self.effort += chances
        return members, chances[members], np.array(places)[home[members]]

    def missed(self) -> dict[str, float]:
        """By place, the probability of the largest region there that had over a 5% chance of no exploring run.

        For the ends, the region is one within the outer 1% of any of those directions.
        """
        largest = {}
        for place, share in self._places.items():
            members = np.flatnonzero((share > 0) & self._outermost.get(place, True) & (self.effort < 1))
            members = members[np.argsort(self.effort[members] / self.probability[members], kind="stable")]
            unlikely = np.cumsum(self.effort[members]) < _SURE_HITS
            largest[place] = float(self.probability[members[unlikely]].sum())
        return largest

    def _add_ends(self, place: str, scores: Array, strengths: Array) -> None:
        share, position, strongest = np.zeros((3, scores.shape[1]))
        outermost = self._outermost[place] = np.zeros(scores.shape[1], dtype=bool)
        size = max(1, int(_END * scores.shape[1]))
        for end in range(2 * len(scores)):
            inward = scores[end // 2] * (-1) ** end
            members = np.argpartition(inward, size - 1)[:size]
            members = members[np.lexsort((members, inward[members]))]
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
            self._places[place] = share / share.sum()
            self._position[place] = position

    def _add_watched(self, place: str, inside: Array) -> None:
        """Half evenly, and half toward the ends that pass through the region."""
        even = self.probability * inside
        if not even.any():
            return
        ends = inside * sum(self._places.get(each, self.probability) for each in (FACTOR_ENDS, PRINCIPAL_ENDS))
        share = even / even.sum() + ends / (ends.sum() or 1)
        self._places[place] = share / share.sum()
        self._position[place] = self._position.get(PRINCIPAL_ENDS, self._position[ANYWHERE])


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


def capped(weights: Array, count: int) -> Array:
    """Chances in proportion to the weights, none above 1, that sum to `count` if they can."""
    sure = np.zeros(len(weights), dtype=bool)
    while (rest := weights[~sure].sum()) > 0:
        chances = np.where(sure, 1.0, weights / rest * (count - sure.sum()))
        if chances.max() <= 1:
            return chances
        sure |= chances >= 1
    return sure.astype(float)


def systematic(chances: Array, rng: np.random.Generator) -> Array:
    """Positions, each drawn with its own chance."""
    passed = np.floor(np.cumsum(chances) + rng.random())
    return np.flatnonzero(np.diff(passed, prepend=0) > 0)


def explore(
    scenarios: Scenarios,
    count: int,
    *,
    seed: int,
    factors: Sequence[str] | None = None,
    watch: Mapping[str, Function] | None = None,
    weights: Array | None = None,
) -> Exploration:
    """`count` distinct scenarios with which to audit any proxy. A third go to the watched regions, if any.

    The sum of 1 / chance over those found wanting is an unbiased count of all the distinct scenarios that are.
    """
    from threadpoolctl import threadpool_limits

    population = survey(scenarios, factors, weights, watch or {})
    sample = population.sample(SAMPLE, seed)
    with threadpool_limits(1):
        explorer = Explorer(sample)
    counts = dict.fromkeys(explorer.watches, count / 3 / max(1, len(explorer.watches)))
    rest = count - sum(counts.values())
    counts |= {place: rest * share for place, share in POINTED.items()}
    members, chances, reasons = explorer.draw(counts, stream(seed, "learning", "audit"))
    rows = sample.rows[members]
    sampled = population.mass[population.find(rows)[1]] / sample.mass[members]
    return Exploration(rows, chances * sampled, reasons, explorer.missed())
