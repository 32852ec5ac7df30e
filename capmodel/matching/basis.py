"""The inverse of a basis: k binding rows by k marginal assets. inverse[p, r] is for asset slot p and row slot r."""

from capmodel.arrays import Array
from capmodel.matching.compiled import inlined, kernel


@kernel
def invert(matrix: Array, scales: Array, rows: Array, assets: Array, k: int, work: Array, inverse: Array) -> bool:
    """By Gauss-Jordan elimination on scaled rows. False if the basis is singular."""
    for r in range(k):
        weight = 1.0 / scales[rows[r]]
        for p in range(k):
            work[r, p] = matrix[rows[r], assets[p]] * weight
            inverse[r, p] = weight if r == p else 0.0
    for p in range(k):
        best = p
        for r in range(p + 1, k):
            if abs(work[r, p]) > abs(work[best, p]):
                best = r
        if not abs(work[best, p]) > 1e-13:
            return False
        weight = 1.0 / work[best, p]
        for q in range(k):
            work[best, q], work[p, q] = work[p, q], work[best, q] * weight
            inverse[best, q], inverse[p, q] = inverse[p, q], inverse[best, q] * weight
        for r in range(k):
            if r != p:
                weight = work[r, p]
                for q in range(k):
                    work[r, q] -= weight * work[p, q]
                    inverse[r, q] -= weight * inverse[p, q]
    return True


@inlined
def grow(inverse: Array, k: int, column: Array, row: Array, corner: float) -> None:
    """Add slot k. `column` is inverse · the new asset's entries, `row` is minus the new row's entries · inverse,
    and `corner` is the Schur complement."""
    for p in range(k):
        weight = column[p] / corner
        for r in range(k):
            inverse[p, r] -= weight * row[r]
        inverse[p, k], inverse[k, p] = -weight, row[p] / corner
    inverse[k, k] = 1.0 / corner


@inlined
def shrink(inverse: Array, k: int, rows: Array, assets: Array, asset_slot: int, row_slot: int) -> None:
    """Remove one asset and one row, moving the last of each into the gaps."""
    for p in range(k):
        if p != asset_slot:
            weight = inverse[p, row_slot] / inverse[asset_slot, row_slot]
            for r in range(k):
                inverse[p, r] -= weight * inverse[asset_slot, r]
    for r in range(k):
        inverse[asset_slot, r] = inverse[k - 1, r]
    for p in range(k):
        inverse[p, row_slot] = inverse[p, k - 1]
    rows[row_slot], assets[asset_slot] = rows[k - 1], assets[k - 1]


@inlined
def swap_asset(inverse: Array, k: int, slot: int, column: Array) -> None:
    for r in range(k):
        inverse[slot, r] /= column[slot]
    for p in range(k):
        if p != slot:
            for r in range(k):
                inverse[p, r] -= column[p] * inverse[slot, r]


@inlined
def swap_row(inverse: Array, k: int, slot: int, row: Array) -> None:
    for p in range(k):
        weight = inverse[p, slot] / row[slot]
        for r in range(k):
            inverse[p, r] -= weight * row[r]
        inverse[p, slot] = -weight
