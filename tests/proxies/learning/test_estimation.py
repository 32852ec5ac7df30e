"""The design's count and its interval, under forecasts that are right, biased or too sure."""

from dataclasses import replace

import numpy as np
import pytest

from capmodel.capital.figures import Measure
from capmodel.proxies.learning import estimation
from capmodel.proxies.learning.acquisition import deciding_scores, inclusion_probabilities
from capmodel.proxies.learning.constants import Constants
from capmodel.proxies.learning.depths import Depths
from capmodel.proxies.learning.estimation import RoundDesign, design_interval, passing
from capmodel.proxies.learning.exploring import systematic
from capmodel.proxies.learning.proxy import Forecast

COUNT, RANK = 5_000, 500
MASS, NONE = np.ones(COUNT), np.zeros(COUNT, dtype=bool)
DEPTHS = Depths.of(Measure.named("order", 0.9, COUNT), np.ones(COUNT))


def planned(rng, bias, claimed_sd, size=120):
    """A forecast whose errors have an sd of 0.15, the true losses, and the probabilities that follow."""
    forecast = Forecast.known(rng.normal(size=COUNT))
    losses = forecast.value + bias + 0.15 * rng.normal(size=COUNT)
    forecast.sd[:] = claimed_sd
    forecast.upper += 1
    scores = deciding_scores(forecast, DEPTHS, MASS, NONE, Constants())
    return forecast, losses, inclusion_probabilities(size, NONE, 0 * MASS, [scores], MASS, Constants())


def drawn(rng, forecast, losses, probabilities):
    members = systematic(probabilities, forecast.value, rng)
    design = RoundDesign.of(2, forecast, MASS, RANK, members, probabilities, probabilities[members])
    return replace(design, results=losses[members])


def test_no_scenario_has_probability_zero_and_they_add_up_to_the_round():
    probabilities = planned(np.random.default_rng(0), 0, 1e-3)[2]
    assert probabilities.min() > 0
    assert probabilities.max() == 1
    assert probabilities.sum() == pytest.approx(120)


def test_the_forecast_count_is_the_plain_sum():
    rng = np.random.default_rng(0)
    forecast, losses, probabilities = planned(rng, 0, 0.1)
    forecast.chance[::7], forecast.other[::7] = 0.3, forecast.value[::7] + 1
    forecast[:100] = Forecast.known(losses[:100])
    levels = np.linspace(1, 1.6, 7)
    plain = [passing(forecast, level).sum() for level in levels]
    assert drawn(rng, forecast, losses, probabilities).forecast_counts(levels) == pytest.approx(plain, abs=0.01)


def test_the_count_is_unbiased_under_a_wrong_forecast():
    rng, level = np.random.default_rng(1), np.array([1.3])
    forecast, losses, probabilities = planned(rng, 0.2, 0.1)
    designs = [drawn(rng, forecast, losses, probabilities) for _ in range(600)]
    counts = np.array([each.forecast_counts(level)[0] + each.residuals(level).sum() for each in designs])
    truth, error = (losses > 1.3).sum(), counts.std() / np.sqrt(len(counts))
    assert abs(counts.mean() - truth) < 3 * error
    assert abs(designs[0].forecast_counts(level)[0] - truth) > 20 * error


def coverage(bias, claimed_sd, trials=200):
    rng, covered = np.random.default_rng(2), 0
    for _ in range(trials):
        forecast, losses, probabilities = planned(rng, bias, claimed_sd)
        centre = np.sort(forecast.value)[-RANK]
        found = design_interval([drawn(rng, forecast, losses, probabilities)], centre, RANK, 1.0, 0.08)
        covered += found.lower <= np.sort(losses)[-RANK] <= found.upper
    return covered / trials


@pytest.mark.parametrize(("bias", "claimed_sd"), [(0, 0.15), (0.1, 0.15), (-0.05, 0.1)])
def test_the_interval_covers(bias, claimed_sd):
    """An interval that covered 80% would pass with a chance of under 1 in 10,000."""
    assert coverage(bias, claimed_sd) >= 0.91


def test_that_test_fails_an_interval_that_covers_about_80_per_cent(monkeypatch):
    monkeypatch.setattr(estimation, "NORMAL_95", 0.6)
    assert 0.72 < coverage(0.1, 0.15) < 0.88
