"""The distinct scenarios of a run, each with its mass, as rows of a matrix."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from capmodel.arrays import BLOCK, Array, Columns, slices
from capmodel.errors import InputError
from capmodel.proxies.learning.options import Function, Scenarios
from capmodel.streams import stream

_MOST_HELD = 32_000_000  # numbers; a larger table is read again on each pass
_MOST_WATCHED = 1_000  # members of each watched region that are sure of a place in the sample


@dataclass(frozen=True)
class Population:
    """Scenarios with equal factors are one member. A member is known by its index here."""

    scenarios: Scenarios
    factors: tuple[str, ...]
    rows: Array  # each member's first row among the scenarios, ascending
    mass: Array  # scenarios that it stands for, or their weight
    held: Array | None = None  # (members, factors), if small enough
    member_of: Array | None = None  # for each scenario, unless they are all distinct
    watched: dict[str, Array] = field(default_factory=dict)  # a mask for each watched region
    stands_for: float = 1.0  # in a sample, the whole population's members for each of its own

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, members: Array) -> Array:
        if self.held is not None:
            return np.take(self.held, members, axis=0)
        return as_matrix(self.scenarios.rows(self.rows[members], self.factors), self.factors)

    def blocks(self) -> Iterator[tuple[slice, Array]]:
        """Every member, in order."""
        if self.held is not None:
            yield from ((part, self.held[part]) for part in slices(len(self), BLOCK))
            return
        start = 0
        for block in self.scenarios.blocks(self.factors):
            values = as_matrix(block, self.factors)
            first, last = np.searchsorted(self.rows, [start, start + len(values)]).tolist()
            if last - first == len(values):
                yield slice(first, last), values
            elif last > first:
                yield slice(first, last), values[self.rows[first:last] - start]
            start += len(values)

    def sample(self, size: int, seed: int) -> "Population":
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
        return Population(self.scenarios, self.factors, rows, mass, held, None, watched, len(self) / len(rows))

    def find(self, rows: Array) -> tuple[Array, Array]:
        """Which of these rows are members' own, and those members."""
        members = np.minimum(np.searchsorted(self.rows, rows), len(self) - 1)
        found = self.rows[members] == rows
        return found, members[found]

    def in_watch(self, rows: Array) -> Array:
        """Which of these members' rows lie in any watched region."""
        members = self.find(rows)[1]
        inside: Array = np.any([np.zeros(len(rows), dtype=bool), *(each[members] for each in self.watched.values())], 0)
        return inside

    def spread(self, values: Array) -> Array:
        """From one value for each member to one for each scenario."""
        return values if self.member_of is None else values[self.member_of]


def as_matrix(columns: Columns, factors: Sequence[str]) -> Array:
    """(scenarios, factors)."""
    return np.array([columns[name] for name in factors], dtype=float).T


def as_columns(values: Array, factors: Sequence[str]) -> dict[str, Array]:
    return dict(zip(factors, np.ascontiguousarray(values.T), strict=True))


def survey(
    scenarios: Scenarios, factors: Sequence[str] | None, weights: Array | None, watch: Mapping[str, Function]
) -> Population:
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
        return Population(scenarios, names, np.arange(count), mass, held, None, watched)
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    rows = np.sort(first)
    member_of = np.searchsorted(rows, first)[inverse]
    watched = {name: inside[rows] for name, inside in watched.items()}
    kept = None if held is None else held[rows]
    return Population(scenarios, names, rows, np.bincount(member_of, mass), kept, member_of, watched)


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
