import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from capmodel.capital.figures import Bounded, Measure
from capmodel.capital.targeting import Search, TargetRanks, error_by_scenario_count, value_in_rounds
from capmodel.risks.joint import Risks, Sampler
from capmodel.risks.marginals.parameters import calibrate


def awkward_problem(seed):
    """With ties, infinite losses, infinite bounds and bounds of no width."""
    rng = np.random.default_rng(seed)
    count = rng.integers(1, 60)
    exact = rng.integers(0, 15, count).astype(float)
    lower, upper = exact - rng.integers(0, 5, count), exact + rng.integers(0, 5, count)
    loss = rng.uniform(lower, upper)
    lower[rng.random(count) < 0.1], upper[rng.random(count) < 0.1] = -np.inf, np.inf
    exact[np.isinf(upper) & (rng.random(count) < 0.4)] = np.inf
    return rng, exact, Bounded(loss, lower, upper)


@settings(max_examples=300)
@given(st.integers(0, 10**6), st.sampled_from([None, 1, 4]))
def test_targeting_equals_full_revaluation(seed, batch):
    rng, exact, proxy = awkward_problem(seed)
    first, last = np.sort(rng.integers(1, len(exact) + 1, 2)) if seed % 2 else [rng.integers(1, len(exact) + 1)] * 2
    search, asked = Search(proxy, TargetRanks(first, last)), []
    value_in_rounds(search, lambda rows: asked.extend(rows) or exact[rows], batch=batch)
    for known in vars(search.known).values():
        np.testing.assert_array_equal(np.sort(known)[::-1][first - 1 : last], np.sort(exact)[::-1][first - 1 : last])
    assert len(asked) == len(set(asked))
    assert set(asked) <= set(TargetRanks(first, last).one_shot(proxy))
    assert not search.violated.any()


@given(st.integers(0, 10**6), st.integers(0, 6))
def test_with_weights_and_any_budget_the_interval_holds_the_answer(seed, budget):
    rng, exact, proxy = awkward_problem(seed)
    counts = rng.integers(1, 4, len(exact))
    answer = np.sort(np.repeat(exact, 5 * counts))[-counts.sum()]
    search = Search(proxy, TargetRanks(1, 1, 0.8, counts.astype(float)))
    rounds = value_in_rounds(search, exact.__getitem__, batch=2, budget=budget)
    assert search.valued.sum() <= budget
    assert all(each.lower <= answer <= each.upper for each in rounds)
    assert value_in_rounds(search, exact.__getitem__, batch=2)[-1].lower == answer == search.span()[1]


def test_the_widening_reported_is_just_enough():
    rng = np.random.default_rng(0)
    loss = rng.normal(size=2000)
    exact = loss + rng.uniform(-0.2, 0.2, 2000)
    search = Search(Bounded(loss, loss - 0.1, loss + 0.1), TargetRanks(100, 100))
    value_in_rounds(search, exact.__getitem__, batch=10)
    assert search.widening_needed() == pytest.approx(np.abs(exact - loss)[search.valued].max() / 0.1)


def test_the_best_scenario_count_is_where_the_budget_runs_out():
    gain = calibrate("norminvgauss", {"a": 0.6, "b": -0.2, "loc": 200, "scale": 750})
    sampler = Sampler(Risks({"gain": gain}), 1_000_000, 1)
    loss = -np.concatenate([sampler.block(index)["gain"] for index in range(sampler.blocks)])
    errors = error_by_scenario_count(
        Bounded(loss, loss - 100, loss + 100),
        TargetRanks(5000, 5000),
        Measure.named("order", 0.995, len(loss)),
        17.0,
        1000,
    )
    # Crispin and Kinsley (2022), Figure 2B, find about 1,250,000.
    assert 1_000_000 <= errors["scenarios"][errors["total_error"].argmin()] <= 1_500_000
