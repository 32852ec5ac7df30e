"""A system that is run by hand: write requests, stop, and carry on from whatever has come back."""

import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

import numpy as np

from capmodel.arrays import STANDARD_ERROR, Array, Columns, concatenate, slices, take
from capmodel.errors import InputError, Problems, WaitingForResults, some
from capmodel.files.config.values import File, Label, option
from capmodel.files.store.files import csv_text, data_hash, write_atomically
from capmodel.files.store.ledger import Ledger, scenario_keys
from capmodel.files.store.points import KnownPoints
from capmodel.files.tables.reader import read_table
from capmodel.files.tables.results import ResultsLayout, ReturnedResults, agree
from capmodel.files.tables.source import Source
from capmodel.models.base import BuildContext, Traits
from capmodel.models.connectors.request_ids import next_request_id, request_ids
from capmodel.models.connectors.settings import ReturnsFiles
from capmodel.models.failures import FITTING_REMEDY, WORST_REMEDY
from capmodel.models.protocols import (
    ExactModel,
    Valuation,
    ValuationRequest,
)
from capmodel.parallel import Pool
from capmodel.risks.loss_table import LossTable, year_column

log = logging.getLogger(__name__)
_NOT_RESULTS = (".md", ".pdf", ".log", ".tmp", ".doc", ".docx", ".ini", ".db", ".png")


@dataclass
class HandoffModel(ExactModel):
    factors: tuple[str, ...]
    requests: Path
    results: Path
    identity: str
    issued: Ledger  # the id given to each scenario that was ever requested
    layout: ResultsLayout = field(default_factory=ResultsLayout)
    parameters: dict[str, object] = field(default_factory=dict)
    returns: str = "loss"
    batch: int | None = None
    decimal: str | None = None
    label: str | None = None
    loss_tables: dict[str, LossTable] = field(default_factory=dict)  # a request names each one's year
    outstanding: list[dict[str, Array]] = field(default_factory=list)

    MAY_TOLERATE = True

    def run(self, request: ValuationRequest, pool: Pool) -> Iterator[tuple[Array, Valuation]]:
        factors = request.factors
        labels = self._issue(factors, request.keys)
        returned, unreadable = self._returned(set(labels.tolist()))
        returned.check_echo(labels, factors)
        back = np.array([returned.usable(each) for each in labels.tolist()])
        yield np.flatnonzero(back), returned.valuation(labels[back].tolist())
        failed = np.array([returned.has_failed(each) for each in labels.tolist()])
        problems = returned.problems(but_failures=request.tolerant)
        if failed.any() and not request.tolerant:
            real = f"These are real scenarios. {WORST_REMEDY}"
            problems.insert(0, f"These are fitting points. {FITTING_REMEDY}" if request.ids is None else real)
        absent = np.flatnonzero(~back & ~failed)
        _refuse(problems + (unreadable if len(absent) else []))
        request.failed.update({row: returned.faults[labels[row]] for row in np.flatnonzero(failed).tolist()})
        if len(absent):
            self.outstanding.append(self._rows(labels, factors, absent))
            raise WaitingForResults(f"{self.instructions()} {returned.incomplete(labels.tolist())}".rstrip())

    def open(self, ledger: Ledger) -> None:
        """Request files tell which scenarios were asked for, where the ledger kept only their keys."""
        self.issued.refresh()
        home = self.issued.folder.parent
        if (home / "points").is_dir():
            return
        points = KnownPoints(home)
        for path in self._request_files():
            table = read_table(Source(path))
            columns = [table.find(name) for name in self.factors]
            factors = {name: each.parse() for name, each in zip(self.factors, columns, strict=True) if each}
            if len(factors) == len(self.factors):
                keys = scenario_keys(factors)
                asked = self.issued.find(keys)[0]
                points.remember(take(factors, asked), keys[asked])

    def waiting(self) -> Columns | None:
        if not self.outstanding:
            return None
        rows = concatenate(self.outstanding)
        return take(rows, np.sort(np.unique(rows["scenario"], return_index=True)[1]))

    def instructions(self) -> str:
        waiting = {each for part in self.outstanding for each in part["scenario"].tolist()}
        files = [path.name for path, listed in self._request_files().items() if listed & waiting]
        columns = ", ".join(("scenario", *(self.layout.components or (self.returns,))))
        where = f"{some(files)} in {self.requests}" if files else "waiting.csv in the run folder"
        return (
            f"waiting for {len(waiting):,} heavy result(s). Value the scenarios of {where}, save the columns "
            f"{columns} under any name in {self.results}, and run this command again."
        )

    def reconcile(self, ledger: Ledger) -> None:
        """Say which returned rows are being ignored, and refuse any that contradict a result in use."""
        keys, issued = self.issued.entries()
        labels = issued["id"].tolist() if issued else []
        returned, unreadable = self._returned(set(labels).union(*self._request_files().values()))
        for message in unreadable:
            log.warning(f"{message} The file is passed over.")
        others = set().union(*self._request_files("request-").values()) if self.label else set()
        for name, rows in returned.strangers.items():
            if not (unrequested := [each for each in rows if each not in others]):
                continue
            log.warning(
                f"{name}: {len(unrequested):,} row(s), such as '{unrequested[0]}', were not requested for this model "
                "and date, and are not used."
            )
        found, held = ledger.find(keys)
        problems = list(returned.conflicts.values())
        remedy = (
            f" If that was wrong, change the model's `version`, or delete {ledger.folder} and run with --force to "
            "read every result afresh."
        )
        for row in np.flatnonzero(found):
            result = returned.good.get(labels[row])
            if result is not None and not agree(np.array(result.values[0]), held[self.returns][row]):
                problems.append(
                    f"{result.place}: scenario {labels[row]} has the {self.returns} {result.values[0]:.12g}, but "
                    f"{held[self.returns][row]:.12g} was handed back before.{remedy}"
                )
                remedy = ""
        _refuse(problems)
        without = np.flatnonzero(found & np.isnan(held.get(STANDARD_ERROR, np.nan)))
        results = (returned.good.get(labels[row]) for row in without)
        if late := [each for each in results if each is not None and each.standard_error > 0]:
            log.warning(
                f"{late[0].place}: {len(late):,} result(s) now have a standard error, but were taken without one. "
                f"Set `model.noise`; or delete {ledger.folder}/*.arrow and run with --force, to read them afresh."
            )

    def _issue(self, factors: Columns, keys: Array) -> Array:
        """Each scenario's id. Those that have none yet get one, and go into a request file."""
        self.issued.refresh()
        known, values = self.issued.find(keys)
        labels = np.where(known, values.get("id", 0), request_ids(keys, self.identity))
        if known.all():
            return labels
        listed = set().union(*self._request_files().values())
        # An id that is already answered, though never requested for this model, belongs to another.
        answered = {each for ids in self._returned(listed)[0].strangers.values() for each in ids}
        taken = answered.union(self.issued.entries()[1].get("id", np.zeros(0)).tolist())
        for row in np.flatnonzero(~known):
            while labels[row] in taken:
                labels[row] = next_request_id(int(labels[row]))
            taken.add(int(labels[row]))
        fresh = np.flatnonzero(~known & ~np.isin(labels, list(listed)))
        self.requests.mkdir(parents=True, exist_ok=True)
        self.results.mkdir(parents=True, exist_ok=True)
        for part in slices(len(fresh), self.batch or max(len(fresh), 1)):
            text = csv_text(self._rows(labels, factors, fresh[part]))
            number = len(list(self.requests.glob(f"{self._prefix}*.csv"))) + 1
            label = re.sub(r"[^\w]+", "_", self.label)[:30] + "-" if self.label else ""
            write_atomically(self.requests / f"{self._prefix}{number:03}-{label}{data_hash(text)[:6]}.csv", text)
        self.issued.add(keys[~known], {"id": labels[~known]})
        return labels

    def _rows(self, labels: Array, factors: Columns, rows: Array) -> dict[str, Array]:
        stated = self.parameters | ({"step": self.label} if self.label else {})
        constants = {name: np.full(len(rows), value, dtype=object) for name, value in stated.items()}
        asked = take(factors, rows)
        years = {year_column(name): table.labels_of(asked) for name, table in self.loss_tables.items()}
        return {"scenario": labels[rows], **asked, **years, **constants}

    @property
    def _prefix(self) -> str:
        return f"request-{self.identity[:8]}-"

    def _request_files(self, prefix: str | None = None) -> dict[Path, set[int]]:
        paths = sorted(self.requests.glob(f"{prefix or self._prefix}*.csv"))
        return {path: set(read_table(Source(path)).columns[0].ids().tolist()) for path in paths}

    def _returned(self, asked: set[int]) -> tuple[ReturnedResults, list[str]]:
        returned, unreadable = ReturnedResults(self.layout), Problems()
        for path in sorted(self.results.rglob("*")):
            hidden = any(part.startswith((".", "~$")) for part in path.relative_to(self.results).parts)
            request = path.parent == self.requests and path.name.startswith("request-")
            if path.is_file() and not hidden and not request and path.suffix.lower() not in _NOT_RESULTS:
                with unreadable.caught():
                    returned.read(Source(path, decimal=self.decimal), asked)
        return returned, unreadable.messages


def _refuse(problems: list[str]) -> None:
    if problems:
        more = [f"... and {len(problems) - 10:,} more."] if len(problems) > 10 else []
        raise InputError("\n".join([*problems[:10], *more, "Correct these and run again; the good rows are kept."]))


class HandoffSettings(ReturnsFiles):
    """A system that is run by hand."""

    type: Literal["handoff"]
    requests: File = option(..., "The folder to which scenarios are written.")
    results: File = option(..., "The folder from which results are read.")
    label: Label | None = option(
        None, "Marks requests, by name and in a column `step`, where models share the folders."
    )

    @property
    def traits(self) -> Traits:
        return replace(super().traits, handed_off=True)

    def build(self, context: BuildContext) -> HandoffModel:
        columns = ("scenario", *context.base, *map(year_column, context.loss_tables))
        if clashes := [name for name in self.parameters if name in columns]:
            place = context.where("model", "parameters", clashes[0])
            raise InputError(f"{place}: a request already has a column of this name. Rename the parameter.")
        if self.label and "step" in (*context.base, *self.parameters):
            raise InputError(
                f"{context.where('model', 'label')}: needs the column `step`. Rename that factor or parameter."
            )
        issued = Ledger(context.ledger / "requested", {"holds": "the ids of requested scenarios"})
        options = self.model_dump(include={"requests", "results", "parameters", "returns", "batch", "decimal", "label"})
        return HandoffModel(
            tuple(context.base),
            identity=context.identity,
            issued=issued,
            layout=self.layout,
            loss_tables=context.loss_tables,
            **options,
        )
