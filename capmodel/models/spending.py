"""Caps on heavy runs, what a stage asks of them, and what it is given."""

from collections.abc import Callable
from dataclasses import dataclass

from capmodel.arrays import Columns
from capmodel.files.config.values import Count, Section, option


class SpendSettings(Section):
    """Caps on the whole run, over all stages. Either may be left out."""

    runs: Count | None = option(None, "The most scenarios valued, counting those that are found in the ledger.")
    trips: Count | None = option(None, "The most requests to a `handoff` model; for any other, rounds of heavy runs.")


@dataclass(frozen=True, kw_only=True)
class OptionalRuns:
    """Runs that a stage can do without, and makes in rounds if the caps leave room."""

    fewest: int  # that are of any use
    most: int


@dataclass(frozen=True, kw_only=True)
class CostEstimate:
    """What a stage asks of the heavy model, as far as is known before any run."""

    runs: int  # those that it cannot do without
    trips: int = 1  # likewise
    remedy: str  # how to ask for fewer
    # An adaptive stage takes whatever the others leave. With no cap, it would take about `likely`, and at worst `most`.
    adaptive: bool = False
    likely: int | None = None
    most: int | None = None
    # Runs that depend on earlier stages' results, and are made only if a trip is left for them.
    later_runs: int = 0
    optional: OptionalRuns | None = None
    # Scenarios that are known at once, and so can go out with an earlier stage's request.
    early: Callable[[], Columns] | None = None
