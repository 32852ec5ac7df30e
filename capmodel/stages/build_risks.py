"""The `risks` section to a source of scenarios."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtri

from capmodel.arrays import Array, concatenate, length, take
from capmodel.config.loading import Config
from capmodel.config.risks import CopulaSettings, Factor, RiskSettings
from capmodel.config.values import sources
from capmodel.errors import InputError, Problems, located, suggest
from capmodel.proxy.domain import Domain
from capmodel.risks.calibration import calibrate
from capmodel.risks.copulas import Copula, archimedean_parameter
from capmodel.risks.correlation import EIGENVALUE_TOLERANCE, nearest_correlation, smallest_eigenvalue, to_linear
from capmodel.risks.joint import Risks, Sampler
from capmodel.risks.marginals import Marginal, empirical
from capmodel.risks.transform import exact
from capmodel.tables.cells import readings
from capmodel.tables.matrices import correlations_from_rows, read_correlations
from capmodel.tables.reader import read_table
from capmodel.tables.scenarios import ScenarioTable, read_scenarios


@dataclass(frozen=True)
class Scenarios:
    """Drawn by `sampler`, or imported from `table`."""

    base: dict[str, float]  # every factor, in order
    sampler: Sampler | None = None
    table: ScenarioTable | None = None
    repair: dict[str, float] = field(default_factory=dict)  # what repairing the correlations did

    @property
    def count(self) -> int:
        return self.sampler.scenarios if self.sampler else len(self.imported.ids)

    @property
    def imported(self) -> ScenarioTable:
        assert self.table is not None
        return self.table

    def sample(self, count: int, purpose: str, *, repeats: bool = False) -> dict[str, Array]:
        """Up to a block of scenarios for a side purpose: fresh draws, or imported rows evenly spaced by weight.

        With `repeats`, a heavy row comes several times, so that the sample has the scenarios' distribution.
        """
        if self.sampler:
            return Sampler(self.sampler.risks, count, self.sampler.seed, purpose=purpose).block(0)
        rows, start, parts = np.unique(np.linspace(0, self.count - 1, count).astype(int)), 0, []
        if (weights := self.imported.weights) is not None:
            rows = np.searchsorted(np.cumsum(weights), (np.arange(count) + 0.5) / count * weights.sum())
            rows = rows if repeats else np.unique(rows)
        for block in self.imported.blocks():
            parts.append(take(block, rows[(rows >= start) & (rows < start + length(block))] - start))
            start += length(block)
        return concatenate(parts)

    def quantiles(self, name: str, levels: Sequence[float]) -> Array:
        if self.sampler:
            return exact(self.sampler.risks.marginals[name], ndtri(levels), None)
        values, weights = np.concatenate([block[name] for block in self.imported.blocks()]), self.imported.weights
        return np.quantile(values, levels, method="linear" if weights is None else "inverted_cdf", weights=weights)

    def domain(self, names: Sequence[str], tail: float) -> Domain:
        """Each factor's range, leaving `tail` on each side; or the range of the imported scenarios."""
        if self.sampler:
            return Domain({name: self.sampler.risks.central_range(name, tail) for name in names})
        boxes = [Domain.around(block).ranges for block in self.imported.blocks()]
        return Domain(
            {name: (min(box[name][0] for box in boxes), max(box[name][1] for box in boxes)) for name in names}
        )


def build_scenarios(config: Config, own: Risks | None, own_base: float = 0.0) -> Scenarios:
    """`own` are the risks that the model brings, which serve if the config names no factors."""
    settings = config.settings.risks or RiskSettings()
    table, sampler = None, None
    repair: dict[str, float] = {}
    if settings.file:
        table = read_scenarios(sources(settings.file), settings.weights)
        names = list(table.labels)
    else:
        if settings.factors:
            own, repair = _build_risks(config, settings.factors, settings.copula)
        elif own is None:
            raise InputError(f"{config.where('risks')}: give `factors` to draw scenarios, or a `file` of them.")
        elif "copula" in settings.model_fields_set:
            raise InputError(f"{config.where('risks', 'copula')}: this model brings its own. Give `factors` too.")
        sampler, names = (
            Sampler(own, settings.scenarios, config.settings.seed, settings.sampling),
            list(own.marginals),
        )
    for name in settings.base:
        if name not in names:
            raise InputError(f"{config.where('risks', 'base', name)}: is not a factor. {suggest(name, names)}")
    return Scenarios(dict.fromkeys(names, own_base) | settings.base, sampler, table, repair)


def _build_risks(
    config: Config, factors: dict[str, Factor], settings: CopulaSettings
) -> tuple[Risks, dict[str, float]]:
    problems, marginals = Problems(), {}
    for name, factor in factors.items():
        with problems.caught(), located(config.where("risks", "factors", name)):
            marginals[name] = _marginal(name, factor)
    with problems.caught():
        copula, repair = _copula(config, settings, list(factors))
    problems.raise_any()
    return Risks(marginals, copula), repair


def _marginal(name: str, factor: Factor) -> Marginal:
    low, high = factor.truncate
    truncation = (-np.inf if low is None else low, np.inf if high is None else high)
    if factor.data:
        labels = [factor.column] if factor.column else [name, "value"]
        table = read_table(sources(factor.data), [*labels, "probability", "percentile"])
        levels = table.find("probability", "percentile")
        # A header that is a number is really the first observation.
        alone = len(table.columns) == 1 and not factor.column and not readings(table.labels[0])
        values = (table.columns[0] if alone else table.column(*labels)).numbers()
        probabilities = None if levels is None else levels.numbers()
        if probabilities is not None and probabilities.max() > 1:
            probabilities = probabilities / 100
        return empirical(values, probabilities, truncation)
    given = dict(factor.model_extra or {}) | factor.model_dump(include={"mean", "sd"}, exclude_none=True)
    percentiles = (factor.percentiles or {}) | ({} if factor.median is None else {0.5: factor.median})
    return calibrate(factor.dist, given, percentiles, truncation)


def read_matrix(config: Config, setting: Sequence, names: Sequence[str], *keys: str) -> tuple[Array, str]:
    """A correlation matrix given as rows or as a table, and the place to blame for it."""
    if isinstance(setting[0], tuple):
        return correlations_from_rows(setting, names, config.where(*keys)), config.where(*keys)
    return read_correlations(sources(tuple(setting)), names), str(setting[0].file)


def _copula(config: Config, settings: CopulaSettings, names: list[str]) -> tuple[Copula, dict[str, float]]:
    if settings.type in ("clayton", "gumbel"):
        return Copula(
            settings.type, theta=settings.theta or archimedean_parameter(settings.type, settings.tau or 0)
        ), {}
    if settings.correlation is None:
        return Copula("t" if settings.dof else "independent", dof=settings.dof), {}
    stated, place = read_matrix(config, settings.correlation, names, "risks", "copula", "correlation")
    matrix, repair = to_linear(stated, settings.measure, settings.dof), {}
    smallest = smallest_eigenvalue(matrix)
    if smallest < -EIGENVALUE_TOLERANCE:
        if settings.repair == "none":
            converted = "" if settings.measure == "linear" else f", once converted from {settings.measure}"
            raise InputError(
                f"{place}: no factors can have these correlations{converted}: the smallest eigenvalue is "
                f"{smallest:.4g}. Correct them, or set `repair: nearest` under risks.copula."
            )
        repaired = nearest_correlation(matrix)
        matrix, repair = (
            repaired,
            {"smallest_eigenvalue": smallest, "largest_change": float(np.abs(repaired - matrix).max())},
        )
    return Copula(settings.type, tuple(map(tuple, matrix.tolist())), settings.dof), repair
