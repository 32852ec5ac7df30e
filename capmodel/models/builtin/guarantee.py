"""A with-profits guarantee: a nested model whose true losses are known in closed form."""

from dataclasses import dataclass
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field

from capmodel.arrays import Array, Columns, length
from capmodel.files.config.values import NotNegative, Number, Positive, Share, option
from capmodel.models.base import BuildContext, ModelSettings, Traits
from capmodel.models.builtin.black_scholes import put_payoffs, put_price
from capmodel.models.protocols import NestedModel


@dataclass(frozen=True)
class GuaranteeModel(NestedModel):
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
        return np.asarray(
            survivors[:, None] * put_payoffs(*terms, rng.standard_normal((len(survivors), n_inner))) + self.floor
        )

    def closed_form(self, factors: Columns) -> Array:
        return self._cost(factors) + self.floor


class GuaranteeSettings(ModelSettings):
    """A with-profits maturity guarantee, valued by inner simulation."""

    type: Literal["guarantee"]
    asset_share: Positive = option(100.0, "Today's asset share.")
    guarantee: Positive = option(100.0, "The sum guaranteed at maturity.")
    maturity: Positive = option(10.0, "Years to maturity.")
    rate: Number = option(0.02, "The risk-free rate, continuously compounded.")
    volatility: Positive = option(0.2, "Equity volatility.")
    mortality: NotNegative = option(0.01, "The force of mortality.")
    equity_backing: Annotated[Share, Field(gt=0)] = option(0.6, "The asset share's part in equities.")
    management_action: NotNegative = option(0.5, "Equity backing moves by this power of the asset share's change.")

    DATED = "never"

    @property
    def traits(self) -> Traits:
        return Traits(nested=True, quick_budget=10**8)

    def build(self, context: BuildContext) -> GuaranteeModel:
        return GuaranteeModel(context.among(GuaranteeModel.FACTORS), context.base, **self.parameters_only())
