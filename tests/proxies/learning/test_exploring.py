"""Exploring, the pool that it draws from, and reading a measure from masses."""

import numpy as np
import pytest

from capmodel.capital.estimators import LEstimator, value_at_risk
from capmodel.capital.figures import Measure
from capmodel.errors import InputError
from capmodel.proxies.learning import pool
from capmodel.proxies.learning.depths import Depths
from capmodel.proxies.learning.exploring import POINTED, Explorer, explore
from capmodel.proxies.learning.pool import InMemory


def correlated(count, seed=0):
    common, *own = np.random.default_rng(seed).normal(size=(5, count))
    return {f"x{at}": 0.8 * common + 0.6 * each for at, each in enumerate(own)}


def test_each_scenario_is_drawn_as_often_as_its_chance_says():
    explorer = Explorer(pool.survey(InMemory(correlated(300)), None, None, {}))
    rng, drawn = np.random.default_rng(0), np.zeros(300)
    for _ in range(1_000):
        members, _, _ = explorer.draw({place: 20 * share for place, share in POINTED.items()}, rng)
        assert len(members) == 20
        drawn[members] += 1
    assert explorer.effort.min() > 0
    assert np.abs((drawn - explorer.effort) / np.sqrt(explorer.effort)).max() < 4.5


def test_a_corner_where_risks_move_together_is_met_far_more_often_than_by_plain_draws():
    columns = correlated(20_000)
    corner = np.min(list(columns.values()), axis=0) > 1.9
    found = explore(InMemory(columns), 200, seed=1)
    assert corner[found.rows].mean() > 15 * corner.mean()
    assert (corner[found.rows] / found.probabilities).sum() == pytest.approx(corner.sum(), rel=0.5)
    assert found.missed["principal ends"] < found.missed["anywhere"] < 0.2


def test_a_tiny_watched_region_is_explored_though_only_a_sample_is_held(monkeypatch):
    monkeypatch.setattr("capmodel.proxies.learning.exploring.SAMPLE", 1_000)
    columns = correlated(20_000)
    inside = np.abs(columns["x0"]) < 5e-4
    found = explore(InMemory(columns), 90, seed=1, watch={"still": lambda x: np.abs(x["x0"]) < 5e-4})
    assert inside[found.rows].sum() == inside.sum() > 0
    assert found.missed["watch:still"] == 0


def test_even_draws_may_miss_a_region_of_three_over_their_number():
    explorer = Explorer(pool.survey(InMemory(correlated(5_000)), None, None, {}))
    explorer.draw({"anywhere": 100}, np.random.default_rng(0))
    assert explorer.missed()["anywhere"] == pytest.approx(0.03, rel=0.01)


@pytest.mark.parametrize("held", [0, 10**6])
def test_equal_scenarios_are_one_member_whether_held_or_read_again(held, monkeypatch):
    monkeypatch.setattr(pool, "_MOST_HELD", held)
    monkeypatch.setattr("capmodel.proxies.learning.pool.BLOCK", 64)
    values = np.random.default_rng(0).poisson(3, (500, 2)) * 1.0
    found = pool.survey(InMemory({"a": values[:, 0], "b": values[:, 1]}), None, None, {})
    members = np.vstack([block for _, block in found.blocks()])
    distinct, counts = np.unique(values, axis=0, return_counts=True)
    order = np.lexsort(members.T[::-1])
    assert (members[order] == distinct).all()
    assert (found.mass[order] == counts).all()
    assert (found.spread(found.take(np.arange(len(found)))) == values).all()


def test_a_factor_that_is_not_finite_is_named():
    with pytest.raises(InputError, match="'b' is inf in scenario 1"):
        explore(InMemory({"a": np.zeros(2), "b": np.array([0, np.inf])}), 1, seed=0)


@pytest.mark.parametrize("seed", range(3))
def test_a_measure_read_from_masses_is_that_of_the_repeated_losses(seed):
    rng = np.random.default_rng(seed)
    losses, counts = rng.normal(size=400), rng.integers(1, 1 + 3 * seed + 1, 400)
    whole = np.repeat(losses, counts)
    for measure in (
        Measure.named("order", 0.97, len(whole)),
        Measure.named("harrell-davis", 0.9, len(whole)),
        Measure.named("custom", 0.9, len(whole), {2: 1.5, 90: -0.5}),
    ):
        assert Depths.of(measure, counts)(losses, counts * 1.0) == pytest.approx(measure(whole))
    weights = rng.exponential(size=400)
    weighted = Measure(0.95, LEstimator.order(0.95, 400), weights)
    assert Depths.of(weighted, weights)(losses, weights) == value_at_risk(losses, 0.95, weights=weights)
