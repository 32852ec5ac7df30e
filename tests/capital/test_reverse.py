import numpy as np
import pytest
from scipy import stats

from capmodel.capital.reverse import Region, design_points, probabilities

TAIL = stats.norm.sf
# The loss, the amount, each way's point in the first two dimensions, and the chance of all ways.
CASES = {
    "linear": (lambda u: 3 * u[0] + 4 * u[1], 20, [(2.4, 3.2)], TAIL(4)),
    "either": (lambda u: np.maximum(u[0] / 3, -u[1] / 3.5), 1, [(3, 0), (0, -3.5)], TAIL(3) + TAIL(3.5)),
    "both ends": (lambda u: np.abs(u[0] + 0.2), 3, [(2.8, 0), (-3.2, 0)], TAIL(2.8) + TAIL(3.2)),
    "a corner": (lambda u: np.minimum(u[0], 2 * u[1]), 2.5, [(2.5, 1.25)], TAIL(2.5) * TAIL(1.25)),
    "a jump": (lambda u: 1.0 * (u[0] > 2) * (u[1] < -1), 1, [(2, -1)], TAIL(2) * TAIL(1)),
    "not a number elsewhere": (lambda u: np.where(u[1] < -1, np.nan, u[0]), 3, [(3, 0)], TAIL(3) * TAIL(-1)),
}


@pytest.mark.parametrize("dimension", [2, 30])
@pytest.mark.parametrize("case", CASES)
def test_each_way_and_its_chance_are_the_closed_form(case, dimension):
    loss, amount, expected, chance = CASES[case]
    region, rng = Region(loss, amount, dimension), np.random.default_rng(0)
    ways = design_points(region, rng)
    assert np.array(ways) == pytest.approx(np.pad(expected, ((0, 0), (0, dimension - 2))), abs=0.03)
    assert region.holds(np.transpose(ways)).all()
    found = probabilities(region, ways, rng)
    assert found.value[-1] == pytest.approx(chance, abs=3.5 * found.standard_error[-1])
    assert found.standard_error[-1] < 0.04 * chance
    assert found.value[:-1].sum() == pytest.approx(found.value[-1])


def test_a_corner_is_found_across_many_correlated_factors():
    rng = np.random.default_rng(1)
    axes = np.linalg.qr(rng.standard_normal((30, 2)))[0].T
    (way,) = design_points(Region(lambda u: CASES["a corner"][0](axes @ u), 2.5, 30), rng)
    assert way == pytest.approx([2.5, 1.25] @ axes, abs=0.01)


def test_a_loss_that_cannot_happen_has_no_way_and_a_usual_one_has_the_centre():
    rng = np.random.default_rng(0)
    assert design_points(Region(lambda u: np.tanh(u[0]), 2, 3), rng) == []
    usual = Region(lambda u: u[0] + 2, 1, 3)
    ways = design_points(usual, rng)
    assert np.array(ways).tolist() == [[0, 0, 0]]
    assert probabilities(usual, ways, rng).value[-1] == pytest.approx(TAIL(-1), abs=0.01)
