from dataclasses import replace

import numpy as np
import pytest
from numpy.polynomial.chebyshev import Chebyshev

from capmodel.arrays import repeat, take
from capmodel.proxies.chebyshev.interpolants import fit_data_proxy
from capmodel.proxies.chebyshev.proxy import MatchingProxy
from capmodel.proxies.screen.proxy import fit_screen
from capmodel.risks.domain import Domain
from tests.models.matching.books import example_book, losses, solver_of, valued


def fitted(book, points, reach):
    domain, base = Domain(dict.fromkeys(book.factors, (-reach, reach))), dict.fromkeys(book.factors, 0.0)
    return MatchingProxy(fit_data_proxy(book, domain, base, np.full(book.layout.entries, points))[0], solver_of(book))


def uniform(book, reach, count):
    return dict(
        zip(book.factors, np.random.default_rng(1).uniform(-reach, reach, (len(book.factors), count)), strict=True)
    )


def test_an_entry_is_numpys_interpolant_and_its_error_is_the_largest():
    book = example_book("matching-paper")
    proxy, grid = fitted(book, 4, 0.28).data, np.linspace(-0.28, 0.28, 2001)

    def last_price(moves):
        return book.data(repeat(dict.fromkeys(book.factors, 0.0), len(moves)) | {"yield_5": moves})[:, -1]

    plain = Chebyshev.interpolate(last_price, 3, domain=[-0.28, 0.28])(grid)
    np.testing.assert_allclose(proxy.data(dict.fromkeys(book.factors, grid))[:, -1], plain, rtol=1e-12)
    assert proxy.errors[-1] == pytest.approx(np.abs(plain - last_price(grid)).max(), rel=1e-3)


@pytest.mark.parametrize("penalty", [None, 0.3])
def test_certified_bounds_cover_with_three_factor_entries_and_infeasible_scenarios(penalty):
    book = replace(
        example_book("matching-paper"),
        spread_pricing=True,
        curve_shocks={"rate": np.ones(5), "yield_2": np.linspace(-0.3, 0.3, 5)},
        liability_shocks={"yield_1": np.full(5, 1.5)},
        injection_penalty=penalty,
    )
    scenarios = uniform(book, 0.2, 20_000)
    estimate, exact = (
        fitted(book, 4, 0.2).estimate(scenarios, method="certified", prudence=1.05),
        losses(book, scenarios),
    )
    assert np.isinf(exact).any() == (penalty is None)
    assert ((estimate.lower <= exact) & (exact <= estimate.upper)).all()


def test_first_order_bounds_are_the_certified_ones_to_first_order():
    book = example_book("matching-paper")
    proxy, scenarios = fitted(book, 7, 0.28), uniform(book, 0.1, 500)
    one, other = (proxy.estimate(scenarios, method=each, prudence=1.0) for each in ("first-order", "certified"))
    assert np.median((one.upper - one.lower) / (other.upper - other.lower)) == pytest.approx(1, abs=0.02)
    assert proxy.error_terms(scenarios).sum() == pytest.approx((one.upper - one.loss).sum())


def test_outside_the_domain_the_bounds_are_infinite():
    book = example_book("matching-paper")
    scenarios = repeat(dict.fromkeys(book.factors, 0.0), 2) | {"rate": np.array([0.1, 0.1001])}
    estimate = fitted(book, 4, 0.1).estimate(scenarios, method="certified", prudence=1.05)
    assert np.isinf([estimate.lower, estimate.upper]).tolist() == [[False, True]] * 2


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"injection_penalty": 0.1, "upper": 1.0 * (np.arange(500) % 3 > 0), "lower": 1.0 * (np.arange(500) % 30 == 1)},
    ],
)
def test_screening_bounds_always_hold(changes):
    book = replace(example_book("matching-book"), **changes)
    scenarios = uniform(book, 3, 600)
    estimate = fit_screen(valued(book), take(scenarios, slice(20))).estimate(scenarios, method="", prudence=1)
    exact = losses(book, scenarios)
    assert ((estimate.lower <= exact) & (exact <= estimate.upper)).all()
    assert (estimate.upper - estimate.lower)[:20].max() < 0.01 * np.abs(exact).max()
