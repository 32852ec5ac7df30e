"""The loss as a formula of the factors."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np
from pydantic import model_validator

from capmodel.arrays import Array, Columns
from capmodel.errors import InputError, located
from capmodel.files.config.values import Expression, option
from capmodel.formula import Formula
from capmodel.models.base import BuildContext, ModelSettings
from capmodel.models.protocols import (
    InProcess,
    Valuation,
    from_components,
    stated_total,
)


@dataclass(frozen=True)
class FormulaModel(InProcess):
    factors: tuple[str, ...]
    loss: Formula | None
    components: dict[str, Formula]

    def value(self, factors: Columns) -> Valuation:
        if self.loss is not None:
            return {"loss": self.loss(factors)}
        return from_components({name: formula(factors) for name, formula in self.components.items()})


class FormulaSettings(ModelSettings):
    """The loss as a formula of the factors."""

    type: Literal["formula"]
    loss: Expression | None = option(None, "The loss.")
    components: dict[str, Expression] = option({}, "In place of `loss`: named parts that add up to it.")

    DATED = "never"

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if (self.loss is None) != bool(self.components):
            raise ValueError("give either `loss` or `components`")
        return self

    def build(self, context: BuildContext) -> FormulaModel:
        if total := stated_total(self.components):
            raise InputError(
                f"{context.where('model', 'components', total)}: components are added up, so a total among them "
                "would count twice. Remove it, or rename it if it is a part."
            )
        parts = {name: Formula(text) for name, text in self.components.items()}
        whole = Formula(self.loss) if self.loss else None
        used: list[str] = []
        for name, formula in ({"": whole} if whole else parts).items():
            with located(context.where("model", *(("components", name) if name else ("loss",)))):
                used += formula.columns(context.base)
        return FormulaModel(tuple(dict.fromkeys(used)), whole, parts)

    @classmethod
    def loss_from_record(cls, record: Mapping[str, Any]) -> Callable[[Columns], Array]:
        formulas = [Formula(text) for text in ([record["loss"]] if record["loss"] else record["components"].values())]
        return lambda factors: np.sum([formula(factors) for formula in formulas], axis=0)
