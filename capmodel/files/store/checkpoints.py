"""Results of a long stage's finished tasks, kept so that an interrupted run can resume."""

import hashlib
import io
import shutil
import zlib
from pathlib import Path

import numpy as np

from capmodel.arrays import Array
from capmodel.files.store.files import write_atomically


class Checkpoints:
    """The checkpoints of one stage key. Any that were left under another key are removed."""

    def __init__(self, root: Path, key: str) -> None:
        self._root, self._folder = root, root / key
        for other in root.glob("*"):
            if other != self._folder:
                shutil.rmtree(other, ignore_errors=True)
        self._folder.mkdir(parents=True, exist_ok=True)

    def _path(self, name: str) -> Path:
        return self._folder / hashlib.sha256(name.encode()).hexdigest()[:24]

    def has(self, name: str) -> bool:
        return self.get(name) is not None

    def get(self, name: str) -> Array | None:
        """None if it is missing or damaged; zlib's checksum tells."""
        try:
            return np.asarray(np.load(io.BytesIO(zlib.decompress(self._path(name).read_bytes())), allow_pickle=False))
        except (OSError, zlib.error):
            return None

    def put(self, name: str, result: Array) -> None:
        content = io.BytesIO()
        np.save(content, result)
        write_atomically(self._path(name), zlib.compress(content.getvalue(), 0), sync=False)

    def discard(self) -> None:
        shutil.rmtree(self._root, ignore_errors=True)
