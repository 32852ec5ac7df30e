"""Bounds, targeting and learning on a group's loss."""

import numpy as np
import pytest

from tests.capital.balance.brute import MODEL, RISKS, SHEET, position
from tests.support import kth_largest

REGRESSION = "proxy: {method: ols, max_total_degree: 3, design: {points: 200}, bounds: {points: 150}}"
LEARNING = "proxy: {method: learning}"
HEADLINE = ("scr", "scr_before_tax", "own_funds", "solvency_ratio")
FIRMS_MODEL = """
import numpy as np

def value(factors):
    a, b, c = (factors[name] for name in "abc")
    with open("calls.txt", "a") as calls:
        print(len(a), file=calls)
    return {"x": 100 - 10 * a - b * b, "y": 50 - 5 * b, "z": 30 - 4 * c}
"""
FIRMS = "model: {type: python, function: model.py:value, returns: own_funds}"


def assert_covers(summary, true):
    for name in ("scr", "own_funds", "solvency_ratio"):
        assert summary[f"{name}_lower"] - 1e-9 <= true[name] <= summary[f"{name}_upper"] + 1e-9, name
    for row in summary["entities"]:
        assert row["scr_lower"] - 1e-9 <= true["scrs"][row["entity"]] <= row["scr_upper"] + 1e-9


def assert_exact(summary, true):
    assert summary["exact"]
    for name in HEADLINE:
        assert summary[name] == pytest.approx(true[name], rel=1e-10)
    for row in summary["entities"]:
        assert row["exact"]
        assert row["scr"] == pytest.approx(true["scrs"][row["entity"]], rel=1e-10)


@pytest.mark.parametrize("kind", ["constant", "boundary"])
def test_bounds_hold_for_each_entity_and_the_group(job, kind):
    """The two sine terms offset in the total, so its bounds say nothing of the entities that hold them."""
    job.config(RISKS, MODEL, SHEET, REGRESSION)
    summary = job.run("bound", f"proxy.bounds.type={kind}")
    true = position(job.table("simulate/scenarios"))
    assert_covers(summary, true)
    assert summary["scr_lower"] < summary["scr_upper"] < np.inf
    losses, entities = job.table("bound/losses"), job.table("bound/entity_losses")
    assert ((losses["lower"] <= true["group"]) & (true["group"] <= losses["upper"])).all()
    for name, loss in true["losses"].items():
        assert ((entities[f"lower:{name}"] <= loss) & (loss <= entities[f"upper:{name}"])).all()
    assert losses["model_loss"] == pytest.approx(sum(each for name, each in losses.items() if "loss:" in name))


def test_targeted_runs_settle_the_group_each_entity_and_further_levels(job):
    job.config(RISKS, MODEL, SHEET, REGRESSION, "capital: {further_levels: [99%, 99.9%]}")
    bound = job.run("bound")
    plan = job.run("target-exact", "--plan")
    assert plan["scr"] == bound["scr"]
    summary = job.run("target-exact")
    true = position(job.table("simulate/scenarios"))
    assert_exact(summary, true)
    for row, level in zip(summary["further_levels"], (0.99, 0.999), strict=True):
        assert row["exact"]
        assert row["loss"] == pytest.approx(kth_largest(true["group"], level))
    assert summary["heavy_runs"] - summary["explored_runs"] < 200
    assert summary["heavy_runs"] - summary["audit_runs"] - summary["explored_runs"] == pytest.approx(
        plan["expected_runs"], rel=0.5
    )

    short = job.run("target-exact", "target_exact.budget=15")
    assert_covers(short, true)
    assert not short["exact"]
    assert "budget of 15 is spent" in short["warnings"][-1]


def test_a_failed_bound_on_one_entity_leaves_nothing_exact(job):
    job.config(RISKS, MODEL, SHEET, REGRESSION, "bound: {prudence: 0.05}")
    summary = job.run("target-exact", code=1)
    assert summary["violations"]
    assert not any(each["exact"] for each in (summary, *summary["entities"]))
    assert_exact(job.run("target-exact", "target_exact.on_violation=widen"), position(job.table("simulate/scenarios")))


def test_learning_finds_the_group_and_each_entity(job):
    job.config(RISKS, MODEL, SHEET, LEARNING, "capital: {further_levels: [99%]}")
    summary = job.run("target-exact")
    true = position(job.table("simulate/scenarios"))
    assert_exact(summary, true)
    assert summary["further_levels"][0]["loss"] == pytest.approx(kth_largest(true["group"], 0.99))
    assert kth_largest(job.table("target-exact/losses")["loss"], 0.995) == pytest.approx(true["scr_before_tax"])
    assert job.run("proxy-fit")["figure"] == "diversified SCR before tax"


@pytest.mark.parametrize("proxy", [REGRESSION, LEARNING])
def test_a_group_in_which_nothing_diversifies_adds_its_entities_up(job, proxy):
    job.config(RISKS, MODEL, SHEET, proxy)
    apart = [f"balance_sheet.entities.{name}.diversify=false" for name in ("life", "fund", "overseas")]
    summary = job.run("target-exact", *apart)
    scrs = position(job.table("simulate/scenarios"))["scrs"]
    assert summary["exact"]
    assert summary["scr_before_tax"] == pytest.approx(
        scrs["life"] + 0.8 * scrs["fund"] + 0.6 * scrs["overseas"] + 0.5 * scrs["apart"]
    )


def test_own_funds_come_from_a_model_that_returns_them(job):
    job.write("model.py", FIRMS_MODEL)
    job.config(RISKS, FIRMS)
    summary = job.run("simulate", "risks.scenarios=400")
    assert summary["own_funds"] == 180
    assert summary["solvency_ratio"] == 180 / summary["scr"]
    entities = "balance_sheet.entities={p: [x, y], q: {components: z, share: 50%, own_funds: 40}}"
    summary = job.run("simulate", "risks.scenarios=400", entities)
    assert [each["own_funds"] for each in summary["entities"]] == [150, 40]
    assert summary["own_funds"] == 170


@pytest.mark.parametrize("proxy", ["", REGRESSION, LEARNING])
def test_a_firms_components_are_checked_on_its_first_scenario(job, proxy):
    job.write("model.py", FIRMS_MODEL)
    job.config(RISKS, FIRMS, proxy, "balance_sheet: {entities: {p: [x], q: [y]}}")
    assert "balance_sheet.entities: no entity holds 'z'" in job.refusal("run")
    assert np.loadtxt(job.folder / "calls.txt").sum() == 2  # with the base scenario


def test_a_proxy_of_the_total_alone_serves_one_entity_and_no_more(job):
    given = "proxy: {method: given, loss: 10 * a, lower: 10 * a - 1, upper: 10 * a + 1}"
    job.config(RISKS, MODEL, SHEET, given)
    assert "this proxy cannot bound each entity's loss" in job.refusal("bound")
    sheet = "balance_sheet: {entities: {only: {components: loss, share: 0.5}}}"
    job.config(RISKS, "model: {type: formula, loss: 10 * a + sin(b)}", sheet, given)
    summary = job.run("target-exact")
    scenarios = job.table("simulate/scenarios")
    true = kth_largest(10 * scenarios["a"] + np.sin(scenarios["b"]), 0.995)
    assert summary["scr"] == pytest.approx(true / 2)
    assert summary["entities"][0]["scr"] == pytest.approx(true)


def test_a_rolled_proxy_bounds_each_entity(job):
    job.config(RISKS, MODEL, REGRESSION)
    job.run("proxy-fit", out="old")
    job.config(RISKS, MODEL, SHEET, "roll_forward: {run: old, back_test: {limit: 1}}")
    assert_exact(job.run("target-exact"), position(job.table("simulate/scenarios")))


def test_validate_tests_the_models_total_and_says_so(job):
    job.config(RISKS, MODEL, REGRESSION, "validate: {points: 30, gate: []}")
    plain = job.run("validate", out="plain")
    job.config(RISKS, MODEL, SHEET, REGRESSION, "validate: {points: 30, gate: []}")
    summary = job.run("validate")
    assert summary["true_ups"] == plain["true_ups"]
    assert "is not the group's SCR" in summary["warnings"][-1]


def test_stress_works_on_the_groups_loss(job):
    stress = "stress: {stresses: {worse: {mean: {value: 280}}}, uncertainty: {replications: 2, sample_size: 500}}"
    job.config(RISKS, "model: {type: formula, components: {x: 30 * a, y: 100 * b}}", stress)
    job.run("stress", "balance_sheet.entities={p: [x], q: {components: y, diversify: false}}")
    # Only `a` moves the group's loss, in the run's scenarios and in those that are drawn afresh.
    for table, column in (("sensitivities", "reverse"), ("uncertainty", "reverse_mean")):
        found = {row["factor"]: row[column] for row in job.rows(f"stress/{table}")}
        assert found["a"] > 0.9 > found["b"]


def test_nested_simulation_refuses_entities(job):
    job.example("put")
    assert "no `entities`" in job.refusal("mlmc-scr", "balance_sheet.entities={all: {components: [loss]}}")


def test_weighted_scenarios_reach_the_exact_position(job):
    a, b, c = np.random.default_rng(5).normal(size=(3, 2_000))
    job.csv("scenarios.csv", a=a, b=b, c=c, weight=np.exp(-0.3 * a))
    risks, capital = "risks: {file: scenarios.csv}", "capital: {further_levels: [0.9]}"
    job.config(risks, MODEL, SHEET, capital)
    true = job.run("simulate", out="all")
    job.config(risks, MODEL, SHEET, capital, REGRESSION)
    summary = job.run("target-exact")
    assert_exact(summary, true | {"scrs": {each["entity"]: each["scr"] for each in true["entities"]}})
    assert summary["further_levels"] == true["further_levels"]
