"""A surrogate for a loss function that may not be called, fitted to losses that are already known.

`check_surrogate` gives one that knows how far each loss may be off. Sorting preserves bounds, so any quantile read
from it has bounds too.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import linalg, special

from capmodel.arrays import Array, Columns, length, take
from capmodel.proxies.cheap_loss import CheapLoss
from capmodel.proxies.error_map import ErrorMap, map_errors
from capmodel.proxies.regression.fitters.problem import FitterOptions, Problem
from capmodel.proxies.regression.fitters.stepwise import fit_stepwise
from capmodel.proxies.regression.proxy import TOTAL, RegressionProxy
from capmodel.proxies.regression.terms import TermLimits
from capmodel.risks.domain import Domain
from capmodel.streams import stream

_BODY, _TAIL = 8_000, 4_000
# The most scenarios, and the most values of factors, on which a surrogate is checked.
_CHECKED, _CHECKED_VALUES = 131_072, 15_000_000
# Evenly spaced normal scores, so that a factor's tails get as many knots as its middle.
_KNOT_LEVELS = np.concatenate([[0.0], special.ndtr(np.linspace(-3.5, 3.5, 71)), [1.0]])
_SWEEPS = 3
# A broken line is kept if it removes this share of the held-out squared error.
_LEAST_GAIN = 0.02
# Errors below this share of the losses' spread are rounding.
_ROUNDING = 1e-7


@dataclass(frozen=True)
class Surrogate:
    """A polynomial, plus a broken line in each factor whose kinks the polynomial misses."""

    polynomial: RegressionProxy
    lines: dict[str, tuple[Array, Array]] = field(default_factory=dict)  # knots and heights, by factor
    errors: ErrorMap | None = None  # None: there were too few losses to check it
    rmse: float = np.nan  # on scenarios that it did not see
    exact: bool = False  # whether it gives every checked loss, to rounding

    @property
    def factors(self) -> tuple[str, ...]:
        return self.polynomial.factors

    def loss(self, factors: Columns) -> Array:
        return np.asarray(self.polynomial.loss(factors) + self.correction(factors))

    def correction(self, factors: Columns) -> Array:
        parts = (np.interp(factors[name], *line) for name, line in self.lines.items())
        return sum(parts, np.zeros(length(factors)))

    def margin(self, factors: Columns) -> Array:
        """How far each scenario's loss may be off. Infinite where no known scenario is like it."""
        if self.errors is None:
            return np.full(length(factors), np.inf)
        return self.errors(factors, self.loss)

    def as_cheap_loss(self) -> CheapLoss:
        return CheapLoss.of_surrogate(self.loss, self.margin, self.factors, rmse=self.rmse, fallible=not self.exact)


def surrogate_rows(loss: Array) -> Array:
    """Scenarios from the whole distribution, and more from its worst fiftieth."""
    finite = np.flatnonzero(np.isfinite(loss))
    worst = finite[loss[finite] >= np.quantile(loss[finite], 0.98)] if len(finite) else finite
    return np.union1d(_some(finite, _BODY), _some(worst, _TAIL))


def _some(rows: Array, most: int) -> Array:
    """At random: every n-th row of a Sobol sample would cover only a slice of it."""
    return rows if len(rows) <= most else np.sort(stream(0, "surrogate").choice(rows, most, replace=False))


def check_surrogate(scenarios_at: Callable[[Array], Columns], loss: Array) -> Surrogate:
    """Fit one to known losses, and map its errors. `scenarios_at` gives the factors in these rows of `loss`."""
    fitting = surrogate_rows(loss)
    most = min(_CHECKED, _CHECKED_VALUES // len(scenarios_at(fitting[:1])))
    rows = np.union1d(fitting, _some(np.flatnonzero(np.isfinite(loss)), most))
    scenarios, known = scenarios_at(rows), loss[rows]
    held = np.arange(len(rows)) % 5 == 4
    used = np.isin(rows, fitting) & ~held
    polynomial, problem = _fit_polynomial(Domain.around(scenarios), take(scenarios, used), known[used])
    surrogate = Surrogate(polynomial)
    if held.sum() < 2:
        return surrogate
    residuals = known - surrogate.loss(scenarios)
    exact = bool(np.abs(residuals).max() <= _ROUNDING * (known.std() or np.abs(known).max()))
    for sweep in range(0 if exact else _SWEEPS):
        if sweep:  # terms that only stood in for a kink can now fall away
            rest = known[used] - surrogate.correction(take(scenarios, used))
            refitted = replace(problem, values=rest).solve(polynomial.polynomials[TOTAL].terms)
            surrogate = replace(surrogate, polynomial=replace(polynomial, parts={TOTAL: refitted}))
        surrogate = _with_lines(surrogate, scenarios, known, held)
        if not surrogate.lines:
            break
    fitted = surrogate.loss(scenarios)
    errors = map_errors(scenarios, fitted, np.abs(known - fitted), uniform=exact)
    rmse = float(np.sqrt(np.mean((known - fitted)[held] ** 2)))
    return replace(surrogate, errors=errors, rmse=rmse, exact=exact)


def _fit_polynomial(domain: Domain, scenarios: Columns, loss: Array) -> tuple[RegressionProxy, Problem]:
    unit = domain.unit_rows(scenarios)
    problem = Problem(unit, loss, np.ones(len(loss)), TermLimits((6,) * len(unit), 6, 3, stated=False))
    options = FitterOptions(criterion="bic", max_terms=int(np.clip(5 * len(loss) // 16, 2, 150)))
    return RegressionProxy(domain, {TOTAL: fit_stepwise(problem, options)}), problem


def _with_lines(surrogate: Surrogate, scenarios: Columns, loss: Array, held: Array) -> Surrogate:
    """One sweep of backfitting."""
    lines, residuals = dict(surrogate.lines), loss - surrogate.loss(scenarios)
    for name, values in scenarios.items():
        knots = np.unique(np.quantile(np.sort(values[~held]), _KNOT_LEVELS, method="lower"))
        if len(knots) < 2:
            continue
        heights = _broken_line(knots, values[~held], residuals[~held])
        after = residuals[held] - np.interp(values[held], knots, heights)
        if after @ after < (1 - _LEAST_GAIN) * (residuals[held] @ residuals[held]):
            residuals = residuals - np.interp(values, knots, heights)
            lines[name] = knots, heights + (lines[name][1] if name in lines else 0.0)
    return replace(surrogate, lines=lines)


def _broken_line(knots: Array, x: Array, y: Array) -> Array:
    """The heights at the knots of the least-squares line. Each knot is one of `x`, so all are settled."""
    cell = np.clip(np.searchsorted(knots, x) - 1, 0, len(knots) - 2)
    right = (x - knots[cell]) / np.diff(knots)[cell]
    left = 1 - right

    def summed(at_left: Array, at_right: Array) -> Array:
        return np.bincount(cell, at_left, len(knots)) + np.bincount(cell + 1, at_right, len(knots))

    bands = [np.bincount(cell + 1, left * right, len(knots)), summed(left**2, right**2)]
    return np.asarray(linalg.solveh_banded(np.array(bands), summed(left * y, right * y)))
