"""How many runs each round gets, how many must explore, and what the whole is likely to cost."""

import math
from dataclasses import dataclass

from capmodel.capital.estimators import tail_probability
from capmodel.capital.figures import Measure
from capmodel.errors import InputError
from capmodel.proxies.learning.options import Options
from capmodel.proxies.learning.proxy import LearnedProxy

WATCH_RUNS = 60  # exploring runs in each watched region
IDLE_RUNS = 60  # and in all, at the ends of the factors that seem to do nothing
_FEWEST = 10


@dataclass(frozen=True)
class Bill:
    """Heavy runs: the fewest that it can work with, those for a usual loss, and the most that it would ask for."""

    least: int
    likely: int
    most: int
    trips: int  # likely


@dataclass(frozen=True)
class Budget:
    count: int  # distinct scenarios
    factors: int
    tail: float  # scenarios beyond the SCR
    options: Options

    @classmethod
    def of(cls, count: int, factors: int, measure: Measure, options: Options) -> "Budget":
        share = float(tail_probability(measure.level))
        budget = cls(count, factors, count * min(share, 1 - share), options)
        budget._check()
        return budget

    def _check(self) -> None:
        runs, trips, tolerance = self.options.runs, self.options.trips, self.options.tolerance
        fewest = self.fewest
        if runs is not None and runs < fewest:
            raise InputError(
                f"spend.runs is {runs}, but a proxy cannot be learnt on {self.factors} factor(s) from fewer than "
                f"{fewest} heavy runs. Raise it; a few hundred are usual."
            )
        if trips is not None and trips < 1:
            raise InputError(f"spend.trips is {trips}, but a proxy cannot be learnt without a trip. Give 1 or more.")
        if tolerance is not None and not tolerance >= 0:
            raise InputError(f"the tolerance is {tolerance}, but it must be a share of the SCR, such as 0.1%.")

    @property
    def fewest(self) -> int:
        return min(self.count, _FEWEST + self.factors * (self.options.prior is None))

    @property
    def inherits(self) -> bool:
        return isinstance(self.options.prior, LearnedProxy)

    @property
    def quota(self) -> int:
        """Exploring runs, outside watched regions, before which the SCR is not called exact."""
        quota = min(60 + 20 * self.factors, 220) // (2 if self.inherits else 1)
        if self.options.runs is not None and self.options.tolerance is None:
            quota = max(quota, min(self.options.runs // 5, 2 * quota))
        return quota

    @property
    def usual(self) -> int:
        """Runs to an exact SCR, fitted to the benchmark's smooth problems."""
        deciding: float = (32 + 1.8 * self.factors) * max(self.tail, 1) ** 0.25 * (1 + len(self.options.targets)) ** 0.7
        return round(self.quota + WATCH_RUNS * len(self.options.watch) + deciding)

    @property
    def patience(self) -> int:
        """With no cap, more runs than this are not worth their while."""
        return max(2_500, 4 * self.usual, min(self.count // 20, 20_000))

    def left(self, spent: int) -> int:
        return (self.patience if self.options.runs is None else self.options.runs) - spent

    def first(self) -> int:
        runs, trips = self.left(0), self.options.trips
        size = 44 if self.inherits else 50 + round(2.5 * self.factors)
        size += WATCH_RUNS // 3 * len(self.options.watch)
        size = min(size, max(round(0.4 * runs), self.fewest))
        if trips is not None:
            size = max(size, round(self._planned() / trips * (0.8 if trips > 1 else 1)))
        if self.count <= min(runs, 1.5 * size + 30):
            size = runs
        return size if runs - size >= _FEWEST else runs

    def next(self, spent: int, trips: int) -> int:
        """The most for the round after `trips` rounds."""
        size, left = max(36 if self.inherits else 50, round(0.28 * spent)), self.left(spent)
        if self.options.trips is not None:
            remaining = self.options.trips - trips
            size = max(size, math.ceil((self._planned() - spent) / remaining)) if remaining > 1 else left
        return left if left < 1.4 * size else size

    def _planned(self) -> int:
        return min(self.left(0), round(self.usual * (1.2 if self.options.runs is None else 3)))


def estimate_bill(count: int, factors: int, measure: Measure, options: Options) -> Bill:
    """Before any run. It is a guide: only a cap is a promise."""
    budget = Budget.of(count, factors, measure, options)
    most = min(count + 3, budget.left(0))
    likely = min(most, budget.usual)
    spent, trips = budget.first(), 1
    while spent < likely and trips != options.trips:
        spent += budget.next(spent, trips)
        trips += 1
    return Bill(budget.fewest, likely, most, trips)
