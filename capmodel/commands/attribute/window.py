"""Chooses the scenarios over which the SCR is allocated."""

from collections.abc import Callable

import numpy as np

from capmodel.arrays import Array, Columns
from capmodel.capital.allocation import Window, neighbours, standing_for
from capmodel.capital.estimators import tail_probability, value_at_risk
from capmodel.capital.figures import Measure
from capmodel.capital.sampling_error import in_tail

_FEWEST_SMOOTHED, _MOST_SMOOTHED = 10, 5_000
_FOR_THE_MEAN = 2_000  # their error is about a hundredth of the SCR, and is counted


def window_of(
    loss: Array,
    scr: float,
    measure: Measure,
    rank: int,
    size: int | None,
    scenarios: Callable[[Array], Columns],
    rivals: Array,
) -> Window:
    """`scr` is the measure of `loss`, `scenarios` reads some rows, and `rivals` are rows. A `size` is the user's."""
    mass = np.ones(len(loss)) if measure.weights is None else measure.weights
    mean = measure.mean(loss)
    if measure.shortfall:
        quantile = value_at_risk(loss, measure.level, weights=measure.weights)
        beyond = in_tail(loss, quantile, mass / mass.sum(), float(tail_probability(measure.level)))
        rows, weights = standing_for(loss, mass * beyond, size or _MOST_SMOOTHED)
    else:
        usual = int(np.clip(rank, _FEWEST_SMOOTHED, _MOST_SMOOTHED))
        rows = neighbours(np.where(mass > 0, loss, np.nan), scr + mean, size or usual)
        weights = mass[rows]
    rivals = rivals[mass[rivals] > 0]
    body, body_weights = standing_for(loss, mass, _FOR_THE_MEAN) if measure.less_mean else (rows[:0], weights[:0])
    rows, weights = np.concatenate([rows, body, rivals]), np.concatenate([weights, body_weights, mass[rivals]])
    alike = measure.weights is None and not (measure.shortfall or measure.less_mean)
    return Window(scr, rows, scenarios(rows), loss[rows], None if alike else weights, len(body), mean, len(rivals))
