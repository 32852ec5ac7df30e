import numpy as np
import pytest
from scipy import integrate, special, stats

from capmodel.errors import InputError
from capmodel.risks.marginals.continuous import empirical
from capmodel.risks.marginals.parameters import calibrate
from capmodel.risks.transform import tabulate

FAMILIES = [
    ("norm", {}),
    ("lognorm", {"s": 0.4}),
    ("t", {"df": 3}),
    ("t", {"df": 6, "scale": 20}),
    ("gamma", {"a": 0.4}),
    ("beta", {"a": 0.125, "b": 1.125}),
    ("laplace", {}),
    ("genpareto", {"c": 0.3}),
    ("triang", {"c": 0.3}),
]


def frozen(marginal):
    return getattr(stats, marginal.family)(**marginal.parameters)


@pytest.mark.parametrize("dof", [None, 4.0])
@pytest.mark.parametrize(("name", "parameters"), FAMILIES)
def test_tables_are_within_1e_9_of_an_sd_or_relative(name, parameters, dof):
    law, latent_law = getattr(stats, name)(**parameters), stats.norm() if dof is None else stats.t(dof)
    tail = 10.0 ** np.random.default_rng(1).uniform(-7, np.log10(0.5), 4000)
    exact = np.concatenate([law.ppf(tail), law.isf(tail)])
    found = tabulate(calibrate(name, parameters), dof)(np.concatenate([latent_law.ppf(tail), latent_law.isf(tail)]))
    assert (np.abs(found - exact) <= 1e-9 * np.maximum(law.std(), np.abs(exact))).all()


@pytest.mark.parametrize(
    ("name", "parameters"), [*FAMILIES, ("norminvgauss", {"a": 0.6, "b": -0.2}), ("alpha", {"a": 3})]
)
def test_pitfall_5_far_tails_are_finite_and_monotone(name, parameters):
    values = tabulate(calibrate(name, parameters))(
        np.array([-38, -33.1, -20, -8.3, -6, -1, 0, 1, 6, 8.3, 20, 33.1, 38])
    )
    assert np.isfinite(values).all()
    assert (np.diff(values) >= 0).all()


def test_pitfall_5_a_normal_draw_of_8_3_keeps_its_probability():
    assert tabulate(calibrate("t", {"df": 3}))(np.array([8.3]))[0] == pytest.approx(stats.t.isf(special.ndtr(-8.3), 3))


@pytest.mark.parametrize(
    ("name", "parameters"), [("norminvgauss", {"a": 0.6, "b": -0.2}), ("foldnorm", {"c": 1.5}), ("argus", {"chi": 1})]
)
def test_slow_quantile_functions_agree_with_quadrature(name, parameters):
    law, normals = getattr(stats, name)(**parameters), np.array([-5.0, -2.5, -0.3, 1.0, 3.0, 5.0])
    low, high = law.support()
    for z, x in zip(normals, tabulate(calibrate(name, parameters))(normals), strict=True):
        tail = integrate.quad(law.pdf, *((low, x) if z < 0 else (x, high)), epsabs=0, epsrel=1e-11)[0]
        assert tail == pytest.approx(special.ndtr(-abs(z)), rel=1e-6)


def test_the_fat_tail_quantile_is_the_papers():
    gain = calibrate("norminvgauss", {"a": 0.6, "b": -0.2, "loc": 200, "scale": 750})
    assert gain.quantile(np.array([0.005]))[0] == pytest.approx(-4465.22, abs=0.005)


@pytest.mark.parametrize(
    ("name", "extra"),
    [
        ("normal", {}),
        ("lognormal", {}),
        ("gamma", {}),
        ("inverse-gamma", {}),
        ("beta", {}),
        ("t", {"df": 5}),
        ("logistic", {}),
    ],
)
def test_by_mean_and_sd(name, extra):
    law = frozen(calibrate(name, {"mean": 0.3, "sd": 0.1, **extra}))
    assert (law.mean(), law.std()) == pytest.approx((0.3, 0.1))


@pytest.mark.parametrize(
    ("name", "given", "percentiles"),
    [
        ("normal", {}, {0.5: 0.0, 0.995: 0.4}),
        ("lognormal", {}, {0.5: 1.05, 0.005: 0.6}),
        ("lognormal", {}, {0.005: -0.4, 0.5: 0.05, 0.995: 0.8}),
        ("t", {"df": 4}, {0.5: 1.0, 0.005: -3.0}),
        ("t", {}, {0.5: 0.0, 0.9: 1.0, 0.995: 3.0}),
        ("gamma", {}, {0.5: 2e9, 0.995: 5e9}),
    ],
)
def test_by_percentiles(name, given, percentiles):
    found = frozen(calibrate(name, given, percentiles)).ppf(list(percentiles))
    np.testing.assert_allclose(found, list(percentiles.values()), rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("ends", [(-1.0, 2.0), (7.0, np.inf), (-np.inf, -3.0)])
def test_truncation_is_scipys_truncated_normal(ends):
    normals = np.linspace(-5, 5, 101)
    found = tabulate(calibrate("normal", {}, truncation=ends))(normals)
    np.testing.assert_allclose(found, stats.truncnorm(*ends).ppf(special.ndtr(normals)), rtol=1e-8, atol=1e-9)


def test_empirical_observations_give_hazens_quantiles():
    sample, levels = np.random.default_rng(0).gamma(2, size=50), np.array([0.001, 0.1, 0.5, 0.93])
    found = tabulate(empirical(sample))(special.ndtri(levels))
    np.testing.assert_allclose(found, np.quantile(sample, levels, method="hazen"))


@pytest.mark.parametrize(
    ("name", "given", "words"),
    [
        ("lognormall", {}, "Did you mean"),
        ("t", {}, "df"),
        ("t", {"df": 2, "mean": 0, "sd": 1}, "infinite"),
        ("normal", {"scale": -1}, "range"),
        ("poisson", {}, "continuous"),
    ],
)
def test_bad_parameters_say_why(name, given, words):
    with pytest.raises(InputError, match=words):
        calibrate(name, given)


def test_truncating_observations_at_their_own_ends_keeps_the_atoms_there():
    values = np.concatenate([np.zeros(900), np.arange(1.0, 51), np.full(50, 60.0)])
    whole, cut, levels = empirical(values), empirical(values, None, (0, 60)), np.linspace(0, 1, 1001)
    curves = [np.interp(levels, each.probabilities, each.values) for each in (whole, cut)]
    np.testing.assert_allclose(*curves, atol=1e-9)


@pytest.mark.filterwarnings("error")
def test_a_beta_whose_far_tail_scipy_cannot_invert_is_drawn_quietly():
    assert tabulate(calibrate("beta", {"a": 0.5, "b": 2}))(np.linspace(-8, -4, 400)).max() < 1e-9
