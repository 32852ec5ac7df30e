"""The settings that carry an earlier run's proxy to this date, in place of fitting one."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from capmodel.files.config.values import (
    Expression,
    File,
    Integer,
    NotNegative,
    Number,
    Positive,
    Section,
    Tables,
    option,
)
from capmodel.proxies.base import ProxySource, ProxyTraits
from capmodel.proxies.regression.settings import EMPIRICAL_PRUDENCE


class Move(Section):
    """How one factor's market has moved since the proxy was fitted."""

    shift: Number = option(0.0, "For an absolute risk: the new level less the old.")
    scale: Positive = option(1.0, "For a relative risk: the new level over the old.")
    limit: Positive | None = option(None, "A trigger: the largest acceptable |shift| or |scale − 1|.")

    @model_validator(mode="after")
    def _one_move(self) -> Self:
        if self.shift != 0 and self.scale != 1:
            raise ValueError("give a `shift` or a `scale`, not both")
        return self


class BackTest(Section):
    """Heavy results at the new date, which test the rolled proxy and set its bounds."""

    data: Tables | None = option(None, "Scenarios and their `loss`. Default: the model values `points`.")
    points: Annotated[Integer, Field(ge=0)] = option(200, "Heavy runs. With 0, or no model, the bounds are infinite.")
    limit: Positive = option(0.05, "A trigger: the largest acceptable root mean square error, as a share of the SCR.")


class RollForwardSettings(ProxySource):
    """Carries an earlier run's regression proxy to this date, in place of fitting one."""

    run: File = option(..., "The earlier run folder.")
    moves: dict[str, Move] = option({}, "By factor.")
    volumes: dict[str, NotNegative] = option({}, "By component, or `loss` for all: the new volume over the old.")
    overlays: dict[str, Expression] = option({}, "Named formulas that are added to the loss.")
    back_test: BackTest = option(BackTest.model_construct(), "How the rolled proxy is tested.")

    @property
    def traits(self) -> ProxyTraits:
        return ProxyTraits(prudence=EMPIRICAL_PRUDENCE, empirical=True, by_component=True, earlier_run=self.run)
