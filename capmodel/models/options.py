"""Two nested models whose true losses are known by Black-Scholes: a put, and a with-profits guarantee."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import ndtr

from capmodel.arrays import Array, Columns, length

Real = Array | float


def put_price(spot: Real, strike: float, volatility: Real, rate: Real, term: float) -> Array:
    spread, present = volatility * np.sqrt(term), strike * np.exp(-rate * term)
    upper = np.log(spot / present) / spread + spread / 2
    return present * ndtr(spread - upper) - spot * ndtr(-upper)


def put_payoffs(spot: Array, strike: float, volatility: Real, rate: Real, term: float, normals: Array) -> Array:
    """Discounted risk-neutral payoffs, for normals of shape (scenarios, samples)."""
    spread, present = (
        np.reshape(each, (-1, 1)) for each in (volatility * np.sqrt(term), strike * np.exp(-rate * term))
    )
    return np.maximum(present - spot[:, None] * np.exp(spread * normals - spread**2 / 2), 0.0)


@dataclass(frozen=True)
class PutModel:
    """Boumezoued, Cherchali and Truc (2022), Efficient computation of Solvency Capital Requirement using
    multilevel Monte Carlo methods, section 4. The holder loses today's price less the price in a year.
    """

    position: str
    spot: float
    strike: float
    volatility: float
    maturity: float
    rate: float
    drift: float
    factors: ClassVar[tuple[str, ...]] = ("equity",)  # the first year's standard normal shock

    @property
    def price(self) -> float:
        return float(put_price(self.spot, self.strike, self.volatility, self.rate, self.maturity))

    @property
    def floor(self) -> float | None:
        return -self.price if self.position == "short" else None

    def _terms(self, factors: Columns) -> tuple[Array, float, float, float, float]:
        stock = self.spot * np.exp(self.drift - self.volatility**2 / 2 + self.volatility * factors["equity"])
        return stock, self.strike, self.volatility, self.rate, self.maturity - 1

    def _loss(self, value: Array) -> Array:
        return self.price - value if self.position == "long" else value - self.price

    def inner(self, factors: Columns, n_inner: int, rng: np.random.Generator) -> Array:
        return self._loss(put_payoffs(*self._terms(factors), rng.standard_normal((length(factors), n_inner))))

    def closed_form(self, factors: Columns) -> Array:
        return self._loss(put_price(*self._terms(factors)))


@dataclass(frozen=True)
class GuaranteeModel:
    """The cost of a maturity guarantee on an asset share, less today's cost.

    After the appendix of the IFoA Proxy Modelling Working Party (2024), Consideration of the proxy
    modelling validation framework. `rate` adds to the rate. `equity`, `volatility` and `mortality` are
    changes in the logs of theirs. Management moves the equity backing with the asset share.
    """

    factors: tuple[str, ...]
    base: dict[str, float]
    asset_share: float
    guarantee: float
    maturity: float
    rate: float
    volatility: float
    mortality: float
    equity_backing: float
    management_action: float
    FACTORS: ClassVar[tuple[str, ...]] = ("rate", "equity", "volatility", "mortality")

    @property
    def floor(self) -> float:
        """The loss if the guarantee cost nothing."""
        return -float(self._cost({name: np.array([self.base[name]]) for name in self.factors})[0])

    def _terms(self, factors: Columns) -> tuple[Array, tuple[Array, float, Array, Array, float]]:
        rate, equity, volatility, mortality = (factors.get(name, np.zeros(length(factors))) for name in self.FACTORS)
        growth = 1 + self.equity_backing * np.expm1(equity)
        backing = np.minimum(self.equity_backing * growth**self.management_action, 1.0)
        survivors = np.exp(-self.mortality * np.exp(mortality) * self.maturity)
        fund_volatility = backing * self.volatility * np.exp(volatility)
        return survivors, (self.asset_share * growth, self.guarantee, fund_volatility, self.rate + rate, self.maturity)

    def _cost(self, factors: Columns) -> Array:
        survivors, terms = self._terms(factors)
        return survivors * put_price(*terms)

    def inner(self, factors: Columns, n_inner: int, rng: np.random.Generator) -> Array:
        survivors, terms = self._terms(factors)
        return survivors[:, None] * put_payoffs(*terms, rng.standard_normal((len(survivors), n_inner))) + self.floor

    def closed_form(self, factors: Columns) -> Array:
        return self._cost(factors) + self.floor
