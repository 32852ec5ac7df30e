"""Keeps a learner's rounds in the run folder's history of requests, and finds what else the folder has paid for.

A course is all the rounds that were drawn on one set of scenarios for one set of figures. Whatever else changes, such
as a cap, its rounds are replayed and it goes on from them. A new course starts from every result of the earlier ones.
"""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from capmodel.arrays import Array, Columns, concatenate, take
from capmodel.capital.settling import Budget
from capmodel.errors import WaitingForResults
from capmodel.files.store.files import data_hash
from capmodel.files.store.ledger import scenario_keys
from capmodel.files.store.requests import Entry, distinct
from capmodel.models.account import Account
from capmodel.models.seam import Heavy
from capmodel.proxies.learning.exploring import POINTED
from capmodel.proxies.learning.inputs import as_columns, as_matrix
from capmodel.proxies.learning.record import Batch, Plan


@dataclass
class FolderJournal:
    account: Account
    heavy: Heavy
    factors: Sequence[str]
    aim: Any  # plain data that differs if the figures do, or what guides the search for them
    caps: Any  # plain data that differs if the reasons to stop do
    room: Budget  # what the folder's caps leave for this stage
    handed_off: bool
    borrowed: Sequence[Columns] = field(default_factory=list)  # scenarios that a prior valued on this same model
    pool: str = ""  # the scenarios' fingerprint

    @cached_property
    def _course(self) -> str:
        """One whose history has a gap cannot be replayed, and gives way to a new one."""
        course = data_hash([self.account.stage, self.pool, self.aim])[:16]
        while True:
            positions = [each.about["position"] for each in self.account.requests.of_kind("batch", course=course)]
            if positions == list(range(len(positions))):
                return course
            course = data_hash(course)[:16]

    @property
    def _entries(self) -> list[Entry]:
        return self.account.requests.of_kind("batch", course=self._course)

    def batches(self) -> list[Batch]:
        return [
            Batch(
                entry.about["round"],
                Plan(**entry.about["plan"]),
                as_matrix(entry.factors, self.factors),
                entry.columns["member"],
                entry.columns["probability"],
                entry.columns["reason"].astype(str),
            )
            for entry in self._entries
        ]

    def left(self, share: Budget) -> Budget:
        rounds = [each for each in self._entries if each.about["round"]]
        keys = distinct(each.keys for each in rounds)
        own = share.less(len(keys), len(rounds))
        # A round may have been written down, and the run killed before all of it was asked for.
        return own.within(self.room.less(int(self.account.requests.is_new(keys).sum()), 0))

    def write(self, batch: Batch) -> None:
        factors = as_columns(batch.values, self.factors)
        about = {"position": len(self._entries), "round": batch.number, "plan": asdict(batch.plan), "pool": self.pool}
        self.account.requests.add(
            self._about("batch") | about,
            factors,
            key=scenario_keys(factors)[:, 0],
            member=batch.members,
            probability=batch.probabilities,
            reason=batch.reasons.astype(object),
        )

    def paid_elsewhere(self) -> tuple[Array, dict[str, float]]:
        requests = self.account.requests
        asked = [each for each in requests.of_kind("asked") if not each.about.get("held_out")]
        parts = [
            each for each in (*(entry.factors for entry in asked), *self.borrowed) if set(each) == set(self.factors)
        ]
        if not parts:
            return np.zeros((0, len(self.factors))), {}
        factors = concatenate(parts)
        keys = scenario_keys(factors)
        fresh = np.zeros(len(keys), dtype=bool)
        fresh[np.unique(keys[:, 0], return_index=True)[1]] = True
        fresh &= ~np.isin(keys[:, 0], distinct(each.keys for each in self._entries))
        self.heavy.recover()
        if self.handed_off:
            self._collect(take(factors, fresh & ~self.heavy.ledger.find(keys)[0]))
        fresh &= self.heavy.ledger.find(keys)[0]
        # Exploring is a matter of the scenarios alone, so what other courses did on these still counts.
        exploring: dict[str, float] = {}
        for entry in [] if self._entries else requests.of_kind("batch", pool=self.pool):
            if entry.about["round"] and np.isin(entry.keys, keys[fresh, 0]).all():
                for stratum in POINTED:
                    exploring[stratum] = exploring.get(stratum, 0) + entry.about["plan"]["exploring"].get(stratum, 0)
        return as_matrix(take(factors, fresh), self.factors), exploring

    def _collect(self, outstanding: Columns) -> None:
        """Take in whatever has been handed back. A request is waited for only if it was for these very scenarios, or
        an earlier release made it; any other was given up when the config changed."""
        requests, keys = self.account.requests, scenario_keys(outstanding)[:, 0]
        if not len(keys):
            return
        wanted = [*requests.of_kind("batch", pool=self.pool), *requests.of_kind("asked", inherited=True)]
        try:
            self.heavy.value(outstanding)
        except WaitingForResults:
            missing = keys[~self.heavy.ledger.find(scenario_keys(outstanding))[0]]
            if np.isin(missing, distinct(each.keys for each in wanted)).any():
                raise

    def finished(self) -> str | None:
        stops = self.account.requests.of_kind("stop", **self._ending())
        return str(stops[-1].about["reason"]) if stops else None

    def finish(self, reason: str) -> None:
        if not self.finished():
            self.account.requests.add(self._about("stop") | self._ending() | {"reason": reason})

    def _ending(self) -> dict[str, Any]:
        return {"course": self._course, "position": len(self._entries), "caps": data_hash(self.caps)[:16]}

    def _about(self, kind: str) -> dict[str, Any]:
        return {"kind": kind, "stage": self.account.stage, "course": self._course}
