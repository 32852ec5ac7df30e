"""Learning, against brute force on the same scenarios."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from capmodel.capital.figures import Measure
from capmodel.capital.settling import Budget
from capmodel.errors import InputError, RunError, WaitingForResults
from capmodel.formula import Formula
from capmodel.proxies.learning.constants import Constants
from capmodel.proxies.learning.learner import learn
from capmodel.proxies.learning.pool import InMemory
from capmodel.proxies.learning.problem import LearningProblem, Target
from capmodel.proxies.learning.proxy import SAVED_KINDS
from capmodel.proxies.learning.record import MemoryJournal
from capmodel.proxies.saved import _decode, _encode

COUNT = 3_000
MEASURE = Measure.named("order", 0.99, COUNT)
X = dict(zip("abc", np.random.default_rng(0).normal(size=(3, COUNT)), strict=True))


def book(x):
    assets, options = 3 * x["a"] + x["b"] + 0.3 * x["a"] * x["b"], np.maximum(x["c"] - 0.5 * x["a"], 0) - 1
    return {"loss": assets + options, "loss:assets": assets, "loss:options": options}


def plain(x):
    return book(x)["loss"]


def learnt(
    model=book, columns=X, measure=MEASURE, requests=None, runs=None, trips=None, loss=None, journal=None, **options
):
    def value(request):
        if requests is not None:
            requests.append(request)
        result = model(request.columns)
        return result if isinstance(result, dict) else {"loss": result}

    problem = LearningProblem(Target(measure, loss), **options)
    return learn(InMemory(columns), value, problem, Budget(runs, trips), journal=lambda _: journal or MemoryJournal())


@cache
def usual():
    requests = []
    return learnt(requests=requests), requests


def test_the_scr_is_exact_from_few_runs_and_each_is_on_record():
    result, requests = usual()
    rows, truth = np.concatenate([request.rows for request in requests]), plain(X)
    assert (result.figure.value, result.figure.lower, result.figure.upper) == (MEASURE(truth),) * 3
    assert (result.figure.exact, result.stopped, result.noise) == (True, "exact", 0)
    assert result.runs == len(rows) < 200
    assert [request.round for request in requests] == [each.number for each in result.rounds]
    assert (result.record["row"] == rows).all()
    assert sorted(rows[rows >= 0]) == np.flatnonzero(result.valued).tolist()
    assert (result.losses.loss[result.valued] == truth[result.valued]).all()
    assert np.isfinite(result.record["predicted"][result.record["round"] > 1]).all()
    assert np.mean((result.losses.lower <= truth) & (truth <= result.losses.upper)) > 0.99


def test_the_proxy_serves_off_the_scenarios_and_its_components_add_up():
    proxy = usual()[0].proxy
    moves = {"a": np.linspace(-3, 3, 5_000), "b": np.zeros(5_000), "c": np.zeros(5_000)}
    estimate = proxy.estimate(moves)
    assert estimate.loss == pytest.approx(plain(moves), abs=0.02)
    assert estimate.components["options"] == pytest.approx(book(moves)["loss:options"], abs=0.02)
    assert sum(estimate.components.values()) == pytest.approx(estimate.loss, abs=1e-6)
    near_and_far = {"a": np.array([1.0, 12]), "b": np.array([0.0, -12]), "c": np.zeros(2)}
    estimate = proxy.estimate(near_and_far)
    assert estimate.outside.tolist() == [False, True]
    near, far = sum(part.sds[1] for part in proxy.predict(np.array([[1.0, 0, 0], [12, -12, 0]])))
    assert far > 5 * near


def test_a_replay_after_waiting_asks_for_the_same_scenarios_and_gives_the_same_bits():
    def waiting(_):
        raise WaitingForResults("not yet")

    asked = []
    with pytest.raises(WaitingForResults):
        learnt(waiting, requests=asked)
    first, requests = usual()
    assert all((asked[0].columns[name] == requests[0].columns[name]).all() for name in X)
    assert learnt().losses.upper.tobytes() == first.losses.upper.tobytes()


def test_intervals_from_few_runs_cover_and_caps_hold():
    def bumpy(x):
        return plain(x) + np.sin(2 * x["a"] + x["c"]) * np.cos(x["b"])

    results = [learnt(bumpy, runs=50, seed=seed) for seed in range(4)]
    assert sum(each.figure.lower <= MEASURE(bumpy(X)) <= each.figure.upper for each in results) >= 3
    assert 0 < np.median([each.figure.upper - each.figure.lower for each in results]) < 0.4 * MEASURE(bumpy(X))
    for each in results:
        assert (each.runs, each.stopped, each.figure.exact) == (50, "runs spent", False)
        assert each.figure.value == MEASURE(each.losses.loss)


def test_one_trip_is_never_exact_and_says_why():
    result = learnt(trips=1, runs=80)
    assert (len(result.rounds), result.figure.exact) == (1, False)
    assert result.figure.value == pytest.approx(MEASURE(plain(X)), rel=0.01)
    assert result.basis == "posterior"
    assert any("no prediction was tested" in warning for warning in result.warnings)


def test_a_large_set_is_explored_on_a_sample_and_read_from_disk(monkeypatch):
    monkeypatch.setattr("capmodel.proxies.learning.learner.SAMPLE", 500)
    monkeypatch.setattr("capmodel.proxies.learning.pool._MOST_HELD", 0)
    result = learnt()
    assert (result.figure.value, result.figure.exact) == (MEASURE(plain(X)), True)
    assert all(each.lower <= result.figure.value <= each.upper for each in result.rounds)


def test_a_trigger_far_from_the_tail_is_mapped_before_the_scr_is_called_exact():
    def mass_lapse(x):
        return plain(x) + 40 * np.clip(np.minimum(-x["a"] - 1.4, x["b"] - 1.2) / 0.3, 0, 1)

    watch = {"low": Formula("min(-a, b) > 1"), "never": Formula("a > 99")}
    result = learnt(mass_lapse, watch=watch)
    assert result.figure.value == MEASURE(mass_lapse(X)) > 1.02 * MEASURE(plain(X))
    assert result.figure.exact
    assert result.unmapped == 0
    assert any("'never'" in warning for warning in result.warnings)
    short = learnt(mass_lapse, watch=watch, runs=60, trips=1)
    assert short.figure.lower <= result.figure.value <= short.figure.upper
    assert not short.figure.exact


@pytest.mark.parametrize("seed", [5, 7])
def test_a_steep_slope_beyond_a_curved_kink_is_learnt_and_not_kept_as_a_region(seed):
    def burnt_through(x):
        cost = np.exp(-0.2 * x["a"] - 0.1 * x["b"]) * (5 + np.tanh(x["c"])) + 0.3 * x["d"] + 0.2 * np.abs(x["e"])
        return cost + 9 * np.maximum(cost - 9, 0)

    columns = dict(zip("abcde", np.random.default_rng(seed).standard_t(5, size=(5, 6_000)), strict=True))
    measure = Measure.named("order", 0.99, 6_000)
    truth = measure(burnt_through(columns))
    result = learnt(burnt_through, columns, measure, runs=160)
    assert result.figure.lower <= truth <= result.figure.upper < 1.5 * truth
    assert all(len(region.members) < 40 for region in result.proxy.models[0].regions)


def test_a_factor_that_acts_only_with_another_is_found_out():
    def reinsured(x):
        return x["a"] + 0.5 * x["b"] + 8 * np.maximum(x["c"] - 0.7, 0) * (x["d"] < -2.5)

    measure, covered = Measure.named("order", 0.99, 10_000), 0
    for seed in range(5):
        columns = dict(zip("abcd", np.random.default_rng(seed).normal(size=(4, 10_000)), strict=True))
        result, truth = learnt(reinsured, columns, measure, runs=230), measure(reinsured(columns))
        assert (reinsured(columns) != columns["a"] + 0.5 * columns["b"])[result.valued].any()
        assert result.figure.value == pytest.approx(truth, rel=0.02)
        covered += result.figure.lower <= truth <= result.figure.upper
    assert covered >= 4


def test_a_narrow_watched_trigger_that_holds_the_scr_is_mapped_and_settled():
    def within(x, reach):
        return (np.abs(x["b"] - 0.5) < reach) & (np.abs(x["c"] - 0.5) < reach)

    def loss(x):
        return 3 * x["a"] + x["b"] + 0.5 * x["c"] + 40 * within(x, 0.2)

    result = learnt(loss, runs=500, watch={"corner": lambda x: within(x, 0.25)})
    assert (result.figure.value, result.figure.exact) == (pytest.approx(MEASURE(loss(X))), True)
    assert result.figure.value > 35


def test_a_factor_with_no_effect_is_explored_before_the_scr_is_exact_and_is_named():
    result = learnt(lambda x: 3 * x["a"] + x["b"])
    assert result.figure.exact
    probes = result.record["row"][result.record["reason"] == "exploring idle ends"]
    assert len(probes) > 30
    assert np.abs(X["c"][probes]).min() > 1.6
    assert [each for each in result.warnings if "no effect of 'c'." in each]
    assert not [each for each in usual()[0].warnings if "no effect" in each]


def test_a_noisy_model_is_noticed_and_never_exact():
    rng = np.random.default_rng(0)
    result = learnt(lambda x: plain(x) + 0.05 * rng.normal(size=len(x["a"])))
    assert (result.figure.exact, result.stopped) == (False, "no longer helping")
    assert 0.01 < result.noise < 0.15
    assert result.figure.lower < MEASURE(plain(X)) < result.figure.upper
    assert "noise" in result.warnings[0]


def test_a_tolerance_stops_it_sooner():
    def rough(x):
        return plain(x) + 1.5 * np.sin(300 * x["a"] * x["b"])

    result = learnt(rough, tolerance=0.1)
    assert result.stopped == "tolerance"
    assert (
        0.9 * result.figure.value
        <= result.figure.lower
        <= MEASURE(rough(X))
        <= result.figure.upper
        <= 1.1 * result.figure.value
    )


def test_a_saved_proxy_is_a_prior_for_a_book_with_another_factor_and_other_components():
    arrays = {}
    prior = _decode(_encode(usual()[0].proxy, arrays, SAVED_KINDS), arrays, SAVED_KINDS)
    assert prior.loss(X) == pytest.approx(usual()[0].proxy.loss(X), abs=1e-9)

    def later(x):
        old, new = 1.1 * plain(x | {"c": x["c"] - 0.2}), 0.2 * x["d"]
        return {"loss": old + new, "loss:old": old, "loss:new": new}

    columns = X | {"d": np.random.default_rng(1).normal(size=COUNT)}
    result = learnt(later, columns, prior=prior, runs=30)
    assert result.figure.lower <= MEASURE(later(columns)["loss"]) <= result.figure.upper
    assert result.figure.margin < 0.6 * learnt(later, columns, runs=30).figure.margin
    assert result.valuation["loss:new"] == pytest.approx(0.2 * columns["d"], abs=0.1)


def test_a_prior_of_another_book_is_set_aside_with_a_warning():
    result = learnt(lambda x: -plain(x), prior=usual()[0].proxy, runs=60)
    assert result.figure.value == pytest.approx(MEASURE(-plain(X)), rel=0.01)
    assert any("prior did not resemble" in warning for warning in result.warnings)


def test_the_firms_formula_carries_what_few_runs_could_not_learn():
    formula = Formula("3 * a + sin(9 * a * b)")
    result = learnt(lambda x: 1.05 * formula(x) + 0.1 * x["c"], prior=formula, runs=30)
    assert result.figure.value == pytest.approx(MEASURE(1.05 * formula(X) + 0.1 * X["c"]), rel=1e-3)


def test_a_group_loss_and_further_figures_share_the_runs():
    def group(valuation):
        return 0.6 * valuation["loss:assets"] + np.maximum(valuation["loss:options"], 0)

    lower_level = Measure.named("order", 0.9, COUNT)
    targets = {"options": Target(MEASURE, lambda each: each["loss:options"]), "90%": Target(lower_level, group)}
    result, truth = learnt(loss=group, further=targets), book(X)
    assert result.figure.value == MEASURE(group(truth))
    assert result.further["options"].value == MEASURE(truth["loss:options"])
    assert result.further["90%"].value == lower_level(group(truth))
    assert result.runs < 300


@pytest.mark.parametrize(
    "measure",
    [
        Measure.named("custom", 0.99, COUNT, {10: 1.5, 60: -0.5}),
        replace(MEASURE, weights=np.random.default_rng(1).exponential(size=COUNT) * (np.arange(COUNT) % 7 > 0)),
    ],
    ids=["custom", "weighted"],
)
def test_other_measures_are_exact(measure):
    result = learnt(measure=measure)
    assert (result.figure.value, result.figure.exact) == (measure(plain(X)), True)


AWKWARD = {
    "constant": (lambda x: np.full(len(x["a"]), 7.0), X),
    "capped": (lambda x: np.minimum(3 * x["a"], 5), X),
    "huge": (lambda x: 1e10 * x["a"], {"a": X["a"]}),
    "infinite": (lambda x: np.where(x["b"] > 2.7, np.inf, 1e-3 * x["a"]), X),
    "discrete": (lambda x: x["a"] ** 1.5, {"a": np.random.default_rng(0).poisson(3, COUNT) * 1.0}),
    "collinear": (lambda x: x["a"] + x["b"] + x["c"], {"a": X["a"], "b": 2 * X["a"], "c": np.ones(COUNT)}),
    "pareto": (lambda x: x["a"] + x["b"], {"a": X["a"], "b": np.random.default_rng(0).pareto(1.2, COUNT)}),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_losses_and_factors(name):
    model, columns = AWKWARD[name]
    result = learnt(model, columns)
    assert (result.figure.value, result.figure.exact) == (MEASURE(model(columns)), True)
    assert result.runs <= min(400, len(np.unique(columns["a"])) + 3)


def test_a_few_scenarios_are_all_valued_in_one_trip():
    few = {name: values[:15] for name, values in X.items()}
    result = learnt(columns=few, measure=Measure.named("order", 0.8, 15))
    assert (result.figure.value, result.figure.exact, len(result.rounds)) == (np.sort(plain(few))[-3], True, 1)


def test_what_cannot_work_is_refused_before_any_run():
    requests = []
    with pytest.raises(InputError, match="fewer than 13 heavy runs"):
        learnt(requests=requests, runs=12)
    with pytest.raises(InputError, match="'z'"):
        learnt(requests=requests, prior=Formula("a + z"))
    assert requests == []
    with pytest.raises(RunError, match="not a number"):
        learnt(lambda x: x["a"] * np.nan)


def test_a_raised_cap_goes_on_from_the_rounds_that_were_paid_for():
    def bumpy(x):
        return plain(x) + np.sin(2 * x["a"] + x["c"]) * np.cos(x["b"])

    journal, first, second = MemoryJournal(), [], []
    learnt(bumpy, requests=first, runs=50, journal=journal)
    result = learnt(bumpy, requests=second, runs=80, journal=journal)
    assert [each.rows.tolist() for each in second[: len(first)]] == [each.rows.tolist() for each in first]
    assert result.runs == sum(len(each.rows) for each in second) == 80


def test_results_of_other_scenarios_give_a_figure_with_no_new_run_and_say_what_it_rests_on():
    others = 1.4 * np.random.default_rng(5).normal(size=(80, 3))
    result = learnt(runs=0, journal=MemoryJournal(given=others))
    assert (result.basis, result.stopped, result.valued.sum()) == ("posterior", "runs spent", 0)
    assert result.figure.lower <= MEASURE(plain(X)) <= result.figure.upper < 1.02 * result.figure.lower
    assert any("best figure that those results allow" in each for each in result.warnings)


def test_components_that_read_different_factors_are_learnt_better_apart():
    def funds(x):
        parts = {f"loss:{a}": np.exp(0.5 * np.sin(2 * x[a]) * x[b]) for a, b in ("ab", "cd", "ef")}
        return {"loss": sum(parts.values())} | parts

    columns = dict(zip("abcdef", np.random.default_rng(0).normal(size=(6, COUNT)), strict=True))
    results = [
        learnt(funds, columns, runs=120, trips=1, constants=Constants(by_component=apart)) for apart in (True, False)
    ]
    apart, together = (np.abs(each.losses.loss - funds(columns)["loss"]).mean() for each in results)
    assert apart < 0.6 * together


def test_a_total_that_is_more_than_its_components_is_still_learnt():
    result = learnt(lambda x: book(x) | {"loss": plain(x) + x["b"] ** 2})
    assert (result.figure.value, result.figure.exact) == (MEASURE(plain(X) + X["b"] ** 2), True)
    assert set(result.valuation) == {"loss", "loss:assets", "loss:options"}
