"""Profit and loss attribution, against shares and percentiles worked out by hand."""

import numpy as np
import pytest

from tests.support import TWO_NORMALS

FORMULA = "model: {type: formula, loss: 3 * a + b + 2 * a * b}"
OUTCOME = "outcome: {factors: {a: 1, b: -0.5}, loss: 2.25}"
SHARES = {"a": 2.5, "b": -1.0, "(unexplained)": 0.75}  # each factor takes half of the product
MODEL = """
def value(f):
    with open("calls.txt", "a") as calls:
        calls.write("x" * len(f["a"]))
    return 3 * f["a"] + f["b"] + 2 * f["a"] * f["b"]
"""


def losses(job, table="outcome"):
    return {row["name"]: row["loss"] for row in job.rows(f"attribute/{table}")}


def test_the_years_loss_is_split_and_placed_in_the_forecast(job):
    job.config(TWO_NORMALS, FORMULA, OUTCOME, "categories: {all: {x: [a], y: [b]}}")
    summary = job.run("run")
    assert losses(job) == pytest.approx(SHARES)
    assert losses(job, "outcome_categories") == pytest.approx(
        {"all": 1.5, "all/x": 2.5, "all/y": -1, "(unexplained)": 0.75}
    )
    chance = np.mean(job.table("simulate/losses")["loss"] < 2.25)
    assert summary["outcome_percentile"] == summary["stages"]["attribute"]["outcome_percentile"] == chance
    assert summary["outcome_percentile_error"] == pytest.approx(np.sqrt(chance * (1 - chance) / 4000))
    assert "Profit and loss attribution" in (job.out / "report.html").read_text()


@pytest.mark.parametrize("text", ["Factor;Move\nA;100%\nb;-0,5\n", "a,b\n1,-0.5\n"])
def test_the_moves_may_come_from_a_table(job, text):
    job.write("moves.csv", text)
    job.config(TWO_NORMALS, FORMULA, "outcome: {factors: moves.csv, loss: 2.25}")
    job.run("attribute")
    assert losses(job) == pytest.approx(SHARES)


def test_a_column_that_is_no_move_is_named_and_can_be_ignored(job):
    job.write("moves.csv", "date,a,b\n2026-12-31,1,-0.5\n")
    job.config(TWO_NORMALS, FORMULA, "outcome: {factors: {file: moves.csv}, loss: 2.25}")
    assert "'date' is not a risk factor" in (message := job.refusal("check"))
    assert "`ignore`" in message
    job.run("attribute", "outcome.factors.ignore=[date]")
    assert losses(job) == pytest.approx(SHARES)


def test_many_factors_are_split_by_sampled_orders(job):
    names = [f"x{at}" for at in range(12)]
    factors = ", ".join(f"{name}: {{dist: normal, mean: 0, sd: 1}}" for name in names)
    moves = ", ".join(f"{name}: 1" for name in names)
    model = f"model: {{type: formula, loss: {' + '.join(names)} + 3 * x0 * x1 * x2}}"
    job.config(
        f"risks: {{scenarios: 200, factors: {{{factors}}}}}", model, f"outcome: {{factors: {{{moves}}}, loss: 9}}"
    )
    job.run("attribute")
    found = job.table("attribute/outcome")
    assert found["loss"].sum() == pytest.approx(9)
    assert (np.abs(found["loss"] - [2, 2, 2, *[1] * 9, -6]) <= 3 * found["standard_error"] + 1e-9).all()
    assert 0 < found["standard_error"].max() < 0.1


def test_under_spend_one_heavy_run_confirms_it(job):
    job.write("model.py", MODEL)
    proxy = (
        "proxy: {method: given, loss: 3 * a + b, lower: 3 * a + b - 3 * abs(a * b), upper: 3 * a + b + 3 * abs(a * b)}"
    )
    job.config(TWO_NORMALS.replace("4000", "400"), "model: {type: python, function: model.py:value}", proxy, OUTCOME)
    assert job.run("attribute")["outcome_modelled"] == 2.5
    paid = (job.folder / "calls.txt").stat().st_size
    summary = job.run("attribute", "spend.runs=1000")
    assert (summary["outcome_modelled"], summary["outcome_basis"]) == (1.5, "confirmed")
    assert (job.folder / "calls.txt").stat().st_size == paid + 1 == summary["heavy_runs_in_all_stages"]
    assert losses(job) == pytest.approx({"a": 3, "b": -0.5, "(proxy error)": -1, "(unexplained)": 0.75})


def test_last_years_run_is_the_forecast_and_history_shows_both(job):
    job.config(TWO_NORMALS, FORMULA, OUTCOME, "valuation_date: 2026-12-31")
    for size in (1, 4):  # the forecast is read again once it has changed
        job.run("simulate", "outcome=null", "valuation_date=2025-12-31", f"model.loss={size} * a", out="runs/old")
        summary = job.run("attribute", "outcome.forecast=runs/old", out="runs/new")
        forecast = job.table("simulate/losses", "runs/old")["loss"]
        assert summary["outcome_percentile"] == np.mean(forecast < 2.25)
    outcome = job.cli("history", "runs", "--out", "past")
    assert "unexplained" in outcome.out
    _, year = job.rows("history", "past")
    assert (year["outcome_loss"], year["outcome_modelled"]) == (2.25, 1.5)
    assert year["forecast_upper"] == pytest.approx(np.quantile(forecast, 0.95), rel=0.01)
    assert "Outcomes against forecasts" in (job.folder / "past" / "history.html").read_text()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("outcome.factors.aa=1", "outcome.factors.aa: 'aa' is not a risk factor"),
        ("outcome.factors=moves.csv", "moves.csv: 'c' is not a risk factor"),
        ("outcome.forecast=nowhere", "is not a run folder"),
    ],
)
def test_a_bad_outcome_is_refused_before_any_run(job, change, words):
    job.write("moves.csv", "factor,move\na,1\nc,2\n")
    job.config(TWO_NORMALS, FORMULA, OUTCOME)
    for command in ("check", "run"):
        assert words in job.refusal(command, change)
    assert not job.out.exists()
