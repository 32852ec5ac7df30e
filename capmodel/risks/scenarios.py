"""Where a run's scenarios come from: a sampler, or a user's table."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtri

from capmodel.arrays import Array, concatenate, length, take
from capmodel.files.tables.scenarios import ScenarioTable
from capmodel.risks.domain import Domain
from capmodel.risks.joint import Sampler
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
