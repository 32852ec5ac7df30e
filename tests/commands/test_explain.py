"""`diff --explain` when factors come, go or are renamed, and when it must rest on a surrogate."""

import numpy as np
import pytest

import capmodel
from capmodel.errors import InputError

LAYER = """
import numpy as np
def loss(f):  # an equity position, and a layer that is hit with probability 0.35%
    return 10 * f["a"] + np.clip(10 * (f["b"] - 2.7), 0, 3)
"""


def simulated(job, out, names, correlation, model, sds=None):
    factors = ", ".join(f"{name}: {{dist: normal, mean: 0, sd: {(sds or {}).get(name, 1)}}}" for name in names)
    job.config(f"risks: {{factors: {{{factors}}}, copula: {{correlation: {correlation}}}}}\nmodel: {model}")
    return job.run("simulate", out=out)["scr"]


def formula(text):
    return f"{{type: formula, loss: {text}}}"


def explained(job):
    rows = job.cli("diff", "old", "new", "--explain", "--json").json["waterfall"]
    return {row["step"]: row for row in rows}


def changes(job):
    return {step: row["change"] for step, row in explained(job).items() if abs(row["change"]) > 1e-9}


@pytest.mark.parametrize("sides", [("old", "new"), ("new", "old")], ids=["removed", "added"])
def test_a_factor_that_comes_or_goes_is_a_change_of_model(job, sides):
    scrs = {
        sides[0]: simulated(job, sides[0], "abc", [[1], [0.5, 1], [0, 0, 1]], formula("a + b + 3 * c")),
        sides[1]: simulated(job, sides[1], "ab", [[1], [0.5, 1]], formula("a + b")),
    }
    assert abs(scrs["new"] - scrs["old"]) == pytest.approx(4.42, abs=0.01)
    assert changes(job) == pytest.approx({"model or proxy": scrs["new"] - scrs["old"]})


def test_a_removed_factor_stays_until_the_dependence_has_changed(job):
    old = simulated(job, "old", "abc", [[1], [0.5, 1], [0, 0, 1]], formula("a + b + 3 * c"))
    middle = simulated(job, "middle", "abc", [[1], [0.9, 1], [0, 0, 1]], formula("a + b + 3 * c"))
    new = simulated(job, "new", "ab", [[1], [0.9, 1]], formula("a + b"))
    assert changes(job) == pytest.approx({"dependence": middle - old, "model or proxy": new - middle})


@pytest.mark.parametrize(
    ("names", "loss"),
    [("az", "a + 2 * z"), ("ba", "a + 2 * b"), ("za", "a + 2 * z")],
    ids=["renamed", "reordered", "both"],
)
def test_the_same_risks_written_otherwise_change_only_the_draws(job, names, loss):
    old = simulated(job, "old", "ab", [[1], [0.5, 1]], formula("a + 2 * b"))
    new = simulated(job, "new", names, [[1], [0.5, 1]], formula(loss))
    assert changes(job) == pytest.approx({"sampling": new - old})


A, B, C = np.random.default_rng(1).normal(size=(3, 2000))


def imported(job, out, loss, **columns):
    job.csv("scenarios.csv", **columns)
    job.config(f"risks: {{file: scenarios.csv}}\nmodel: {formula(loss)}")
    return job.run("simulate", out=out)["scr"]


@pytest.mark.parametrize(
    ("loss", "columns", "scale", "factors"),
    [
        ("a", {}, 1, "b removed"),
        ("a + 2 * z", {"z": B}, 1, "b renamed z"),
        ("a + 3 * z", {"z": B}, 2, "b renamed z"),
        ("a + 2 * b + c", {"b": B, "c": C}, 2, "c added"),
    ],
)
def test_imported_factors_that_come_go_or_are_renamed(job, loss, columns, scale, factors):
    old = imported(job, "old", "a + 2 * b", a=A, b=B)
    middle = imported(job, "middle", "a + 2 * b", a=scale * A, b=B)
    new = imported(job, "new", loss, a=scale * A, **columns)
    rows = explained(job)
    assert rows["risk calibration"]["change"] == pytest.approx(middle - old)
    assert rows["model or proxy"]["change"] == pytest.approx(new - middle)
    assert rows["model or proxy"]["factors"] == factors


def test_an_imported_factor_cannot_go_while_the_others_change(job):
    imported(job, "old", "a + 2 * b", a=A, b=B)
    imported(job, "new", "a", a=2 * A)
    with pytest.raises(InputError, match="cannot tell the removal of b"):
        capmodel.diff(job.folder / "old", job.folder / "new", explain=True)


def test_steps_from_a_surrogate_have_intervals_that_hold(job):
    job.write("model.py", LAYER)
    model = "{type: python, function: model.py:loss}"
    old = simulated(job, "old", "ab", [[1], [0, 1]], model)
    middle = simulated(job, "middle", "ab", [[1], [0, 1]], model, {"b": 2})
    new = simulated(job, "new", "ab", [[1], [0.1, 1]], model, {"b": 2})
    rows = explained(job)
    for step, truth, printed in (("risk calibration", middle - old, 0.434), ("dependence", new - middle, 0.156)):
        assert truth == pytest.approx(printed, abs=0.001)
        assert rows[step]["lower"] <= truth <= rows[step]["upper"]
        assert rows[step]["change"] == pytest.approx(truth, abs=0.03)


def test_a_changed_file_is_named(job):
    model = "{type: python, function: model.py:loss}"
    for out, text in (("old", LAYER), ("new", LAYER.replace("10 * f", "11 * f"))):
        job.write("model.py", text)
        simulated(job, out, "ab", [[1], [0, 1]], model)
    assert explained(job)["model or proxy"]["files"] == "model.py"
