"""Running configs, and reading run folders."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike

from capmodel.arrays import Array
from capmodel.errors import InputError, some, suggest
from capmodel.parallel import Pool, Progress
from capmodel.report.overview import overview
from capmodel.store.files import disk_errors, strict, write_atomically
from capmodel.store.folder import STAGES, RunFolder
from capmodel.store.writer import locked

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
        return self._folder.summary(stage) if stage else overview(self._folder)

    def tables(self, stage: str) -> list[str]:
        return self._folder.tables(stage)

    def table(self, stage: str, name: str) -> pa.Table:
        self._folder.file(stage, name)
        if name not in self.tables(stage):
            raise InputError(f"{self.path / stage}: has no table '{name}'. {suggest(name, self.tables(stage))}")
        return self._folder.table(stage, name).file.read()

    def proxy_loss(self, factors: Mapping[str, ArrayLike]) -> Array:
        """The saved proxy's loss in these scenarios, given as one array for each factor."""
        from capmodel.store.proxies import load_proxy

        proxy = load_proxy(self._folder)
        if absent := [name for name in proxy.factors if name not in factors]:
            raise InputError(f"the proxy needs values for {some(absent)}.")
        columns = np.broadcast_arrays(*(np.atleast_1d(np.asarray(each, dtype=float)) for each in factors.values()))
        return proxy.loss(dict(zip(factors, columns, strict=True)))

    def report(self, out: Location | None = None) -> Path:
        """Write the HTML report, by default to report.html in the folder."""
        from capmodel.report.run_report import run_report

        with disk_errors():
            if out is not None:
                page = Path(out, "report.html") if Path(out).is_dir() else Path(out)
                write_atomically(page, run_report(self._folder))
                return page
            with locked(self.path):
                write_atomically(self.path / "report.html", run_report(RunFolder.open(self.path)))
        return self.path / "report.html"

    def export_csv(self, folder: Location) -> list[Path]:
        """Write the headline tables for a spreadsheet."""
        from capmodel.report.run_report import export_csv

        with disk_errors():
            return export_csv(self._folder, Path(folder))


def open_run(path: Location) -> Run:
    """Open a run folder, wherever it has been moved."""
    return Run(path)


@contextmanager
def _prepared(config: Location, out: Location | None, overrides: Sequence[str], pool: Pool) -> Iterator[Any]:
    """The context in which a config's stages run."""
    from capmodel.config.loading import load_config
    from capmodel.stages.context import Context

    loaded = load_config(Path(config), overrides)
    with closing(pool):
        yield Context(loaded, Path(loaded.default_folder() if out is None else out).absolute(), pool)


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
    from capmodel.stages.runner import execute

    if stage not in ("run", *STAGES):
        raise InputError(f"'{stage}' is not a stage. {suggest(stage, ('run', *STAGES))}")
    with _prepared(config, out, overrides, Pool(jobs, scheduler, progress)) as context:
        context.may_run = stage != "plan"
        return execute(context, stage, force=force) | {"out": str(context.out)}


def check(config: Location, *, overrides: Sequence[str] = ()) -> dict[str, Any]:
    """Check a config and its tables, computing nothing. One InputError lists every problem."""
    from capmodel.stages.check import check as check_context

    with _prepared(config, None, overrides, Pool()) as context:
        return strict(check_context(context))


def diff(
    old: Location, new: Location, *, tolerance: float = 0.0, explain: bool = False, out: Location | None = None
) -> dict[str, Any]:
    """Compare two run folders or two Parquet files. With `out`, also write the result there."""
    from capmodel.stages import diff as comparison

    with disk_errors():
        result = comparison.diff(Path(old), Path(new), tolerance=tolerance, explain=explain)
        if out is not None:
            comparison.write_diff(result, Path(out))
    return result
