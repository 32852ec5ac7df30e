"""The default estimator: a control variate, importance sampling, sequential inner samples and extrapolation.

With m the pilot's regression, P(loss > x) = P(m > x) + E[1{loss > x} − 1{m > x}], and only the correction is
simulated: on scenarios drawn mostly where m is near the SCR, in whichever direction that lies, but with
some chance everywhere.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from capmodel.arrays import Array
from capmodel.capital.nested.control import Control
from capmodel.capital.nested.moments import Stratum, added, invert, make_grid, moment_sums
from capmodel.capital.nested.pilot import Pilot, draw_evenly, focused_probabilities
from capmodel.capital.nested.sample import Sample, follows_discrete_factors, stabilised_survival
from capmodel.capital.nested.sequential import BATCHES, ContinuationRule, SampledScenarios, sample_in_rounds
from capmodel.capital.nested.work import Work

_FEWEST_SCENARIOS, _MOST_SCENARIOS = 100, 200_000
# About how far the standard error is above that of the ideal draw with no extrapolation.
_INEFFICIENCY = 2.0
# A regression rounds off corners, so the bias that it predicts is feared to be this many times as large.
_ROUNDING = 2.5


@dataclass(frozen=True)
class InnerCount:
    samples: int
    starved: bool  # the budget allows far too few
    predicted_bias: float  # of the extrapolated tail probability


def likely_error(budget: int, pilot: Pilot) -> float:
    """Roughly the SCR's standard error: from the inner noise, and from what the regression misses."""
    return float(2.5 * np.hypot(pilot.noise, 10 * pilot.misfit) / np.sqrt(budget)) + 1e-9 * pilot.spread


def choose_inner(budget: int, pilot: Pilot, grid: Array, survival: Array) -> InnerCount:
    """In an even tail the extrapolated bias is about (noise²/K)² / (8·scale³), and should be a tenth of the error.

    More are taken where the regression's `survival` curve bends so sharply near the SCR that they pay.
    """
    inner_error = min((0.8 * likely_error(budget, pilot) * pilot.tail_scale**3) ** 0.25, 0.6 * pilot.tail_scale)
    wanted = (pilot.noise / inner_error) ** 2
    # Scenarios cost time too, so very large budgets go to inner samples even if the noise is slight.
    least = max(wanted, 2 * BATCHES, budget / _MOST_SCENARIOS)
    # At a heap, a bias in the probability hardly moves the SCR, and more samples would only thin the scenarios.
    choices = np.minimum(least * np.sqrt(2) ** np.arange(1 if pilot.heaped else 9), budget / _FEWEST_SCENARIOS)
    biases, variances = np.transpose([_predict(each, pilot, grid, survival) for each in choices])
    best = np.argmin((_ROUNDING * biases) ** 2 + variances * choices / budget)
    samples = BATCHES * max(1, round(choices[best] / BATCHES))
    return InnerCount(samples, wanted > 2.5 * samples, float(biases[best]))


def _predict(inner: float, pilot: Pilot, grid: Array, survival: Array) -> tuple[float, float]:
    """The tail probability's bias and variance per scenario, if the regression's error is normal."""
    masses = -np.diff(survival)
    # The SCR may be a little either side of the pilot's, and the bias can pass through 0 between.
    gaps = (grid[1:] + grid[:-1]) / 2 - pilot.focus[0] + pilot.misfit * np.array([[0.0], [-0.5], [0.5]])
    own = pilot.misfit / 4 + 1e-9 * pilot.spread
    exact, whole, half = (ndtr(gaps / np.hypot(own, pilot.noise * np.sqrt(each / inner))) for each in range(3))
    biases = (2 * whole - half - exact) @ masses
    # Drawing in proportion to each scenario's standard deviation leaves the square of their mean.
    crossing = ndtr(gaps[0] / np.hypot(4 * own, pilot.noise / np.sqrt(inner)))
    deviation = _INEFFICIENCY * masses @ np.sqrt(crossing * (1 - crossing))
    return float(np.copysign(np.sqrt(np.mean(biases**2)), biases.sum())), float(deviation**2 + (pilot.tail / 4) ** 2)


# Shares of the budget: near the SCR, around that, beyond it for the expected shortfall, and anywhere at all.
_SHARES = (0.55, 0.15, 0.12, 0.18)
# About the least share of the full inner samples that a scenario is expected to take.
_CHEAPEST = 0.17


def auto(work: Work, pilot: Pilot, grid: Array) -> Sample:
    """`grid` is where the pilot expects the SCR. The sample's own is centred on where it turned out to be."""
    control = Control.draw(work, pilot, likely_error(work.left, pilot))
    regression = control.stratum(grid)
    choice = choose_inner(work.left, pilot, grid, regression.mean)
    inner = choice.samples
    scores = control.scores.ravel()
    inner_error = pilot.noise / np.sqrt(inner)
    width = float(np.hypot(pilot.misfit, inner_error)) + 1e-9 * pilot.spread
    probabilities = _draw_probabilities(scores, pilot, width, inner_error)
    drawn = draw_evenly(scores, probabilities, 6 * work.left // inner, work.rng("draw"))
    normals = control.normals(work, drawn)
    scores, weights = scores[drawn], 1 / (len(probabilities) * probabilities[drawn])

    rule = ContinuationRule(
        inner, pilot.noise, pilot.focus[0] - pilot.tail_scale / 2 - pilot.misfit / 2, pilot.focus[1:]
    )
    records: list[Array] = []
    used, before = 0, work.cost
    # Each wave could be paid for even if no scenario stopped early, so the budget is never passed.
    while (count := min(work.left // inner // (1 if used else 2), len(drawn) - used)) > used // 100:
        wave = normals[:, used : used + count]
        records += work.map(
            "scenarios", sample_in_rounds, [(wave[:, rows], rule) for rows in work.split(count, inner / 2)]
        )
        sampled = SampledScenarios(np.vstack(records), scores[: used + count], weights[: used + count])
        if not used:
            first = stabilised_survival([regression, _correction(sampled, grid)], pilot.tail)
            rule = replace(rule, floor=invert(grid, first, min(1.3 * pilot.tail, (1 + pilot.tail) / 2)))
        used += count
        work.cost = before + sampled.cost(inner)

    scr = invert(grid, stabilised_survival([regression, _correction(sampled, grid)], pilot.tail), pilot.tail)
    grid = _grid_around(scr, grid, sampled, pilot)
    strata = [control.stratum(grid), replace(_correction(sampled, grid), cost=work.cost - before)]
    bias = Stratum.of(added(moment_sums(grid, *steps) for steps in sampled.biases()))
    warnings = []
    if choice.starved:
        warnings.append("the budget is too small for this model's inner noise, so the bias may be understated.")
    if abs(scr - pilot.focus[0]) > 3 * width + pilot.tail_scale / 4:
        warnings.append(
            "the SCR is not where the pilot expected, so few scenarios were spent near it. Raise the budget."
        )
    unguided = used * float(probabilities.min()) * len(probabilities)
    finished = sampled.finished
    has_atoms = follows_discrete_factors(work.problem.risks, normals[:, finished], sampled.records[finished, :BATCHES])
    return Sample(grid, strata, [0, inner], bias, [0.0, 0.0], warnings, unguided, choice.predicted_bias, has_atoms)


def _correction(sampled: SampledScenarios, grid: Array) -> Stratum:
    return Stratum.of(added(moment_sums(grid, *steps) for steps in sampled.corrections()))


def _draw_probabilities(scores: Array, pilot: Pilot, width: float, inner_error: float) -> Array:
    """Each scenario's chance at each draw. A part of the mixture whose scenarios stop early gets more draws."""
    shortfall = np.maximum(pilot.focus[0] - pilot.misfit - scores, 0.0) + 1e-9 * pilot.spread
    costs = np.clip(3 * inner_error / shortfall, np.sqrt(_CHEAPEST), 1.0) ** 2
    beyond = scores >= min(pilot.focus[0], scores.max())
    parts = (
        focused_probabilities(scores, pilot.focus, width),
        focused_probabilities(scores, pilot.focus, max(2 * width, pilot.tail_scale)),
        beyond / beyond.sum(),
        np.full(len(scores), 1 / len(scores)),
    )
    probabilities = np.zeros(len(scores))
    for share, part in zip(_SHARES, parts, strict=True):
        probabilities += share / (part @ costs) * part
    return probabilities / float(probabilities.sum())


def _grid_around(scr: float, coarse: Array, sampled: SampledScenarios, pilot: Pilot) -> Array:
    """A payoff in whole amounts heaps the means on a few values. If the SCR is at one, the grid has a cliff there."""
    cell = int(np.clip(np.searchsorted(coarse, scr), 2, len(coarse) - 2))
    means = sampled.final_means()
    values, counts = np.unique(means[(coarse[cell - 2] <= means) & (means <= coarse[cell + 1])], return_counts=True)
    threshold = pilot.focus[1] if len(pilot.focus) > 1 else None
    if counts.max(initial=0) > 1:
        return make_grid(float(values[counts.argmax()]), pilot.spread, threshold, cliff=True)
    return make_grid(scr, pilot.spread, threshold)
