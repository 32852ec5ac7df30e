"""Any executable as a model: a CSV of scenarios in, a CSV of scenario and loss out."""

import shlex
import shutil
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path

import numpy as np

from capmodel.arrays import Array, Columns, slices, take
from capmodel.errors import InputError, RunError, some
from capmodel.models.processes import Supervisor
from capmodel.models.protocols import Valuation
from capmodel.models.tickets import tickets
from capmodel.parallel import Pool
from capmodel.store.files import csv_text
from capmodel.tables.results import Results
from capmodel.tables.source import Source


@dataclass(frozen=True)
class CommandModel:
    factors: tuple[str, ...]
    command: tuple[str, ...]
    folder: Path  # where it runs
    scratch: Path  # where its files go; those of a failed batch stay until the next run
    identity: str
    components: tuple[str, ...] = ()
    batch: int = 1000
    timeout: float | None = None
    retries: int = 0
    decimal: str | None = None

    def run(self, factors: Columns, keys: Array, ids: Array | None, pool: Pool) -> Iterator[tuple[Array, Valuation]]:
        labels = ids if ids is not None and ids.dtype.kind == "i" else tickets(keys, self.identity)
        if len(np.unique(labels)) < len(labels):
            labels = np.arange(1, len(labels) + 1)
        batches = slices(len(labels), min(self.batch, -(-len(labels) // pool.jobs)))
        failures: list[str] = []
        shutil.rmtree(self.scratch, ignore_errors=True)
        self.scratch.mkdir()
        with Supervisor() as supervisor:
            started = takewhile(lambda _: not failures, batches)
            tasks = ((supervisor, rows.start, labels[rows], take(factors, rows), failures) for rows in started)
            yield from pool.threaded().as_completed(self._batch, tasks, total=len(batches), label="heavy runs")
        if failures:
            raise RunError(failures[0])

    def _batch(
        self, supervisor: Supervisor, start: int, labels: Array, factors: Columns, failures: list[str]
    ) -> tuple[Array, Valuation]:
        """Whatever results the attempts gave. A retry asks only for those still missing."""
        results, missing = Results(self.components), np.arange(len(labels))
        for _ in range(0 if failures else self.retries + 1):
            work = Path(tempfile.mkdtemp(dir=self.scratch))
            request = {"scenario": labels[missing], **take(factors, missing)}
            fault = self._attempt(supervisor, work, request, results)
            missing = np.flatnonzero([not results.usable(each) for each in labels.tolist()])
            if not fault and not len(missing):
                shutil.rmtree(work)
                break
            fault = fault or f"gave no result for scenario {some(labels[missing])}"
            output = (work / "output.txt").read_bytes()[-4000:].decode(errors="replace").splitlines()[-15:]
            failure = "\n".join(
                [f"`{shlex.join(self.command)}` {fault}. Results so far are kept, and its files are in {work}."]
                + ([" Its last output:", *(f"  {line}" for line in output)] if output else [])
            )
        else:
            failures += [] if failures else [failure]
        rows = np.setdiff1d(np.arange(len(labels)), missing)
        return start + rows, results.valuation(labels[rows].tolist())

    def _attempt(self, supervisor: Supervisor, work: Path, request: Columns, results: Results) -> str | None:
        asked, answered = work / "scenarios.csv", work / "results.csv"
        asked.write_text(csv_text(request), encoding="utf-8")
        arguments = [
            each.replace("{scenarios}", str(asked)).replace("{results}", str(answered)) for each in self.command
        ]
        # A command that fails may have been cut off in mid-number, so its file is not read.
        if fault := supervisor.run(arguments, self.folder, work / "output.txt", self.timeout):
            return fault
        if not answered.is_file():
            return "wrote no results. It must write scenario and loss to the file given as {results}"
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
