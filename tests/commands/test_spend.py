"""`spend`, `--plan`, and what keeps a proxy that is fitted once honest."""

import numpy as np
import pytest

from tests.support import TWO_NORMALS, csv_column, kth_largest, parquet_bytes

# Notes every scenario that it is given.
MODEL = """
import numpy as np
def true(a, b):
    return 10 * a + 3 * np.abs(b) + np.exp(0.5 * b)
def loss(f):
    with open("calls.txt", "a") as calls:
        calls.writelines(f"{a!r} {b!r}\\n" for a, b in zip(f["a"].tolist(), f["b"].tolist()))
    return true(f["a"], f["b"])
"""
PYTHON = "model: {type: python, function: model.py:loss}"
HANDOFF = "model: {type: handoff, requests: out_tray, results: in_tray}"
STEPWISE = "proxy: {method: stepwise, max_total_degree: 3, design: {points: 60}, bounds: {points: 30}}"
GIVEN = "proxy: {method: given, loss: 10 * a, lower: 10 * a - 1, upper: 10 * a + 30}"
LEARNING = "proxy: {method: learning}"


def true(a, b):
    return 10 * a + 3 * np.abs(b) + np.exp(0.5 * b)


def true_scr(job, out="out"):
    scenarios = job.table("simulate/scenarios", out)
    return kth_largest(true(scenarios["a"], scenarios["b"]), 0.995)


def calls(job):
    path = job.folder / "calls.txt"
    return path.read_text().splitlines() if path.exists() else []


def by_hand(job, *changes):
    """Answers every request until the run ends. Returns its summary, the trips, and the scenarios asked for."""
    for trips in range(20):
        outcome = job.attempt("run", *changes)
        requests = list(job.folder.glob("out_tray/*.csv"))
        if outcome.code != 3:
            assert outcome.code in (0, 1), outcome.err
            return outcome.json, trips, sum(len(csv_column(each, "a")) for each in requests)
        for each in requests:
            ids = csv_column(each, "scenario").astype(np.int64)
            job.csv(f"in_tray/{each.name}", scenario=ids, loss=true(csv_column(each, "a"), csv_column(each, "b")))
    pytest.fail("the requests never ended")


@pytest.fixture
def firm(job):
    job.write("model.py", MODEL)
    return job


@pytest.mark.parametrize("proxy", [STEPWISE, GIVEN, LEARNING])
def test_the_cap_holds_over_all_stages_and_a_repeat_gives_the_same_bytes(firm, proxy):
    firm.config(TWO_NORMALS, PYTHON, proxy, "validate: {points: 10, gate: []}\nspend: {runs: 200}")
    summary = firm.run("run")
    assert summary["heavy_runs"] == len(set(calls(firm))) == len(calls(firm)) <= 200
    assert summary["scr_lower"] - 1e-9 <= true_scr(firm) <= summary["scr_upper"] + 1e-9
    first = parquet_bytes(firm.out)
    assert firm.run("run", "--force")["heavy_runs"] == summary["heavy_runs"] == len(calls(firm))
    assert parquet_bytes(firm.out) == first
    assert firm.run("target-exact", out="alone")["scr_upper"] == summary["scr_upper"]


@pytest.mark.parametrize(
    ("parts", "words"),
    [
        ((STEPWISE, "spend: {runs: 89}"), "is 89, but 90 heavy runs are needed (proxy-fit 90)"),
        ((STEPWISE, "validate: {}\nspend: {runs: 300}"), "lower `validate.points`"),
        (("spend: {runs: 300}",), "with no proxy every scenario is valued"),
        (("proxy: {method: ols, design: {near_scr: 20}}\nspend: {trips: 1}",), "is 1, but 2 are needed"),
        ((LEARNING, "spend: {runs: 2}"), "spend.runs: is 2"),
    ],
)
def test_what_cannot_fit_is_refused_before_any_run(firm, parts, words):
    firm.config(TWO_NORMALS, PYTHON, *parts)
    assert words in firm.refusal("run")
    assert words in firm.refusal("check")
    assert not calls(firm)


def test_advisory_slices_do_not_starve_the_scr_of_runs(firm):
    firm.config(TWO_NORMALS, PYTHON, LEARNING, "validate: {points: 10, gate: []}\nspend: {runs: 100}")

    def share(*changes):
        return next(each["most"] for each in firm.run("run", "--plan", *changes)["bill"] if each["stage"] == "validate")

    assert share() == 10 + 24
    assert share("spend.runs=1000") == share("validate.gate=[slices]") == 10 + 24 + 43


def test_a_learnt_proxy_that_fails_validation_is_advised_to_spend_more(firm):
    firm.config(TWO_NORMALS, PYTHON, LEARNING, "validate: {points: 10, thresholds: {scr_misestimation: 1e-9}}")
    assert "allow more runs under `spend`" in firm.attempt("validate", "spend.runs=50").err


def test_a_stage_that_run_would_not_do_cannot_pass_the_cap(firm):
    firm.config(TWO_NORMALS, PYTHON, GIVEN, "spend: {runs: 50}")
    assert "sets no runs aside for validate" in firm.refusal("validate")


@pytest.mark.parametrize(("proxy", "trips"), [(STEPWISE, 1), (STEPWISE, 2), (GIVEN, 1), (LEARNING, 3)])
def test_later_requests_go_out_with_earlier_ones(job, proxy, trips):
    job.config(TWO_NORMALS, HANDOFF, proxy, f"validate: {{points: 10, gate: []}}\nspend: {{trips: {trips}}}")
    summary, made, asked = by_hand(job)
    assert 1 <= made <= trips
    assert summary["heavy_runs"] == asked
    assert summary["stages"]["validate"]["points"] == 10
    assert summary["scr_lower"] - 1e-9 <= true_scr(job) <= summary["scr_upper"] + 1e-9
    if proxy != LEARNING:
        assert summary["exact"] == ((proxy, trips) != (STEPWISE, 1))


@pytest.mark.parametrize("proxy", [STEPWISE, GIVEN, LEARNING])
def test_the_plan_pays_nothing_and_holds_the_bill(firm, proxy):
    firm.config(TWO_NORMALS, PYTHON, proxy, "validate: {points: 10, gate: []}")
    plan = firm.run("run", "--plan")
    assert not calls(firm)
    paid = firm.run("run")["heavy_runs"]
    # The plan cannot know which of its scenarios will coincide.
    assert plan["total_runs_at_least"] - 30 <= paid <= plan["total_runs_at_most"]
    assert plan["total_runs"] / 3 < paid < 3 * plan["total_runs"]


def test_with_no_cap_a_large_bill_is_warned_of_before_it_is_paid(job):
    job.config(TWO_NORMALS, HANDOFF, GIVEN)
    outcome = job.attempt("target-exact")
    assert outcome.code == 3
    assert "over a twentieth of the scenarios" in outcome.err
    assert "twentieth" not in job.attempt("target-exact", "spend.runs=4000").err


def test_a_breached_trigger_is_warned_of_before_the_targeted_runs(firm):
    firm.config(TWO_NORMALS, PYTHON, STEPWISE)
    firm.run("proxy-fit", out="last")
    rolled = "roll_forward={run: last, moves: {a: {shift: 0.1, limit: 0.01}}, back_test: {points: 20}}"
    assert "trigger is breached, and going on will take" in firm.attempt("target-exact", rolled).err


def test_a_design_from_the_risks_lies_among_the_scenarios(firm):
    tight = "risks.copula.correlation=[[1], [0.98, 1]]"
    firm.config(TWO_NORMALS, PYTHON, STEPWISE)
    firm.run("proxy-fit", tight, "proxy.design={type: risks, points: 400}")
    points = firm.table("proxy-fit/points")
    assert np.corrcoef(points["a"], points["b"])[0, 1] > 0.96
    assert points["a"].std() == pytest.approx(np.sqrt(7 / 3), rel=0.1)  # E[s²] for s uniform on [1, 2]
    assert "`widen` is for `type: risks`" in firm.refusal("proxy-fit", "proxy.design.widen=3")


def test_widening_carries_on_to_the_true_scr(firm):
    firm.config(TWO_NORMALS, PYTHON, "proxy: {method: given, loss: 10 * a, lower: 10 * a - 2, upper: 10 * a + 2}")
    assert not firm.run("target-exact", code=1)["exact"]
    summary = firm.run("target-exact", "target_exact.on_violation=widen")
    assert (summary["exact"], summary["scr"]) == (True, true_scr(firm))
    assert summary["widened_by"] > 2
    assert "may still be too narrow" in summary["warnings"][-1]


def test_exploring_finds_what_the_bounds_leave_out(job):
    job.config(
        TWO_NORMALS,
        "model: {type: formula, loss: a + 9 * (b < -2.9) * (a < 0)}",
        "proxy: {method: given, loss: a, lower: a - 0.01, upper: a + 0.01}",
    )
    assert job.run("target-exact")["exact"]
    for change in ("target_exact.explore=200", "target_exact.watch.slump=b < -2.9"):
        assert not job.run("target-exact", change, code=1)["exact"]
    assert "target_exact.watch.x" in job.refusal("check", "target_exact.watch.x=c > 1")
