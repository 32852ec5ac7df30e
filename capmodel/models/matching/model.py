"""A book as a model: its base portfolio, its matching adjustment, and its own tables for `attribute`."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from capmodel.arrays import COMPONENT, Array, Columns, take
from capmodel.capital.allocation import Window
from capmodel.files.store.parquet import from_rows, write_table
from capmodel.models.matching.book import Book
from capmodel.models.matching.programme_model import MatchingModel
from capmodel.models.matching.sensitivities import own_funds_sensitivities
from capmodel.models.matching.supervisor import discounted_surplus, matching_tests
from capmodel.models.matching.valuation import BookPosition, ValuedBook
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
        """Keyed as in attribute's summary.json."""
        today = self.valued.today
        row = _adjustment_row(today)
        figures: dict[str, Any] = {
            "matching_adjustment": row["matching_adjustment"],
            "matching_adjustment_benefit": row["benefit"],
            "matching_tests": asdict(matching_tests(self.valued.book, today.market, today.portfolio, today.adjustment)),
        }
        if self.valued.book.credit is not None:
            figures["no_sensitivities"] = "with a fundamental spread, the programme's duals are not those of own funds"
        return figures

    def write_base_tables(self, out: Path, base: Mapping[str, float]) -> None:
        _write_base_portfolio(out, self.valued)
        _write_adjustments(out, {"base": self.valued.today})

    def write_sensitivities(self, out: Path, base: Mapping[str, float], window: Window) -> None:
        biting = self.valued.position(take(window.scenarios, np.array([window.biting])))
        _write_adjustments(out, {"base": self.valued.today, "biting": biting})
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


def _write_base_portfolio(out: Path, valued: ValuedBook) -> None:
    book, solver = valued.book, valued.solver
    market, portfolio = valued.today.market, valued.today.portfolio
    values, discount, owed = market.values[0], market.discount[0], market.liabilities[0]
    write_table(
        out / "portfolio.parquet",
        {
            "asset": list(book.layout.assets),
            "value": values * book.layout.owned,
            "spread": np.pad(book.spreads, (0, len(values) - len(book.assets)), constant_values=np.nan),
            "assigned_share": portfolio,
            "assigned_value": portfolio * values,
        },
    )
    surplus = discounted_surplus(book, market, portfolio)
    allowed = np.cumsum(owed * discount) - market.needs[0]
    write_table(
        out / "shortfall.parquet",
        {
            "year": book.years.astype(int),
            "asset_cashflow": book.pricer.income(market, 0, portfolio),
            "liability_cashflow": owed,
            "cumulative_surplus": surplus,
            "shortfall_allowed": allowed,
            "headroom": surplus + allowed,
            "binding": surplus + allowed <= 1e-9 * solver.scales,
            "dual": solver.base.duals,
            "accumulated_surplus": surplus / discount,
        },
    )


def _write_adjustments(out: Path, positions: Mapping[str, BookPosition]) -> None:
    rows = [{"scenario": name} | _adjustment_row(position) for name, position in positions.items()]
    write_table(out / "matching_adjustment.parquet", from_rows(rows))


def _adjustment_row(position: BookPosition) -> dict[str, Any]:
    adjustment = position.adjustment
    rate, risk_free = float(adjustment.rate[0]), float(adjustment.risk_free[0])
    risk_free_rate, residual = float(adjustment.risk_free_rate[0]), float(adjustment.residual_spread[0])
    return {
        "matching_adjustment": rate,
        "asset_rate": rate + risk_free_rate + residual,
        "risk_free_rate": risk_free_rate,
        "residual_fundamental_spread": residual,
        "assigned_assets": float(adjustment.assigned[0]),
        "risk_free_liabilities": risk_free,
        "liabilities": position.liabilities,
        "benefit": risk_free - position.liabilities,
        "assets": position.assets,
        "own_funds": position.assets - position.liabilities,
    }
