"""What the later stages rely on, held over every proxy method."""

import json
import pickle

import numpy as np
import pytest

import capmodel
from capmodel.arrays import take
from capmodel.commands import catalogue
from capmodel.files.store.folder import RunFolder
from capmodel.proxies.registry import METHODS
from capmodel.proxies.saved import load_proxy
from tests.support import kth_largest

# Each is run on the paper's book. These need more than their name.
REGRESSION = "max_total_degree: 1, design: {points: 200}, bounds: {points: 100}, generations: 3"
KEYS = {"learning": "watch: {}", "given": "loss: 0", "chebyshev": "points: 5", "screen": "anchors: 20"}
KEYS["network"] = "layers: [8], networks: 2, steps: 200, design: {points: 200}, bounds: {points: 100}"


@pytest.mark.parametrize("method", [name for each in METHODS for name in each.choices("method")])
def test_a_method_keeps_the_contract(job, method):
    job.example("matching-paper")
    common = ("risks.scenarios=2000", "model.injection_penalty=0.2", "target_exact={batch: 200}")
    job.run("simulate", *common, "proxy=null", out="brute")
    truth = job.table("simulate/losses", out="brute")["loss"]
    summary = job.run("target-exact", *common, f"proxy={{method: {method}, {KEYS.get(method, REGRESSION)}}}")
    assert summary["exact"]
    assert summary["scr"] == pytest.approx(kth_largest(truth, 0.995), rel=1e-9)

    bound, scenarios = job.table("bound/losses"), job.table("simulate/scenarios")
    assert ((bound["lower"] <= bound["loss"]) & (bound["loss"] <= bound["upper"])).all()
    assert np.mean((bound["lower"] - 1e-9 <= truth) & (truth <= bound["upper"] + 1e-9)) > 0.99
    if parts := [values for name, values in bound.items() if name.startswith("loss:")]:
        np.testing.assert_allclose(sum(parts), bound["loss"], atol=1e-8)

    # The saved proxy gives the same losses: from the public API, in a worker, and in any batch.
    rows = np.array([1500, 3, 77])
    few = take({name: values for name, values in scenarios.items() if name != "scenario"}, rows)
    np.testing.assert_allclose(capmodel.open_run(job.out).proxy_loss(few), bound["loss"][rows], atol=1e-8)
    proxy = pickle.loads(pickle.dumps(load_proxy(RunFolder.open(job.out))))
    narrow, wide = (proxy.estimate(few, method="certified", prudence=each) for each in (1.0, 2.0))
    np.testing.assert_allclose(narrow.loss, bound["loss"][rows], atol=1e-8)
    assert ((wide.lower <= narrow.lower + 1e-9) & (narrow.upper <= wide.upper + 1e-9)).all()

    # Every typed result is read back whole.
    for stage, result in catalogue().results(RunFolder.open(job.out)).items():
        assert {"stage": stage} | result.to_summary() == json.loads((job.out / stage / "summary.json").read_text())
        assert list(result.lines())
