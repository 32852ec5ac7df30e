"""The contract that every fitter keeps, then each one against a plain version or another library."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial.legendre import legval
from sklearn.linear_model import ElasticNet, Ridge

from capmodel.proxies.regression.envelope import measure_envelope
from capmodel.proxies.regression.fitters.fitting import FITTERS, fit_above_floor, fit_monomials, fit_weighted
from capmodel.proxies.regression.fitters.problem import FitterOptions, Problem
from capmodel.proxies.regression.points import interpolation_nodes
from capmodel.proxies.regression.polynomial import Polynomial
from capmodel.proxies.regression.terms import TermLimits
from capmodel.risks.domain import Domain

VARIANTS = [FitterOptions(method=method) for method in FITTERS] + [
    FitterOptions(direction="backward"),
    FitterOptions(direction="both", criterion="bic"),
    FitterOptions(resample=True),
    FitterOptions(criterion="cv"),
    FitterOptions(direction="backward", criterion="cv"),
    FitterOptions(method="exhaustive", criterion="cv"),
]
each_fitter = pytest.mark.parametrize(
    "options", VARIANTS, ids=lambda o: f"{o.method}-{o.direction}-{o.criterion}-{o.resample}"
)
CUBIC = TermLimits((3, 3), 3, 2)


def truth(unit):
    return 2 + 3 * unit[0] - unit[1] ** 2 + 1.5 * unit[0] * unit[1]


def problem(count=400, noise=0.0, seed=0, limits=CUBIC):
    rng = np.random.default_rng(seed)
    unit = rng.uniform(-1, 1, (len(limits.degrees), count))
    return Problem(unit, truth(unit) + noise * rng.normal(size=count), np.ones(count), limits)


def fit(case, options):
    return FITTERS[options.method](case, options)


def plain_columns(unit, terms):
    return np.array(
        [np.prod([legval(x, np.eye(n + 1)[n]) for x, n in zip(unit, term, strict=True)], axis=0) for term in terms]
    ).T


def plain_rss(case, terms):
    columns = plain_columns(case.unit, terms)
    return ((case.values - columns @ np.linalg.lstsq(columns, case.values)[0]) ** 2).sum()


def plain_score(case, terms, penalty):
    n, k = case.count, len(terms)
    return n * np.log(plain_rss(case, terms)) + penalty * k * n / (n - k - 1)


@each_fitter
def test_contract_recovers_a_polynomial_with_and_without_noise(options):
    fresh = problem(seed=9).unit
    assert np.abs(fit(problem(), options)(fresh) - truth(fresh)).max() < 1e-4  # a penalty always shrinks a little
    assert np.std(fit(problem(noise=0.3), options)(fresh) - truth(fresh)) < 0.08


@each_fitter
def test_contract_keeps_to_the_limits_and_starts_with_the_constant(options):
    terms = fit(problem(noise=0.1, limits=TermLimits((3, 1), 3, 1)), options).terms
    assert terms[0] == (0, 0)
    assert len(set(terms)) == len(terms)
    assert set(terms) <= {(0, 0), (1, 0), (2, 0), (3, 0), (0, 1)}


@each_fitter
def test_contract_is_repeatable_and_free_of_the_unit_of_money(options):
    case = problem(noise=0.3)
    once, again, scaled = fit(case, options), fit(case, options), fit(replace(case, values=case.values * 1e9), options)
    np.testing.assert_array_equal(once.coefficients, again.coefficients)
    np.testing.assert_allclose(scaled(case.unit) / 1e9, once(case.unit), atol=1e-6)


@each_fitter
def test_contract_honours_weights_and_takes_constant_values(options):
    case, spoilt = problem(), np.arange(400) < 40
    weighted = replace(case, values=case.values + 50 * spoilt, weights=np.where(spoilt, 1e-9, 1.0))
    assert np.abs(fit(weighted, options)(case.unit) - case.values).max() < 0.02
    np.testing.assert_allclose(fit(replace(case, values=np.full(400, 7.0)), options)(case.unit), 7.0)


@given(st.integers(0, 10**6))
def test_evaluation_and_monomials_agree_with_plain_sums(seed):
    rng = np.random.default_rng(seed)
    terms = tuple(dict.fromkeys(map(tuple, rng.integers(0, 4, (8, 3)).tolist())))
    polynomial, unit = Polynomial(terms, rng.normal(size=len(terms))), rng.uniform(-1, 1, (3, 20))
    domain = Domain({"a": (1.0, 4.0), "b": (-2.0, 0.5), "c": (-1.0, 1.0)})
    expected = plain_columns(unit, terms) @ polynomial.coefficients
    raw = np.array(list(domain.from_unit(dict(zip("abc", unit, strict=True))).values())).T
    np.testing.assert_allclose(polynomial(unit), expected, atol=1e-12)
    np.testing.assert_allclose(
        sum(c * np.prod(raw**t, axis=1) for t, c in polynomial.monomials(domain).items()), expected, atol=1e-9
    )


@pytest.mark.parametrize("seed", range(3))
def test_forward_selection_takes_the_steps_of_refitting_every_candidate(seed):
    case = problem(150, 0.2, seed, TermLimits((5, 5, 5), 5, 3))
    case = replace(case, values=case.values + np.exp(case.unit.sum(axis=0)))
    candidates, chosen = case.candidates(0), [(0, 0, 0)]
    while True:
        best = min(
            (term for term in candidates if term not in chosen), key=lambda term: plain_rss(case, [*chosen, term])
        )
        if plain_score(case, [*chosen, best], 2) >= plain_score(case, chosen, 2):
            break
        chosen.append(best)
    assert list(fit(case, FitterOptions()).terms) == chosen


def test_exhaustive_and_genetic_searches_find_the_best_set():
    case = problem(60, 0.8, 4)
    constant, *rest = case.candidates(0)
    sets = [(constant, *some) for size in range(10) for some in combinations(rest, size)]
    best = min(sets, key=lambda terms: plain_score(case, terms, np.log(60)))
    for method in ("exhaustive", "genetic"):
        assert set(fit(case, FitterOptions(method=method, criterion="bic")).terms) == set(best)


def test_searching_both_ways_drops_a_term_that_later_ones_replace():
    rng = np.random.default_rng(0)
    a, b = rng.uniform(-1, 1, (2, 300))
    unit = np.array([a, b, (a + b) / 2 + 0.1 * rng.normal(size=300)])
    case = Problem(unit, a + b + 0.01 * rng.normal(size=300), np.ones(300), TermLimits((1, 1, 1), 1, 1))
    assert (0, 0, 1) in fit(case, FitterOptions(criterion="bic")).terms
    assert set(fit(case, FitterOptions(criterion="bic", direction="both")).terms) == {(0, 0, 0), (1, 0, 0), (0, 1, 0)}


@pytest.mark.parametrize(
    ("method", "peer"),
    [
        ("lasso", ElasticNet(0.02, l1_ratio=1, tol=1e-12)),
        ("elastic-net", ElasticNet(0.02, l1_ratio=0.5, tol=1e-12)),
        ("ridge", Ridge(0.02 * 400)),
    ],
)
def test_penalised_fits_are_scikit_learns_on_standardised_data(method, peer):
    case = problem(noise=0.5)
    columns = plain_columns(case.unit, case.candidates(0)[1:])
    columns /= columns.std(axis=0)
    expected = peer.fit(columns, case.values / case.values.std()).predict(columns) * case.values.std()
    np.testing.assert_allclose(fit(case, FitterOptions(method=method, penalty=0.02))(case.unit), expected, atol=1e-6)


def test_given_terms_are_plain_powers_of_the_original_factors():
    domain, case = Domain({"a": (170.0, 520.0), "b": (1.0, 3.0)}), problem()
    a, b = domain.from_unit(dict(zip("ab", case.unit, strict=True))).values()
    found = fit_monomials(replace(case, values=5 + 0.01 * a * a * b), [(2, 1)], domain).monomials(domain)
    assert {term: value for term, value in found.items() if abs(value) > 1e-9} == pytest.approx(
        {(0, 0): 5, (2, 1): 0.01}
    )


@pytest.mark.parametrize("family", ["chebyshev", "legendre"])
def test_nodes_interpolate_precisely_with_cross_terms(family):
    domain, limits = Domain(dict.fromkeys("abc", (-1.0, 1.0))), TermLimits((4, 4, 4), 4, 2)
    terms = limits.terms(1000)
    unit = domain.unit_rows(interpolation_nodes(domain, terms, family))
    case = Problem(unit, np.exp(unit.sum(axis=0)), np.ones(len(terms)), limits)
    np.testing.assert_allclose(fit(case, FitterOptions(method="ols"))(unit), case.values, rtol=1e-10)
    roots = (
        np.cos(np.pi * (np.arange(5) + 0.5) / 5)
        if family == "chebyshev"
        else [-0.9061798, -0.5384693, 0, 0.5384693, 0.9061798]
    )
    np.testing.assert_allclose(np.unique(unit[0]), np.sort(roots), atol=1e-7)


def test_uneven_noise_is_weighted_and_misfit_is_not():
    errors = {"auto": 0.0, "equal": 0.0}
    for seed in range(8):
        case = problem(3000, seed=seed)
        noisy = replace(
            case, values=case.values + np.exp(2 * case.unit[0]) * np.random.default_rng(seed + 50).normal(size=3000)
        )
        for weighting in errors:
            found = fit_weighted(noisy, lambda each: fit(each, FitterOptions(method="ols")), weighting)[0]
            errors[weighting] += np.mean((found(case.unit) - case.values) ** 2)
    assert errors["auto"] < 0.8 * errors["equal"]
    kinked = replace(case, values=np.maximum(case.unit[0] - 0.7, 0))
    assert not fit_weighted(kinked, lambda each: fit(each, FitterOptions(method="ols")), "auto")[1]


def test_the_log_link_is_unbiased_with_many_results_at_the_floor():
    case = problem(20_000)
    mean = np.exp(2 * case.unit[0] - 1)
    found = fit_above_floor(
        replace(case, values=np.random.default_rng(1).poisson(mean) - 3.0),
        lambda each: fit(each, FitterOptions(criterion="bic")),
        -3.0,
    )
    np.testing.assert_allclose(found(case.unit) + 3, mean, rtol=0.08)


@pytest.mark.parametrize("kind", ["constant", "boundary"])
def test_an_envelope_holds_its_points_and_nearly_all_new_ones(kind):
    rng = np.random.default_rng(3)
    unit = rng.uniform(-1, 1, (2, 4600))
    residuals = (0.1 + unit[0] ** 2) * rng.uniform(-1, 1, 4600)
    envelope, _ = measure_envelope(unit[:, :600], residuals[:600], kind, 0.0)
    usage = envelope.usage(unit, residuals)
    assert usage[:600].max() <= 1 + 1e-12
    assert np.mean(usage[600:] <= 1) > 0.98
    assert (envelope(unit)[1].mean() < 0.75) == (kind == "boundary")


@pytest.mark.parametrize(
    ("width", "options"), [(30, FitterOptions()), (8, FitterOptions(method="elastic-net", l1_ratio=0.01, max_terms=20))]
)
def test_a_product_is_found_among_many_factors_and_under_a_cap_on_terms(width, options):
    unit = np.random.default_rng(0).uniform(-1, 1, (width, 1000))
    values = unit[0] + unit[1] * unit[2]
    found = FITTERS[options.method](
        Problem(unit, values, np.ones(1000), TermLimits.of([None] * width, None, None)), options
    )
    np.testing.assert_allclose(found(unit), values, atol=1e-4)
    assert len(found.terms) <= options.max_terms
