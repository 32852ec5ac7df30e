"""A basis of k binding rows by k marginal assets, and its inverse: inverse[p, r] is for asset slot p and row slot r.

Rows of the inverse are worked on in whole lanes, so each is kept at 0 from column k on.
"""

from typing import NamedTuple

import numpy as np

from capmodel.arrays import Array
from capmodel.models.matching.fast.compiled import inlined
from capmodel.models.matching.fast.lanes import filled, load, store, total
from capmodel.models.matching.fast.tiles import WIDTH, padded


class Basis(NamedTuple):
    """Room for one basis at a time. Every axis has the same length, a whole number of lanes."""

    rows: Array
    assets: Array
    inverse: Array
    work: Array
    columns: Array  # [p] is the column of the asset in slot p
    scales: Array  # of all rows
    gaps: Array  # what each row still needs from the marginal assets
    shortfalls: Array
    prices: Array  # the binding rows' duals
    direction: Array  # in which they move
    holdings: Array  # of the marginal assets
    gathered: Array  # (2, ...) room for values taken at `rows`


def empty_basis(scales: Array) -> Basis:
    size = padded(len(scales) + 1)
    rows, assets = np.zeros((2, size), dtype=np.int64)
    inverse, work, columns = np.zeros((3, size, size))
    gaps, shortfalls, prices, direction, holdings = np.zeros((5, size))
    all_scales, gathered = np.ones(size), np.zeros((2, size))
    all_scales[: len(scales)] = scales
    return Basis(
        rows, assets, inverse, work, columns, all_scales, gaps, shortfalls, prices, direction, holdings, gathered
    )


@inlined
def clear(array: Array, start: int, count: int) -> None:
    for at in range(start, start + count, WIDTH):
        store(array, at, filled(0.0))


@inlined
def add_multiple(target: Array, start: int, source: Array, origin: int, multiple: float, count: int) -> None:
    """By flat positions, and on to the end of the last lane."""
    for at in range(0, count, WIDTH):
        store(target, start + at, load(target, start + at) + load(source, origin + at) * multiple)


@inlined
def dot(left: Array, start: int, right: Array, origin: int, count: int) -> float:
    running = filled(0.0)
    for at in range(0, count, WIDTH):
        running += load(left, start + at) * load(right, origin + at)
    return total(running)


@inlined
def _scale_and_swap(array: Array, first: int, second: int, multiple: float, count: int) -> None:
    """What starts at `first` is scaled, and changes places with what starts at `second`."""
    for at in range(0, count, WIDTH):
        scaled = load(array, first + at) * multiple
        store(array, first + at, load(array, second + at))
        store(array, second + at, scaled)


@inlined
def invert(basis: Basis, k: int, matrix: Array) -> bool:
    """By Gauss-Jordan elimination on scaled rows. False if the basis is singular."""
    work, inverse, size = basis.work, basis.inverse, len(basis.rows)
    for r in range(k):
        row = basis.rows[r]
        weight = 1.0 / basis.scales[row]
        clear(work, r * size, k)
        clear(inverse, r * size, size)
        inverse[r, r] = weight
        for p in range(k):
            work[r, p] = matrix[row, basis.assets[p]] * weight
    for p in range(k):
        best = p
        for r in range(p + 1, k):
            if abs(work[r, p]) > abs(work[best, p]):
                best = r
        if not abs(work[best, p]) > 1e-13:
            return False
        weight = 1.0 / work[best, p]
        _scale_and_swap(work, best * size, p * size, weight, k)
        _scale_and_swap(inverse, best * size, p * size, weight, k)
        for r in range(k):
            if r != p:
                weight = -work[r, p]
                add_multiple(work, r * size, work, p * size, weight, k)
                add_multiple(inverse, r * size, inverse, p * size, weight, k)
    return True


@inlined
def grow(inverse: Array, k: int, column: Array, row: Array, corner: float) -> None:
    """Add slot k. `column` is inverse · the new asset's entries, `row` is minus the new row's entries · inverse and
    then a 1, and `corner` is the Schur complement."""
    size = len(inverse)
    clear(inverse, k * size, size)
    add_multiple(inverse, k * size, row, 0, 1.0 / corner, k + 1)
    for p in range(k):
        add_multiple(inverse, p * size, inverse, k * size, -column[p], k + 1)


@inlined
def swap_asset(inverse: Array, k: int, slot: int, column: Array) -> None:
    size = len(inverse)
    _scale_and_swap(inverse, slot * size, slot * size, 1.0 / column[slot], k)
    for p in range(k):
        if p != slot:
            add_multiple(inverse, p * size, inverse, slot * size, -column[p], k)


@inlined
def shrink(basis: Basis, k: int, asset_slot: int, row_slot: int) -> None:
    """Remove one asset and one row, moving the last of each into the gaps."""
    inverse, size, last = basis.inverse, len(basis.rows), k - 1
    for p in range(k):
        if p != asset_slot:
            weight = -inverse[p, row_slot] / inverse[asset_slot, row_slot]
            add_multiple(inverse, p * size, inverse, asset_slot * size, weight, k)
    _scale_and_swap(inverse, last * size, asset_slot * size, 1.0, k)
    for p in range(last):
        inverse[p, row_slot] = inverse[p, last]
        inverse[p, last] = 0.0
    basis.rows[row_slot], basis.assets[asset_slot] = basis.rows[last], basis.assets[last]


@inlined
def swap_row(inverse: Array, k: int, slot: int, row: Array) -> None:
    """`row` is as for `grow`."""
    row[k] = 0.0
    for p in range(k):
        weight = -inverse[p, slot] / row[slot]
        add_multiple(inverse, p * len(inverse), row, 0, weight, k)
        inverse[p, slot] = weight
