"""Imported scenarios as points of independent standard normals, by which to judge how likely one is."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from capmodel.arrays import Array, Columns, length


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
