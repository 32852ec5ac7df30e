"""A put: a nested model whose true losses are known in closed form."""

from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from capmodel.arrays import Array, Columns, length
from capmodel.files.config.loading import Where
from capmodel.files.config.values import Number, Positive, option
from capmodel.models.base import BuildContext, ModelSettings, Traits, standard_normals
from capmodel.models.builtin.black_scholes import put_payoffs, put_price
from capmodel.models.protocols import NestedModel
from capmodel.risks.joint import Risks


@dataclass(frozen=True)
class PutModel(NestedModel):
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
    factors = ("equity",)  # the first year's standard normal shock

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


class PutSettings(ModelSettings):
    """A European put under Black-Scholes, revalued after one year by inner simulation."""

    type: Literal["put"]
    position: Literal["long", "short"] = option("long", "`long` loses when the put's price falls.")
    spot: Positive = option(100.0, "Today's stock price.")
    strike: Positive = option(100.0, "The strike.")
    volatility: Positive = option(0.3, "The stock's volatility.")
    maturity: Annotated[Number, Field(gt=1)] = option(5.0, "Years from today.")
    rate: Number = option(0.02, "The risk-free rate, continuously compounded.")
    drift: Number = option(0.05, "The stock's real-world drift in the first year.")

    DATED = "never"

    @property
    def traits(self) -> Traits:
        return Traits(nested=True, own_base=0.0, quick_budget=10**8)

    def build(self, context: BuildContext) -> PutModel:
        context.require(PutModel.factors)
        return PutModel(**self.parameters_only())

    def own_risks(self, where: Where) -> Risks:
        return standard_normals(PutModel.factors)
