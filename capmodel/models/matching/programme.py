"""The shape of a matching programme: minimise cᵀα subject to Aα ≥ b and lower ≤ α ≤ upper.

One scenario's data is a flat row of entries: A (rows × assets, row by row), then b, then c.
Own funds are Σ c (owned − α). Source: Crispin (2023), Error propagation and attribution in
simulation-based capital models, sections 3 and 5.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from capmodel.arrays import Array, Columns

# Entries of data built at a time: 2 MB, about what the processor's cache holds while it is solved.
CHUNK_ENTRIES = 262_144


@dataclass(frozen=True)
class Layout:
    """What does not change between scenarios."""

    rows: tuple[str, ...]
    assets: tuple[str, ...]
    lower: Array  # (assets,) 1 for an asset that must stay assigned
    upper: Array  # (assets,) 0 for an ineligible asset
    owned: Array  # (assets,) 1, or 0 for cash that would have to be raised

    @classmethod
    def plain(cls, rows: int, assets: int) -> "Layout":
        """Numbered rows and assets, each asset owned and free to be assigned."""
        row_names, asset_names = (tuple(str(each + 1) for each in range(count)) for count in (rows, assets))
        return cls(row_names, asset_names, np.zeros(assets), np.ones(assets), np.ones(assets))

    @property
    def entries(self) -> int:
        return (len(self.rows) + 1) * (len(self.assets) + 1) - 1

    @property
    def chunk(self) -> int:
        """Scenarios whose data is held at a time."""
        return max(1, CHUNK_ENTRIES // self.entries)

    def split(self, data: Array) -> tuple[Array, Array, Array]:
        """A (..., rows, assets), b (..., rows) and c (..., assets) of data (..., entries)."""
        rows, assets = len(self.rows), len(self.assets)
        matrix, needs, costs = np.split(data, [rows * assets, rows * (assets + 1)], axis=-1)
        return matrix.reshape(*data.shape[:-1], rows, assets), needs, costs

    def join(self, matrix: Array, needs: Array, costs: Array) -> Array:
        return np.concatenate([matrix.reshape(*needs.shape[:-1], -1), needs, costs], axis=-1)

    def labels(self) -> tuple[list[str], list[str | None], list[str | None]]:
        """Each entry's name, its row and its asset."""
        cells: list[tuple[str, str | None, str | None]] = [
            *((f"A[{row},{asset}]", row, asset) for row in self.rows for asset in self.assets),
            *((f"b[{row}]", row, None) for row in self.rows),
            *((f"c[{asset}]", None, asset) for asset in self.assets),
        ]
        return [cell[0] for cell in cells], [cell[1] for cell in cells], [cell[2] for cell in cells]

    def gradient(self, portfolio: Array, duals: Array) -> Array:
        """Own funds' derivative by each entry (..., entries): αλ, −λ and owned − α (Lemma 5)."""
        return self.join(duals[..., :, None] * portfolio[..., None, :], -duals, self.owned - portfolio)

    def favourable(self) -> Array:
        """+1 for entries with which own funds rise, whatever the portfolio, and −1 for the rest."""
        rows = len(self.rows)
        return self.join(np.ones((rows, len(self.assets))), -np.ones(rows), 2 * self.owned - 1)


class Programme(Protocol):
    """A source of matching data: the built-in book, or a firm's own function."""

    @property
    def layout(self) -> Layout: ...

    def dependence(self) -> dict[tuple[str, ...], Array]:
        """For each set of factors, the entries that depend on just those."""

    def data(self, factors: Columns) -> Array:
        """(scenarios, entries)."""

    def chunks(self, factors: Columns) -> Iterator[Array]:
        """The same, a few scenarios at a time, in bounded memory."""
