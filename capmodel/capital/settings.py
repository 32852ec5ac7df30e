"""Settings for how capital is measured."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from capmodel.capital.figures import Measure
from capmodel.files.config.values import Integer, Level, Number, Section, option
from capmodel.risks.settings import MAX_SCENARIOS


class CapitalSettings(Section):
    """How the SCR is read from the losses."""

    measure: Literal["var", "es"] = option("var", "The value at risk, or the expected shortfall beyond it.")
    level: Level = option(0.995, "The confidence level.")
    less_mean: bool = option(False, "Take off the mean loss.")
    estimator: Literal["order", "harrell-davis", "custom"] = option("order", "The quantile estimator.")
    weights: Annotated[dict[Annotated[Integer, Field(ge=1, le=MAX_SCENARIOS)], Number], Field(min_length=1)] | None = (
        option(None, "For `custom`: a weight, of either sign, for each rank. Rank 1 is the largest loss.")
    )
    further_levels: tuple[Level, ...] = option((), "Other percentiles of the loss for the heavy runs to settle too.")

    @model_validator(mode="after")
    def _weights_if_custom(self) -> Self:
        if (self.estimator == "custom") != any((self.weights or {}).values()):
            raise ValueError("`estimator: custom` needs `weights` that are not all 0, and no other takes them")
        if self.measure == "es" and self.estimator != "order":
            raise ValueError("`measure: es` averages every loss beyond the quantile. Leave out `estimator`")
        return self


def measure_of(capital: Mapping[str, Any], count: int) -> Measure:
    """For so many equally likely scenarios, from these settings as any release has recorded them."""
    ranks = {int(rank): weight for rank, weight in (capital["weights"] or {}).items()}
    measure = Measure.named(capital["estimator"], capital["level"], count, ranks)
    return replace(measure, shortfall=capital.get("measure") == "es", less_mean=capital.get("less_mean", False))
