"""`given`: a proxy that the firm already has."""

from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar, Literal

import numpy as np

from capmodel.arrays import Array, Columns
from capmodel.capital.bounds import Estimate, Proxy
from capmodel.errors import located
from capmodel.files.config.values import Expression, option
from capmodel.formula import CONSTANTS, Formula
from capmodel.proxies.base import FitContext, ProxyMethod, ProxyTraits
from capmodel.report.results.proxy import ProxyResult
from capmodel.risks.factors import Factors


@dataclass(frozen=True)
class GivenProxy:
    """Formulas for the loss and for its bounds. Prudence scales each bound's distance from the loss."""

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


class GivenSettings(ProxyMethod):
    """A proxy that the firm already has."""

    method: Literal["given"]
    loss: Expression = option(..., "The proxy's loss, as a formula over the scenario columns.")
    lower: Expression = option("-inf", "A lower bound on the exact loss.")
    upper: Expression = option("inf", "An upper bound on the exact loss.")

    SAVED: ClassVar = {"given": GivenProxy}

    @property
    def traits(self) -> ProxyTraits:
        return ProxyTraits(runs_model=False)

    def check(self, context: FitContext) -> None:
        self._parsed(context)

    def fit(self, context: FitContext, out: Path) -> tuple[Proxy, ProxyResult]:
        return self._parsed(context), ProxyResult(method="given", bounds="given", heavy_runs=0)

    def loss_reads(self, proxy: Proxy, factors: Factors) -> tuple[str, ...] | None:
        imported = factors.scenarios.table is not None
        return None if imported and self.loss.strip("` ") in factors.base else Formula(self.loss).columns(factors.base)

    def _parsed(self, context: FitContext) -> GivenProxy:
        formulas = {"loss": Formula(self.loss), "lower": Formula(self.lower), "upper": Formula(self.upper)}
        used: list[str] = []
        for key, formula in formulas.items():
            with located(context.where("proxy", key)):
                free = [name for name in formula.names if name not in CONSTANTS]
                used += formula.columns(context.assumptions.factors.base if context.assumptions.factors.risks else free)
        return GivenProxy(tuple(dict.fromkeys(used)), *formulas.values())
