"""Settings for how capital is measured."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from capmodel.files.config.values import Integer, Level, Number, Section, option
from capmodel.risks.settings import MAX_SCENARIOS


class CapitalSettings(Section):
    """How the SCR is read from the losses."""

    level: Level = option(0.995, "The confidence level.")
    estimator: Literal["order", "harrell-davis", "custom"] = option("order", "The quantile estimator.")
    weights: Annotated[dict[Annotated[Integer, Field(ge=1, le=MAX_SCENARIOS)], Number], Field(min_length=1)] | None = (
        option(None, "For `custom`: a weight, of either sign, for each rank. Rank 1 is the largest loss.")
    )
    further_levels: tuple[Level, ...] = option((), "Other percentiles of the loss for the heavy runs to settle too.")

    @model_validator(mode="after")
    def _weights_if_custom(self) -> Self:
        if (self.estimator == "custom") != any((self.weights or {}).values()):
            raise ValueError("`estimator: custom` needs `weights` that are not all 0, and no other takes them")
        return self
