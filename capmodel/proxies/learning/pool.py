"""The distinct scenarios of a run, each with its mass, as rows of a matrix."""

import hashlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from capmodel.arrays import BLOCK, Array, Columns, length, slices, take
from capmodel.errors import InputError
from capmodel.proxies.learning.inputs import as_matrix
from capmodel.streams import stream

_MOST_HELD = 32_000_000  # numbers; a larger table is read again on each pass
_MOST_WATCHED = 1_000  # members of each watched region that are sure of a place in the sample


Condition = Callable[[Columns], Array]  # of the factors: true in a region


class ScenarioSource(Protocol):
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
class CandidatePool:
    """Scenarios with equal factors are one member. A member is known by its index here."""

    scenarios: ScenarioSource
    factors: tuple[str, ...]
    rows: Array  # each member's first row among the scenarios, ascending
    mass: Array  # scenarios that it stands for, or their weight
    held: Array | None = None  # (members, factors), if small enough
    member_of: Array | None = None  # for each scenario, unless they are all distinct
    watched: dict[str, Array] = field(default_factory=dict)  # a mask for each watched region
    keys: Array | None = None  # a hash of each member's factors

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, members: Array) -> Array:
        if self.held is not None:
            return np.take(self.held, members, axis=0)
        return as_matrix(self.scenarios.rows(self.rows[members], self.factors), self.factors)

    def blocks(self, members: Array | None = None) -> Iterator[tuple[Array, Array]]:
        """Some members in ascending order, or all of them, with their factors."""
        members = np.arange(len(self)) if members is None else members
        if self.held is not None:
            yield from ((members[part], self.held[members[part]]) for part in slices(len(members), BLOCK))
            return
        rows = self.rows[members]
        start = 0
        for block in self.scenarios.blocks(self.factors):
            first, last = np.searchsorted(rows, [start, start + length(block)]).tolist()
            if last > first:
                yield members[first:last], as_matrix(take(block, rows[first:last] - start), self.factors)
            start += length(block)

    def sample(self, size: int, seed: int) -> "CandidatePool":
        """About `size` members, held in memory, whose masses are scaled to stand for the rest."""
        if len(self) <= 2 * size and self.held is not None:
            return self
        chance = np.full(len(self), size / len(self))
        if self.mass.min() < self.mass.max():
            chance = np.maximum(chance / 2, size / 2 * self.mass / self.mass.sum())
        for inside in self.watched.values():
            chance[inside] = np.maximum(chance[inside], _MOST_WATCHED / max(1, int(inside.sum())))
        members = np.flatnonzero(stream(seed, "learning", "sample").random(len(self)) < chance)
        mass = self.mass[members] / np.minimum(chance[members], 1)
        mass *= self.mass.sum() / mass.sum()
        watched = {name: inside[members] for name, inside in self.watched.items()}
        rows, held = self.rows[members], np.ascontiguousarray(self.take(members))
        return CandidatePool(self.scenarios, self.factors, rows, mass, held, None, watched)

    def find(self, rows: Array) -> tuple[Array, Array]:
        """Which of these rows are members' own, and those members."""
        members = np.minimum(np.searchsorted(self.rows, rows), len(self) - 1)
        found = self.rows[members] == rows
        return found, members[found]

    def members_with(self, values: Array) -> Array:
        """For each of these scenarios (scenarios, factors), the member that has its factors; or −1."""
        assert self.keys is not None
        keys = _hashed(values)
        shared = np.flatnonzero(np.isin(self.keys, keys))
        members = dict(zip(self.keys[shared].tolist(), shared.tolist(), strict=True))
        return np.array([members.get(key, -1) for key in keys.tolist()], dtype=int)

    def fingerprint(self) -> str:
        """The same for the same scenarios, with the same masses."""
        assert self.keys is not None
        return hashlib.sha256(self.keys.tobytes() + self.mass.tobytes()).hexdigest()[:16]

    def spread(self, values: Array) -> Array:
        """From one value for each member to one for each scenario."""
        return values if self.member_of is None else values[self.member_of]


def survey(
    scenarios: ScenarioSource, factors: Sequence[str] | None, weights: Array | None, watch: Mapping[str, Condition]
) -> CandidatePool:
    """One pass over the scenarios, to find repeats and the watched regions."""
    names, count = tuple(factors or scenarios.names), scenarios.count
    held = np.empty((count, len(names))) if count * len(names) <= _MOST_HELD else None
    keys = np.zeros(count, dtype=np.uint64)
    watched = {name: np.zeros(count, dtype=bool) for name in watch}
    start = 0
    for block in scenarios.blocks(names):
        values = as_matrix(block, names)
        part = slice(start, start + len(values))
        _require_finite(values, names, start)
        keys[part] = _hashed(values)
        if held is not None:
            held[part] = values
        for name, region in watch.items():
            watched[name][part] = np.nan_to_num(region(block)) != 0
        start = part.stop
    mass = np.ones(count) if weights is None else np.asarray(weights, dtype=float)
    if np.diff(np.sort(keys)).all():
        return CandidatePool(scenarios, names, np.arange(count), mass, held, None, watched, keys)
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    rows = np.sort(first)
    member_of = np.searchsorted(rows, first)[inverse]
    watched = {name: inside[rows] for name, inside in watched.items()}
    kept = None if held is None else held[rows]
    return CandidatePool(scenarios, names, rows, np.bincount(member_of, mass), kept, member_of, watched, keys[rows])


def _require_finite(values: Array, names: Sequence[str], start: int) -> None:
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        raise InputError(
            f"the factor '{names[column]}' is {values[row, column]} in scenario {start + row}, and a proxy can "
            "learn only from finite values. Truncate the risk, or mend the scenario."
        )


def _hashed(values: Array) -> Array:
    keys = np.zeros(len(values), dtype=np.uint64)
    for column in values.T:
        keys ^= (column + 0.0).view(np.uint64)  # + 0.0 makes −0 into 0
        for odd in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
            keys ^= keys >> np.uint64(31)
            keys *= np.uint64(odd)
    return keys
