"""Settings that name a discount curve or a correlation matrix, which models and copulas share."""

from collections.abc import Sequence
from datetime import date
from typing import Annotated, Any, Literal

from pydantic import Field

from capmodel.arrays import Array
from capmodel.files.config.values import Label, TableFile, option, several, sources
from capmodel.files.tables.curves import Curve, read_curve
from capmodel.files.tables.matrices import correlations_from_rows, read_correlations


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


def read_matrix(setting: Sequence[Any], names: Sequence[str], place: str) -> tuple[Array, str]:
    """A matrix given as rows or as a table, and the place to blame for it."""
    if isinstance(setting[0], tuple):
        return correlations_from_rows(setting, names, place), place
    return read_correlations(sources(tuple(setting)), names), str(setting[0].file)
