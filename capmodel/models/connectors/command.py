"""Any executable as a model: a CSV of scenarios in, a CSV of scenario and loss out."""

import logging
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import takewhile
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from capmodel.arrays import Array, Columns, slices, take
from capmodel.errors import InputError, RunError, located, some
from capmodel.files.config.values import Integer, Label, Positive, option
from capmodel.files.store.files import files_in
from capmodel.files.store.folder import PRIVATE
from capmodel.files.store.ledger import Ledger, scenario_keys
from capmodel.files.store.system import typed
from capmodel.files.tables.results import ResultsLayout, ReturnedResults
from capmodel.files.tables.source import Source
from capmodel.models.base import BuildContext
from capmodel.models.connectors.batch_folder import BatchFolder
from capmodel.models.connectors.processes import EXITED, Supervisor, last_output
from capmodel.models.connectors.request_ids import request_ids
from capmodel.models.connectors.scripts import (
    command_files,
    find_program,
    further_files,
    is_model_code,
    is_tool,
    with_slashes,
)
from capmodel.models.connectors.settings import InConfigFolder, ReturnsFiles, parameter_text
from capmodel.models.failures import FailureLimit
from capmodel.models.protocols import (
    ExactModel,
    Valuation,
    ValuationRequest,
)
from capmodel.parallel import Pool

log = logging.getLogger(__name__)
_ALONE_TOO = "It failed on each of {} alone, so the fault may be the program's and no scenario's."
_NOT_IN_PARTS = "It then valued the batch in parts. Run again; if this recurs, set `retries` or a smaller `batch`."


@dataclass
class _Trouble:
    """What the threads that run a request's batches share."""

    patience: FailureLimit
    failed: dict[int, str]  # by row of the request
    errors: list[str] = field(default_factory=list)

    @property
    def enough(self) -> bool:
        return bool(self.errors) or self.patience.spent


@dataclass
class _Batch:
    """What the calls for one batch have left."""

    results: ReturnedResults
    answered: list[BatchFolder] = field(default_factory=list)  # those that gave all that was still missing
    crashed: list[BatchFolder] = field(default_factory=list)


@dataclass(frozen=True)
class CommandModel(ExactModel):
    factors: tuple[str, ...]
    command: tuple[str, ...]
    folder: Path  # where it runs
    scratch: Path  # holds a folder for each identity and edition, with those of its calls
    identity: str
    edition: str
    layout: ResultsLayout = field(default_factory=ResultsLayout)
    returns: str = "loss"
    batch: int = 1000
    timeout: float | None = None
    retries: int = 0
    decimal: str | None = None

    MAY_TOLERATE = True

    def run(self, request: ValuationRequest, pool: Pool) -> Iterator[tuple[Array, Valuation]]:
        ids = request.ids
        labels = ids if ids is not None and ids.dtype.kind == "i" else request_ids(request.keys, self.identity)
        if len(np.unique(labels)) < len(labels):
            labels = np.arange(1, len(labels) + 1)
        batches = slices(len(labels), min(self.batch, -(-len(labels) // pool.jobs)))
        trouble = _Trouble(FailureLimit(request.tolerant), request.failed)
        with Supervisor() as supervisor:
            started = takewhile(lambda _: not trouble.enough, batches)
            tasks = ((supervisor, request, labels, np.arange(rows.start, rows.stop), trouble) for rows in started)
            for back, batch in pool.threaded().as_completed(self._batch, tasks, total=len(batches), label="heavy runs"):
                yield back, batch.results.valuation(labels[back].tolist())
                for work in batch.answered:
                    work.remove()
                for work in batch.crashed:
                    work.close()
        if trouble.errors:
            raise RunError(trouble.errors[0])
        trouble.patience.require_hope(request.failed)

    @property
    def _calls(self) -> Path:
        return self.scratch / f"{self.identity[:12]}-{self.returns}-{self.edition[:8]}"

    def recover(self, ledger: Ledger) -> None:
        """Other models' calls are left for them."""
        before = len(ledger)
        for path in sorted(self.scratch.glob(f"{self.identity[:12]}-{self.returns}-*/*/")):
            work = BatchFolder(path)
            request = work.request()
            if request is None or not work.results.is_file():
                work.remove()
            elif path.parent == self._calls:
                self._recover(work, request, ledger)
            else:
                log.warning(
                    f"{work.results}: is not used, since a file of the model has been saved since that call began. "
                    "The next heavy run removes it."
                )
                work.close()
        if len(ledger) > before:
            log.info(f"{len(ledger) - before:,} result(s) of an earlier call had not reached the ledger, and are kept")

    def _recover(self, work: BatchFolder, request: Columns, ledger: Ledger) -> None:
        labels, keys = request["scenario"], scenario_keys(_factors(request))
        missing, results = ~ledger.find(keys)[0], ReturnedResults(self.layout)
        answered, cut_off = (work.results, False) if work.exited_well else work.whole_lines()
        fault = self._read(answered, request, results, request)
        if not work.exited_well and len(results.good) + cut_off >= len(labels):
            _drop_placeholders(results)
        rows = np.flatnonzero(missing & [results.usable(each) for each in labels.tolist()])
        ledger.add(keys[rows], results.valuation(labels[rows].tolist()))
        # A whole file that cannot be read may yet be, once `decimal` or `products` is set.
        if not (work.exited_well and fault and not results.good and missing.any()):
            work.remove()

    def _batch(
        self, supervisor: Supervisor, request: ValuationRequest, labels: Array, rows: Array, trouble: _Trouble
    ) -> tuple[Array, _Batch]:
        """Those of these rows that have a result, and the results. A crash is traced to its scenarios by halving."""
        results, pending, patience, in_a_row = ReturnedResults(self.layout), [rows], trouble.patience, 0
        batch = _Batch(results)
        at_fault: dict[int, str] = {}
        crashes: list[str] = []
        while pending and not trouble.enough:
            asked = pending.pop()
            retries = self.retries if len(asked) in (1, len(rows)) else 0  # halving is itself another attempt
            missing, failure, crash = self._with_retries(supervisor, request, labels, asked, batch, retries)
            patience.note(valued=len(asked) - len(missing))
            in_a_row *= len(asked) == len(missing)
            if not failure:
                continue
            crashes += [failure] if crash else []
            traceable = crash and (request.tolerant or crash.startswith(EXITED))
            if traceable and len(missing) > 1:
                pending += np.array_split(missing, 2)[::-1]
            elif traceable and len(asked) > 1:
                pending.append(missing)
            elif traceable:
                at_fault[int(missing[0])] = failure
                patience.note(failed=1)
                in_a_row += 1
            elif len(missing) and all(map(results.has_failed, labels[missing].tolist())):
                at_fault.update({row: results.faults[labels[row]] for row in missing.tolist()})
            else:
                trouble.errors.append(f"{failure}\nIt was valuing {_named(request, labels[asked])}.")
        back = rows[[results.usable(each) for each in labels[rows].tolist()]]
        trouble.failed.update(at_fault)
        if crashes and not request.tolerant:
            if len(back) == len(rows):
                trouble.errors.append(f"{crashes[0]}\n{_NOT_IN_PARTS}")
            elif patience.spent and in_a_row > 1:
                trouble.errors.append(f"{crashes[-1]}\n{_ALONE_TOO.format(_named(request, labels[list(at_fault)]))}")
        return back, batch

    def _with_retries(
        self,
        supervisor: Supervisor,
        request: ValuationRequest,
        labels: Array,
        rows: Array,
        batch: _Batch,
        retries: int,
    ) -> tuple[Array, str, str | None]:
        """The rows still missing, what went wrong if anything did, and how the program itself failed if it did.

        A retry asks only for those still missing.
        """
        results = batch.results
        for _ in range(retries + 1):
            scenarios = {"scenario": labels[rows], **take(request.factors, rows)}
            work = BatchFolder.start(self._calls, scenarios)
            if crash := self._attempt(supervisor, work):
                batch.crashed.append(work)
                self._salvage(work, scenarios, results, request.factors)
            else:
                work.note_exited_well()
            fault = crash or self._read(work.results, scenarios, results, request.factors)
            rows = rows[[not results.usable(each) for each in labels[rows].tolist()]]
            if not len(rows):
                batch.answered.append(work)
                return rows, "", None
            fault = fault or f"gave no result for scenario {some(labels[rows])}. {results.incomplete(labels.tolist())}"
            output = last_output(work.output)
            kept = f"Results so far are kept, and its files are in {work.path}."
            lines = [f"`{typed(self.command)}` {fault.rstrip('. ')}. {kept}"]
            lines += [" Its last output:", *(f"  {line}" for line in output)] if output else []
        return rows, "\n".join(lines), crash

    def _attempt(self, supervisor: Supervisor, work: BatchFolder) -> str | None:
        asked, answered = str(work.scenarios), str(work.results)
        arguments = [each.replace("{scenarios}", asked).replace("{results}", answered) for each in self.command]
        return supervisor.run(arguments, self.folder, work.output, self.timeout)

    def _salvage(self, work: BatchFolder, request: Columns, results: ReturnedResults, known: Columns) -> None:
        """Keep the rows that a command finished before it failed.

        A last line with no end may be cut off in mid-number. A file with a row for every scenario is not trusted,
        as it may have been filled with zeros beforehand.
        """
        if not work.results.is_file():
            return
        finished, cut_off = work.whole_lines()
        trial = ReturnedResults(self.layout)
        if self._read(finished, request, trial, known) is None and len(trial.good) + cut_off < len(request["scenario"]):
            self._read(finished, request, results, known)

    def _read(self, answered: Path, request: Columns, results: ReturnedResults, known: Columns) -> str | None:
        """What is wrong with the file, if anything. The `known` scenarios show each factor's spread."""
        if not answered.is_file():
            return f"wrote no results. It must write scenario and {self.returns} to the file given as {{results}}"
        results.conflicts.clear()
        try:
            source = Source(answered, decimal=self.decimal, origin="results")
            results.read(source, set(request["scenario"].tolist()), answers_all=True)
        except InputError as error:
            return f"wrote results that cannot be read: {str(error).rstrip('.')}"
        results.check_echo(request["scenario"], _factors(request), known)
        problems = results.problems()
        for scenario in results.conflicts:
            results.good.pop(scenario, None)
        return f"gave bad results: {' '.join(problems[:5]).rstrip('.')}" if problems else None


def _factors(request: Columns) -> Columns:
    return {name: values for name, values in request.items() if name != "scenario"}


def _drop_placeholders(results: ReturnedResults) -> None:
    """A command that was killed with a row for every scenario had either just finished, or filled its file first.

    A placeholder is a whole number, such as 0 or −999, or is repeated.
    """
    totals = {scenario: row.values[0] for scenario, row in results.good.items()}
    counts = Counter(totals.values())
    for scenario, total in totals.items():
        if total.is_integer() or counts[total] > 1:
            del results.good[scenario]


def _named(request: ValuationRequest, labels: Array) -> str:
    return f"the {'fitting point' if request.ids is None else 'real scenario'}(s) {some(labels, 3)}"


class CommandSettings(ReturnsFiles, InConfigFolder):
    """An executable that reads a CSV of scenarios and writes a CSV of losses or own funds."""

    type: Literal["command"]
    command: Annotated[tuple[Label, ...], Field(min_length=1)] = option(
        ...,
        'A list: the program and its arguments, with `"{scenarios}"` and `"{results}"` for the two files. '
        '`"{python}"` is the Python that runs capmodel.',
    )
    timeout: Positive | None = option(None, "Seconds allowed for one batch.")
    retries: Annotated[Integer, Field(ge=0, le=100)] = option(0, "Further attempts at a batch that fails.")

    def code_files(self) -> list[Path]:
        return command_files(self._words(), self.folder)

    def further_code_files(self) -> list[Path]:
        return further_files(self._words(), self.folder)

    def lacks_code(self) -> bool:
        listed = (path for each in self.inputs for path in files_in(each))
        return all(map(is_tool, [*self.code_files(), *self.further_code_files()])) and not any(
            map(is_model_code, listed)
        )

    def portable(self) -> dict[str, Any]:
        return {"command": [with_slashes(each, self.folder) for each in self.command]}

    def _words(self) -> list[str]:
        """The command with its parameters filled in, and its files named as any system reads them."""
        texts = {f"{{{name}}}": parameter_text(value) for name, value in self.parameters.items()}
        filled = (re.sub(r"\{[^{}]*\}", lambda slot: texts.get(slot[0], slot[0]), each) for each in self.command)
        return [with_slashes(each, self.folder) for each in filled]

    def build(self, context: BuildContext) -> CommandModel:
        place = context.where("model", "command")
        if not all(any(slot in each for each in self.command) for slot in ("{scenarios}", "{results}")):
            raise InputError(f'{place}: needs "{{scenarios}}" and "{{results}}" among its arguments, in quotes.')
        for name in self.parameters:
            if name in ("scenarios", "results", "python"):
                raise InputError(f"{context.where('model', 'parameters', name)}: this name is taken. Choose another.")
            if not any(f"{{{name}}}" in each for each in self.command):
                raise InputError(
                    f'{context.where("model", "parameters", name)}: has no effect. Put "{{{name}}}" in `command`.'
                )
        program, *arguments = self._words()
        with located(place):
            command = (find_program(program, self.folder), *arguments)
        options = self.model_dump(include={"returns", "batch", "timeout", "retries", "decimal"}, exclude_none=True)
        scratch = context.folder / PRIVATE / "command"
        return CommandModel(
            tuple(context.base),
            command,
            self.folder,
            scratch,
            context.identity,
            context.edition,
            self.layout,
            **options,
        )
