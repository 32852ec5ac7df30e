"""A book as a model, with its base portfolio, its matching adjustment, and the sensitivities that its duals give."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from capmodel.arrays import COMPONENT, Array, Columns, take
from capmodel.capital.allocation import Window
from capmodel.models.matching.attribution import base_figures, write_adjustments, write_base_portfolio
from capmodel.models.matching.book import Book
from capmodel.models.matching.programme_model import MatchingModel
from capmodel.models.matching.sensitivities import own_funds_sensitivities
from capmodel.models.matching.valuation import ValuedBook
from capmodel.models.protocols import ModelFigures, Valuation


@dataclass(frozen=True)
class BookModel(MatchingModel):
    programme: Book
    valued: ValuedBook

    @classmethod
    def of(cls, book: Book, base: Mapping[str, float]) -> Self:
        valued = ValuedBook.at_base(book, base)
        return cls(book.factors, book, valued.solver, valued)

    def batch(self, scenarios: int) -> int:
        """About a fifth of a second's work."""
        return int(np.clip(125_000_000 // self.programme.layout.entries, 64, 65_536))

    def value(self, factors: Columns) -> Valuation:
        found = self.valued.losses(factors)
        components = {COMPONENT + name: values for name, values in found.components.items()}
        return {"loss": found.loss, **components, "degenerate": found.degenerate}

    def figures(self) -> ModelFigures:
        return ModelFigures(base_own_funds=self.valued.base_own_funds)

    def base_figures(self) -> Mapping[str, Any]:
        return base_figures(self.valued)

    def write_base_tables(self, out: Path, base: Mapping[str, float]) -> None:
        write_base_portfolio(out, self.valued)
        write_adjustments(out, {"base": self.valued.today})

    def write_sensitivities(self, out: Path, base: Mapping[str, float], window: Window) -> None:
        biting = self.valued.position(take(window.scenarios, np.array([window.biting])))
        write_adjustments(out, {"base": self.valued.today, "biting": biting})
        if self.programme.credit is None:
            super().write_sensitivities(out, base, window)

    def _inputs(self) -> dict[str, Any]:
        assets, years = self.programme.assets, self.solver.layout.rows
        cells: list[tuple[str, str | None, str | None]] = [("value", asset, None) for asset in assets]
        cells += [("cashflow", asset, year) for asset in assets for year in years]
        cells += [("liability", None, year) for year in years]
        return dict(zip(("input", "asset", "year"), zip(*cells, strict=True), strict=True))

    def _derivatives(self, scenarios: Columns, weights: Array) -> Array:
        found = own_funds_sensitivities(self.programme, self.solver, scenarios, weights)
        return np.concatenate([found.values, found.cashflows.T.ravel(), found.liabilities])

    def _smoothed(self, window: Window) -> Array:
        return self._derivatives(window.scenarios, window.smoothing)
