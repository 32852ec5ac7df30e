"""Matching books against a warm-started highspy loop. Both sides' times include building the data."""

import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import highspy
import numpy as np

from benchmarks.harness import EXAMPLES, heading, peak_so_far, row
from capmodel.arrays import Array, Columns, length, take
from capmodel.commands import catalogue
from capmodel.engine.context import Context
from capmodel.models.matching.book import Book
from capmodel.models.matching.book_solver import match
from capmodel.models.matching.model import BookModel
from capmodel.parallel import Pool

_PAIRS = 5


def example(name: str, config: str = "config.yaml") -> Context:
    return catalogue().context(catalogue().load(EXAMPLES / name / config), Path(), Pool())


def highspy_loop(book: Book, scenarios: Columns) -> Array:
    """The programme's own funds from one Highs object, each scenario starting from the last one's basis."""
    highs, basis, found = highspy.Highs(), None, []
    for option, value in (("output_flag", False), ("threads", 1), ("presolve", "off")):
        highs.setOptionValue(option, value)
    assets, rows = (each.astype(np.int32) for each in np.nonzero(np.cumsum(book.pricer.cashflows, axis=0).T))
    layout, (height, width) = book.layout, book.pricer.cashflows.shape
    starts, unlimited = np.searchsorted(assets, np.arange(width)).astype(np.int32), np.full(height, np.inf)
    continuous = np.zeros(width, dtype=np.int32)
    for chunk in book.chunks(scenarios):
        for matrix, needs, costs in zip(*book.layout.split(chunk), strict=True):
            ends = (costs, layout.lower, layout.upper, needs, unlimited)
            highs.passModel(width, height, len(rows), 1, 1, 0.0, *ends, starts, rows, matrix[rows, assets], continuous)
            if basis is not None:
                highs.setBasis(basis)
            highs.run()
            basis = highs.getBasis()
            found.append(costs @ layout.owned - highs.getObjectiveValue())
    return np.array(found)


def microseconds(call: Callable[[Columns], object], scenarios: Columns) -> float:
    """Of processor time, for each scenario."""
    start = time.process_time()
    call(scenarios)
    return 1e6 * (time.process_time() - start) / length(scenarios)


def compare(label: str, book: Book, scenarios: Columns, ours: int, theirs: int) -> None:
    """Medians of alternating pairs. The loop only solves; capmodel also checks, and works out any adjustment."""
    model = BookModel.of(book, dict.fromkeys(book.factors, 0.0))
    many, few = take(scenarios, slice(ours)), take(scenarios, slice(theirs))
    solved = match(book, model.solver, book.market(few))
    np.testing.assert_allclose(solved.unassigned, highspy_loop(book, few), rtol=1e-6)
    model.value(few)
    times = np.array(
        [
            (microseconds(model.value, many), microseconds(lambda each: highspy_loop(book, each), few))
            for _ in range(_PAIRS)
        ]
    )
    (quick, slow), ratios = np.median(times, axis=0), times[:, 1] / times[:, 0]
    spread = f"{ratios.min():.0f} to {ratios.max():.0f}"
    row(label, f"{quick:,.1f} µs", f"{slow:,.0f} µs", f"{np.median(ratios):.0f}", spread, peak_so_far())


def tenfold(book: Book) -> Book:
    """Each bond ten times over, each copy with its own price and loading."""
    rng, count = np.random.default_rng(0), 10 * len(book.assets)
    return replace(
        book,
        assets=tuple(map(str, range(count))),
        values=np.tile(book.values, 10) * rng.uniform(0.98, 1.02, count),
        loadings=np.tile(book.loadings, 10) * rng.uniform(0.8, 1.2, count),
        asset_factors=book.asset_factors * 10,
        liabilities=10 * book.liabilities,
        **{name: np.tile(getattr(book, name), 10) for name in ("cashflows", "survival", "lower", "upper")},
    )


def main() -> None:
    paper, large, credit = example("matching-paper"), example("matching-book"), example("matching-book", "credit.yaml")
    heading("Book", "capmodel, a scenario", "highspy loop", "Times faster", "Range", "Peak memory")
    compare(
        "5 bonds, 5 years",
        paper.models.model.programme,
        paper.assumptions.scenarios.sample(65_536, "bench"),
        65_536,
        3_000,
    )
    scenarios, plain = (
        large.assumptions.scenarios.sample(5_000, "bench"),
        replace(large.models.model.programme, accumulated=False),
    )
    compare("500 bonds, 50 years", plain, scenarios, 5_000, 150)
    compare("The same, `shortfall: accumulated`", large.models.model.programme, scenarios, 5_000, 150)
    compare(
        "The same, every option",
        credit.models.model.programme,
        credit.assumptions.scenarios.sample(5_000, "bench"),
        5_000,
        150,
    )
    compare("5,000 bonds, 50 years", tenfold(plain), scenarios, 500, 15)


if __name__ == "__main__":
    main()
