"""The history of what a run folder has asked of one model.

The ledger holds results, and may be shared. This holds the folder's own requests, in order, so that its caps count all
that it has paid for, and so that a learner can ask for the same scenarios again on another machine. Each entry is one
Arrow file, written once, before its scenarios are valued, and named by its number and the hash of its bytes.
"""

import hashlib
import json
import logging
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from capmodel.arrays import Array, Columns
from capmodel.files.store.files import require_known_format, write_atomically
from capmodel.version import FORMAT_VERSION

log = logging.getLogger(__name__)

REQUEST_LOG = "request-log"
_FACTOR = "factor:"


@dataclass(frozen=True)
class Entry:
    """`about` is plain data. It has the `stage` that asked, and a `kind`:

    `asked`      scenarios that the folder had not asked for before
    `repeated`   `runs` of a known scenario, as in a spot check
    `batch`      a learner's round, or results that it took in; and `stop`, where it ended
    """

    about: Mapping[str, Any]
    columns: Mapping[str, Array]
    file: str

    @property
    def keys(self) -> Array:
        """The first half of each scenario's key in the ledger."""
        return self.columns.get("key", np.zeros(0, dtype=np.uint64))

    @property
    def factors(self) -> dict[str, Array]:
        """Empty if they were not kept."""
        return {name.removeprefix(_FACTOR): each for name, each in self.columns.items() if name.startswith(_FACTOR)}


class RequestLog:
    def __init__(self, run: Path, model: str) -> None:
        self.model, self.folder = model, run / REQUEST_LOG / model
        paths = sorted(self.folder.glob("[!.]*.arrow"))
        self.entries = [entry for path in paths if (entry := _read(path))]
        self._next = 1 + max((int(number) for path in paths if (number := path.name[:6]).isdigit()), default=0)
        self._asked = distinct(entry.keys for entry in self.of_kind("asked"))

    def of_kind(self, kind: str, **about: object) -> list[Entry]:
        wanted = {"kind": kind, **about}
        return [each for each in self.entries if all(each.about.get(name) == value for name, value in wanted.items())]

    @property
    def asked(self) -> Array:
        """The distinct keys, ascending."""
        return self._asked

    @property
    def runs(self) -> int:
        return len(self._asked) + sum(int(entry.about["runs"]) for entry in self.of_kind("repeated"))

    def is_new(self, keys: Array) -> Array:
        """Whether each key is one that has not been asked for, and the first of its kind here."""
        first = np.zeros(len(keys), dtype=bool)
        first[np.unique(keys, return_index=True)[1]] = True
        if len(self._asked):
            first &= self._asked[np.minimum(np.searchsorted(self._asked, keys), len(self._asked) - 1)] != keys
        return first

    def add(self, about: Mapping[str, Any], factors: Columns | None = None, **columns: Array) -> None:
        columns |= {_FACTOR + name: values for name, values in (factors or {}).items()}
        table = pa.table(columns, metadata={"format_version": str(FORMAT_VERSION), "about": json.dumps(about)})
        sink = pa.BufferOutputStream()
        with pa.ipc.new_file(sink, table.schema) as writer:
            writer.write_table(table)
        content = sink.getvalue().to_pybytes()
        name = f"{self._next:06}-{_digest(content)}.arrow"
        self.folder.mkdir(parents=True, exist_ok=True)
        write_atomically(self.folder / name, content)
        self._next += 1
        self.entries.append(Entry(json.loads(json.dumps(about)), columns, name))
        if about["kind"] == "asked":
            self._asked = distinct([self._asked, self.entries[-1].keys])

    def for_manifest(self) -> dict[str, Any]:
        history = [{**entry.about, "scenarios": len(entry.keys), "file": entry.file} for entry in self.entries]
        return {"model": self.model, "runs": self.runs, "history": history}


def distinct(keys: Iterable[Array]) -> Array:
    """By sorting, which is many times quicker on hashes than the table that `np.unique` builds."""
    ordered = np.sort(np.concatenate([np.zeros(0, dtype=np.uint64), *keys]), kind="stable")
    return np.concatenate([ordered[:1], ordered[1:][ordered[1:] != ordered[:-1]]])


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def _read(path: Path) -> Entry | None:
    content = path.read_bytes()
    if path.stem.partition("-")[2] != _digest(content):
        log.warning(
            f"{path}: this part of the folder's history of requests is damaged, and is passed over. Its results are "
            "still in the ledger, but `spend` may not count them. Delete the file to silence this."
        )
        return None
    table = pa.ipc.open_file(content).read_all()
    require_known_format(int(table.schema.metadata[b"format_version"]), path)
    columns = {name: table.column(name).to_numpy() for name in table.schema.names}
    return Entry(json.loads(table.schema.metadata[b"about"]), columns, path.name)
