"""Reads the figures and their intervals from the latest proxy.

Early rounds look only at a sample of a large population, which is enough while errors are large.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from capmodel.arrays import Array
from capmodel.capital.figures import Figure
from capmodel.proxies.learning import interval
from capmodel.proxies.learning.choosing import Chooser
from capmodel.proxies.learning.covariance import NUGGET
from capmodel.proxies.learning.field import Belief, Field
from capmodel.proxies.learning.goals import Goal
from capmodel.proxies.learning.mapping import Lead, find_neighbours
from capmodel.proxies.learning.pockets import misfit
from capmodel.proxies.learning.population import Population
from capmodel.proxies.learning.record import Record
from capmodel.proxies.learning.scaling import compressed
from capmodel.proxies.learning.student import Student
from capmodel.streams import stream

_MOST_FOLLOWED = 12  # leads in one round
_DRAWS, _FINAL_DRAWS = 300_000, 3_000_000


@dataclass(frozen=True)
class Standing:
    """Where things stand after a round. `figures` and `undecided` have an entry for each goal, the SCR's first."""

    field: Field
    figures: list[Figure]
    undecided: list[int]
    unmapped: list[Lead]
    noise: float
    sampled: bool  # the field is a sample of the scenarios
    final: bool  # every scenario has the latest proxy's prediction

    @property
    def everything_valued(self) -> bool:
        return not self.sampled and bool(self.field.valued.all())


@dataclass
class Assessor:
    population: Population
    goals: list[Goal]
    record: Record
    student: Student
    chooser: Chooser
    seed: int
    _field: Field | None = None
    _shape: tuple[int, int] | None = None  # the jumps and pockets that the field knows of

    def __call__(self, *, final: bool) -> Standing:
        """A `final` one predicts every scenario afresh; from then on the sample is no longer used."""
        proxy, record = self.student.proxy, self.record
        field = self._field_for(final)
        field.record(proxy, record.rows, record.outputs)
        sampled = field.population is not self.population
        everything = not sampled and bool(field.valued.all())
        unmapped = [lead for lead in self.student.leads(record) if not (lead.mapped or everything)]
        find_neighbours(unmapped[:_MOST_FOLLOWED], field.population, proxy.inputs, field.valued)
        shape = (len(proxy.process.jumps), len(proxy.pockets))
        likely = np.concatenate([record.rows[:0], *(lead.likely for lead in unmapped)])
        field.refresh(proxy, whole=final or shape != self._shape, also=likely)
        self._shape = shape
        noise = record.noise(proxy.spread)
        tested = self.chooser.thorough and self.student.held and not unmapped
        figures, undecided = [], []
        for goal in self.goals:
            goal.find_plateau(goal.loss(proxy, record.outputs), float(field.belief(goal).focus.mean()))
            belief = field.belief(goal)
            undecided.append(len(belief.undecided))
            figure = self._figure(belief, field.population, _FINAL_DRAWS if final else _DRAWS)
            if (everything or tested) and not undecided[-1] and not noise > 0:
                figures.append(replace(figure, exact=True))
            else:
                figures.append(self._cautious(figure, belief, field, unmapped, noise))
        return Standing(field, figures, undecided, unmapped, noise, sampled, field.fresh and not sampled)

    def _stream(self, purpose: str) -> np.random.Generator:
        return stream(self.seed, "learning", purpose, int(self.record.rounds[-1]) - 1)

    def _field_for(self, final: bool) -> Field:
        wanted = self.population if final else self.chooser.sample
        if self._field is not None and (self._field.population is wanted or not final):
            return self._field
        if self._field is not None:
            # A pocket that is mapped in the sample has members yet in the rest.
            for lead in self.student.leads(self.record):
                self.record.clear[lead.results] *= lead.pocket is None
        self._field = Field(wanted, self.goals, self.record.outputs.shape[1])
        self._shape = None
        return self._field

    def _figure(self, belief: Belief, population: Population, effort: int) -> Figure:
        if not len(belief.undecided):
            value = float(belief.goal.reader(np.clip(belief.mean, *belief.bounds), belief.mass))
            return Figure.statistical(value, value, value)
        rng = self._stream("interval")
        correlation = interval.mean_correlation(belief, population, self.student.proxy, rng)
        return interval.figure(belief, correlation, rng, effort)

    def _cautious(self, figure: Figure, belief: Belief, field: Field, unmapped: list[Lead], noise: float) -> Figure:
        """Widened for what the process cannot know."""
        for lead in unmapped:
            hidden, excess = self._hidden(lead, belief.goal, figure.value)
            if hidden > 0:
                figure = interval.widened(figure, belief, hidden, excess)
        for inside, error in self._guessed(belief, field):
            figure = interval.with_shared_error(figure, belief, inside, error)
        if noise > 0:
            nugget = belief.goal.size * np.sqrt(self.student.proxy.process.kernel.value(NUGGET))
            figure = interval.with_noise(figure, belief, max(noise, nugget), self._stream("noise"))
        return interval.with_one_misplaced(figure, belief, self.population.scenarios.count)

    def _guessed(self, belief: Belief, field: Field) -> Iterator[tuple[Array, float]]:
        """For each pocket, the members that are given a neighbour's excess, and how far out that typically is.

        They may all be out one way, since a pocket's known members are those that stood out.
        """
        proxy, goal = self.student.proxy, belief.goal
        if not proxy.pockets:
            return
        doubtful = np.flatnonzero(belief.least < belief.most)
        calm = compressed(proxy.inputs(field.population.take(doubtful)))
        typical = np.median(field.outputs[doubtful], axis=0, keepdims=True) if len(doubtful) else proxy.centre[None]
        for pocket in proxy.pockets:
            excess = goal.loss(proxy, typical + proxy.spread * pocket.excess) - goal.loss(proxy, typical)
            yield doubtful[pocket.log_chance(calm) > np.log(0.5)], float(np.median(misfit(pocket.members, excess)))

    def _hidden(self, lead: Lead, goal: Goal, figure: float) -> tuple[float, float]:
        """The mass that an unmapped surprise may yet misplace, and by how much: each twice its estimate.

        An exploring run stands for 1 / its chance scenarios (Horvitz and Thompson, 1952), which needs no model.
        """
        proxy, record, sample = self.student.proxy, self.record, self.chooser.sample
        results, expected = goal.loss(proxy, record.outputs[lead.results]), record.expected[lead.results, 0]
        if lead.pocket is not None:
            expected = goal.loss(proxy, proxy.outside_pockets(proxy.inputs(record.values[lead.results])))
        elif goal is not self.goals[0]:
            return 0.0, 0.0
        explored = lead.results[np.isfinite(record.chances[lead.results])]
        members = sample.find(record.rows[explored])[1]
        counted = float((sample.mass[members] / np.minimum(self.chooser.explorer.effort[members], 1)).sum())
        found = float(self.population.mass[self.population.find(record.rows[lead.results])[1]].sum())
        misplaced = ((results > figure) != (expected > figure)).sum()
        excess = (results - expected)[np.argmax(np.abs(results - expected))]
        # Even if none was misplaced, a pocket's unseen members may be: the likelier, the nearer it came.
        nearly = min(0.5, abs(excess) / (np.abs(expected - figure).min() or 1)) * (lead.pocket is not None)
        share = (misplaced + nearly) / (len(results) + 0.5)
        return share * max(2 * counted - found - lead.expected, found / len(results)), 2 * float(excess)
