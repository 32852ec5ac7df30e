"""The loss as a formula of the factors."""

from dataclasses import dataclass

from capmodel.arrays import BLOCK, Columns
from capmodel.formula import Formula
from capmodel.models.protocols import Valuation, from_components


@dataclass(frozen=True)
class FormulaModel:
    factors: tuple[str, ...]
    loss: Formula | None
    components: dict[str, Formula]

    def batch(self, scenarios: int) -> int:
        return BLOCK

    def value(self, factors: Columns) -> Valuation:
        if self.loss is not None:
            return {"loss": self.loss(factors)}
        return from_components({name: formula(factors) for name, formula in self.components.items()})
