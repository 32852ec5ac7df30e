"""The reported position, against plain arithmetic and printed values."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from capmodel.capital.balance.reported import Charge, Minimum, Reported, Reporting, Tax, Tiers
from capmodel.capital.figures import Figure
from tests.support import TWO_NORMALS, kth_largest

MODEL = """
def value(f):
    with open("calls.txt", "a") as calls:
        calls.write("x" * len(f["a"]))
    return {"one": 200 - 30 * f["a"] - 3 * f["a"] ** 2, "two": 60 - 10 * f["b"] - 2 * f["b"] ** 2}
"""
PYTHON = "model: {type: python, function: model.py:value, returns: own_funds}"
SHEET = """
balance_sheet:
  own_funds: 260
  charges: {health: {amount: 30, correlation: 0.25}, operational: 12}
  tax: {rate: 20%}
  add_on: 9
  tiers: {restricted: 45, tier_2: 50, tier_3: 25}
  mcr: {linear: 20, floor: 4}
"""
LINEAR = "proxy: {method: ols, max_total_degree: 1, design: {points: 30}, bounds: {points: 30}}"


def by_hand(modelled, own_funds=260.0):
    """The figures of SHEET."""
    before_tax = math.sqrt(modelled**2 + 2 * 0.25 * modelled * 30 + 30**2) + 12
    scr, unrestricted = 0.8 * before_tax + 9, own_funds - 120
    restricted = max(min(45, unrestricted / 4), 0)
    tier_2, mcr = 50 + 45 - restricted, max(4, min(max(20, 0.25 * scr), 0.45 * scr))
    eligible = unrestricted + restricted + min(scr / 2, tier_2 + min(25, 0.15 * scr))
    return {
        "scr_before_tax": before_tax,
        "scr": scr,
        "eligible_own_funds": eligible,
        "solvency_ratio": eligible / scr,
        "mcr": mcr,
        "mcr_ratio": (unrestricted + restricted + min(0.2 * mcr, tier_2)) / mcr,
    }


def agrees(figures, expected):
    return {name: figures[name] for name in expected} == pytest.approx(expected)


def position(rules, scr, own_funds):
    return Reported(rules, Figure(scr), Figure(own_funds), Tax(0.2, 30))


@pytest.mark.parametrize(("linear", "floor", "mcr"), [(10, 0, 25), (80, 0, 45), (80, 60, 60), (30, 0, 30)])
def test_the_mcr_is_held_in_its_corridor(linear, floor, mcr):
    assert Minimum(linear, floor)(100) == mcr


def test_known_values():
    assert Charge("", 4, 0.25).joined(3) == pytest.approx(5.5677643628, abs=1e-10)
    assert Charge("", 4).joined(-10) == 4
    for scr, ratio in ((100, 1.5), (80, 1.75)):
        assert Reported(Reporting(tiers=Tiers(tier_2=60)), Figure(scr), Figure(160)).ratio.value == ratio


amounts, shares = st.floats(0, 200), st.floats(0, 0.95)
tiers = st.builds(Tiers, amounts, amounts, amounts, shares, shares, shares, shares)


def charges(least):
    return st.builds(Charge, st.uuids().map(str), amounts, st.floats(least, 1))


def rules(least):
    stated = st.lists(charges(least), max_size=3).map(tuple)
    return st.builds(Reporting, amounts, stated, amounts, tiers, st.builds(Minimum, amounts, amounts))


@given(rules(0), charges(0), st.floats(1, 300), amounts)
def test_the_ratio_never_rises_with_a_charge(rules, charge, scr, unrestricted):
    own_funds = unrestricted + rules.tiers.total
    before, after = (
        position(each, scr, own_funds) for each in (rules, replace(rules, charges=(*rules.charges, charge)))
    )
    assert after.ratio.value <= before.ratio.value + 1e-9


@given(rules(-1), st.floats(-50, 300), st.floats(-100, 900))
def test_steps_add_up_and_eligible_own_funds_never_exceed_those_available(rules, scr, own_funds):
    found = position(rules, scr, own_funds)
    assert scr + sum(found.steps.values()) == pytest.approx(found.scr.value, abs=1e-9)
    assert own_funds - rules.tiers.total - 1e-9 <= found.eligible.value <= own_funds


@given(rules(-1), st.floats(1, 200), amounts, st.floats(-100, 900), amounts)
def test_an_interval_holds_every_position_that_its_inputs_allow(rules, low, width, least, spread):
    modelled = Figure.statistical(low, low, low + width)
    whole = Reported(rules, modelled, Figure(least, lower=least, upper=least + spread), Tax(0.2, 30))
    for scr in np.linspace(low, low + width, 9):
        one = position(rules, scr, least + spread / 3)
        for name in ("scr", "eligible", "ratio", "mcr", "mcr_ratio"):
            value, ends = getattr(one, name).value, getattr(whole, name)
            slack = 1e-9 * (1 + abs(value))
            assert not (value < ends.lower - slack or value > ends.upper + slack), name


def test_a_negative_correlation_has_its_least_scr_inside_the_interval():
    found = Reported(Reporting(charges=(Charge("", 50, -0.6),)), Figure.statistical(35, 10, 60), Figure()).scr
    assert (found.lower, found.upper) == pytest.approx((40, 50))
    assert Charge("", 50, -0.6).joined_range(10, math.nan) == pytest.approx((40, math.nan), nan_ok=True)


def test_a_run_its_what_ifs_and_its_allocation_give_the_reported_position(job):
    moves = "what_if: {down: {a: 1}, ruin: {a: 5}}\ncategories: {all: [a, b]}"
    job.config(TWO_NORMALS, "model: {type: formula, loss: 30 * a + 10 * b}", SHEET, moves)
    summary, drawn = job.run("run"), job.table("simulate/scenarios")
    modelled = kth_largest(30 * drawn["a"] + 10 * drawn["b"], 0.995)
    assert agrees(summary, by_hand(modelled) | {"scr_modelled": modelled, "own_funds": 260})
    for end, other in (("ci_lower", "ci_upper"), ("ci_upper", "ci_lower")):
        ends = by_hand(summary["before_tax"][end])
        assert agrees(summary, {end: ends["scr"], f"solvency_ratio_{other}": ends["solvency_ratio"]})
    for move, own_funds in zip(job.rows("what-if/results"), (230, 110), strict=True):
        assert agrees(move, by_hand(modelled, own_funds))
    for kind in ("factor", "component", "category"):
        for column in ("contribution", "shapley"):
            assert sum(row[column] for row in job.rows("attribute/capital", kind=kind)) == pytest.approx(summary["scr"])
    for total, key in (("(SCR before tax)", "scr_before_tax"), ("(SCR after tax)", "scr")):
        parts = job.rows("attribute/categories", parent=total)
        assert sum(row["standalone"] for row in parts) == pytest.approx(summary[key])
        assert sum(row["diversified"] for row in parts) == pytest.approx(summary[key])


def test_the_true_up_reaches_the_headline_and_each_entity_has_its_own(job):
    job.write("model.py", MODEL)
    entities = """
      true_up: true
      entities:
        one: {components: [one], own_funds: 200, charges: {x: 7}, add_on: 2, tiers: {tier_2: 120}, mcr: {linear: 1}}
        two: {components: [two], own_funds: 60, true_up: true}
    """.replace("\n    ", "\n")
    fit = LINEAR.replace("points: 30}, bounds", "points: 30}, domain: [-1.5, 1.5], bounds")
    job.config(TWO_NORMALS, PYTHON, fit, SHEET + entities.lstrip("\n"), "validate: {gate: []}\nwhat_if: {none: {}}")
    early = job.run("bound")
    assert early["true_up"] is None
    assert "validate" in early["true_up_reason"]
    summary = job.run("run", "target_exact.budget=0", "target_exact.audit=0", "target_exact.explore=0")
    measured = summary["stages"]["validate"]
    assert summary["true_up"] == measured["true_up"] > 1
    assert agrees(summary, by_hand(summary["scr_modelled"] + measured["true_up"]))
    stage = summary["stages"]["target-exact"]["before_tax"]  # too many scenarios have no bound for an upper end
    assert (stage["scr_upper"], summary["scr_upper"], summary["solvency_ratio_lower"]) == (None, None, 0)
    assert summary["scr_lower"] == pytest.approx(by_hand(stage["scr_lower"] + measured["true_up"])["scr"])
    (move,) = job.rows("what-if/results")
    assert agrees(move, by_hand(move["scr_modelled"] + measured["true_up"], move["own_funds"]))
    assert sum(row["shapley"] for row in job.rows("attribute/capital", kind="entity")) == pytest.approx(summary["scr"])
    one, two = job.rows("attribute/entities")
    scr = one["scr_modelled"] + 9
    assert agrees(one, {"scr": scr, "solvency_ratio": (80 + scr / 2) / scr, "mcr": scr / 4})
    assert two["scr"] == pytest.approx(two["scr_modelled"] + measured["entity_true_ups"]["two"])
    b = job.table("simulate/scenarios")["b"]
    truth = kth_largest(10 * b + 2 * b**2, 0.995)
    assert abs(two["scr"] - truth) < abs(two["scr_modelled"] - truth)


def test_only_the_entities_structure_makes_a_proxy_stale(job):
    job.write("model.py", MODEL)
    job.config(TWO_NORMALS, PYTHON, LINEAR)
    keys = []
    for change in ("unit=m", "balance_sheet={add_on: 3, tax: {rate: 0.2}}", "balance_sheet.entities={x: [one, two]}"):
        job.run("proxy-fit", change)
        keys.append(job.manifest("proxy-fit")["key"])
    job.run("proxy-fit", "balance_sheet.entities={x: {components: [one, two], own_funds: 3, add_on: 1}}")
    assert keys[0] == keys[1] != keys[2] == job.manifest("proxy-fit")["key"]


@pytest.mark.parametrize(
    ("sheet", "words"),
    [
        ("{own_funds: 100, tiers: {tier_2: 80, tier_3: 30}}", "tiers: add up to 110"),
        ("{entities: {x: {components: [loss], own_funds: 5, tiers: {tier_2: 6}}}}", "x.tiers: add up to 6"),
        ("{tiers: {tier_2: 1}}", "none are given"),
        ("{charges: {x: {amount: 1, correlation: 25}}}", "25 is not between -1 and 1"),
        ("{charges: {x: -1}}", "charges.x: should be greater than or equal to 0"),
        ("{mcr: {linear: 1, lower: 50%}}", "is above `upper`"),
        ("{true_up: true}", "true_up: the true-up is measured by `validate`"),
    ],
)
def test_bad_input_is_refused_before_any_run(job, sheet, words):
    job.write("model.py", MODEL)
    job.config(TWO_NORMALS, PYTHON.replace(", returns: own_funds", ""), LINEAR, f"balance_sheet: {sheet}")
    for command in ("check", "run"):
        assert words in job.refusal(command)
    assert not (job.folder / "calls.txt").exists()


def test_diff_and_history_show_the_reported_position(job):
    job.config(TWO_NORMALS, "model: {type: formula, loss: 30 * a}", SHEET)
    old = job.run("simulate", "balance_sheet.charges=null", out="runs/old")
    new = job.run("simulate", "seed=2", "balance_sheet.add_on=20", out="runs/new")
    compared = {row["figure"]: row for row in job.cli("diff", "runs/old", "runs/new", "--json").json["figures"]}
    listed = job.cli("history", "runs/old", "runs/new", "--json").json["runs"]
    for name in ("scr", "scr_modelled", "eligible_own_funds", "mcr", "mcr_ratio"):
        assert (
            [compared[name]["old"], compared[name]["new"]] == [old[name], new[name]] == [each[name] for each in listed]
        )
    job.run("simulate", "balance_sheet.tax=null", out="old")
    job.run("simulate", "balance_sheet.tax=null", "seed=2", "model.loss=a", out="new")
    assert "with a true-up, charges or an add-on" in job.cli("diff", "old", "new", "--explain").err
