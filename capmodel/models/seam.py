"""The one way to an exact valuation: look in the ledger, run what is missing, and save it at once."""

from collections.abc import Iterator
from itertools import takewhile

import numpy as np

from capmodel.arrays import Array, Columns, slices, take
from capmodel.errors import CapmodelError, InputError, RunError
from capmodel.models.protocols import External, Model, Valuation
from capmodel.parallel import Pool
from capmodel.store.ledger import Ledger, scenario_keys


class Heavy:
    def __init__(self, model: Model | External, ledger: Ledger, pool: Pool, *, may_run: bool = True) -> None:
        self.model, self.ledger, self._pool, self._may_run = model, ledger, pool, may_run
        self.paid = 0  # runs made by this process, as against those found in the ledger
        self.reused = 0

    def value(self, scenarios: Columns, ids: Array | None = None) -> Valuation:
        """The valuation of each scenario. `ids` only label them for a command and in messages."""
        factors = {name: scenarios[name] for name in self.model.factors or scenarios}
        keys = scenario_keys(factors)
        found, values = self.ledger.find(keys)
        self.reused += int(found.sum())
        if found.all():
            return values
        missing = np.flatnonzero(~found)
        missing = missing[np.sort(np.unique(keys[missing, 0] ^ keys[missing, 1], return_index=True)[1])]
        if not self._may_run:
            raise InputError(
                f"--plan makes no heavy run, but the proxy needs {len(missing):,}. Run `capmodel bound` first."
            )
        wanted, labels = take(factors, missing), None if ids is None else ids[missing]
        if isinstance(self.model, External):
            batches = self.model.run(wanted, keys[missing], labels, self._pool)
        else:
            batches = self._in_batches(self.model, wanted, len(missing), self.model.batch(len(keys)))
        undefined: list[int] = []
        for rows, valuation in batches:
            good = valuation["loss"] > -np.inf
            self.ledger.add(keys[missing[rows[good]]], take(valuation, good))
            self.paid += int(good.sum())
            undefined += missing[rows[~good]].tolist()
        if undefined:
            row = min(undefined)
            described = ", ".join(f"{name} = {values[row]:.6g}" for name, values in list(factors.items())[:8])
            raise RunError(
                f"the model's loss is not a number in {len(undefined):,} scenario(s), the first "
                f"{'' if ids is None else f'being {ids[row]}, '}with {described}. Make the model valid there, or "
                "truncate the risks. The other results are kept."
            )
        return self.ledger.find(keys)[1]

    def _in_batches(self, model: Model, factors: Columns, count: int, size: int) -> Iterator[tuple[Array, Valuation]]:
        """After a failure no new batch starts, but those under way finish and are saved."""
        batches = slices(count, size)
        failures: list[CapmodelError] = []
        tasks = ((model, rows, take(factors, rows)) for rows in takewhile(lambda _: not failures, batches))
        for rows, outcome in self._pool.as_completed(_attempt, tasks, total=len(batches), label="heavy runs"):
            if isinstance(outcome, CapmodelError):
                failures.append(outcome)
            else:
                yield np.arange(rows.start, rows.stop), outcome
        if failures:
            raise failures[0]


def _attempt(model: Model, rows: slice, factors: Columns) -> tuple[slice, Valuation | CapmodelError]:
    try:
        return rows, model.value(factors)
    except CapmodelError as error:
        return rows, error
