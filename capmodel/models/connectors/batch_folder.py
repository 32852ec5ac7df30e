"""The files of one call of a command. They stay on the disk until the ledger holds its results."""

import shutil
import tempfile
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa

from capmodel.arrays import Array, Columns
from capmodel.files.store.files import csv_text


@dataclass(frozen=True)
class BatchFolder:
    path: Path

    @classmethod
    def start(cls, parent: Path, scenarios: Columns) -> "BatchFolder":
        """`scenarios` has the column `scenario`, then the factors."""
        parent.mkdir(parents=True, exist_ok=True)
        folder = cls(Path(tempfile.mkdtemp(dir=parent)))
        folder.scenarios.write_text(csv_text(scenarios, for_program=True), encoding="utf-8")
        table = pa.table(dict(scenarios))
        with folder._request.open("wb") as file, pa.ipc.new_file(file, table.schema) as writer:
            writer.write_table(table)
        return folder

    @property
    def scenarios(self) -> Path:
        return self.path / "scenarios.csv"

    @property
    def results(self) -> Path:
        return self.path / "results.csv"

    @property
    def output(self) -> Path:
        return self.path / "output.txt"

    @property
    def _request(self) -> Path:
        """Our own copy of the scenarios, since the command may move or change the one that it is given."""
        return self.path / "request.arrow"

    def request(self) -> dict[str, Array] | None:
        """The scenarios that were asked for; None if the command never started, or its results are dealt with."""
        try:
            table = pa.ipc.open_file(self._request.read_bytes()).read_all()
        except (OSError, pa.ArrowException):
            return None
        return {name: np.asarray(table.column(name)) for name in table.schema.names}

    @property
    def exited_well(self) -> bool:
        return (self.path / "exited-0").exists()

    def note_exited_well(self) -> None:
        with suppress(OSError):  # on a full disk, its results will be read as those of a command that was cut short
            (self.path / "exited-0").touch()

    def whole_lines(self) -> tuple[Path, bool]:
        """A copy of the results without a last line that has no end, and whether there was such a line."""
        lines, end, cut_off = self.results.read_bytes().rpartition(b"\n")
        (self.path / "finished.csv").write_bytes(lines + end)
        return self.path / "finished.csv", bool(cut_off)

    def close(self) -> None:
        """Take nothing more from it. Its files stay for the user to look at, until the next run."""
        self._request.unlink(missing_ok=True)

    def remove(self) -> None:
        shutil.rmtree(self.path, ignore_errors=True)
