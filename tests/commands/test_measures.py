"""`capital.measure` and `capital.less_mean`, through the commands, against closed forms and brute force."""

import numpy as np
import pytest
from scipy import stats

from tests.support import TWO_NORMALS

LOSS = "3 * a + 4 * b + 7"
FORMULA = f"model: {{type: formula, loss: {LOSS}}}"
ES = "capital: {measure: es, level: 0.95}"
NORMAL_ES = stats.norm.pdf(stats.norm.ppf(0.95)) / 0.05
GIVEN = f"proxy: {{method: given, loss: {LOSS} + b / 10, lower: {LOSS} - 0.5 - abs(b), upper: {LOSS} + 1 + abs(b)}}"
PARTS = """
def value(factors):
    a, b = factors["a"], factors["b"]
    return {"life": 3 * a + 7, "health": 4 * b + 0.5 * b**2}
"""


def worst_mean(loss):
    return np.sort(loss)[-len(loss) // 20 :].mean()


def true_losses(job, bend=0.0):
    drawn = job.table("simulate/scenarios")
    return 3 * drawn["a"] + 4 * drawn["b"] + bend * drawn["b"] ** 2 + 7


@pytest.mark.parametrize(
    ("measure", "less_mean", "multiple"), [("es", False, NORMAL_ES), ("es", True, NORMAL_ES), ("var", True, 1.6449)]
)
def test_the_scr_and_its_allocation_meet_the_normal_closed_forms(job, measure, less_mean, multiple):
    job.config(TWO_NORMALS, FORMULA, f"capital: {{measure: {measure}, level: 0.95, less_mean: {less_mean}}}")
    summary, loss = job.run("run", "risks.scenarios=20000"), true_losses(job)
    gross = worst_mean(loss) if measure == "es" else np.sort(loss)[-1000]
    assert summary["scr"] == pytest.approx(gross - less_mean * loss.mean())
    assert summary["es"] == pytest.approx(worst_mean(loss))
    assert abs(summary["scr"] - 5 * multiple - 7 * (not less_mean)) < 3 * summary["standard_error"] < 0.3
    rows = {row["name"]: row for row in job.rows("attribute/capital", kind="factor")}
    assert set(rows) == {"a", "b"} | (set() if less_mean else {"(base)"})
    assert sum(row["contribution"] for row in rows.values()) == pytest.approx(summary["scr"])
    for name, sd in (("a", 3), ("b", 4)):
        assert abs(rows[name]["contribution"] - sd**2 / 5 * multiple) < 3 * rows[name]["standard_error"] < 0.5
        assert abs(rows[name]["standalone"] - sd * multiple) < 3 * rows[name]["standalone_error"] < 0.3


@pytest.mark.parametrize("weighted", [False, True])
def test_targeting_makes_a_shortfall_exact_from_little_more_than_its_tail(job, weighted):
    rng = np.random.default_rng(0)
    a, b = rng.standard_normal((2, 2000))
    copies = rng.integers(1, 4, 2000) if weighted else np.ones(2000, dtype=int)
    copies[0] += -copies.sum() % 20
    job.csv("scenarios.csv", a=a, b=b, weight=copies)
    job.config("risks: {file: scenarios.csv, weights: weight}", FORMULA, ES, GIVEN)
    truth, bound = worst_mean(np.repeat(3 * a + 4 * b + 7, copies)), job.run("bound")
    assert bound["scr_lower"] < truth < bound["scr_upper"]
    summary = job.run("target-exact")
    assert summary["exact"]
    assert summary["scr"] == pytest.approx(truth, rel=1e-12)
    assert summary["heavy_runs"] < 300


def test_a_mean_keeps_the_error_of_the_scenarios_that_were_not_valued(job):
    job.config(TWO_NORMALS, FORMULA, ES, GIVEN)
    summary, loss = job.run("target-exact", "capital.less_mean=true"), true_losses(job)
    assert summary["scr_lower"] < worst_mean(loss) - loss.mean() < summary["scr_upper"]
    assert not summary["exact"]
    assert "the mean loss" in str(summary["warnings"])


@pytest.mark.parametrize("capital", ["measure: es", "measure: es, less_mean: true", "less_mean: true", "measure: var"])
def test_learning_gives_the_measure_and_the_shortfall_with_intervals(job, capital):
    model = f"model: {{type: formula, loss: {LOSS} + sin(2 * a * b)}}"
    job.config(TWO_NORMALS, model, f"capital: {{level: 0.95, {capital}}}", "proxy: {method: learning}")
    summary, drawn = job.run("target-exact", "spend.runs=110"), job.table("simulate/scenarios")
    loss = true_losses(job) + np.sin(2 * drawn["a"] * drawn["b"])
    truth = worst_mean(loss) if "measure: es" in capital else np.sort(loss)[-200]
    truth -= loss.mean() * ("less_mean" in capital)
    assert summary["interval_basis"] == "design"
    assert 0.9 * truth < summary["scr_lower"] <= truth <= summary["scr_upper"] < 1.1 * truth
    assert 0.9 * summary["es"] < summary["es_lower"] < worst_mean(loss) < summary["es_upper"] < 1.1 * summary["es"]


def test_entities_and_tax_take_the_measure(job):
    job.write("model.py", PARTS)
    job.config(
        TWO_NORMALS,
        "model: {type: python, function: model.py:value}",
        "capital: {measure: es, level: 0.95, less_mean: true, further_levels: [0.9]}",
        """
        balance_sheet:
          tax: {rate: 0.2}
          entities:
            one: {components: [life], own_funds: 30}
            two: {components: [health], own_funds: 30, diversify: false}
        stress: {stresses: {none: {weights: 1 + 0 * a}}}
        """,
    )
    summary, drawn = job.run("run"), job.table("simulate/scenarios")
    life, health = 3 * drawn["a"] + 7, 4 * drawn["b"] + 0.5 * drawn["b"] ** 2
    one, two = (worst_mean(each) - each.mean() for each in (life, health))
    assert summary["scr"] == pytest.approx(0.8 * (one + two))
    assert summary["further_levels"][0]["loss"] == pytest.approx(np.sort(life)[-400] + two)
    assert job.rows("stress/stresses")[0]["scr"] == pytest.approx(one + two)
    rows = {row["name"]: row["contribution"] for row in job.rows("attribute/capital", kind="entity")}
    assert rows == pytest.approx({"one": one, "(not diversified)": two, "(tax relief)": -0.2 * (one + two)})


def test_a_change_of_measure_is_a_step_of_change(job):
    job.write("opening.yaml", f"{TWO_NORMALS}{FORMULA}\ncapital: {{level: 0.95}}\n")
    job.config(TWO_NORMALS, FORMULA, ES, "change: {from: opening.yaml, steps: {measure: [capital]}}")
    job.run("change")
    job.run("simulate")
    loss = true_losses(job)
    step = job.rows("change/steps", step="measure")[0]
    assert step["change"] == pytest.approx(worst_mean(loss) - np.sort(loss)[-200])


def test_validation_measures_the_error_of_the_whole_tail(job):
    """The proxy is right up to the quantile, and too low beyond it."""
    job.config(TWO_NORMALS, FORMULA, ES, f"proxy: {{method: given, loss: '{LOSS} - max({LOSS} - 15.5, 0) / 2'}}")
    summary, loss = job.attempt("validate").json, true_losses(job)
    assert summary["true_ups"]["error"] == pytest.approx(worst_mean(np.maximum(loss - 15.5, 0)) / 2, rel=0.1)


def test_custom_weights_have_the_interval_of_their_own_figure(job):
    weights = ", ".join(f"{rank}: 0.1" for rank in range(1, 11))
    job.config(TWO_NORMALS, FORMULA, f"capital: {{level: 0.9, estimator: custom, weights: {{{weights}}}}}")
    summary = job.run("simulate", "risks.scenarios=1000")
    quantile, truth = 7 + 5 * stats.norm.ppf(0.9), 7 + 5 * stats.norm.isf(np.arange(1, 11) / 1000).mean()
    assert quantile + 3 < summary["ci_lower"] < min(truth, summary["scr"])
    assert max(truth, summary["scr"]) < summary["ci_upper"] < np.inf


def test_what_cannot_be_combined_is_refused(job):
    job.config(TWO_NORMALS, FORMULA, ES)
    assert "Leave out `estimator`" in job.refusal("check", "capital.estimator=harrell-davis")
    assert "capital.less_mean" in job.example("put").refusal("mlmc-scr", "capital.less_mean=true")


def test_nested_simulation_gives_its_shortfall_as_the_scr(job):
    plain = job.example("put").run("mlmc-scr", "mlmc={budget: 100000}")
    summary = job.run("mlmc-scr", "mlmc={budget: 100000}", "capital.measure=es")
    assert summary["scr"] == plain["es"] > plain["scr"]
    assert (summary["ci_lower"], summary["ci_upper"]) == (plain["es_ci_lower"], plain["es_ci_upper"])


def test_a_what_if_and_a_weighted_allocation_take_the_measure(job):
    rng = np.random.default_rng(0)
    a, b = rng.standard_normal((2, 2000))
    copies = np.tile([1, 3], 1000)
    job.csv("scenarios.csv", a=a, b=b, weight=copies)
    job.config("risks: {file: scenarios.csv, weights: weight}", FORMULA, ES, "what_if: {still: {a: 0}}")
    summary = job.run("run", "capital.less_mean=true")
    order = np.argsort(-np.repeat(3 * a + 4 * b, copies))
    part = np.repeat(3 * a, copies)
    row = job.rows("attribute/capital", kind="factor", name="a")[0]
    assert row["contribution"] == pytest.approx(part[order[:200]].mean() - part.mean(), rel=0.02)
    assert [each["scr"] for each in job.rows("what-if/results")] == pytest.approx([summary["scr"]])
