"""The error from a loss table's finite length, against closed forms and fresh tables."""

import numpy as np
import pytest
from scipy import special

from capmodel.capital.table_error import TableError
from capmodel.risks.copulas.families import Copula
from capmodel.risks.joint import Risks, Sampler
from capmodel.risks.loss_table import LossTable
from capmodel.risks.marginals.continuous import Parametric


def drawn(columns, correlation=0.0, scenarios=60_000, weights=None, dof=None, seed=0):
    count = len(columns["a"])
    table = LossTable.ranked(columns, np.ones(count) if weights is None else weights, np.arange(count))
    copula = Copula("t" if dof else "gaussian", ((1.0, correlation), (correlation, 1.0)), dof)
    risks = Risks({"x": Parametric("norm", {"loc": 0.0, "scale": 1.0}), "table": table}, copula)
    sampler = Sampler(risks, scenarios, seed)
    return sampler.block(0), TableError(sampler, ("table",))


def normal_scores(count):
    return special.ndtri((np.arange(count) + 0.5) / count)


def test_a_table_alone_has_the_error_of_a_sample_quantile():
    factors, error = drawn({"a": np.arange(10_000.0)})
    expected = 10_000 * np.sqrt(0.005 * 0.995 / 10_000)
    found = error.of_quantile(*[factors["a"]] * 3, 0.995)
    # Each quantile is a whole year's, and the years are 1 apart.
    assert found[0] == pytest.approx(expected, abs=0.5)
    assert found[1:] == pytest.approx([1.96 * expected] * 2, abs=1)


@pytest.mark.parametrize(("correlation", "dof"), [(0.0, None), (0.8, None), (-0.6, 4.0)])
@pytest.mark.parametrize("quiet", [False, True])
def test_a_risk_that_is_tied_to_the_table_adds_nothing_to_the_error_of_a_mean(correlation, dof, quiet):
    values = np.maximum(normal_scores(1_000), 0.5 if quiet else -np.inf)
    factors, error = drawn({"a": values}, correlation, dof=dof)
    assert error.of_mean(factors["a"] + factors["x"]) == pytest.approx(values.std() / np.sqrt(1_000), rel=0.06)


def test_weighted_years_and_other_columns_have_the_error_of_importance_sampling():
    rng = np.random.default_rng(1)
    a, b, weights = rng.normal(size=1_000), rng.normal(size=1_000), rng.uniform(0.2, 3, 1_000)
    factors, error = drawn({"a": a, "b": b}, 0.5, weights=weights)
    share = weights / weights.sum()
    expected = np.linalg.norm(share * (b - share @ b))
    assert error.of_mean(factors["b"] + factors["x"]) == pytest.approx(expected, rel=0.05)


def test_a_table_that_is_longer_than_the_scenarios():
    factors, error = drawn({"a": normal_scores(50_000)}, scenarios=20_000)
    assert error.of_mean(factors["a"] + 2 * factors["x"]) == pytest.approx(1 / np.sqrt(50_000), rel=0.05)


def test_it_matches_the_spread_of_the_quantile_over_fresh_tables():
    rng, scrs, errors = np.random.default_rng(2), [], []
    for _ in range(100):
        gross = rng.lognormal(0, 0.7, 500) * (rng.random(500) < 0.6)
        # The copula's draws are the same each time, so that only the table varies.
        factors, error = drawn({"a": gross, "b": gross * rng.random(500)}, 0.6, 8_000)
        loss = factors["b"] + factors["x"]
        scrs.append(np.quantile(loss, 0.9))
        errors.append(error.of_quantile(loss, loss, loss, 0.9)[0])
    assert np.mean(errors) == pytest.approx(np.std(scrs), rel=0.2)
