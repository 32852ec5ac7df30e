"""The ledger: every heavy result ever paid for, by the model's identity and the scenario's values.

Each batch of results is one Arrow file, written once and named by the hash of its bytes. A crash can
therefore lose only the batch in hand, and damage is confined to the files that it touches. Runs can share a
ledger, since none ever changes a file. A batch is void if there is a `.withdrawn` file of its name.
"""

import hashlib
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pyarrow as pa
from filelock import FileLock, Timeout

from capmodel.arrays import STANDARD_ERROR, Array, Columns, is_standard_error, length, take
from capmodel.errors import RunError
from capmodel.files.store import system
from capmodel.files.store.files import json_text, require_known_format, write_atomically
from capmodel.version import FORMAT_VERSION

log = logging.getLogger(__name__)
_WITHDRAWN = ".withdrawn"
_KEY = ("key_high", "key_low")


def scenario_keys(factors: Columns) -> Array:
    """(scenarios, 2) unsigned integers: a 128-bit hash of each scenario's names and values.

    This is part of the file format. It does not depend on the order of the columns.
    """
    keys = np.zeros((2, length(factors)), dtype=np.uint64)
    for name in sorted(factors):
        salts = np.frombuffer(hashlib.sha256(name.encode()).digest()[:16], dtype="<u8")
        keys += salts[:, None]
        keys ^= (np.asarray(factors[name], dtype=float) + 0.0).view(np.uint64)  # + 0.0 makes −0 into 0
        # The finaliser of SplitMix64.
        keys ^= keys >> np.uint64(30)
        keys *= np.uint64(0xBF58476D1CE4E5B9)
        keys ^= keys >> np.uint64(27)
        keys *= np.uint64(0x94D049BB133111EB)
        keys ^= keys >> np.uint64(31)
    return keys.T


class Ledger:
    """The results of one model."""

    def __init__(self, folder: Path, description: dict[str, object], *, shared: bool = False) -> None:
        self.folder, self._description, self._shared = folder, description, shared
        # Sorted runs, of which there are few because those of like size are merged.
        self._runs: list[dict[str, Array]] = []
        self._seen: set[str] = set()
        self.refresh()

    def __len__(self) -> int:
        return sum(map(length, self._runs))

    def refresh(self) -> None:
        """Take in the files that other runs have added."""
        names = os.listdir(self.folder) if self.folder.is_dir() else []
        void = {name.removesuffix(_WITHDRAWN) + ".arrow" for name in names if name.endswith(_WITHDRAWN)}
        for name in sorted(set(names) - self._seen - void):
            self._seen.add(name)
            if _is_batch(name) and (columns := self._read(self.folder / name)) is not None:
                self._hold(columns)

    @contextmanager
    def turn(self, keys: Array) -> Iterator[None]:
        """Wait for any other run that is valuing just these scenarios, and take in its results. Others run at once."""
        if not self._shared:
            yield
            return
        self.folder.mkdir(parents=True, exist_ok=True)
        lock = FileLock(self.folder / f".{hashlib.sha256(keys.tobytes()).hexdigest()[:16]}.lock")
        try:
            lock.acquire(timeout=0)
        except Timeout:
            log.info("another run is valuing the same scenarios; waiting for its results")
            lock.acquire()
        try:
            self.refresh()
            yield
        finally:
            lock.release()
            with suppress(OSError):
                os.unlink(lock.lock_file)  # at worst, a third run then pays for a scenario twice

    def _read(self, path: Path) -> dict[str, Array] | None:
        try:
            content = path.read_bytes()
        except FileNotFoundError:
            return None  # another run has set it aside
        if hashlib.sha256(content).hexdigest()[:32] != path.stem:
            with suppress(OSError):
                path.replace(path.with_suffix(".damaged"))
            log.warning(
                f"{path}: this part of the ledger is damaged, and is set aside. The rest is kept; its scenarios "
                "will be valued again if they are needed."
            )
            return None
        table = pa.ipc.open_file(content).read_all()
        require_known_format(int(table.schema.metadata[b"format_version"]), path)
        return _with_error_apart({name: table.column(name).to_numpy() for name in table.schema.names})

    def add(self, keys: Array, values: Columns) -> None:
        if not len(keys):
            return
        columns = {**dict(zip(_KEY, keys.T, strict=True)), **values}
        if self._runs and set(columns) ^ set(self._runs[0]) not in (set(), {STANDARD_ERROR}):
            raise RunError(
                f"the model returned {sorted(values)}, but other columns before. Return the same components "
                "every time; if the model has changed, change its `version`."
            )
        table = pa.table(columns, metadata={"format_version": str(FORMAT_VERSION)})
        sink = pa.BufferOutputStream()
        with pa.ipc.new_file(sink, table.schema) as writer:
            writer.write_table(table)
        content = sink.getvalue().to_pybytes()
        if not self._runs:
            self.folder.mkdir(parents=True, exist_ok=True)
            about = {"format_version": FORMAT_VERSION, **self._description}
            write_atomically(self.folder / "model.json", json_text(about))
        name = f"{hashlib.sha256(content).hexdigest()[:32]}.arrow"
        write_atomically(self.folder / name, content)
        (self.folder / name).with_suffix(_WITHDRAWN).unlink(missing_ok=True)  # the very same results have come back
        self._seen.add(name)
        self._hold(columns)

    def withdraw(self, keys: Array) -> None:
        """Set aside each batch that holds any of these scenarios, once its other results are stored afresh."""
        for name in sorted(filter(_is_batch, self._seen)):
            if (columns := self._read(self.folder / name)) is None:
                continue
            held = np.column_stack([columns.pop(each) for each in _KEY])
            kept = ~np.isin(held[:, 0], keys[:, 0])
            if not kept.all():
                self.add(held[kept], take(columns, kept))
                system.replace(self.folder / name, (self.folder / name).with_suffix(_WITHDRAWN))
        self._runs, self._seen = [], set()
        self.refresh()

    def _hold(self, run: dict[str, Array]) -> None:
        run = _sorted(run)
        if any(STANDARD_ERROR in each for each in (run, *self._runs)):
            for each in (run, *self._runs):  # some results may have come without one
                if STANDARD_ERROR not in each:
                    each[STANDARD_ERROR] = np.full(length(each), np.nan)
        while self._runs and length(self._runs[-1]) <= length(run) < 1_000_000:
            last = self._runs.pop()
            run = _sorted({name: np.concatenate([last[name], run[name]]) for name in last})
        self._runs.append(run)

    def find(self, keys: Array) -> tuple[Array, dict[str, Array]]:
        """Which scenarios are in the ledger, and their values; those of the others are undefined."""
        found = np.zeros(len(keys), dtype=bool)
        names = [name for name in self._runs[0] if name not in _KEY] if self._runs else []
        values = {name: np.zeros(len(keys), self._runs[0][name].dtype) for name in names}
        order = np.argsort(keys[:, 0])  # sorted look-ups stay in the cache
        high, low = keys[order].T
        for run in reversed(self._runs):
            at = np.minimum(np.searchsorted(run[_KEY[0]], high), length(run) - 1)
            hits = np.flatnonzero((run[_KEY[0]][at] == high) & (run[_KEY[1]][at] == low))
            found[order[hits]] = True
            for name in names:
                values[name][order[hits]] = run[name][at[hits]]
            if found.all():
                break
        return found, values

    def entries(self) -> tuple[Array, dict[str, Array]]:
        """Every key, and its values."""
        if not self._runs:
            return np.zeros((0, 2), dtype=np.uint64), {}
        columns = {name: np.concatenate([run[name] for run in self._runs]) for name in self._runs[0]}
        return np.column_stack([columns.pop(name) for name in _KEY]), columns


def copy_results(source: Path, target: Path) -> None:
    """Add what one model's folder holds to another folder of the same model."""
    for path in sorted(source.rglob("*")):
        copy = target / path.relative_to(source)
        if (_is_batch(path.name) or path.suffix == _WITHDRAWN or path.name == "model.json") and not copy.exists():
            copy.parent.mkdir(parents=True, exist_ok=True)
            write_atomically(copy, path.read_bytes())


def withdrawn_batches(folder: Path) -> list[str]:
    """The names of those in one model's folder."""
    return sorted(path.stem for path in folder.rglob(f"[!.]*{_WITHDRAWN}"))


def _is_batch(name: str) -> bool:
    return name.endswith(".arrow") and not name.startswith(".")  # macOS writes a ._ file beside each on some drives


def _with_error_apart(batch: dict[str, Array]) -> dict[str, Array]:
    """Releases up to 1.1 took a standard error for a component, and added it to the loss or to own funds."""
    for name in list(batch):
        total, _, component = name.partition(":")
        if total in batch and is_standard_error(component):
            batch[STANDARD_ERROR] = batch.pop(name)
            batch[total] = batch[total] - batch[STANDARD_ERROR]
    return batch


def _sorted(run: dict[str, Array]) -> dict[str, Array]:
    order = np.argsort(run[_KEY[0]], kind="stable")
    return {name: values[order] for name, values in run.items()}
