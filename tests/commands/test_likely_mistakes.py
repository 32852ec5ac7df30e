"""Inputs that are well formed, and would give a plausible wrong figure if they passed in silence."""

import numpy as np
import pytest

from tests.support import TWO_NORMALS, parquet_bytes

SUM = "model: {type: formula, loss: a + b}"


@pytest.fixture
def fitted(job):
    a, b = np.random.default_rng(0).uniform(-4, 4, (2, 200))
    job.csv("fit.csv", a=a, b=b, x=a, y=b, loss=a + b, both=a + b, funds=1000 - a - b)
    job.config(TWO_NORMALS, "proxy: {method: ols, max_total_degree: 1, data: fit.csv}")
    return job


def test_a_total_among_its_components_is_not_counted_twice(fitted):
    assert "count the others twice" in fitted.refusal("bound", "proxy.target=[x, y, loss]")
    assert "'both' is the sum of the others" in str(fitted.run("attribute", "proxy.target=[x, y, both]")["warnings"])
    fitted.config(TWO_NORMALS, "model: {type: formula, components: {x: a, y: b, Total: a + b}}")
    assert "count twice" in fitted.refusal("simulate")
    fitted.write("m.py", "def loss(f):\n    return {'x': f['a'], 'y': f['b'], 'total': f['a'] + f['b']}")
    found = fitted.run("simulate", "model={type: python, function: m.py:loss}")
    assert found["scr"] == fitted.run("simulate", "model={type: formula, loss: a + b}")["scr"]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (["proxy.target=funds"], "base_own_funds"),
        (["validate.data=fit.csv"], "was fitted on"),
        (["capital={estimator: custom, weights: {20: 1, 21: 1}}"], "add up to 2"),
        (["capital.level=0.005"], "0.995"),
    ],
)
def test_a_likely_mistake_gets_a_warning(fitted, changes, words):
    assert words not in str(fitted.run("run")["warnings"])
    assert words in str(fitted.attempt("run", *changes).json["warnings"])


def test_validation_losses_are_not_taken_for_own_funds(fitted):
    changes = ["proxy.target=funds", "proxy.base_own_funds=1000", "validate={data: fit.csv, target: loss}"]
    assert fitted.run("validate", *changes)["mae"] < 1e-9


@pytest.mark.parametrize("floor", [-0.5, -1.5])
def test_a_log_link_on_results_far_below_its_floor_is_refused(fitted, floor):
    assert "`floor`" in fitted.refusal("proxy-fit", "proxy.link=log", f"proxy.floor={floor}")


@pytest.mark.parametrize(
    ("name", "column", "values", "words"),
    [
        ("liabilities.csv", "amount", -np.arange(50.0, 55), "as positive"),
        ("curve.csv", "discount_factor", np.full(5, 0.02), "spot rates"),
    ],
)
def test_a_books_table_in_another_convention_is_refused(job, name, column, values, words):
    job.example("matching-paper").csv(name, year=np.arange(1, 6), **{column: values})
    assert words in job.refusal("check")


def test_rolling_forward_into_the_same_folder_changes_nothing(fitted):
    fitted.run("run")
    before = parquet_bytes(fitted.out), (fitted.out / "run.json").read_bytes()
    assert "own folder" in fitted.refusal("run", "roll_forward.run=out", "seed=2")
    assert (parquet_bytes(fitted.out), (fitted.out / "run.json").read_bytes()) == before


def test_a_base_loss_that_rolling_forward_drops_is_named_with_the_overlay_that_keeps_it(job):
    job.config(TWO_NORMALS, "model: {type: formula, loss: 0.15 + a + b}", "proxy: {method: ols, max_total_degree: 1}")
    old = job.run("bound", out="old")
    assert "{base_loss: 0.15}" in str(job.attempt("bound", "roll_forward.run=old").json["warnings"])
    kept = job.run("bound", "roll_forward={run: old, overlays: {base_loss: 0.15}}")
    assert kept["scr"] == pytest.approx(old["scr"])
    assert "base_loss" not in str(kept["warnings"])


def test_the_triggers_of_a_roll_forward_honour_scenario_weights(job):
    job.config(TWO_NORMALS, SUM, "proxy: {method: ols, max_total_degree: 1}")
    job.run("proxy-fit", out="old")
    a = np.linspace(-6, 9, 3001)
    job.csv("rows.csv", a=a, b=0 * a, weight=np.exp(-a * a / 2))
    job.config("risks: {file: rows.csv}", "model: {type: formula, loss: a + b + 0.2}", "roll_forward: {run: old}")
    job.attempt("roll-forward")
    reach, _, error = job.table("roll-forward/triggers")["value"]
    assert (reach, error) == pytest.approx((2.5758 / 4.7534, 0.2 / 2.5758), rel=0.01)


@pytest.mark.parametrize("route", ["wrapper", "sys.path"])
def test_an_edit_to_code_that_the_model_reaches_indirectly_is_noticed(job, route):
    job.write("run.sh", 'exec python3 lib/value.py "$1" "$2"\n')
    job.write("m.py", "import sys\nsys.path.insert(0, 'lib')\nfrom par import K\nloss = lambda f: K * f['a']")
    job.write(
        "lib/value.py",
        """
        import csv, sys
        from par import K
        rows = "".join(f"{row['scenario']},{K * float(row['a'])}\\n" for row in csv.DictReader(open(sys.argv[1])))
        open(sys.argv[2], "w").write("scenario,loss\\n" + rows)
        """,
    )
    command = 'model: {type: command, command: [sh, run.sh, "{scenarios}", "{results}"]}'
    job.config(TWO_NORMALS, command if route == "wrapper" else "model: {type: python, function: m.py:loss}")
    job.write("lib/par.py", "K = 1")
    first = job.run("simulate")["scr"]
    job.write("lib/par.py", "K = 10")
    assert job.run("simulate")["scr"] == pytest.approx(10 * first)


def test_the_verdict_of_check_counts_every_warning_that_it_gave(job):
    job.config(
        "risks: {scenarios: 100, factors: {a: {dist: normal, mean: 9, sd: 1}}}", "model: {type: formula, loss: a}"
    )
    (warning,) = job.run("check")["warnings"]
    assert "the base scenario has a at 0" in warning
    assert "but 1 warning" in job.cli("check", "config.yaml").out
