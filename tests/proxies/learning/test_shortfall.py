"""The design's estimates of a shortfall and a mean are unbiased, and their intervals cover, under a wrong forecast."""

from dataclasses import replace

import numpy as np
import pytest

from capmodel.proxies.learning.depths import at_depths
from capmodel.proxies.learning.proxy import Forecast
from capmodel.proxies.learning.shortfall import ExcessDesign, MeanDesign, mean_interval, sum_interval


def test_a_biased_forecast_leaves_the_sums_unbiased():
    rng, count, depth = np.random.default_rng(0), 1000, 100.0
    losses, mass = rng.standard_normal(count), np.ones(count)
    forecast = Forecast.known(0.9 * losses - 0.1 + 0.1 * rng.standard_normal(count))
    forecast.sd[:] = 0.25
    level = float(at_depths(losses, mass, np.array([depth]))[0])
    probabilities, found = np.where(forecast.value > 0.5, 0.3, 0.05), []
    for _ in range(300):
        members = np.flatnonzero(rng.random(count) < probabilities)
        drawn = members, probabilities, probabilities[members]
        tail = replace(ExcessDesign.of(1, forecast, mass, depth, *drawn), results=losses[members])
        whole = replace(MeanDesign.of_all(1, forecast, mass, *drawn), results=losses[members])
        found.append(
            [(each.lower, each.upper) for each in (sum_interval([tail], level, depth), mean_interval([whole], mass))]
        )
    ends, truth = np.array(found), np.array([np.sort(losses)[-100:].mean(), losses.mean()])
    assert np.sort(forecast.value)[-100:].mean() < truth[0] - 0.2
    assert ends.mean(axis=(0, 2)) == pytest.approx(truth, abs=0.01)
    assert (np.mean((ends[..., 0] <= truth) & (truth <= ends[..., 1]), axis=0) > 0.9).all()
    assert (ends[..., 1] - ends[..., 0]).mean() < 0.25
