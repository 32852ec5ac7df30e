"""A stand-in for a loss function that may not be called, fitted to losses that are already known."""

import numpy as np

from capmodel.arrays import Array, Columns, take
from capmodel.proxy.domain import Domain
from capmodel.proxy.problem import Options, Problem
from capmodel.proxy.regression import TOTAL, RegressionProxy
from capmodel.proxy.stepwise import fit_stepwise
from capmodel.proxy.terms import Limits

_BODY, _TAIL = 8_000, 4_000


def surrogate_rows(loss: Array) -> Array:
    """Scenarios from the whole distribution, and more from its worst fiftieth."""
    finite = np.flatnonzero(np.isfinite(loss))
    worst = finite[loss[finite] >= np.quantile(loss[finite], 0.98)] if len(finite) else finite
    return np.union1d(finite[:: max(1, len(finite) // _BODY)], worst[:: max(1, len(worst) // _TAIL)])


def fit_surrogate(scenarios: Columns, loss: Array) -> tuple[RegressionProxy, float]:
    """The polynomial, and its root mean square error on the fifth of the scenarios that it did not see."""
    domain, held = Domain.around(scenarios), np.arange(len(loss)) % 5 == 4
    unit = domain.unit_rows(take(scenarios, ~held))
    problem = Problem(unit, loss[~held], np.ones(unit.shape[1]), Limits((6,) * len(unit), 6, 3, stated=False))
    options = Options(criterion="bic", max_terms=int(np.clip(len(loss) // 4, 2, 150)))
    proxy = RegressionProxy(domain, {TOTAL: fit_stepwise(problem, options)})
    errors = loss[held] - proxy.loss(take(scenarios, held))
    return proxy, float(np.sqrt(np.mean(errors**2))) if held.any() else np.nan
