"""A figure and its 95% interval, from draws of the losses that are not yet known.

Errors that are independent between scenarios nearly cancel in a quantile, and errors in common do not. So each
draw has a common part, sized by the process's mean correlation between the scenarios near the figure, and an
independent part. Whether a scenario lies across a jump is drawn as well.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from capmodel.arrays import Array
from capmodel.capital.figures import Figure
from capmodel.proxies.learning.exploring import capped, systematic
from capmodel.proxies.learning.field import Belief
from capmodel.proxies.learning.population import Population
from capmodel.proxies.learning.proxy import LearnedProxy

# The process is right about the size of its errors, which are calibrated, and less sure to be right about how much
# they have in common. The common part is widened by this, and given the tails of Student's t.
_CAUTION, _DEGREES = 1.5, 5
_COMMON_DOUBT = 0.6  # the share of a jump's doubt, as a correlation, that its neighbours have in common
# Independent errors still raise a high quantile, by their square. So their size is drawn too: this is the sd of its
# logarithm, and it leans low because calibration leans high.
_SIZE_DOUBT = 0.4
# The draws suppose that the process has the right form. Under heavy tails, with a kink along a curved surface, their
# own range held the figure five times in six, and this multiple of it nineteen times in twenty.
_MISFIT = 1.35
_MOST_DRAWN = 30_000


def mean_correlation(belief: Belief, population: Population, proxy: LearnedProxy, rng: np.random.Generator) -> float:
    """Between the errors of two members near the figure, each counted by its pull on it."""
    members = np.flatnonzero(belief.sd > 0)
    scores = np.minimum(belief.scores(members), 30)
    pull = belief.mass[members] * np.exp(-np.square(scores) / 2) * (scores < 5)
    chances = capped(pull, 300)
    drawn = systematic(chances, rng)
    # With few results for each input, the process cannot tell how much of the loss it has yet to see.
    evidence = proxy.process.evidence
    least = min(
        1.0, ((evidence.points.shape[1] + 5) / max(len(evidence) - 0.4 * evidence.old - 0.5 * evidence.bare, 1)) ** 2
    )
    if len(drawn) < 2:
        return least
    covariance = proxy.process.covariance(proxy.inputs(population.take(members[drawn])))
    weights = pull[drawn] / chances[drawn]
    scaled = weights / np.sqrt(covariance.diagonal())
    own = weights @ weights
    return float(np.clip((scaled @ covariance @ scaled - own) / max(weights.sum() ** 2 - own, 1e-300), least, 1))


def figure(belief: Belief, correlation: float, rng: np.random.Generator, effort: int) -> Figure:
    """From about `effort` random numbers. Its value is the median of the draws."""
    reader, sd = belief.goal.reader, belief.sd
    spans = reader.spans(belief.least - 3 * sd, belief.most + 3 * sd, belief.mass)
    above = belief.least - 4 * sd > spans.max()
    near = np.flatnonzero(~above & (belief.most + 4 * sd >= spans.min()))
    mass = belief.mass[near]
    if len(near) > _MOST_DRAWN:
        near = near[np.argsort(belief.mean[near], kind="stable")]
        starts = np.arange(0, len(near), -(-len(near) // _MOST_DRAWN))
        mass = np.add.reduceat(belief.mass[near], starts)
        near = near[(starts + np.append(starts[1:], len(near))) // 2]
    count = int(np.clip(effort // len(near), 60, 600))
    draws = _draws(belief, near, correlation, count, rng)
    figures = reader(draws, mass, float(belief.mass[above].sum()))
    lower, value, upper = np.quantile(figures, [0.02, 0.5, 0.98], method="nearest").tolist()
    return Figure.statistical(value, value - _MISFIT * (value - lower), value + _MISFIT * (upper - value))


def _draws(belief: Belief, members: Array, correlation: float, count: int, rng: np.random.Generator) -> Array:
    """(count, members). The common parts are evenly spread quantiles, so that few draws are enough."""
    levels = (np.arange(count) + 0.5) / count
    common = _CAUTION * np.sqrt(correlation) * special.stdtrit(_DEGREES, levels)
    draws = rng.standard_normal((count, len(members)), dtype=np.float32).astype(float)
    draws *= np.sqrt(1 - correlation) * np.exp(_SIZE_DOUBT * (rng.standard_normal((count, 1)) - 0.3))
    draws += common[:, None]
    draws *= belief.sd[members]
    doubtful = np.flatnonzero(belief.chance[members] > 0)
    mean, other, chance = (each[members[doubtful]] for each in (belief.mean, belief.other, belief.chance))
    lean = _COMMON_DOUBT * special.ndtri(rng.permutation(levels))[:, None] * np.sign(other - mean)
    luck = np.sqrt(1 - _COMMON_DOUBT**2) * rng.standard_normal((count, len(doubtful)), dtype=np.float32)
    sides = draws[:, doubtful] + np.where(lean + luck > -special.ndtri(chance), other, mean)
    draws += belief.mean[members]
    draws[:, doubtful] = sides
    plateau = belief.goal.plateau
    return draws if plateau is None else plateau.settled(draws, belief.sd[members])


def widened(figure: Figure, belief: Belief, hidden: float, excess: float) -> Figure:
    """Allow for a `hidden` mass of scenarios that may each be out by up to `excess`, which has a sign."""
    reader = belief.goal.reader
    moved = reader(belief.mean, belief.mass, np.sign(excess) * hidden) - reader(belief.mean, belief.mass)
    shift = min(abs(float(moved)), abs(excess))
    return Figure.statistical(figure.value, figure.lower - shift * (excess < 0), figure.upper + shift * (excess > 0))


def with_shared_error(figure: Figure, belief: Belief, members: Array, error: float) -> Figure:
    """Allow for these members' losses all being out by `error`, either way."""
    read = []
    for step in (-error, 0.0, error):
        losses = belief.mean.copy()
        losses[members] += step
        read.append(float(belief.goal.reader(losses, belief.mass)))
    return Figure.statistical(figure.value, figure.lower + min(read) - read[1], figure.upper + max(read) - read[1])


def with_one_misplaced(figure: Figure, belief: Belief, scenarios: int) -> Figure:
    """Until a figure is exact, one scenario may be on the wrong side of it, however sure the process is."""
    one = belief.mass.sum() / scenarios
    low, middle, high = (float(belief.goal.reader(belief.mean, belief.mass, step * one)) for step in (-1, 0, 1))
    lower, upper = figure.value - max(middle - low, 0), figure.value + max(high - middle, 0)
    return Figure.statistical(figure.value, min(figure.lower, lower), max(figure.upper, upper))


def with_sampling(figure: Figure, belief: Belief) -> Figure:
    """For a figure read from a sample of the scenarios, allow for the luck of that sample."""
    reader = belief.goal.reader
    middle = float(reader(belief.mean, belief.mass))
    beyond = belief.mass[belief.mean >= middle]
    reach = 2 * float(np.sqrt(beyond @ beyond))
    low, high = (float(reader(belief.mean, belief.mass, step * reach)) for step in (-1, 1))
    down, up = np.hypot([figure.value - figure.lower, figure.upper - figure.value], [middle - low, high - middle])
    return Figure.statistical(figure.value, figure.value - float(down), figure.value + float(up))


def with_noise(plain: Figure, belief: Belief, noise: float, rng: np.random.Generator) -> Figure:
    """Allow for a noisy model, whose figure would differ on valuing again, and would be milder without the noise."""
    certain = np.zeros(len(belief.mean))
    shaken = replace(belief, least=belief.mean, most=belief.mean, chance=certain, sd=certain + noise)
    again = figure(shaken, 0.0, rng, 300_000)
    bias = again.value - float(belief.goal.reader(belief.mean, belief.mass))
    reach = (again.upper - again.lower) / np.sqrt(2)
    return Figure.statistical(plain.value, plain.lower - reach - max(bias, 0), plain.upper + reach - min(bias, 0))


def centred(belief: Belief, value: float) -> Array:
    """The means, each moved by one multiple of its own error so that the figure read from them is `value`.

    Means are less spread than the losses that they predict, so their own quantile is a little too mild.
    """
    from scipy import optimize

    reader, plateau = belief.goal.reader, belief.goal.plateau
    losses = belief.mean.copy() if plateau is None else plateau.settled(belief.mean, belief.sd)
    lower, upper = belief.bounds
    spans = reader.spans(lower, upper, belief.mass)
    near = np.flatnonzero((upper >= spans.min()) & (lower <= spans.max()))
    above = float(belief.mass[lower > spans.max()].sum())
    gap = np.abs(belief.other[near] - belief.mean[near])
    room = belief.sd[near] + belief.chance[near] * np.minimum(gap, np.ptp(spans))
    start, low, high = losses[near], lower[near], upper[near]

    def moved(multiple: float) -> Array:
        within: Array = np.clip(start + multiple * room, low, high)
        return within

    def miss(multiple: float) -> float:
        return float(reader(moved(multiple), belief.mass[near], above)) - value

    if miss(0.0) and miss(-2.0) * miss(2.0) <= 0:
        losses[near] = moved(optimize.brentq(miss, -2, 2, xtol=1e-9, disp=False))
    np.clip(losses, lower, upper, out=losses)
    return losses
