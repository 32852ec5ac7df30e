"""Rows, columns and products of a book's matrix A, which is never built whole.

A[t, i] = Σ_{u ≤ t} flows[u, i] · weights[group of i, u], with `flows` packed in tiles and i a slot.
"""

from capmodel.arrays import Array
from capmodel.models.matching.fast.compiled import inlined
from capmodel.models.matching.fast.lanes import filled, item, load, store, total
from capmodel.models.matching.fast.tiles import WIDTH


@inlined
def build_row(
    flows: Array, starts: Array, groups: Array, weights: Array, row: int, built: Array, matrix: Array
) -> None:
    """Fill one row of `matrix`, from the nearest earlier row that is `built`."""
    earlier, slots = row - 1, matrix.shape[1]
    while earlier >= 0 and not built[earlier]:
        earlier -= 1
    for tile in range(len(groups)):
        running = load(matrix, earlier * slots + WIDTH * tile) if earlier >= 0 else filled(0.0)
        start, origin = item(starts, tile), item(groups, tile) * weights.shape[1]
        for t in range(earlier + 1, min(row + 1, item(starts, tile + 1) - start)):
            running += load(flows, WIDTH * (start + t)) * item(weights, origin + t)
        store(matrix, row * slots + WIDTH * tile, running)
    built[row] = True


@inlined
def times_portfolio(
    flows: Array, starts: Array, groups: Array, weights: Array, portfolio: Array, work: Array, cover: Array
) -> None:
    """cover = Aα. `work` is (years, WIDTH)."""
    for t in range(len(work)):
        store(work, WIDTH * t, filled(0.0))
    tile = 0
    while tile < len(groups):
        # Two tiles at a time where they are of one group, in which the later is never the longer.
        held, start, origin = load(portfolio, WIDTH * tile), starts[tile], groups[tile] * weights.shape[1]
        second, shared, other = starts[tile + 1], 0, held
        tile += 1
        if tile < len(groups) and groups[tile] == groups[tile - 1]:
            shared, other = starts[tile + 1] - second, load(portfolio, WIDTH * tile)
            tile += 1
        for t in range(shared):
            paid = load(flows, WIDTH * (start + t)) * held + load(flows, WIDTH * (second + t)) * other
            store(work, WIDTH * t, load(work, WIDTH * t) + paid * item(weights, origin + t))
        for t in range(shared, second - start):
            paid = load(flows, WIDTH * (start + t)) * held
            store(work, WIDTH * t, load(work, WIDTH * t) + paid * item(weights, origin + t))
    running = filled(0.0)
    for t in range(len(work)):
        running += load(work, WIDTH * t)
        cover[t] = total(running)


@inlined
def times_duals(
    flows: Array, starts: Array, groups: Array, weights: Array, duals: Array, work: Array, worth: Array
) -> None:
    """worth = Aᵀλ. Cash in year t counts in every row from t on. `work` is (years,)."""
    ready = -1
    for tile in range(len(groups)):
        if groups[tile] != ready:
            ready, later = groups[tile], 0.0
            for t in range(len(work) - 1, -1, -1):
                later += item(duals, t)
                work[t] = later * item(weights, ready * weights.shape[1] + t)
        running, start = filled(0.0), starts[tile]
        for t in range(starts[tile + 1] - start):
            running += load(flows, WIDTH * (start + t)) * item(work, t)
        store(worth, WIDTH * tile, running)


@inlined
def add_income(by_slot: Array, weights: Array, slot: int, group: int, share: float, income: Array) -> None:
    """Add a share of one slot's weighted cash flows, of which its column is the running sum. Years are padded."""
    years = len(income)
    for t in range(0, years, WIDTH):
        store(income, t, load(income, t) + load(by_slot, slot * years + t) * load(weights, group * years + t) * share)
