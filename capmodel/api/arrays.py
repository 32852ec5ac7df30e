"""The mathematics, on arrays. A loss is positive."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from capmodel.arrays import Array
from capmodel.capital.estimators import checked_sample
from capmodel.capital.figures import Bounded, Measure
from capmodel.capital.reweighting import constraints
from capmodel.capital.reweighting.divergences import find_divergence
from capmodel.capital.reweighting.solver import reweight
from capmodel.capital.targeting import Search, TargetRanks, value_in_rounds
from capmodel.errors import InputError


@dataclass(frozen=True)
class Capital:
    """The SCR and the expected shortfall, each with its proxy-error interval; and the sampling error."""

    scr: float
    scr_lower: float
    scr_upper: float
    standard_error: float
    ci_lower: float
    ci_upper: float
    es: float
    es_lower: float
    es_upper: float


@dataclass(frozen=True)
class Targeted:
    """The SCR after targeted heavy runs. `valued` and `violated` hold positions in the arrays given."""

    scr: float
    scr_lower: float
    scr_upper: float
    exact: bool
    valued: Array
    violated: Array


def _bounded(losses: ArrayLike, lower: ArrayLike | None, upper: ArrayLike | None) -> Bounded:
    loss, low, high = (checked_sample(losses if each is None else each, None)[0] for each in (losses, lower, upper))
    if not (low.shape == loss.shape == high.shape and (low <= loss).all() and (loss <= high).all()):
        raise InputError("give one lower and one upper bound for each loss, with the loss between them.")
    return Bounded(loss, low, high)


def capital_figures(
    losses: ArrayLike,
    level: float = 0.995,
    *,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    estimator: str | Mapping[int, float] = "order",
) -> Capital:
    """From independent scenarios. `estimator` is `order`, `harrell-davis`, or {rank: weight}, rank 1 the largest."""
    bounded = _bounded(losses, lower, upper)
    if isinstance(estimator, str) and estimator not in ("order", "harrell-davis"):
        raise InputError("the estimator must be `order`, `harrell-davis`, or a mapping from ranks to weights.")
    name, ranks = (estimator, None) if isinstance(estimator, str) else ("custom", estimator)
    return Capital(**Measure.named(name, level, len(bounded.loss), ranks).figures(bounded))


def target_exact(
    losses: ArrayLike,
    lower: ArrayLike,
    upper: ArrayLike,
    value: Callable[[Array], ArrayLike],
    level: float = 0.995,
    *,
    batch: int = 50,
    budget: int | None = None,
) -> Targeted:
    """Remove the proxy error from the SCR. `value(positions)` gives those scenarios' exact losses."""
    bounded = _bounded(losses, lower, upper)
    measure = Measure.named("order", level, len(bounded.loss))
    search = Search(bounded, TargetRanks.of_runs(measure.estimator.runs()))
    value_in_rounds(search, lambda rows: checked_sample(value(rows), None)[0], batch=batch, budget=budget)
    known = search.widened()
    low, high = measure.bounds(known)
    exact = low == high and not search.violated.any()
    return Targeted(
        measure(known.loss), low, high, exact, np.flatnonzero(search.valued), np.flatnonzero(search.violated)
    )


def stress_weights(
    values: ArrayLike,
    means: ArrayLike,
    *,
    divergence: str = "chi2",
    alpha: float | None = None,
    probabilities: ArrayLike | None = None,
    floor: float = 0.0,
) -> Array:
    """The weights, of mean 1 and least divergence, that give each row of `values` its entry of `means`."""
    rows, targets = (np.atleast_2d(np.asarray(values, dtype=float)), np.atleast_1d(np.asarray(means, dtype=float)))
    mass = checked_sample(rows[0], probabilities)[1]
    if (
        len(rows) != len(targets)
        or not np.isfinite(rows).all()
        or (mass is not None and mass.min() == 0)
        or not 0 <= floor < 1
    ):
        raise InputError(
            "give finite values, one mean for each of their rows, positive probabilities and a floor below 1."
        )
    p = np.full(rows.shape[1], 1 / rows.shape[1]) if mass is None else mass / mass.sum()
    wanted = [
        constraints.mean(f"row {at}", row, target) for at, (row, target) in enumerate(zip(rows, targets, strict=True))
    ]
    return reweight(wanted, p, find_divergence(divergence, alpha), floor).weights
