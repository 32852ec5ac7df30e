"""Discrete, mixed and compound factors, against closed forms, Panjer's recursion and plain simulation."""

import json

import numpy as np
import pytest
from scipy import special, stats

from capmodel.arrays import BLOCK, concatenate
from capmodel.capital.figures import Bounded, Measure
from capmodel.capital.sampling_error import inverted_interval
from capmodel.capital.targeting import Search, TargetRanks, value_in_rounds
from capmodel.errors import InputError
from capmodel.risks.copulas.families import Copula
from capmodel.risks.joint import Risks, Sampler
from capmodel.risks.marginals.compound import Compound
from capmodel.risks.marginals.continuous import empirical
from capmodel.risks.marginals.discrete import outcomes
from capmodel.risks.marginals.mixture import Mixture
from capmodel.risks.marginals.parameters import calibrate, calibrate_discrete
from capmodel.risks.transform import tabulate

TAILS = np.array([0.41, 0.11, 0.0051, 1.1e-4, 1.1e-6])
COUNTS = [
    ("poisson", {"mu": 3}),
    ("poisson", {"mu": 1e-3}),
    ("poisson", {"mu": 1e9}),
    ("bernoulli", {"p": 0.004}),
    ("binom", {"n": 400, "p": 0.02, "loc": 0.5}),
    ("nbinom", {"n": 0.4, "p": 0.01}),
    ("skellam", {"mu1": 4, "mu2": 9}),
    ("hypergeom", {"M": 200, "n": 70, "N": 120}),
    ("randint", {"low": -3, "high": 10**7}),
    ("yulesimon", {"alpha": 2.5}),
]


def poisson(mu):
    return calibrate_discrete("poisson", {"mu": mu})


@pytest.mark.parametrize(("name", "parameters"), COUNTS)
def test_a_discrete_family_has_scipys_quantiles(name, parameters):
    law, marginal = getattr(stats, name)(**parameters), calibrate_discrete(name, parameters)
    for dof, latent in ((None, stats.norm), (3.0, stats.t(3))):
        found = tabulate(marginal, dof)(np.concatenate([latent.ppf(TAILS), latent.isf(TAILS)]))
        expected = np.concatenate([law.ppf(TAILS), law.isf(TAILS)])
        np.testing.assert_allclose(found, expected, rtol=0, atol=1 if expected.max() > 1e6 else 0)


def test_a_tail_too_long_to_list_follows_the_zeta_function():
    found = calibrate_discrete("zipf", {"a": 1.8}).quantile(TAILS[2:], upper=True)
    np.testing.assert_allclose(special.zeta(1.8, found + 1) / special.zeta(1.8), TAILS[2:], rtol=3e-3)
    with pytest.raises(InputError, match="truncate"):
        calibrate_discrete("zipf", {"a": 1.1})


def test_truncation_keeps_both_its_ends_and_moments_settle_a_count():
    values, masses = calibrate_discrete("poisson", {"mean": 3}, (1, 4)).atoms
    assert values.tolist() == [1, 2, 3, 4]
    assert masses == pytest.approx(stats.poisson.pmf(values, 3) / stats.poisson.pmf(values, 3).sum())
    values, masses = calibrate_discrete("negative_binomial", {"mean": 5, "sd": 4}).atoms
    assert [masses @ values, masses @ (values - 5) ** 2] == pytest.approx([5, 16])


def test_a_mixture_is_exactly_on_its_atom_and_follows_its_other_part_beyond():
    mixture = Mixture((outcomes({0.0: 1.0}), calibrate("lognormal", {"s": 1.5, "scale": 20})), (0.98, 0.02))
    normals = np.random.default_rng(0).uniform(-6, 6, 5000)
    tail = special.ndtr(-normals)
    expected = np.where(tail < 0.02, stats.lognorm.isf(np.minimum(tail / 0.02, 1), 1.5, scale=20), 0)
    np.testing.assert_allclose(tabulate(mixture)(normals), expected, rtol=1e-8, atol=0)


def test_a_mixture_of_unlike_parts_inverts_the_sum_of_their_distribution_functions():
    parts = (
        calibrate("nig", {"a": 0.6, "b": -0.2}),
        calibrate("normal", {}, truncation=(1, np.inf)),
        empirical(np.array([-2.0, 6.0]), np.array([0.0, 1.0])),
    )
    laws = stats.norminvgauss(0.6, -0.2), stats.truncnorm(1, np.inf), stats.uniform(-2, 8)
    mixture = Mixture(parts, (0.5, 0.3, 0.2))
    for upper in (False, True):
        values = mixture.quantile(TAILS[:4], upper=upper)
        found = np.dot(mixture.weights, [(law.sf if upper else law.cdf)(values) for law in laws])
        np.testing.assert_allclose(found, TAILS[:4], rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("poisson", {"mu": 0.01}),
        ("poisson", {"mu": 3}),
        ("poisson", {"mu": 5000}),
        ("nbinom", {"n": 2, "p": 0.1}),
        ("binom", {"n": 10, "p": 0.9}),
        ("geom", {"p": 0.3}),
    ],
)
def test_a_total_of_gamma_claims_has_its_series(name, parameters):
    compound = Compound(calibrate_discrete(name, parameters), calibrate("gamma", {"a": 0.7, "scale": 1e6}))
    counts = np.arange(1, 6000)
    chances = getattr(stats, name).pmf(counts, **parameters)
    for tail, total in zip(TAILS, compound.quantile(TAILS, upper=True), strict=True):
        if tail > chances.sum():
            assert total == 0
        else:
            less, more = (chances @ special.gammaincc(0.7 * counts, total * each / 1e6) for each in (0.9999, 1.0001))
            assert more < tail < less


def test_a_total_of_whole_claims_is_panjers():
    sizes, chances, masses = np.array([1, 4, 25]), np.array([0.7, 0.25, 0.05]), [np.exp(-3.0)]
    for total in range(1, 400):
        earlier = [masses[total - size] if size <= total else 0 for size in sizes]
        masses.append(3 / total * (sizes * chances) @ earlier)
    compound = Compound(poisson(3), outcomes({0.1: 0.7, 0.4: 0.25, 2.5: 0.05}))
    assert (
        compound.quantile(TAILS, upper=True).tolist() == (np.searchsorted(np.cumsum(masses), 1 - TAILS) / 10).tolist()
    )


@pytest.mark.parametrize(("name", "parameters"), [("lognorm", {"s": 2.0}), ("genpareto", {"c": 1.2})])
def test_a_total_of_heavy_claims_matches_plain_simulation(name, parameters):
    rng, years = np.random.default_rng(0), 200_000
    counts = rng.poisson(3, years)
    claims = getattr(stats, name).rvs(**parameters, size=counts.sum(), random_state=rng)
    totals = np.bincount(np.repeat(np.arange(years), counts), claims, years)
    found = Compound(poisson(3), calibrate(name, parameters)).quantile(TAILS[:4], upper=True)
    assert (np.abs((totals > found[:, None]).mean(axis=1) - TAILS[:4]) < 4 * np.sqrt(TAILS[:4] / years)).all()


def test_the_usual_benchmark_of_operational_risk_has_its_known_quantile():
    compound = Compound(poisson(100), calibrate("lognorm", {"s": 2.0}))
    assert compound.quantile(np.array([0.001]), upper=True)[0] == pytest.approx(5853.1, abs=0.1)


@pytest.fixture(scope="module")
def lumpy():
    return {
        "count": poisson(3),
        "default": Mixture((outcomes({0.0: 1.0}), calibrate("expon", {})), (0.9, 0.1)),
        "total": Compound(poisson(2), calibrate("expon", {})),
    }


@pytest.mark.parametrize(
    "copula",
    [
        Copula("gaussian", ((1, 0.5, 0.5), (0.5, 1, 0.5), (0.5, 0.5, 1))),
        Copula("t", dofs=(3.0, 8.0, 8.0)),
        Copula("clayton", theta=2.0, reflected=(0, 1, 2)),
        Copula("frank", theta=5.0),
    ],
)
def test_lumpy_factors_keep_their_atoms_and_tails_under_any_copula_and_sampler(lumpy, copula):
    risks = Risks(lumpy, copula)
    halves = [Sampler(risks, BLOCK // 2, 1, method).block(0) for method in ("random", "sobol")]
    drawn = concatenate(halves)
    counts = np.arange(1, 60)
    events = [
        (drawn["count"] == 2, stats.poisson.pmf(2, 3)),
        (drawn["count"] > 8, stats.poisson.sf(8, 3)),
        (drawn["default"] == 0, 0.9),
        (drawn["default"] > 3, 0.1 * np.exp(-3)),
        (drawn["total"] == 0, np.exp(-2)),
        (drawn["total"] > 10, stats.poisson.pmf(counts, 2) @ special.gammaincc(counts, 10)),
    ]
    for event, chance in events:
        error = np.sqrt(chance * (1 - chance) / (BLOCK // 2))
        assert event.reshape(2, -1).mean(axis=1) == pytest.approx([chance] * 2, abs=4 * error)


def test_every_kind_of_factor_is_read_back_from_its_record(lumpy):
    risks = Risks(lumpy, Copula("gumbel", theta=2.0, reflected=(1,)))
    assert Risks.from_record(json.loads(json.dumps(risks.to_record(), allow_nan=False))) == risks


@pytest.mark.parametrize("chance", [0.0045, 0.0055])
@pytest.mark.parametrize("design", ["plain", "weighted", "replicates"])
def test_the_interval_covers_where_the_quantile_is_at_the_edge_of_a_tie(design, chance):
    rng, truth, covered = np.random.default_rng(0), 100.0 * (chance > 0.005), 0
    for _ in range(100):
        loss = 100.0 * (rng.random(4096) < chance)
        if design == "plain":
            _, low, high = Measure.named("order", 0.995, len(loss)).sampling_error(Bounded.exactly(loss))
        elif design == "weighted":
            _, low, high = inverted_interval(loss, loss, loss, 0.995, rng.uniform(0.5, 1.5, len(loss)), None)
        else:
            _, low, high = inverted_interval(loss, loss, loss, 0.995, None, 256)
        covered += low <= truth <= high and np.isfinite(high)
    assert covered >= 93


@pytest.mark.parametrize("seed", range(8))
def test_targeting_finds_the_exact_rank_among_ties(seed):
    rng = np.random.default_rng(seed)
    exact = rng.poisson(rng.choice([0.004, 0.3, 3]), 2000).astype(float)
    lower, upper = exact - rng.integers(0, 3, 2000), exact + rng.integers(0, 3, 2000)
    search = Search(Bounded((lower + upper) / 2, lower, upper), TargetRanks(10, 10))
    value_in_rounds(search, lambda rows: exact[rows], batch=16)
    assert search.span() == (np.sort(exact)[-10],) * 2
    assert np.sort(search.known.loss)[-10] == np.sort(exact)[-10]
