"""Whether to go on, and for which figures."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from capmodel.capital.settling import Budget
from capmodel.proxies.learning.assessment import Standing
from capmodel.proxies.learning.problem import LearningProblem
from capmodel.proxies.learning.schedule import Schedule

RUNS_SPENT, TRIPS_SPENT, STALLED = "runs spent", "trips spent", "no longer helping"
_TRIAL = 700  # runs before which learning is never judged to have stalled


@dataclass
class StoppingRule:
    problem: LearningProblem
    schedule: Schedule
    _history: list[tuple[int, int]] = field(default_factory=list)  # runs, and undecided scenarios
    _uncapped: bool = False

    def note(self, standing: Standing, runs: int) -> None:
        self._history.append((runs, sum(int(each.sum()) for each in standing.undecided)))

    def waiting(self, standing: Standing) -> list[int]:
        """The targets that are neither exact nor, once the exploring is complete, within the tolerance."""
        tolerance, waiting = self.problem.tolerance, []
        tested = standing.explored and standing.tested and standing.mapped
        for at, figure in enumerate(standing.figures):
            size = max(abs(figure.value), abs(standing.figures[0].value))
            if not (figure.exact or (tested and tolerance is not None and figure.margin <= tolerance * size)):
                waiting.append(at)
        return waiting

    def is_settled(self, standing: Standing) -> bool:
        return not self.waiting(standing)

    def reason(self, standing: Standing, runs: int, left: Budget, before: str | None) -> str | None:
        """Why to stop, if at all. `before` is why it stopped here last time, perhaps on another machine."""
        self._uncapped = left.runs is None
        if self.is_settled(standing):
            return "exact" if all(figure.exact for figure in standing.figures) else "tolerance"
        if self.schedule.runs_left(runs, left) == 0:
            return RUNS_SPENT
        if left.trips == 0:
            return TRIPS_SPENT
        if before:
            return before if before in (RUNS_SPENT, TRIPS_SPENT) else STALLED
        return STALLED if standing.everything_valued or (self._uncapped and self._stalled(standing)) else None

    def _stalled(self, standing: Standing) -> bool:
        """Doubling the runs has brought an exact figure no nearer. With noise, there is none to come near."""
        runs = self._history[-1][0]
        if not standing.explored or self.problem.tolerance is not None:
            return False
        if standing.noisy:
            return runs >= self.schedule.usual
        undecided = min(count for _, count in self._history[-2:])  # one bad round is not enough
        earlier = [count for spent, count in self._history if spent <= runs / 2]
        if not earlier or runs < max(_TRIAL, 1.5 * self.schedule.usual) or undecided <= runs:
            return False
        return undecided > 0.6 * earlier[-1] or undecided > 10 * self.schedule.default_cap

    def warnings(self, standing: Standing, stopped: str, explored: int) -> Iterator[str]:
        undecided = int(standing.undecided[0].sum())
        if stopped == RUNS_SPENT and self._uncapped:
            yield (
                f"With no `spend.runs`, learning stops at {self.schedule.default_cap:,} heavy runs, so the SCR is "
                f"given with an interval. {undecided:,} scenarios could still move it. Set a higher cap to go on."
            )
        if stopped == STALLED and not standing.figures[0].exact and not standing.noisy:
            yield (
                "Further runs had stopped bringing an exact SCR nearer, so it is given with an interval. "
                f"{undecided:,} scenarios could still move it."
            )
        if (
            stopped in (RUNS_SPENT, TRIPS_SPENT)
            and not (self._uncapped and stopped == RUNS_SPENT)
            and standing.inherited
        ):
            key = "spend.runs" if stopped == RUNS_SPENT else "spend.trips"
            most = undecided + round(sum(self.schedule.owed(idle=False).values()))
            to_exact = "" if standing.noisy else f", and about {most:,} at most would make it exact"
            yield (
                f"`{key}` is spent, counting what was asked for under earlier configs, so this is the best figure that "
                f"those results allow. A further round of {self.problem.constants.least_round} runs or more would "
                f"narrow its interval{to_exact}. Raise `{key}` to go on."
            )
        scant = sum(self.schedule.explored.values()) < self.schedule.quota / 2 or not undecided
        # A what-if goes on from the run's own exploring, and does not seek an exact figure.
        following = self.problem.same_model and self.problem.tolerance is not None
        if scant and not following and not standing.explored and not standing.everything_valued:
            yield (
                f"Only {explored:,} runs explored, too few to call the SCR exact. The interval does not allow for a "
                "rare trigger that none of them met."
            )
