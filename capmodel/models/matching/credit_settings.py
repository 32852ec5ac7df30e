"""The `matching` model's settings for fundamental spreads and migration."""

from typing import Annotated, Any

from pydantic import AfterValidator, Discriminator, Field, Tag

from capmodel.files.config.values import Label, NotNegative, Section, Share, TableFile, Tables, option, to_decimal


class SpreadFile(TableFile):
    """Fundamental spreads: a table, with this key as well."""

    currency: Label | None = option(None, "Reads this currency, such as GBP, from EIOPA's PD_CoD workbook.")


def _yearly(spread: float) -> float:
    if spread > 0.1:
        raise ValueError(f"{spread:g} is not a plausible spread. Write 25 basis points as 0.0025 or 0.25%")
    return spread


def _number_or_table(value: Any) -> str:
    try:
        to_decimal(value)
    except ValueError:
        # No file's name starts as a number does and has no extension; 25bp gets the message for a number.
        mistyped = isinstance(value, str) and value[:1].isdigit() and not value.rpartition(".")[2].isalpha()
        return "(number)" if mistyped else "(table)"
    return "(number)"


FundamentalSpread = Annotated[
    Annotated[NotNegative, AfterValidator(_yearly), Tag("(number)")] | Annotated[SpreadFile, Tag("(table)")],
    Discriminator(_number_or_table),
]


class MigrationSettings(Section):
    """Holdings move between ratings and default, by a one-year matrix that one factor stresses."""

    transitions: Tables = option(..., "A row for each rating; a column for each, for D, and optionally for NR.")
    spreads: Tables = option(..., "rating, spread; and for its widening, factor and loading.")
    factor: Label = option(..., "The systemic factor: a standard normal, whose rise is adverse.")
    correlation: Annotated[NotNegative, Field(lt=1)] = option(
        ..., "The share of the variance in a name's credit that the factor explains."
    )
    recovery: Share = option(0.3, "The share of a defaulted holding's value that comes back as cash.")
