import numpy as np
import pytest

import capmodel
from tests.support import kth_largest

EXACT = np.random.default_rng(0).normal(size=5000)


def test_capital_figures_and_targeting():
    proxy = np.round(EXACT, 1)
    figures = capmodel.capital_figures(proxy, lower=proxy - 0.05, upper=proxy + 0.05)
    assert figures.ci_lower <= figures.scr_lower <= kth_largest(EXACT, 0.995) <= figures.scr_upper <= figures.ci_upper
    found = capmodel.target_exact(proxy, proxy - 0.05, proxy + 0.05, EXACT.__getitem__, batch=5)
    assert (found.exact, found.scr) == (True, kth_largest(EXACT, 0.995))
    assert not capmodel.target_exact(proxy, proxy - 0.01, proxy + 0.01, EXACT.__getitem__).exact


def test_kl_weights_are_exponential():
    weights = capmodel.stress_weights(EXACT, 0.5, divergence="kl")
    assert np.mean(weights * EXACT) == pytest.approx(0.5)
    assert np.corrcoef(np.log(weights), EXACT)[0, 1] == pytest.approx(1)


@pytest.mark.parametrize(
    "call",
    [
        lambda: capmodel.value_at_risk([1, np.nan]),
        lambda: capmodel.expected_shortfall(EXACT, 99.5),
        lambda: capmodel.capital_figures(EXACT, lower=EXACT + 1),
        lambda: capmodel.stress_weights(EXACT, 99),
        lambda: capmodel.open_run("."),
    ],
)
def test_bad_arguments_raise_input_error(call):
    with pytest.raises(capmodel.InputError):
        call()
