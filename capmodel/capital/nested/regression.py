"""A quick regression of the loss on the outer normals, which can follow kinks and jumps in many factors.

Its terms are products of lines, hinges and steps, as in Friedman (1991), Multivariate adaptive regression
splines. Each lies along one normal, or along the direction in which the loss rises fastest.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from capmodel.arrays import Array

_KNOT_GAP, _KNOTS = 0.25, 18
_MOST_PIECES, _MOST_TERMS = 6, 120
_FEWEST_BEYOND_A_KNOT = 8
# A term with less than this share of its square outside the others' span adds nothing to them.
_COLLINEAR = 1e-8
# A term must stand this many robust standard errors from 0, which one wild inner sample cannot bring about.
_SIGNIFICANT = 2.5


class Piece(NamedTuple):
    """A function of u, the position along an axis: u itself, (side·u − knot)₊, or 1{side·u > knot}."""

    axis: int  # 0 is the steepest direction, and the normals follow
    side: int = 0
    knot: float = 0.0
    step: bool = False

    def at(self, positions: Array) -> Array:
        position: Array = positions[self.axis]
        if not self.side:
            return position
        beyond: Array = self.side * position - self.knot
        return beyond > 0 if self.step else np.maximum(beyond, 0.0)


Term = tuple[Piece, ...]


@dataclass(frozen=True)
class PilotRegression:
    steepest: Array  # a unit vector
    terms: list[Term]
    coefficients: Array

    def __call__(self, normals: Array) -> Array:
        """The fitted loss at outer normals (dimension, scenarios)."""
        fitted: Array = self.coefficients @ _rows(self.terms, _positions(self.steepest, normals))
        return fitted


def fit_regression(
    normals: Array, losses: Array, weights: Array, start: PilotRegression | None = None
) -> PilotRegression:
    """Weighted least squares. Each round shortlists terms that lean on the residual, and selects among them."""
    root = np.sqrt(weights / weights.max())
    level = float(np.average(losses, weights=weights))
    target = root * (losses - level)
    linear = np.vstack([root, root * normals])
    slopes = np.linalg.lstsq(linear @ linear.T, linear @ target)[0][1:]
    steepest = slopes / (np.linalg.norm(slopes) or 1.0)
    positions = _positions(steepest, normals)
    knots = _Knots(positions, root)

    most = int(np.clip(len(losses) // 20, 2, _MOST_TERMS))
    powers: list[Term] = [(Piece(0),) * degree for degree in range(5)]
    candidates = powers + (start.terms if start else [])
    terms: list[Term] = []
    for _ in range(4 if start else 5):
        candidates = list(dict.fromkeys(candidates))
        rows = _rows(candidates, positions)
        rows *= root
        chosen, coefficients = _select(rows, target, np.array([_price(term) for term in candidates]), most)
        before, terms = terms, [candidates[at] for at in chosen]
        if set(terms) == set(before):
            break
        residual = target - coefficients @ rows[chosen]
        products = _best_products(terms, rows[chosen], positions, root, residual)
        steps = [term[0] for term in terms if len(term) == 1 and term[0].step]
        moved = [(_moved(step, positions, root, residual),) for step in steps]
        candidates = powers + terms + products + knots.best(residual) + moved
    coefficients[0] += level
    return PilotRegression(steepest, terms, coefficients)


def _positions(steepest: Array, normals: Array) -> Array:
    return np.vstack([steepest @ normals, normals])


def _price(term: Term) -> float:
    """A knot is the best of many, so it must explain more than a smooth term to be believed."""
    return 1.0 + sum(0.3 * bool(piece.side) + 0.3 * piece.step for piece in term)


def _rows(terms: list[Term], positions: Array) -> Array:
    rows = np.ones((len(terms), positions.shape[1]))
    for row, term in zip(rows, terms, strict=True):
        for piece in term:
            row *= piece.at(positions)
    return rows


def _best_products(terms: list[Term], rows: Array, positions: Array, root: Array, residual: Array) -> list[Term]:
    """Of each term or axis times an axis, those most correlated with the residual."""
    parents = terms + [(Piece(axis),) for axis in range(len(positions))]
    rows = np.vstack([rows, root * positions])
    strength = (rows @ (positions * residual).T) ** 2 / (rows**2 @ (positions**2).T + 1e-300)
    strength[[len(parent) >= _MOST_PIECES for parent in parents]] = 0.0
    best = np.argsort(-strength, axis=None, kind="stable")[: 20 + min(len(positions), 40)]
    pairs = (divmod(at, len(positions)) for at in best.tolist() if strength.flat[at] > 0)
    return [tuple(sorted((*parents[parent], Piece(axis)))) for parent, axis in pairs]


def _moved(step: Piece, positions: Array, root: Array, residual: Array) -> Piece:
    """The step, moved by up to a gap to where the residual puts the jump. Jumps do not keep to the knots."""
    offsets = step.side * positions[step.axis] - step.knot
    best, strongest = step, 0.0
    for direction in (1, -1):
        rows = np.flatnonzero((direction * offsets > 0) & (direction * offsets < _KNOT_GAP))
        rows = rows[np.argsort(direction * offsets[rows], kind="stable")]
        strength = (np.cumsum(root[rows] * residual[rows]) ** 2 / np.cumsum(root[rows] ** 2))[:-1]
        if strength.max(initial=0.0) > strongest:
            at, strongest = int(strength.argmax()), strength.max()
            best = step._replace(knot=step.knot + float(offsets[rows[at : at + 2]].mean()))
    return best


class _Knots:
    """Scores every hinge and step at once, from sums over the points between neighbouring knots."""

    def __init__(self, positions: Array, root: Array) -> None:
        self._first = int(len(positions) == 2)  # one normal is its own steepest direction
        positions = positions[self._first :]
        self._root, self._distances = root, np.abs(positions)
        self._shape = (len(positions), 2, _KNOTS)
        halves = 2 * np.arange(len(positions))[:, None] + (positions < 0)
        self._cells = (halves * _KNOTS + np.minimum(self._distances / _KNOT_GAP, _KNOTS - 1).astype(int)).ravel()
        self._knots = _KNOT_GAP * np.arange(_KNOTS)
        steps, first, second = (self._beyond(root**2 * self._distances**power) for power in range(3))
        squares = np.array([second - 2 * self._knots * first + self._knots**2 * steps, steps])
        supported = self._beyond(np.ones(positions.shape)) >= _FEWEST_BEYOND_A_KNOT
        self._squares = np.where(supported & (squares > 0), squares, np.inf)

    def _beyond(self, amounts: Array) -> Array:
        """Sums (axis, side, knot) of amounts (axis, points) over the points beyond each knot."""
        sums = np.bincount(self._cells, amounts.ravel(), int(np.prod(self._shape))).reshape(self._shape)
        return np.cumsum(sums[..., ::-1], axis=-1)[..., ::-1]

    def best(self, residual: Array) -> list[Term]:
        """Those most correlated with the residual. Each half-axis offers its best before any offers a second."""
        pull = np.broadcast_to(self._root * residual, self._distances.shape)
        steps = self._beyond(pull)
        strength = np.array([self._beyond(pull * self._distances) - self._knots * steps, steps]) ** 2 / self._squares
        rank = np.argsort(np.argsort(-strength, axis=-1, kind="stable"), axis=-1)
        best = np.argsort(-strength / (1 + rank), axis=None, kind="stable")[: 24 + 2 * min(self._shape[0], 40)]
        found = np.transpose(np.unravel_index(best[strength.flat[best] > 0], strength.shape)).tolist()
        return [
            (Piece(axis + self._first, 1 - 2 * half, knot * _KNOT_GAP, bool(step)),) for step, axis, half, knot in found
        ]


def _select(rows: Array, target: Array, prices: Array, most: int) -> tuple[list[int], Array]:
    """The rows to keep, the constant first, and their coefficients."""
    gram, pull = rows @ rows.T, rows @ target
    norms = np.sqrt(np.diag(gram)) + 1e-150
    gram, pull = gram / np.outer(norms, norms), pull / norms
    chosen = _stepwise(gram, pull, float(target @ target), prices * np.log(len(target)) / len(target), most)

    # White's sandwich covariance: inner noise is often far from normal, and uneven.
    kept = rows[chosen] / norms[chosen, None]
    gram, pull = gram[np.ix_(chosen, chosen)], pull[chosen]
    kept *= target - np.linalg.solve(gram, pull) @ kept
    meat, alive = kept @ kept.T, np.arange(len(chosen))
    while True:
        inverse = np.linalg.inv(gram[np.ix_(alive, alive)])
        coefficients = inverse @ pull[alive]
        variances = ((inverse @ meat[np.ix_(alive, alive)]) * inverse).sum(axis=1)
        relative_variances = np.append(0.0, variances[1:] / (coefficients[1:] ** 2 + 1e-150))
        if len(alive) <= 2 or relative_variances.max() <= _SIGNIFICANT**-2:
            return chosen[alive].tolist(), coefficients / norms[chosen[alive]]
        alive = np.delete(alive, 1 + relative_variances[1:].argmax())


def _stepwise(gram: Array, pull: Array, total: float, prices: Array, most: int) -> Array:
    """Adds and drops terms by sweeping their inner products. Each must explain its price, a share of the residual."""
    table = np.block([[gram, pull[:, None]], [pull, total]])
    inside, at = np.zeros(len(gram), dtype=bool), 0
    for _ in range(4 * most):
        column, pivot = table[:, at].copy(), table[at, at]
        table -= np.outer(column, column / pivot)
        table[at] = table[:, at] = column / abs(pivot)
        table[at, at] = -1 / pivot
        inside[at] = not inside[at]

        pivots = np.abs(np.diag(table)[:-1])
        changes = table[-1, :-1] ** 2 / (np.maximum(pivots, _COLLINEAR) * prices)
        residual = max(table[-1, -1], 1e-9 * total)
        costs = np.where(inside, changes, np.inf)[1:]
        gains = np.where(~inside & (pivots > _COLLINEAR), changes, 0.0)
        if costs.min() < 0.9 * residual and inside.sum() > 2:
            at = 1 + int(costs.argmin())
        elif gains.max() > residual * (inside.sum() > 1) and inside.sum() < most:
            at = int(gains.argmax())
        else:
            break
    return np.flatnonzero(inside)
