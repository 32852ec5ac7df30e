"""A proxy that the user already has, as formulas over the scenario columns."""

from dataclasses import dataclass

import numpy as np

from capmodel.arrays import Array, Columns
from capmodel.capital.bounds import Estimate
from capmodel.formula import Formula


@dataclass(frozen=True)
class GivenProxy:
    factors: tuple[str, ...]
    formula: Formula
    lower: Formula
    upper: Formula

    def loss(self, factors: Columns) -> Array:
        return self.formula(factors)

    def estimate(self, factors: Columns, *, method: str, prudence: float) -> Estimate:
        loss, lower, upper = self.formula(factors), self.lower(factors), self.upper(factors)
        if prudence != 1:
            with np.errstate(invalid="ignore"):
                lower, upper = (
                    np.where(np.isfinite(loss), loss + prudence * (bound - loss), bound) for bound in (lower, upper)
                )
        return Estimate(loss, lower, upper)
