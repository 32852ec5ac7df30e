"""The regression's losses in a large pool of outer scenarios, which cost no inner sample."""

from dataclasses import dataclass

import numpy as np

from capmodel.arrays import Array
from capmodel.capital.nested.moments import Stratum
from capmodel.capital.nested.pilot import Pilot, sobol_normals
from capmodel.capital.nested.regression import PilotRegression
from capmodel.capital.nested.work import NestedProblem, Work

_BLOCK = 2**14
_FEWEST_BLOCKS, _MOST_BLOCKS = 16, 512


def _score_task(
    problem: NestedProblem, _: np.random.Generator, rng: np.random.Generator, regression: PilotRegression
) -> Array:
    return regression(sobol_normals(problem.risks.dimension, _BLOCK, rng))


def _pick_task(problem: NestedProblem, _: np.random.Generator, rng: np.random.Generator, rows: Array) -> Array:
    return sobol_normals(problem.risks.dimension, _BLOCK, rng, rows)


@dataclass(frozen=True)
class Control:
    """The pool's blocks are scrambled apart, so their spread is its error."""

    scores: Array  # (blocks, scenarios in each)
    pilot: Pilot

    @classmethod
    def draw(cls, work: Work, pilot: Pilot, error: float) -> "Control":
        """A pool whose own error in the SCR is within `error`, unless it would outnumber the inner samples."""

        def score(blocks: range) -> list[Array]:
            return list(work.map("pool", _score_task, [(work.rng("pool", at), pilot.regression) for at in blocks]))

        scores = score(range(_FEWEST_BLOCKS))
        first = cls(np.array(scores), pilot)
        variance = first.stratum(np.quantile(scores[0], [1 - pilot.tail])).variance[0]
        wanted = variance * (pilot.tail_scale / (pilot.tail * error)) ** 2
        blocks = int(np.clip(min(wanted, work.budget) / _BLOCK, _FEWEST_BLOCKS, _MOST_BLOCKS))
        if blocks == _FEWEST_BLOCKS:
            return first
        return cls(np.array(scores + score(range(_FEWEST_BLOCKS, blocks))), pilot)

    def normals(self, work: Work, drawn: Array) -> Array:
        """(dimension, len(drawn)): those scenarios of the pool, made afresh so that it need not be kept."""
        normals = np.empty((work.problem.risks.dimension, len(drawn)))
        owners, places = np.divmod(drawn, _BLOCK)
        groups = [np.flatnonzero(owners == at) for at in range(len(self.scores))]
        tasks = [(work.rng("pool", at), places[rows]) for at, rows in enumerate(groups)]
        for rows, picked in zip(groups, work.map("pool", _pick_task, tasks), strict=True):
            normals[:, rows] = picked
        return normals

    def stratum(self, grid: Array) -> Stratum:
        """The regression's own survival curve."""
        survivals, excesses = np.empty((2, len(self.scores), len(grid)))
        centre = self.pilot.focus[0]
        for at, block in enumerate(self.scores):
            ranked = np.sort(block)
            above = _BLOCK - np.searchsorted(ranked, grid, side="right")
            survivals[at] = above / _BLOCK
            totals = np.append(0.0, np.cumsum(ranked[::-1] - centre))
            excesses[at] = (totals[above] - above * (grid - centre)) / _BLOCK
        survival = survivals.mean(axis=0)
        binomial = survival * (1 - survival)
        # The correction is drawn from this pool, so the pool's luck in what the regression misses is an error too.
        crossing = binomial * min(self.pilot.misfit / self.pilot.tail_scale, 1.0)
        return Stratum(
            samples=self.scores.size,
            cost=0,
            mean=survival,
            variance=survivals.var(axis=0, ddof=1) * _BLOCK + crossing,
            kurtosis=np.divide(1, binomial, out=np.full(len(grid), np.nan), where=binomial > 0) - 3,
            excess=excesses.mean(axis=0),
            excess_variance=excesses.var(axis=0, ddof=1) * _BLOCK + survival * self.pilot.misfit**2,
        )
