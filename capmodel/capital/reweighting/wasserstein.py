"""Stresses that move one variable's values as little as possible, in the Wasserstein distance of order 2.

Pesenti (2022), Reverse sensitivity analysis for risk modelling. The stressed quantile function is the isotonic
projection of the baseline's plus a step at each expected shortfall's level, shifted and scaled. Scenario weights
then carry that distribution, so that the other variables follow as they do in the scenarios.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from capmodel.arrays import Array
from capmodel.capital.reweighting import constraints
from capmodel.capital.reweighting.constraints import Constraint
from capmodel.capital.reweighting.divergences import DIVERGENCES
from capmodel.capital.reweighting.solver import Reweighting
from capmodel.capital.reweighting.statistics import Variable
from capmodel.capital.reweighting.var_targets import VarTarget, meet
from capmodel.errors import InputError


@dataclass(frozen=True)
class Targets:
    """Stressed values. An sd needs a mean beside it."""

    mean: float | None = None
    sd: float | None = None
    shortfalls: Mapping[float, float] = field(default_factory=dict)  # by level


@dataclass(frozen=True)
class Transport:
    """Pieces of probability in rising order, each with its value before and after the stress."""

    masses: Array
    before: Array
    after: Array

    @property
    def distance(self) -> float:
        return float(np.sqrt(self.masses @ (self.after - self.before) ** 2))


@dataclass(frozen=True)
class Transported:
    found: Reweighting  # its divergence is χ², by which sensitivities are measured
    constraints: list[Constraint]
    distance: float  # that these weights move the variable
    least_distance: float  # had it been free to take values that no scenario has
    spread: float  # the variable's sd under the baseline

    def detours_by(self, ratio: float) -> bool:
        """Whether the distance is more than `ratio` times the least, and by enough to matter."""
        return self.distance > ratio * self.least_distance + 0.01 * self.spread


def wasserstein_stress(name: str, x: Array, p: Array, targets: Targets) -> Transported:
    values, position = np.unique(x, return_inverse=True)
    if len(values) == 1:
        raise InputError(f"{name} is constant, so it cannot be stressed.")
    masses = np.bincount(position, p)
    transport = least_transport(values, masses, targets)
    rough = _weights(values, masses, transport, list(targets.shortfalls))[position]

    # The scenarios carry that distribution only roughly. The least further change meets the targets exactly.
    kept = rough > 0
    try:
        q = (p * rough)[kept] / (p @ rough)
        correction, _ = meet(_wanted(name, x[kept], q, targets), q, DIVERGENCES["chi2"])
    except InputError as error:
        raise InputError(
            f"the stress moves {name} to between {transport.after[0]:.6g} and {transport.after[-1]:.6g}, and the "
            f"scenarios, from {values[0]:.6g} to {values[-1]:.6g}, are too few there to carry it. Choose a milder "
            "stress, more scenarios, or another divergence."
        ) from error
    weights = np.zeros(len(p))
    weights[kept] = q * correction.weights / p[kept]
    stressed = p * weights
    met = [each for each in _wanted(name, x, stressed, targets) if isinstance(each, Constraint)]
    residuals = tuple((float(stressed @ each.values) - each.target) / _size(each) for each in met)
    distance = _between(values, masses, np.bincount(position, stressed)).distance
    found = Reweighting(weights, p, DIVERGENCES["chi2"], residuals)
    return Transported(found, met, distance, transport.distance, Variable(x).sd(p))


def _size(constraint: Constraint) -> float:
    return max(abs(constraint.target), 1e-3 * float(constraint.values.std())) or 1.0


def _wanted(name: str, x: Array, q: Array, targets: Targets) -> list[Constraint | VarTarget]:
    """The targets as constraints, with each VaR kept where `q` has it."""
    wanted: list[Constraint | VarTarget] = []
    if targets.mean is not None:
        wanted.append(constraints.mean(name, x, targets.mean))
        if targets.sd is not None:
            wanted.append(constraints.sd(name, x, targets.mean, targets.sd))
    variable = Variable(x)
    for level, shortfall in targets.shortfalls.items():
        var = VarTarget.of(name, variable, q, level, variable.var(q, level), held=True)
        wanted += [var, constraints.es(name, x, level, var.value, shortfall)]
    return wanted


def least_transport(values: Array, masses: Array, targets: Targets) -> Transport:
    """The nearest distribution that meets the targets. `values` are distinct and in order.

    In standard units, with a row of A for each linear target b, y = iso(x + λA). λ minimises the convex dual
    ‖y‖²/2 − λ·b. With an sd s about a mean of 0, y is scaled to s, and the dual is s‖y‖ − λ·b.
    """
    from scipy.optimize import isotonic_regression, minimize

    pieces, middles = _pieces(np.cumsum(masses), np.array(list(targets.shortfalls)))
    before = _quantiles(values, masses, middles)
    centre = float(pieces @ before)
    spread = float(np.sqrt(pieces @ (before - centre) ** 2))
    origin = centre if targets.mean is None else targets.mean
    x = (before - centre) / spread
    # The mean is the expected shortfall at level 0. Each row has length 1.
    shortfalls = ({} if targets.mean is None else {0.0: targets.mean}) | dict(targets.shortfalls)
    rows = np.array([(middles > level) / np.sqrt(1 - level) for level in shortfalls])
    goals = np.array([(value - origin) / spread * np.sqrt(1 - level) for level, value in shortfalls.items()])

    def moved(multipliers: Array) -> tuple[Array, float]:
        y = isotonic_regression(x + multipliers @ rows, weights=pieces).x
        square = float(pieces @ y**2)
        if targets.sd is None:
            return y, square / 2
        length = np.sqrt(max(square, 1e-300))
        return y * (targets.sd / spread / length), targets.sd / spread * length

    def dual(multipliers: Array) -> tuple[float, Array]:
        y, value = moved(multipliers)
        return value - multipliers @ goals, rows @ (pieces * y) - goals

    with np.errstate(all="ignore"):
        solved = minimize(dual, np.zeros(len(goals)), jac=True, method="BFGS", options={"gtol": 1e-9, "maxiter": 100})
    if not np.abs(solved.jac).max() < 1e-6:
        raise InputError(
            "no distribution near this one has all these targets. An expected shortfall must be above the mean and "
            "rise with its level, and the sd must suit both. Change one of them."
        )
    return Transport(pieces, before, origin + spread * moved(solved.x)[0])


def _pieces(*levels: Array) -> tuple[Array, Array]:
    """The lengths and middles of the stretches into which these levels cut the unit interval."""
    edges = np.unique(np.clip(np.concatenate([[0.0, 1.0], *levels]), 0, 1))
    lengths = np.diff(edges)
    real = lengths > 1e-13
    return lengths[real], (edges[:-1] + lengths / 2)[real]


def _quantiles(values: Array, masses: Array, levels: Array) -> Array:
    found: Array = values[np.minimum(np.searchsorted(np.cumsum(masses), levels), len(values) - 1)]
    return found


def _between(values: Array, masses: Array, stressed: Array) -> Transport:
    pieces, middles = _pieces(np.cumsum(masses), np.cumsum(stressed))
    return Transport(pieces, _quantiles(values, masses, middles), _quantiles(values, stressed, middles))


def _weights(values: Array, masses: Array, transport: Transport, levels: list[float]) -> Array:
    """For each of `values`, the stressed over the baseline probability of a band around it.

    Each piece is split between the values on either side of where it lands. Alone that would give a scenario
    a weight by the chance gap to its neighbours, so weights are pooled in bands, which narrow in the tails.
    """
    position = np.interp(transport.after, values, np.arange(len(values)))
    lower = np.minimum(position.astype(np.intp), len(values) - 2)
    raised = transport.masses * (position - lower)
    landed = np.bincount(lower, transport.masses - raised, len(values)) + np.bincount(lower + 1, raised, len(values))

    scores = np.linspace(-5, 5, 2 * int(4 * len(values) ** (1 / 3)))
    starts = [np.searchsorted(np.cumsum(masses), special.ndtr(scores), "right")]
    # A raised shortfall leaves a gap at its level, and a lowered one a heap. No band may straddle their edges.
    for last in np.searchsorted(np.cumsum(transport.masses), np.array(levels) - 1e-12):
        sides = position[last : last + 2]
        starts.append(np.array([np.ceil(sides[0] - 1e-6) + 1, np.floor(sides[0]), np.floor(sides[-1])], dtype=np.intp))
    band = np.searchsorted(np.unique(np.concatenate(starts)), np.arange(len(values)), "right")
    weights: Array = np.bincount(band, landed)[band] / np.bincount(band, masses)[band]
    return weights
