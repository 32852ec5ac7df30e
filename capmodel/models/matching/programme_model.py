"""The loss of a matching programme, solved exactly in each scenario."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from capmodel.arrays import COMPONENT, Array, Columns, repeat, take
from capmodel.capital.allocation import Window
from capmodel.errors import located
from capmodel.files.store.parquet import write_table
from capmodel.models.base import BuildContext
from capmodel.models.matching.programme import Programme
from capmodel.models.matching.solver import Solver
from capmodel.models.protocols import (
    InProcess,
    ModelFigures,
    Valuation,
)


@dataclass(frozen=True)
class MatchingModel(InProcess):
    factors: tuple[str, ...]
    programme: Programme
    solver: Solver

    @classmethod
    def solved(cls, factors: tuple[str, ...], programme: Programme, context: BuildContext) -> Self:
        with located(context.where("model")):
            return cls(factors, programme, Solver.at_base(programme.layout, programme.data(repeat(context.base))[0]))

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

    def figures(self) -> ModelFigures:
        return ModelFigures(base_own_funds=self.solver.base_own_funds)

    def write_sensitivities(self, out: Path, base: Mapping[str, float], window: Window) -> None:
        """The SCR is base own funds less the biting scenario's, so its derivative is the difference of theirs."""
        at_base = self._derivatives(repeat(base), np.ones(1))
        at_biting = self._derivatives(take(window.scenarios, np.array([window.biting])), np.ones(1))
        figures = {"own_funds": at_base, "scr": at_base - at_biting, "scr_smoothed": at_base - self._smoothed(window)}
        write_table(out / "sensitivities.parquet", self._inputs() | figures)

    def _inputs(self) -> dict[str, Any]:
        """What each derivative is with respect to."""
        names, rows, owners = self.solver.layout.labels()
        return {"input": tuple(name[0] for name in names), "asset": owners, "year": rows}

    def _derivatives(self, scenarios: Columns, weights: Array) -> Array:
        solved = self.solver.solve(self.programme.data(scenarios))
        return np.asarray(weights @ self.solver.layout.gradient(solved.portfolios, solved.duals))

    def _smoothed(self, window: Window) -> Array | float:
        """A firm's own data function may be slow, and is not run on the whole window unasked."""
        return np.nan
