"""What a heavy model must offer. A valuation is a mapping of columns, one entry per scenario:

    loss            base own funds less the scenario's own funds
    loss:<name>     a component; the components add up to the loss
    anything else   a detail, kept beside the loss

Models are pickled to worker processes, so they hold data and no open resources.
"""

from collections.abc import Collection, Iterator, Mapping
from typing import Protocol, runtime_checkable

import numpy as np

from capmodel.arrays import COMPONENT, Array, Columns
from capmodel.parallel import Pool

Valuation = dict[str, Array]


@runtime_checkable
class Model(Protocol):
    """Values scenarios in a Python process."""

    @property
    def factors(self) -> tuple[str, ...]:
        """The columns that it reads. The ledger knows a scenario by these alone."""

    def batch(self, scenarios: int) -> int:
        """Scenarios per task, in a request for this many. Each task's results are saved as it ends."""

    def value(self, factors: Columns) -> Valuation: ...


@runtime_checkable
class External(Protocol):
    """Has scenarios valued outside Python."""

    @property
    def factors(self) -> tuple[str, ...]: ...

    def run(self, factors: Columns, keys: Array, ids: Array | None, pool: Pool) -> Iterator[tuple[Array, Valuation]]:
        """Yield (rows, their valuation) as results arrive; raise once all that arrived are yielded."""


@runtime_checkable
class NestedModel(Protocol):
    """Knows a scenario's loss only as the mean of noisy inner samples."""

    @property
    def factors(self) -> tuple[str, ...]: ...

    def inner(self, factors: Columns, n_inner: int, rng: np.random.Generator) -> Array:
        """(scenarios, n_inner) independent, unbiased samples of each scenario's loss."""


def from_components(components: Mapping[str, Array]) -> Valuation:
    total = sum(components.values(), np.zeros(1))
    return {"loss": total} | {COMPONENT + name: values for name, values in components.items()}


def stated_total(names: Collection[str]) -> str | None:
    """The one among several components whose name says that it is their sum."""
    return next((name for name in names if name.casefold() in ("loss", "total", "sum") and len(names) > 1), None)


def components_of(valuation: Columns) -> dict[str, Array]:
    return {name.removeprefix(COMPONENT): values for name, values in valuation.items() if name.startswith(COMPONENT)}
