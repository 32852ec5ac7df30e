"""The matching adjustment, credit under stress and inflation, against independent references."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, stats

from capmodel.arrays import repeat, take
from capmodel.files.tables.credit import read_transitions
from capmodel.files.tables.source import Source
from capmodel.models.matching.book_solver import match
from capmodel.models.matching.credit import stressed_transitions
from capmodel.models.matching.fast import book_pivots, pivots
from capmodel.models.matching.fast.steps import INFEASIBLE
from capmodel.models.matching.sensitivities import own_funds_sensitivities
from tests.models.matching.books import book_of, valued
from tests.models.matching.plain import FACTORS, OPTIONS, TRANSITIONS, PlainBook
from tests.support import EXAMPLES, public_data

FLAT_BOOK = """
risks: {scenarios: 400, factors: {rate: {dist: normal, mean: 0, sd: 0.005}}}
model:
  type: matching
  assets: assets.csv
  cashflows: cashflows.csv
  liabilities: liabilities.csv
  curve: {file: curve.csv, compounding: annual}
  curve_shocks: {rate: 1}
"""


def draws(count, size=1.5, names=FACTORS):
    return dict(zip(names, size * np.random.default_rng(4).standard_normal((len(names), count)), strict=True))


def flat_book(job, years, value, income, owed):
    """One asset, at 4% flat."""
    job.config(FLAT_BOOK)
    job.csv("assets.csv", asset=["loan"], value=[value])
    job.csv("cashflows.csv", asset=["loan"] * years, year=range(1, years + 1), amount=income)
    job.csv("liabilities.csv", year=range(1, years + 1), amount=owed)
    job.csv("curve.csv", year=range(1, years + 1), spot_rate=[0.04] * years)


@pytest.mark.parametrize(
    ("bonds", "years", "cover", "options"),
    [
        (45, 13, 1.6, OPTIONS),
        (45, 13, 1.15, OPTIONS),
        (45, 13, 1.15, OPTIONS - {"injection"}),
        (9, 4, 1.6, OPTIONS),
        (45, 9, 1.6, {"table"}),
        (45, 9, 1.6, {"flat", "default_rate", "yield", "migration", "pass_through", "inflation"}),
        (45, 16, 1.6, {"accumulated", "inflation", "default_rate", "injection"}),
    ],
)
def test_losses_and_their_split_match_a_plain_valuation(job, bonds, years, cover, options):
    plain = PlainBook(bonds, bonds, years, options, cover)
    model, scenarios = valued(book_of(plain.write(job))), draws(12, 2.5)
    found, today = model.losses(scenarios), plain.value()
    stressed = [plain.value(take(scenarios, row)) for row in range(12)]
    assert model.base_own_funds == pytest.approx(today["own_funds"], abs=1e-7)
    np.testing.assert_allclose(found.loss, [today["own_funds"] - each["own_funds"] for each in stressed], atol=1e-7)
    np.testing.assert_allclose(sum(found.components.values()), found.loss, atol=1e-9)
    if cover < 1.2:  # so tight that some scenarios need cash, or have no portfolio
        assert any(each.get("injected", 1) > 0 for each in stressed)
    for row, each in enumerate(stressed if options & {"flat", "table"} else ()):
        for name, level in each.get("parts", {}).items():
            component = found.components[name][row] if name in found.components else 0
            assert component == pytest.approx(today["parts"][name] - level, abs=1e-7)


def test_attribute_reports_the_base_and_the_biting_scenario(job):
    plain = PlainBook(1, 45, 13)
    plain.write(job)
    summary, today = job.run("attribute"), plain.value()
    scenarios = job.table("attribute/scenarios")
    biting = plain.value(dict(zip(scenarios["factor"], scenarios["biting"], strict=True)))
    for name, expected in {"base": today, "biting": biting}.items():
        (row,) = job.rows("attribute/matching_adjustment", scenario=name)
        for key in ("matching_adjustment", "liabilities", "benefit", "own_funds"):
            assert row[key] == pytest.approx(expected[key], rel=1e-8)
    assert summary["scr"] == pytest.approx(today["own_funds"] - biting["own_funds"])
    assert summary["matching_adjustment"] == pytest.approx(today["matching_adjustment"])
    assert summary["matching_tests"]["test_1_shortfall"] == pytest.approx(max(today["test_1"], 0))
    assert summary["matching_tests"]["test_3_scaling"] == pytest.approx(today["test_3"])
    split = {row["name"]: row["contribution"] for row in job.rows("attribute/capital", kind="component")}
    assert min(split["widening"], split["downgrade"], split["default"], -split["adjustment"]) > 0


def test_the_reference_adjustment(job):
    flat_book(job, 10, 750_000, [100_000] * 10, [100_000] * 10)
    summary = job.run("attribute", "model.fundamental_spread=0.25%")
    assert summary["matching_adjustment"] == pytest.approx(135.4463645e-4, abs=1e-11)
    (row,) = job.rows("attribute/matching_adjustment", scenario="base")
    assert row["liabilities"] == pytest.approx(759_052.388, abs=1e-3)
    assert row["benefit"] == pytest.approx(100_000 * (1 - 1.04**-10) / 0.04 - 759_052.388, abs=1e-3)
    assert job.run("attribute")["matching_adjustment"] == pytest.approx(160.4463645e-4, abs=1e-11)


def test_the_discounted_limit_is_looser_than_test_1_by_the_discount_factor(job):
    """100 is owed in year 20. The asset pays just that in year 20, and ten times as much a year later."""
    flat_book(job, 21, 450, [0] * 19 + [100, 1000], [0] * 19 + [100, 0])
    for shortfall, allowed in {"discounted": 0.03 * 1.04**20, "accumulated": 0.03}.items():
        tests = job.run("attribute", f"model.shortfall={shortfall}")["matching_tests"]
        share = 1 - allowed * 1.04**-20
        assert job.table("attribute/portfolio")["assigned_share"] == pytest.approx([share])
        assert (tests["test_1_shortfall"], tests["test_1_year"]) == (pytest.approx(allowed), 20)
        assert tests["test_1_passed"] == (shortfall == "accumulated")
        scaling = 100 / (share * (100 + 1000 / 1.04))
        assert (tests["test_3_scaling"], tests["test_3_passed"]) == (pytest.approx(scaling), False)
        assert tests["test_3_adjustment"] == pytest.approx((100 / (scaling * share * 450)) ** (1 / 20) - 1.04)


@pytest.mark.parametrize("public", [False, True])
@pytest.mark.parametrize("correlation", [0.0, 0.12, 0.7])
def test_stressed_matrices_average_to_the_published_one(job, public, correlation):
    PlainBook(1, 9, 4).write(job)
    path = public_data("credit-spreads/transitions.csv") if public else job.folder / "transitions.csv"
    printed = np.genfromtxt(path, delimiter=",", skip_header=1)[:, 1:-1]
    published = printed / printed.sum(axis=1, keepdims=True)
    grid = np.linspace(-9, 9, 601)
    stressed = stressed_transitions(read_transitions([Source(path)]).chances, correlation, grid)
    mean = integrate.trapezoid(stressed * stats.norm.pdf(grid)[:, None, None], grid, axis=0)
    np.testing.assert_allclose(mean, published, rtol=0, atol=1e-13)
    np.testing.assert_allclose(stressed.sum(axis=2), 1, atol=1e-15)
    assert (stressed >= 0).all() and not stressed[:, published == 0].any()
    assert (np.diff(stressed[:, :, -1], axis=0) >= 0).all()


def test_default_rates_are_those_of_many_simulated_names():
    rng, row = np.random.default_rng(0), np.array(TRANSITIONS["BB"][:-1]) / 91
    credit = np.sqrt(0.2) * 2.0 + np.sqrt(0.8) * rng.standard_normal(400_000)
    simulated = np.bincount(np.searchsorted(stats.norm.ppf(np.cumsum(row)[:-1]), credit), minlength=5) / 400_000
    np.testing.assert_allclose(stressed_transitions(row[None], 0.2, np.array([2.0]))[0, 0], simulated, atol=0.003)


def test_the_example_with_every_option_needs_no_retry_in_any_order_or_process():
    model = valued(book_of(EXAMPLES / "matching-book" / "credit.yaml"))
    book, scenarios = model.book, draws(150, 1.3, model.book.factors)
    market = book.market(scenarios)
    solved = match(book, model.solver, market)
    assert not solved.retried
    whole = model.solver.solve(book.pricer.data(market))
    np.testing.assert_allclose(solved.unassigned, whole.own_funds, rtol=0, atol=1e-8)
    backwards = pickle.loads(pickle.dumps(model)).losses(take(scenarios, slice(None, None, -3)))
    np.testing.assert_array_equal(backwards.loss, model.losses(scenarios).loss[::-3])


@pytest.mark.parametrize("fault", ["dearer", "short", "infeasible"])
def test_wrong_shortcuts_on_a_large_book_fail_their_checks_and_highs_answers(job, monkeypatch, fault):
    model, scenarios = valued(book_of(PlainBook(1, 45, 13).write(job))), draws(6)
    expected = model.losses(scenarios).loss

    def spoilt(honest):
        def wrong(*arguments):
            honest(*arguments)
            portfolios, _, claims = arguments[-3:]
            inside = (portfolios > 0) & (portfolios < 1)
            portfolios[inside] *= {"dearer": 1.0001, "short": 0.9999, "infeasible": 1}[fault]
            if fault == "infeasible":
                claims[:] = INFEASIBLE

        return wrong

    monkeypatch.setattr(book_pivots, "repair_book", spoilt(book_pivots.repair_book))
    monkeypatch.setattr(pivots, "repair", spoilt(pivots.repair))
    assert match(model.book, model.solver, model.book.market(scenarios)).retried == 6
    np.testing.assert_allclose(model.losses(scenarios).loss, expected, atol=1e-8)


@pytest.mark.parametrize("seed", range(12))
def test_random_books_with_ties_gaps_and_negative_flows_are_solved_as_on_the_whole_matrix(job, seed):
    rng = np.random.default_rng(seed)
    book = book_of(PlainBook(1, 40, 12, {"inflation", "accumulated"}).write(job))
    flows = np.round(book.cashflows / 50) * 50 + 5 * (rng.random(book.cashflows.shape) < 0.2)
    flows[0, ::5] -= 5
    values = book.discount @ flows * np.round(rng.uniform(0.85, 1, 40), 1)
    changes = {"cashflows": flows, "values": values, "loadings": np.full(40, 0.004)}
    model = valued(replace(book, **changes, liabilities=flows.sum(axis=1) * rng.uniform(0.3, 0.9, 12)))
    market = model.book.market(draws(60, 4))
    whole = model.solver.solve(model.book.pricer.data(market))
    np.testing.assert_allclose(match(model.book, model.solver, market).unassigned, whole.own_funds, atol=1e-7)


def test_sensitivities_with_accumulated_shortfalls_and_inflation_are_the_finite_differences(job):
    book = book_of(PlainBook(2, 9, 4, {"accumulated", "inflation", "injection"}, cover=1.3).write(job))
    book = replace(book, liabilities=book.liabilities * [1.5, 1, 0.8, 0.6])  # so that an early year binds
    scenario, step = repeat(dict(zip(FACTORS, [1, -0.5, 2, 0.3, 1, 0], strict=True))), 1e-4
    found = own_funds_sensitivities(book, valued(book).solver, scenario, np.ones(1))
    assert valued(book).solver.solve(book.data(scenario)).duals[0, :-1].any()

    def own_funds(**changes):
        position = valued(replace(book, **changes)).position(scenario)
        return position.assets - position.liabilities

    for name in ("values", "cashflows", "liabilities"):
        for at in np.ndindex(getattr(book, name).shape):
            bump = np.zeros_like(getattr(book, name))
            bump[at] = step
            up, down = (own_funds(**{name: getattr(book, name) + each}) for each in (bump, -bump))
            assert getattr(found, name)[at] == pytest.approx((up - down) / (2 * step), abs=1e-6)


@pytest.mark.parametrize("proxy", ["{method: screen, anchors: 30}", "{method: chebyshev, points: 4, domain: [-5, 5]}"])
@pytest.mark.parametrize("options", [{"injection"}, {"flat"}, {"flat", "injection"}])
def test_proved_bounds_hold_with_the_options_that_they_accept(job, proxy, options):
    PlainBook(45, 45, 13, {"accumulated", "inflation", *options}, cover=1.17).write(job)
    level = "capital.level=0.9"
    found = job.run("target-exact", f"proxy={proxy}", level, "bound.method=certified" if "cheb" in proxy else level)
    full = job.run("simulate", level, out="full")
    assert (found["exact"], found["scr"]) == (True, full["scr"])
    bounds, exact = job.table("bound/losses"), job.table("simulate/losses", out="full")["loss"]
    assert ((bounds["lower"] <= exact) & (exact <= bounds["upper"])).all()
    assert found["heavy_runs"] < 400


@pytest.mark.parametrize("method", ["screen", "chebyshev"])
@pytest.mark.parametrize(
    "options", [{"table"}, {"flat", "pass_through"}, {"flat", "migration"}, {"flat", "default_rate"}]
)
def test_other_options_are_refused_beside_proved_bounds(job, method, options):
    PlainBook(1, 9, 4, options).write(job)
    assert "Set `proxy: null`" in job.refusal("bound", f"proxy={{method: {method}}}")
