"""The balance sheet where every scenario is valued."""

import numpy as np
import pytest
from scipy import stats

from capmodel.capital.balance.position import GroupLosses, Position
from capmodel.capital.balance.reported import Tax
from capmodel.capital.balance.sheet import BalanceSheet, Entity
from capmodel.capital.figures import Measure
from tests.capital.balance.brute import MODEL, OWN_FUNDS, RISKS, SHEET, position
from tests.support import kth_largest

HEADLINE = ("scr", "scr_before_tax", "own_funds", "solvency_ratio")


@pytest.mark.parametrize("limit", [10, 45, 1000])
def test_every_figure_matches_brute_force(job, limit):
    job.config(RISKS, MODEL, SHEET)
    summary = job.run("simulate", f"balance_sheet.tax.limit={limit}", "capital.further_levels=[0.9]")
    true = position(job.table("simulate/scenarios"), limit=limit)
    for name in HEADLINE:
        assert summary[name] == pytest.approx(true[name], rel=1e-12)
    for row in summary["entities"]:
        name = row["entity"]
        assert row["scr_lower"] == row["scr"] == row["scr_upper"] == pytest.approx(true["scrs"][name])
        assert row["solvency_ratio"] == pytest.approx(OWN_FUNDS[name] / true["scrs"][name])
    assert sum(row["own_funds_counted"] for row in summary["entities"]) == pytest.approx(true["own_funds"])
    assert job.table("simulate/losses")["loss"] == pytest.approx(true["group"])
    assert summary["further_levels"][0]["loss"] == pytest.approx(kth_largest(true["group"], 0.9))

    # Every headline figure is after tax, and `before_tax` has each one's twin.
    worst = np.sort(true["group"])[-20:]
    assert summary["es"] == pytest.approx(np.mean(worst - np.minimum(0.25 * worst, limit)))
    assert summary["before_tax"]["es"] == pytest.approx(worst.mean())
    for name in ("scr_lower", "scr_upper", "ci_lower", "ci_upper"):
        gross = summary["before_tax"][name]
        assert summary[name] == pytest.approx(gross - min(0.25 * gross, limit))
    assert summary["solvency_ratio_ci_lower"] < summary["solvency_ratio"] < summary["solvency_ratio_ci_upper"]


def test_own_funds_and_tax_need_no_entities_and_leave_the_losses_alone(job):
    job.config(RISKS, MODEL)
    plain = job.run("simulate", out="plain")
    assert not {"own_funds", "scr_before_tax", "before_tax", "entities"} & set(plain)
    summary = job.run("simulate", "balance_sheet={own_funds: 500, tax: {rate: 0.2}}")
    assert summary["scr_before_tax"] == plain["scr"]
    assert summary["solvency_ratio"] == pytest.approx(500 / (0.8 * plain["scr"]))
    assert summary["standard_error"] == pytest.approx(0.8 * plain["standard_error"])
    ours, theirs = (job.folder / out / "simulate/losses.parquet" for out in ("out", "plain"))
    assert ours.read_bytes() == theirs.read_bytes()


def test_a_ratio_that_cannot_be_given_says_why(job):
    job.config(RISKS, "model: {type: formula, loss: a - 10}", "balance_sheet: {tax: {rate: 0.2}}")
    summary = job.run("simulate")
    assert summary["scr"] == summary["scr_before_tax"] < 0
    assert (summary["solvency_ratio"], summary["solvency_ratio_reason"]) == (None, "no own funds are given")
    assert job.run("simulate", "balance_sheet.own_funds=5")["solvency_ratio_reason"] == "the SCR is not above 0"


def test_own_funds_may_be_stated_for_the_group_or_by_entity(job):
    entities = "{x: [annuities, bonds, protection, branch], y: {components: with_profits, ring_fenced: true}}"
    job.config(RISKS, MODEL, f"balance_sheet: {{entities: {entities}}}")
    summary = job.run("simulate", "balance_sheet.own_funds={x: 400, y: 100}")
    counted = 400 + summary["entities"][1]["scr"]
    assert summary["own_funds"] == pytest.approx(counted)
    assert not summary["warnings"]
    summary = job.run("simulate", "balance_sheet.own_funds=500")
    assert summary["own_funds"] == 500
    assert "none are held back" in summary["warnings"][0]
    both = ["balance_sheet.own_funds=500", "balance_sheet.entities.y.own_funds=100"]
    assert job.run("simulate", *both)["own_funds"] == pytest.approx(counted)
    job.config(RISKS, MODEL, SHEET)
    assert "add up to 479.00, which is used" in job.run("simulate", "balance_sheet.own_funds=500")["warnings"][0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("entities.fund.components=[with_profits, bonds]", "'bonds' is in both 'life' and 'fund'"),
        ("entities.life.components=[annuities]", "no entity holds 'bonds'"),
        ("entities.life.components=[annuities, bond]", "no component 'bond'. Did you mean 'bonds'?"),
        ("entities.life.components=[annuities, bonds, bonds]", "lists the component 'bonds' twice"),
        ("entities.overseas.share=60", "60 is not between 0 and 1. Write it like 0.6 or 60%"),
        ("entities.overseas.share=0", "a share must be above 0"),
        ("entities.overseas.own_funds=null", "no own funds are given for 'overseas'"),
        ("own_funds={lief: 3}", "Did you mean 'life'?"),
        ("own_funds={life: 3}", "given twice"),
        ("tax.rate=25", "25 is not between 0 and 1"),
    ],
)
def test_bad_input_is_refused_before_any_run(job, change, message):
    job.config(RISKS, MODEL, SHEET)
    for command in ("check", "run"):
        assert message in job.refusal(command, f"balance_sheet.{change}")
    assert not job.out.exists()


def test_normal_risks_match_the_closed_form_and_the_errors_cover():
    """Two entities diversify and one does not, so the SCR is a sum of two correlated quantiles."""
    sheet = BalanceSheet(
        (Entity("x", ("x",)), Entity("y", ("y",), share=0.6), Entity("z", ("z",), share=0.9, diversify=False)),
        Tax(0.2),
        stated=True,
    )
    covariance = np.array([[100, 40, 100], [40, 400, 120], [100, 120, 144]])
    shares = np.array([1, 0.6, 0])
    true = 0.8 * stats.norm.ppf(0.95) * (np.sqrt(shares @ covariance @ shares) + 0.9 * 12)
    rng, measure, found = np.random.default_rng(1), Measure.named("order", 0.95, 2_000), []
    for _ in range(300):
        draws = rng.multivariate_normal(np.zeros(3), covariance, 2_000)
        valuation = {"loss": draws.sum(axis=1)} | {f"loss:{name}": draws[:, at] for at, name in enumerate("xyz")}
        found.append(Position.read(sheet, measure, GroupLosses.exactly(sheet, valuation)).reported.scr)
    values = np.array([each.value for each in found])
    assert values.mean() == pytest.approx(true, rel=0.005)
    assert np.mean([each.standard_error for each in found]) == pytest.approx(values.std(), rel=0.12)
    assert 0.93 <= np.mean([each.ci_lower <= true <= each.ci_upper for each in found]) <= 0.99


def test_the_parts_add_up_to_the_diversified_loss():
    sheet = BalanceSheet(
        (
            Entity("x", ("p", "q"), share=0.7, ring_fenced=True),
            Entity("y", ("r",), share=0.5),
            Entity("z", ("s",), diversify=False),
        )
    )
    p, q, r, s = np.random.default_rng(0).normal(size=(4, 50))
    valuation = {"loss": p + q + r + s, "loss:p": p, "loss:q": q, "loss:r": r, "loss:s": s}
    true = 0.7 * np.maximum(p + q, 0) + 0.5 * r
    assert sheet.diversified_loss(valuation) == pytest.approx(true)
    assert sum(sheet.by_component(valuation).values()) == pytest.approx(true)
    assert sum(sheet.by_entity(valuation).values()) == pytest.approx(true)
