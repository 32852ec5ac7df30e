"""Drawing whole years of a loss table beside other risks."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from capmodel.arrays import BLOCK, concatenate
from capmodel.risks.copulas import vines
from capmodel.risks.copulas.densities import log_copula_density, log_density_slope
from capmodel.risks.copulas.families import Copula
from capmodel.risks.joint import Risks, Sampler, even_share
from capmodel.risks.loss_table import LossTable
from capmodel.risks.marginals.continuous import Parametric, empirical, weighted_points
from capmodel.risks.scenarios import Scenarios

NORMAL = Parametric("norm", {"loc": 0.0, "scale": 1.0})
HALF = ((1.0, 0.5), (0.5, 1.0))
COPULAS = {
    "gaussian": lambda: Copula("gaussian", HALF),
    "t": lambda: Copula("t", HALF, dof=4.0),
    "clayton": lambda: Copula("clayton", theta=1.0, reflected=(0, 1)),
    "gumbel": lambda: Copula("gumbel", theta=1.5),
    "frank": lambda: Copula("frank", theta=3.306),
    "vine": lambda: Copula(
        "vine", vine=vines.from_pairs([vines.Pair(("x", "cat"), (), "joe", 1 / 3, None, (), 0)], ["x", "cat"])
    ),
}


def table_of(weights=None, **columns):
    count = len(next(iter(columns.values())))
    arrays = {name: np.asarray(each, dtype=float) for name, each in columns.items()}
    return LossTable.ranked(arrays, np.ones(count) if weights is None else np.array(weights), np.arange(1, count + 1))


def draw(table, copula, count, method="random"):
    sampler = Sampler(Risks({"x": NORMAL, "cat": table}, copula), count, 3, method)
    return concatenate([sampler.block(at) | sampler.year_labels(at) for at in range(sampler.blocks)])


@given(st.integers(1, 3 * BLOCK + 5))
def test_the_blocks_share_out_every_level_once(count):
    shares = [even_share(count, index) for index in range(-(-count // BLOCK))]
    assert (np.bincount(np.concatenate(shares), minlength=count) == 1).all()
    for share in shares:
        assert np.abs(share / count - (np.arange(len(share)) + 0.5) / len(share)).max() <= 2 / len(share)


@pytest.mark.parametrize("method", ["random", "sobol"])
def test_each_year_is_used_whole_and_equally_often(method):
    rng = np.random.default_rng(0)
    gross, other = rng.poisson(1.0, 700), rng.random(700)
    drawn = draw(table_of(gross=gross, other=other), Copula("gaussian", HALF), 70_000, method)
    assert (np.bincount(drawn["cat"])[1:] == 100).all()
    assert (drawn["gross"] == gross[drawn["cat"] - 1]).all() and (drawn["other"] == other[drawn["cat"] - 1]).all()


def test_years_are_used_in_proportion_to_their_weights():
    drawn = draw(table_of([0.5, 0.0, 0.125, 0.375], gross=[3, 9, 1, 2]), Copula(), 800)
    assert np.bincount(drawn["cat"]).tolist() == [0, 400, 0, 100, 300]


@pytest.mark.parametrize("family", COPULAS)
def test_the_ranking_column_has_the_copulas_kendall_tau(family):
    drawn = draw(table_of(gross=np.random.default_rng(1).lognormal(size=2000)), COPULAS[family](), 8000)
    assert stats.kendalltau(drawn["x"], drawn["gross"]).statistic == pytest.approx(1 / 3, abs=0.02)


def test_years_that_tie_are_not_ordered_by_the_copula():
    table, copula = table_of(ceded=[0, 0, 0, 0, 5], gross=[1, 2, 3, 4, 9]), Copula("gaussian", ((1, 0.9), (0.9, 1)))
    one_by_one = Risks({"x": NORMAL, "cat": table}, copula).from_normals(
        np.random.default_rng(2).normal(size=(2, 9000))
    )
    for drawn in (draw(table, copula, 9000), one_by_one):
        tied = drawn["ceded"] == 0
        assert abs(np.corrcoef(drawn["x"][tied], drawn["gross"][tied])[0, 1]) < 0.04
        assert np.unique(drawn["gross"], return_counts=True)[1] == pytest.approx([1800] * 5, rel=0.08)
        assert drawn["x"][~tied].mean() > 1


@pytest.mark.parametrize("family", COPULAS)
def test_the_slope_of_the_log_density_gives_that_of_a_conditional_mean(family):
    """E[f(x) × slope] is the mean over the level of d/du E[f(x) | u], found here from the density by quadrature."""
    copula = COPULAS[family]()
    risks = Risks({"x": NORMAL, "y": NORMAL}, copula)
    normals = np.random.default_rng(4).normal(size=(risks.dimension, 40_000))
    x, u = special.ndtr(list(risks.from_normals(normals).values()))
    slopes = log_density_slope(copula, 1, normals[:2], risks.latent(normals))
    grid = (np.arange(500) + 0.5) / 500

    def mean_given(level):
        points = np.array([grid, np.full(500, level)])
        return np.mean(grid * np.exp(log_copula_density(copula, points, 1 - points)))

    found = np.mean((x - 0.5) * slopes * ((u > 0.2) & (u < 0.9)))
    assert found == pytest.approx(mean_given(0.9) - mean_given(0.2), rel=0.05)


def test_points_that_were_moved_one_column_at_a_time_become_whole_years():
    risks = Risks({"x": NORMAL, "cat": table_of(gross=[1, 10, 30], ceded=[0, 2, 22])})
    scenarios = Scenarios({"x": 0.0, "gross": 0.0, "ceded": 0.0}, Sampler(risks, 10, 0))
    points = {"x": np.arange(3.0), "gross": np.array([0, 12, 0.0]), "ceded": np.array([0, 21, 15.0])}
    whole = {name: each.tolist() for name, each in scenarios.in_whole_years(points).items()}
    assert whole == {"x": [0, 1, 2], "gross": [0, 10, 30], "ceded": [0, 2, 22]}


def test_a_scenario_is_named_by_its_year_or_by_none():
    table = table_of(gross=[10, 10, 30], ceded=[3, 2, 22])
    asked = {"gross": np.array([10, 10 + 1e-9, 30]), "ceded": np.array([2, 3, 0.0])}
    assert table.labels_of(asked).tolist() == [2, 1, ""]


@given(st.lists(st.tuples(st.integers(-9, 9), st.integers(0, 4)), min_size=1, max_size=6))
def test_a_weighted_observation_is_as_good_as_its_copies(pairs):
    values, weights = np.array([(0, 1), (1, 1), *pairs], dtype=float).T
    weighted, copied = empirical(*weighted_points(values, weights)), empirical(np.repeat(values, weights.astype(int)))
    levels = np.linspace(0.001, 0.999, 97)
    assert weighted.quantile(levels) == pytest.approx(copied.quantile(levels), abs=1e-9)
