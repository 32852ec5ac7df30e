import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from capmodel.capital.nested.estimate import METHODS, _rates, estimate_scr
from capmodel.capital.nested.moments import Stratum, invert, make_grid, moment_sums
from capmodel.capital.nested.work import NestedProblem, batch_means
from capmodel.models.builtin.put import PutModel
from capmodel.risks.joint import Risks
from capmodel.risks.marginals.parameters import calibrate, calibrate_discrete

PUTS = [("long", 100, 17.698521), ("short", 100, 27.763726), ("long", 200, 57.349052), ("short", 200, 48.430643)]


def normals(*names):
    return Risks({name: calibrate("normal", {}) for name in names})


def put_model(position="long", strike=100):
    return PutModel(position, 100, strike, 0.3, 5, 0.02, 0.05)


def put(*arguments):
    return NestedProblem(normals("equity"), put_model(*arguments).inner)


def two_sided(factors, count, rng):
    """The square of a standard normal, so the tail lies at both ends of one direction in five."""
    direction = (factors["a"] + factors["b"] + factors["c"] - factors["d"]) / 2
    return direction[:, None] ** 2 + (3 + np.abs(factors["e"]))[:, None] * rng.standard_normal((len(direction), count))


@given(st.integers(0, 10**6))
def test_the_moment_sums_are_the_plain_sums(seed):
    rng = np.random.default_rng(seed)
    grid, values = make_grid(0.1, 1.0), np.round(rng.normal(size=(30, 3)), 1)
    coefficients, weights = rng.normal(size=3), rng.uniform(size=30)
    found, points = Stratum.of(moment_sums(grid, values, coefficients, weights)), slice(700, 1700, 50)
    gaps = values[None] - grid[points, None, None]
    terms = (gaps > 0) @ coefficients * weights
    np.testing.assert_allclose(found.mean[points], terms.mean(axis=1), atol=1e-12)
    np.testing.assert_allclose(found.variance[points], terms.var(axis=1), atol=1e-12)
    np.testing.assert_allclose(found.kurtosis[points], stats.kurtosis(terms, axis=1, fisher=False), rtol=1e-7)
    excesses = np.maximum(gaps, 0) @ coefficients * weights
    np.testing.assert_allclose(found.excess[points], excesses.mean(axis=1), atol=1e-12)
    np.testing.assert_allclose(found.excess_variance[points], excesses.var(axis=1), atol=1e-10)


def test_a_curve_that_is_not_monotone_is_inverted_by_rearrangement():
    assert invert(np.arange(5.0), np.array([1, 0, 1, 0, 0.0]), 0.5) == pytest.approx(1.5)


def test_inner_samples_are_asked_for_in_bounded_pieces():
    drawn = []

    def inner(factors, count, rng):
        drawn.append(rng.normal(5, 2, (1, count)))
        return drawn[-1]

    means, variance = batch_means(inner, {"a": np.zeros(1)}, 1, 4, 100_001, np.random.default_rng(0))
    assert len(drawn) == 2
    np.testing.assert_allclose(means[0], np.hstack(drawn).reshape(4, -1).mean(axis=1))
    assert variance[0] == pytest.approx(np.hstack(drawn).var(ddof=1))


@pytest.mark.parametrize(("position", "strike", "truth"), PUTS)
@pytest.mark.parametrize("method", METHODS)
def test_every_method_reaches_the_closed_forms(method, position, strike, truth):
    found = estimate_scr(put(position, strike), method=method, budget=20_000_000, threshold=truth, seed=1).figures
    assert found["cost"] <= 20_000_000
    assert found["scr"] == pytest.approx(truth, rel=0.002 if method == "auto" else 0.03)
    assert abs(found["scr"] - truth) < 3 * found["rmse"]
    assert found["probability"] == pytest.approx(0.005, abs=found["probability_upper"] - found["probability_lower"])


@pytest.mark.parametrize(
    ("problem", "truth", "largest_rmse"),
    [(put(), 17.698521, 0.15), (NestedProblem(normals(*"abcde"), two_sided), stats.chi2.isf(0.005, 1), 0.12)],
    ids=["put", "two-sided"],
)
def test_auto_covers_the_truth_and_beats_uniform_nesting_at_ten_times_the_budget(problem, truth, largest_rmse):
    runs = [estimate_scr(problem, budget=400_000, seed=seed).figures for seed in range(30)]
    assert np.sqrt(np.mean([(each["scr"] - truth) ** 2 for each in runs])) < largest_rmse
    assert sum(each["ci_lower"] <= truth <= each["ci_upper"] for each in runs) >= 27


def test_expected_shortfall_is_the_integral_of_the_closed_form():
    model = put_model("short")
    tail = integrate.quad(lambda z: model.closed_form({"equity": z}) * stats.norm.pdf(z), -9, stats.norm.ppf(0.005))[0]
    found = estimate_scr(put("short"), budget=4_000_000).figures
    assert found["es"] == pytest.approx(tail / 0.005, abs=4 * found["es_standard_error"])
    assert found["es_standard_error"] < 0.1


def test_a_tolerance_is_met_and_a_cap_is_kept():
    found = estimate_scr(put(), tolerance=0.02).figures
    assert found["rmse"] <= 0.02
    assert found["scr"] == pytest.approx(17.698521, abs=0.06)
    capped = estimate_scr(put(), tolerance=0.001, budget=500_000)
    assert capped.figures["cost"] <= 500_000
    assert "budget ran out" in capped.warnings[-1]


def test_antithetic_levels_have_less_variance_and_the_rates_are_the_theorys():
    plain, antithetic = (
        estimate_scr(put("short"), method="geometric", budget=60_000_000, inner=32, antithetic=each)
        for each in (False, True)
    )
    assert antithetic.levels[1]["variance"] < 0.7 * plain.levels[1]["variance"]
    assert antithetic.figures["cost_rate"] == pytest.approx(1)
    assert antithetic.figures["variance_rate"] == pytest.approx(0.6, abs=0.25)
    assert antithetic.figures["mean_rate"] == pytest.approx(1, abs=0.5)


@pytest.mark.parametrize("method", METHODS)
def test_a_small_budget_is_warned_of(method):
    found = estimate_scr(put(), method=method, budget=10_000)
    assert "too small" in " ".join(found.warnings)
    assert np.isnan(found.figures["es_ci_upper"]) == ("expected shortfall" in " ".join(found.warnings))


def test_rates_that_contradict_the_method_are_warned_of():
    levels = [{"level": at, "mean": 1e-3, "variance": 1e-3, "samples": 10**6, "cost": 2**at} for at in (1, 2, 3)]
    assert len(_rates(levels)[1]) == 2


@pytest.mark.parametrize("method", METHODS)
def test_a_model_with_no_inner_noise_and_a_cap_on_the_loss(method):
    problem = NestedProblem(normals("a"), lambda f, n, rng: np.repeat(np.minimum(f["a"], 2.0)[:, None], n, axis=1))
    found = estimate_scr(problem, method=method, budget=1_000_000).figures
    assert found["ci_lower"] <= 2.0 <= found["ci_upper"]
    assert found["scr"] == pytest.approx(2.0, abs=0.02)


def noisy(loss):
    def inner(factors, count, rng):
        return loss(factors)[:, None] + rng.standard_normal((len(factors["a"]), count))

    return inner


@pytest.mark.parametrize(
    ("loss", "truth", "method", "budget"),
    [
        (lambda f: np.minimum(f["a"], 2), 2.0, "auto", 10**6),
        (lambda f: np.minimum(f["a"], 2.4) + np.maximum(f["a"] - 2.75, 0), 2.4, "auto", 10**6),
    ],
    ids=["cap", "layer"],
)
def test_a_loss_that_is_not_smooth_at_the_scr_gets_a_warning_and_an_interval_that_covers(loss, truth, method, budget):
    found = estimate_scr(NestedProblem(normals("a"), noisy(loss)), method=method, budget=budget)
    assert found.figures["ci_lower"] <= truth <= found.figures["ci_upper"]
    assert "blurs the loss" in str(found.warnings)


@pytest.mark.parametrize("method", ["auto", "nested"])
def test_a_jump_just_beyond_the_scr_is_located_and_the_interval_covers(method):
    problem = NestedProblem(normals("a"), noisy(lambda f: f["a"] + 50 * (f["a"] > 2.65)))
    found = estimate_scr(problem, method=method, budget=4 * 10**6).figures
    assert found["ci_lower"] <= 2.575829 <= found["ci_upper"]
    assert found["scr"] == pytest.approx(2.575829, abs=0.08)


def test_a_threshold_that_nothing_was_seen_to_pass_keeps_an_honest_upper_limit():
    problem = NestedProblem(normals("a", "b"), noisy(lambda f: f["a"] + 50 * (np.abs(f["b"] - 1) < 2e-4)))
    found = estimate_scr(problem, budget=10**6, threshold=20, seed=3)
    assert found.figures["probability_upper"] >= 4e-4 * stats.norm.pdf(1)


@pytest.mark.parametrize(("slope", "truth"), [(0, 80), (30, None)])
def test_a_loss_that_follows_only_a_count_has_an_interval_that_reaches_its_step(slope, truth):
    def inner(factors, count, rng):
        loss = 10 * factors["n"] + slope * factors["x"]
        return loss[:, None] + 60 * rng.standard_normal((len(loss), count))

    risks = Risks({"n": calibrate_discrete("poisson", {"mu": 3.05}), "x": calibrate("normal", {})})
    found = estimate_scr(NestedProblem(risks, inner), budget=200_000)
    assert any("blurs the loss" in each for each in found.warnings) == (truth is not None)
    assert truth is None or found.figures["ci_lower"] < truth < found.figures["ci_upper"]
