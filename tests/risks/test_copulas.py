import numpy as np
import pytest
from scipy import special, stats

from capmodel.arrays import BLOCK
from capmodel.errors import InputError
from capmodel.risks.copulas import vines
from capmodel.risks.copulas.archimedean import archimedean_parameter
from capmodel.risks.copulas.correlation import lower_root, smallest_eigenvalue, to_linear_by_group
from capmodel.risks.copulas.densities import log_copula_density
from capmodel.risks.copulas.families import Copula
from capmodel.risks.joint import Risks, Sampler
from capmodel.risks.marginals.parameters import calibrate
from capmodel.risks.transform import tabulate


def uniforms(copula, count=3, method="sobol"):
    risks = Risks({f"x{at}": calibrate("norm", {}) for at in range(count)}, copula)
    return special.ndtr(list(Sampler(risks, BLOCK, 1, method).block(0).values()))


def assert_share(events, expected):
    assert np.mean(events) == pytest.approx(expected, abs=4 * np.sqrt(expected * (1 - expected) / len(events)))


def frank(theta, *u):
    return -np.log1p(np.prod(np.expm1(-theta * np.array(u)), axis=0) / np.expm1(-theta) ** (len(u) - 1)) / theta


@pytest.mark.parametrize("tau", [1e-7, 0.99, 1 - 1e-9])
@pytest.mark.parametrize("kind", ["clayton", "gumbel", "frank"])
def test_a_copula_keeps_its_marginals_and_its_tau_at_any_strength(kind, tau):
    drawn = uniforms(Copula(kind, theta=archimedean_parameter(kind, tau)), 3, "random")
    for other in drawn[1:]:
        for level in (0.0005, 0.005, 0.1, 0.5, 0.995, 0.9995):
            assert_share(other <= level, level)
        assert 1 - stats.kendalltau(drawn[0], other).statistic == pytest.approx(1 - tau, rel=0.03, abs=1e-7)


def test_a_matrix_that_is_singular_but_for_rounding_keeps_every_variance_at_one():
    near = 1 - 1e-10
    matrix = np.array([[1, near, 0], [near, 1, 1.8e-5], [0, 1.8e-5, 1]])
    assert -1e-10 < smallest_eigenvalue(matrix) < 0
    root = lower_root(matrix)
    np.testing.assert_allclose(root @ root.T, matrix, atol=1e-8)


@pytest.mark.parametrize("theta", [0.3, 5.0, 20.0])
def test_frank_has_its_distribution_function(theta):
    drawn = uniforms(Copula("frank", theta=theta))
    for corner in ([0.1, 0.1, 0.1], [0.3, 0.6, 0.9], [0.995, 0.995, 0.995]):
        assert_share((corner >= drawn.T).all(axis=1), frank(theta, *corner))
    np.testing.assert_array_equal(uniforms(Copula("frank", theta=theta), 2), drawn[:2])


def test_franks_density_is_the_derivative_of_its_distribution_function():
    point, step = np.array([0.2, 0.5, 0.7]), 1e-3
    corners = np.array(np.meshgrid(*[[-1, 1]] * 3)).reshape(3, -1)
    difference = corners.prod(axis=0) @ frank(3.0, *(point[:, None] + step * corners)) / (2 * step) ** 3
    found = log_copula_density(Copula("frank", theta=3.0), point[:, None], 1 - point[:, None])
    assert np.exp(found[0]) == pytest.approx(difference, rel=1e-4)


def test_a_survival_copula_has_the_other_tail():
    drawn = uniforms(Copula("clayton", theta=2.0, reflected=(0, 1)))
    joint = (2 * 0.005**-2.0 - 1) ** -0.5
    assert_share((drawn[0] > 0.995) & (drawn[1] > 0.995), joint)
    assert_share((drawn[0] > 0.995) & (drawn[2] < 0.005), joint)


def test_a_grouped_t_matches_plain_simulation_in_its_joint_tails():
    dofs, matrix = (2.0, 2.0, 30.0, 30.0), 0.5 + 0.5 * np.eye(4)
    drawn = uniforms(Copula("t", tuple(map(tuple, matrix)), dofs=dofs), 4)
    rng, count = np.random.default_rng(0), 400_000
    normals, rank = rng.multivariate_normal(np.zeros(4), matrix, count).T, rng.random(count)
    chi2 = {2.0: -2 * np.log1p(-rank), 30.0: np.sort(rng.chisquare(30, count))[(rank * count).astype(int)]}
    plain = [z * np.sqrt(dof / chi2[dof]) > stats.t.isf(0.01, dof) for z, dof in zip(normals, dofs, strict=True)]
    for one, other in ((0, 1), (2, 3), (0, 2), (0, 0), (3, 3)):
        assert_share((drawn[one] > 0.99) & (drawn[other] > 0.99), np.mean(plain[one] & plain[other]))


@pytest.mark.parametrize(("measure", "statistic"), [("spearman", stats.spearmanr), ("kendall", stats.kendalltau)])
def test_rank_correlations_between_groups_come_out_as_stated(measure, statistic):
    dofs, stated = (1.5, 30.0, 1.5), 0.7 + 0.3 * np.eye(3)
    drawn = uniforms(Copula("t", tuple(map(tuple, to_linear_by_group(stated, measure, dofs))), dofs=dofs))
    assert [statistic(drawn[0], other).statistic for other in drawn[1:]] == pytest.approx([0.7, 0.7], abs=0.003)
    with pytest.raises(InputError, match="cannot have a .* correlation beyond"):
        to_linear_by_group(np.ones((3, 3)), measure, dofs)


def test_a_vine_of_gaussian_pairs_has_the_correlations_that_its_partial_ones_imply():
    pytest.importorskip("pyvinecopulib")
    pairs = [
        vines.Pair(("x2", "x0"), (), "gaussian", parameters=(0.6,)),
        vines.Pair(("x1", "x2"), (), "gaussian", parameters=(-0.3,)),
        vines.Pair(("x0", "x1"), ("x2",), "gaussian", parameters=(0.5,)),
    ]
    drawn = special.ndtri(uniforms(Copula("vine", vine=vines.from_pairs(pairs, ["x0", "x1", "x2"]))))
    implied = 0.5 * np.sqrt((1 - 0.6**2) * (1 - 0.3**2)) - 0.6 * 0.3
    assert np.corrcoef(drawn)[np.triu_indices(3, 1)] == pytest.approx([implied, 0.6, -0.3], abs=0.002)


@pytest.mark.parametrize("names", [("x0", "x1", "x2"), ("x1", "x0", "x2"), ("x2", "x1", "x0"), ("x1", "x2", "x0")])
def test_a_rotated_pair_has_its_tail_where_the_manual_says_in_any_order(names):
    pytest.importorskip("pyvinecopulib")
    pairs = [
        vines.Pair(names[:2], (), "clayton", tau=-0.5, rotation=90),
        vines.Pair(names[1:], (), "clayton", tau=-0.5, rotation=270),
    ]
    drawn = uniforms(Copula("vine", vine=vines.from_pairs(pairs, sorted(names))))
    first, second, third = (drawn[int(name[1])] for name in names)
    joint = (2 * 0.005**-2.0 - 1) ** -0.5
    assert_share((first > 0.995) & (second < 0.005), joint)
    assert_share((second < 0.005) & (third > 0.995), joint)


@pytest.mark.parametrize("theta", [1.01, 2.0, 30.0])
def test_tables_leave_clayton_and_gumbel_draws_as_their_formulas_give_them(theta):
    normals = np.clip(2.5 * np.random.default_rng(0).standard_normal((4, 5_000)), -8, 8)
    own, shared = normals[:2], normals[2:]
    exponentials, a, angle = -special.log_ndtr(own), 1 / theta, np.pi * special.ndtr(shared[0])
    gamma = tabulate(calibrate("gamma", {"a": a}))(shared[0])
    sines = np.sin(a * angle) ** a * np.sin((1 - a) * angle) ** (1 - a) / np.sin(angle)
    stable = sines / (-special.log_ndtr(shared[1])) ** (1 - a)
    usable = gamma > 1e-250
    with np.errstate(all="ignore"):
        logs = {"clayton": -a * np.log1p(exponentials / gamma), "gumbel": -(exponentials**a) / stable}
    for kind, log_uniforms in logs.items():
        found = Copula(kind, theta=theta).latent(own, shared)
        np.testing.assert_allclose(found[:, usable], special.ndtri_exp(log_uniforms[:, usable]), rtol=0, atol=1e-11)
