"""Non-life premium and reserve risk, as a statistical version of the standard formula.

Makam (2023), Sensitivity analysis of simulation models using divergence minimisation, section 3.3.
A line's claims are V_p X_p + V_r X_r, where each X has mean 1. The loss is claims less their mean.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from capmodel.arrays import Array, Columns
from capmodel.errors import InputError
from capmodel.files.config.loading import Where
from capmodel.files.config.table_settings import read_matrix
from capmodel.files.config.values import Matrix, Number, Tables, option, sources
from capmodel.files.tables.reader import read_table
from capmodel.files.tables.source import Source
from capmodel.models.base import BuildContext, ModelSettings, Traits
from capmodel.models.protocols import (
    InProcess,
    ModelFigures,
    Valuation,
    from_components,
)
from capmodel.risks.copulas.correlation import EIGENVALUE_TOLERANCE, smallest_eigenvalue
from capmodel.risks.copulas.families import Copula
from capmodel.risks.joint import Risks
from capmodel.risks.marginals.parameters import calibrate

_RISKS = ("premium", "reserve")


def read_volumes(sources: Sequence[Source]) -> tuple[list[str], Array, Array]:
    """The lines, and their volumes and standard deviations as (lines, premium and reserve)."""
    table = read_table(sources, ["line", "premium_volume", "reserve_volume"])
    table.column("line").ids()
    volumes, sds = (
        np.column_stack([table.column(f"{risk}_{kind}").numbers(blank=0.0) for risk in _RISKS])
        for kind in ("volume", "sd")
    )
    bad = np.flatnonzero(((volumes < 0) | ((volumes > 0) & ((sds <= 0) | (sds > 2)))).any(axis=1))
    if len(bad) or not volumes.any():
        place = table.columns[0].place(bad[0] if len(bad) else 0)
        raise InputError(f"{place}: give volumes of 0 or more, not all 0, each with an sd such as 0.08 or 8%.")
    return table.column("line").text(), volumes, sds


@dataclass(frozen=True)
class NonLifeModel(InProcess):
    lines: list[str]
    volumes: Array  # (lines, 2)
    sds: Array  # (lines, 2)
    correlation: Array  # (lines, lines)
    within_line: float = 0.5

    @property
    def factors(self) -> tuple[str, ...]:
        return tuple(self.factor_sds)

    @property
    def factor_sds(self) -> dict[str, float]:
        """Risks with no volume are left out."""
        return {f"{self.lines[i]}_{_RISKS[j]}": float(self.sds[i, j]) for i, j in np.argwhere(self.volumes > 0)}

    @property
    def factor_correlation(self) -> Array:
        kept = self.volumes.ravel() > 0
        return np.kron(self.correlation, [[1, self.within_line], [self.within_line, 1]])[np.ix_(kept, kept)]

    @property
    def standard_formula(self) -> float:
        """3σV, with the regulation's correlation of a half within each line and no geographical spread."""
        premium, reserve = (self.volumes * self.sds).T
        by_line = np.sqrt(premium**2 + premium * reserve + reserve**2)
        return float(3 * np.sqrt(by_line @ self.correlation @ by_line))

    def figures(self) -> ModelFigures:
        return ModelFigures(standard_formula=self.standard_formula)

    def value(self, factors: Columns) -> Valuation:
        by_line: dict[str, Array] = {}
        for (line, risk), name in zip(np.argwhere(self.volumes > 0), self.factors, strict=True):
            excess = self.volumes[line, risk] * (factors[name] - 1)
            by_line[self.lines[line]] = by_line.get(self.lines[line], 0.0) + excess
        valuation = from_components(by_line)
        return valuation | {"claims": valuation["loss"] + self.volumes.sum()}


class NonLifeSettings(ModelSettings):
    """Premium and reserve risk by line of business. It brings its own risk factors."""

    type: Literal["nonlife"]
    volumes: Tables = option(..., "line, premium_volume, premium_sd, reserve_volume, reserve_sd.")
    correlation: Matrix = option(..., "Between lines.")
    premium_reserve_correlation: Annotated[Number, Field(ge=-1, le=1)] = option(0.5, "Within a line.")
    marginal: Literal["lognormal", "inverse-gamma"] = option("lognormal", "Each risk's family, with mean 1.")
    copula: Literal["gaussian", "t"] = option("gaussian", "The copula's family.")
    dof: Annotated[Number, Field(ge=1)] = option(4.0, "Degrees of freedom, if the copula is t.")

    DATED = "never"

    @property
    def traits(self) -> Traits:
        return Traits(own_base=1.0)

    def build(self, context: BuildContext) -> NonLifeModel:
        model = self._read(context.where)
        context.require(model.factors)
        return model

    def own_risks(self, where: Where) -> Risks:
        model = self._read(where)
        marginals = {name: calibrate(self.marginal, {"mean": 1.0, "sd": sd}) for name, sd in model.factor_sds.items()}
        correlation = tuple(map(tuple, model.factor_correlation.tolist()))
        return Risks({**marginals}, Copula(self.copula, correlation, self.dof if self.copula == "t" else None))

    def _read(self, where: Where) -> NonLifeModel:
        lines, volumes, sds = read_volumes(sources(self.volumes))
        correlation, place = read_matrix(self.correlation, lines, where("model", "correlation"))
        if (smallest := smallest_eigenvalue(correlation)) < -EIGENVALUE_TOLERANCE:
            raise InputError(
                f"{place}: no lines can have these correlations: the smallest eigenvalue is {smallest:.4g}."
            )
        return NonLifeModel(lines, volumes, sds, correlation, self.premium_reserve_correlation)
