"""Settings for the heavy models."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from capmodel.config.document import Text
from capmodel.config.values import (
    Count,
    Expression,
    File,
    Files,
    Integer,
    Label,
    Matrix,
    Names,
    NotNegative,
    Number,
    NumberOrColumn,
    Positive,
    Section,
    Share,
    TableFile,
    Tables,
    option,
    several,
)

Years = Annotated[Integer, Field(ge=2, le=100)]


class AnyModel(Section):
    version: Label | None = option(None, "Change it when the model changes in a way that capmodel cannot see.")


class CurveFile(TableFile):
    """A discount curve: a table, with these keys as well."""

    column: Label | None = option(None, "Default: `discount_factor`, or `spot_rate` if `compounding` is given.")
    compounding: Literal["annual", "semi-annual", "quarterly", "monthly", "continuous"] | None = option(
        None, "Says that the curve holds spot rates, and how they compound."
    )
    country: str | None = option(None, "Reads this country from EIOPA's workbook or CSV of risk-free rates.")


Curves = Annotated[tuple[CurveFile, ...], Field(min_length=1), several(CurveFile)]


class FormulaSettings(AnyModel):
    """The loss as a formula of the factors."""

    type: Literal["formula"]
    loss: Expression | None = option(None, "The loss.")
    components: dict[str, Expression] = option({}, "In place of `loss`: named parts that add up to it.")

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if (self.loss is None) != bool(self.components):
            raise ValueError("give either `loss` or `components`")
        return self


class MatchingSettings(AnyModel):
    """Liabilities valued as the cheapest portfolio that matches them."""

    type: Literal["matching"]
    assets: Tables = option(..., "asset, value, factor, loading; optionally default_rate, eligible, must_assign.")
    cashflows: Tables = option(..., "asset, year, amount; or a column for each year, or for each asset.")
    liabilities: Tables = option(..., "year, amount.")
    curve: Curves = option(..., "year, discount_factor; or spot rates.")
    pricing: Literal["spread", "yield"] = option("spread", "Whether assets are priced at a spread over the curve.")
    curve_shocks: dict[str, NumberOrColumn] = option({}, "Each factor's loading: a number, or a column of `curve`.")
    liability_shocks: dict[str, NumberOrColumn] = option({}, "Likewise, for `liabilities`.")
    shortfall_limit: Share = option(0.03, "The largest cumulative shortfall, as a share of the liabilities' value.")
    injection_penalty: NotNegative | None = option(
        None, "Lets cash be raised at this extra cost per unit, so that no loss is infinite."
    )


class OwnModel(AnyModel):
    inputs: Files = option((), "Files or folders that the model reads. A change to one makes it a new model.")
    batch: Count | None = option(None, "The most scenarios in one call, or in one request file.")


class InConfigFolder(OwnModel):
    folder: File = option(".", "The model's working folder. Default: that of the config that names it.")

    @classmethod
    def from_short_form(cls, value: object) -> object:
        if isinstance(value, dict) and "folder" not in value:
            named = next((key for key in value if key in ("function", "command")), None)
            given = value.get(named)
            first = given[0] if isinstance(given, list) and given else given
            if isinstance(first, Text):
                return value | {"folder": first.folder.absolute()}
        return value


def _has_colon(text: str) -> str:
    if not text.rpartition(":")[0] or not text.rpartition(":")[2].isidentifier():
        raise ValueError("write it as `file.py:name` or `package.module:name`")
    return text


class PythonSettings(InConfigFolder):
    """A function of the firm's own."""

    type: Literal["python"]
    function: Annotated[str, AfterValidator(_has_colon)] = option(..., "`file.py:name` or `package.module:name`.")
    nested: bool = option(False, "The function draws inner samples: `inner(factors, n_inner, rng)`.")
    matching: bool = option(False, "The function returns a matching programme's `A`, `b`, `c` and `depends`.")
    details: Names = option((), "Keys of the returned mapping that are kept but are not components of the loss.")

    @model_validator(mode="after")
    def _one_protocol(self) -> Self:
        if self.nested and self.matching:
            raise ValueError("a function is `nested` or `matching`, not both")
        return self


class CommandSettings(InConfigFolder):
    """An executable that reads a CSV of scenarios and writes a CSV of losses."""

    type: Literal["command"]
    command: Annotated[tuple[Label, ...], Field(min_length=1)] = option(
        ..., 'A list: the program and its arguments, with `"{scenarios}"` and `"{results}"` for the two files.'
    )
    components: Names = option((), "Result columns that add up to the loss.")
    timeout: Positive | None = option(None, "Seconds allowed for one batch.")
    retries: Annotated[Integer, Field(ge=0, le=100)] = option(0, "Further attempts at a batch that fails.")
    decimal: Literal[".", ","] | None = option(None, "The results' decimal mark, where no cell settles it.")


class HandoffSettings(OwnModel):
    """A system that is run by hand."""

    type: Literal["handoff"]
    requests: File = option(..., "The folder to which scenarios are written.")
    results: File = option(..., "The folder from which results are read.")
    components: Names = option((), "Result columns that add up to the loss.")
    decimal: Literal[".", ","] | None = option(None, "The results' decimal mark, where no cell settles it.")


class MortalityFile(TableFile):
    """A mortality table: CSV, XTbML or the ONS workbook, with this key as well."""

    column: Label | None = option(None, "Default: `male` or `female`, else `qx`.")


class Mortality(Section):
    """One sex's base mortality: a table, or Makeham's law, under which the force is a + b·cˣ."""

    table: Annotated[tuple[MortalityFile, ...], several(MortalityFile)] | None = option(None, "Rates by age.")
    makeham: tuple[NotNegative, NotNegative, Positive] | None = option(None, "`[a, b, c]`.")
    improvement: Annotated[Number, Field(gt=-1, lt=1)] = option(0.0, "The yearly fall in the force of mortality.")
    table_age: NotNegative = option(0.0, "Years of improvement from the table's date to the valuation date.")

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.table is None) == (self.makeham is None):
            raise ValueError("give either `table` or `makeham`")
        return self


class AnnuitySettings(AnyModel):
    """Annuities in payment. The loss is the rise in their best estimate liability."""

    type: Literal["annuity"]
    model_points: Tables = option(..., "One row per annuity; see the models page for the columns.")
    male: Mortality = option(..., "Male mortality.")
    female: Mortality = option(..., "Female mortality.")
    curve: Curves = option(..., "year, discount_factor; or spot rates. Its last forward rate continues.")
    matching_adjustment: Number = option(0.0, "A continuously compounded addition to the curve.")
    expense: NotNegative = option(0.0, "The yearly cost of each policy in force.")
    expense_inflation: Number = option(0.0, "The yearly growth of that cost.")


class NonLifeSettings(AnyModel):
    """Premium and reserve risk by line of business. It brings its own risk factors."""

    type: Literal["nonlife"]
    volumes: Tables = option(..., "line, premium_volume, premium_sd, reserve_volume, reserve_sd.")
    correlation: Matrix = option(..., "Between lines.")
    premium_reserve_correlation: Annotated[Number, Field(ge=-1, le=1)] = option(0.5, "Within a line.")
    marginal: Literal["lognormal", "inverse-gamma"] = option("lognormal", "Each risk's family, with mean 1.")
    copula: Literal["gaussian", "t"] = option("gaussian", "The copula's family.")
    dof: Annotated[Number, Field(ge=1)] = option(4.0, "Degrees of freedom, if the copula is t.")


class PutSettings(AnyModel):
    """A European put under Black-Scholes, revalued after one year by inner simulation."""

    type: Literal["put"]
    position: Literal["long", "short"] = option("long", "`long` loses when the put's price falls.")
    spot: Positive = option(100.0, "Today's stock price.")
    strike: Positive = option(100.0, "The strike.")
    volatility: Positive = option(0.3, "The stock's volatility.")
    maturity: Annotated[Number, Field(gt=1)] = option(5.0, "Years from today.")
    rate: Number = option(0.02, "The risk-free rate, continuously compounded.")
    drift: Number = option(0.05, "The stock's real-world drift in the first year.")


class GuaranteeSettings(AnyModel):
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


class SavingsSettings(AnyModel):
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


ModelSettings = Annotated[
    FormulaSettings
    | MatchingSettings
    | PythonSettings
    | CommandSettings
    | HandoffSettings
    | AnnuitySettings
    | NonLifeSettings
    | PutSettings
    | GuaranteeSettings
    | SavingsSettings,
    Field(discriminator="type"),
]
