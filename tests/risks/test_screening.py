"""Synthetic histories, clean and with faults planted in known rows."""

import numpy as np
import pytest

from capmodel.risks.fitting.screening import screen


def policy_rate(rng, count):
    moves = 0.25 * rng.choice([-2, -1, 0, 1, 2], count, p=[0.02, 0.08, 0.8, 0.08, 0.02])
    return np.maximum(1 + np.cumsum(moves), 0)


CLEAN = {
    "index": ("return", lambda rng, count: 100 * np.exp(np.cumsum(0.03 * rng.standard_t(5, count) + 0.005))),
    "yield": ("difference", lambda rng, count: 1 + np.cumsum(rng.normal(0, 0.2, count))),
    "policy rate": ("difference", policy_rate),
    "returns": ("sum", lambda rng, count: 4 * rng.standard_t(4, count)),
    "claims": ("given", lambda rng, count: rng.lognormal(4, 1.5, count)),
    "rare claims": ("sum", lambda rng, count: (rng.random(count) < 0.2) * rng.lognormal(4, 1, count)),
    "counts": ("given", lambda rng, count: 1.0 * rng.poisson(3, count)),
}


def drawn(name, seed, count=240):
    form, draw = CLEAN[name]
    return draw(np.random.default_rng(seed), count).round(2), form


def flagged(values, form):
    return sorted(row for remark in screen(values, form) for row in remark.rows.tolist())


@pytest.mark.parametrize("name", CLEAN)
def test_clean_histories_are_seldom_remarked_on(name):
    assert sum(bool(screen(*drawn(name, seed, count))) for seed in range(25) for count in (30, 240)) <= 1


@pytest.mark.parametrize("name", ["index", "yield", "returns", "rare claims"])
@pytest.mark.parametrize("code", [-99, -99.99, -999, 999999])
def test_codes_for_a_gap_are_found_wherever_they_are(name, code):
    for seed in range(5):
        values, form = drawn(name, seed)
        rows = [0, 1, 50 + seed, 239]
        values[rows], values[100] = code, np.nan
        assert flagged(values, form) == rows


def test_a_level_may_pass_through_a_value_that_looks_like_a_code():
    assert not screen(np.array([97.2, 98.1, 99.0, 99.99, 101.3, 99.9, 100.4, 102.0, 101.1]), "return")


@pytest.mark.parametrize(
    ("name", "rows"),
    [("index", [7]), ("index", [*range(20)]), ("returns", [*range(6)]), ("counts", [*range(220, 240)])],
)
def test_zeros_that_hold_a_place_are_found(name, rows):
    values, form = drawn(name, 1)
    values[rows] = 0
    assert flagged(values, form) == rows


@pytest.mark.parametrize("factor", [10, 100, 1000, 0.01])
@pytest.mark.parametrize("rows", [[0], [100, 101], [30, 239], [*range(160, 240)]])
def test_levels_in_other_units_are_found(factor, rows):
    values, form = drawn("index", 2)
    values[rows] *= factor
    assert flagged(values, form) == rows


def test_changes_in_other_units_are_found():
    values, form = drawn("returns", 3)
    values[[10, 90]] = 312, -450
    assert flagged(values, form) == [10, 90]
    values, form = drawn("returns", 3)
    values[150:] /= 100
    assert flagged(values, form) == [pytest.approx(150, abs=3)]
