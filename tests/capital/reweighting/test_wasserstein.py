import numpy as np
import pytest
from scipy import special
from scipy.optimize import minimize

from capmodel.capital.reweighting.statistics import Variable
from capmodel.capital.reweighting.wasserstein import Targets, least_transport, wasserstein_stress
from capmodel.errors import InputError

COUNT = 20_000
NORMAL, EQUAL = special.ndtri((np.arange(COUNT) + 0.5) / COUNT), np.full(COUNT, 1 / COUNT)


def test_a_mean_and_sd_move_a_normal_to_another_normal():
    moved = wasserstein_stress("x", NORMAL, EQUAL, Targets(0.3, 0.8))
    assert moved.least_distance == pytest.approx(np.hypot(0.3, NORMAL.std() - 0.8), rel=1e-7)
    assert moved.distance == pytest.approx(moved.least_distance, rel=0.01)
    ratio = np.exp(NORMAL**2 / 2 - ((NORMAL - 0.3) / 0.8) ** 2 / 2) / 0.8
    assert np.abs(moved.found.weights - ratio).mean() < 0.01


def test_a_raised_shortfall_shifts_the_tail_alone_and_leaves_a_gap():
    variable = Variable(NORMAL)
    target = variable.es(EQUAL, 0.9) + 0.25
    moved = wasserstein_stress("x", NORMAL, EQUAL, Targets(shortfalls={0.9: target}))
    weights, var = moved.found.weights, special.ndtri(0.9)
    assert moved.least_distance == pytest.approx(0.25 * np.sqrt(0.1))
    assert variable.es(EQUAL * weights, 0.9) == pytest.approx(target, rel=1e-10)
    np.testing.assert_allclose(weights[var > NORMAL], 1, atol=1e-6)
    assert not weights[(var + 0.001 < NORMAL) & (var + 0.249 > NORMAL)].any()


@pytest.mark.parametrize(
    ("mean", "sd", "ratios"),
    [(None, None, {0.8: 0.8}), (1.0, None, {0.8: 1.2}), (1.1, 0.9, {0.8: 0.97}), (1.0, 1.1, {0.5: 1.0, 0.9: 1.1})],
)
def test_the_projection_is_a_general_optimisers(mean, sd, ratios):
    x, p = np.sort(np.random.default_rng(0).lognormal(0, 0.5, 20)), np.full(20, 0.05)
    tails = {level: slice(round(20 * level), None) for level in ratios}
    shortfalls = {level: ratio * x[tails[level]].mean() for level, ratio in ratios.items()}
    targets = Targets(mean and mean * x.mean(), sd and sd * x.std(), shortfalls)

    def misses(y):
        moments = [(y.mean(), targets.mean), (y.std(), targets.sd)]
        pairs = [*moments, *((y[tails[level]].mean(), value) for level, value in shortfalls.items())]
        return [found - wanted for found, wanted in pairs if wanted]

    rules = [{"type": "eq", "fun": misses}, {"type": "ineq", "fun": np.diff}]
    plain = minimize(lambda y: ((y - x) ** 2).sum(), x, constraints=rules, tol=1e-12)
    np.testing.assert_allclose(least_transport(x, p, targets).after, plain.x, atol=1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_the_weights_meet_every_target_with_ties_and_uneven_probabilities_in_any_unit(seed):
    rng = np.random.default_rng(seed)
    x = np.round(rng.gamma(4, 1, 3000), seed % 3 * 2) * 10.0 ** rng.integers(-6, 10)
    p, variable = rng.dirichlet(np.full(3000, 5)), Variable(x)
    base = variable.summary(p, 0.9)
    wanted = {key: base[key] * rng.uniform(0.97, 1.03) for key in ("mean", "sd", "es")}
    moved = wasserstein_stress("x", x, p, Targets(wanted["mean"], wanted["sd"], {0.9: wanted["es"]}))
    found = variable.summary(p * moved.found.weights, 0.9)
    assert [found[key] for key in wanted] == pytest.approx(list(wanted.values()), rel=1e-8)
    assert moved.distance >= moved.least_distance


def test_targets_that_no_distribution_or_no_scenario_has_are_refused():
    with pytest.raises(InputError, match="no distribution"):
        wasserstein_stress("x", NORMAL, EQUAL, Targets(1.0, None, {0.9: 0.5}))
    with pytest.raises(InputError, match="too few there"):
        wasserstein_stress("x", NORMAL, EQUAL, Targets(9.0))
