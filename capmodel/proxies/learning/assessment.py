"""Reads the figures and their intervals after a round, and says which are exact."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from capmodel.arrays import Array, Columns, take
from capmodel.capital.estimators import tail_probability
from capmodel.capital.figures import Figure
from capmodel.proxies.learning.depths import at_depths, shortfall_at
from capmodel.proxies.learning.estimation import (
    DesignInterval,
    RoundDesign,
    design_interval,
    passing,
    posterior_interval,
)
from capmodel.proxies.learning.noise_margins import NoiseMargins
from capmodel.proxies.learning.pool import CandidatePool
from capmodel.proxies.learning.posterior import Posterior
from capmodel.proxies.learning.problem import LearningProblem, NoiseEffect
from capmodel.proxies.learning.proxy import RUIN, Forecast, loss_of
from capmodel.proxies.learning.record import Batch, RunRecord
from capmodel.proxies.learning.shortfall import (
    ExcessDesign,
    MeanDesign,
    around,
    difference,
    mean_interval,
    posterior_mean,
    posterior_shortfall,
    sum_interval,
)
from capmodel.proxies.learning.trainer import Trainer

EXACT, DESIGN, POSTERIOR, STATED = "exact", "design", "posterior", "stated"
_NEAREST = 200  # scenarios, over which the error in common is measured


@dataclass(frozen=True)
class Standing:
    """Where things stand. Each list has an entry for each target, the SCR's first."""

    figures: list[Figure]
    bases: list[str]
    undecided: list[Array]  # whether each scenario could still move it
    intervals: list[list[DesignInterval]]  # for each stretch of ranks that it reads
    explored: bool  # the exploring is complete
    mapped: bool
    tested: bool  # some results were predicted first
    noisy: bool  # each run has noise of its own
    everything_valued: bool
    inherited: bool  # it took in results that were paid for before, and has drawn none since
    shortfall: Figure  # of the main loss
    noise: float = np.nan  # the rest are worked out only at the end
    noise_effect: NoiseEffect | None = None
    common: Array | float = 0.0  # by scenario, the margin of the noise that all the main losses share

    def undecided_among(self, targets: Sequence[int]) -> Array:
        return np.asarray(np.any([self.undecided[0] & False, *(self.undecided[at] for at in targets)], axis=0))


class Assessor:
    def __init__(
        self, pool: CandidatePool, problem: LearningProblem, posterior: Posterior, trainer: Trainer, record: RunRecord
    ) -> None:
        self._pool, self._problem, self._posterior, self._trainer, self._record = (
            pool,
            problem,
            posterior,
            trainer,
            record,
        )
        self._designs: list[list[list[RoundDesign]]] = [[[] for _ in each.stretches] for each in posterior.depths]
        self._mean_designs: list[list[RoundDesign]] = [[] for _ in posterior.depths]
        self._tested: list[float] = []
        self._margins = NoiseMargins(pool, problem, posterior, trainer, record)
        self._unit = 1.0 if problem.main.measure.weights is None else float(pool.mass[pool.mass > 0].min())

    def plan(self, batch: Batch, probabilities: Array) -> None:
        """Keep what is forecast now, before the batch is valued. `probabilities` are those of every scenario."""
        drawn, mass = batch.members >= 0, self._pool.mass
        members, own = batch.members[drawn], batch.probabilities[drawn]
        probabilities = np.where(self._posterior.valued, 1.0, probabilities)  # a noisy one still has a variance
        for forecast, depths, designs, means in zip(
            self._posterior.forecasts, self._posterior.depths, self._designs, self._mean_designs, strict=True
        ):
            kind = ExcessDesign if depths.shortfall else RoundDesign
            for (depth, _), rounds in zip(depths.centres(), designs, strict=True):
                rounds[:] = [*rounds[-3:], kind.of(batch.number, forecast, mass, depth, members, probabilities, own)]
            if depths.less_mean:
                means[:] = [*means[-3:], MeanDesign.of_all(batch.number, forecast, mass, members, probabilities, own)]

    def tell(self, batch: Batch, valuation: Columns) -> None:
        for target, designs, means in zip(self._problem.targets, self._designs, self._mean_designs, strict=True):
            for rounds in (*designs, means):
                if rounds and rounds[-1].results is None:
                    rounds[-1] = replace(rounds[-1], results=loss_of(target.loss, take(valuation, batch.members >= 0)))

    def note_tested(self) -> None:
        """Once a round's results are in, but before any forecast is renewed: which figures the old bounds settle.

        Those bounds have been tested, and a refitted proxy's have not, so a figure is exact only if both agree on it.
        """
        posterior, tested = self._posterior, self._record.expected[-1] is not None
        self._tested = [
            depths(forecast.value, self._pool.mass) if tested and not posterior.undecided(at).any() else np.nan
            for at, (forecast, depths) in enumerate(zip(posterior.forecasts, posterior.depths, strict=True))
        ]

    def standing(self, *, explored: bool, mapped: bool) -> Standing:
        posterior, noisy = self._posterior, self._trainer.noise.fresh
        everything = bool(posterior.valued.all())
        trusted = not noisy and (everything or (explored and mapped and self._trainer.held))
        figures, bases, undecided, intervals = [], [], [], []
        for at, (forecast, depths) in enumerate(zip(posterior.forecasts, posterior.depths, strict=True)):
            undecided.append(posterior.undecided(at))
            value = depths(forecast.value, self._pool.mass)
            found: list[DesignInterval]
            if trusted and not undecided[-1].any() and (everything or value == self._tested[at]):
                figure, basis, found = Figure.statistical(value, value, value, exact=True), EXACT, []
            else:
                figure, basis, found = self._with_interval(at, value)
            figures.append(self._margins.widened(at, figure, counted=basis == DESIGN) if noisy else figure)
            bases.append(basis)
            intervals.append(found)
        tested = any(each is not None for each in self._record.expected)
        return Standing(
            figures,
            bases,
            undecided,
            intervals,
            explored,
            mapped or everything,
            tested,
            noisy,
            everything,
            not self._record.batches[-1].number,
            self._shortfall(figures[0]),
        )

    def _shortfall(self, main: Figure) -> Figure:
        """The expected shortfall of the main loss, whatever the measure. Only its own draws give it a design."""
        forecast, depths, mass = self._posterior.forecasts[0], self._posterior.depths[0], self._pool.mass
        if depths.shortfall and not depths.less_mean:
            return main
        depth = float(tail_probability(self._problem.main.measure.level)) * float(mass.sum())
        value = shortfall_at(forecast.value, mass, depth)
        sds = self._problem.constants.posterior_sds
        lower, upper = self._of_shortfall(0)[0] if depths.shortfall else posterior_shortfall(forecast, mass, depth, sds)
        figure = Figure.statistical(value, min(lower, value), max(upper, value))
        return self._margins.widened(0, figure, shortfall=True) if self._trainer.noise.fresh else figure

    def concluded(self, standing: Standing) -> Standing:
        """With what the noise comes to. A fixed seed's error joins the intervals only now, as no run can narrow it."""
        if self._trainer.noise.fixed:
            figures = [self._margins.widened(*each) for each in enumerate(standing.figures)]
            bases = [STATED if basis == EXACT else basis for basis in standing.bases]
            shortfall = self._margins.widened(0, standing.shortfall, shortfall=True)
            standing = replace(standing, figures=figures, bases=bases, shortfall=shortfall)
        scr = standing.figures[0]
        noise, effect = self._margins.noise_near(scr.value), self._margins.effect(scr)
        return replace(standing, noise=noise, noise_effect=effect, common=self._margins.common() if effect else 0.0)

    def _with_interval(self, at: int, value: float) -> tuple[Figure, str, list[DesignInterval]]:
        """The interval always holds the figure."""
        forecast, depths, mass = self._posterior.forecasts[at], self._posterior.depths[at], self._pool.mass
        ends, found = self._of_shortfall(at) if depths.shortfall else self._of_ranks(at)
        if depths.less_mean and value >= RUIN:
            ends = value, value
        elif depths.less_mean and found:
            found.append(mean_interval(self._mean_designs[at], mass))
            ends = difference(ends, around(found[-1], float(np.average(forecast.value, weights=mass))))
        elif depths.less_mean:
            ends = difference(ends, posterior_mean(forecast, mass, self._problem.constants.posterior_sds))
        figure = Figure.statistical(value, min(ends[0], value), max(ends[1], value))
        return figure, DESIGN if found else POSTERIOR, found

    def _of_shortfall(self, at: int) -> tuple[tuple[float, float], list[DesignInterval]]:
        forecast, depths, mass = self._posterior.forecasts[at], self._posterior.depths[at], self._pool.mass
        rounds, depth = self._designs[at][0], float(depths.depths[0])
        if rounds and forecast.value.max() < RUIN / 2 and self._margins.allow_a_design(at):
            found = sum_interval(rounds, float(at_depths(forecast.value, mass, depths.depths)[0]), depth)
            return around(found, depths.of_tail(forecast.value, mass)), [found]
        return posterior_shortfall(forecast, mass, depth, self._problem.constants.posterior_sds), []

    def _of_ranks(self, at: int) -> tuple[tuple[float, float], list[DesignInterval]]:
        """Each stretch of ranks is taken to be out by as much as its central one."""
        forecast, mass = self._posterior.forecasts[at], self._pool.mass
        value = self._posterior.depths[at].of_tail(forecast.value, mass)
        below, above, basis, found = 0.0, 0.0, DESIGN, []
        for (depth, weight), rounds in zip(self._posterior.depths[at].centres(), self._designs[at], strict=True):
            centre = float(at_depths(forecast.value, mass, np.array([depth]))[0])
            lower, upper = -np.inf, np.inf
            if rounds and centre < RUIN / 2 and self._margins.allow_a_design(at):
                counts = 3 * (np.sqrt(rounds[-1].planned_variance) + self._unit)
                around = at_depths(forecast.value, mass, np.array([max(depth - counts, depth / 3), depth + counts]))
                reach = max(np.abs(around[around < RUIN / 2] - centre).max(), 1e-9 * (abs(centre) or 1))
                found.append(design_interval(rounds, centre, depth, self._unit, reach))
                lower, upper = found[-1].lower, found[-1].upper
            if not np.isfinite(upper - lower):
                basis, (lower, upper) = (
                    POSTERIOR,
                    posterior_interval(forecast, mass, depth, self._common_sds(forecast, centre)),
                )
            ends = weight * (lower - centre), weight * (upper - centre)
            below, above = below + min(ends), above + max(ends)
        return (value + below, value + above), found if basis == DESIGN else []

    def _common_sds(self, forecast: Forecast, level: float) -> float:
        """Independent errors nearly cancel in a quantile, so what counts is the part that its neighbours share."""
        constants, chance = self._problem.constants, passing(forecast, level)
        unsure = chance * (1 - chance)
        near = np.sort(np.argsort(-unsure, kind="stable")[:_NEAREST])
        points = self._trainer.inputs(self._pool.take(near))
        common = whole = 0.0
        for model in self._trainer.proxy.models:
            variance = float(np.mean(np.square(model.predict(points).sds)))
            common += variance * model.process.sd_of_mean(points) ** 2 / np.mean(np.square(model.process.sd(points)))
            whole += variance
        share = common / (whole or 1) + constants.least_common**2 + 1 / (1 + 4 * unsure.sum())
        return float(constants.posterior_sds * np.sqrt(min(share, 1)))
