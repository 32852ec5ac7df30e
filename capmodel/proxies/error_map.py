"""How far a surrogate for a loss function may be off at a scenario, from its errors at known scenarios like it.

An average error says little of a tail, where few scenarios lie and fits are worst. So a regression tree parts the known
scenarios by the size of their errors, and a scenario is given the largest error in its cell.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from capmodel.arrays import Array, Columns
from capmodel.streams import stream

_CELLS, _LEAST_IN_CELL = 64, 40
# The tree is grown on the largest errors and on a sample of the rest.
_WORST, _OTHERS = 3_000, 6_000
# The largest error seen in a cell is a little short of the largest in it.
_PRUDENCE = 1.25
# A range is widened by this share of itself, to admit a base value at the end of a factor's support.
_SLACK = 0.01


@dataclass(frozen=True)
class Seen:
    """The range of each factor, and of the part of it that the other factors do not explain.

    The second matters when one factor moves alone: if two always move together, no known scenario is like that.
    """

    unexplained: Array  # (factors, factors): from a scenario to those parts, each up to scale and shift
    lowest: Array  # (2 × factors, 1)
    highest: Array

    @classmethod
    def around(cls, points: Array) -> "Seen":
        """`points` is (factors, scenarios)."""
        spread = points.std(axis=1)
        spread[spread == 0] = 1.0
        correlation = np.atleast_2d(np.cov(points)) / np.outer(spread, spread)
        unexplained = np.linalg.inv(correlation + 1e-9 * np.eye(len(points))) / spread
        sides = (points, unexplained @ points)
        lowest = np.concatenate([side.min(axis=1) for side in sides])[:, None]
        highest = np.concatenate([side.max(axis=1) for side in sides])[:, None]
        slack = _SLACK * (highest - lowest) + 1e-12 * np.abs(highest)
        return cls(unexplained, lowest - slack, highest + slack)

    def holds(self, points: Array) -> Array:
        both = np.concatenate([points, self.unexplained @ points])
        return np.asarray(((both >= self.lowest) & (both <= self.highest)).all(axis=0))


@dataclass(frozen=True)
class ErrorMap:
    factors: tuple[str, ...]
    seen: Seen
    largest: Array  # by node of the tree
    tree: Any = None  # None: there is one cell

    def __call__(self, scenarios: Columns, function: Callable[[Columns], Array]) -> Array:
        """A bound on the error of `function` in each scenario; infinite outside what was seen."""
        points = np.array([scenarios[name] for name in self.factors], dtype=float)
        cells = 0 if self.tree is None else self.tree.apply(_features(points, function(scenarios), self.seen))
        return np.where(self.seen.holds(points), _PRUDENCE * self.largest[cells], np.inf)


def map_errors(scenarios: Columns, fitted: Array, errors: Array, *, uniform: bool = False) -> ErrorMap:
    """`errors` are the absolute errors of the `fitted` losses. With `uniform`, one bound serves everywhere."""
    points = np.array(list(scenarios.values()), dtype=float)
    seen = Seen.around(points)
    if uniform or not errors.any():
        return ErrorMap(tuple(scenarios), seen, errors.max(keepdims=True))
    from sklearn.tree import DecisionTreeRegressor

    features = _features(points, fitted, seen)
    rows = np.union1d(np.argsort(errors)[-_WORST:], stream(0, "error map").permutation(len(errors))[:_OTHERS])
    tree = DecisionTreeRegressor(max_leaf_nodes=_CELLS, min_samples_leaf=_LEAST_IN_CELL, random_state=0)
    tree.fit(features[rows], errors[rows] / errors.max())
    largest = np.zeros(tree.tree_.node_count)
    np.maximum.at(largest, tree.apply(features), errors)
    return ErrorMap(tuple(scenarios), seen, largest, tree)


def _features(points: Array, fitted: Array, seen: Seen) -> Array:
    """The factors, and the fitted loss, which follows a kink that lies across them. Trees work in single precision."""
    lowest, highest = seen.lowest[: len(points)], seen.highest[: len(points)]
    unit = (points - lowest) / np.where(highest > lowest, highest - lowest, 1.0)
    return np.ascontiguousarray(np.clip(np.vstack([unit, fitted]), -1e30, 1e30).T, dtype=np.float32)
