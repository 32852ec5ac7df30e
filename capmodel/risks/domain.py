"""The box of factor values on which a proxy was fitted. Outside it, nothing is known."""

from dataclasses import dataclass

import numpy as np

from capmodel.arrays import Array, Columns, length


@dataclass(frozen=True)
class Domain:
    ranges: dict[str, tuple[float, float]]

    @classmethod
    def around(cls, columns: Columns) -> "Domain":
        return cls({name: (float(values.min()), float(values.max())) for name, values in columns.items()})

    @property
    def factors(self) -> tuple[str, ...]:
        return tuple(self.ranges)

    def centre_and_radius(self, name: str) -> tuple[float, float]:
        low, high = self.ranges[name]
        return (low + high) / 2, (high - low) / 2 or 1.0

    def to_unit(self, factors: Columns) -> dict[str, Array]:
        """Each factor scaled so that its range is [−1, 1]."""
        scaling = {name: self.centre_and_radius(name) for name in self.ranges}
        return {name: (factors[name] - centre) / radius for name, (centre, radius) in scaling.items()}

    def unit_rows(self, factors: Columns) -> Array:
        """The same as a matrix (factors, scenarios)."""
        return np.array(list(self.to_unit(factors).values()))

    def from_unit(self, unit: Columns) -> dict[str, Array]:
        ends = {name: self.ranges[name] for name in unit}
        return {name: (low + high) / 2 + (high - low) / 2 * unit[name] for name, (low, high) in ends.items()}

    def outside(self, factors: Columns) -> Array:
        beyond = np.zeros(length(factors), dtype=bool)
        for name, (low, high) in self.ranges.items():
            slack = 1e-12 * (high - low)
            beyond |= (factors[name] < low - slack) | (factors[name] > high + slack)
        return beyond
