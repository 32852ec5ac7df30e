from dataclasses import replace

import numpy as np
import pytest

from capmodel.arrays import repeat
from capmodel.files.tables.annuities import read_model_points
from capmodel.files.tables.source import Source
from capmodel.models.base import BuildContext
from capmodel.models.builtin.annuity.model import LifeTable, build_annuity
from capmodel.models.builtin.guarantee import GuaranteeModel
from capmodel.models.builtin.put import PutModel
from capmodel.models.builtin.savings import SavingsSettings

# The Standard Ultimate Survival Model at 5%: Dickson, Hardy and Waters, Actuarial Mathematics for Life
# Contingent Risks.
STANDARD = LifeTable.makeham(0.00022, 2.7e-6, 1.124, 0.0, 0.0)
HEADER = "type,sex,age,sex_2,age_2,amount,reversion,guarantee,escalation,months_to_escalation,frequency,timing\n"


def annuity(tmp_path, row, table=STANDARD, **shocks):
    (tmp_path / "points.csv").write_text(HEADER + row)
    points = read_model_points([Source(tmp_path / "points.csv")])
    base = {"expense": 0.0} | dict.fromkeys(shocks, 0.0)
    model = build_annuity(points, {"male": table, "female": table}, 1.05 ** -np.arange(1.0, 4), base, expense=1.0)
    return {name: value[0] for name, value in model.liabilities(repeat(base | shocks)).items()}


@pytest.mark.parametrize(
    ("row", "factor"),
    [
        ("single,m,65,,,1,,0,0,12,1,advance", 13.5498),
        ("single,f,60,,,1,,0,0,12,annual,arrears", 14.9041 - 1),
        ("single,m,65,,,1,,0,0,12,12,advance", 1.00020 * 13.5498 - 0.46651),  # α(12)·ä − β(12)
        ("single,m,65,,,1,,10,0,12,1,advance", 8.1078 + 0.55305 * 10.3178),  # certain, then ₁₀E₆₅·ä₇₅
        ("joint,m,65,f,65,1,1,0,0,12,1,advance", 2 * 13.5498 - 11.6831),
        ("reversionary,m,65,f,65,2,0.5,0,0,12,1,advance", 13.5498 - 11.6831),
    ],
)
def test_textbook_annuity_factors(tmp_path, row, factor):
    assert annuity(tmp_path, row)["benefits"] == pytest.approx(factor, abs=2e-4)


def test_escalation_improvement_and_shocks_against_a_plain_loop(tmp_path):
    shocks = {
        "longevity_level": 0.1,
        "longevity_trend": 0.004,
        "rate_level": -0.01,
        "expense": 0.2,
        "expense_inflation": 0.01,
    }
    found = annuity(
        tmp_path, "single,m,80,,,100,,2,3%,6,4,arrears", replace(STANDARD, improvement=0.02, table_age=3), **shocks
    )
    alive = np.cumprod(
        [1, *(np.exp(-STANDARD.force[80 + t] * 0.98 ** (3 + t) * np.exp(-0.1 - 0.004 * t)) for t in range(41)), 0]
    )
    benefits = expenses = 0.0
    for month in range(12 * 42):
        t = month / 12
        chance, discount = np.interp(t, range(43), alive), 1.05**-t * np.exp(0.01 * t)
        expenses += chance * discount * np.exp(0.2 + 0.01 * t) / 12
        if month and month % 3 == 0:
            benefits += 25 * 1.03 ** ((month + 3) // 12) * discount * (1 if month <= 24 else chance)
    assert found == pytest.approx({"benefits": benefits, "expenses": expenses}, rel=1e-6)


GUARANTEE = GuaranteeModel(
    GuaranteeModel.FACTORS, dict.fromkeys(GuaranteeModel.FACTORS, 0.0), 100, 100, 10, 0.02, 0.2, 0.01, 0.6, 0.5
)


@pytest.mark.parametrize("model", [PutModel("long", 100, 120, 0.3, 5, 0.02, 0.05), GUARANTEE])
def test_inner_samples_average_to_black_scholes(model):
    factors = {name: np.array([-0.3, 0.2]) * (0.05 if name == "rate" else 1) for name in model.factors}
    samples = model.inner(factors, 400_000, np.random.default_rng(0))
    assert (
        np.abs(samples.mean(axis=1) - model.closed_form(factors)) < 4 * samples.std(axis=1) / np.sqrt(400_000)
    ).all()


def test_the_put_price_is_hulls():
    assert PutModel("long", 42, 40, 0.2, 0.5, 0.1, 0.0).price == pytest.approx(0.81, abs=0.005)


@pytest.fixture(scope="module")
def savings():
    base = dict.fromkeys(("equity", "rate", "rate_path"), 0.0)
    return SavingsSettings(type="savings").build(BuildContext(None, base))


@pytest.mark.parametrize("changes", [{}, {"lapse_rate": 0.3, "deposits": 330.0, "bond_term": 3}])
def test_savings_discounted_assets_plus_payouts_are_a_martingale(savings, changes):
    model, rng, count = replace(savings, **changes), np.random.default_rng(1), 200_000
    paths, forced = model.start(count), False
    for year in range(1, model.maturity + 1):
        model.step(paths, year, rng.standard_normal((3, count)))
        wealth = paths.discount * paths.assets + paths.paid
        assert wealth.mean() == pytest.approx(300, abs=4 * wealth.std() / np.sqrt(count))
        forced |= year < model.maturity and (paths.cash == 0).any()
    assert forced


def test_the_markets_exact_year_is_the_limit_of_small_steps(savings):
    rng, count, steps = np.random.default_rng(2), 40_000, 200
    rate, integral, stock = np.full(count, 0.03), np.zeros(count), np.zeros(count)
    for _ in range(steps):
        one, other = rng.standard_normal((2, count)) / np.sqrt(steps)
        integral += rate / steps
        stock += (rate - 0.045) / steps + 0.3 * one
        rate = rate + 0.2 * (0.05 - rate) / steps + 0.03 * (0.5 * one + np.sqrt(0.75) * other)
    growth, following, interest = savings.market.step(np.full(count, 0.03), rng.standard_normal((3, count)))
    exact, plain = np.array([np.log(growth), following, np.log(interest)]), np.array([stock, rate, integral])
    np.testing.assert_allclose(np.cov(exact), np.cov(plain), rtol=0.06)
    assert (np.abs(exact.mean(axis=1) - plain.mean(axis=1)) < 0.03 * plain.std(axis=1)).all()


def test_savings_losses_average_to_nothing_without_risk_premiums(savings):
    rng, model = np.random.default_rng(3), replace(savings, equity_premium=0.0)
    samples = model.inner(dict(zip(model.factors, rng.standard_normal((3, 200_000)), strict=True)), 1, rng)
    assert samples.mean() == pytest.approx(0, abs=4 * samples.std() / np.sqrt(200_000))
