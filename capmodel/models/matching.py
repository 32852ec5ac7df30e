"""The loss of a matching programme, solved exactly in each scenario."""

from dataclasses import dataclass

import numpy as np

from capmodel.arrays import COMPONENT, Columns
from capmodel.matching.programme import Programme
from capmodel.matching.solver import Solver
from capmodel.models.protocols import Valuation


@dataclass(frozen=True)
class MatchingModel:
    factors: tuple[str, ...]
    programme: Programme
    solver: Solver

    def batch(self, scenarios: int) -> int:
        """About a fifth of a second's work."""
        return int(np.clip(50_000_000 // self.programme.layout.entries, 64, 65_536))

    def value(self, factors: Columns) -> Valuation:
        solutions = (self.solver.solve(data) for data in self.programme.chunks(factors))
        parts = [(each.own_funds, each.assets, each.degenerate) for each in solutions]
        own_funds, assets, degenerate = map(np.concatenate, zip(*parts, strict=True))
        loss, on_assets = self.solver.base_own_funds - own_funds, self.solver.base_assets - assets
        components = {f"{COMPONENT}assets": on_assets, f"{COMPONENT}liabilities": loss - on_assets}
        return {"loss": loss, **components, "degenerate": degenerate}
