"""What a heavy model must offer. A valuation is a mapping of columns, one entry per scenario:

    loss            base own funds less the scenario's own funds
    loss:<name>     a component; the components add up to the loss
    standard_error  the noise in a stochastic model's result; NaN where it gives none
    anything else   a detail, kept beside the loss

A model whose `returns` is `own_funds` has that word in place of `loss`, and the seam works out the losses.

Models are pickled to worker processes, so they hold data and no open resources.
"""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import takewhile
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from capmodel.arrays import BLOCK, COMPONENT, Array, Columns, slices, take
from capmodel.capital.allocation import Window
from capmodel.capital.figures import Bounded
from capmodel.errors import CapmodelError
from capmodel.files.store.ledger import Ledger
from capmodel.parallel import Pool

Valuation = dict[str, Array]
OWN_FUNDS = "own_funds"


@dataclass(frozen=True)
class ValuationRequest:
    """Scenarios that the ledger does not hold."""

    factors: Columns
    keys: Array  # the ledger's
    ids: Array | None  # the run's, if they are its own scenarios
    asked: int  # how many were wanted, counting those that the ledger held
    tolerant: bool = False  # a scenario that fails will not stop the run, so each must be found
    failed: dict[int, str] = field(default_factory=dict)  # the model adds the rows that failed, with the cause
    expected: Bounded | None = None  # a proxy's prediction of each total that the model `returns`; NaN if it has none


class Model:
    if TYPE_CHECKING:  # a field in some models, and a property in others

        @property
        def factors(self) -> tuple[str, ...]:
            """The columns that it reads. The ledger knows a scenario by these alone."""


@dataclass(frozen=True)
class ModelFigures:
    """What a model knows beside its losses."""

    base_own_funds: float | None = None
    standard_formula: float | None = None


class ExactModel(Model):
    """Gives each scenario's loss in one heavy run, though a firm's own may do so with noise."""

    MAY_TOLERATE: ClassVar[bool] = False  # its settings have `on_failure`
    returns: str = "loss"

    def run(self, request: ValuationRequest, pool: Pool) -> Iterator[tuple[Array, Valuation]]:
        """Yield (rows, their valuation) as results arrive; raise once all that arrived are yielded.

        The ledger holds them by the time that the next are asked for, and not before.
        """
        raise NotImplementedError

    def direct(self) -> Callable[[Columns], Valuation] | None:
        """A function that values scenarios at once and with no ledger, if there can be one."""
        return None

    def figures(self) -> ModelFigures:
        return ModelFigures()

    def open(self, ledger: Ledger) -> None:
        """Bring into its ledger whatever it knows to have been paid for already."""

    def recover(self, ledger: Ledger) -> None:
        """Store what a run that was cut short had finished. Called before the first run, with the folder locked."""

    def reconcile(self, ledger: Ledger) -> None:
        """Check what has been handed back against the results in use."""

    def withdraw(self, file: Path, *, corrected: bool) -> int:
        """Take the results that were handed back in a file out of the ledger, and say how many they were.

        If the file is the `corrected` one, they are those that differ from it.
        """
        raise NotImplementedError

    def waiting(self) -> Columns | None:
        """The scenarios that were asked for and are not back."""
        return None

    def base_figures(self) -> Mapping[str, Any]:
        """Its own figures for `attribute`, of the base scenario, keyed as in summary.json."""
        return {}

    def write_base_tables(self, out: Path, base: Mapping[str, float]) -> None:
        """Its own tables for `attribute`, of the base scenario."""

    def write_sensitivities(self, out: Path, base: Mapping[str, float], window: Window) -> None:
        """And of the scenarios around the SCR."""


class InProcess(ExactModel):
    """Values scenarios in a Python process."""

    def batch(self, scenarios: int) -> int:
        """Scenarios per task, in a request for this many. Each task's results are saved as it ends."""
        return BLOCK

    def value(self, factors: Columns) -> Valuation:
        raise NotImplementedError

    def direct(self) -> Callable[[Columns], Valuation]:
        return self.value

    def run(self, request: ValuationRequest, pool: Pool) -> Iterator[tuple[Array, Valuation]]:
        """After a failure no new batch starts, but those under way finish and are saved."""
        batches = slices(len(request.keys), self.batch(request.asked))
        failures: list[CapmodelError] = []
        tasks = ((self, rows, take(request.factors, rows)) for rows in takewhile(lambda _: not failures, batches))
        for rows, outcome in pool.as_completed(_attempt, tasks, total=len(batches), label="heavy runs"):
            if isinstance(outcome, CapmodelError):
                failures.append(outcome)
            else:
                yield np.arange(rows.start, rows.stop), outcome
        if failures:
            raise failures[0]


def _attempt(model: InProcess, rows: slice, factors: Columns) -> tuple[slice, Valuation | CapmodelError]:
    try:
        return rows, model.value(factors)
    except CapmodelError as error:
        return rows, error


class NestedModel(Model):
    """Knows a scenario's loss only as the mean of noisy inner samples."""

    def inner(self, factors: Columns, n_inner: int, rng: np.random.Generator) -> Array:
        """(scenarios, n_inner) independent, unbiased samples of each scenario's loss."""
        raise NotImplementedError

    @property
    def floor(self) -> float | None:
        """The least possible loss, if there is one."""
        return None

    def simulated_own_funds(self) -> tuple[float, float] | None:
        """Today's own funds and their standard error, if they are themselves simulated."""
        return None


def from_components(components: Mapping[str, Array]) -> Valuation:
    total = sum(components.values(), np.zeros(1))
    return {"loss": total} | {COMPONENT + name: values for name, values in components.items()}


def stated_total(names: Collection[str]) -> str | None:
    """The one among several components whose name says that it is their sum."""
    return next((name for name in names if name.casefold() in ("loss", "total", "sum") and len(names) > 1), None)


def components_of(valuation: Columns) -> dict[str, Array]:
    return {name.removeprefix(COMPONENT): values for name, values in valuation.items() if name.startswith(COMPONENT)}
