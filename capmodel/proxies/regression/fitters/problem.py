"""The contract between fitters and their callers: a Problem and Options in, a Polynomial out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from capmodel.arrays import Array
from capmodel.errors import InputError
from capmodel.proxies.regression.polynomial import Polynomial
from capmodel.proxies.regression.terms import LegendreBasis, Term, TermLimits, ordered
from capmodel.streams import stream

# The most values in a matrix of candidates: 1.2 GB.
MAX_ENTRIES = 150_000_000
# A term with less than this share of its square outside the others' span adds nothing to them.
COLLINEAR = 1e-9


@dataclass(frozen=True)
class FitterOptions:
    """See the config reference for each one's meaning."""

    method: str = "stepwise"
    max_terms: int = 300
    direction: str = "forward"
    criterion: str = "aic"
    resample: bool = False
    folds: int = 5
    population: int = 100
    generations: int = 50
    penalty: float | None = None
    l1_ratio: float = 0.5
    seed: int = 0


@dataclass(frozen=True)
class Problem:
    """Minimise Σ weight · (value − polynomial)² over points of the unit box."""

    unit: Array  # (factors, points)
    values: Array
    weights: Array
    limits: TermLimits
    listed: tuple[Term, ...] | None = None  # the only candidates, if the user named them

    @property
    def count(self) -> int:
        return len(self.values)

    @property
    def constant(self) -> Term:
        return (0,) * len(self.unit)

    @cached_property
    def root(self) -> Array:
        return np.asarray(np.sqrt(self.weights / self.weights.mean()))

    @cached_property
    def target(self) -> Array:
        """The values, weighted as the rows of `basis` are."""
        return self.values * self.root

    @cached_property
    def basis(self) -> LegendreBasis:
        degrees = np.max(self.listed, axis=0).tolist() if self.listed else self.limits.degrees
        return LegendreBasis(self.unit, degrees, self.root)

    def candidates(self, default_most: int, most: int = MAX_ENTRIES) -> list[Term]:
        """The constant first. Where the user set no limits, up to about `default_most` terms."""
        most = min(most, MAX_ENTRIES // self.count)
        if self.listed:
            terms = ordered([self.constant, *self.listed])
        elif self.limits.stated:
            terms = self.limits.terms(most) or []
        else:
            terms = self.limits.tightened(min(default_most, most))
        if not 0 < len(terms) <= most:
            raise InputError(
                f"there are more than {most:,} candidate terms, the most that this fitter takes for {self.count:,} "
                "points. Lower `max_total_degree` or `max_interaction`, or use forward `stepwise`."
            )
        return terms

    def subset(self, rows: Array) -> "Problem":
        return replace(self, unit=self.unit[:, rows], values=self.values[rows], weights=self.weights[rows])

    def folds(self, options: FitterOptions) -> list[Array]:
        """A mask of the held-out points for each fold."""
        fold = stream(options.seed, "folds").permutation(self.count) % min(options.folds, self.count)
        return [fold == each for each in range(fold.max() + 1)]

    def solve(self, terms: Sequence[Term]) -> Polynomial:
        """Least squares on these terms."""
        return Polynomial(tuple(terms), least_squares(self.basis.rows(terms), self.target))


def least_squares(rows: Array, target: Array) -> Array:
    """Coefficients for rows (terms, points): normal equations, refined to full accuracy, or else an SVD."""
    gram = rows @ rows.T
    spectrum = np.linalg.eigvalsh(gram)
    if spectrum[0] > 1e-9 * spectrum[-1]:
        factor, coefficients = linalg.cho_factor(gram), np.zeros(len(rows))
        for _ in range(3):
            coefficients += linalg.cho_solve(factor, rows @ (target - coefficients @ rows))
        return coefficients
    coefficients, _, rank, _ = np.linalg.lstsq(rows.T, target, rcond=1e-11)
    if rank < len(rows):
        raise InputError(
            f"{rows.shape[1]:,} points settle only {rank:,} of the {len(rows):,} terms. Add points, vary the factors "
            "independently, allow fewer terms, or use `stepwise`."
        )
    return coefficients


def information(residual: float | Array, terms: int | Array, points: int, criterion: str) -> Array:
    """AIC or BIC of a Gaussian fit with this residual sum of squares, with the small-sample correction."""
    penalty = np.log(points) if criterion == "bic" else 2.0
    return np.asarray(
        points * np.log(np.maximum(residual, 1e-300)) + penalty * terms * points / np.maximum(points - terms - 1, 1e-9)
    )
