"""A run folder goes on from all that it has paid for, and its caps count all of it."""

import json
import shutil

import numpy as np
import pytest

import capmodel
from tests.support import ROOT, csv_column, kth_largest, parquet_bytes, read_csv

RISKS = """
risks:
  scenarios: 3000
  factors: {a: &z {dist: normal, mean: 0, sd: 1}, b: *z, c: *z}
capital: {level: 98%}
proxy: {method: learning}
"""
MODEL = """
import numpy as np
def loss(f):
    with open("paid.txt", "a") as paid:
        paid.write("x" * len(f["a"]))
    return 100 * f["a"] + 40 * np.sin(2 * f["b"] + f["c"]) + 15 * np.abs(f["b"] * f["c"])
"""


def truth(f):
    return 100 * f["a"] + 40 * np.sin(2 * f["b"] + f["c"]) + 15 * np.abs(f["b"] * f["c"])


@pytest.fixture
def firm(job):
    job.write("model.py", MODEL)
    job.config(RISKS, "model: {type: python, function: model.py:loss}\nspend: {runs: 70}")
    job.paid = lambda: (job.folder / "paid.txt").stat().st_size
    return job


def test_a_raised_cap_pays_only_the_difference_and_a_forced_run_pays_nothing(firm):
    assert firm.run("target-exact")["heavy_runs_in_all_stages"] == firm.paid() == 70
    assert firm.run("target-exact", "spend.runs=100")["heavy_runs_in_all_stages"] == firm.paid() == 100
    before = parquet_bytes(firm.out)
    firm.run("target-exact", "spend.runs=100", "--force")
    assert (firm.paid(), parquet_bytes(firm.out)) == (100, before)
    history = firm.manifest("proxy-fit")["requests"]
    assert history["runs"] == sum(each["scenarios"] for each in history["history"] if each["kind"] == "asked") == 100


def test_a_what_if_that_is_added_leaves_the_scr_and_the_cap_as_they_were(firm):
    first = firm.run("target-exact")
    summary = firm.run("what-if", "what_if={up: {a: 0.5}, today: {}}")
    assert firm.run("target-exact", "what_if={up: {a: 0.5}, today: {}}")["scr"] == first["scr"]
    assert firm.paid() == summary["heavy_runs_in_all_stages"] == 70
    assert any("leaves nothing of `spend.runs`" in each for each in summary["warnings"])
    assert firm.rows("what-if/results", name="today")[0]["scr"] == first["scr"]


def test_with_the_cap_spent_other_scenarios_get_the_best_figure_and_a_warning(firm):
    firm.run("proxy-fit")
    summary = firm.run("proxy-fit", "seed=5", "risks.factors.a.sd=1.1")
    assert firm.paid() == 70
    assert summary["scr_lower"] <= kth_largest(truth(firm.table("simulate/scenarios")), 0.98) <= summary["scr_upper"]
    assert summary["interval_basis"] == "posterior"
    assert any("best figure that those results allow" in each for each in summary["warnings"])
    further = firm.run("proxy-fit", "seed=5", "risks.factors.a.sd=1.1", "spend.runs=110")
    assert (firm.paid(), further["interval_basis"], further["heavy_runs"]) == (110, "design", 110)


def test_a_stage_that_the_cap_cannot_pay_for_is_left_out_and_said_to_be(firm):
    firm.run("proxy-fit", "spend.runs=120")
    summary = firm.run("run", "spend.runs=120", "validate.points=20")
    assert firm.paid() == summary["heavy_runs"] == 120
    assert [each for each in summary["warnings"] if each.startswith("validate is left out") and "Raise it" in each]
    assert json.loads((firm.out / "summary.json").read_text())["warnings"] == summary["warnings"]


def test_results_that_validated_a_proxy_are_never_learnt_from(firm):
    firm.run("validate", "spend.runs=120", "validate.points=20")
    learnt_from = firm.run("proxy-fit", "spend.runs=120", "validate.points=20")["heavy_runs"]
    assert (
        firm.run("proxy-fit", "spend.runs=120", "validate.points=20", "capital.level=97%")["heavy_runs"]
        == learnt_from
        < firm.paid()
    )


def test_a_regression_keeps_to_the_folders_cap_and_a_learner_goes_on_from_its_results(firm):
    regression = (
        "proxy={method: ols, max_total_degree: 2, design: {points: 40}, bounds: {points: 20}}",
        "target_exact.on_violation=widen",
    )
    firm.run("target-exact", *regression, "spend.runs=100")
    assert "is 100, and this folder has asked for 100" in firm.refusal(
        "proxy-fit", *regression, "spend.runs=100", "seed=3"
    )
    summary = firm.run("target-exact", *regression, "spend.runs=100", "capital.level=90%")
    assert firm.paid() == summary["heavy_runs_in_all_stages"] == 100
    assert firm.run("proxy-fit", "spend.runs=130")["heavy_runs"] == firm.paid() == 130


def test_a_prior_on_the_same_model_gives_its_results_as_they_are(firm):
    firm.run("proxy-fit", out="first")
    summary = firm.run("proxy-fit", "proxy.prior=first", "spend.runs=20")
    assert (firm.paid(), summary["heavy_runs_in_all_stages"], summary["heavy_runs"]) == (90, 20, 90)
    assert set(firm.table("proxy-fit/valued", "first")["loss"]) < set(firm.table("proxy-fit/valued")["loss"])


def answer(job):
    for request in (job.folder / "to_value").glob("*.csv"):
        ids = [row["scenario"] for row in read_csv(request)]
        job.csv(f"valued/{request.name}", scenario=ids, loss=truth({name: csv_column(request, name) for name in "abc"}))
    return sum(len(read_csv(each)) for each in (job.folder / "to_value").glob("*.csv"))


def test_a_hand_off_asks_for_nothing_more_where_a_replay_would_choose_otherwise(job, monkeypatch):
    job.config(RISKS, "model: {type: handoff, requests: to_value, results: valued}\nspend: {runs: 80, trips: 2}")
    for _ in range(2):
        job.run("proxy-fit", code=3)
        asked = answer(job)
    job.run("proxy-fit")
    # As on a processor that rounds differently, every draw would now be another.
    monkeypatch.setattr("capmodel.proxies.learning.design.systematic", lambda *_: pytest.fail("it drew again"))
    monkeypatch.setattr("capmodel.proxies.learning.trainer._PROBES", 99)
    assert job.run("proxy-fit", "--force")["heavy_runs_in_all_stages"] == asked == answer(job) == 80
    assert job.run("proxy-fit", "spend.runs=120")["stopped"] == "trips spent"


def test_a_watched_region_is_kept_by_a_what_if(firm):
    firm.write(
        "model.py",
        'def loss(f):\n    return 3 * f["a"] + 40 * (abs(f["b"] - 0.5) < 0.15) * (abs(f["c"] - 0.5) < 0.15)\n',
    )
    changes = ["spend.runs=400", "proxy.watch.corner=(abs(b - 0.5) < 0.2) * (abs(c - 0.5) < 0.2)", "what_if.up.b=0.4"]
    firm.run("what-if", *changes)
    a, b, c = (firm.table("simulate/scenarios")[name] for name in "abc")
    exact = kth_largest(3 * a + 40 * (abs(b - 0.1) < 0.15) * (abs(c - 0.5) < 0.15), 0.98)
    (row,) = firm.rows("what-if/results")
    assert exact > 1.05 * kth_largest(3 * a, 0.98)
    assert row["scr_lower"] - 1e-9 <= exact <= row["scr_upper"] + 1e-9


def test_a_folder_of_format_2_goes_on_from_its_results(job):
    shutil.copytree(ROOT / "tests" / "api" / "format-2", job.folder, dirs_exist_ok=True)
    paid = capmodel.open_run("runs/learning").summary()["heavy_runs"]
    summary = job.run("run", config="learning.yaml", out="runs/learning")
    assert summary["heavy_runs"] == 120 >= paid
    assert len(job.rows("proxy-fit/valued", out="runs/learning", reason="already paid for")) == paid


def test_unvalued_losses_are_the_saved_proxys_and_the_interval_follows_from_the_design(firm):
    summary = firm.run("proxy-fit", "spend.runs=110")
    losses, scenarios = firm.table("proxy-fit/losses"), firm.table("simulate/scenarios")
    predicted = capmodel.open_run(firm.out).proxy_loss({name: scenarios[name] for name in "abc"})
    assert losses["loss"][~losses["valued"]] == pytest.approx(predicted[~losses["valued"]], rel=1e-9, abs=1e-7)
    assert summary["scr"] == kth_largest(losses["loss"], 0.98)

    # The manual's own recipe, which uses nothing of capmodel's.
    page = (ROOT / "docs" / "methods" / "learning.md").read_text(encoding="utf-8")
    names = {"folder": firm.out / "proxy-fit"}
    exec(page.split("<!-- recompute -->\n```py\n")[1].split("```")[0], names)
    assert summary["interval_basis"] == "design"
    assert (names["lower"], names["upper"]) == pytest.approx((summary["scr_lower"], summary["scr_upper"]), rel=1e-12)
    assert names["lower"] < names["upper"]
