"""Why a stress cannot be met: the range that one constraint can reach, given those before it."""

from collections.abc import Sequence

import numpy as np

from capmodel.arrays import Array
from capmodel.capital.reweighting.constraints import Constraint
from capmodel.errors import InputError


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
