"""Counts every scenario that a run folder asks of its model against the folder's cap, before it is run."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from capmodel.arrays import Array, Columns, length, take
from capmodel.errors import CapSpent
from capmodel.files.store.ledger import scenario_keys
from capmodel.files.store.requests import RequestLog

log = logging.getLogger(__name__)

BASE = "(the base scenario)"
# Of a larger request only the keys are kept. A model that values so many is quick, and no learner could hold them.
_MOST_WITH_FACTORS = 20_000


@dataclass
class Account:
    """The seam shows it each request. Only scenarios that the folder has not asked for before are counted."""

    requests: RequestLog
    place: str  # of the cap in the config
    cap: int | None = None
    warn_above: float = np.inf
    base: Columns | None = None  # the scenario that the connector values of its own accord
    stage: str = ""  # the one that is asking
    held_out: bool = False  # its results test a proxy, so no proxy may be fitted to them
    keeps: bool = True  # False where every one of a great many scenarios is valued
    _borrowing: bool = False
    _unkept: int = 0

    def __call__(self, factors: Columns, keys: Array) -> None:
        if self._borrowing:
            return
        keys = keys[:, 0]
        new = self.requests.is_new(keys) if self.keeps else np.ones(len(keys), dtype=bool)
        total = self.requests.runs + self._unkept + int(new.sum())
        if total > self.warn_above:
            self.warn_above = np.inf
            log.warning(
                f"the heavy runs asked for now come to {total:,}, over a twentieth of the scenarios, and there "
                "is no cap. Set `spend.runs`; `proxy: {method: learning}` needs the fewest."
            )
        if not self.keeps:
            self._unkept += len(keys)
            return
        if self.cap is not None and new.any() and total > self.cap:
            raise CapSpent(
                f"{self.place}: is {self.cap:,}, and this folder has asked for {self.requests.runs:,} heavy runs of "
                f"this model already, so {self.stage} cannot have the {int(new.sum()):,} more that it needs. Raise "
                f"it to {total:,} or more, or start afresh with another --out."
            )
        is_base = keys == scenario_keys(self.base)[0, 0] if self.base else np.zeros(len(keys), dtype=bool)
        for stage, rows in ((BASE, new & is_base), (self.stage, new & ~is_base)):
            if rows.any():
                self.note(stage, keys[rows], take(factors, rows), held_out=self.held_out and stage != BASE)

    def note(self, stage: str, keys: Array, factors: Columns, **about: object) -> None:
        kept = factors if factors and length(factors) <= _MOST_WITH_FACTORS else None
        self.requests.add({"kind": "asked", "stage": stage, **about}, kept, key=keys)

    def asked_by(self, stage: str) -> int:
        return sum(len(entry.keys) for entry in self.requests.of_kind("asked", stage=stage))

    def unasked(self, factors: Columns) -> Array:
        """Whether each scenario would be a further run."""
        return self.requests.is_new(scenario_keys(factors)[:, 0])

    @contextmanager
    def borrowing(self) -> Iterator[None]:
        """For results that are in the ledger already, and that another folder may have paid for."""
        self._borrowing = True
        try:
            yield
        finally:
            self._borrowing = False
