"""Running configs, and reading run folders."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike

from capmodel.arrays import Array
from capmodel.commands import STAGES, catalogue
from capmodel.commands import history as past
from capmodel.commands.diff import compute as comparison
from capmodel.commands.withdraw import Withdrawn
from capmodel.commands.withdraw import withdraw as withdraw_file
from capmodel.engine.check import check as check_context
from capmodel.engine.context import Context
from capmodel.engine.export import export_csv, export_xlsx
from capmodel.engine.overview import Overview
from capmodel.engine.run_report import run_report
from capmodel.engine.runner import RUN, execute
from capmodel.errors import InputError, WouldRun, some, suggest
from capmodel.files.store.files import disk_errors, strict, write_atomically
from capmodel.files.store.folder import RunFolder
from capmodel.files.store.writer import locked
from capmodel.parallel import Pool, Progress
from capmodel.proxies.saved import load_proxy

PLAN, BILL = "plan", "bill"

Location = str | os.PathLike[str]


class Run:
    """A run folder. Only stages that are current and undamaged can be read."""

    def __init__(self, path: Location) -> None:
        self.path = Path(path)
        self._folder = RunFolder.open(self.path)

    @property
    def stages(self) -> list[str]:
        return self._folder.stages

    def summary(self, stage: str | None = None) -> dict[str, Any]:
        """A stage's summary; or the headline figures of the whole run."""
        return self._folder.summary(stage) if stage else _overview(self._folder).to_summary()

    def tables(self, stage: str) -> list[str]:
        return self._folder.tables(stage)

    def table(self, stage: str, name: str) -> pa.Table:
        self._folder.file(stage, name)
        if name not in self.tables(stage):
            raise InputError(f"{self.path / stage}: has no table '{name}'. {suggest(name, self.tables(stage))}")
        return self._folder.table(stage, name).file.read()

    def proxy_loss(self, factors: Mapping[str, ArrayLike]) -> Array:
        """The saved proxy's loss in these scenarios, given as one array for each factor."""
        proxy = load_proxy(self._folder)
        if absent := [name for name in proxy.factors if name not in factors]:
            raise InputError(f"the proxy needs values for {some(absent)}.")
        columns = np.broadcast_arrays(*(np.atleast_1d(np.asarray(each, dtype=float)) for each in factors.values()))
        return proxy.loss(dict(zip(factors, columns, strict=True)))

    def report(self, out: Location | None = None) -> Path:
        """Write the HTML report, by default to report.html in the folder."""
        with disk_errors():
            if out is not None:
                page = Path(out, "report.html") if Path(out).is_dir() else Path(out)
                write_atomically(page, run_report(_overview(self._folder), catalogue().stages))
                return page
            with locked(self.path):
                write_atomically(
                    self.path / "report.html", run_report(_overview(RunFolder.open(self.path)), catalogue().stages)
                )
        return self.path / "report.html"

    def export_csv(self, folder: Location) -> list[Path]:
        """Write the headline tables for a spreadsheet."""
        with disk_errors():
            return export_csv(_overview(self._folder), catalogue().stages, Path(folder))

    def export_xlsx(self, path: Location) -> Path:
        """Write the same tables as one formatted workbook."""
        with disk_errors():
            return export_xlsx(_overview(self._folder), catalogue().stages, Path(path))


def _overview(folder: RunFolder) -> Overview:
    return Overview(folder, catalogue().results(folder))


def open_run(path: Location) -> Run:
    """Open a run folder, wherever it has been moved."""
    return Run(path)


@contextmanager
def _prepared(config: Location, out: Location | None, overrides: Sequence[str], pool: Pool) -> Iterator[Context]:
    """The context in which a config's stages run."""
    loaded = catalogue().load(Path(config), overrides)
    with closing(pool):
        yield catalogue().context(loaded, Path(loaded.default_folder() if out is None else out).absolute(), pool)


def run_stages(
    config: Location, stage: str, out: Location | None, overrides: Sequence[str], pool: Pool, force: bool
) -> Overview:
    if stage not in (RUN, *STAGES):
        raise InputError(f"'{stage}' is not a stage. {suggest(stage, (RUN, *STAGES))}")
    with _prepared(config, out, overrides, pool) as context:
        if stage != PLAN:
            return execute(catalogue(), context, stage, force=force)
        # The rounds can be rehearsed only on a proxy that costs nothing more. Otherwise there is just the bill.
        if not context.graph.steps[PLAN].lacks and not context.settings.fitting.settles:
            with suppress(WouldRun):
                return execute(catalogue(), context, PLAN, force=force)
        return execute(catalogue(), context, BILL, force=force)


def summary_of(whole: Overview, stage: str) -> dict[str, Any]:
    """A command's summary. Its `failures` and `warnings` include those of the stages before it."""
    if stage == RUN:
        return dict(strict(whole.to_summary()))
    own = whole.run.summary(list(whole.results)[-1])
    return own | {"heavy_runs_in_all_stages": whole.heavy_runs, "warnings": whole.warnings, "failures": whole.failures}


def run(
    config: Location,
    stage: str = "run",
    *,
    out: Location | None = None,
    overrides: Sequence[str] = (),
    jobs: int | None = None,
    scheduler: str | None = None,
    force: bool = False,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Do what the command of this name does, and return its summary, with the run folder as `out`.

    A failed check raises nothing: look at the summary's `failures`. `overrides` are as for `--set`, and
    the stage `plan` is `target-exact --plan`.
    """
    whole = run_stages(config, stage, out, overrides, Pool(jobs, scheduler, progress), force)
    return summary_of(whole, stage) | {"out": str(whole.run.path)}


def check(config: Location, *, overrides: Sequence[str] = ()) -> dict[str, Any]:
    """Check a config and its tables, computing nothing. One InputError lists every problem."""
    with _prepared(config, None, overrides, Pool()) as context:
        return check_context(catalogue(), context).to_summary()


def withdraw(config: Path, file: Path, out: Path | None, overrides: Sequence[str], *, corrected: bool) -> Withdrawn:
    with _prepared(config, out, overrides, Pool()) as context:
        return withdraw_file(context, file, corrected=corrected)


def diff(
    old: Location, new: Location, *, tolerance: float = 0.0, explain: bool = False, out: Location | None = None
) -> dict[str, Any]:
    """Compare two run folders or two Parquet files. With `out`, also write the result there."""
    with disk_errors():
        result = comparison.diff(Path(old), Path(new), tolerance=tolerance, explain=explain)
        if out is not None:
            comparison.write_diff(result, Path(out))
    return result


def history(*runs: Location, out: Location | None = None) -> dict[str, Any]:
    """The headline figures of these run folders, or folders of them, by date. With `out`, also write them there."""
    with disk_errors():
        found = past.history([Path(each) for each in runs])
        if out is not None:
            past.write_history(found, Path(out))
    return dict(strict(found.to_summary()))
