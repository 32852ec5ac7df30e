"""The `matching` model: its settings."""

from typing import Any, Literal, Self

from pydantic import model_validator

from capmodel.files.config.table_settings import Curves
from capmodel.files.config.values import NotNegative, NumberOrColumn, Share, Tables, one_or_by_name, option
from capmodel.models.base import ModelSettings, Traits
from capmodel.models.matching.credit_settings import FundamentalSpread, MigrationSettings

Shares: Any = one_or_by_name(Share)


class BookSettings(ModelSettings):
    """The keys that describe a book."""

    type: Literal["matching"]
    assets: Tables = option(
        ...,
        "asset, value, factor, loading; optionally default_rate, eligible, must_assign, rating, sector, country, "
        "index_linked.",
    )
    cashflows: Tables = option(..., "asset, year, amount; or a column for each year, or for each asset.")
    liabilities: Tables = option(..., "year, amount; optionally index_linked.")
    curve: Curves = option(..., "year, discount_factor; or spot rates.")
    pricing: Literal["spread", "yield"] = option("spread", "Whether assets are priced at a spread over the curve.")
    curve_shocks: dict[str, NumberOrColumn] = option({}, "Each factor's loading: a number, or a column of `curve`.")
    liability_shocks: dict[str, NumberOrColumn] = option({}, "Likewise, for `liabilities`.")
    shortfall_limit: Share = option(0.03, "The largest cumulative shortfall, as a share of the liabilities' value.")
    injection_penalty: NotNegative | None = option(
        None, "Lets cash be raised at this extra cost per unit, so that no loss is infinite."
    )
    shortfall: Literal["discounted", "accumulated"] = option(
        "discounted", "Whether the limit is on a shortfall's present value, or on it rolled up as in the PRA's Test 1."
    )
    inflation_shocks: dict[str, NumberOrColumn] = option(
        {}, "Each factor's loading on the rate of inflation: a number, or a column of `curve`."
    )
    fundamental_spread: FundamentalSpread | None = option(
        None,
        "A number, a table by rating, sector and term, or EIOPA's workbook. Liabilities are then valued with the "
        "matching adjustment.",
    )
    pass_through: Shares | None = option(
        None, "The share of any widening that is added to the fundamental spread: one share, or by rating."
    )
    migration: MigrationSettings | None = option(None, "Default: every holding keeps its rating.")

    DATED = "through tables"

    @model_validator(mode="after")
    def _credit_needs_a_spread(self) -> Self:
        for key in ("pass_through", "migration"):
            if getattr(self, key) is not None and self.fundamental_spread is None:
                raise ValueError(f"`{key}` needs a `fundamental_spread`. Give one; it may be 0")
        return self

    @property
    def traits(self) -> Traits:
        return Traits(programme=True, book=True, from_base=True)
