"""A firm's function of losses or own funds: how a request is cut into calls, and how a failing scenario is found."""

import re
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np

from capmodel.arrays import COMPONENT, Array, Columns, concatenate, length, repeat, slices, take
from capmodel.errors import CapmodelError, RunError
from capmodel.files.store.ledger import Ledger
from capmodel.models.connectors.returned import valuation_of
from capmodel.models.connectors.user_code import FunctionFailed, UserFunction, own_copy
from capmodel.models.failures import FailureLimit
from capmodel.models.protocols import OWN_FUNDS, InProcess, Valuation, ValuationRequest
from capmodel.models.seam import as_losses
from capmodel.parallel import Pool

# Scenarios in one call. Each call may cost minutes of set-up, but a crash loses the calls under way.
_SMALL, _LARGEST = 1000, 4096
# Several workers get smaller calls, so that they finish together.
_SMALL_SHARED = 256
# Results that come one at a time are saved about this often.
_SAVE_SECONDS = 1.0


@dataclass(frozen=True)
class PythonModel(InProcess):
    """`function(factors)` returns the total, or a mapping of components."""

    factors: tuple[str, ...]
    function: UserFunction
    details: tuple[str, ...] = ()
    largest_batch: int | None = None
    returns: str = "loss"
    vectorised: bool = True
    base: dict[str, float] = field(default_factory=dict)
    home: Path | None = None  # its folder in the ledger

    MAY_TOLERATE = True

    def batch(self, scenarios: int, workers: int = 1) -> int:
        least = _SMALL if workers == 1 else _SMALL_SHARED
        return self.largest_batch or int(np.clip(_share(scenarios, 16), least, _LARGEST))

    def open(self, ledger: Ledger) -> None:
        """What this function returned while it was taken for losses is its own funds, and is not paid for again."""
        if self.returns != OWN_FUNDS or self.home is None or len(ledger):
            return
        keys, values = Ledger(self.home, {}).entries()
        if len(keys) and not {OWN_FUNDS, COMPONENT + OWN_FUNDS} & set(values):
            valid = values["loss"] < np.inf
            renamed = {re.sub(r"^loss(?=:|$)", OWN_FUNDS, name): each for name, each in values.items()}
            ledger.add(keys[valid], take(renamed, valid))

    def value(self, factors: Columns) -> Valuation:
        read = partial(valuation_of, self.function, returns=self.returns, details=self.details)
        if self.vectorised:
            return read(self.function(own_copy(factors)), (length(factors),))
        parts = []
        for row in range(length(factors)):
            result = read(self.function({name: float(values[row]) for name, values in factors.items()}), ())
            parts.append({name: np.reshape(each, 1) for name, each in result.items()})
        return self.joined(parts)

    def joined(self, parts: list[Valuation]) -> Valuation:
        if odd := [set(part) ^ set(parts[0]) for part in parts if set(part) != set(parts[0])]:
            name = min(odd[0]).removeprefix(f"{self.returns}:")
            raise RunError(f"{self.function} returned '{name}' in only some scenarios. Return the same keys in all.")
        return concatenate(parts)

    def direct(self) -> Callable[[Columns], Valuation]:
        return self._from_base if self.returns == OWN_FUNDS else self.value

    def _from_base(self, factors: Columns) -> Valuation:
        return as_losses(self.value(concatenate([repeat(self.base), factors])))

    def run(self, request: ValuationRequest, pool: Pool) -> Iterator[tuple[Array, Valuation]]:
        """After an error no new task starts, but those under way finish and are saved."""
        count, patience = len(request.keys), FailureLimit(request.tolerant)
        largest = min(self.batch(request.asked, pool.workers), _share(count, pool.workers))
        errors: list[CapmodelError] = []
        size = largest if self.vectorised else 1

        def tasks() -> Iterator[tuple[PythonModel, int, Columns, bool]]:
            start = 0
            while start < count and not errors and not patience.spent:
                rows = slice(start, start + size)
                start = rows.stop
                yield self, rows.start, take(request.factors, rows), request.tolerant

        total = len(slices(count, size))
        weigh = None if self.vectorised else _Outcome.tried
        for outcome in pool.as_completed(_attempt, tasks(), total=total, label="heavy runs", weigh=weigh):
            request.failed.update(outcome.failed)
            patience.note(valued=len(outcome.rows), failed=len(outcome.failed))
            patience = outcome.gave_up or patience
            errors += [outcome.error] if outcome.error else []
            if not self.vectorised:
                in_time = int(_SAVE_SECONDS * outcome.tried() / max(outcome.seconds, 1e-6))
                size = max(1, min(in_time, 4 * outcome.tried(), largest))
            if outcome.rows:
                yield np.array(outcome.rows), self.joined(outcome.parts)
        if errors:
            raise errors[0]
        patience.require_hope(request.failed)


def _share(scenarios: int, parts: int) -> int:
    """The size of each of so many parts. BLAS takes rows in fours and may round leftovers in another way."""
    size = -(-scenarios // parts)
    return size if size < 3 else size + -size % 4


@dataclass
class _Outcome:
    rows: list[int] = field(default_factory=list)  # of the request
    parts: list[Valuation] = field(default_factory=list)
    failed: dict[int, str] = field(default_factory=dict)
    error: CapmodelError | None = None  # one that is no scenario's fault
    gave_up: FailureLimit | None = None
    seconds: float = 0.0

    def tried(self) -> int:
        return len(self.rows) + len(self.failed)


def _attempt(model: PythonModel, start: int, factors: Columns, tolerant: bool) -> _Outcome:
    """A call that raises is halved until the scenarios at fault stand alone."""
    outcome, patience, began = _Outcome(), FailureLimit(tolerant), time.monotonic()
    count = length(factors)
    pending = slices(count, count if model.vectorised else 1)[::-1]
    while pending and not patience.spent and not outcome.error:
        rows = pending.pop()
        try:
            outcome.parts.append(model.value(take(factors, rows)))
            outcome.rows += range(start + rows.start, start + rows.stop)
            patience.note(valued=1)
        except FunctionFailed as failure:
            middle = (rows.start + rows.stop) // 2
            if middle > rows.start:
                pending += [slice(middle, rows.stop), slice(rows.start, middle)]
            else:
                outcome.failed[start + rows.start] = str(failure)
                patience.note(failed=1)
        except CapmodelError as error:
            outcome.error = error
    outcome.gave_up = patience if patience.spent else None
    outcome.seconds = time.monotonic() - began
    return outcome
