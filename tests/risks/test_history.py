import numpy as np
import pytest
from scipy import stats

from capmodel.risks.copulas.families import Copula
from capmodel.risks.fitting.copulas import fit_copulas, kendall_matrix
from capmodel.risks.fitting.families import candidates
from capmodel.risks.fitting.marginals import _fit, fit_candidates
from capmodel.risks.fitting.periods import independent_years, times_of_days, yearly_series
from capmodel.risks.joint import Risks, Sampler
from capmodel.risks.marginals.continuous import find_family
from capmodel.risks.marginals.parameters import calibrate

KNOWN = [
    ("normal", {"loc": -3e9, "scale": 2e8}),
    ("t", {"df": 3, "loc": 1e-4, "scale": 1e-4}),
    ("gumbel_l", {"loc": 1, "scale": 2}),
    ("johnsonsu", {"a": 0.8, "b": 1.2, "loc": 1, "scale": 2}),
    ("lognormal", {"s": 1.5, "scale": 1e6}),
    ("weibull", {"c": 0.6, "scale": 3}),
    ("fisk", {"c": 2, "scale": 3}),
    ("gamma", {"a": 2.5, "scale": 0.01}),
    ("poisson", {"mu": 3}),
    ("nbinom", {"n": 2, "p": 0.1}),
]


def fit_of(name, observed):
    (candidate,) = (each for each in candidates(observed) if each.name == name)
    return _fit(candidate, len(observed), len(observed))


@pytest.mark.parametrize(("name", "parameters"), KNOWN)
def test_the_family_and_its_parameters_are_recovered(name, parameters):
    family = find_family(name)
    observed = family.ppf((np.arange(1500) + 0.5) / 1500, **parameters)
    best = fit_candidates(observed, len(observed))[0]
    found = best.candidate.settings(best.theta)
    assert found.pop("dist") == name
    assert found == pytest.approx(parameters, rel=0.02)
    density = family.logpmf if name in ("poisson", "nbinom") else family.logpdf
    assert best.log_likelihood == pytest.approx(density(observed, **found).sum())
    for level in (0.005, 0.995):
        low, high = best.interval(level)
        assert best.quantile(level) == pytest.approx(family.ppf(level, **found))
        assert low <= family.ppf(level, **parameters) <= high


def test_a_normal_quantiles_interval_is_close_to_the_exact_one():
    observed = np.random.default_rng(0).normal(5, 2, 100)
    exact = observed.mean() + stats.nct.ppf([0.025, 0.975], 99, 10 * stats.norm.ppf(0.995)) * observed.std(ddof=1) / 10
    assert fit_of("normal", observed).interval(0.995) == pytest.approx(exact, abs=0.04 * np.ptp(exact))


def test_a_t_quantiles_interval_is_the_range_over_a_grid_of_parameters():
    observed = np.random.default_rng(1).standard_t(5, 60)
    fit = fit_of("t", observed)
    grid = np.meshgrid(1 / np.linspace(0.005, 0.5, 23), np.linspace(-0.6, 0.6, 25), np.linspace(0.5, 1.6, 45))
    grid = np.reshape(grid, (3, -1))
    deviance = 2 * (fit.log_likelihood - stats.t.logpdf(observed[:, None], *grid).sum(axis=0))
    allowed = stats.t.ppf(0.995, *grid[:, deviance <= 60 * np.log1p(stats.t.ppf(0.975, 57) ** 2 / 57)])
    assert fit.interval(0.995) == pytest.approx((allowed.min(), allowed.max()), rel=0.03)


def test_independent_years_are_those_of_the_full_matrix_of_overlaps():
    times = np.flatnonzero(np.random.default_rng(0).random(300) < 0.7) / 12
    overlap = np.maximum(1 - np.abs(times[:, None] - times), 0)
    assert independent_years(times) == pytest.approx(len(times) ** 2 / overlap.sum())
    assert independent_years(np.array([0.0, 1, 2, 7])) == 4


def test_a_year_is_never_measured_across_a_missing_row():
    months = np.delete(np.arange(40), 5)
    days = (np.datetime64("2001-02") + months).astype("datetime64[D]").astype(int) - 1
    times, levels = times_of_days(days), 1.01**months
    returns = yearly_series(times, levels, "return").values
    assert months[~np.isnan(returns)].tolist() == [month for month in range(12, 40) if month != 17]
    assert returns[~np.isnan(returns)] == pytest.approx(1.01**12 - 1)
    sums = yearly_series(times, months.astype(float), "sum").values
    assert sums[~np.isnan(sums)].tolist() == [12 * last - 66 for last in months[~np.isnan(sums)]]
    assert months[~np.isnan(sums)].tolist() == list(range(18, 40))


CORRELATION = ((1, 0.6, -0.3), (0.6, 1, 0.1), (-0.3, 0.1, 1))


@pytest.mark.parametrize(
    "copula",
    [
        Copula(),
        Copula("gaussian", CORRELATION),
        Copula("t", CORRELATION, 4.0),
        Copula("clayton", theta=2.0, reflected=(0, 1, 2)),
        Copula("gumbel", theta=1.6),
        Copula("frank", theta=5.0),
    ],
)
def test_the_copula_and_its_parameters_are_recovered_through_gaps(copula):
    risks = Risks({name: calibrate("norm", {}) for name in "abc"}, copula)
    values = np.array(list(Sampler(risks, 2000, 1).block(0).values()))
    values[np.random.default_rng(0).random(values.shape) < 0.1] = np.nan
    found = fit_copulas(values, kendall_matrix(values), 1900)[0].copula
    assert (found.kind, found.reflected) == (copula.kind, copula.reflected)
    assert (found.theta or 0) == pytest.approx(copula.theta or 0, rel=0.1)
    assert (found.dof or 0) == pytest.approx(copula.dof or 0, rel=0.3)
    np.testing.assert_allclose(found.correlation or 0, copula.correlation or 0, atol=0.06)


def test_a_column_may_be_observed_less_often_than_the_table_has_rows():
    days = np.arange("2000-01", "2020-01", dtype="datetime64[D]")
    days = days[np.is_busday(days)]
    ends = np.append(np.diff(days.astype("datetime64[M]")).astype(int) > 0, True)
    values = np.where(ends, np.random.default_rng(0).normal(size=len(days)), np.nan)
    times = times_of_days(days.astype(int))
    assert len(yearly_series(times, values, "difference").observed) == 240 - 12
    assert "not of a year" in yearly_series(times, values, "given").warning


def test_a_change_spans_one_year_where_yearly_rows_turn_monthly():
    times = np.append(np.arange(30.0), 29 + np.arange(1, 19) / 12)
    assert yearly_series(times, times, "difference").observed == pytest.approx(1.0)
