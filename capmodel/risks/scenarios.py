"""Where a run's scenarios come from: a sampler, or a user's table."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import linalg, special
from scipy.special import ndtri

from capmodel.arrays import Array, Columns, concatenate, length, take
from capmodel.files.tables.scenarios import ScenarioTable
from capmodel.risks.domain import Domain
from capmodel.risks.joint import Sampler
from capmodel.risks.loss_table import LossTable
from capmodel.risks.transform import exact


@dataclass(frozen=True)
class Scenarios:
    """Drawn by `sampler`, or imported from `table`."""

    base: dict[str, float]  # every factor, in order
    sampler: Sampler | None = None
    table: ScenarioTable | None = None
    repair: dict[str, float] = field(default_factory=dict)  # what repairing the correlations did
    stated_base: tuple[str, ...] = ()  # the factors whose base value the config gives

    @property
    def count(self) -> int:
        return self.sampler.scenarios if self.sampler else len(self.imported.ids)

    @property
    def imported(self) -> ScenarioTable:
        assert self.table is not None
        return self.table

    @property
    def loss_tables(self) -> dict[str, LossTable]:
        return self.sampler.risks.tables if self.sampler else {}

    @property
    def members(self) -> dict[str, tuple[str, ...]]:
        """Each risk's factors, which move together: a loss table's columns, or one factor under its own name."""
        return self.sampler.risks.members if self.sampler else {name: (name,) for name in self.base}

    def in_whole_years(self, points: Columns) -> dict[str, Array]:
        """These points, with a real year of each loss table in place of columns that were moved one by one.

        It is the year nearest in the first column that has left its base. A table that is all at its base stays there.
        """
        whole = dict(points)
        for table in self.loss_tables.values():
            given = [name for name in table.columns if name in points]
            if not given:
                continue
            years = np.full(length(points), -1)
            for name in reversed(given):
                moved = points[name] != self.base[name]
                years[moved] = table.nearest(name, points[name][moved])
            whole |= {name: np.where(years < 0, self.base[name], each[years]) for name, each in table.columns.items()}
        return whole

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

    def widened(self, count: int, widen: float, rng: np.random.Generator) -> dict[str, Array]:
        """Draws that are each stretched away from the centre by a factor from 1 to `widen`."""
        stretch = rng.uniform(1, widen, count)
        if self.sampler:
            risks = self.sampler.risks
            normals = rng.standard_normal((risks.dimension, count))
            normals[: len(risks.marginals)] *= stretch
            return risks.from_normals(normals)
        rows = self.sample(count, "widened", repeats=True)
        picks = rng.permutation(count) % length(rows)
        return {
            name: np.median(values) + stretch * (values[picks] - np.median(values)) for name, values in rows.items()
        }

    def quantiles(self, name: str, levels: Sequence[float]) -> Array:
        if self.sampler:
            return exact(self.sampler.risks.marginal(name), ndtri(levels), None)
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


@dataclass(frozen=True)
class NormalScores:
    """Each factor's own distribution in a sample, joined by a Gaussian copula. It stays within their ranges."""

    tables: dict[str, tuple[Array, Array]]  # each factor's distinct values, and their normal scores
    root: Array  # the lower Cholesky factor of the scores' correlations

    @classmethod
    def of(cls, sample: Columns) -> "NormalScores":
        tables, scores = {}, []
        for name, values in sample.items():
            distinct, positions, counts = np.unique(values, return_inverse=True, return_counts=True)
            tables[name] = distinct, special.ndtri((np.cumsum(counts) - counts / 2) / len(values))
            scores.append(tables[name][1][positions])
        moments = np.array(scores) @ np.transpose(scores) / length(sample) + 1e-9 * np.eye(len(scores))
        spread = np.sqrt(np.diag(moments))
        return cls(tables, np.linalg.cholesky(moments / np.outer(spread, spread)))

    @property
    def dimension(self) -> int:
        return len(self.tables)

    def from_normals(self, normals: Array) -> dict[str, Array]:
        """`normals` is (dimension, scenarios)."""
        pairs = zip(self.tables.items(), self.root @ normals, strict=True)
        return {name: np.interp(row, scores, values) for (name, (values, scores)), row in pairs}

    def to_normals(self, scenarios: Columns) -> Array:
        scores = [np.interp(scenarios[name], *table) for name, table in self.tables.items()]
        return np.asarray(linalg.solve_triangular(self.root, np.array(scores), lower=True))
