"""A book's columns, reordered for its kernels.

A tile is WIDTH columns of one group with like terms, and holds only the years in which one of them pays. Columns of a
group are scaled alike in any scenario. A slot is a place in a tile; spare slots pay nothing and cannot be assigned.
"""

from dataclasses import dataclass

import numpy as np

from capmodel.arrays import Array

WIDTH = 8
# How a group's cash flows move: with the curve, with inflation too, or not at all.
NOMINAL, LINKED, CASH = 0, 1, 2
_CACHE_LINE = 64


def padded(count: int) -> int:
    """The next multiple of WIDTH."""
    return -(-count // WIDTH) * WIDTH


def aligned(values: Array) -> Array:
    """A copy that starts on a cache line, so that no tile straddles two."""
    space = np.empty(values.size + _CACHE_LINE // 8)
    start = -space.ctypes.data % _CACHE_LINE // 8
    copy = space[start : start + values.size].reshape(values.shape)
    copy[...] = values
    return copy


@dataclass(frozen=True)
class Tiles:
    slots: Array  # (columns,) each column's slot
    groups: Array  # (tiles,)
    starts: Array  # (tiles + 1,) where each tile's years start among the rows that `pack` gives

    @classmethod
    def of(cls, cashflows: Array, groups: Array) -> "Tiles":
        """From cash flows (years, columns), and each column's group, numbered from 0."""
        terms = len(cashflows) - (cashflows[::-1] != 0).argmax(axis=0)
        slots = np.empty(len(groups), dtype=np.int64)
        owners: list[int] = []
        lengths = [0]
        for group in np.unique(groups):
            members = np.flatnonzero(groups == group)
            members = members[np.argsort(-terms[members], kind="stable")]
            slots[members] = WIDTH * len(owners) + np.arange(len(members))
            longest = terms[members[::WIDTH]].tolist()
            owners += [group] * len(longest)
            lengths += longest
        return cls(slots, np.array(owners, dtype=np.int64), np.cumsum(lengths))

    @property
    def size(self) -> int:
        return WIDTH * len(self.groups)

    def place(self, values: Array) -> Array:
        """(..., columns) to (..., slots). Values may stop short of the last columns, which then get 0."""
        placed = np.zeros((*values.shape[:-1], self.size), dtype=np.result_type(values))
        placed[..., self.slots[: values.shape[-1]]] = values
        return placed

    def pack(self, cashflows: Array) -> Array:
        """(years, columns) to (rows, WIDTH): each tile's years in turn."""
        placed = self.place(cashflows).astype(float)
        lengths = np.diff(self.starts)
        return aligned(np.concatenate([placed[:n, WIDTH * at : WIDTH * (at + 1)] for at, n in enumerate(lengths)]))
