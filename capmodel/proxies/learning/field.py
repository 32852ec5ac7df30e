"""What is believed of every member of a population: its loss, the error of that, and any doubt over a jump.

A mean costs microseconds and an sd ten times as much. So most rounds predict only the members that might be near a
figure, and the rest keep an earlier prediction with its own, wider, sd. Only the nearest get the process's sd.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from capmodel.arrays import BLOCK, Array, slices
from capmodel.proxies.learning.goals import Goal
from capmodel.proxies.learning.population import Population
from capmodel.proxies.learning.proxy import LearnedProxy
from capmodel.proxies.learning.reading import distance

_FEW = 12_000
_MARGIN = 5.0


class Field:
    def __init__(self, population: Population, goals: list[Goal], outputs: int) -> None:
        count = len(population)
        self.population, self.goals = population, goals
        self.outputs = np.zeros((count, outputs))
        self.sd = np.zeros(count)  # the process's
        self.chance = np.zeros(count, dtype=np.float32)
        self.valued = np.zeros(count, dtype=bool)
        self.fresh = False  # every prediction is the latest proxy's
        # For each loss that some goal reads: the mean, then `other`, `least` and `most` as in a Prediction.
        self._losses = {goal.function: np.zeros((4, count)) for goal in goals}
        self._readers = {goal.function: goal for goal in goals}

    def belief(self, goal: Goal) -> "Belief":
        mean, other, least, most = self._losses[goal.function]
        return Belief(goal, self.population.mass, mean, other, least, most, self.chance, goal.size * self.sd)

    def record(self, proxy: LearnedProxy, rows: Array, outputs: Array) -> None:
        """Take in the results of those of these rows that are members."""
        found, members = self.population.find(rows)
        self.valued[members] = True
        self.outputs[members] = outputs[found]
        self.sd[members] = self.chance[members] = 0
        for function, goal in self._readers.items():
            self._losses[function][:, members] = goal.loss(proxy, outputs[found])

    def refresh(self, proxy: LearnedProxy, *, whole: bool, also: Array | None = None) -> None:
        count = len(self.population)
        self.fresh = whole or count <= _FEW
        if self.fresh:
            for part, values in self.population.blocks():
                waiting = ~self.valued[part]
                self._predict(proxy, part.start + np.flatnonzero(waiting), values[waiting])
            members = np.flatnonzero(~self.valued)
        else:
            members = self._nearest(np.flatnonzero(~self.valued), 2.0, max(_FEW, count // 25))
            members = members if also is None else np.union1d(members, also[~self.valued[also]])
            values = self.population.take(members)
            for part in slices(len(members), BLOCK):
                self._predict(proxy, members[part], values[part])
        cheapness = max(1.0, 500 / len(proxy.process.evidence))
        self._sharpen(proxy, members, round(cheapness * max(_FEW * 0.7, count // 50) / (1 if whole else 2.5)))

    def _sharpen(self, proxy: LearnedProxy, members: Array, most: int) -> None:
        """Give the nearest their true sd, with a wide margin, as the rough one is sometimes too small.

        If too many are near, that of the rest is cut by as much as it surely overstates.
        """
        close = self._nearest(members, 1.0, len(members))
        nearest = self._nearest(members, _MARGIN, most)
        sd = proxy.process.sd(proxy.inputs(self.population.take(nearest)))
        if len(close) > most:
            self.sd[close] *= min(1.0, float(np.quantile(sd / self.sd[nearest], 0.9)))
        self.sd[nearest] = sd

    def _predict(self, proxy: LearnedProxy, members: Array, values: Array) -> None:
        points = proxy.inputs(values)
        prediction = proxy.predict(points)
        doubtful = members[prediction.doubtful]
        self.outputs[members] = prediction.mean
        self.sd[members] = proxy.rough_sd(points, prediction.mean[:, 0])
        self.chance[members] = 0
        self.chance[doubtful] = prediction.chance
        for function, goal in self._readers.items():
            losses = self._losses[function]
            losses[:, members] = goal.loss(proxy, prediction.mean)
            sides = [goal.loss(proxy, each) for each in (prediction.other, prediction.least, prediction.most)]
            sides.append(losses[0, doubtful])
            losses[1:, doubtful] = sides[0], np.min(sides, axis=0), np.max(sides, axis=0)

    def _nearest(self, members: Array, within: float, most: int) -> Array:
        """Up to `most` of these members, whose bounds would reach a figure if they were `within` times as wide."""
        gaps = np.min([self.belief(goal).gaps(members) / goal.stretch for goal in self.goals], axis=0)
        close = np.flatnonzero(gaps <= within)
        if len(close) > most:
            close = np.sort(close[np.argpartition(gaps[close], most)[:most]])
        return members[close]


@dataclass(frozen=True)
class Belief:
    """One goal's view of a field. A valued member has no sd and no doubt."""

    goal: Goal
    mass: Array
    mean: Array
    other: Array
    least: Array
    most: Array
    chance: Array
    sd: Array

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        reach = self.goal.stretch * self.sd
        lower, upper = self.least - reach, self.most + reach
        plateau = self.goal.plateau
        if plateau is not None and plateau.sure:
            # A process that has learnt a plateau to within rounding has learnt it.
            flat = (np.abs(self.mean - plateau.level) <= reach) & (upper - lower < 2e-3 * self.goal.size)
            lower[flat] = upper[flat] = plateau.level
        return lower, upper

    @cached_property
    def focus(self) -> Array:
        return self.goal.reader.focus(self.mean, self.mass)

    @cached_property
    def undecided(self) -> Array:
        """The members that can still move the figure."""
        lower, upper = self.bounds
        open_ = np.zeros(len(lower), dtype=bool)
        for least, most in self.goal.reader.spans(lower, upper, self.mass):
            if least < most:
                open_ |= (upper > least) & (lower < most)
        return np.flatnonzero(open_ & (lower < upper) & (self.mass > 0))

    def gaps(self, members: Array) -> Array:
        """How many sds each is from the figure, on the most favourable side of any doubt."""
        least, most = self.least[members], self.most[members]
        gaps = np.full(len(members), np.inf)
        for low, high in self.goal.reader.spans(self.mean, self.mean, self.mass):
            np.minimum(gaps, np.maximum(low - most, least - high), out=gaps)
        scores: Array = np.maximum(gaps, 0) / np.maximum(self.sd[members], 1e-150)
        return scores

    def scores(self, members: Array) -> Array:
        """How many sds each mean is from the core of the figure."""
        scores: Array = distance(self.mean[members], self.focus) / np.maximum(self.sd[members], 1e-150)
        return scores
