"""Exact forward selection over a matrix of candidates, without refitting."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from capmodel.arrays import Array
from capmodel.proxies.regression.fitters.problem import COLLINEAR, information

# One pass over the candidates is bound by memory, so it may as well serve this many likely winners.
_SHORTLIST = 48


class Selection:
    """A QR factorisation of the chosen candidates, kept through inner products alone.

    With Q spanning the chosen rows, `_projected` is QᵀX, `_free` is what is left of each candidate's
    square outside that span, and `_pull` is its product with the residual. Adding candidate j lowers
    the residual sum of squares by pull²/free.
    """

    def __init__(self, rows: Array, target: Array, most: int) -> None:
        """`rows` is (candidates, points), with the constant first. At most `most` are chosen."""
        self.rows, self._target, self._most = rows, target, most
        self.chosen: list[int] = [0]
        self._products: dict[int, Array] = {}
        self._squares = np.einsum("ij,ij->i", rows, rows)
        self._fetch([0])
        self._refactor()

    def extend(self, rows: Array) -> None:
        """Take more candidates. `rows` starts with the present ones."""
        added = rows[len(self.rows) :]
        known = list(self._products)
        for index, products in zip(known, self.rows[known] @ added.T, strict=True):
            self._products[index] = np.concatenate([self._products[index], products])
        self.rows, self._squares = rows, np.concatenate([self._squares, np.einsum("ij,ij->i", added, added)])
        self._refactor()

    def _fetch(self, indices: list[int]) -> None:
        self._products |= dict(zip(indices, self.rows[indices] @ self.rows.T, strict=True))

    def _refactor(self) -> None:
        """Rebuild the state from the true residual, which also clears accumulated rounding."""
        products, chosen = np.array([self._products[each] for each in self.chosen]), self.rows[self.chosen]
        root = cholesky(products[:, self.chosen], lower=True)
        self._projected = np.empty((max(self._most, 1), len(self.rows)))
        self._projected[: len(root)] = solve_triangular(root, products, lower=True)
        self._free = self._squares - (self._projected[: len(root)] ** 2).sum(axis=0)
        residual, self._scores = self._target, np.zeros(self._most + 1)
        for _ in range(2):
            step = solve_triangular(root, chosen @ residual, lower=True)
            residual = residual - solve_triangular(root.T, step) @ chosen
            self._scores[: len(root)] += step
        self._pull = self.rows @ residual
        self.residual = self._trusted = float(residual @ residual)

    def gains(self) -> Array:
        usable = self._free > COLLINEAR * self._squares
        return np.where(usable, self._pull**2 / np.where(usable, self._free, 1.0), 0.0)

    def add(self, index: int) -> None:
        if index not in self._products:
            likely = np.argsort(-self.gains(), kind="stable")[: 3 * _SHORTLIST].tolist()
            self._fetch(
                [index, *[each for each in likely if each not in self._products and each != index][:_SHORTLIST]]
            )
        size, norm = len(self.chosen), np.sqrt(self._free[index])
        row = (self._products[index] - self._projected[:size, index] @ self._projected[:size]) / norm
        score = self._pull[index] / norm
        self._projected[size], self._scores[size] = row, score
        self._free -= row**2
        self._pull -= score * row
        self.residual -= score**2
        self.chosen.append(index)
        if self.residual < 1e-9 * self._trusted:
            self._refactor()

    def weakest(self) -> tuple[int, float]:
        """The position of the chosen term, not the constant, whose removal costs least; and that cost."""
        size = len(self.chosen)
        inverse = solve_triangular(self._projected[:size, self.chosen], np.eye(size))
        costs = (inverse @ self._scores[:size]) ** 2 / (inverse**2).sum(axis=1)
        position = 1 + int(costs[1:].argmin())
        return position, float(costs[position])

    def run(self, criterion: str | None, *, both: bool = False, grow: Callable[[], bool] = lambda: False) -> None:
        """Add the best candidate while the criterion improves; with no criterion, until `most` are in.

        `grow` may extend the candidates, and says if it did. It is asked before each pass over them.
        """
        points, exact = len(self._target), 1e-26 * float(self._target @ self._target)

        def improves(residual: float, change: int) -> bool:
            size, rule = len(self.chosen), criterion or "aic"
            now = information(max(self.residual, exact), size, points, rule)
            return bool(information(max(residual, exact), size + change, points, rule) < now - 1e-6)

        for _ in range(10 * self._most):
            if len(self.chosen) >= self._most or self.residual <= exact:
                break
            gains = self.gains()
            best = int(gains.argmax())
            worthwhile = gains[best] > 0 and (criterion is None or improves(self.residual - gains[best], 1))
            if not (worthwhile and best in self._products) and grow():
                continue
            if not worthwhile:
                break
            self.add(best)
            while both and len(self.chosen) > 2:
                position, cost = self.weakest()
                if position == len(self.chosen) - 1 or not improves(self.residual + cost, -1):
                    break
                del self.chosen[position]
                self._refactor()
