"""Each factor's share of a scenario's loss, leaving nothing over.

A factor's share is what it adds to the loss as the factors move from the base one by one, averaged over the orders in
which they could move: Shapley (1953), A value for n-person games.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from capmodel.arrays import Array, Columns, length, repeat
from capmodel.capital.allocation import LossFunction, Members

# Valuations that may be spent on every subset of the factors; and on sampled orders, beyond the first pair.
_EXACT_BUDGET, _SAMPLED_BUDGET = 400_000, 100_000
_ALWAYS_EXACT, _NEVER_EXACT = 4, 11
_MOST_PAIRS = 8


@dataclass(frozen=True)
class Shares:
    """By factor, one entry per scenario. In each scenario they add up to its loss less the base's."""

    values: dict[str, Array]
    margins: dict[str, Array] | None  # how far each may be off, through the loss function's own error
    orders: int | None  # sampled for each scenario; None if the shares are exact


def shapley_shares(
    function: LossFunction,
    scenarios: Columns,
    base: Mapping[str, float],
    rng: np.random.Generator,
    *,
    margin: LossFunction | None = None,
    members: Members | None = None,
) -> Shares:
    """Exact for a few factors. Beyond, each scenario draws orders of its own, so that the error of sampling them is
    part of the scatter between scenarios, and a standard error of their average includes it.

    With `members`, the shares are by risk, and each risk's factors move together.
    """
    risks = members or {name: (name,) for name in base}
    names, count = list(risks), length(scenarios)
    factors = [factor for name in names for factor in risks[name]]
    owners = np.repeat(np.arange(len(names)), [len(risks[name]) for name in names])[:, None]
    moved = np.array([scenarios[name] for name in factors], dtype=float)
    resting = np.repeat(np.array([[base[name]] for name in factors], dtype=float), count, axis=1)

    def game(points: Array) -> Array:
        """(2, scenarios): the loss and its margin."""
        columns = dict(zip(factors, points, strict=True))
        return np.array([function(columns), margin(columns) if margin else np.zeros(points.shape[1])])

    affordable = len(names) < _NEVER_EXACT and 2 ** len(names) * count <= _EXACT_BUDGET
    pairs = int(np.clip(_SAMPLED_BUDGET // (2 * len(names) * count), 1, _MOST_PAIRS))
    exact = affordable or len(names) <= _ALWAYS_EXACT
    ends = np.repeat(game(resting[:, :1]), count, axis=1), game(moved)
    shares = np.zeros((2, len(names), count))
    with np.errstate(invalid="ignore"):
        if exact:
            for subset in range(2 ** len(names)):
                inside = np.array([subset >> at & 1 for at in range(len(names))], dtype=bool)
                mixed = inside.any() and not inside.all()
                worth = game(np.where(inside[owners], moved, resting)) if mixed else ends[int(inside.all())]
                weights = _weights(inside)[:, None]
                shares[0] += weights * worth[0]
                shares[1] += np.abs(weights) * worth[1]
        else:
            everyone = np.arange(count)
            for order in _orders(len(names), count, pairs, rng):
                points, before = resting.copy(), ends[0]
                for step, movers in enumerate(order, 1):
                    np.copyto(points, moved, where=owners == movers)
                    after = game(points) if step < len(names) else ends[1]
                    shares[0, movers, everyone] += (after[0] - before[0]) / (2 * pairs)
                    shares[1, movers, everyone] += (after[1] + before[1]) / (2 * pairs)
                    before = after
    values, margins = (dict(zip(names, each, strict=True)) for each in shares)
    return Shares(values, margins if margin else None, None if exact else 2 * pairs)


def shapley_margins(
    between: Callable[[Columns, Columns], Array],
    scenarios: Columns,
    base: Mapping[str, float],
    members: Members,
    rng: np.random.Generator,
) -> dict[str, Array]:
    """By risk, how far what it adds in each scenario may be off, with the risks moving in one random order.

    `between` gives the margin of the difference between two scenarios' losses.
    """
    count, resting = length(scenarios), repeat(base, length(scenarios))
    turns = dict(zip(members, rng.random((len(members), count)), strict=True))
    margins = {}
    for risk, own in members.items():
        before = {
            factor: np.where(turns[other] < turns[risk], scenarios[factor], resting[factor])
            for other, factors in members.items()
            for factor in factors
        }
        margins[risk] = between(before, before | {factor: scenarios[factor] for factor in own})
    return margins


def _weights(inside: Array) -> Array:
    """The weight in each factor's share of the loss when just these factors move."""
    count, size = len(inside), int(inside.sum())
    joined = 1 / (count * math.comb(count - 1, size - 1)) if size else 0.0
    waiting = 1 / (count * math.comb(count - 1, size)) if size < count else 0.0
    return np.where(inside, joined, -waiting)


def _orders(factors: int, count: int, pairs: int, rng: np.random.Generator) -> list[Array]:
    """Each is (step, scenario). An order and its reverse split any interaction of two factors exactly."""
    drawn = [np.argsort(rng.random((factors, count)), axis=0) for _ in range(pairs)]
    return [each for order in drawn for each in (order, order[::-1])]
