"""A discount curve's settings, which several models take."""

from datetime import date
from typing import Annotated, Literal

from pydantic import Field

from capmodel.files.config.values import Label, TableFile, option, several, sources
from capmodel.files.tables.curves import Curve, read_curve


class CurveFile(TableFile):
    """A discount curve: a table, with these keys as well."""

    column: Label | None = option(None, "Default: `discount_factor`, or `spot_rate` if `compounding` is given.")
    compounding: Literal["annual", "semi-annual", "quarterly", "monthly", "continuous"] | None = option(
        None, "Says that the curve holds spot rates, and how they compound."
    )
    country: str | None = option(None, "Reads this country from EIOPA's workbook or CSV of risk-free rates.")


Curves = Annotated[tuple[CurveFile, ...], Field(min_length=1), several(CurveFile)]


def build_curve(files: tuple[CurveFile, ...], valuation_date: date | None) -> Curve:
    first = files[0]
    return read_curve(
        sources(files), valuation_date, column=first.column, country=first.country, compounding=first.compounding
    )
