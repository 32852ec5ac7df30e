"""The files in a model's folder that its identity leaves out. A change to one is a reason for a spot check."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

from capmodel.engine.fingerprints import file_stamp
from capmodel.files.store.files import file_hash
from capmodel.files.store.folder import PRIVATE

# So that a model in a large folder starts at once. A larger file is known by its size and time of saving.
_MOST_FILES, _MOST_FOLDERS, _LARGEST_HASHED = 1000, 200, 2**18
_NEVER_READ = (".log", ".out", ".err", ".tmp", ".pyc", ".md", ".html", ".pdf", ".png", ".doc", ".docx")
# A folder that holds one of these is a run folder or a Python environment.
_NOT_THE_MODELS = (PRIVATE, "pyvenv.cfg", "conda-meta")


def neighbours(folder: Path, left_out: Sequence[Path]) -> dict[str, Any]:
    """By its path from the folder, each file's stamp and, if it is small, its hash."""
    found = {}
    for path in islice(_files(folder.resolve(), {each.resolve() for each in left_out}), _MOST_FILES):
        with suppress(OSError):
            if stamp := file_stamp(path):
                digest = file_hash(path) if stamp[0] <= _LARGEST_HASHED else None
                found[path.relative_to(folder.resolve()).as_posix()] = {"stamp": list(stamp), "sha256": digest}
    return found


def changed_neighbours(folder: Path, before: Mapping[str, Any]) -> list[str]:
    """Files that are new or gone do not count: they are most often a model's own output."""
    changed = []
    for name, was in before.items():
        stamp = file_stamp(folder / name)
        with suppress(OSError):
            if (
                stamp
                and list(stamp) != was["stamp"]
                and (not was["sha256"] or file_hash(folder / name) != was["sha256"])
            ):
                changed.append(name)
    return changed


def sizes(folder: Path, names: Iterable[str]) -> dict[str, int]:
    return {name: stamp[0] for name in names if (stamp := file_stamp(folder / name))}


def _files(top: Path, left_out: set[Path]) -> Iterator[Path]:
    """The nearest first."""
    folders = [top]
    for folder in islice(folders, _MOST_FOLDERS):
        with suppress(OSError):
            names = sorted(os.listdir(folder))
            if folder != top and any(name in names for name in _NOT_THE_MODELS):
                continue
            for path in (folder / name for name in names if not name.startswith(("~$", "."))):
                if path in left_out or path.suffix.lower() in _NEVER_READ:
                    continue
                if path.is_dir():
                    folders.append(path)
                elif path.is_file():
                    yield path
