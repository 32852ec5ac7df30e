"""`withdraw`: take a wrong file of handed-back results out of the ledger, and keep the rest."""

from dataclasses import dataclass
from itertools import count
from pathlib import Path

from capmodel.engine.context import Context
from capmodel.errors import InputError
from capmodel.files.store import system
from capmodel.files.store.files import disk_errors
from capmodel.files.store.folder import RunFolder
from capmodel.files.store.writer import FolderWriter, locked
from capmodel.report.results.records import Record
from capmodel.report.wording import plural


@dataclass(frozen=True, kw_only=True)
class Withdrawn(Record):
    withdrawn: int  # results taken out of the ledger
    kept: int  # and those still there
    renamed: str | None = None  # the file's new name, under which it is not read

    def text(self) -> str:
        renamed = f" The file is now {self.renamed}." if self.renamed else ""
        return (
            f"Withdrew {plural(self.withdrawn, 'result')}, and kept {self.kept:,}.{renamed} "
            "The next run reads these scenarios from the files that are there, or waits for them."
        )


def withdraw(context: Context, file: Path, *, corrected: bool) -> Withdrawn:
    """`file` is the wrong one; or, if `corrected`, the one that has taken its place."""
    if not context.settings.model_traits.handed_off:
        raise InputError(
            f"{context.where('model')}: is no `handoff`, so it has no files to withdraw. To value afresh, give it a "
            "new `version`."
        )
    index = RunFolder.open(context.out).index
    with disk_errors(), locked(context.out):
        heavy = context.models.heavy
        withdrawn = heavy.model.withdraw(file, corrected=corrected)
        if withdrawn:
            FolderWriter(context.out, index | {"keys": {}}).adopt_index()  # no stage is current until the next run
        renamed = None if corrected else _set_aside(file)
        return Withdrawn(withdrawn=withdrawn, kept=len(heavy.ledger), renamed=renamed)


def _set_aside(file: Path) -> str:
    names = (f"{file.name}{f'.{number}' if number > 1 else ''}.withdrawn" for number in count(1))
    target = next(path for path in map(file.with_name, names) if not path.exists())
    system.replace(file, target)
    return str(target)
