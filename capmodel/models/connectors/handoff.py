"""A system that is run by hand: write requests, stop, and carry on from whatever has come back."""

import logging
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

import numpy as np

from capmodel.arrays import STANDARD_ERROR, Array, Columns, concatenate, slices, take
from capmodel.capital.figures import Bounded
from capmodel.errors import InputError, Problems, WaitingForResults, some
from capmodel.files.config.values import File, Label, Names, option
from capmodel.files.store.files import csv_text, data_hash, write_atomically
from capmodel.files.store.ledger import Ledger, scenario_keys
from capmodel.files.store.points import KnownPoints
from capmodel.files.tables.reader import read_table
from capmodel.files.tables.results import ResultsLayout, ReturnedResults, agree
from capmodel.files.tables.source import Source
from capmodel.models.base import BuildContext, Traits
from capmodel.models.connectors.request_ids import next_request_id, request_ids
from capmodel.models.connectors.screening import Results, suspects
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
_NOT_RESULTS = (".md", ".pdf", ".log", ".tmp", ".doc", ".docx", ".ini", ".db", ".png", ".withdrawn")
_WITHDRAW = "`capmodel withdraw CONFIG FILE`"
_IF_STORED = f"A wrong file whose results are already stored is taken back by {_WITHDRAW}."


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
    accept: tuple[str, ...] = ()  # the names of files that are not screened
    stored: Ledger | None = None  # the results in use, once it is open
    outstanding: list[dict[str, Array]] = field(default_factory=list)

    MAY_TOLERATE = True

    def run(self, request: ValuationRequest, pool: Pool) -> Iterator[tuple[Array, Valuation]]:
        factors = request.factors
        labels = self._issue(factors, request.keys)
        keys, issued = self.issued.entries()
        known, points = KnownPoints(self.issued.folder.parent).find(self.factors, keys)
        returned, unreadable = self._returned(set(issued["id"].tolist()))
        returned.check_echo(labels, factors, take(points, known))
        matrix = np.column_stack([np.where(known, points.get(name, np.nan), np.nan) for name in self.factors])
        held_back, doubts = self._screen(returned, matrix, labels, request.expected)
        back = np.array(
            [returned.usable(each) and returned.good[each].file not in held_back for each in labels.tolist()]
        )
        yield np.flatnonzero(back), returned.valuation(labels[back].tolist())
        failed = np.array([returned.has_failed(each) for each in labels.tolist()])
        problems = returned.problems(set(labels.tolist()), but_failures=request.tolerant)
        if failed.any() and not request.tolerant:
            real = f"These are real scenarios. {WORST_REMEDY}"
            problems.insert(0, f"These are fitting points. {FITTING_REMEDY}" if request.ids is None else real)
        absent = np.flatnonzero(~back & ~failed)
        _refuse(problems + (doubts + unreadable if len(absent) else []))
        request.failed.update({row: returned.faults[labels[row]] for row in np.flatnonzero(failed).tolist()})
        if len(absent):
            self.outstanding.append(self._rows(labels, factors, absent))
            sentences = [self.instructions(), returned.incomplete(labels.tolist()), *returned.cut_off]
            raise WaitingForResults(" ".join(filter(None, sentences)))

    def _screen(
        self, returned: ReturnedResults, factors: Array, labels: Array, expected: Bounded | None
    ) -> tuple[set[Path], list[str]]:
        """The files whose results must not yet be stored, and why.

        `factors` has a row for each id ever issued, and `expected` one for each of `labels`.
        """
        currencies = {file: code for file, code in returned.currencies.items() if file.name not in self.accept}
        if len(set(currencies.values())) > 1:
            one_of_each = {code: file for file, code in currencies.items()}
            named = "; ".join(f"{file} is in {code}" for code, file in one_of_each.items())
            return set(currencies), [f"{named}. Nothing is converted, so give one currency. {_IF_STORED}"]
        files, stored = self._new_and_stored(returned, factors, labels, expected)
        found = suspects(files, stored)
        doubts = [
            f"{file}: its results are about {how}, so one side may be in other units, another currency or the other "
            "sign. If all is right, list this file's name under `model.accept`."
            for file, how in found.items()
        ]
        if found and not len(stored.totals):
            return set(map(Path, files)), doubts  # it may as well be the other files that are wrong
        return set(map(Path, found)), doubts + [_IF_STORED] * bool(doubts)

    def _new_and_stored(
        self, returned: ReturnedResults, factors: Array, labels: Array, expected: Bounded | None
    ) -> tuple[dict[str, Results], Results]:
        """The results that the ledger lacks, by file; and those that it holds."""
        assert self.stored is not None
        keys, issued = self.issued.entries()
        found, held = self.stored.find(keys)
        totals = np.where(found, held.get(self.returns, np.nan), np.nan)
        row_of = {label: row for row, label in enumerate(issued["id"].tolist())}
        predictions = np.full((3, len(keys)), np.nan)
        if expected is not None:
            predictions[:, [row_of[each] for each in labels.tolist()]] = expected.loss, expected.lower, expected.upper
        by_file = defaultdict(list)
        for label, result in returned.good.items():
            row = row_of[label]
            if not found[row] and returned.usable(label) and result.file.name not in self.accept:
                totals[row] = result.values[0]
                by_file[str(result.file)].append(row)

        def part(rows: Array | list[int]) -> Results:
            return Results(totals[rows], factors[rows], Bounded(*predictions[:, rows]))

        return {file: part(rows) for file, rows in by_file.items()}, part(found)

    def withdraw(self, file: Path, *, corrected: bool) -> int:
        assert self.stored is not None
        keys, issued = self.issued.entries()
        labels, returned = issued["id"].tolist() if issued else [], ReturnedResults(self.layout)
        returned.read(Source(file, decimal=self.decimal, origin="results"), set(labels))
        if not returned.good:
            raise InputError(f"{file}: has no result that this run folder asked for. Check --out and --set.")
        found, held = self.stored.find(keys)
        rows = np.flatnonzero(found & np.isin(labels, list(returned.good)))
        theirs = returned.valuation([labels[row] for row in rows])
        compared = list(theirs) if corrected else [self.returns]
        same = np.all([agree(theirs[name], held[name][rows] if name in held else np.nan) for name in compared], axis=0)
        wrong = rows[~same if corrected else same]
        self.stored.withdraw(keys[wrong])
        return len(wrong)

    def open(self, ledger: Ledger) -> None:
        """Request files tell which scenarios were asked for, where the ledger kept only their keys."""
        self.stored = ledger
        self.issued.refresh()
        home = self.issued.folder.parent
        if (home / "points").is_dir():
            return
        points = KnownPoints(home)
        for path in self._request_files():
            table = read_table(Source(path))
            columns = [table.find(name, f"'{name}") for name in self.factors]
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
        if idle := set(self.accept) - {path.name for path in self.results.rglob("*")}:
            log.warning(f"`model.accept` lists {some(sorted(idle))}, which is not in {self.results}. Remove it.")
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
        problems[:0] = [_IF_STORED] if problems and found.any() else []
        remedy = f" If this file is the right one, run {_WITHDRAW} on it with --corrected."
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
                f"Set `model.noise`; or run {_WITHDRAW} on the file with --corrected, to read them afresh."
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
        returned, unreadable = ReturnedResults(self.layout, by_hand=True), Problems()
        for path in sorted(self.results.rglob("*")):
            hidden = any(part.startswith((".", "~$")) for part in path.relative_to(self.results).parts)
            request = path.parent == self.requests and path.name.startswith("request-")
            if path.is_file() and not hidden and not request and path.suffix.lower() not in _NOT_RESULTS:
                with unreadable.caught():
                    returned.read(Source(path, decimal=self.decimal, origin="results"), asked)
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
    accept: Names = option((), "Files of results, by name, that are right though screening doubts their units.")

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
        passed_on = {"requests", "results", "parameters", "returns", "batch", "decimal", "label", "accept"}
        options = self.model_dump(include=passed_on)
        return HandoffModel(
            tuple(context.base),
            identity=context.identity,
            issued=issued,
            layout=self.layout,
            loss_tables=context.loss_tables,
            **options,
        )
