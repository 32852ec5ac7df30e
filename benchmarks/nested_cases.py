"""Twelve synthetic nested problems whose exact loss is known. Every factor is a standard normal."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from numpy.random import Generator
from scipy.special import ndtr, ndtri

from capmodel.arrays import Array, Columns
from capmodel.capital.nested.pilot import sobol_normals
from capmodel.capital.nested.work import NestedProblem
from capmodel.risks.joint import Risks
from capmodel.risks.marginals.parameters import calibrate
from capmodel.streams import stream

# Both take the factors as (dimension, scenarios). The second draws (scenarios, count) inner samples.
Loss = Callable[[Array], Array]
Inner = Callable[[Array, int, Generator], Array]

RATE, VOLATILITY, DRIFT, WEEK = 0.03, 0.2, 0.08, 1 / 52
BARRIER_BOOK = ((1, 101, 91), (1, 110, 100), (-1, 114.5, 104.5))  # holding, strike and barrier of each put
BARRIER_TERM, PUT_TERM = 1 / 12 - WEEK, 0.25 - WEEK
DIRECTIONS = np.random.default_rng(7).standard_normal((10, 30)) / np.sqrt(30)


def gh_loss(x: Array) -> Array:
    """The model problem of Giles and Haji-Ali."""
    return 0.02 * (x[0] ** 2 - 1)


def gh_inner(x: Array, count: int, rng: Generator) -> Array:
    shared, other = rng.standard_normal((2, x.shape[1], count))
    outer, inner = np.sqrt(0.02), np.sqrt(0.98)
    return (outer * x[0, :, None] + inner * shared) ** 2 - (outer * other + inner * shared) ** 2


def gj_loss(x: Array) -> Array:
    """The Gaussian portfolio of Gordy and Juneja."""
    return x[0] + 0.3 * x[1]


def _log_return(normals: Array, drift: float, term: float) -> Array:
    return (drift - VOLATILITY**2 / 2) * term + VOLATILITY * term**0.5 * normals


def _spot(normals: Array, drift: float = DRIFT) -> Array:
    return 100 * np.exp(_log_return(normals, drift, WEEK))


def _put_between(spot: Array, strike: float, barrier: float, term: float) -> Array:
    """The value of a put's payoff where the share ends above `barrier`."""
    spread = VOLATILITY * term**0.5
    low, high = ((np.log(spot / each) + (RATE - VOLATILITY**2 / 2) * term) / spread for each in (barrier, strike))
    cash = strike * np.exp(-RATE * term) * (ndtr(low) - ndtr(high))
    return cash - spot * (ndtr(low + spread) - ndtr(high + spread))


def _put_today() -> Array:
    return _put_between(np.array(100.0), 95, 1e-9, 0.25)


def bdm_loss(x: Array) -> Array:
    """The put of Broadie, Du and Moallemi."""
    return _put_today() - _put_between(_spot(x[0]), 95, 1e-9, PUT_TERM)


def bdm_inner(x: Array, count: int, rng: Generator) -> Array:
    final = _spot(x[0, :, None]) * np.exp(_log_return(rng.standard_normal((x.shape[1], count)), RATE, PUT_TERM))
    return _put_today() - np.exp(-RATE * PUT_TERM) * np.maximum(95 - final, 0)


def _barrier_book(spot: Array) -> Array:
    value = np.zeros(len(spot))
    for holding, strike, barrier in BARRIER_BOOK:
        direct, mirrored = (_put_between(each, strike, barrier, BARRIER_TERM) for each in (spot, barrier**2 / spot))
        value += holding * (spot > barrier) * (direct - (barrier / spot) ** (2 * RATE / VOLATILITY**2 - 1) * mirrored)
    return value


@cache
def _barrier_book_today() -> float:
    normals = ndtri((np.arange(20_000) + 0.5) / 20_000)
    return float(np.exp(-RATE * WEEK) * _barrier_book(_spot(normals, RATE)).mean())


def barrier_loss(x: Array) -> Array:
    """Their book of three down-and-out puts. Its loss has a kink at each barrier."""
    return _barrier_book_today() - _barrier_book(_spot(x[0]))


def barrier_inner(x: Array, count: int, rng: Generator) -> Array:
    spot = _spot(x[0, :, None])
    move = _log_return(rng.standard_normal((x.shape[1], count)), RATE, BARRIER_TERM)
    dip = np.sqrt(move**2 + 2 * VOLATILITY**2 * BARRIER_TERM * rng.standard_exponential(move.shape))
    lowest, final = spot * np.exp((move - dip) / 2), spot * np.exp(move)
    payoff = sum(each * np.maximum(strike - final, 0) * (lowest > barrier) for each, strike, barrier in BARRIER_BOOK)
    return _barrier_book_today() - np.exp(-RATE * BARRIER_TERM) * payoff


def digital_loss(x: Array) -> Array:
    """Five short digital options, paying 1 to 5. The SCR is a hair under 5, where the loss is heaped."""
    return np.arange(1, 6) @ ndtr((x - 2) / 0.3)


def digital_inner(x: Array, count: int, rng: Generator) -> Array:
    paid = rng.random((*x.shape, count)) < ndtr((x - 2) / 0.3)[..., None]
    return np.tensordot(np.arange(1.0, 6.0), paid, 1)


def kink25_loss(x: Array) -> Array:
    """A sum of 24 kinks with one common factor."""
    return np.linspace(0.5, 1.5, 24) @ np.maximum(0.5 * x[0] + 0.75**0.5 * x[1:] - 1, 0)


def max30_loss(x: Array) -> Array:
    return x.max(axis=0)


def relu30_loss(x: Array) -> Array:
    """Ten kinks in random directions."""
    return np.maximum(DIRECTIONS @ x - 0.5, 0).sum(axis=0)


def default21_loss(x: Array) -> Array:
    """Market risk, and 20 counterparties that each default with a chance of 0.02%."""
    return x[0] + 6 * (x[1:] > 3.5400838).sum(axis=0)


def rare_loss(x: Array) -> Array:
    """A guarantee that pays 1,000 on about one inner path in a thousand."""
    return np.minimum(np.exp(0.5 * x[0]), 1000)


def rare_inner(x: Array, count: int, rng: Generator) -> Array:
    return 1000.0 * (rng.random((x.shape[1], count)) < rare_loss(x)[:, None] / 1000)


def skew_loss(x: Array) -> Array:
    """Its inner samples are lognormal, with a σ of 2."""
    return 10 * np.exp(0.4 * x[0])


def skew_inner(x: Array, count: int, rng: Generator) -> Array:
    return skew_loss(x)[:, None] * np.exp(2 * rng.standard_normal((x.shape[1], count)) - 2)


def mixed_loss(x: Array) -> Array:
    """Market risk with slight inner noise, and a rarely paid guarantee on a second factor."""
    return x[0] + 2 * np.maximum(x[1] - 1, 0)


def mixed_inner(x: Array, count: int, rng: Generator) -> Array:
    market = x[0, :, None] + rng.standard_normal((x.shape[1], count))
    return market + 1000.0 * (rng.random(market.shape) < 2 * np.maximum(x[1, :, None] - 1, 0) / 1000)


def _with_noise(loss: Loss, noise: float, x: Array, count: int, rng: Generator) -> Array:
    return loss(x)[:, None] + noise * rng.standard_normal((x.shape[1], count))


@dataclass(frozen=True)
class Case:
    dimension: int
    loss: Loss
    inner: Inner
    uniform_inner: int  # where the search for uniform nesting's best inner count starts
    level: float = 0.995

    def sample(self, factors: Columns, count: int, rng: Generator) -> Array:
        return self.inner(np.array([factors[name] for name in sorted(factors)]), count, rng)

    @property
    def problem(self) -> NestedProblem:
        normal = calibrate("normal", {})
        return NestedProblem(Risks({f"x{at:02}": normal for at in range(self.dimension)}), self.sample)


CASES = {
    "gh": Case(1, gh_loss, gh_inner, 1024, 0.975),
    "gj": Case(2, gj_loss, partial(_with_noise, gj_loss, 1), 32, 0.99),
    "bdm": Case(1, bdm_loss, bdm_inner, 1024),
    "barrier": Case(1, barrier_loss, barrier_inner, 2048, 0.95),
    "digital": Case(5, digital_loss, digital_inner, 32),
    "kink25": Case(25, kink25_loss, partial(_with_noise, kink25_loss, 10), 64),
    "max30": Case(30, max30_loss, partial(_with_noise, max30_loss, 2), 128),
    "relu30": Case(30, relu30_loss, partial(_with_noise, relu30_loss, 4), 128),
    "default21": Case(21, default21_loss, partial(_with_noise, default21_loss, 3), 64),
    "rare": Case(1, rare_loss, rare_inner, 4096),
    "skew": Case(1, skew_loss, skew_inner, 4096),
    "mixed": Case(2, mixed_loss, mixed_inner, 2048),
}


@cache
def truths() -> dict[str, tuple[float, float]]:
    """Each case's SCR and expected shortfall, from its exact loss at 2²³ Sobol points, or 2¹⁹ for one factor."""
    size = 2**16
    worst: dict[str, list[Array]] = {name: [] for name in CASES}
    for block in range(128):
        normals = sobol_normals(30, size, stream(0, "truth", block))
        for name, case in CASES.items():
            if case.dimension > 1 or block < 8:
                kept = int(2 * (1 - case.level) * size)
                worst[name].append(np.partition(case.loss(normals[: case.dimension]), -kept)[-kept:].copy())
    found = {}
    for name, blocks in worst.items():
        tail = np.sort(np.concatenate(blocks))[-round((1 - CASES[name].level) * size * len(blocks)) :]
        found[name] = (float(tail[0]), float(tail.mean()))
    return found
