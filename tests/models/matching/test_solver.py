import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from capmodel.arrays import repeat, take
from capmodel.models.matching.fast import pivots
from capmodel.models.matching.fast.steps import INFEASIBLE
from capmodel.models.matching.programme import Layout
from capmodel.models.matching.sensitivities import own_funds_sensitivities
from capmodel.models.matching.solver import Solver
from tests.models.matching.books import example_book, losses, plain_own_funds, solver_of
from tests.support import CASES, ROOT, csv_column


def check_scenarios(name, book):
    return {factor: csv_column(CASES / name / "check-scenarios.csv", factor) for factor in book.factors}


def test_the_papers_base_solution():
    book = example_book("matching-paper")
    solver = solver_of(book)
    np.testing.assert_allclose(100 * book.spreads, [18.4740, 14.4338, 2.4381, 2.8573, 7.9043], atol=5e-5)
    np.testing.assert_allclose(solver.base.portfolio, [0.82272, 0.236373, 0.971865, 0.633997, 1], atol=1e-6)
    np.testing.assert_allclose(solver.base.duals, [0.007397, 0, 0.431246, 0.502529, 0.040476], atol=1e-6)
    assert solver.base_own_funds == pytest.approx(47.863167, abs=1e-6)


@pytest.mark.parametrize("name", ["matching-paper", "matching-book"])
def test_reference_losses_in_any_order_and_with_no_help_from_highs(name):
    book = example_book(name)
    scenarios, solver = check_scenarios(name, book), solver_of(book)
    found = losses(book, scenarios)
    np.testing.assert_allclose(found, csv_column(CASES / name / "check-losses.csv", "loss"), rtol=0, atol=2e-8)
    np.testing.assert_array_equal(losses(book, take(scenarios, slice(None, None, -3))), found[::-3])
    assert not any(solver.solve(data).by_highs.any() for data in book.chunks(scenarios))


@given(st.integers(0, 10**6), st.integers(1, 7), st.integers(1, 12), st.booleans())
def test_random_programmes_agree_with_scipy(seed, rows, assets, whole_numbers):
    rng = np.random.default_rng(seed)
    layout = Layout.plain(rows, assets)
    data = layout.join(
        rng.uniform(-1, 3, (12, rows, assets)),
        rng.uniform(-2, assets / 2, (12, rows)),
        rng.uniform(0.6, 3, (12, assets)),
    )
    data = np.round(data) if whole_numbers else data  # whole numbers make ties and degenerate vertices
    matrix, needs, _ = layout.split(data)
    needs[0] = matrix[0].sum(axis=1) / 2
    found = Solver.at_base(layout, data[0]).solve(data)
    for row, own_funds in zip(data, found.own_funds, strict=True):
        a, b, c = layout.split(row)
        plain = linprog(c, A_ub=-a, b_ub=-b, bounds=(0, 1))
        assert own_funds == (pytest.approx(c.sum() - plain.fun, abs=1e-8) if plain.status == 0 else -np.inf)


@pytest.mark.parametrize("fault", ["dearer", "short", "infeasible"])
def test_a_wrong_shortcut_fails_its_check_and_highs_answers(monkeypatch, fault):
    book, honest = example_book("matching-paper"), pivots.repair
    data, solver = book.data(take(check_scenarios("matching-paper", book), slice(20))), solver_of(book)
    expected = solver.solve(data).own_funds

    def wrong(*arguments):
        honest(*arguments)
        portfolios, _, claims = arguments[-3:]
        if fault == "infeasible":
            claims[:] = INFEASIBLE
        else:
            portfolios[:] = np.minimum(portfolios * (1.000001 if fault == "dearer" else 0.999999), 1)

    monkeypatch.setattr(pivots, "repair", wrong)
    found = solver.solve(data)
    assert found.by_highs.all()
    np.testing.assert_allclose(found.own_funds, expected, atol=1e-9)


def test_degeneracy_is_flagged_where_the_duals_are_not_unique():
    layout = Layout.plain(2, 2)
    data = layout.join(np.array([[[1.0, 0], [0, 1]], [[1, 0], [1, 0]]]), np.full((2, 2), 0.5), np.ones((2, 2)))
    assert Solver.at_base(layout, data[0]).solve(data).degenerate.tolist() == [False, True]


@pytest.mark.parametrize("unit", [1e9, 1e-6])
def test_pitfall_11_losses_scale_with_the_currency_unit(unit):
    book = example_book("matching-book")
    scaled = replace(
        book, values=book.values * unit, cashflows=book.cashflows * unit, liabilities=book.liabilities * unit
    )
    scenarios = take(check_scenarios("matching-book", book), slice(40))
    np.testing.assert_allclose(losses(scaled, scenarios) / unit, losses(book, scenarios), rtol=1e-9, atol=1e-8)


def test_pitfall_10_highs_was_already_started_with_two_threads():
    script = """
import highspy
highs = highspy.Highs()
highs.setOptionValue("output_flag", False), highs.setOptionValue("threads", 2), highs.addVar(0, 1), highs.run()
from tests.models.matching.books import example_book, solver_of
print(round(solver_of(example_book("matching-paper")).base_own_funds, 6))
"""
    assert subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True).strip() == "47.863167"


def real_world_book(**changes):
    book = example_book("matching-paper")
    shocks = {"yield_1": np.array([1.0, 1, 2, 2, 3])}
    survival = 0.998 ** book.years[:, None] * np.ones(5)
    return replace(book, spread_pricing=True, liability_shocks=shocks, survival=survival, **changes)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"injection_penalty": 0.5},
        {"lower": np.array([0.0, 1, 0, 0, 0]), "upper": np.array([1.0, 1, 1, 1, 0]), "injection_penalty": 0.2},
    ],
)
def test_pitfall_9_and_real_portfolio_features_agree_with_a_plain_valuation(changes):
    book = real_world_book(**changes)
    scenarios = take(check_scenarios("matching-paper", book), slice(30))
    scenarios["yield_1"] *= 3
    base = plain_own_funds(book, dict.fromkeys(book.factors, 0.0))
    plain = [base - plain_own_funds(book, take(scenarios, row)) for row in range(30)]
    assert np.isinf(plain).any() == (not changes)
    np.testing.assert_allclose(losses(book, scenarios), plain, atol=1e-7)


def test_sensitivities_are_the_finite_differences():
    book, step = real_world_book(), 1e-5
    scenario = dict(zip(book.factors, [0.02, -0.01, 0.03, 0.01, -0.02, 0.015], strict=True))
    found = own_funds_sensitivities(book, solver_of(book), repeat(scenario), np.ones(1))
    for name in ("values", "cashflows", "liabilities"):
        for at in np.ndindex(getattr(book, name).shape):
            bump = np.zeros_like(getattr(book, name))
            bump[at] = step
            up, down = (
                plain_own_funds(replace(book, **{name: getattr(book, name) + each}), scenario) for each in (bump, -bump)
            )
            assert getattr(found, name)[at] == pytest.approx((up - down) / (2 * step), abs=1e-6)
