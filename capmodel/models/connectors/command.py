"""Any executable as a model: a CSV of scenarios in, a CSV of scenario and loss out."""

import re
import shutil
import tempfile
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
from capmodel.files.store.files import csv_text
from capmodel.files.store.folder import PRIVATE
from capmodel.files.store.system import typed
from capmodel.files.tables.results import ResultsLayout, ReturnedResults
from capmodel.files.tables.source import Source
from capmodel.models.base import BuildContext
from capmodel.models.connectors.processes import EXITED, Supervisor
from capmodel.models.connectors.request_ids import request_ids
from capmodel.models.connectors.scripts import command_files, find_program, with_slashes
from capmodel.models.connectors.settings import InConfigFolder, ReturnsFiles, parameter_text
from capmodel.models.failures import FailureLimit
from capmodel.models.protocols import (
    ExactModel,
    Valuation,
    ValuationRequest,
)
from capmodel.parallel import Pool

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


@dataclass(frozen=True)
class CommandModel(ExactModel):
    factors: tuple[str, ...]
    command: tuple[str, ...]
    folder: Path  # where it runs
    scratch: Path  # where its files go; those of a failed batch stay until the next run
    identity: str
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
        shutil.rmtree(self.scratch, ignore_errors=True)
        self.scratch.mkdir(exist_ok=True)
        with Supervisor() as supervisor:
            started = takewhile(lambda _: not trouble.enough, batches)
            tasks = ((supervisor, request, labels, np.arange(rows.start, rows.stop), trouble) for rows in started)
            yield from pool.threaded().as_completed(self._batch, tasks, total=len(batches), label="heavy runs")
        if trouble.errors:
            raise RunError(trouble.errors[0])
        trouble.patience.require_hope(request.failed)

    def _batch(
        self, supervisor: Supervisor, request: ValuationRequest, labels: Array, rows: Array, trouble: _Trouble
    ) -> tuple[Array, Valuation]:
        """Whatever results there are for these rows. A crash is traced to its scenarios by halving."""
        results, pending, patience, in_a_row = ReturnedResults(self.layout), [rows], trouble.patience, 0
        at_fault: dict[int, str] = {}
        crashes: list[str] = []
        while pending and not trouble.enough:
            asked = pending.pop()
            retries = self.retries if len(asked) in (1, len(rows)) else 0  # halving is itself another attempt
            missing, failure, crash = self._with_retries(supervisor, request, labels, asked, results, retries)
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
        return back, results.valuation(labels[back].tolist())

    def _with_retries(
        self,
        supervisor: Supervisor,
        request: ValuationRequest,
        labels: Array,
        rows: Array,
        results: ReturnedResults,
        retries: int,
    ) -> tuple[Array, str, str | None]:
        """The rows still missing, what went wrong if anything did, and how the program itself failed if it did.

        A retry asks only for those still missing.
        """
        for _ in range(retries + 1):
            work = Path(tempfile.mkdtemp(dir=self.scratch))
            scenarios = {"scenario": labels[rows], **take(request.factors, rows)}
            if crash := self._attempt(supervisor, work, scenarios):
                self._salvage(work, scenarios, results)
            fault = crash or self._read(work / "results.csv", scenarios, results)
            rows = rows[[not results.usable(each) for each in labels[rows].tolist()]]
            if not len(rows):
                shutil.rmtree(work, ignore_errors=True)
                return rows, "", None
            fault = fault or f"gave no result for scenario {some(labels[rows])}. {results.incomplete(labels.tolist())}"
            output = (work / "output.txt").read_bytes()[-4000:].decode(errors="replace").splitlines()[-15:]
            lines = [
                f"`{typed(self.command)}` {fault.rstrip('. ')}. Results so far are kept, and its files are in {work}."
            ]
            lines += [" Its last output:", *(f"  {line}" for line in output)] if output else []
        return rows, "\n".join(lines), crash

    def _attempt(self, supervisor: Supervisor, work: Path, scenarios: Columns) -> str | None:
        asked, answered = work / "scenarios.csv", work / "results.csv"
        asked.write_text(csv_text(scenarios), encoding="utf-8")
        arguments = [
            each.replace("{scenarios}", str(asked)).replace("{results}", str(answered)) for each in self.command
        ]
        return supervisor.run(arguments, self.folder, work / "output.txt", self.timeout)

    def _salvage(self, work: Path, request: Columns, results: ReturnedResults) -> None:
        """Keep the rows that a command finished before it failed.

        A last line with no end may be cut off in mid-number. A file with a row for every scenario is not trusted,
        as it may have been filled with zeros beforehand.
        """
        answered, finished = work / "results.csv", work / "finished.csv"
        if not answered.is_file():
            return
        lines, end, cut_off = answered.read_bytes().rpartition(b"\n")
        finished.write_bytes(lines + end)
        trial = ReturnedResults(self.layout)
        if self._read(finished, request, trial) is None and len(trial.good) + bool(cut_off) < len(request["scenario"]):
            self._read(finished, request, results)

    def _read(self, answered: Path, request: Columns, results: ReturnedResults) -> str | None:
        if not answered.is_file():
            return f"wrote no results. It must write scenario and {self.returns} to the file given as {{results}}"
        results.conflicts.clear()
        try:
            results.read(Source(answered, decimal=self.decimal), set(request["scenario"].tolist()))
        except InputError as error:
            return f"wrote results that cannot be read: {str(error).rstrip('.')}"
        results.check_echo(request["scenario"], {name: request[name] for name in self.factors})
        problems = results.problems()
        for scenario in results.conflicts:
            results.good.pop(scenario, None)
        return f"gave bad results: {' '.join(problems[:5]).rstrip('.')}" if problems else None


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
            tuple(context.base), command, self.folder, scratch, context.identity, self.layout, **options
        )
