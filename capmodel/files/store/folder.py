"""A run folder, as a reader sees it. Only results that are current and undamaged can be read.

`run.json` records, for the config last run here, the key that each stage should have: a hash of its
settings, its input files and the keys of the stages before it. A stage is current if its manifest has
that key, its files have the hashes that the manifest lists, and the stages before it are current.
"""

import json
from pathlib import Path
from typing import Any

from capmodel.errors import InputError
from capmodel.files.store.files import data_hash, file_hash, read_versioned
from capmodel.files.store.parquet import StoredTable

# The order in which the stages of format 1 are listed. Any others follow, in the order in which they run.
_LISTED_FIRST = (
    "simulate",
    "proxy-fit",
    "roll-forward",
    "validate",
    "bound",
    "plan",
    "target-exact",
    "attribute",
    "stress",
    "mlmc-scr",
)
# What `--plan` writes is of use only before a run, and is not missed afterwards.
_ESTIMATES = ("bill", "plan")
INDEX = "run.json"
# Holds the lock and work in progress.
PRIVATE = ".capmodel"


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.index: dict[str, Any] = read_versioned(path / INDEX) or {}
        self._verdicts: dict[tuple[str, str | None], str | None] = {}

    @classmethod
    def open(cls, path: Path) -> "RunFolder":
        folder = cls(path)
        if not folder.index:
            inside = sorted(each.parent for each in path.glob(f"*/{INDEX}")) if path.is_dir() else []
            hint = f"Did you mean {inside[-1]}?" if inside else "Give the folder that `capmodel run` wrote."
            raise InputError(f"{path}: is not a run folder. {hint}")
        return folder

    def manifest(self, stage: str) -> dict[str, Any]:
        return read_versioned(self.path / stage / "manifest.json") or {}

    def fault(self, stage: str, key: str | None = None) -> str | None:
        """Why the stage is not current: `missing`, `stale` or `damaged`. None if it is current."""
        key = key or self.index.get("keys", {}).get(stage)
        if (stage, key) not in self._verdicts:
            self._verdicts[stage, key] = self._examine(stage, key)
        return self._verdicts[stage, key]

    def _examine(self, stage: str, key: str | None) -> str | None:
        if not (self.path / stage).is_dir():
            return "missing"
        manifest = self.manifest(stage)
        if manifest.pop("checksum", None) != data_hash(manifest):
            return "damaged"
        if manifest["key"] != key or any(map(self.fault, manifest["after"])):
            return "stale"
        try:
            intact = all(file_hash(self.path / stage / name) == digest for name, digest in manifest["files"].items())
        except OSError:
            intact = False
        return None if intact else "damaged"

    @property
    def known(self) -> list[str]:
        """Every stage that may have a folder here."""
        written = sorted(each.parent.name for each in self.path.glob("*/manifest.json") if _is_ours(each))
        return list(dict.fromkeys([*_LISTED_FIRST, *self.index.get("keys", ()), *written]))

    @property
    def stages(self) -> list[str]:
        """The current ones, in order."""
        return [stage for stage in self.known if self.fault(stage) is None]

    @property
    def left_out(self) -> dict[str, str]:
        """The stages that are there but cannot be used, and why."""
        faults = {stage: self.fault(stage) for stage in self.known if stage not in _ESTIMATES}
        return {stage: fault for stage, fault in faults.items() if fault and fault != "missing"}

    def file(self, stage: str, name: str) -> Path:
        if fault := self.fault(stage):
            raise InputError(f"{self.path / stage}: is {fault}. Run `capmodel run` on its config again.")
        return self.path / stage / name

    def summary(self, stage: str) -> dict[str, Any]:
        return dict(json.loads(self.file(stage, "summary.json").read_bytes()))

    def tables(self, stage: str) -> list[str]:
        """The names of a stage's tables; none if it is not current."""
        files = [] if self.fault(stage) else self.manifest(stage)["files"]
        return [name.removesuffix(".parquet") for name in files if name.endswith(".parquet")]

    def table(self, stage: str, name: str) -> StoredTable:
        return StoredTable(self.file(stage, f"{name}.parquet"))


def _is_ours(manifest: Path) -> bool:
    return (read_versioned(manifest) or {}).get("stage") == manifest.parent.name
