"""The `annuity` model: its settings, and how they are built."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from capmodel.errors import Problems, located
from capmodel.files.config.table_settings import Curves, build_curve
from capmodel.files.config.values import (
    Label,
    NotNegative,
    Number,
    Positive,
    Section,
    TableFile,
    Tables,
    option,
    several,
    sources,
)
from capmodel.files.tables.annuities import read_model_points
from capmodel.files.tables.mortality import read_mortality
from capmodel.models.base import BuildContext, ModelSettings, Traits
from capmodel.models.builtin.annuity.model import FACTORS, AnnuityModel, LifeTable, build_annuity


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


class AnnuitySettings(ModelSettings):
    """Annuities in payment. The loss is the rise in their best estimate liability."""

    type: Literal["annuity"]
    model_points: Tables = option(..., "One row per annuity; see the models page for the columns.")
    male: Mortality = option(..., "Male mortality.")
    female: Mortality = option(..., "Female mortality.")
    curve: Curves = option(..., "year, discount_factor; or spot rates. Its last forward rate continues.")
    matching_adjustment: Number = option(0.0, "A continuously compounded addition to the curve.")
    expense: NotNegative = option(0.0, "The yearly cost of each policy in force.")
    expense_inflation: Number = option(0.0, "The yearly growth of that cost.")

    @property
    def traits(self) -> Traits:
        return Traits(from_base=True)

    def build(self, context: BuildContext) -> AnnuityModel:
        problems, tables = Problems(), {}
        for sex, basis in (("male", self.male), ("female", self.female)):
            with problems.caught():
                if basis.table:
                    rates = read_mortality(sources(basis.table), sex, basis.table[0].column)
                    tables[sex] = LifeTable.from_rates(*rates, basis.improvement, basis.table_age)
                elif basis.makeham:
                    tables[sex] = LifeTable.makeham(*basis.makeham, basis.improvement, basis.table_age)
        with problems.caught():
            points = read_model_points(sources(self.model_points))
        with problems.caught():
            curve = build_curve(self.curve, context.valuation_date)
        with problems.caught():
            context.among(FACTORS)
        problems.raise_any()
        options = self.model_dump(include={"matching_adjustment", "expense", "expense_inflation"})
        with located(context.where("model")):
            return build_annuity(points, tables, curve.discount(int(curve.years.max())), context.base, **options)
