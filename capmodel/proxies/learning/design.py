"""Turns a round's plan into its design: every scenario's probability of being drawn, and the reason for it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from capmodel.arrays import Array, slices
from capmodel.proxies.learning.acquisition import (
    deciding_scores,
    defensive_scores,
    inclusion_probabilities,
    with_the_tail,
)
from capmodel.proxies.learning.anomalies import nearest
from capmodel.proxies.learning.assessment import Standing
from capmodel.proxies.learning.exploring import Explorer, systematic
from capmodel.proxies.learning.pool import CandidatePool
from capmodel.proxies.learning.posterior import Posterior
from capmodel.proxies.learning.problem import LearningProblem
from capmodel.proxies.learning.proxy import CHUNK, Forecast
from capmodel.proxies.learning.record import Plan
from capmodel.proxies.learning.trainer import Trainer

_PRIOR_ERROR = 0.1  # a prior's sd before any result, as a share of the width of its central two thirds


@dataclass(frozen=True)
class Design:
    """Each array has an entry for every member of the pool."""

    probabilities: Array
    order: Array  # in which a systematic sample passes them, so that it is spread over strata and forecasts
    reasons: Array  # an index into `names`
    names: Array

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        return systematic(self.probabilities, self.order, rng)[:size]


@dataclass(frozen=True)
class Aim:
    """What a round is for, apart from exploring."""

    scores: list[Array]  # for each figure, every member's share of its runs
    forecast: Array  # of the main loss
    deciding: Array  # whether a member is sure to be valued for a figure's sake
    mapping: Array  # or to map a region


@dataclass(frozen=True)
class Designer:
    problem: LearningProblem
    pool: CandidatePool
    sample: Array  # (scenarios, factors): those among which the explorer chooses
    sample_members: Array
    explorer: Explorer
    trainer: Trainer
    posterior: Posterior

    def design(self, plan: Plan, standing: Standing | None, waiting: Sequence[int]) -> Design:
        """`waiting` are the targets that still want runs. There is no `standing` before the first results."""
        aim = self._aim(plan, standing, waiting) if standing else self._first_aim(plan)
        certain = aim.deciding | aim.mapping
        if certain.sum() >= plan.size:  # a replay on another machine, whose own batch is used
            certain[:] = False
        exploring, order = np.zeros((2, len(self.pool)))
        strata, reasons = np.zeros(0, dtype=str), np.zeros(len(self.pool), dtype=np.int16)
        if plan.explores:
            intensities, of_sample, order[self.sample_members] = self.explorer.intensities(plan.exploring)
            strata, stratum = np.unique(of_sample, return_inverse=True)
            exploring[self.sample_members], reasons[self.sample_members] = intensities, 2 + stratum
        posterior, defence = self.posterior, np.maximum(self.pool.mass, 1e-9 * self.pool.mass.max())
        if standing:
            defence = defensive_scores(aim.forecast, posterior.remoteness, defence, posterior.depths[0].depths[0])
        defence *= ~posterior.valued
        probabilities = inclusion_probabilities(
            plan.size, certain, exploring, aim.scores, defence, self.problem.constants
        )
        explores = (exploring >= probabilities / 2) & (exploring > 0)
        # The explorer's order is positive. The rest come before it, by their forecasts.
        by_forecast = -1 + np.arctan((aim.forecast - aim.forecast.mean()) / (aim.forecast.std() or 1)) / 4
        return Design(
            probabilities,
            np.where(explores, order, by_forecast),
            np.where(explores, reasons, aim.mapping & certain),
            np.array(["deciding", "mapping", *(f"exploring {stratum}" for stratum in strata)]),
        )

    def _aim(self, plan: Plan, standing: Standing, waiting: Sequence[int]) -> Aim:
        posterior, mass, constants = self.posterior, self.pool.mass, self.problem.constants
        main = posterior.forecasts[0], posterior.depths[0], mass
        scores = [
            deciding_scores(posterior.forecasts[at], posterior.depths[at], mass, standing.undecided[at], constants)
            for at in waiting
        ]
        if standing.noisy and 0 in waiting:
            scores[0] = with_the_tail(scores[0], *main, constants)
        deciding = standing.undecided_among(waiting if plan.census else ())
        mapping = np.zeros(len(mass), dtype=bool)
        if plan.mapping:
            outside = np.flatnonzero((posterior.affinity < np.log(0.5)) & ~posterior.valued & ~deciding)
            mapping[outside[np.argsort(-posterior.affinity[outside], kind="stable")[: plan.mapping]]] = True
        return Aim(scores, main[0].value, deciding, mapping)

    def _first_aim(self, plan: Plan) -> Aim:
        """The figure as a prior sees it, and the scenarios that are nearest to its regions."""
        pool, members, inheritance = self.pool, self.sample_members, self.trainer.inheritance
        scores, losses = np.zeros((2, len(pool)))
        deciding, mapping = np.zeros((2, len(pool)), dtype=bool)
        if self.problem.prior is None:
            return Aim([], losses, deciding, mapping)
        points = self.trainer.inputs(self.sample)
        if inheritance is None:
            own = points.x[:, -1]  # any other prior is the last input
        else:
            own = np.concatenate([inheritance.values(points[rows]).sum(axis=0) for rows in slices(len(points), CHUNK)])
        regions = inheritance.region_members() if inheritance else []
        for seeds in regions:
            closest = np.argsort(nearest(points.compressed, seeds)[1], kind="stable")
            mapping[members[closest[: plan.size // 5 // len(regions)]]] = True
        mass = pool.mass[members] * pool.mass.sum() / pool.mass[members].sum()
        forecast = Forecast.known(own)
        forecast.sd[:] = _PRIOR_ERROR * (np.ptp(np.quantile(own, [0.16, 0.84])) or own.std())
        forecast.upper += forecast.sd
        losses[members] = own
        scores[members] = deciding_scores(forecast, self.posterior.depths[0], mass, mass < 0, self.problem.constants)
        return Aim([scores], losses, deciding, mapping)
