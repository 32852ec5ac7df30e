"""One matching programme on HiGHS, the solver of record."""

from dataclasses import dataclass

import highspy
import numpy as np

from capmodel.arrays import Array
from capmodel.errors import RunError
from capmodel.models.matching.programme import Layout

_INFEASIBLE = (highspy.HighsModelStatus.kInfeasible, highspy.HighsModelStatus.kUnboundedOrInfeasible)


@dataclass(frozen=True)
class Vertex:
    """An optimal solution and its basis."""

    portfolio: Array  # (assets,) α
    duals: Array  # (rows,) λ ≥ 0
    binding: Array  # the rows held at equality
    marginal: Array  # as many assets, whose α those rows decide


def row_scales(matrix: Array, needs: Array) -> Array:
    """A typical size for each row, so that tolerances mean the same in any currency unit."""
    scales = np.maximum(np.abs(needs), np.abs(matrix).max(axis=1))
    return np.where(scales > 0, scales, 1.0)


def solve_with_highs(layout: Layout, data: Array) -> Vertex | None:
    """Solve one scenario's data (entries,). None if no portfolio matches the liabilities."""
    matrix, needs, costs = layout.split(data)
    if not np.isfinite(data).all():
        raise RunError("the matching data overflows in a scenario. Check the shocks' loadings and the risks.")
    scales, cost_scale = row_scales(matrix, needs), np.abs(costs).max() or 1.0
    rows, assets = np.nonzero(matrix)
    lp = highspy.HighsLp()
    lp.num_row_, lp.num_col_ = matrix.shape
    lp.col_cost_, lp.col_lower_, lp.col_upper_ = costs / cost_scale, layout.lower, layout.upper
    lp.row_lower_, lp.row_upper_ = needs / scales, np.full(len(needs), highspy.kHighsInf)
    lp.a_matrix_.format_ = highspy.MatrixFormat.kRowwise
    lp.a_matrix_.start_ = np.searchsorted(rows, np.arange(len(needs) + 1))
    lp.a_matrix_.index_, lp.a_matrix_.value_ = assets, matrix[rows, assets] / scales[rows]

    # HiGHS has one thread pool a process, sized by its first user, and refuses any other size.
    # Ask for one thread; if other code got there first, take the pool as it is (0).
    for threads in (1, 0):
        highs = highspy.Highs()  # type: ignore[no-untyped-call]
        options: dict[str, bool | int | float | str] = {
            "output_flag": False,
            "threads": threads,
            "solver": "simplex",
            "presolve": "off",
            "primal_feasibility_tolerance": 1e-10,
            "dual_feasibility_tolerance": 1e-10,
            "small_matrix_value": 1e-12,
        }
        statuses = [highs.setOptionValue(name, value) for name, value in options.items()]
        if highspy.HighsStatus.kError not in (*statuses, highs.passModel(lp), highs.run()):
            break
    # run() also succeeds on an infeasible programme; only the model's status tells.
    status = highs.getModelStatus()
    if status in _INFEASIBLE:
        return None
    if status != highspy.HighsModelStatus.kOptimal:
        raise RunError(f"HiGHS ended with '{highs.modelStatusToString(status)}'. Check the book's scale.")
    solution, basis, basic = highs.getSolution(), highs.getBasis(), highspy.HighsBasisStatus.kBasic
    return Vertex(
        portfolio=np.clip(solution.col_value, layout.lower, layout.upper),
        duals=np.maximum(solution.row_dual, 0.0) * cost_scale / scales,
        binding=np.flatnonzero([each != basic for each in basis.row_status]),
        marginal=np.flatnonzero([each == basic for each in basis.col_status]),
    )
