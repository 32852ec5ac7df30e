from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.stats.mstats import hdquantiles

from capmodel.capital.estimators import LEstimator, ascending, expected_shortfall, ranked, tail_rank, value_at_risk
from capmodel.capital.figures import Bounded, Measure
from capmodel.capital.sampling_error import bootstrap_standard_error, confidence_interval
from capmodel.risks.joint import Risks, Sampler
from capmodel.risks.marginals.parameters import calibrate
from tests.support import kth_largest


def test_pitfall_6_the_rank_is_exact():
    assert (tail_rank(0.995, 1_000_000), tail_rank(0.7, 15), tail_rank(0.9, 10), tail_rank(0.995, 1)) == (5000, 5, 1, 1)


@pytest.mark.parametrize("weight", [1 / 50_000, 1.0, 0.1, 3e7])
def test_pitfall_6_equal_weights_of_any_scale_give_the_unweighted_answer(weight):
    losses, weights = np.arange(1.0, 50_001), np.full(50_000, weight)
    assert value_at_risk(losses, weights=weights) == 49_751
    # One scenario of weight 0 makes the weights unequal, and so takes the weighted path.
    assert value_at_risk(np.append(losses, 1e9), weights=np.append(weights, 0)) == 49_751


@given(st.integers(0, 10**6), st.sampled_from([0.5, 0.8, 0.95]))
def test_whole_weights_are_repeated_scenarios(seed, level):
    rng = np.random.default_rng(seed)
    losses, counts = rng.integers(0, 12, 30).astype(float), rng.integers(1, 5, 30)
    repeated = np.repeat(losses, 20 * counts)
    assert value_at_risk(losses, level, weights=counts / 7) == kth_largest(repeated, level)
    worst = np.sort(repeated)[-round((1 - level) * len(repeated)) :]
    assert expected_shortfall(losses, level, weights=counts) == pytest.approx(worst.mean())
    assert expected_shortfall(repeated, level) == pytest.approx(worst.mean())


@pytest.mark.parametrize("count", [7, 5000])
def test_harrell_davis_is_scipys(count):
    losses = np.random.default_rng(1).gamma(2, size=count)
    assert LEstimator.harrell_davis(0.95, count)(losses) == pytest.approx(hdquantiles(losses, [0.95])[0], rel=1e-10)


@given(st.integers(0, 10**6))
def test_bounds_hold_for_weights_of_either_sign(seed):
    rng = np.random.default_rng(seed)
    exact, estimator = rng.normal(size=20), LEstimator(3, rng.normal(size=9))
    low, high = estimator.bounds(exact - rng.exponential(size=20), exact + rng.exponential(size=20))
    assert low <= np.sort(exact)[::-1][2:11] @ estimator.weights <= high
    assert estimator.bounds(exact, exact) == (estimator(exact),) * 2


@pytest.mark.parametrize(
    "estimator", [LEstimator(2, np.ones(1)), LEstimator.harrell_davis(0.7, 6), LEstimator(2, np.array([1.0, 0, 0, -1]))]
)
def test_the_exact_bootstrap_is_that_of_every_resample(estimator):
    losses = np.array([0.3, 1.0, 1.7, 2.1, 4.0, 9.0])
    resamples = np.sort(np.array(list(product(losses, repeat=6))), axis=1)[:, ::-1]
    plain = (resamples[:, estimator.first - 1 : estimator.last] @ estimator.weights).std()
    assert bootstrap_standard_error(losses, estimator) == pytest.approx(plain, rel=1e-10)


def test_the_exact_bootstrap_of_harrell_davis_far_from_the_first_rank():
    rng = np.random.default_rng(2)
    losses, estimator = rng.normal(size=6000), LEstimator.harrell_davis(0.8, 6000)
    plain = np.std([estimator(rng.choice(losses, 6000)) for _ in range(3000)])
    assert bootstrap_standard_error(losses, estimator) == pytest.approx(plain, rel=0.05)


@pytest.mark.parametrize("count", [1000, 20_000])
def test_the_confidence_interval_covers_with_binomial_probability(count):
    ranks = np.arange(1.0, count + 1)
    low, high = (count + 1 - each for each in confidence_interval(ranks, ranks, 0.995))
    beyond = stats.binom(count, 0.005)
    assert beyond.sf(low - 1) <= 0.025 < beyond.sf(low - 2)
    assert beyond.cdf(high - 1) <= 0.025 < beyond.cdf(high)


@pytest.mark.parametrize("kind", ["random", "sobol", "weighted"])
def test_the_standard_error_is_valid_for_each_way_of_sampling(kind):
    risks, rows = Risks({name: calibrate("normal", {}) for name in "ab"}), []
    for seed in range(80):
        sampler = Sampler(risks, 8192, seed, "sobol" if kind == "sobol" else "random")
        loss = sum(sampler.block(0).values()) / np.sqrt(2) + (kind == "weighted")
        measure = Measure(
            0.95, LEstimator.order(0.95, 8192), np.exp(-loss) if kind == "weighted" else None, sampler.replicate
        )
        rows.append((measure(loss), *measure.sampling_error(Bounded.exactly(loss))))
    scr, error, low, high = np.transpose(rows)
    assert error.mean() == pytest.approx(scr.std(), rel=0.25)
    assert np.mean((low <= stats.norm.ppf(0.95)) & (stats.norm.ppf(0.95) <= high)) >= 0.88


@pytest.mark.parametrize("shape", [lambda x: x, lambda x: -x, np.abs, np.sin, lambda x: np.sin(1e4 * x), np.sign])
def test_the_shortcuts_for_ordered_values_agree_with_sorting(shape):
    values = shape(np.linspace(-5, 5, 2_001))
    assert (ascending(values) == np.sort(values)).all()
    assert (ranked(values, 3, 9) == np.sort(values)[::-1][2:9]).all()
