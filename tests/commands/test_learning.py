"""`proxy: {method: learning}` through the command line. Its mathematics is tested in tests/proxies/learning."""

import numpy as np
import pytest

import capmodel
from tests.support import TWO_NORMALS, kth_largest, parquet_bytes

MODEL = """
import os
import numpy as np
def loss(f):
    with open("calls.txt", "a") as calls:
        calls.write("x" * len(f["a"]))
    if os.path.exists("fail") and os.path.getsize("calls.txt") > 70:
        raise KeyboardInterrupt
    return {"bonds": 10 * f["a"], "option": 4 * np.maximum(f["b"], 0) + f["a"] * f["b"]}
"""


@pytest.fixture
def firm(job):
    job.write("model.py", MODEL)
    job.config(TWO_NORMALS, "model: {type: python, function: model.py:loss}\nproxy: {method: learning}")
    return job


def truth(job, out="out"):
    scenarios = job.table("simulate/scenarios", out)
    a, b = scenarios["a"], scenarios["b"]
    return {"bonds": 10 * a, "option": 4 * np.maximum(b, 0) + a * b}


def test_it_gives_the_scr_of_brute_force_and_the_later_stages_work_from_it(firm):
    summary = firm.run("run", "validate={points: 30}", "stress.stresses.up={variable: option, mean: {ratio: 1.2}}")
    parts = truth(firm)
    assert (summary["bounds"], summary["exact"]) == ("learned", True)
    assert summary["scr_lower"] == summary["scr_upper"] == summary["scr"] == kth_largest(sum(parts.values()), 0.995)
    assert summary["heavy_runs"] == (firm.folder / "calls.txt").stat().st_size < 500
    for name, values in parts.items():
        standalone = firm.rows("attribute/capital", kind="component", name=name)[0]["standalone"]
        assert standalone == pytest.approx(kth_largest(values, 0.995), rel=0.05)
    assert {"total", "bonds", "option"} == set(firm.table("validate/tests")["component"])
    record = firm.table("proxy-fit/valued")
    assert np.isfinite(record["proxy"][record["round"] > 1]).all()
    assert "Each result was predicted first" in (firm.out / "report.html").read_text()
    assert not list(firm.out.rglob("*.pkl"))


def test_it_resumes_to_the_same_bytes_on_any_number_of_jobs(firm):
    firm.run("target-exact", "spend.runs=120", out="calm")
    calls = firm.folder / "calls.txt"
    whole = calls.stat().st_size
    calls.unlink()
    firm.write("fail", "")
    assert firm.attempt("target-exact", "spend.runs=120").code == 130
    (firm.folder / "fail").unlink()
    calls.unlink()
    firm.run("target-exact", "spend.runs=120", jobs=2)
    assert 0 < calls.stat().st_size < whole
    assert parquet_bytes(firm.out) == parquet_bytes(firm.folder / "calm")


def test_a_prior_is_an_earlier_run_or_a_formula(firm):
    firm.run("proxy-fit", out="last")
    for prior in ("last", "{loss: '10 * a + 4 * max(b, 0) + a * b'}"):
        summary = firm.run("target-exact", "seed=2", "spend.runs=40", f"proxy.prior={prior}")
        assert summary["scr"] == pytest.approx(kth_largest(sum(truth(firm).values()), 0.995), rel=2e-3)
        assert capmodel.open_run(firm.out).proxy_loss({"a": 1.0, "b": 1.0})[0] == pytest.approx(15, rel=0.05)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("proxy.prior={loss: c}", "proxy.prior: the formula uses 'c'"),
        ("proxy.prior=nowhere", "nowhere"),
        ("proxy.watch.jump=bb > 1", "proxy.watch.jump: the formula uses 'bb'"),
        ("proxy.tolerance=5", "proxy.tolerance"),
        ("model={type: put}", "not nested"),
    ],
)
def test_bad_settings_are_refused_before_any_run(firm, change, words):
    assert words in firm.refusal("run", change)
    assert not (firm.folder / "calls.txt").exists()


def test_keys_that_it_does_not_use_are_reported(firm):
    warnings = firm.run("target-exact", "spend.runs=40", "bound.prudence=2", "target_exact.budget=5")["warnings"]
    assert sum("has no effect" in each for each in warnings) == 2
