"""Exclusive, atomic writing to a run folder."""

import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from capmodel.errors import InputError, RunError, some
from capmodel.files.store import system
from capmodel.files.store.files import data_hash, file_hash, json_text, strict, write_atomically
from capmodel.files.store.folder import INDEX, PRIVATE, RunFolder
from capmodel.files.store.requests import REQUEST_LOG
from capmodel.version import FORMAT_VERSION

# Written from several stages, so out of date as soon as any one of them changes.
_DERIVED = ("summary.json", "report.html")
_OURS = (*_DERIVED, INDEX, "ledger", REQUEST_LOG, "waiting.csv")
# The longest path that a run writes, counted from its private folder.
_DEEPEST = 110


@contextmanager
def locked(path: Path, stages: Iterable[str] = ()) -> Iterator[None]:
    """Hold the folder's lock. The system frees it when its holder dies, so no dead run blocks."""
    if path.exists() and not path.is_dir():
        raise InputError(f"{path}: is a file. Give --out a folder.")
    ours = (path / PRIVATE).is_dir() or RunFolder(path).index
    if not ours and (clashes := [name for name in (*stages, *_OURS) if os.path.lexists(path / name)]):
        raise InputError(
            f"{path}: is not a run folder, and holds {some(clashes)}, which a run would replace. "
            "Give --out a new or empty folder. Nothing was changed."
        )
    (path / PRIVATE).mkdir(parents=True, exist_ok=True)
    lock = FileLock(path / PRIVATE / "lock", timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise RunError(f"{path}: is locked by another run. Wait for it, or use another --out.") from None
    try:
        system.require_room(path / PRIVATE, _DEEPEST)
        yield
    finally:
        lock.release()


class FolderWriter(RunFolder):
    """The folder as the lock's holder sees it: stages are judged by the keys of the present config."""

    def __init__(self, path: Path, index: dict[str, Any]) -> None:
        super().__init__(path)
        self._on_disk = self.index
        self.index = strict({"format_version": FORMAT_VERSION, **index})
        for stage in self.known:
            self.manifest(stage)  # refuses a later format before anything is changed

    def adopt_index(self) -> None:
        """Make the present config the one by which readers judge the folder."""
        if self._on_disk.get("keys") != self.index["keys"]:
            self._drop_derived()
        if self._on_disk != self.index:
            write_atomically(self.path / INDEX, json_text(self.index))
            self._on_disk = self.index

    def _drop_derived(self) -> None:
        for name in _DERIVED:
            (self.path / name).unlink(missing_ok=True)

    @contextmanager
    def writing(self, stage: str, manifest: dict[str, Any]) -> Iterator[Path]:
        """Yield an empty folder, which replaces the stage's own only once it is complete."""
        new, old, target = self.path / PRIVATE / "new", self.path / PRIVATE / "old", self.path / stage
        shutil.rmtree(new, ignore_errors=True)
        new.mkdir()
        try:
            yield new
            files = {each.name: _synced_hash(each) for each in sorted(new.iterdir())}
            key = self.index["keys"][stage]
            record = strict({"format_version": FORMAT_VERSION, "stage": stage, "key": key, **manifest, "files": files})
            write_atomically(new / "manifest.json", json_text(record | {"checksum": data_hash(record)}))
            self._keep_strangers(stage, new)
            self.adopt_index()
            self._drop_derived()
            shutil.rmtree(old, ignore_errors=True)
            with suppress(FileNotFoundError):
                system.replace(target, old)
            try:
                system.replace(new, target)
            except OSError:
                with suppress(OSError):
                    system.replace(old, target)
                raise
            self._verdicts[stage, key] = None
        finally:
            shutil.rmtree(new, ignore_errors=True)
            shutil.rmtree(old, ignore_errors=True)

    def _keep_strangers(self, stage: str, new: Path) -> None:
        """Carry over whatever a user has put in the stage's folder."""
        target, written = self.path / stage, self.manifest(stage).get("files", ())
        for each in target.iterdir() if target.is_dir() else ():
            if each.name not in written and not (new / each.name).exists():
                (shutil.copytree if each.is_dir() else shutil.copy2)(each, new / each.name)


def _synced_hash(path: Path) -> str:
    with path.open("rb+") as file:
        os.fsync(file.fileno())
    return file_hash(path)
