"""Many matching programmes: the shortcut, its check, and HiGHS for whatever fails the check."""

from dataclasses import dataclass

import numpy as np

from capmodel.arrays import Array
from capmodel.errors import InputError
from capmodel.models.matching.highs import Vertex, row_scales, solve_with_highs
from capmodel.models.matching.programme import Layout


@dataclass(frozen=True)
class Solutions:
    """One row per scenario. Where there is no matching portfolio, own funds are −inf and the rest 0."""

    own_funds: Array
    assets: Array  # the value of all owned assets
    portfolios: Array  # (scenarios, assets)
    duals: Array  # (scenarios, rows)
    degenerate: Array
    by_highs: Array  # where the shortcut failed its check
    bases: tuple[Array, Array, Array]  # sizes, binding rows and marginal assets


@dataclass(frozen=True)
class Solver:
    """Starts every scenario from the base scenario's basis, so no answer depends on its neighbours."""

    layout: Layout
    base: Vertex
    base_assets: float
    base_own_funds: float
    scales: Array

    @classmethod
    def at_base(cls, layout: Layout, data: Array) -> "Solver":
        """Solve the base scenario's data (entries,) on HiGHS."""
        base = solve_with_highs(layout, data)
        if base is None:
            raise InputError(
                "no portfolio matches the liabilities even in the base scenario. Check that assets and "
                "liabilities are in one unit, raise `shortfall_limit`, or set `injection_penalty`."
            )
        matrix, needs, costs = layout.split(data)
        own_funds = float(costs @ (layout.owned - base.portfolio))
        return cls(layout, base, float(costs @ layout.owned), own_funds, row_scales(matrix, needs))

    def solve(self, data: Array, start: Solutions | None = None) -> Solutions:
        """Solve data (scenarios, entries), from the bases in `start` if nearby problems were solved."""
        # Imported here: Numba takes half a second to load, which `check` should not pay.
        from capmodel.models.matching.fast.basis import empty_basis
        from capmodel.models.matching.fast.certificate import certify
        from capmodel.models.matching.fast.pivots import repair
        from capmodel.models.matching.fast.steps import INFEASIBLE, OPTIMAL

        layout, count, rows = self.layout, len(data), len(self.scales)
        if start is None:
            size = len(self.base.binding)
            sizes = np.full(count, size)
            binding, marginal = np.zeros((2, count, rows + 1), dtype=np.int64)
            binding[:, :size], marginal[:, :size] = self.base.binding, self.base.marginal
        else:
            sizes, binding, marginal = (part.copy() for part in start.bases)
        portfolios, duals = np.zeros((count, len(layout.assets))), np.zeros((count, rows))
        claims, results = np.empty(count, dtype=np.int64), np.empty((count, 4))
        data = np.ascontiguousarray(data)
        basis = empty_basis(self.scales)
        repair(data, layout.lower, layout.upper, basis, sizes, binding, marginal, portfolios, duals, claims)
        fixed = (layout.lower, layout.upper, layout.owned, self.scales)
        certify(data, *fixed, portfolios, duals, claims, results)

        by_highs = results[:, 0] == 0
        for scenario in by_highs.nonzero()[0]:
            vertex = solve_with_highs(layout, data[scenario])
            claims[scenario], sizes[scenario] = INFEASIBLE if vertex is None else OPTIMAL, 0
            if vertex is not None:
                portfolios[scenario], duals[scenario] = vertex.portfolio, vertex.duals
            one = slice(scenario, scenario + 1)
            certify(data[one], *fixed, portfolios[one], duals[one], claims[one], results[one])
        infeasible = claims == INFEASIBLE
        if infeasible.any():
            portfolios[infeasible], duals[infeasible] = 0.0, 0.0
        bases = (sizes, binding, marginal)
        return Solutions(results[:, 1], results[:, 2], portfolios, duals, results[:, 3] > 0, by_highs, bases)
