"""A stochastic model, against the same model without noise."""

from functools import cache

import numpy as np
import pytest

from capmodel.capital.figures import Measure
from capmodel.capital.settling import Budget
from capmodel.proxies.learning.constants import Constants
from capmodel.proxies.learning.learner import learn
from capmodel.proxies.learning.noise import ComponentNoise
from capmodel.proxies.learning.pool import InMemory
from capmodel.proxies.learning.problem import BaseScenario, LearningProblem, Target
from capmodel.proxies.learning.record import BASE_REPEAT, Batch, MemoryJournal, Plan, RunRecord

COUNT = 3_000
MEASURE = Measure.named("order", 0.99, COUNT)
X = dict(zip("ab", np.random.default_rng(0).normal(size=(2, COUNT)), strict=True))


def plain(x):
    return 3 * x["a"] + x["b"] + 0.3 * x["a"] * x["b"]


TRUTH = MEASURE(plain(X))


def learnt(model, budget=Budget(150), *, base=True, journal=None, columns=X):  # noqa: B008
    problem = LearningProblem(Target(MEASURE), base=BaseScenario(np.zeros(2)) if base else None)
    journal = journal or MemoryJournal()
    return learn(InMemory(columns), lambda request: model(request.columns), problem, budget, journal=lambda _: journal)


def noisy(shift=0.0, sd=0.4):
    """`shift` is the noise of the first base run."""
    rng = np.random.default_rng(1)
    return lambda x: {"loss": plain(x) + shift + sd * rng.normal(size=len(x["a"]))}


@cache
def shifted():
    journal = MemoryJournal()
    return learnt(noisy(0.8), journal=journal), journal


def test_the_first_base_runs_noise_is_measured_by_a_fifth_of_the_runs_and_taken_off():
    result, journal = shifted()
    effect, copies = result.noise_effect, result.record["reason"] == BASE_REPEAT
    assert (result.runs, copies.sum(), effect.base_runs) == (150, 29, 30)
    values = np.vstack([batch.values for batch in journal.written])[copies]
    assert len(np.unique(values, axis=0)) == 29
    assert np.abs(values).max() < 1e-6
    assert effect.base_offsets["loss"] == pytest.approx(result.record["result"][copies].sum() / 30)
    assert effect.base_margins["loss"] == pytest.approx(2.05 * 0.4 / np.sqrt(30), rel=0.3)
    assert result.figure.lower < TRUTH < result.figure.upper < TRUTH + 0.6
    assert all(each.lower < TRUTH < each.upper for each in result.rounds[1:])
    assert result.figure.margin > effect.base_margins["loss"]
    assert (result.basis, result.figure.exact, effect.share > 0.5) == ("posterior", False, True)
    assert result.noise == pytest.approx(0.4, rel=0.25)


def test_a_valued_scenario_keeps_the_proxys_forecast_and_is_not_drawn_again():
    result, rows = shifted()[0], shifted()[0].record["row"]
    drawn = rows[rows >= 0]
    assert len(set(drawn)) == len(drawn) == result.valued.sum()
    assert np.std((result.losses.loss - plain(X))[drawn]) < 0.4 / 2
    assert (result.losses.lower < result.losses.upper).all()
    np.testing.assert_allclose(result.valuation["loss"], result.losses.loss)


def test_runs_reach_the_far_tail_so_that_its_bend_is_not_lost_in_the_noise():
    rng = np.random.default_rng(4)

    def convex(x):
        return plain(x) + 3 * np.maximum(x["a"] - 2.5, 0) ** 2

    result = learnt(lambda x: {"loss": convex(x) + 0.4 * rng.normal(size=len(x["a"]))})
    worst = np.argsort(-convex(X))[:10]
    assert result.valued[worst].sum() >= 5
    assert (convex(X) <= result.losses.upper)[worst].all()
    assert result.shortfall.lower < np.sort(convex(X))[-30:].mean() < result.shortfall.upper


def test_slight_noise_keeps_the_designs_interval_and_takes_few_runs_for_the_base():
    noise = noisy(0.002, 0.002)

    def rough(x):
        return 0.3 * np.sin(9 * x["a"] * x["b"])

    result = learnt(lambda x: {"loss": noise(x)["loss"] + rough(x)}, Budget(110))
    assert (result.basis, result.figure.exact) == ("design", False)
    assert result.figure.lower < MEASURE(plain(X) + rough(X)) < result.figure.upper
    assert result.noise_effect.base_runs < 12


def test_with_one_trip_the_interval_holds_a_whole_runs_noise_for_the_base():
    result = learnt(noisy(0.8), Budget(60, 1))
    assert result.noise_effect.base_runs == 1
    assert result.figure.lower < TRUTH < result.figure.upper


def test_a_component_with_no_noise_is_not_smoothed():
    rng = np.random.default_rng(2)

    def model(x):
        parts = {"loss:assets": 3 * x["a"], "loss:options": x["b"] + 0.4 * rng.normal(size=len(x["a"]))}
        return {"loss": sum(parts.values()), **parts}

    result = learnt(model, Budget(70))
    assert np.abs(result.valuation["loss:assets"] - 3 * X["a"]).max() < 0.01
    assert result.noise_effect.base_margins["loss:assets"] < 1e-6 < result.noise_effect.base_margins["loss:options"]


@pytest.mark.parametrize(("base", "runs_with_error"), [(False, 1), (True, 2)])
def test_a_stated_error_that_repeats_do_not_show_is_in_the_interval_whole(base, runs_with_error):
    result = learnt(lambda x: {"loss": plain(x), "standard_error": np.full(len(x["a"]), 0.3)}, Budget(), base=base)
    assert (result.figure.value, result.figure.exact, result.basis) == (TRUTH, False, "stated")
    assert result.figure.margin == pytest.approx(1.96 * 0.3 * np.sqrt(runs_with_error), rel=1e-3)
    assert result.noise == pytest.approx(0.3)
    assert BASE_REPEAT not in result.record["reason"]
    assert "fixed seed" in result.warnings[0]


def test_a_stated_error_that_cannot_be_tested_is_taken_as_fresh_with_a_warning():
    whole, model = {name: np.round(5 * each) for name, each in X.items()}, noisy()
    result = learnt(lambda x: model(x) | {"standard_error": np.full(len(x["a"]), 0.4)}, Budget(40), columns=whole)
    assert result.noise_effect.base_margins["loss"] == pytest.approx(1.96 * 0.4, rel=1e-3)
    assert any("No scenario was repeated" in each for each in result.warnings)


def test_the_deviations_of_repeats_hold_their_sum_of_squares():
    values, results = np.array([0.0, 5, 1e-9, 2e-9, 9, 5 + 1e-9])[:, None], np.array([1.0, 7, 4, 2, 0, 8])
    record = RunRecord()
    record.add(Batch(1, Plan(6), values, *np.zeros((3, 6))), {"loss": results}, None)
    rows, deviations = record.repeat_deviations(record.valuation())
    assert rows.tolist() == [2, 3, 5]
    assert np.square(deviations["loss"]).sum() == pytest.approx(3 * np.var([1, 4, 2]) + 2 * np.var([7, 8]))


def test_the_noise_model_finds_how_the_variance_grows():
    rng = np.random.default_rng(3)
    levels = rng.normal(size=4_000)
    errors = np.exp((1.5 + 0.8 * levels) / 2) * rng.normal(size=4_000)
    noise = ComponentNoise(np.ones(4_000), levels)
    for _ in range(12):
        noise = noise.improved(np.square(errors / noise.standard_errors), np.ones(4_000), Constants())
    np.testing.assert_allclose(noise.theta, [1.5, 0.8], atol=0.07)
