import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.stats import wasserstein_distance

from capmodel.capital.reweighting import constraints
from capmodel.capital.reweighting.divergences import DIVERGENCES, find_divergence
from capmodel.capital.reweighting.sensitivity import sensitivities
from capmodel.capital.reweighting.solver import reweight, worst_mean
from capmodel.capital.reweighting.statistics import Variable
from capmodel.errors import InputError


def alpha_family(a):
    return lambda u: (u**a - a * (u - 1) - 1) / (a * (a - 1)), lambda u: (u ** (a - 1) - 1) / (a - 1)


# f and f′, as Makam (2023) prints them in Table 4.1.
PRINTED = {
    ("chi2", None): (lambda u: u**2 - 1, lambda u: 2 * u),
    ("kl", None): (lambda u: u * np.log(u), lambda u: 1 + np.log(u)),
    ("hellinger", None): (lambda u: (np.sqrt(u) - 1) ** 2, lambda u: 1 - 1 / np.sqrt(u)),
    ("triangular", None): (lambda u: (u - 1) ** 2 / (u + 1), lambda u: (u - 1) * (u + 3) / (u + 1) ** 2),
    ("le-cam", None): (lambda u: (1 - u) / (2 * u + 2), lambda u: -1 / (u + 1) ** 2),
    **{("alpha", a): alpha_family(a) for a in (-1.0, 0.3, 1.5, 3.0)},
}
each_divergence = pytest.mark.parametrize("key", PRINTED, ids=str)
seeds = given(st.integers(0, 10**6))
few = settings(max_examples=25)


def sample(seed, count=40):
    rng = np.random.default_rng(seed)
    p = rng.uniform(0.5, 1.5, count)
    return rng, np.round(rng.lognormal(0, 0.5, (3, count)), 1), p / p.sum()


def to_mean(x, p, key, target, floor=0.0):
    return reweight([constraints.mean("x", x, target)], p, find_divergence(*key), floor)


def test_every_divergence_is_tested():
    assert set(DIVERGENCES) <= {name for name, _ in PRINTED}


@each_divergence
@few
@seeds
def test_optimality_conditions_hold_at_any_scale(key, seed):
    rng, rows, p = sample(seed)
    rows, floor = rows[: 1 + seed % 3] * 10.0 ** rng.integers(-9, 10), 0.2 * (seed % 2)
    other = floor + (1 - floor) * rng.dirichlet(np.full(40, 0.5)) / p
    targets = rows @ (p * other)
    wanted = [constraints.mean("x", row, target) for row, target in zip(rows, targets, strict=True)]
    found = reweight(wanted, p, find_divergence(*key), floor)
    weights, (f, slope) = found.weights, PRINTED[key]
    np.testing.assert_allclose([p @ weights, *(rows @ (p * weights))], [1, *targets], rtol=1e-10)
    assert weights.min() >= floor
    assert found.divergence == pytest.approx(p @ f(weights), abs=1e-10)
    # f′(w) is linear in the stressed variables where w is free, and above that line where w is at its floor.
    features, free = np.vstack([np.ones(40), rows / rows.max()]).T, weights > floor + 1e-9
    line = features @ np.linalg.lstsq(features[free], slope(weights[free]))[0]
    np.testing.assert_allclose(slope(weights[free]), line[free], atol=1e-6 * (1 + np.abs(line).max()))
    assert (slope(weights[~free]) >= line[~free] - 1e-6).all()


@each_divergence
@pytest.mark.parametrize("ratio", [0.85, 1.25])
def test_agrees_with_a_general_solver(key, ratio):
    _, (x, y, _), p = sample(1, 12)
    rows, targets = np.array([np.ones(12), x, y]), np.array([1, ratio * p @ x, p @ y])
    plain = minimize(
        lambda w: p @ PRINTED[key][0](w),
        np.ones(12),
        bounds=[(1e-9, None)] * 12,
        constraints={"type": "eq", "fun": lambda w: rows @ (p * w) - targets},
        method="SLSQP",
        options={"ftol": 1e-14, "maxiter": 500},
    )
    wanted = [constraints.mean("x", x, targets[1]), constraints.mean("y", y, targets[2])]
    np.testing.assert_allclose(reweight(wanted, p, find_divergence(*key)).weights, plain.x, atol=2e-4)


@each_divergence
@few
@seeds
def test_the_worst_mean_within_a_stresss_divergence_is_that_stress(key, seed):
    rng, (x, _, _), p = sample(seed)
    floor = 0.1 * (seed % 2)
    found = to_mean(x, p, key, p @ x + rng.uniform(0.01, 0.8) * (x.max() - p @ x), floor)
    again = worst_mean(x, p, found.measure, found.divergence, floor)
    np.testing.assert_allclose(again.weights, found.weights, rtol=1e-5, atol=1e-5)


@each_divergence
@few
@seeds
def test_a_higher_mean_dominates_stochastically(key, seed):
    _, (x, _, _), p = sample(seed)
    mild, severe = (to_mean(x, p, key, ratio * p @ x).weights for ratio in (1.05, 1.2))
    for point in x:
        assert p[x > point].sum() - 1e-9 <= (p * mild)[x > point].sum() <= (p * severe)[x > point].sum() + 1e-9


@pytest.mark.parametrize("key", [("kl", None), ("hellinger", None), ("alpha", 1.5)], ids=str)
@few
@seeds
def test_convex_weights_dominate_chi2_in_convex_order(key, seed):
    _, (x, _, _), p = sample(seed)
    linear, convex = (to_mean(x, p, each, 1.2 * p @ x).weights for each in (("chi2", None), key))
    assert (np.maximum(x - x[:, None], 0) @ (p * (convex - linear)) >= -1e-9).all()


@each_divergence
def test_pitfall_12_a_large_heavy_tailed_sample_in_currency_units(key):
    x, p = np.random.default_rng(0).lognormal(0, 1, 50_000), np.full(50_000, 2e-5)
    small, large = (to_mean(x * unit, p, key, 1.1 * unit * x.mean()).weights for unit in (1, 1e9))
    np.testing.assert_allclose(large, small, rtol=1e-6, atol=1e-8)
    assert np.mean(large * x) == pytest.approx(1.1 * x.mean(), rel=1e-10)
    with pytest.raises(InputError, match=f"attainable range is {x.min():.10g} to {x.max():.10g}"):
        to_mean(x, p, key, x.max() * 1.01)


def test_a_joint_stress_reports_the_range_left_by_the_other_constraints():
    x, p = np.array([0.0, 1, 2, 3, 4]), np.full(5, 0.2)
    wanted = [constraints.mean("x", x, 3.0), constraints.sd("x", x, 3.0, 1.9)]
    for name in DIVERGENCES:
        with pytest.raises(InputError, match=r"the sd of x cannot be 1.9. The attainable range is .* to 1.73205"):
            reweight(wanted, p, find_divergence(name))


def test_pitfall_13_ties_at_the_maximum_and_a_constant_column():
    x, p = np.array([1.0, 2, 5, 5, 5]), np.full(5, 0.2)
    np.testing.assert_allclose(to_mean(x, p, ("chi2", None), 5.0).weights, [0, 0, 5 / 3, 5 / 3, 5 / 3])
    found = to_mean(x, p, ("chi2", None), 4.9)
    np.testing.assert_allclose(found.weights, [0, 1 / 6, *[29 / 18] * 3], atol=1e-12)
    np.testing.assert_allclose(worst_mean(x, p, found.measure, 10.0).weights, [0, 0, 5 / 3, 5 / 3, 5 / 3])
    constant, itself = sensitivities({"constant": np.full(5, 3.0), "x": x}, x, found)
    assert np.isnan(constant["reverse"])
    assert constant["reason"] == "the input is constant"
    assert (itself["reverse"], itself["forward"]) == pytest.approx((1, 1))


@pytest.mark.parametrize("shift", [0.3, -0.3])
def test_normal_sensitivities_under_kl_are_the_correlation_both_ways(shift):
    z, noise = np.random.default_rng(1).normal(size=(2, 200_000))
    y, p = 0.6 * z + 0.8 * noise, np.full(200_000, 5e-6)
    (row,) = sensitivities({"z": z}, y, to_mean(y, p, ("kl", None), shift))
    found = [row[key] for key in ("reverse", "forward", "reverse_opposite", "forward_opposite")]
    assert found == pytest.approx([0.6, 0.6, -0.6, -0.6], abs=0.01)


@seeds
def test_distances_and_gamma_with_probabilities_are_those_of_repeated_rows(seed):
    rng, (x, w, _), _ = sample(seed)
    counts = rng.integers(1, 4, 40)
    p = counts / counts.sum()
    w = (w + 0.1) / (p @ (w + 0.1))
    kolmogorov, wasserstein = Variable(x).distances(p, p * w)
    assert wasserstein == pytest.approx(wasserstein_distance(x, x, p, p * w))
    assert kolmogorov == pytest.approx(max(abs((p * w - p)[x <= point].sum()) for point in x))
    xs, ws = np.repeat(x, counts), np.repeat(w, counts)
    covariance = np.cov(xs, ws)[0, 1]
    largest = np.cov(np.sort(xs), np.sort(ws)[:: 1 if covariance >= 0 else -1])[0, 1]
    assert Variable(x).gamma(p, Variable(w)) == pytest.approx(covariance / abs(largest))
