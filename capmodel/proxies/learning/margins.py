"""How far a learnt proxy's loss, or the difference between two of its losses, may be from the model's.

These margins go into 95% intervals, so they are narrower than the bounds that decide whether the SCR is exact.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from capmodel.arrays import Array, Columns, length, slices, take
from capmodel.proxies.learning.inputs import as_matrix
from capmodel.proxies.learning.proxy import (
    ComponentPrediction,
    Function,
    LearntProxy,
    as_valuation,
    forecast_of,
    infinite,
    loss_of,
)

# Two sds would do among scenarios like those on which the sd was calibrated. One in which a factor moves alone, or
# which is remote, is unlike them. benchmarks/figures.py measures how often the intervals hold.
_SDS = 3.0
ESCAPING = 0.01  # the share of losses beyond so many sds, under the logistic forecast
_PAIRS = 128  # at a time, since their covariances are the diagonal of a square matrix


@dataclass(frozen=True)
class LearntMargins:
    proxy: LearntProxy
    function: Function | None  # of the components; None is their sum
    # What a stochastic model's noise adds, unknown to the proxy: to one loss, and to the difference between two.
    noise: tuple[float, float] = (0.0, 0.0)

    def reading(self, components: Collection[str]) -> Self:
        """For a function of these components alone, so that no others are predicted."""
        kept = {
            name: each for name, each in zip(self.proxy.names, self.proxy.models, strict=True) if name in components
        }
        return (
            replace(self, proxy=replace(self.proxy, names=tuple(kept), models=tuple(kept.values()))) if kept else self
        )

    def __call__(self, scenarios: Columns) -> Array:
        margins = np.empty(length(scenarios))
        for rows in slices(len(margins), 2_048):
            parts = self.proxy.predict(as_matrix(take(scenarios, rows), self.proxy.factors))
            margins[rows] = self._reach(np.square(self._effects(parts)).sum(axis=0)) + np.abs(self._jumps(parts))
        return infinite(np.hypot(margins, self.noise[0]))

    def between(self, first: Columns, second: Columns) -> Array:
        """Of each difference. The errors in two like scenarios are correlated, and largely cancel."""
        proxy, margins = self.proxy, np.empty(length(first))
        for rows in slices(len(margins), _PAIRS):
            values = [as_matrix(take(each, rows), proxy.factors) for each in (first, second)]
            points, parts = [proxy.inputs(each) for each in values], [proxy.predict(each) for each in values]
            correlations = np.array([model.process.correlation(*points) for model in proxy.models])
            one, other = map(self._effects, parts)
            variances = np.maximum(one**2 + other**2 - 2 * correlations * one * other, 0).sum(axis=0)
            found = self._reach(variances) + np.abs(np.subtract(*map(self._jumps, parts)))
            margins[rows] = np.where((values[0] == values[1]).all(axis=1), 0.0, np.hypot(found, self.noise[1]))
        return infinite(margins)

    def _reach(self, variances: Array) -> Array:
        return replace(self.proxy.calibration, bound_sds=_SDS).reach(np.sqrt(variances))

    def _effects(self, parts: Sequence[ComponentPrediction]) -> Array:
        """(components, scenarios): what an sd of each does to the function, by the steeper chord to either side.

        The function must not fall as a component rises.
        """
        sds = np.array([part.sds.max(axis=0) for part in parts])
        if self.function is None:
            return sds
        values = np.array([part.value for part in parts])

        def at(shifts: Array) -> Array:
            return loss_of(self.function, as_valuation(self.proxy.names, list(values + shifts)))

        middle, effects = at(np.zeros(1)), []
        for alone in np.eye(len(parts)):
            shifts = _SDS * sds * alone[:, None]
            effects.append(np.maximum(at(shifts) - middle, middle - at(-shifts)) / _SDS)
        return np.array(effects)

    def _jumps(self, parts: Sequence[ComponentPrediction]) -> Array:
        """The shift if a scenario lies across a step or an edge: in full at even odds, and less as its chance falls."""
        if not any(part.alternatives for part in parts):
            return np.zeros(len(parts[0].value))
        forecast = forecast_of(self.proxy.names, parts, self.function, self.proxy.calibration)
        return np.asarray(2 * forecast.chance * (forecast.other - forecast.value))
