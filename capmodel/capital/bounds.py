"""What every kind of proxy offers to the later stages."""

from dataclasses import dataclass, field, replace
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
    outside: Array | None = None  # whether each scenario is outside what the proxy has seen; None if it does not say
    extrapolates: bool = False  # whether it gives bounds out there too, and so has no domain
    degenerate: Array | None = None  # for a linear programme, whether each scenario's solution is degenerate

    @property
    def outside_domain(self) -> Array | None:
        """The scenarios that have no bounds because they are outside. None for a proxy with no domain."""
        return None if self.extrapolates else self.outside

    def unbounded_where(self, outside: Array) -> "Estimate":
        lower, upper = np.where(outside, -np.inf, self.lower), np.where(outside, np.inf, self.upper)
        return replace(self, lower=lower, upper=upper, outside=outside)


class Proxy(Protocol):
    @property
    def factors(self) -> tuple[str, ...]:
        """The scenario columns that it reads."""

    def loss(self, factors: Columns) -> Array: ...

    def estimate(self, factors: Columns, *, method: str, prudence: float) -> Estimate:
        """`prudence` multiplies the measured errors. `method` matters to data proxies only."""
