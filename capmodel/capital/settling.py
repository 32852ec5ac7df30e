"""The one loop that spends heavy runs until a figure is settled: ask, value, tell.

A strategy chooses the runs. `Targeting` in capital/targeting.py chooses by a fixed proxy's bounds, and `Learner` in
proxies/learning/learner.py by a proxy that it refits after each round.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

Request = TypeVar("Request")
Results = TypeVar("Results")
Told_contra = TypeVar("Told_contra", contravariant=True)


@dataclass(frozen=True)
class Budget:
    """Heavy runs, and trips to the model. None is no cap."""

    runs: int | None = None
    trips: int | None = None

    def less(self, runs: int, trips: int) -> "Budget":
        return Budget(
            *(None if cap is None else max(cap - used, 0) for cap, used in ((self.runs, runs), (self.trips, trips)))
        )

    def within(self, other: "Budget") -> "Budget":
        """The lesser of each cap."""
        pairs = ((self.runs, other.runs), (self.trips, other.trips))
        return Budget(*(min((cap for cap in pair if cap is not None), default=None) for pair in pairs))


@dataclass(frozen=True)
class Asked(Generic[Request]):
    """One round's request, and what it takes from the budget. A round that was paid for before takes nothing."""

    request: Request
    runs: int
    trips: int = 1


class Strategy(Protocol[Request, Told_contra]):
    def ask(self, left: Budget) -> Asked[Request] | None:
        """The next round, within what is left; or None to stop."""

    def tell(self, results: Told_contra) -> None:
        """Take in the results of the round that was last asked for."""


def settle(strategy: Strategy[Request, Results], value: Callable[[Request], Results], budget: Budget) -> Budget:
    """Returns what is left. `value` is called once a round, and may raise, as a hand-off does while it waits."""
    while asked := strategy.ask(budget):
        assert budget.runs is None or asked.runs <= budget.runs
        assert budget.trips is None or asked.trips <= budget.trips
        strategy.tell(value(asked.request))
        budget = budget.less(asked.runs, asked.trips)
    return budget
