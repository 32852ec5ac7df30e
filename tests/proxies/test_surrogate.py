import numpy as np
import pytest

from capmodel.arrays import take
from capmodel.proxies.surrogate import check_surrogate, surrogate_rows


def draw(count, seed, correlation=0.0):
    a, other = np.random.default_rng(seed).standard_normal((2, count))
    return {"a": a, "b": correlation * a + np.sqrt(1 - correlation**2) * other}


def checked(function, scenarios):
    return check_surrogate(lambda rows: take(scenarios, rows), function(scenarios))


def cliff(factors):
    return factors["a"] + factors["b"] + 3 * (np.minimum(factors["a"], factors["b"]) > 1.5)


def test_bounds_hold_in_the_tail_of_fresh_scenarios():
    surrogate, fresh = checked(cliff, draw(20_000, 0)), draw(100_000, 1)
    tail = take(fresh, cliff(fresh) > np.quantile(cliff(fresh), 0.99))
    found, truth = surrogate.as_cheap_loss().estimate(tail), cliff(tail)
    assert np.mean(np.abs(found.loss - truth) > 2 * surrogate.rmse) > 0.5
    assert np.mean((found.lower <= truth) & (truth <= found.upper)) > 0.98
    assert np.isfinite(found.upper).mean() > 0.9
    assert not surrogate.exact


def test_there_is_no_bound_where_no_scenario_has_been():
    surrogate = checked(lambda factors: factors["a"] * factors["b"], draw(5_000, 0, correlation=0.95))
    margin = surrogate.margin({"a": np.array([2.0, 2.0, 9.0]), "b": np.array([2.0, 0.0, 9.0])})
    assert surrogate.exact
    assert margin.tolist() == [pytest.approx(0, abs=1e-9), np.inf, np.inf]


def test_its_scenarios_do_not_fall_in_step_with_a_pattern():
    rows = surrogate_rows(np.random.default_rng(0).standard_normal(2**18))
    assert np.bincount(rows % 4).min() > len(rows) / 5
