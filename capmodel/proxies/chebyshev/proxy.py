"""The loss of a matching programme solved on proxy data, with bounds, and whose error that is.

`first-order` bounds are equation (31) of Crispin (2023), Error propagation and attribution in
simulation-based capital models. `certified` bounds rest on monotonicity instead: own funds rise with
A and c and fall with b, so the programmes with every entry moved by its error bound, all for the
worse and all for the better, enclose the exact one, whether or not they are degenerate.
"""

from dataclasses import dataclass

import numpy as np

from capmodel.arrays import Array, Columns, concatenate, take
from capmodel.capital.bounds import Estimate
from capmodel.capital.estimators import tail_rank
from capmodel.models.matching.restatement import Restatement
from capmodel.models.matching.solver import Solutions, Solver
from capmodel.proxies.chebyshev.interpolants import DataProxy


@dataclass(frozen=True)
class MatchingProxy:
    data: DataProxy
    solver: Solver
    restatement: Restatement | None = None

    @property
    def factors(self) -> tuple[str, ...]:
        return self.data.domain.factors

    def loss(self, factors: Columns) -> Array:
        chunks = self.data.chunks(factors, self.solver.layout.chunk)
        loss = self.solver.base_own_funds - np.concatenate([self.solver.solve(each).own_funds for each in chunks])
        return self.restatement.apply(factors, Estimate(loss, loss, loss)).loss if self.restatement else loss

    def estimate(self, factors: Columns, *, method: str, prudence: float) -> Estimate:
        solver, parts = self.solver, []
        errors = prudence * self.data.errors
        improvement = errors * solver.layout.favourable()
        for data in self.data.chunks(factors, solver.layout.chunk):
            solved = solver.solve(data)
            if method == "certified":
                best, worst = (
                    solver.solve(each, solved).own_funds for each in (data + improvement, data - improvement)
                )
            else:
                # With no portfolio there are no duals, and so no first-order bound.
                feasible, width = np.isfinite(solved.own_funds), self._first_order(solved, errors)
                best, worst = np.where(feasible, solved.own_funds + width, np.inf), solved.own_funds - width
            own_funds = {"loss": solved.own_funds, "lower": best, "upper": worst}
            parts.append(
                {name: solver.base_own_funds - values for name, values in own_funds.items()}
                | {"assets": solver.base_assets - solved.assets, "degenerate": solved.degenerate}
            )
        joined = concatenate(parts)
        loss = joined["loss"]
        estimate = Estimate(
            loss,
            np.minimum(joined["lower"], loss),
            np.maximum(joined["upper"], loss),
            components={"assets": joined["assets"], "liabilities": loss - joined["assets"]},
            degenerate=joined["degenerate"],
        ).unbounded_where(self.data.domain.outside(factors))
        return self.restatement.apply(factors, estimate) if self.restatement else estimate

    def _first_order(self, solved: Solutions, errors: Array) -> Array:
        matrix, needs, costs = self.solver.layout.split(errors)
        unassigned = np.abs(self.solver.layout.owned - solved.portfolios)
        bound: Array = ((solved.portfolios @ matrix.T + needs) * solved.duals).sum(axis=1) + unassigned @ costs
        return bound

    def error_terms(self, factors: Columns) -> Array:
        """(entries,) each proxy's term of the first-order bound, summed over these scenarios."""
        layout, total = self.solver.layout, np.zeros(len(self.data.errors))
        for data in self.data.chunks(factors, layout.chunk):
            solved = self.solver.solve(data)
            feasible = np.isfinite(solved.own_funds)
            total += np.abs(layout.gradient(solved.portfolios[feasible], solved.duals[feasible])).sum(axis=0)
        return total * self.data.errors


def shares_near_scr(proxy: MatchingProxy, pilot: Columns, level: float, prudence: float) -> tuple[Array, float]:
    """Each entry's share of the error around the pilot's SCR, and the width of the SCR's interval.

    The paper looks at the two scenarios that give the interval's ends. Their neighbours count here
    too, since in the full run other scenarios, with other binding rows, will take their place.
    """
    estimate = proxy.estimate(pilot, method="first-order", prudence=prudence)
    rank = tail_rank(level, len(estimate.loss))
    orders = [np.argsort(-each, kind="stable") for each in (estimate.lower, estimate.upper, estimate.loss)]
    ends = np.array([order[rank - 1] for order in orders[:2]])
    terms = [proxy.error_terms(take(pilot, rows)) for rows in (ends, orders[2][max(0, rank - 50) : rank + 50])]
    shares = np.maximum(*(each / (each.sum() or 1.0) for each in terms))
    with np.errstate(invalid="ignore"):
        return shares, float(estimate.upper[ends[1]] - estimate.lower[ends[0]])


def worth_refining(shares: Array, candidates: Array, threshold: float) -> Array:
    """The candidates with more than `threshold` of the error.

    In a large book the error is spread over thousands of entries and none has that much. Then, if
    the candidates together hold most of it, every one that contributes is refined.
    """
    large = candidates & (shares > threshold)
    if large.any() or shares[candidates].sum() < 0.5 * shares.sum():
        return large
    return candidates & (shares > 0)
