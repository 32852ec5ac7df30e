"""The latest forecast of every candidate scenario's losses.

A pass over a million scenarios is most of a learner's time, so a round predicts again those that are near a
figure, and a sample of the rest; and all of them only if that sample shows the need. It works out the exact posterior
sd only for the nearest. Every scenario is predicted afresh before a figure is called exact, and at the end.
"""

from collections.abc import Sequence

import numpy as np

from capmodel.arrays import Array, Columns, slices
from capmodel.parallel import Pool
from capmodel.proxies.learning.depths import Depths, at_depths
from capmodel.proxies.learning.pool import CandidatePool
from capmodel.proxies.learning.problem import LearningProblem
from capmodel.proxies.learning.proxy import CHUNK, Forecast, forecast_of, loss_of
from capmodel.proxies.learning.trainer import Trainer

_FEWEST_CAREFUL = 1_500
_WELL_WITHIN = 0.3  # of its bounds, where a scenario has about one chance in ten of being across a figure


def _careful_among(scenarios: int) -> float:
    """The runs that can be paid for do not grow with the scenarios, so beyond 100,000 this grows as their root."""
    return min(scenarios, float(np.sqrt(100_000 * scenarios)))


class Posterior:
    def __init__(self, pool: CandidatePool, problem: LearningProblem, trainer: Trainer, workers: Pool) -> None:
        self._pool, self._constants, self._trainer = pool, problem.constants, trainer
        self._workers = workers.threaded()
        self.depths = [Depths.of(target.measure, pool.mass) for target in problem.targets]
        functions = list(dict.fromkeys(target.loss for target in problem.targets))
        self._forecasts = [Forecast.known(np.zeros(len(pool))) for _ in functions]
        self.forecasts = [self._forecasts[functions.index(target.loss)] for target in problem.targets]  # by target
        self.valued = np.zeros(len(pool), dtype=bool)
        self.values = np.zeros((0, len(pool)))  # of each component, where it was last predicted
        self.affinity = np.full(len(pool), -np.inf, dtype=np.float32)  # the log chance of lying in an anomalous region
        self.remoteness = np.zeros(len(pool), dtype=np.float32)
        self.fresh = False  # whether every forecast is the latest proxy's
        self._shape: object = None

    def record(self, members: Array, valuation: Columns) -> None:
        """A noisy result does not settle its scenario, which keeps the proxy's forecast."""
        self.valued[members] = True
        if self._trainer.noise.fresh:
            return
        for function, forecast in zip(self._trainer.functions, self._forecasts, strict=False):
            forecast[members] = Forecast.known(loss_of(function, valuation))

    @property
    def known(self) -> Array:
        """Whether each scenario's loss is the model's own."""
        return np.asarray(self.valued & (not self._trainer.noise.fresh))

    def refresh(self, *, whole: bool = False) -> None:
        """Every scenario counts in a mean, so with one each pass is whole. A correction of the base moves them all."""
        proxy, reach = self._trainer.proxy, self._constants.refresh_reach
        shape = (proxy.names, self._trainer.noise.fresh, self._trainer.noise.offset)
        whole, self._shape = whole or shape != self._shape or self.depths[0].less_mean, shape
        if len(self.values) != len(proxy.names):
            self.values = np.zeros((len(proxy.names), len(self._pool)))
        whole = whole or len(self._pool) <= self._constants.always_predicted
        near = np.ones(len(self._pool), dtype=bool) if whole else self._distances() < reach
        whole = whole or self._any_drew_near(~near)
        stale = np.flatnonzero(~self.known & (whole or near))
        tails = sum(min(depths.depths.mean() / self._pool.mass.sum(), 0.01) for depths in self.depths)
        careful = _FEWEST_CAREFUL + round(self._constants.careful_tails * tails * _careful_among(len(self._pool)))
        if len(stale) > careful:
            self._predict(stale, rough=True)
            distances = self._distances()[stale]
            stale = stale[
                distances <= min(np.partition(distances, careful)[careful], 2 * self._constants.refresh_reach)
            ]
        self._predict(stale, rough=False)
        self.fresh = whole

    def undecided(self, target: int) -> Array:
        forecast = self.forecasts[target]
        undecided = self.depths[target].undecided(forecast.lower, forecast.upper, self._pool.mass)
        return undecided & ~self.valued if self._trainer.noise.fresh else undecided

    def _any_drew_near(self, far: Array) -> bool:
        """Predict an even sample of these scenarios again, and say whether a material part now reaches a figure."""
        every = -(-len(self._pool) // self._constants.always_predicted)
        sample = np.flatnonzero(far & ~self.known)[::every]
        self._predict(sample, rough=True)
        mass = every * self._pool.mass[sample[self._distances()[sample] < _WELL_WITHIN]].sum()
        return bool(mass > self._constants.stale_share * min(depths.depths.min() for depths in self.depths))

    def _distances(self) -> Array:
        """From each scenario to the nearest figure, in units of its own bound on that side."""
        distances = np.full(len(self._pool), np.inf)
        for forecast, depths in zip(self.forecasts, self.depths, strict=True):
            for most, least in at_depths(forecast.value, self._pool.mass, depths.stretches.ravel()).reshape(-1, 2):
                below = (least - forecast.value) / (forecast.upper - forecast.value + 1e-100)
                above = (forecast.value - most) / (forecast.value - forecast.lower + 1e-100)
                np.minimum(distances, np.maximum(below, above), out=distances)
        return distances

    def _predict(self, members: Array, *, rough: bool) -> None:
        tasks = (
            (some[part], values[part], rough)
            for some, values in self._pool.blocks(members)
            for part in slices(len(some), CHUNK)
        )
        for _ in self._workers.map(self._predict_chunk, tasks, total=-(-len(members) // CHUNK), label="predicting"):
            pass

    def _predict_chunk(self, members: Array, values: Array, rough: bool) -> None:
        trainer = self._trainer
        parts = trainer.proxy.predict(values, rough=rough)
        for function, calibration, forecast in zip(
            trainer.functions, trainer.calibrations, self._forecasts, strict=False
        ):
            forecast[members] = forecast_of(trainer.proxy.names, parts, function, calibration)
        self.remoteness[members] = trainer.inputs(values).remoteness
        self.values[:, members] = [part.value for part in parts]
        affinities: Sequence[Array] = [part.affinity for part in parts if part.affinity is not None]
        self.affinity[members] = np.max(affinities, axis=0) if affinities else -np.inf
