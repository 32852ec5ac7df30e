"""Shares a round's runs among exploring, mapping surprises and deciding the figures."""

import math

import numpy as np

from capmodel.arrays import Array
from capmodel.proxies.learning.budget import IDLE_RUNS, WATCH_RUNS, Budget
from capmodel.proxies.learning.deciding import deciding
from capmodel.proxies.learning.exploring import BROAD, IDLE_ENDS, POINTED, Explorer, capped, systematic
from capmodel.proxies.learning.field import Belief, Field
from capmodel.proxies.learning.goals import Goal
from capmodel.proxies.learning.mapping import Lead
from capmodel.proxies.learning.pockets import nearest
from capmodel.proxies.learning.population import Population
from capmodel.proxies.learning.proxy import LearnedProxy
from capmodel.proxies.learning.record import Batch, Record
from capmodel.proxies.learning.scaling import compressed

_NEAR_MISSES = 12  # valued beyond the undecided, to test the bounds where they matter most
_LAST_ROUND = 80


class Chooser:
    def __init__(self, sample: Population, budget: Budget) -> None:
        self.sample, self.budget = sample, budget
        self.explorer = Explorer(sample)
        self.explored = 0.0  # draws outside the watched regions
        self.watched = 0.0  # draws in each of them
        self.idle: tuple[int, ...] = ()  # the factors that now seem to do nothing
        self._probed = 0  # draws at the ends of such factors

    @property
    def thorough(self) -> bool:
        """It has explored enough for a figure to be called exact."""
        watched = not self.explorer.watches or self.watched >= WATCH_RUNS - 0.5
        return self.explored >= self.budget.quota - 0.5 and watched and not self._owed_idle

    @property
    def _owed_idle(self) -> int:
        return IDLE_RUNS - self._probed if self.idle else 0

    def first(
        self, size: int, goal: Goal, guess: Array | None, points: Array, pockets: list[Array], rng: np.random.Generator
    ) -> Batch:
        """With a prior's `guess` at each loss in the sample, some go near the figure, and some into its `pockets`."""
        picks = _Picks(self.sample.rows[:0])
        if size >= len(self.sample):
            picks.add(self.sample, np.arange(len(self.sample)), "all")
            self.explorer.effort += 1
            return picks.batch()
        for seeds in pockets:
            squares = nearest(compressed(points), seeds)[1]
            picks.add(self.sample, np.argsort(squares, kind="stable")[: size // 5 // len(pockets)], "mapping")
        if guess is not None and guess.std() > 0:
            figure = goal.reader(guess, self.sample.mass)
            width = 0.15 * float(np.ptp(np.quantile(guess, [0.16, 0.84]))) or float(guess.std())
            weights = self.sample.mass * np.exp(-np.square(np.minimum(np.abs(guess - figure) / width, 30)))
            share = 0.6 if self.budget.inherits else 0.25
            picks.add(
                self.sample, systematic(capped(weights * (guess > figure - width), int(share * size)), rng), "deciding"
            )
        rest = size - picks.count
        watch = min(rest / 3, len(self.explorer.watches) * WATCH_RUNS / min(3, self.budget.options.trips or 3))
        self._explore(picks, rest - watch, watch, BROAD, rng)
        return picks.batch()

    def next(
        self,
        record: Record,
        field: Field,
        proxy: LearnedProxy,
        beliefs: list[tuple[Belief, float]],
        leads: list[Lead],
        rng: np.random.Generator,
    ) -> Batch:
        """`beliefs` are those of the unfinished goals, each with its claim on the runs."""
        trips = int(record.rounds[-1])
        size = self.budget.next(record.runs, trips)
        picks, free = _Picks(record.rows), ~field.valued
        self._map(picks, record, field.population, leads, free, size)
        needs = [round(1.2 * len(belief.undecided)) + max(_NEAR_MISSES, record.runs // 25) for belief, _ in beliefs]
        owed = max(0.0, self.budget.quota - self.explored)
        owed_watch = len(self.explorer.watches) * max(0.0, WATCH_RUNS - self.watched)
        if self.budget.options.trips is None and not leads and sum(needs) > max(_LAST_ROUND, owed):
            # Each result decides several others, so the last few hundred are best taken in parts.
            size = min(size, max(_LAST_ROUND * 3 // 4, sum(needs) // 5, record.runs // 10))
        elif sum(needs) + picks.count <= size:
            # The end is in sight, and a larger round saves a trip.
            size = min(self.budget.left(record.runs), math.ceil(size + owed + owed_watch + self._owed_idle))
        room = size - picks.count
        pace = 0.15 if self.budget.inherits else 0.25
        if self.budget.options.trips is not None:
            pace = float(np.clip(owed / (self.budget.options.trips - trips) / size, pace, 0.4))
        watch = min(owed_watch, max(room / 4, room - sum(needs)))
        broad = max(min(owed, max(pace * room, room - watch - sum(needs))), min(room, sum(needs) + picks.count) / 12)
        self._explore(picks, min(broad, room - watch), watch, POINTED, rng)
        spare = size - picks.count
        self._probe_idle(picks, min(self._owed_idle, max(spare // 8, spare - sum(needs))), rng)
        free[field.population.find(picks.rows)[1]] = False
        claims = sum(claim for _, claim in beliefs)
        for at in np.argsort(needs, kind="stable"):
            belief, claim = beliefs[at]
            count = min(needs[at], round((size - picks.count) * min(1, claim / claims)))
            claims -= claim
            members = deciding(belief, field.population, proxy, free, count, rng)
            free[members] = False
            picks.add(field.population, members, "deciding")
        return picks.batch()

    def _map(
        self, picks: "_Picks", record: Record, population: Population, leads: list[Lead], free: Array, size: int
    ) -> None:
        pockets = sum(lead.pocket is not None for lead in leads)
        for lead in leads:
            share = size // 2 // pockets if lead.pocket is not None else size // 5
            count = min(max(lead.wanted - lead.clear, 3 * len(lead.results)), share, int(0.7 * size) - picks.count)
            if count > 0 and lead.followed:
                members = lead.next(free, count)
                free[members] = False
                picks.add(population, members, "mapping")
                record.clear[lead.results] += count

    def _probe_idle(self, picks: "_Picks", count: int, rng: np.random.Generator) -> None:
        if count > 0:
            self.explorer.suspect(self.idle)
            members, chances, _ = self.explorer.draw({IDLE_ENDS: count}, rng)
            picks.add(self.sample, members, f"exploring {IDLE_ENDS}", chances)
            self._probed += count

    def _explore(
        self, picks: "_Picks", broad: float, watch: float, mix: dict[str, float], rng: np.random.Generator
    ) -> None:
        watches = self.explorer.watches
        broad = round(broad + watch) - watch
        counts = {place: broad * share for place, share in mix.items()}
        counts |= dict.fromkeys(watches, watch / max(1, len(watches)))
        members, chances, places = self.explorer.draw(counts, rng)
        picks.add(self.sample, members, np.char.add("exploring ", places), chances)
        self.explored += broad
        self.watched += watch / max(1, len(watches))


class _Picks:
    """Gathers a batch, passing over any scenario that is valued or already in it."""

    def __init__(self, valued: Array) -> None:
        self._valued = valued
        self._parts: list[Batch] = []
        self.rows = valued[:0]

    @property
    def count(self) -> int:
        return len(self.rows)

    def add(
        self, population: Population, members: Array, reasons: Array | str, chances: Array | float = np.nan
    ) -> None:
        rows = population.rows[members]
        new = ~np.isin(rows, self._valued) & ~np.isin(rows, self.rows)
        reasons, chances = (np.broadcast_to(each, len(rows))[new] for each in (reasons, chances))
        self._parts.append(Batch(rows[new], population.take(members[new]), reasons, chances))
        self.rows = np.append(self.rows, rows[new])

    def batch(self) -> Batch:
        values = np.vstack([part.values for part in self._parts])
        reasons = np.concatenate([part.reasons for part in self._parts])
        return Batch(self.rows, values, reasons, np.concatenate([part.chances for part in self._parts]))
