"""roll-forward and diff."""

import shutil

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import capmodel
from tests.support import TWO_NORMALS

FITTED = "proxy: {method: ols, max_total_degree: 3, design: {points: 40}, bounds: {points: 30}}"
OLD = "model: {type: formula, components: {life: 4 * a + a * b + a * b ** 2, market: 3 * b + b ** 3}}"
# a has moved by 0.3, and b's market stands 10% higher. Life is up by a fifth, and an overlay is held.
A, B = "(a + 0.3)", "(1.1 * (1 + b) - 1)"
LIFE, MARKET = f"4 * {A} + {A} * {B} + {A} * {B} ** 2 - 1.233", f"3 * {B} + {B} ** 3 - 0.301"
NEW = f"model: {{type: formula, loss: 1.2 * ({LIFE}) + {MARKET} + 0.5 * a}}"
ROLL = """
roll_forward:
  run: old
  moves: {a: {shift: 0.3}, b: {scale: 1.1}}
  volumes: {life: 1.2}
  overlays: {hedge: 0.5 * a}
"""


@pytest.fixture
def rolled(job):
    job.config(TWO_NORMALS, OLD, FITTED)
    job.run("proxy-fit", out="old")
    job.config(TWO_NORMALS, NEW, FITTED, ROLL)
    return job


def test_rolling_an_exact_polynomial_forward_equals_refitting_it(rolled):
    found = rolled.run("run", "validate.points=20")
    refitted = rolled.run("target-exact", "roll_forward=null", out="fresh")
    np.testing.assert_allclose(
        rolled.table("bound/losses")["loss"], rolled.table("bound/losses", "fresh")["loss"], atol=1e-9
    )
    assert (found["exact"], found["scr"]) == (True, refitted["scr"])
    assert capmodel.open_run(rolled.out).proxy_loss({"a": 0, "b": 0}) == pytest.approx(0, abs=1e-10)


@pytest.mark.parametrize(
    ("change", "trigger"),
    [
        ("roll_forward.moves.a.limit=0.2", "market move"),
        ("risks.factors.b.sd=2", "1-in-200"),
        ("roll_forward.volumes.life=3", "back-test"),
    ],
)
def test_a_breached_trigger_is_exit_1(rolled, change, trigger):
    (failure,) = rolled.run("roll-forward", change, code=1)["failures"]
    assert trigger in failure


def test_old_bounds_are_not_trusted_without_a_back_test(rolled):
    found = rolled.run("bound", "roll_forward.back_test.points=0")
    assert (found["scr_lower"], found["scr_upper"], found["bounds"]) == (None, None, "none")


def test_a_wrong_roll_widens_the_bounds_so_that_the_scr_is_still_exact(rolled):
    found = rolled.run("target-exact", "roll_forward.moves.a.shift=0.2")
    assert found["scr"] == rolled.run("simulate", "roll_forward=null", "proxy=null", out="full")["scr"]


CORRELATED = TWO_NORMALS + "  copula: {correlation: [[1], [0.2, 1]]}\n"
MODELS = {
    "formula": "model: {type: formula, loss: 2 * a + b + 0.1 * a * b}",
    "valued": "model: {type: python, function: heavy.py:loss}",
    "proxied": f"model: {{type: python, function: heavy.py:loss}}\n{FITTED}",
}


def waterfall(job, old="old", new="new"):
    outcome = job.cli("diff", old, new, "--explain", "--json", "--debug")
    assert outcome.code == 1, outcome.err
    steps = {row["step"]: row["change"] for row in outcome.json["waterfall"]}
    assert sum(steps.values()) == pytest.approx(outcome.json["figures"][0]["change"])
    return steps


@pytest.mark.parametrize("model", MODELS)
def test_each_cause_shows_under_its_own_step_and_nowhere_else(job, model):
    job.write("heavy.py", "def loss(f):\n    return 2 * f['a'] + f['b'] + 0.1 * f['a'] * f['b']")
    job.config(CORRELATED, MODELS[model])
    causes = {
        "sampling": ["seed=2"],
        "risk calibration": ["risks.factors.a.sd=1.2"],
        "dependence": ["risks.copula.correlation=[[1], [0.6, 1]]"],
        "capital measure": ["capital.level=0.99"],
        "model or proxy": ["model={type: formula, loss: 3 * a}"],
    }
    stage, changes, expected = "target-exact" if model == "proxied" else "simulate", [], {}
    scr = job.run(stage, out="old")["scr"]
    job.run(stage, *causes["risk calibration"], out="new")
    assert [step for step, change in waterfall(job).items() if change] == ["risk calibration"]

    for step, change in causes.items():
        changes += change
        following = job.run(stage, *changes, out="new")["scr"]
        expected[step], scr = following - scr, following
    (job.folder / "archive").mkdir()
    for name in ("old", "new"):
        shutil.move(job.folder / name, job.folder / "archive")
    for name in ("heavy.py", "config.yaml"):
        (job.folder / name).unlink()
    assert waterfall(job, "archive/old", "archive/new") == pytest.approx(expected, abs=1e-6)


def test_diff_gates_on_the_tolerance_and_writes_what_changed(job):
    job.config(TWO_NORMALS, OLD, FITTED.replace("ols", "stepwise"))
    job.run("bound", out="old")
    job.run("bound", out="same")
    job.run("bound", "model.components.market=3.06 * b + b ** 3 + 0.01 * a ** 2", out="new")
    assert [
        job.cli("diff", *each).code for each in (("old", "same"), ("old", "new"), ("old", "new", "--tolerance", 0.05))
    ] == [0, 1, 0]
    outcome = job.cli("diff", "old", "new", "--out", "change")
    assert "model.components.market" in outcome.out
    assert [(row["proxy"], row["term"]) for row in job.rows("form", "change", change="added")] == [("market", "P2(a)")]
    assert job.rows("tables", "change", table="bound/losses")[0]["cells_changed"] > 4000
    assert "What changed" in (job.folder / "change" / "diff.html").read_text()


def test_two_parquet_files_are_compared_by_their_keys(job):
    def compare(old, new, *flags):
        for name, columns in (("old", old), ("new", new)):
            pq.write_table(pa.table(columns), job.folder / f"{name}.parquet")
        return job.cli("diff", "old.parquet", "new.parquet", "--json", "--debug", *flags)

    old = {"scenario": [1, 2, 3], "loss": [10.0, np.inf, None]}
    assert compare(old, {"scenario": [3, 1, 2], "loss": [None, 10.0, np.inf]}).code == 0
    moved = {"scenario": [3, 2, 1], "loss": [None, np.inf, 10.5]}
    assert [compare(old, moved, "--tolerance", each).code for each in (0.04, 0.06)] == [1, 0]
    assert compare(old, moved).json["changes"] == [
        {"table": "new", "key": "scenario=1", "column": "loss", "old": "10", "new": "10.5", "change": 0.5}
    ]
    reshaped = compare(
        {"kind": ["a", "a", "b"], "x1": [1, 2, 3]},
        {"kind": ["c", "a", "a"], "x1": [0, 1, 2], "x2": [0, 0, 0]},
        "--tolerance",
        9,
    )
    found = reshaped.json["tables"][0]
    assert (
        reshaped.code,
        found["rows_added"],
        found["rows_removed"],
        found["columns_added"],
        found["cells_changed"],
    ) == (1, 1, 1, "x2", 0)
