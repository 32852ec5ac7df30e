"""What `learn` is given: scenarios, a way to value them, and the limits on its spending."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from capmodel.arrays import BLOCK, Array, Columns, length, slices
from capmodel.capital.figures import Measure

Function = Callable[[Columns], Array]


class Scenarios(Protocol):
    """A table of scenarios that need not fit in memory."""

    @property
    def count(self) -> int: ...

    @property
    def names(self) -> Sequence[str]: ...

    def blocks(self, names: Sequence[str] | None = None) -> Iterator[dict[str, Array]]: ...

    def rows(self, positions: Array, names: Sequence[str] | None = None) -> dict[str, Array]: ...


@dataclass(frozen=True)
class InMemory:
    """Scenarios held as one array for each factor."""

    columns: Columns

    @property
    def count(self) -> int:
        return length(self.columns)

    @property
    def names(self) -> list[str]:
        return list(self.columns)

    def blocks(self, names: Sequence[str] | None = None) -> Iterator[dict[str, Array]]:
        return (self.rows(rows, names) for rows in slices(self.count, BLOCK))

    def rows(self, positions: Array | slice, names: Sequence[str] | None = None) -> dict[str, Array]:
        return {name: self.columns[name][positions] for name in names or self.columns}


@dataclass(frozen=True)
class Request:
    """One round's heavy runs."""

    columns: dict[str, Array]
    rows: Array  # positions among the scenarios, or −1 for a nudged repeat
    round: int  # from 1


@dataclass(frozen=True)
class Target:
    """A further figure to be read from the same heavy runs."""

    measure: Measure
    loss: Function | None = None  # of the columns `loss` and `loss:<name>`. None is the main loss


@dataclass(frozen=True)
class Options:
    factors: Sequence[str] | None = None  # the columns that the model reads. None is all of them
    runs: int | None = None  # the most distinct points to value
    trips: int | None = None  # the most rounds
    tolerance: float | None = None  # stop once the interval is within this fraction of the SCR, on each side
    watch: Mapping[str, Function] = field(default_factory=dict)  # regions to explore, true inside
    prior: Any = None  # a LearnedProxy, any other proxy, or a function of the factors
    seed: int = 0
    loss: Function | None = None  # the main loss, from the columns `loss` and `loss:<name>`
    targets: Mapping[str, Target] = field(default_factory=dict)
