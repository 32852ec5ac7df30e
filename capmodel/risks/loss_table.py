"""A table of simulated years as one risk: a scenario takes a whole year, by its rank under the copula.

A level is a probability from 0 to 1. The years lie along that range in order of rank, each as wide as its weight.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from capmodel.arrays import Array, Columns, length, take
from capmodel.risks.marginals.discrete import Steps, Tabulated

# A level's digits beyond this many parts are as good as independent of those before.
_TIE_DIGITS = 2.0**20
# Values that differ by less than this share of their column's range are those of one year, but for rounding.
_ROUNDING = 1e-7
_STORED = "factor:"


@dataclass(frozen=True, eq=False)
class LossTable:
    """One entry for each year, quiet ones included, in rising order of the first column, which ranks them."""

    columns: dict[str, Array]
    weights: Array  # positive, and adding up to 1
    labels: Array  # what the user's file calls each year

    @classmethod
    def ranked(cls, columns: Columns, weights: Array, labels: Array) -> "LossTable":
        """Years that tie are sorted by their other columns, so the order of the file's rows does not matter."""
        order = np.lexsort([weights, *reversed(list(columns.values()))])
        order = order[weights[order] > 0]
        return cls(take(columns, order), weights[order] / weights[order].sum(), labels[order])

    def __len__(self) -> int:
        return len(self.weights)

    def __eq__(self, other: object) -> bool:
        """Whether they are one distribution, whatever their years are called."""
        if not isinstance(other, LossTable) or list(self.columns) != list(other.columns):
            return False
        pairs = zip((self.weights, *self.columns.values()), (other.weights, *other.columns.values()), strict=True)
        return all(np.array_equal(ours, theirs) for ours, theirs in pairs)

    @cached_property
    def ties(self) -> Array:
        """For each year, the number of its group of years with one rank. Most groups hold a single year."""
        ranking = next(iter(self.columns.values()))
        return np.append(0, np.cumsum(ranking[1:] != ranking[:-1]))

    @cached_property
    def _edges(self) -> Array:
        """The levels at which one year gives way to the next."""
        return np.cumsum(self.weights)[:-1]

    @cached_property
    def _tie_edges(self) -> Array:
        return np.concatenate([[0.0], self._edges[np.diff(self.ties) > 0], [1.0]])

    def years_at(self, levels: Array) -> Array:
        return np.searchsorted(self._edges, levels, "right")

    def tie_range(self, years: Array) -> tuple[Array, Array]:
        """The level at which each of these years' group of ties starts, and the group's probability."""
        start = self._tie_edges[self.ties[years]]
        return start, np.maximum(self._tie_edges[self.ties[years] + 1] - start, np.finfo(float).tiny)

    def drawn(self, levels: Array) -> Array:
        """The year for each level by itself. The level's far digits choose among years that tie."""
        start, width = self.tie_range(self.years_at(levels))
        within = ((levels - start) / width * _TIE_DIGITS) % 1
        return self.years_at(start + width * within)

    def dealt(self, levels: Array, rng: np.random.Generator) -> Array:
        """The years at these rising levels, with those that tie shuffled among themselves."""
        years = self.years_at(levels)
        return np.asarray(years[np.lexsort([rng.random(len(years)), self.ties[years]])])

    def marginal(self, column: str) -> Tabulated:
        values, positions = np.unique(self.columns[column], return_inverse=True)
        return Tabulated(Steps(values, np.ones(len(values)), np.bincount(positions, self.weights)))

    def nearest(self, column: str, values: Array) -> Array:
        """For each value, a year in which the column is nearest to it. Years that are equally near take turns."""
        order = np.argsort(self.columns[column], kind="stable")
        distinct, first, counts = np.unique(self.columns[column][order], return_index=True, return_counts=True)
        closest = np.searchsorted((distinct[1:] + distinct[:-1]) / 2, values)
        # Steps of the golden ratio spread any number of turns evenly over a group.
        turns = np.arange(len(values)) * (np.sqrt(5) - 1) / 2 % 1
        return np.asarray(order[first[closest] + (turns * counts[closest]).astype(int)])

    def labels_of(self, scenarios: Columns) -> Array:
        """The label of a year with each scenario's values in every column; blank if there is no such year."""
        from scipy.spatial import KDTree

        own = np.column_stack(list(self.columns.values()))
        # Years that are alike in every column are neighbours, and the first stands for them all.
        distinct = np.flatnonzero(np.append(True, (own[1:] != own[:-1]).any(axis=1)))
        scale = np.where(np.ptp(own, axis=0) > 0, np.ptp(own, axis=0), 1.0)
        asked = np.column_stack([scenarios[name] for name in self.columns])
        distance, found = KDTree(own[distinct] / scale).query(asked / scale)
        labels = np.full(length(scenarios), "", dtype=object)
        labels[distance < _ROUNDING] = self.labels[distinct[found[distance < _ROUNDING]]].tolist()
        return labels

    def to_columns(self) -> dict[str, Array]:
        """For storing. The columns get a prefix, since one may itself be called `year`."""
        return {"year": self.labels, "weight": self.weights} | {
            _STORED + name: self.columns[name] for name in self.columns
        }

    @classmethod
    def from_columns(cls, stored: Columns) -> "LossTable":
        columns = {name.removeprefix(_STORED): each for name, each in stored.items() if name.startswith(_STORED)}
        return cls(columns, stored["weight"], stored["year"])


def year_column(table: str) -> str:
    """The name under which scenarios and requests give a table's year."""
    return f"{table}_year"


@dataclass(frozen=True)
class TableDraws:
    """How one table was drawn, with an entry for each scenario."""

    table: LossTable
    years: Array
    levels: Array
    slopes: Array  # of the copula's log density, in the table's level

    @cached_property
    def order(self) -> Array:
        """The scenarios by year."""
        return np.argsort(self.years, kind="stable")
