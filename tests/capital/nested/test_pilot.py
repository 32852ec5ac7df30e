import numpy as np
import pytest
from scipy import stats

from benchmarks.nested_cases import CASES
from capmodel.capital.nested.estimate import estimate_scr
from capmodel.capital.nested.regression import fit_regression
from capmodel.capital.nested.work import NestedProblem
from capmodel.risks.joint import Risks
from capmodel.risks.marginals.parameters import calibrate


def normals(count):
    return Risks({f"x{at}": calibrate("normal", {}) for at in range(count)})


@pytest.mark.parametrize("seed", range(3))
def test_the_regression_finds_a_kink_a_jump_and_a_product_among_idle_factors(seed):
    def loss(x):
        return 100 + 2 * np.maximum(x[0] - 1, 0) + 3 * (x[1] < -1.37) + x[2] * x[3]

    rng = np.random.default_rng(seed)
    points, fresh = rng.standard_normal((2, 8, 4000))
    regression = fit_regression(points, loss(points) + 0.3 * rng.standard_normal(4000), np.ones(4000))
    assert np.sqrt(np.mean((regression(fresh) - loss(fresh)) ** 2)) < 0.08


def test_one_wild_sample_does_not_bend_the_regression():
    rng = np.random.default_rng(0)
    points = np.sort(rng.standard_normal((1, 4000)))
    losses = points[0] + rng.standard_normal(4000)
    losses[-3] += 100
    assert fit_regression(points, losses, np.ones(4000))(np.array([[3.5]])) == pytest.approx(3.5, abs=0.6)


def test_a_constant_loss_is_its_own_scr():
    found = estimate_scr(NestedProblem(normals(2), lambda f, n, rng: np.full((len(f["x0"]), n), 7.0)), budget=20_000)
    assert found.figures["scr"] == pytest.approx(7.0)
    assert found.figures["es"] == pytest.approx(7.0)


def test_auto_finds_a_tail_that_any_one_of_many_factors_can_reach():
    def inner(factors, count, rng):
        worst = np.max(list(factors.values()), axis=0)
        return worst[:, None] + 2 * rng.standard_normal((len(worst), count))

    found = estimate_scr(NestedProblem(normals(12), inner), budget=400_000).figures
    assert found["ci_lower"] <= stats.norm.ppf(0.995 ** (1 / 12)) <= found["ci_upper"]
    assert found["standard_error"] < 0.04  # uniform nesting's RMSE is about 0.08


def test_an_scr_at_a_whole_payoff_is_not_smeared_by_the_grid():
    def inner(factors, count, rng):
        chance = stats.norm.cdf((factors["x0"] - 1.5) / 0.1)
        return 5.0 * (rng.random((len(chance), count)) < chance[:, None])

    assert estimate_scr(NestedProblem(normals(1), inner), budget=100_000).figures["scr"] == pytest.approx(5, abs=1e-12)


def test_inner_samples_are_not_spent_on_resolving_a_heap():
    found = estimate_scr(CASES["digital"].problem, budget=10**6)
    assert found.levels[1]["inner"] < 200
    assert found.figures["scr"] == pytest.approx(4.99947, abs=0.0006)


@pytest.mark.parametrize("method", ["geometric", "adaptive"])
def test_the_first_level_follows_the_inner_noise_unless_it_is_given(method):
    def first(name, **options):
        case = CASES[name]
        return estimate_scr(case.problem, level=case.level, method=method, budget=300_000, **options).levels[0]["inner"]

    assert first("gj") <= 16
    assert first("gh") >= 64
    assert first("gh", inner=6) == 6
