import numpy as np
import pytest

from capmodel.capital.figures import Bounded, Figure, Measure, ProxyError
from capmodel.report.money import proxy_interval, with_interval, with_standard_error

LOSS = np.random.default_rng(0).standard_normal(2_000)
MEASURE = Measure.named("order", 0.95, len(LOSS))


def test_a_rising_map_of_a_figure_is_the_figure_of_the_mapped_losses():
    losses = Bounded(LOSS, LOSS - 0.1, LOSS + 0.2)
    mapped = MEASURE.read(losses).through(np.exp)
    direct = MEASURE.read(Bounded(np.exp(losses.loss), np.exp(losses.lower), np.exp(losses.upper)))
    for name in ("value", "lower", "upper", "margin", "ci_lower", "ci_upper"):
        assert getattr(mapped, name) == pytest.approx(getattr(direct, name))
    assert mapped.standard_error == pytest.approx(direct.standard_error, rel=0.1)
    assert mapped.proxy_error is ProxyError.WORST_CASE


def test_a_falling_map_swaps_the_ends():
    figure = Figure.statistical(10.0, 9.0, 12.0).with_sampling(0.5, 8.0, 13.0)
    expected = Figure.statistical(-20.0, -24.0, -18.0).with_sampling(1.0, -26.0, -16.0)
    assert figure.through(lambda amount: -2 * amount, falling=True) == expected


def test_a_figure_claims_no_interval_for_a_proxy_error_that_was_not_measured():
    figure = Figure.symmetric(10.0, 1.0).through(lambda amount: 2 * amount)
    assert figure.proxy_error is ProxyError.UNMEASURED
    assert np.isnan([figure.lower, figure.upper]).all()
    assert MEASURE.read(Bounded.exactly(LOSS)).proxy_error is ProxyError.NONE


def test_a_figure_is_printed_to_the_digits_that_it_supports_and_with_what_its_interval_means():
    figure = Figure.symmetric(11.9234, 0.7)
    assert with_standard_error(figure) == "11.9 ± 0.7"
    assert with_interval(figure) == "11.9 (10.6 to 13.3)"
    assert proxy_interval(Figure.statistical(10.0, 9.0, 12.0)) == "9.0000 to 12.000 (95%)"
    assert proxy_interval(Figure.between(10.0, 9.0, 12.0, ProxyError.WORST_CASE)) == "9.0000 to 12.000"
