"""What every kind of proxy offers to the later stages."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from capmodel.arrays import Array, Columns


@dataclass(frozen=True)
class Estimate:
    """A proxy's loss in each scenario, and bounds on the exact loss, which may be infinite."""

    loss: Array
    lower: Array
    upper: Array
    components: dict[str, Array] = field(default_factory=dict)
    flags: dict[str, Array] = field(default_factory=dict)  # scenarios worth counting, by what they are

    def unbounded_where(self, outside: Array) -> "Estimate":
        lower, upper = np.where(outside, -np.inf, self.lower), np.where(outside, np.inf, self.upper)
        return Estimate(self.loss, lower, upper, self.components, self.flags | {"outside_domain": outside})


class Proxy(Protocol):
    @property
    def factors(self) -> tuple[str, ...]:
        """The scenario columns that it reads."""

    def loss(self, factors: Columns) -> Array: ...

    def estimate(self, factors: Columns, *, method: str, prudence: float) -> Estimate:
        """`prudence` multiplies the measured errors. `method` matters to data proxies only."""
