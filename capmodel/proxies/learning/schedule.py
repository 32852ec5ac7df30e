"""How many runs each round gets, how many of them explore, and what the whole is likely to cost."""

import math
from dataclasses import dataclass, field

from capmodel.capital.estimators import tail_probability
from capmodel.capital.settling import Budget
from capmodel.errors import InputError
from capmodel.proxies.learning.exploring import BROAD, IDLE_ENDS, POINTED, WATCH
from capmodel.proxies.learning.problem import LearningProblem
from capmodel.proxies.learning.record import Plan

_FEWEST = 10  # runs that are worth a round


@dataclass
class Schedule:
    problem: LearningProblem
    scenarios: int  # distinct ones
    factors: int
    cap: int | None  # on the runs, as the config gives it
    watches: list[str]  # the strata of the watched regions that hold a scenario
    prior: str | None  # `learnt`; `guide` for any other; or None
    explored: dict[str, float] = field(default_factory=dict)  # the runs so far in each stratum

    @property
    def fewest(self) -> int:
        return min(self.scenarios, _FEWEST + self.factors * (self.prior is None))

    def require_room(self, left: Budget) -> None:
        """Before the first round, if there are no results to go on from."""
        if left.runs is not None and left.runs < self.fewest:
            raise InputError(
                f"spend.runs leaves {left.runs}, but a proxy cannot be learnt on {self.factors} factor(s) from fewer "
                f"than {self.fewest} heavy runs. Raise it; a few hundred are usual."
            )
        if left.trips is not None and left.trips < 1:
            raise InputError("spend.trips leaves none, but a proxy cannot be learnt without a trip. Raise it.")

    @property
    def quota(self) -> int:
        """The exploring runs before which the SCR is not called exact. A generous cap raises it, at most twofold."""
        base, by_factor, most = self.problem.constants.exploring_quota
        quota = min(base + by_factor * self.factors, most) // (2 if self._inherits else 1)
        if self.cap is not None and self.problem.tolerance is None:
            return max(quota, min(self.cap // 5, 2 * quota))
        return quota

    def owed(self, *, idle: bool) -> dict[str, float]:
        """The exploring runs that are still due in each stratum."""
        constants = self.problem.constants
        broad = self.quota - sum(self.explored.get(stratum, 0) for stratum in POINTED)
        owed = {stratum: broad * share for stratum, share in POINTED.items()} if broad > 0.5 else {}
        due = dict.fromkeys(self.watches, constants.watch_runs) | ({IDLE_ENDS: constants.idle_runs} if idle else {})
        left = {stratum: runs - self.explored.get(stratum, 0) for stratum, runs in due.items()}
        return owed | {stratum: runs for stratum, runs in left.items() if runs > 0.5}

    def count(self, plan: Plan) -> None:
        for stratum, runs in plan.exploring.items():
            self.explored[stratum] = self.explored.get(stratum, 0) + runs

    @property
    def usual(self) -> int:
        """Runs to an exact SCR: a regression on the benchmark's smooth problems, and so only a guide."""
        share = float(tail_probability(self.problem.main.measure.level))
        tail = max(self.scenarios * min(share, 1 - share), 1)
        deciding: float = (32 + 1.8 * self.factors) * tail**0.25 * len(self.problem.targets) ** 0.7
        deciding /= 2 if self._inherits else 1
        if self.problem.main.measure.shortfall:  # the whole tail must be valued
            deciding += tail * len(self.problem.targets) ** 0.7
        return round(self.quota + self.problem.constants.watch_runs * len(self.watches) + deciding)

    @property
    def default_cap(self) -> int:
        """With no `spend.runs`, it stops here at the latest."""
        return max(2_500, 4 * self.usual, min(self.scenarios // 20, 20_000))

    def runs_left(self, spent: int, left: Budget) -> int:
        return max(self.default_cap - spent, 0) if left.runs is None else left.runs

    def first(self, left: Budget) -> Plan:
        """It explores; but with a prior to say where the figure is, part of it goes there."""
        constants, runs = self.problem.constants, self.runs_left(0, left)
        base, by_factor = constants.first_round
        size = constants.first_round_with_prior if self._inherits else base + round(by_factor * self.factors)
        size = min(size + constants.watch_runs // 3 * len(self.watches), max(round(0.35 * runs), self.fewest))
        if left.trips is not None:
            size = max(size, round(self._planned(0, left) / left.trips * (0.8 if left.trips > 1 else 1)))
        if runs - size < _FEWEST or self.scenarios <= min(runs, 1.5 * size + 30):
            size = runs
        exploring = size * {None: 1, "guide": 0.75, "learnt": 0.4}[self.prior]
        watching = min(exploring / 3, len(self.watches) * constants.watch_runs / min(3, left.trips or 3))
        counts = {stratum: (exploring - watching) * share for stratum, share in BROAD.items()}
        return Plan(size, counts | dict.fromkeys(self.watches, watching / max(1, len(self.watches))))

    def next(self, spent: int, left: Budget, undecided: int, mapping: int, *, idle: bool) -> Plan:
        """`mapping` are the runs that anomalous regions want."""
        constants, runs = self.problem.constants, self.runs_left(spent, left)
        size = max(constants.least_round * (3 if self._inherits else 4) // 4, round(constants.round_growth * spent))
        if left.trips is not None:
            size = max(size, math.ceil(self._planned(spent, left) / left.trips)) if left.trips > 1 else runs
        # The last round weighs most in the interval, so it is never left short.
        size = runs if runs < 1.7 * size else min(size, round(runs / 2.3)) if left.trips is None else size
        owed = self.owed(idle=idle)
        due, mapping = sum(owed.values()), min(mapping, size // 3)
        wanted = undecided + max(constants.testing_runs, undecided // 5) + mapping
        in_reach = left.runs is None or spent + runs >= self.usual or wanted + due <= runs
        if in_reach and left.trips == 2:
            # Only a last round that holds every undecided scenario ends exactly, so the one before it does the bulk.
            size = max(size, round(constants.penultimate_share * self._planned(spent, left)))
        in_parts = in_reach and left.trips is None and wanted + due <= runs
        if census := wanted <= size and not (in_parts and undecided > constants.last_round):
            # The end is in sight, and a larger round saves a trip.
            size = min(runs, wanted + math.ceil(due))
            exploring = min(due, size - undecided - mapping - constants.testing_runs)
        else:
            pace = constants.exploring_share
            ample = left.runs is None or spent + runs >= constants.early_exploring_cap * self.usual
            if left.trips is None and (ample or wanted + due <= runs):
                pace = constants.early_exploring_share
            elif left.trips is not None and in_reach:  # so that a trip is left in which to follow up a surprise
                pace = min(max(pace, due / max(left.trips - 1, 1) / size), 0.5)
            exploring = min(due, pace * size)
            if in_parts:
                # Each result decides several others, so the last few hundred are best taken in parts.
                size = min(size, math.ceil(exploring) + mapping + max(constants.last_round, undecided // 4))
        if not due:
            return Plan(size, {stratum: size * share / 25 for stratum, share in POINTED.items()}, mapping, census)
        # A watched region is the likeliest place for a surprise, so it is explored at twice the pace.
        rates = {
            stratum: runs * (2 if stratum.startswith(WATCH) and exploring < due / 2 else 1)
            for stratum, runs in owed.items()
        }
        return Plan(
            size, {name: rate * exploring / sum(rates.values()) for name, rate in rates.items()}, mapping, census
        )

    @property
    def _inherits(self) -> bool:
        return self.prior == "learnt"

    def _planned(self, spent: int, left: Budget) -> int:
        """The runs to spread over the trips that are left."""
        return min(self.runs_left(spent, left), max(round(self.usual * (1.2 if left.runs is None else 3)) - spent, 0))
