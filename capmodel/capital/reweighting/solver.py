"""Scenario weights that meet a stress with the least divergence, or give the worst mean within a budget.

Makam (2023), Sensitivity analysis of simulation models using divergence minimisation, Problems II and III.
`p` holds the baseline probabilities, all positive and summing to 1. Weights have mean 1 under `p`.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from capmodel.arrays import Array
from capmodel.capital.reweighting.constraints import Constraint
from capmodel.capital.reweighting.divergences import Divergence, is_entropy, is_quadratic
from capmodel.capital.reweighting.dual import solve_dual
from capmodel.capital.reweighting.one_mean import chi2_to_mean, chi2_within_budget, entropy_tilt
from capmodel.errors import InputError

TOLERANCE = 1e-10


@dataclass(frozen=True)
class Reweighting:
    """Weights with mean 1, and the means by which to judge them."""

    weights: Array
    probabilities: Array
    measure: Divergence
    residuals: tuple[float, ...] = ()  # each constraint's miss, relative to its target or its spread

    @property
    def divergence(self) -> float:
        return max(float(self.probabilities @ self.measure.cost(self.weights)), 0.0)

    @property
    def effective_sample_size(self) -> float:
        stressed = self.probabilities * self.weights
        return float(1 / (stressed @ stressed))


def _standardised(values: Array, p: Array) -> tuple[Array, float, float]:
    """Scaled to mean 0 and variance 1, so that no tolerance depends on the unit of money."""
    centre = float(p @ values)
    centred = values - centre
    drift = float(p @ centred)
    centred -= drift
    spread = float(np.sqrt(np.einsum("i,i,i->", p, centred, centred)))
    if spread <= 1e-15 * abs(centre) or spread == 0:
        return centred, centre + drift, 0.0
    centred /= spread
    return centred, centre + drift, spread


def _at_maximum(x: Array, p: Array, floor: float) -> Array:
    top = x == x.max()
    weights: Array = floor + (1 - floor) * top / p[top].sum()
    return weights


def reweight(constraints: Sequence[Constraint], p: Array, divergence: Divergence, floor: float = 0.0) -> Reweighting:
    """Raises InputError, with the attainable range, rather than return weights that miss a constraint."""
    scaled = [_standardised(each.values, p) for each in constraints]
    rows = [x for x, _, spread in scaled if spread]
    targets = [
        (each.target - centre) / spread for each, (_, centre, spread) in zip(constraints, scaled, strict=True) if spread
    ]
    for x, target in zip(rows, targets, strict=True):
        if not x.min() * (1 + 1e-12) <= target / (1 - floor) <= x.max() * (1 + 1e-12):
            raise unattainable(constraints, p, floor)
    if np.abs(targets).max(initial=0.0) < 1e-13:
        weights = np.ones(len(p))
    elif len(rows) == 1:
        weights = _to_mean(rows[0] if targets[0] > 0 else -rows[0], p, abs(targets[0]), divergence, floor)
    else:
        weights = solve_dual(np.array([np.ones(len(p)), *rows]), np.array([1.0, *targets]), p, divergence, floor)[0]
    residuals = tuple(
        float(np.einsum("i,i,i->", p, weights, each.values) - each.target)
        / (max(abs(each.target), 1e-3 * spread) or 1.0)
        for each, (_, _, spread) in zip(constraints, scaled, strict=True)
    )
    if not np.abs([float(p @ weights) - 1, *residuals]).max() <= TOLERANCE:
        raise unattainable(constraints, p, floor)
    return Reweighting(weights, p, divergence, residuals)


def _to_mean(x: Array, p: Array, target: float, divergence: Divergence, floor: float) -> Array:
    if target / (1 - floor) >= x.max() * (1 - 1e-13):
        return _at_maximum(x, p, floor)
    if is_quadratic(divergence):
        weights = chi2_to_mean(x, p, target / (1 - floor))
        return floor + (1 - floor) * weights if floor else weights  # Remark 2.3.6
    if is_entropy(divergence) and not floor:
        return entropy_tilt(x, p, target=target)
    return solve_dual(np.array([np.ones(len(p)), x]), np.array([1.0, target]), p, divergence, floor)[0]


def worst_mean(values: Array, p: Array, divergence: Divergence, budget: float, floor: float = 0.0) -> Reweighting:
    """The weights that give `values` its greatest mean within the budget."""
    x, _, spread = _standardised(values, p)
    if not spread or budget <= 0:
        return Reweighting(np.ones(len(p)), p, divergence)
    top = float(p[x == x.max()].sum())
    extreme = divergence.cost(np.array([floor, floor + (1 - floor) / top]))
    if np.dot([1 - top, top], extreme) <= budget * (1 + 1e-12):
        return Reweighting(_at_maximum(x, p, floor), p, divergence)
    curvature = float(1 / divergence.weights(np.zeros(1))[1][0])  # f″(1)
    if is_quadratic(divergence):
        weights = floor + (1 - floor) * chi2_within_budget(x, p, 2 * budget / curvature / (1 - floor) ** 2)
    elif is_entropy(divergence) and not floor:
        weights = entropy_tilt(x, p, budget=budget / curvature)
    else:
        weights = _spend(x, p, divergence, budget, floor, np.sqrt(2 * budget / curvature))
    found = Reweighting(weights, p, divergence)
    if not (abs(found.divergence - budget) <= 1e-7 * budget + 1e-13 and abs(p @ weights - 1) <= TOLERANCE):
        raise InputError(
            f"a divergence of {budget:.6g} puts nearly all weight on one scenario. Choose a milder stress."
        )
    return found


def _spend(x: Array, p: Array, divergence: Divergence, budget: float, floor: float, guess: float) -> Array:
    """Find the mean whose least divergence is the budget. That divergence rises at the rate λ."""
    features, low, high = np.array([np.ones(len(p)), x]), 0.0, float(x.max()) * (1 - floor)
    target, multipliers = min(guess, high / 2), None
    for _ in range(100):
        weights, multipliers = solve_dual(features, np.array([1.0, target]), p, divergence, floor, multipliers)
        spent = float(p @ divergence.cost(weights))
        low, high = (target, high) if spent < budget else (low, target)
        if abs(spent - budget) <= 1e-11 * budget + 1e-15 or high - low <= 1e-15 * high:
            break
        step = target + 2 * (np.sqrt(max(spent, 0.0) * budget) - spent) / multipliers[1]  # Newton on its root
        target = step if low < step < high else (low + high) / 2
    return weights


def unattainable(constraints: Sequence[Constraint], p: Array, floor: float) -> InputError:
    """The error for the first constraint that lies outside its range, or else nearest to its edge."""
    margins = []
    for at, constraint in enumerate(constraints):
        low, high = _range(constraint, constraints[:at], p, floor)
        margins.append((min(constraint.target - low, high - constraint.target) / ((high - low) or 1.0), at, low, high))
        if not margins[-1][0] > 0:
            break
    margin, at, low, high = min(margins)
    constraint = constraints[at]
    wanted, least, most = (constraint.statistic(each) for each in (constraint.target, low, high))
    given = f", given {' and '.join(each.label for each in constraints[:at])}" if at else ""
    problem = "is too near the edge for this divergence at" if margin >= 0 else "cannot be"
    return InputError(
        f"{constraint.label} {problem} {wanted:.10g}. The attainable range is {least:.10g} to {most:.10g}{given}. "
        f"Choose a target well inside it{', or lower `floor`' if floor else ''}."
    )


def _range(constraint: Constraint, earlier: Sequence[Constraint], p: Array, floor: float) -> tuple[float, float]:
    """The floor fixes a share of the probability where it is; the rest may go anywhere."""
    centre, spread = float(p @ constraint.values), float(np.ptp(constraint.values)) or 1.0
    objective = (constraint.values - centre) / spread
    rows = [np.ones(len(p)), *((each.values - p @ each.values) / (np.ptp(each.values) or 1.0) for each in earlier)]
    shifts = [(each.target - p @ each.values) / (np.ptp(each.values) or 1.0) / (1 - floor) for each in earlier]
    low, high = (
        sign * _least(sign * objective, np.array(rows), np.array([1.0, *shifts])) if earlier else edge(objective)
        for sign, edge in ((1, np.min), (-1, np.max))
    )
    return centre + (1 - floor) * spread * low, centre + (1 - floor) * spread * high


def _least(costs: Array, rows: Array, targets: Array) -> float:
    """min costs · q over q ≥ 0 with rows · q = targets, bringing in scenarios only as they are needed."""
    from scipy.optimize import linprog

    slack, penalty = np.hstack([np.eye(len(rows)), -np.eye(len(rows))]), np.full(2 * len(rows), 1e7)
    used = np.unique([costs.argmin(), *rows.argmin(axis=1), *rows.argmax(axis=1)])
    for _ in range(500):
        solved = linprog(np.concatenate([costs[used], penalty]), A_eq=np.hstack([rows[:, used], slack]), b_eq=targets)
        value = float(costs[used] @ solved.x[: len(used)])
        reduced = costs - solved.eqlin.marginals @ rows
        if reduced.min() > -1e-9 or reduced.argmin() in used:
            break
        used = np.append(used, reduced.argmin())
    return value
