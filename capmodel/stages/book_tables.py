"""A matching model's base portfolio, its shortfall test, and the sensitivities that its duals give."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from capmodel.arrays import Array, Columns, repeat, take
from capmodel.matching.book import Book
from capmodel.matching.sensitivities import own_funds_sensitivities
from capmodel.matching.solver import Solver
from capmodel.models.matching import MatchingModel
from capmodel.stages.allocation import Window
from capmodel.store.parquet import write_table


def write_base_portfolio(out: Path, book: Book, solver: Solver, base: Mapping[str, float]) -> None:
    market, portfolio, duals = book.market(repeat(base)), solver.base.portfolio, solver.base.duals
    values, discount = market.costs[0], market.discount[0]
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
    income, owed = book.matching_cashflows @ portfolio, book.liabilities * market.liability_growth[0]
    surplus = book.cash @ portfolio + np.cumsum((income - owed) * discount)
    allowed = np.cumsum(owed * discount) - market.needs[0]
    write_table(
        out / "shortfall.parquet",
        {
            "year": book.years.astype(int),
            "asset_cashflow": income,
            "liability_cashflow": owed,
            "cumulative_surplus": surplus,
            "shortfall_allowed": allowed,
            "headroom": surplus + allowed,
            "binding": surplus + allowed <= 1e-9 * solver.scales,
            "dual": duals,
        },
    )


def write_sensitivities(
    out: Path, model: MatchingModel, base: Mapping[str, float], window: Window, biting: int
) -> None:
    """The SCR is base own funds less the biting scenario's, so its derivative is the difference of theirs."""
    source, solver = model.programme, model.solver

    def derivatives(scenarios: Columns, weights: Array) -> Array:
        if isinstance(source, Book):
            found = own_funds_sensitivities(source, solver, scenarios, weights)
            return np.concatenate([found.values, found.cashflows.T.ravel(), found.liabilities])
        solved = solver.solve(source.data(scenarios))
        return weights @ solver.layout.gradient(solved.portfolios, solved.duals)

    if isinstance(source, Book):
        assets, years = list(source.assets), solver.layout.rows
        cells = [("value", asset, None) for asset in assets] + [
            ("cashflow", asset, year) for asset in assets for year in years
        ]
        kinds, owners, rows = zip(*cells, *(("liability", None, year) for year in years), strict=True)
    else:
        names, rows, owners = solver.layout.labels()  # type: ignore[assignment]
        kinds = tuple(name[0] for name in names)
    at_base = derivatives(repeat(base), np.ones(1))
    at_biting = derivatives(take(window.scenarios, np.array([biting])), np.ones(1))
    # A firm's own data function may be slow, and is not run on the whole window unasked.
    smoothed = derivatives(window.scenarios, window.smoothing) if isinstance(source, Book) else np.nan
    columns = {"input": kinds, "asset": owners, "year": rows, "own_funds": at_base}
    write_table(
        out / "sensitivities.parquet", columns | {"scr": at_base - at_biting, "scr_smoothed": at_base - smoothed}
    )
