"""A nested problem, and the bookkeeping of the tasks that sample it."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from capmodel.arrays import Array, Columns, slices, take
from capmodel.risks.joint import Risks
from capmodel.streams import stream

# Runs function(*task) for each task and yields the arrays in order. The label is unique within a run,
# so a mapper may save results under it and return them after an interruption.
Mapper = Callable[[str, Callable[..., Array], Sequence[tuple[Any, ...]]], Iterable[Array]]
_MOST_AT_ONCE = 262_144


def in_this_process(label: str, function: Callable[..., Array], tasks: Sequence[tuple[Any, ...]]) -> Iterator[Array]:
    return (function(*task) for task in tasks)


@dataclass(frozen=True)
class NestedProblem:
    """Outer scenarios from `risks`; `inner(factors, n, rng)` gives (scenarios, n) samples of the loss."""

    risks: Risks
    inner: Callable[[Columns, int, np.random.Generator], Array]

    def batch_means(self, normals: Array, batches: int, size: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """For outer normals (dimension, n): the means (n, batches) of `size` samples each, and their variance."""
        return batch_means(self.inner, self.risks.from_normals(normals), normals.shape[1], batches, size, rng)


def batch_means(
    inner: Callable[[Columns, int, np.random.Generator], Array],
    factors: Columns,
    count: int,
    batches: int,
    size: int,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """Asks the model for a bounded number of samples at a time, however many are wanted."""
    total = batches * size
    sums, squares = np.zeros((count, batches)), np.zeros(count)
    for rows in slices(count, max(1, _MOST_AT_ONCE // total)):
        part, shift = take(factors, rows), None
        for span in slices(total, _MOST_AT_ONCE):
            samples = inner(part, span.stop - span.start, rng)
            first, last = span.start // size, (span.stop - 1) // size
            starts = np.maximum(np.arange(first, last + 1) * size - span.start, 0)
            sums[rows, first : last + 1] += np.add.reduceat(samples, starts, axis=1)
            shift = samples.mean(axis=1) if shift is None else shift
            centred = samples - shift[:, None]
            squares[rows] += np.einsum("ij,ij->i", centred, centred)
        squares[rows] -= total * (sums[rows].sum(axis=1) / total - shift) ** 2
    return sums / size, np.maximum(squares, 0) / max(total - 1, 1)


@dataclass
class Work:
    """One estimate's budget, in inner samples. Tasks have fixed sizes and their own random streams."""

    problem: NestedProblem
    budget: int
    seed: int
    mapper: Mapper = in_this_process
    name: str = "mlmc"
    cost: int = 0
    _calls: int = 0

    @property
    def left(self) -> int:
        return self.budget - self.cost

    def split(self, count: int, cost_each: float) -> list[slice]:
        """Slices of `count` outer scenarios, each a worthwhile task."""
        return slices(count, max(1, int(np.clip(self.budget / 200, 2**13, 2**21) / cost_each)))

    def rng(self, *purpose: str | int) -> np.random.Generator:
        return stream(self.seed, self.name, *purpose)

    def map(self, purpose: str, function: Callable[..., Array], tasks: Sequence[tuple[Any, ...]]) -> Iterable[Array]:
        """function(problem, rng, *task) for each task."""
        self._calls += 1
        seeded = [(self.problem, self.rng(self._calls, index), *task) for index, task in enumerate(tasks)]
        return self.mapper(f"{self.name} {self._calls} {purpose}", function, seeded)
