"""Models that return own funds, take parameters, or value one scenario at a time."""

import numpy as np
import pytest

from capmodel.commands import catalogue
from capmodel.parallel import Pool
from tests.support import TWO_NORMALS, kth_largest, read_csv

SMALL = TWO_NORMALS.replace("4000", "400") + "  base: {a: 0.5}\n"
SCALAR = """
import math
def value(f, volume=1, floor=None):
    open("calls.txt", "a").write(repr(f) + "\\n")
    return {"assets": 800 + 30 * f["a"], "liabilities": -volume * 200 * math.exp(f["b"] / 10)}
"""
SCRIPT = """
import csv, math, sys
with open(sys.argv[2], "w") as out:
    print("scenario,Own Funds", file=out)
    for row in csv.DictReader(open(sys.argv[1])):
        funds = 800 + 30 * float(row["a"]) - float(sys.argv[3]) * 200 * math.exp(float(row["b"]) / 10)
        print(row["scenario"], funds, sep=",", file=out)
"""
MODELS = {
    "python": "type: python, function: firm.py:value, vectorised: false",
    "command": 'type: command, command: ["{python}", value.py, "{scenarios}", "{results}", "{volume}"]',
    "handoff": "type: handoff, requests: asked, results: back",
}


def own_funds(a, b, volume=1.1):
    return 800 + 30 * a - volume * 200 * np.exp(b / 10)


def configure(job, kind, *more):
    job.write("firm.py", SCALAR)
    job.write("value.py", SCRIPT)
    job.config(SMALL, f"model: {{{MODELS[kind]}, returns: own_funds, parameters: {{volume: 110%}}}}", *more)


@pytest.mark.parametrize("kind", MODELS)
def test_losses_are_measured_from_the_base_scenario_in_the_same_trip(job, kind):
    configure(job, kind)
    if kind == "handoff":
        assert "scenario, own_funds" in job.attempt("simulate").err
        rows = read_csv(job.out / "waiting.csv")
        funds = [own_funds(*(float(row[name]) for name in ("a", "b", "volume"))) for row in rows]
        job.csv("back/all.csv", scenario=[row["scenario"] for row in rows], own_funds=funds)
    summary = job.run("simulate")
    scenarios = job.table("simulate/scenarios")
    losses = own_funds(0.5, 0) - own_funds(scenarios["a"], scenarios["b"])
    np.testing.assert_allclose(job.table("simulate/losses")["loss"], losses, atol=1e-10)
    assert summary["scr"] == pytest.approx(kth_largest(losses, 0.995))
    assert job.manifest("simulate")["new_heavy_runs"] == 401


def test_components_of_own_funds_become_components_of_the_loss(job):
    configure(job, "python")
    job.run("simulate")
    np.testing.assert_allclose(
        job.table("simulate/losses")["loss:assets"], 30 * (0.5 - job.table("simulate/scenarios")["a"]), atol=1e-10
    )
    calls = (job.folder / "calls.txt").read_text().splitlines()
    assert (calls[0], len(calls), len(set(calls))) == ("{'a': 0.5, 'b': 0.0}", 401, 401)


def test_base_own_funds_are_offered_by_component_and_serve_a_direct_valuation(job):
    configure(job, "python")
    heavy = catalogue().context(catalogue().load(job.folder / "config.yaml"), job.out, Pool()).models.heavy
    stressed = {"a": np.array([-1.0]), "b": np.zeros(1)}
    assert heavy.value(stressed)["loss"] == heavy.model.direct()(stressed)["loss"] == 45
    base = heavy.base_own_funds()
    assert (base.total, heavy.paid) == (pytest.approx(595), 2)
    assert base.components == pytest.approx({"assets": 815, "liabilities": -220})


def test_a_new_base_costs_one_run_and_a_new_parameter_costs_all(job):
    configure(job, "python")
    first = job.run("simulate")["scr"]
    assert job.run("simulate", "risks.base.a=1")["scr"] == pytest.approx(first + 15)
    assert job.manifest("simulate")["new_heavy_runs"] == 1
    assert job.run("simulate", "model.parameters.volume=2")["scr"] != first
    assert job.manifest("simulate")["new_heavy_runs"] == 401


def test_parameters_arrive_typed(job):
    job.write("firm.py", "def value(f, **given):\n    open('given.txt', 'w').write(repr(given))\n    return f['a']")
    parameters = "{n: 1_000, rate: 5%, on: true, code: 007, basis: NO, curve: [1, 2.5], by: {x: -1}}"
    job.config(SMALL, f"model: {{type: python, function: firm.py:value, parameters: {parameters}}}")
    job.run("simulate")
    assert (job.folder / "given.txt").read_text() == (
        "{'basis': 'NO', 'by': {'x': -1}, 'code': '007', 'curve': [1, 2.5], 'n': 1000, 'on': True, 'rate': 0.05}"
    )


@pytest.mark.parametrize(
    ("kind", "change", "words"),
    [
        ("python", "model.parameters.volme=1", "unexpected keyword argument 'volme'"),
        ("python", "model.nested=true", "`returns` has no effect"),
        ("command", "model.parameters.lapse=1", 'has no effect. Put "{lapse}"'),
        ("command", "model.parameters.volume=[1, 2]", "one number or word"),
        ("handoff", "model.parameters.a=1", "already has a column"),
    ],
)
def test_a_setting_that_cannot_reach_the_model_is_refused_by_check(job, kind, change, words):
    configure(job, kind)
    assert words in job.refusal("check", change)


def test_a_doubtful_base_is_said_to_move_the_scr(job):
    configure(job, "python")
    summary = job.run("simulate", "risks.factors.b={dist: lognormal, mean: 1, sd: 0.1}")
    assert any("so the SCR are measured from there" in each for each in summary["warnings"])


def test_noise_in_the_base_scenario_is_inside_the_intervals_even_with_few_runs(job):
    configure(job, "python", "proxy: {method: learning}\nspend: {runs: 20}")
    job.write("firm.py", "import random\ndef value(f, volume):\n    return 30 * f['a'] + random.gauss(0, 1)")
    margin = job.run("proxy-fit")["noise_effect"]["base_margins"]["loss"]
    figures = job.run("bound")
    assert figures["own_funds_upper"] - figures["own_funds"] == pytest.approx(margin)
    assert figures["scr_upper"] - figures["scr"] >= margin > 0
