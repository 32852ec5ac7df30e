"""Targeted exact computation: value only the scenarios that can decide the SCR.

Crispin and Kinsley (2022), Eliminating proxy errors from capital estimates by targeted exact
computation, Theorem 1, values every scenario whose interval meets the SCR's. Valuing in rounds,
nearest first, lets each round's results rule out more of the rest.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from capmodel.arrays import Array
from capmodel.capital.estimators import ranked, value_at_risk
from capmodel.capital.figures import Bounded, Measure
from capmodel.capital.settling import Asked, Budget, settle

# A result this close to its bound, relative to the size of the losses, is inside it but for rounding.
_ROUNDING = 1e-9
# Bounds are widened by this much more than would just have covered the results so far.
_WIDENING = 1.25


@dataclass(frozen=True)
class TargetRanks:
    """The ranks whose losses must be known exactly; or, with weights, the quantile at `level`."""

    first: int
    last: int
    level: float = 0.995
    weights: Array | None = None
    runs: tuple[tuple[int, int], ...] = ()  # if not all the ranks between matter, each stretch that does
    shortfall: bool = False  # every loss beyond the quantile matters too

    @classmethod
    def of_runs(
        cls, runs: Sequence[tuple[int, int]], level: float = 0.995, weights: Array | None = None
    ) -> "TargetRanks":
        return cls(runs[0][0], runs[-1][1], level, weights, tuple(runs) if len(runs) > 1 else ())

    @classmethod
    def of_tail(cls, measure: Measure) -> "TargetRanks":
        """For an expected shortfall."""
        return cls(1, measure.estimator.last, measure.level, measure.weights, shortfall=True)

    @property
    def parts(self) -> list["TargetRanks"]:
        return [TargetRanks(*run) for run in self.runs] or [self]

    def span(self, lower: Array, upper: Array) -> tuple[float, float]:
        """The interval that holds every wanted loss."""
        if self.weights is not None:
            low, high = (value_at_risk(each, self.level, weights=self.weights) for each in (lower, upper))
            return low, float(upper.max()) if self.shortfall else high
        return float(ranked(lower, self.last, self.last)[0]), float(ranked(upper, self.first, self.first)[0])

    def one_shot(self, losses: Bounded) -> Array:
        """The paper's set: the scenarios whose intervals meet the span, or that of any run."""
        if self.runs:
            return np.unique(np.concatenate([part.one_shot(losses) for part in self.parts]))
        low, high = self.span(losses.lower, losses.upper)
        return np.flatnonzero((losses.upper >= low) & (losses.lower <= high))


@dataclass(frozen=True)
class SearchRound:
    runs: int  # so far
    lower: float
    upper: float
    undecided: int


@dataclass
class Search:
    """The state of a targeted computation. `known` is updated in place as results arrive."""

    proxy: Bounded
    goal: TargetRanks
    beside: "Search | None" = None  # another search of the same losses, whose `known` this one shares
    known: Bounded = field(init=False)
    valued: Array = field(init=False)
    violated: Array = field(init=False)

    def __post_init__(self) -> None:
        if self.beside:
            self.known = self.beside.known
        else:
            self.known = Bounded(self.proxy.loss.copy(), self.proxy.lower.copy(), self.proxy.upper.copy())
        self.valued, self.violated = np.zeros((2, len(self.proxy.loss)), dtype=bool)
        # From the losses and never the bounds, where a huge number may stand for "no bound".
        ends = self.goal.span(self.proxy.loss, self.proxy.loss)
        self._size = max((abs(end) for end in ends if np.isfinite(end)), default=0.0)
        self._narrow()

    def _narrow(self) -> None:
        """Set aside the scenarios that are surely above or below the goal, so that rounds are cheap."""
        goal, self._rows = self.goal, replace(self.goal, runs=()).one_shot(self.known)
        high = goal.span(self.known.lower, self.known.upper)[1]
        if goal.weights is not None:
            self._rows, self._goal = np.arange(len(self.valued)), goal
        elif goal.shortfall:
            self._goal = goal
        else:
            above = int((self.known.lower > high).sum())
            self._goal = TargetRanks.of_runs([(part.first - above, part.last - above) for part in goal.parts])

    def span(self) -> tuple[float, float]:
        return self._goal.span(self.known.lower[self._rows], self.known.upper[self._rows])

    def undecided(self) -> Array:
        """The scenarios that can still move the goal, the likeliest first."""
        return in_turn([self._undecided_for(part) for part in self._goal.parts])

    def one_shot(self) -> Array:
        return self.goal.one_shot(self.proxy)

    def _undecided_for(self, goal: TargetRanks) -> Array:
        loss, lower, upper = (each[self._rows] for each in (self.known.loss, self.known.lower, self.known.upper))
        low, high = goal.span(lower, upper)
        if low == high:
            return self._rows[:0]
        rows = np.flatnonzero((lower < upper) & (upper > low) & (lower < high))
        least, most = goal.span(loss, loss)
        with np.errstate(invalid="ignore"):
            gap = np.fmax(np.fmax(lower[rows] - most, least - upper[rows]), 0)
            distance = np.fmax(np.fmax(loss[rows] - most, least - loss[rows]), 0)
        if goal.shortfall:
            # Each loss in the tail counts alike, so the widest bounds there go first.
            return self._rows[rows[np.lexsort((lower[rows] - upper[rows], distance, gap))]]
        return self._rows[rows[np.lexsort((distance, gap))]]

    def record(self, rows: Array, exact: Array) -> None:
        slack = _ROUNDING * np.maximum(np.where(np.isfinite(exact), np.abs(exact), 0), self._size)
        self.violated[rows] = (exact < self.proxy.lower[rows] - slack) | (exact > self.proxy.upper[rows] + slack)
        strayed = (exact < self.proxy.lower[rows]) | (exact > self.proxy.upper[rows])
        self.valued[rows] = True
        self.known.loss[rows] = self.known.lower[rows] = self.known.upper[rows] = exact
        if strayed.any():
            self._narrow()

    def widening_needed(self) -> float:
        """The factor on every bound's distance from the proxy that would have covered all results."""
        rows = np.flatnonzero(self.violated)
        exact, loss = self.known.loss[rows], self.proxy.loss[rows]
        bound = np.where(exact > loss, self.proxy.upper[rows], self.proxy.lower[rows])
        with np.errstate(all="ignore"):
            ratios = np.abs(exact - loss) / np.abs(bound - loss)
        return float(np.where(np.isnan(ratios), np.inf, ratios).max(initial=1.0))

    def widened(self, factor: float | None = None) -> Bounded:
        """What is known if the unvalued scenarios' bounds are widened, by default by `widening_needed`."""
        factor, known = factor or self.widening_needed(), self.known
        if factor == 1:
            return known
        with np.errstate(invalid="ignore"):
            lower, upper = (known.loss + factor * (bound - known.loss) for bound in (known.lower, known.upper))
        lower[np.isnan(lower)], upper[np.isnan(upper)] = -np.inf, np.inf
        lower[self.valued] = upper[self.valued] = known.loss[self.valued]
        return Bounded(known.loss, lower, upper)


def in_turn(queues: Sequence[Array], pace: float = 1.0) -> Array:
    """One queue from several, each row once. The first is served `pace` times as fast as each of the others."""
    if len(queues) == 1:
        return queues[0]
    turns = [np.arange(len(queues[0])) / pace, *(np.arange(len(each)) for each in queues[1:])]
    rows = np.concatenate(queues)[np.argsort(np.concatenate(turns), kind="stable")]
    return rows[np.sort(np.unique(rows, return_index=True)[1])]


class JointSearch:
    """Searches of several losses that each heavy run gives at once, such as a group's and its entities'.

    Every loss has the same goal, and the first may have `further` ones. Results are (losses, rows).
    """

    def __init__(self, proxies: Sequence[Bounded], goal: TargetRanks, further: Sequence[TargetRanks] = ()) -> None:
        self.goal, self.further = goal, further
        self.losses = [Search(proxy, goal) for proxy in proxies]
        self.main = self.losses[0]
        # A group's loss is known from the start if no entity diversifies. An entity's then leads in its place.
        known = len(proxies) > 1 and bool((proxies[0].lower == proxies[0].upper).all())
        self._open = self.losses[known:]
        self.leading = self._open[0]
        self._levels = [Search(proxies[0], each, beside=self.main) for each in further if not known]

    @property
    def valued(self) -> Array:
        return self.main.valued

    @property
    def violated(self) -> Array:
        """Where any loss fell outside its bounds."""
        return np.asarray(np.any([each.violated for each in self.losses], axis=0))

    def span(self) -> tuple[float, float]:
        return self.main.span()

    def undecided(self) -> Array:
        """However many searches there are, the first has a third of the turns or more."""
        searches = [*self._open, *self._levels]
        return in_turn([each.undecided() for each in searches], pace=max(1.0, (len(searches) - 1) / 2))

    def one_shot(self) -> Array:
        return np.unique(np.concatenate([each.one_shot() for each in (*self._open, *self._levels)]))

    def record(self, rows: Array, exact: Array) -> None:
        for search, results in zip(self.losses, exact, strict=True):
            search.record(rows, results)
        for search in self._levels:
            search.record(rows, exact[0])

    def widening_needed(self) -> float:
        return max(each.widening_needed() for each in self.losses)

    def widened(self) -> list[Bounded]:
        """All alike: bounds that were measured in one way, and failed for one loss, are suspect for the others."""
        factor = self.widening_needed()
        return [each.widened(factor) for each in self.losses]

    def afresh(self, proxies: Sequence[Bounded]) -> "JointSearch":
        return JointSearch(proxies, self.goal, self.further)

    def known(self, rows: Array) -> Array:
        """(losses, rows): the results where there are any, and else the proxy's losses."""
        return np.array([each.known.loss[rows] for each in self.losses])


@dataclass
class Targeting:
    """A strategy for `settle`: each round values the undecided scenarios that are nearest to the goal."""

    search: Any  # a Search or a JointSearch; only the latter can be widened, or spread over trips
    batch: int | None  # runs in a round. None is all at once
    audit: Array = field(default_factory=lambda: np.zeros(0, dtype=int))  # these go with the first round, at no charge
    widen: bool = False  # after a result outside its bounds, widen them all and carry on
    affordable: Callable[[Array], Array] = lambda rows: rows  # those of some rows that can be paid for
    rounds: list[SearchRound] = field(default_factory=list)
    widening: float = 1.0  # the factor on the first bounds
    violations: int = 0  # results that fell outside the bounds of their time
    cut_short: bool = False  # some runs could not be paid for

    def ask(self, left: Budget) -> Asked[Array] | None:
        search, first = self.search, not self.rounds
        undecided = search.undecided()
        lower, upper = search.span()
        self.rounds.append(SearchRound(0 if first else int(search.valued.sum()), lower, upper, len(undecided)))
        if left.trips == 0 or self.cut_short:
            return None
        if first and self.batch is None and left.trips is None and not self.widen:
            undecided = np.concatenate([undecided, np.setdiff1d(search.one_shot(), undecided)])
        chosen = undecided[: self._round_size(left)]
        wanted = np.concatenate([chosen, self.audit]) if first else chosen
        self._rows = self.affordable(wanted)
        self.cut_short = len(self._rows) < len(wanted)
        return Asked(self._rows, len(chosen)) if len(self._rows) else None

    def tell(self, results: Array) -> None:
        search = self.search
        search.record(self._rows, results)
        self.violations += int(search.violated[self._rows].sum())
        if self.widen and search.violated.any() and np.isfinite(factor := _WIDENING * search.widening_needed()):
            self.search = search.afresh([_stretched(each.proxy, factor) for each in search.losses])
            self.search.record(rows := np.flatnonzero(search.valued), search.known(rows))
            self.widening *= factor

    def _round_size(self, left: Budget) -> int | None:
        """What is likely to be needed is spread over the trips, and the last takes all that could still matter."""
        size = self.batch
        if left.trips == 1:
            size = None
        elif left.trips and self.batch:
            size = max(self.batch, -(-runs_still_needed(self.search, self.batch, left.runs) // left.trips))
        return Budget(size).within(left).runs


def _stretched(proxy: Bounded, factor: float) -> Bounded:
    with np.errstate(invalid="ignore"):
        lower, upper = (
            np.where(np.isfinite(proxy.loss), proxy.loss + factor * (bound - proxy.loss), bound)
            for bound in (proxy.lower, proxy.upper)
        )
    return Bounded(proxy.loss, lower, upper)


def value_in_rounds(
    search: Search | JointSearch, value: Callable[[Array], Array], *, batch: int | None, budget: int | None = None
) -> list[SearchRound]:
    """Call `value(rows)` until the goal is known or `budget` runs are spent. No batch means one shot."""
    settle(strategy := Targeting(search, batch), value, Budget(budget))
    return strategy.rounds


def audit_sample(losses: Bounded, target: Array, count: int, rng: np.random.Generator) -> Array:
    """Scenarios outside the target set: half at random, half from those nearest to it.

    A failed bound does most harm in a scenario that only just escaped being valued.
    """
    outside = np.isfinite(losses.lower) | np.isfinite(losses.upper)
    outside[target] = False
    rows = np.flatnonzero(outside)
    if len(rows) <= count or count == 0:
        return rows[:count]
    with np.errstate(invalid="ignore"):
        distance = np.abs(losses.loss[rows] - np.median(losses.loss[target]))
    pool = min(len(rows), 25 * count)
    near = rng.choice(np.sort(np.argpartition(distance, pool - 1)[:pool]), count // 2, replace=False)
    anywhere = rng.choice(len(rows), count, replace=False)
    return np.sort(rows[np.concatenate([near, anywhere[~np.isin(anywhere, near)]])[:count]])


def runs_still_needed(search: JointSearch, batch: int | None, budget: int | None = None) -> int:
    """To settle every goal, from what is known now."""
    trial = search.afresh([each.known for each in search.losses])
    value_in_rounds(trial, search.known, batch=batch, budget=budget)
    return int(trial.valued.sum())


def error_by_scenario_count(
    losses: Bounded, goal: TargetRanks, measure: Measure, standard_error: float, budget: int
) -> dict[str, Array]:
    """Proxy and sampling error (95%, either side) for 1/16 to 32 times as many scenarios.

    More scenarios shrink the sampling error but crowd the SCR's interval: with m times as many, the
    budget does what budget/m does now. Crispin and Kinsley (2022), section 4.2.
    """
    multiples = 2.0 ** np.arange(-4, 5.01, 0.25)
    search, proxy_errors, spent = Search(losses, goal), [], 0
    for multiple in multiples[::-1]:
        rows = search.undecided()[: int(budget / multiple) - spent]
        search.record(rows, losses.loss[rows])
        spent += len(rows)
        low, high = measure.bounds(search.known)
        proxy_errors.append((high - low) / 2)
    proxy_error, sampling_error = np.array(proxy_errors[::-1]), 1.96 * standard_error / np.sqrt(multiples)
    return {
        "scenarios": np.maximum(np.round(multiples * len(losses.loss)), 1).astype(np.int64),
        "proxy_error": proxy_error,
        "sampling_error": sampling_error,
        "total_error": proxy_error + sampling_error,
    }
