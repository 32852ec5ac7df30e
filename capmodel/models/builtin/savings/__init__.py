"""The `savings` model: its settings, and how they are built."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from capmodel.errors import InputError
from capmodel.files.config.loading import Where
from capmodel.files.config.values import Integer, NotNegative, Number, Positive, Share, option
from capmodel.models.base import BuildContext, ModelSettings, Traits, standard_normals
from capmodel.models.builtin.savings.market import StockAndRate
from capmodel.models.builtin.savings.model import SavingsModel
from capmodel.risks.joint import Risks

Years = Annotated[Integer, Field(ge=2, le=100)]


class SavingsSettings(ModelSettings):
    """A savings contract with a guarantee and profit sharing, backed by stock, bonds and cash."""

    type: Literal["savings"]
    deposits: Positive = option(270.0, "The policyholders' savings today.")
    stock: NotNegative = option(45.0, "The stock held today, at market value.")
    bonds: NotNegative = option(240.0, "The bonds held today, at market value.")
    cash: NotNegative = option(15.0, "The cash held today, which is also kept back at each reinvestment.")
    maturity: Years = option(10, "Years until whatever is in force is paid.")
    bond_term: Annotated[Integer, Field(ge=1, le=50)] = option(5, "Years from each bond's purchase to its redemption.")
    coupon: NotNegative = option(0.035, "The bonds' yearly coupon rate.")
    guaranteed_rate: Number = option(0.01, "Continuously compounded.")
    profit_share: Share = option(0.85, "The policyholders' share of returns.")
    death_rate: Share = option(0.005, "The probability of death in the first year.")
    death_rate_growth: Number = option(0.09, "Its yearly growth with age.")
    lapse_rate: Share = option(0.03, "Structural lapses each year.")
    lapse_speed: NotNegative = option(30.0, "Dynamic lapses per square of the short rate's lead over the credited.")
    lapse_cap: Share = option(0.3, "The most dynamic lapses in a year.")
    surrender_value: Share = option(0.98, "The share of the savings paid on a lapse.")
    stock_volatility: NotNegative = option(0.3, "The stock's volatility.")
    rate: Number = option(0.03, "Today's short rate.")
    rate_volatility: Positive = option(0.03, "The short rate's volatility.")
    rate_reversion: Positive = option(0.2, "Its speed of mean reversion.")
    rate_mean: Number = option(0.05, "Its risk-neutral long-run mean.")
    correlation: Annotated[Number, Field(gt=-1, lt=1)] = option(0.5, "Between the stock and the short rate.")
    equity_premium: Number = option(0.04, "The stock's real-world drift above the short rate, in the first year.")
    rate_premium: Number = option(0.0, "The real-world long-run mean less the risk-neutral, in the first year.")

    DATED = "never"

    @property
    def traits(self) -> Traits:
        return Traits(nested=True, own_base=0.0, quick_budget=3_000_000)

    def build(self, context: BuildContext) -> SavingsModel:
        context.require(SavingsModel.factors)
        given = self.parameters_only()
        keys = ("stock_volatility", "rate_volatility", "rate_reversion", "rate_mean", "correlation")
        model = SavingsModel(StockAndRate(*(given.pop(key) for key in keys)), **given)
        if not np.isfinite(model.base_own_funds).all():  # also values it once, here, and not in each worker
            raise InputError(f"{context.where('model')}: these parameters overflow. Give rates such as 0.03 or 3%.")
        return model

    def own_risks(self, where: Where) -> Risks:
        return standard_normals(SavingsModel.factors)
