"""percentiles.parquet: the loss distribution of the total, and of each entity, category and factor."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from capmodel.arrays import Array, concatenate
from capmodel.capital.distribution import LEVELS, LossDistribution
from capmodel.files.store.parquet import write_table

_STATISTICS = ("mean", "standard_deviation", *("percentile",) * len(LEVELS))


@dataclass
class Percentiles:
    _parts: list[dict[str, Array]] = field(default_factory=list)

    def add_stored(self, kind: str, name: str, found: LossDistribution, *, proxied: bool, added: float = 0.0) -> None:
        """Of the run's own losses. A proxy's figure is exact where its bounds meet.

        `added` is the SCR of entities that do not diversify, which each of these losses holds.
        """
        exact = (found.lower == found.upper) | (not proxied)
        self._add(kind, name, found, np.where(exact, "exact", "proxy"), added)

    def add_alone(self, kind: str, name: str, found: LossDistribution, basis: str, *, fallible: bool) -> None:
        """A `fallible` surrogate's figure is refused where it has no bounds."""
        if fallible:
            refused = np.isinf(found.lower) | np.isinf(found.upper)
            refused[:2] = refused[2:].mean() > 0.5  # any one scenario with no bound leaves the moments with none
            value, error = (np.where(refused, np.nan, each) for each in (found.value, found.error))
            found = LossDistribution(value, error, found.lower, found.upper)
        self._add(kind, name, found, np.full(len(_STATISTICS), basis))

    def _add(self, kind: str, name: str, found: LossDistribution, basis: Array, added: float = 0.0) -> None:
        self._parts.append(
            {
                "kind": np.full(len(basis), kind, dtype=object),
                "name": np.full(len(basis), name, dtype=object),
                "statistic": np.array(_STATISTICS, dtype=object),
                "level": np.array([np.nan, np.nan, *LEVELS]),
                "loss": found.value,
                "standard_error": found.error,
                "lower": found.lower,
                "upper": found.upper,
                "basis": basis.astype(object),
                "added_scr": np.where(np.array(_STATISTICS) == "standard_deviation", 0.0, added),
            }
        )

    def write(self, out: Path) -> None:
        write_table(out / "percentiles.parquet", concatenate(self._parts))
