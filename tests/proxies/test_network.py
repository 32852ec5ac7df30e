"""Networks: their mathematics against slow plain versions, and their use wherever a regression serves."""

import numpy as np
import pytest

import capmodel
from capmodel.proxies.regression.fitters.networks import NetworkOptions, fit_networks, train
from capmodel.proxies.regression.network import Layers
from tests.support import TWO_NORMALS, kth_largest

QUICK = NetworkOptions(layers=(12,), networks=2, steps=500)
KEYS = "layers: [8], networks: 2, steps: 500, penalty: 1e-6"


def hinged(unit):
    return unit[0] + 3 * np.maximum(unit[0] + unit[1] - 0.3, 0)


def test_the_outputs_are_the_plain_formulas_and_the_gradient_is_their_slope():
    rng = np.random.default_rng(0)
    shapes = [(3, 4), (4, 5), (5, 1)]
    layers = Layers(*(tuple(rng.normal(size=(2, rows or into, out)) for into, out in shapes) for rows in (0, 1)))
    inputs, errors = rng.normal(size=(7, 3)), rng.normal(size=(2, 7))
    outputs, *inner = layers.forward(inputs)
    plain = inputs
    for weights, biases in zip(layers.weights, layers.biases, strict=True):
        z = plain @ weights[1] + biases[1]
        plain = (z + np.sqrt(z**2 + 1)) / 2
    np.testing.assert_allclose(outputs[1], z[:, 0])

    def objective(flat):
        return (layers.viewing(flat).forward(inputs)[0] * errors).sum(axis=1)

    flat = layers.flat()
    slopes = [(objective(flat + step) - objective(flat - step)) / 2e-6 for step in 1e-6 * np.eye(flat.shape[1])]
    np.testing.assert_allclose(layers.gradient(errors, *inner).flat(), np.transpose(slopes), atol=1e-6)


def test_the_fit_does_not_depend_on_the_units_or_mind_a_factor_that_never_moves():
    unit = np.vstack([np.random.default_rng(1).uniform(-1, 1, (2, 300)), np.full(300, 0.1)])
    plain = train(unit, hinged(unit), np.ones(300), [1e-6], QUICK)
    scaled = train(unit / 1000 + 0.5, 1e9 * hinged(unit) + 1e11, np.full(300, 1e-18), [1e-6], QUICK)
    np.testing.assert_allclose((scaled(unit / 1000 + 0.5) - 1e11) / 1e9, plain(unit), atol=1e-3)


@pytest.mark.parametrize("known", [True, False])
def test_weights_for_uneven_noise_bring_it_closer(known):
    rng = np.random.default_rng(2)
    unit = rng.uniform(-1, 1, (3, 1500))
    noise = 0.3 * np.exp(2.5 * unit[2])
    values = unit[0] + noise * rng.normal(size=1500)
    equal, _ = fit_networks(unit, values, None, "equal", QUICK)
    weighted, was = fit_networks(unit, values, noise if known else None, "variance", QUICK)
    assert was and np.std(weighted(unit) - unit[0]) < 0.8 * np.std(equal(unit) - unit[0])


def test_a_linear_loss_is_fitted_exactly():
    unit = np.random.default_rng(5).uniform(0, 1, (3, 40))
    fitted, _ = fit_networks(unit, 7 + [1, -2, 0] @ unit, None, "auto", NetworkOptions((4,), 1, 5))
    np.testing.assert_allclose(fitted(3 * unit), 7 + [3, -6, 0] @ unit, atol=1e-10)


@pytest.mark.parametrize(("factors", "noise", "wrong"), [(8, 1.0, 1e-8), (2, 0.0, 1e-1)])
def test_the_chosen_penalty_beats_one_that_overfits_noise_and_one_that_flattens_exact_results(factors, noise, wrong):
    rng = np.random.default_rng(3)
    unit, unseen = rng.uniform(-1, 1, (factors, 100)), rng.uniform(-1, 1, (factors, 1000))
    values, options = hinged(unit) + noise * rng.normal(size=100), NetworkOptions((12, 12), 2, 700)
    fits = (
        fit_networks(unit, values, None, "equal", options)[0],
        train(unit, values, np.ones(100), [wrong] * 2, options),
    )
    chosen, other = (np.std(each(unseen) - hinged(unseen)) for each in fits)
    assert chosen < 0.7 * other


def test_a_log_link_stays_above_its_floor_and_is_unbiased_for_results_that_are_often_at_it():
    def mean(unit):
        return 5 + np.exp(2 * unit[0])

    rng = np.random.default_rng(4)
    unit = rng.uniform(-1, 1, (2, 4000))
    options = NetworkOptions((6,), 2, 500, penalty=1e-4, floor=5.0)
    fitted, _ = fit_networks(unit, 5.0 + rng.poisson(mean(unit) - 5), None, "equal", options)
    assert np.sqrt(np.mean((fitted(unit) - mean(unit)) ** 2)) < 0.15 and fitted(10 * unit).min() >= 5


FIRM = """
import numpy as np
def value(f):
    return {"life": 10 * f["a"] + 8 * np.maximum(f["a"] + f["b"], 0), "general": 6 * f["b"]}
"""
MODEL = "model: {type: python, function: firm.py:value}"
PROXY = f"proxy: {{method: network, {KEYS}, design: {{type: risks, points: 300}}, bounds: {{points: 90}}}}"


def losses(job, out="out"):
    a, b = (job.table("simulate/scenarios", out=out)[name] for name in "ab")
    return {"life": 10 * a + 8 * np.maximum(a + b, 0), "general": 6 * b}


def test_it_is_compared_bounds_each_entity_and_is_validated_and_targeted(job):
    job.write("firm.py", FIRM)
    sheet = "balance_sheet: {entities: {one: {components: [life]}, two: {components: [general]}}}"
    job.config(TWO_NORMALS, MODEL, PROXY, sheet, "validate: {points: 40, gate: []}", "target_exact: {}")
    compare = "proxy.compare=[{method: ols, max_total_degree: 1}]"
    summary = job.run("target-exact", compare)
    truth = losses(job)
    assert summary["exact"] and summary["scr"] == pytest.approx(kth_largest(sum(truth.values()), 0.995))
    for entity, part in zip(job.run("bound", compare)["entities"], truth.values(), strict=True):
        assert entity["scr_lower"] <= kth_largest(part, 0.995) <= entity["scr_upper"] < np.inf
    network, line = job.rows("proxy-fit/comparison")
    assert (network["fitter"], network["terms"]) == ("network", 0) and network["rmse"] < line["rmse"] / 2
    job.run("validate", compare)
    tested = {row["test"] for row in job.rows("validate/tests") if row["passed"] is not None}
    assert {"overfitting", "scr_sensitivity"} <= tested


def test_it_gives_the_same_bytes_on_any_jobs_rolls_forward_and_serves_as_a_prior(job):
    job.write("firm.py", FIRM)
    job.config(TWO_NORMALS, "model: {type: formula, loss: '10 * a + 8 * max(a + b, 0)'}", PROXY)
    job.run("proxy-fit")
    job.run("proxy-fit", out="two", jobs=2)
    assert len({(job.folder / out / "proxy-fit/proxy.json").read_bytes() for out in ("out", "two")}) == 1

    job.run(
        "roll-forward",
        "roll_forward={run: out, moves: {a: {shift: 0.5}}, volumes: {loss: 2}, back_test: {points: 0}}",
        out="later",
    )
    a, b = np.array([0.0, 1.0, -2.0]), np.array([0.0, 0.3, 1.0])
    before = capmodel.open_run(job.out).proxy_loss({"a": a + 0.5, "b": b})
    after = capmodel.open_run(job.folder / "later").proxy_loss({"a": a, "b": b})
    np.testing.assert_allclose(after, 2 * (before - before[0]), atol=1e-9)

    job.config(TWO_NORMALS, MODEL, "proxy: {method: learning, prior: out}", "spend: {runs: 25}")
    learnt = job.run("proxy-fit", out="learnt")
    assert learnt["scr"] == pytest.approx(kth_largest(sum(losses(job, "learnt").values()), 0.995), rel=0.02)

    job.config(TWO_NORMALS, MODEL, "proxy: {method: ols, form: out}")
    assert "is a network, which has no terms" in job.refusal("proxy-fit", out="form")


@pytest.mark.parametrize(("keys", "idle"), [("network, max_degree: 2", "max_degree"), ("ols, networks: 1", "networks")])
def test_a_key_for_the_other_kind_of_fit_is_said_to_have_no_effect(job, keys, idle):
    job.config(TWO_NORMALS, "model: {type: formula, loss: a + b}", f"proxy: {{method: {keys}}}")
    assert f"`proxy.{idle}` has no effect" in job.cli("check", "config.yaml").err
