"""What a model's noise adds to the learnt figures' intervals, beyond the posterior's own error.

Under fresh noise that is the error left in the base scenario, which shifts every loss alike. Under a fixed seed it is
the whole of the stated error, which no number of runs averages out.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from capmodel.arrays import Array, Columns
from capmodel.capital.figures import Figure
from capmodel.proxies.learning.depths import at_depths
from capmodel.proxies.learning.estimation import NORMAL_95
from capmodel.proxies.learning.pool import CandidatePool
from capmodel.proxies.learning.posterior import Posterior
from capmodel.proxies.learning.problem import LearningProblem, NoiseEffect
from capmodel.proxies.learning.proxy import RUIN, as_valuation, loss_of
from capmodel.proxies.learning.record import RunRecord
from capmodel.proxies.learning.trainer import Trainer

_NEAREST = 200  # scenarios, which stand for those that decide a figure
_NEIGHBOURS = 10  # results, whose stated errors are averaged to give that at some loss
_LEVELS = 21  # of the loss, between which a scenario's margin is interpolated
# Noise of sd σ raises a quantile by about σ² / 2s, where the tail's mass falls by a factor of e over a distance s.
# While σ is within this share of s, that is under a fiftieth of σ.
_SLIGHT = 0.04


@dataclass(frozen=True)
class NoiseMargins:
    """A margin is half of a 95% interval. `at` is a target's position."""

    pool: CandidatePool
    problem: LearningProblem
    posterior: Posterior
    trainer: Trainer
    record: RunRecord

    def allow_a_design(self, at: int) -> bool:
        """Noise carries more results up across a level in the tail than down, so it must be slight to count them."""
        if not self.trainer.noise.fresh:
            return True
        depth = float(self.posterior.depths[at].depths.mean())
        level, further = at_depths(self.posterior.forecasts[at].value, self.pool.mass, depth / np.exp([0, 1]))
        return bool(further < RUIN / 2 and self._fresh_near(at, level) <= _SLIGHT * (further - level))

    def widened(self, at: int, figure: Figure, *, shortfall: bool = False, counted: bool = False) -> Figure:
        """With `shortfall`, the figure is the target's expected shortfall, and no mean is taken off it. With `counted`,
        its interval is a design's, which takes each result as it came."""
        if figure.value >= RUIN / 2:
            return replace(figure, exact=False)
        margin = self._margin(at, figure.value, less_mean=self.posterior.depths[at].less_mean and not shortfall)
        margin = float(np.hypot(margin, self._of_results(at))) if counted else margin
        below, above = np.hypot([figure.value - figure.lower, figure.upper - figure.value], margin).tolist()
        return Figure.statistical(figure.value, figure.value - below, figure.value + above)

    def common(self) -> Array:
        """For each scenario's main loss, whose bounds would otherwise take the model's results as right."""
        loss = self.posterior.forecasts[0].value
        seen = loss_of(self.problem.main.loss, self.record.valuation())
        levels = np.unique(np.quantile(seen, np.linspace(0, 1, _LEVELS), method="nearest"))
        return np.interp(loss, levels, [self._margin(0, level, less_mean=False) for level in levels])

    def noise_near(self, scr: float) -> float:
        """The sd of one result near the SCR; 0 if repeats agree and none is stated, and NaN if there were none."""
        noise = self.trainer.noise
        if noise.fixed:
            return self._stated_near(0, scr)
        if noise.fresh:
            return self._fresh_near(0, scr)
        return 0.0 if noise.tested else float("nan")

    def effect(self, scr: Figure) -> NoiseEffect | None:
        """Given the SCR with its whole interval."""
        noise = self.trainer.noise
        if not (noise.fresh or noise.fixed):
            return None
        whole, own = (
            (scr.upper - scr.lower) / 2,
            self._margin(0, scr.value, less_mean=self.posterior.depths[0].less_mean),
        )
        if noise.fresh:
            own = float(np.sqrt(own**2 + self._share_of_posterior(scr.value) * max(whole**2 - own**2, 0)))
        columns = self.record.valuations[0] if noise.base_runs else ()
        margins = {name: self._base_margin(noise.base_noise.get(name)) for name in columns}
        return NoiseEffect(noise.fixed, own, min(own / (whole or 1), 1) ** 2, noise.base_runs, noise.offset, margins)

    def _of_results(self, at: int) -> float:
        """The noise of the results that lie within its reach of the quantile averages out among them."""
        loss, depths = self.posterior.forecasts[at].value, self.posterior.depths[at].depths
        level = float(at_depths(loss, self.pool.mass, depths.mean(keepdims=True))[0])
        sd = self._fresh_near(at, level)
        near = int(np.count_nonzero(np.abs(loss[self.posterior.valued] - level) < sd))
        return float(NORMAL_95 * sd / np.sqrt(max(near, 1)))

    def _fresh_near(self, at: int, level: float) -> float:
        """The sd of the total's noise, which is also taken for that of any part of it."""
        trainer = self.trainer
        if not trainer.noise.tested:
            return self._stated_near(at, level)
        values = self.posterior.values[:, self._nearest(at, level)]
        summed = sum(trainer.standard_errors(*each).mean() for each in zip(trainer.proxy.names, values, strict=True))
        # The repeats show how far the components' noise cancels in the total.
        components = self.record.components(separately=self.problem.constants.by_component)
        deviations = np.array(list(self.record.repeat_deviations(components)[1].values()))
        return float(summed * np.linalg.norm(deviations.sum(axis=0)) / np.linalg.norm(deviations, axis=1).sum())

    def _margin(self, at: int, level: float, *, less_mean: bool) -> float:
        """The base's error cancels in a loss less its mean. A fixed seed's errors in two scenarios are combined as if
        independent, which is cautious wherever the same paths move both the same way."""
        noise = self.trainer.noise
        if noise.fixed:
            other = self._stated_near(at, 0.0) if noise.base_runs or less_mean else 0.0
            return float(NORMAL_95 * np.hypot(self._stated_near(at, level), other))
        if less_mean or not noise.base_runs:
            return 0.0
        return self._base_margin(self._moves(at, level, noise.base_noise) if noise.tested else None)

    def _base_margin(self, draws: Array | None) -> float:
        """From draws of one run's noise, by Student's t; or, with none, from the error that is stated there."""
        if draws is None or not len(draws):
            return NORMAL_95 * self._stated_near(0, 0.0)
        variance = np.mean(np.square(draws)) / self.trainer.noise.base_runs
        return float(special.stdtrit(len(draws), 0.975) * np.sqrt(variance))

    def _moves(self, at: int, level: float, draws: Columns) -> Array:
        """How far each draw of noise moves a target's loss, in a scenario at this level."""
        values = self.posterior.values[:, self._nearest(at, level)[:1]]
        there = {name: np.zeros(1) for name in draws} | as_valuation(self.trainer.proxy.names, list(values))
        function = self.problem.targets[at].loss
        moved = {name: there[name] + each for name, each in draws.items()}
        return np.asarray(loss_of(function, moved) - loss_of(function, there))

    def _share_of_posterior(self, scr: float) -> float:
        """Of the variance that the scenarios near the SCR have in common, the part that exact results would remove."""
        points = self.trainer.inputs(self.pool.take(np.sort(self._nearest(0, scr))))
        left = whole = 0.0
        for model in self.trainer.proxy.models:
            process, units = model.process, np.mean(model.predict(points).sds) / np.mean(model.process.sd(points))
            exact = replace(process, noise=process.noise * (np.arange(len(process)) < process.inherited))
            left += (units * exact.sd_of_mean(points)) ** 2
            whole += (units * process.sd_of_mean(points)) ** 2
        return max(1 - left / whole, 0.0) if whole else 1.0

    def _nearest(self, at: int, level: float) -> Array:
        return np.argsort(np.abs(self.posterior.forecasts[at].value - level), kind="stable")[:_NEAREST]

    def _stated_near(self, at: int, level: float) -> float:
        """It is the total's error, which is also taken for that of any part of it."""
        stated, losses = self.trainer.noise.stated, loss_of(self.problem.targets[at].loss, self.record.valuation())
        assert stated is not None
        return float(stated[np.argsort(np.abs(losses - level), kind="stable")[:_NEIGHBOURS]].mean())
