"""A waterfall: the level of a figure after each of a list of steps, and what each step changed.

`change` finds a level by running that step's config. `diff --explain` finds it from the earlier run's loss function.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TypeVar

S = TypeVar("S")


@dataclass(frozen=True)
class StepLevel:
    """A figure, and the ends of its interval for proxy error."""

    value: float
    lower: float
    upper: float
    statistical: bool = False  # whether that is a 95% interval, rather than a worst case


@dataclass(frozen=True)
class Movement:
    """The level after a step, and the change from the level before it, with the ends of that change's interval."""

    level: StepLevel
    change: float = 0.0
    lower: float = 0.0
    upper: float = 0.0


def movement(before: StepLevel, after: StepLevel) -> Movement:
    """Two 95% intervals are combined as if independent, which is cautious where one run started from the other.

    If either is a worst case, so is the result.
    """
    change = after.value - before.value
    down = after.value - after.lower, before.upper - before.value
    up = after.upper - after.value, before.value - before.lower
    if before.statistical and after.statistical:
        return Movement(after, change, change - math.hypot(*down), change + math.hypot(*up))
    return Movement(after, change, change - sum(down), change + sum(up))


def movement_between_bounds(before: StepLevel, after: StepLevel) -> Movement:
    """The worst case, from the ends alone. It equals that of `movement`, but for rounding in the last digit."""
    return Movement(after, after.value - before.value, after.lower - before.upper, after.upper - before.lower)


def waterfall(
    opening: StepLevel,
    steps: Iterable[S],
    evaluate: Callable[[S], StepLevel | None],
    subtract: Callable[[StepLevel, StepLevel], Movement] = movement,
) -> list[Movement]:
    """One movement for each step. The changes add up to the last level less the opening one.

    `evaluate` gives the level after a step, or None if the step changes nothing. Such a step has no error either.
    """
    movements, level = [], opening
    for step in steps:
        after = evaluate(step)
        movements.append(Movement(level) if after is None else subtract(level, after))
        level = movements[-1].level
    return movements
