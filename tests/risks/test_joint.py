import numpy as np
import pytest
from scipy import stats

from capmodel.arrays import BLOCK, concatenate
from capmodel.risks.copulas.archimedean import archimedean_parameter
from capmodel.risks.copulas.correlation import nearest_correlation, to_linear
from capmodel.risks.copulas.families import Copula
from capmodel.risks.fitting.reestimation import log_density, reestimate
from capmodel.risks.joint import Risks, Sampler
from capmodel.risks.marginals.parameters import calibrate


def risks(copula, names="ab", family="uniform"):
    return Risks({name: calibrate(family, {}) for name in names}, copula)


def pair(rho):
    return ((1.0, rho), (rho, 1.0))


@pytest.mark.parametrize("dof", [None, 2.0])
@pytest.mark.parametrize(("measure", "statistic"), [("spearman", stats.spearmanr), ("kendall", stats.kendalltau)])
def test_rank_correlations_come_out_as_stated(measure, statistic, dof):
    rho = float(to_linear(np.array(pair(0.6)), measure, dof)[0, 1])
    sampler = Sampler(risks(Copula("t" if dof else "gaussian", pair(rho), dof)), 4 * BLOCK, 1, "sobol")
    drawn = concatenate([sampler.block(index) for index in range(4)])
    assert statistic(drawn["a"], drawn["b"]).statistic == pytest.approx(0.6, abs=0.001)


@pytest.mark.parametrize("kind", ["clayton", "gumbel"])
def test_archimedean_copulas_have_their_distribution_function(kind):
    theta = archimedean_parameter(kind, 0.4)
    drawn = Sampler(risks(Copula(kind, theta=theta), "abc"), BLOCK, 2).block(0)
    assert stats.kendalltau(drawn["a"], drawn["c"]).statistic == pytest.approx(0.4, abs=0.01)
    assert stats.kstest(drawn["b"], "uniform").pvalue > 0.001
    for u in (0.05, 0.5, 0.95):
        expected = (3 * u**-theta - 2) ** (-1 / theta) if kind == "clayton" else u ** (3 ** (1 / theta))
        assert np.mean(np.max(list(drawn.values()), axis=0) <= u) == pytest.approx(
            expected, abs=4 * np.sqrt(expected / BLOCK)
        )


def test_nearest_correlation_is_highams_example():
    found = nearest_correlation(np.array([[1.0, 1, 0], [1, 1, 1], [0, 1, 1]]))
    np.testing.assert_allclose(found[0], [1, 0.7607, 0.1573], atol=5e-5)


@pytest.mark.parametrize("method", ["random", "sobol"])
def test_pitfall_7_draws_survive_a_new_matrix_and_an_appended_factor(method):
    def draw(copula, names):
        return Sampler(risks(copula, names, "norm"), 1000, 3, method).block(0)

    before, nudged = draw(Copula("gaussian", pair(0.5)), "ab"), draw(Copula("gaussian", pair(0.501)), "ab")
    wider = draw(Copula("gaussian", ((1, 0.5, 0.2), (0.5, 1, 0.3), (0.2, 0.3, 1))), "abc")
    assert np.abs(nudged["b"] - before["b"]).max() < 0.01
    np.testing.assert_array_equal([wider["a"], wider["b"]], [before["a"], before["b"]])


def test_pitfall_7_draws_follow_the_name_and_not_the_position():
    one, other = (Sampler(risks(Copula(), names), 100, 3).block(0) for names in ("ab", "cba"))
    np.testing.assert_array_equal(one["a"], other["a"])


def test_pitfall_8_blocks_factors_and_purposes_have_their_own_streams():
    sampler, other = Sampler(risks(Copula()), 2 * BLOCK, 1), Sampler(risks(Copula()), BLOCK, 1, purpose="pilot")
    rows = [*sampler.block(0).values(), *sampler.block(1).values(), *other.block(0).values()]
    assert np.abs(np.corrcoef(rows) - np.eye(6)).max() < 0.02


@pytest.mark.parametrize(
    "copula",
    [
        Copula("gaussian", pair(0.5)),
        Copula("t", pair(-0.3), 5.0),
        Copula("clayton", theta=1.5),
        Copula("gumbel", theta=1.7),
        Copula("frank", theta=4.0),
        Copula("clayton", theta=1.5, reflected=(0, 1)),
        Copula("gumbel", theta=1.7, reflected=(1,)),
    ],
)
def test_the_density_turns_independent_draws_into_the_copulas(copula):
    joint, plain = risks(copula, family="norm"), risks(Copula(), family="norm")
    draws, direct = (Sampler(each, BLOCK, 5, "sobol").block(0) for each in (plain, joint))
    ratio = np.exp(log_density(joint, draws) - log_density(plain, draws))
    inside = [(np.abs(each["a"]) < 1) & (each["b"] > 0.3) & (each["b"] < 1.5) for each in (draws, direct)]
    assert np.mean(ratio * inside[0]) == pytest.approx(np.mean(inside[1]), abs=0.003)


def test_reestimation_recovers_the_parameters_from_a_large_sample():
    marginals = {"a": calibrate("lognormal", {"mean": 1, "sd": 0.2}), "b": calibrate("gamma", {"a": 3, "scale": 2})}
    stated = Risks(marginals, Copula("gaussian", pair(0.5)))
    found = reestimate(stated, Sampler(stated, 20_000, 1).block(0), dependence=True)
    for name, marginal in marginals.items():
        assert found.marginals[name].parameters == pytest.approx(marginal.parameters, rel=0.03)
    assert found.copula.correlation[0][1] == pytest.approx(0.5, abs=0.02)
    assert Risks.from_record(found.to_record()) == found
