from itertools import permutations

import numpy as np
import pytest
from scipy import stats

from capmodel.capital.allocation import Smoothing, may_share_an_atom, neighbours
from capmodel.capital.distribution import LEVELS, describe
from capmodel.capital.figures import Bounded, Figure, Measure
from capmodel.capital.shapley import shapley_shares
from capmodel.report.money import with_error


def test_the_interval_of_a_contribution_covers_the_closed_form():
    rng, measure, z = np.random.default_rng(0), Measure.named("order", 0.995, 10_000), stats.norm.ppf(0.995)
    scores = []
    for _ in range(300):
        parts = rng.standard_normal((2, 10_000)) * [[4], [1]]
        loss = parts.sum(axis=0)
        scr, error = measure(loss), measure.sampling_error(Bounded.exactly(loss))[0]
        rows = neighbours(loss, scr, 50)
        found = [Smoothing(loss[rows], scr, error)(part[rows]) for part in parts]
        truths = z * np.array([16, 1]) / np.sqrt(17)
        scores.append([(each.value - true) / each.standard_error for each, true in zip(found, truths, strict=True)])
    assert np.mean(np.abs(scores) < 1.96, axis=0) == pytest.approx([0.95, 0.95], abs=0.03)
    assert np.std(scores, axis=0) == pytest.approx([1, 1], abs=0.15)


def test_a_kink_at_the_scr_is_in_the_error():
    loss = np.linspace(9, 11, 2_000)
    found = Smoothing(loss, 10.0, 0.0)(np.maximum(loss - 10, 0))
    assert found.value > 0.2
    assert found.ci_lower < 0


def game(factors):
    a, b, c, *rest = factors.values()
    return np.maximum(a + b + c + sum(rest), 1) * np.exp(a / 3) + a * b * c


def by_every_order(scenario, base):
    shares, orders = dict.fromkeys(base, 0.0), list(permutations(base))
    for order in orders:
        point = dict(base)
        for name in order:
            before = game(point)
            point[name] = scenario[name]
            shares[name] += (game(point) - before) / len(orders)
    return shares


def test_exact_shapley_shares_are_the_average_over_every_order():
    rng, base = np.random.default_rng(1), {"a": 0.0, "b": 1.0, "c": -0.5, "d": 0.0, "e": 2.0}
    scenarios = {name: rng.standard_normal(7) for name in base}
    found = shapley_shares(game, scenarios, base, rng)
    assert found.orders is None
    for name, expected in by_every_order(scenarios, base).items():
        assert found.values[name] == pytest.approx(expected)


def test_sampled_shapley_shares_add_up_and_are_unbiased():
    rng, base = np.random.default_rng(2), dict.fromkeys("abcde", 0.0)
    scenario = dict(zip(base, (2.0, -1.0, 1.5, 0.7, 1.2), strict=True))
    found = shapley_shares(game, {name: np.full(20_000, value) for name, value in scenario.items()}, base, rng)
    assert found.orders == 2
    assert np.allclose(sum(found.values.values()), game(scenario) - game(base))
    for name, expected in by_every_order(scenario, base).items():
        assert found.values[name].mean() == pytest.approx(expected, abs=4 * stats.sem(found.values[name]))


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (11.9012, 0.71, "11.9 ± 0.7"),
        (0.6261, 0.123, "0.63 ± 0.12"),
        (-0.04, 0.4, "0.0 ± 0.4"),
        (1_234_567.8, 31_000, "1,230,000 ± 30,000"),
        (5.53, 0.97, "5.5 ± 1.0"),
        (7.0, 0.0, "7.000"),
        (7.123, np.nan, "7.1 (error unknown)"),
        (np.nan, np.nan, "none"),
    ],
)
def test_no_more_digits_are_printed_than_the_error_supports(value, error, text):
    assert with_error(value, error) == text


def test_an_atom_that_differs_in_its_last_bit_is_still_the_window():
    loss = np.concatenate([np.arange(20.0), np.nextafter(30.0, np.tile([0, 99], 8)), [40.0, 50.0]])
    assert set(neighbours(loss, 30.0, 20)) == set(range(20, 36))


def test_only_tied_known_losses_bring_a_rival_window():
    loss, reach = np.array([*[10.0] * 6, 9.0, 14.0, 14.0]), np.array([*[0.0] * 6, 1.0, 9.0, 7.0])
    scr = Figure.statistical(9.8, 9.5, 10.0)
    assert set(may_share_an_atom(Bounded(loss, loss - reach, loss + reach), scr, 50)) == {0, 1, 2, 3, 4, 5, 7}
    loss[0] = 9.9
    assert not len(may_share_an_atom(Bounded(loss, loss - reach, loss + reach), scr, 50))


def test_losses_that_escape_their_bounds_shift_a_percentile_s_rank():
    loss = np.arange(1.0, 10_001)
    found, median = describe(Bounded(loss, loss - 1, loss + 1), escaping=0.01), 2 + LEVELS.index(0.5)
    assert (found.lower[median], found.upper[median]) == pytest.approx((5_000 - 51, 5_000 + 51), abs=1.5)
