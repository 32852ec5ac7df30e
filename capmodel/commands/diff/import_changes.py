"""How two runs' stored scenarios differ, where either was imported and so has no calibration to compare."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from capmodel.files.store.folder import RunFolder


@dataclass(frozen=True)
class ImportChange:
    renamed: Mapping[str, str]  # old name to new
    added: list[str]
    removed: list[str]
    recalibrated: bool  # whether the weights differ, or the values of a factor that both runs have

    @classmethod
    def between(cls, old: RunFolder, new: RunFolder) -> Self:
        """A factor is renamed if one that is new has its value in every scenario."""
        was, now = _digests(old), _digests(new)
        reweighted = was.pop("weight", None) != now.pop("weight", None)
        resized = old.table("simulate", "scenarios").count != new.table("simulate", "scenarios").count
        added, renamed = [name for name in now if name not in was], {}
        for name in (each for each in was if each not in now):
            if twins := [each for each in added if now[each] == was[name]]:
                renamed[name] = twins[0]
                added.remove(twins[0])
        removed = [name for name in was if name not in now and name not in renamed]
        moved = any(was[name] != now[name] for name in was if name in now)
        return cls(renamed, added, removed, reweighted or resized or moved)


def _digests(run: RunFolder) -> dict[str, bytes]:
    """One column is in memory at a time."""
    table = run.table("simulate", "scenarios")
    return {
        name: hashlib.sha256(np.ascontiguousarray(table.column(name), dtype=float).data).digest()
        for name in table.names
        if name != "scenario"
    }
