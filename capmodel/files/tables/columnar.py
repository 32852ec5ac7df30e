"""Typed tables: a Parquet file, a folder of Parquet parts, or a Feather file."""

import json
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from capmodel.errors import InputError, some
from capmodel.files.tables.cells import fold
from capmodel.files.tables.decoding import read_bytes
from capmodel.files.tables.packing import Content
from capmodel.files.tables.table import Sheet, Table, labelled_table

_UNNAMED_INDEX = "__index_level_"


class ColumnarFile:
    """One table, which can be read any number of times, whole or in blocks."""

    def __init__(self, content: Content) -> None:
        self.content = content
        self.path = content.source.file
        self.files = _parts_of(self.path) if self.path.is_dir() else [self.path]
        folder = f" folder of {len(self.files)} part(s)" if self.path.is_dir() else ""
        self.reading = content.begin_reading(content.kind + folder)
        self.reading.warn_of_idle_keys("sheet", "range", "encoding", "separator", "header")

    def whole(self, labels: Sequence[str] | None = None) -> Table:
        return next(self.blocks(None, labels))

    def blocks(self, size: int | None, labels: Sequence[str] | None = None) -> Iterator[Table]:
        """`size` rows at a time, however the rows are divided among parts; with `labels`, only those columns."""
        start, held = 0, []
        for piece in self._pieces(size, labels):
            held.append(piece)
            while size and sum(map(len, held)) >= size:
                rows = self._joined(held)
                held = [rows.slice(size)]
                yield self._table(rows.slice(0, size), start, every_column=labels is None)
                start += size
        if sum(map(len, held)):
            yield self._table(self._joined(held), start, every_column=labels is None)
        elif not start:
            raise InputError(f"{self.path}: the table has no rows.")

    def _joined(self, pieces: list[pa.Table]) -> pa.Table:
        try:
            return pa.concat_tables(pieces, promote_options="permissive") if len(pieces) > 1 else pieces[0]
        except pa.ArrowException as error:
            raise InputError(f"{self.path}: its parts differ ({error}). Write them again, all alike.") from None

    def _table(self, rows: pa.Table, start: int, *, every_column: bool) -> Table:
        source, reading = self.content.source, self.reading
        cells = [column.combine_chunks() for column in rows.columns]
        sheet = Sheet(str(self.path), source.decimal, None, source.day_first, cells, reading)
        numbers = np.arange(start + 1, start + len(rows) + 1) if start else None
        reading.first_row = 1
        reading.rows = reading.last_row = max(reading.rows, start + len(rows))
        return labelled_table(rows.column_names, sheet, numbers, every_column=every_column)

    def _pieces(self, size: int | None, labels: Sequence[str] | None) -> Iterator[pa.Table]:
        first: list[str] | None = None
        for path in self.files:
            start = 0
            for stored in self._stored(path, size, labels):
                columns = self._with_index(stored, start, path) + _partition(path, self.path, stored)
                columns = [(name.strip(), _plain(cells)) for name, cells in columns]
                columns = [(name, cells) for name, cells in columns if labels is None or name in labels]
                names = [name for name, _ in columns]
                first = first or names
                if sorted(names) != sorted(first):
                    raise InputError(
                        f"{path}: has the columns {some(names, 8)}, but an earlier part has {some(first, 8)}. Keep "
                        "one table in the folder."
                    )
                yield pa.table([cells for _, cells in columns], names=names)
                start += len(stored)

    def _stored(self, path: Path, size: int | None, labels: Sequence[str] | None) -> Iterator[pa.Table]:
        try:
            with self._opened(path) as stream:
                if self.content.kind == "Feather":
                    from pyarrow import feather

                    rows = feather.read_table(stream, use_threads=False)
                    rows.validate(full=True)
                    yield rows
                    return
                file = pq.ParquetFile(stream, pre_buffer=False)
                names = file.schema_arrow.names
                wanted = None
                if labels is not None and "" not in labels:
                    wanted = [name for name in names if name.strip() in labels] or names[:1]
                for part in file.iter_batches(size, columns=wanted) if size else [file.read(wanted)]:
                    rows = pa.table(part).replace_schema_metadata(file.schema_arrow.metadata)
                    if len(rows):
                        yield rows
        except (pa.ArrowException, OSError, KeyError, UnicodeDecodeError) as error:
            raise InputError(f"{path}: cannot be read as {self.content.kind} ({error}). Write it again.") from None

    @contextmanager
    def _opened(self, path: Path) -> Iterator[pa.NativeFile]:
        """A stream that owns no Python object: an Arrow thread that lets go of one while Python exits aborts it."""
        if self.content.unpacked is None:
            with pa.OSFile(os.fsencode(path)) as stream:
                yield stream
        else:
            copy = pa.BufferOutputStream()
            copy.write(self.content.unpacked)
            yield pa.BufferReader(copy.getvalue())

    def _with_index(self, rows: pa.Table, start: int, path: Path) -> list[tuple[str, Any]]:
        """The columns, led by pandas' index, which it stores last or, if evenly spaced, only in the metadata."""
        indexes = _pandas_indexes(rows.schema)
        leading: list[tuple[str, Any]] = []
        others: list[tuple[str, Any]] = []
        for index in indexes:
            if isinstance(index, dict) and index.get("name") is not None and index["name"] not in rows.column_names:
                values = range(index["start"], index["stop"], index["step"])
                if len(self.files) > 1 or len(values) != self._count(path, rows):
                    self.reading.warn(
                        f"{self.path}: its index '{index['name']}' is kept only in metadata that may not fit its "
                        "rows, and is left out. Save it as a column, with reset_index()."
                    )
                    continue
                here = values[start : start + len(rows)]
                leading.append((str(index["name"]), pa.array(np.arange(here.start, here.stop, here.step))))
                self.reading.note(f"'{index['name']}' is the index in the file's metadata")
        for name, cells in zip(rows.column_names, rows.columns, strict=True):
            if not name.startswith(_UNNAMED_INDEX):
                (leading if name in indexes else others).append((name, cells))
            elif len(indexes) == 1 and _plain(cells).type == pa.string():
                leading.append(("", cells))
            else:
                self.reading.note("an index with no name is left out")
        self.reading.revised |= bool(leading)
        has_ids = bool(others) and fold(others[0][0]) in ("id", "scenario", "scenarioid")
        return others + leading if has_ids else leading + others

    def _count(self, path: Path, rows: pa.Table) -> int:
        if self.content.kind == "Feather":
            return len(rows)
        with self._opened(path) as stream:
            return int(pq.read_metadata(stream).num_rows)


def _pandas_indexes(schema: pa.Schema) -> list[Any]:
    try:
        return list(json.loads((schema.metadata or {})[b"pandas"])["index_columns"])
    except (KeyError, TypeError, ValueError):
        return []


def _parts_of(folder: Path) -> list[Path]:
    """In the order of their numbers. Spark's markers and checksums start with `_` or `.`."""
    paths = [path.relative_to(folder) for path in folder.rglob("*") if path.is_file()]
    parts = [folder / path for path in paths if not any(re.match(r"\.|_[^=]*$", name) for name in path.parts)]
    strays = [path.name for path in parts if read_bytes(path, 4) != b"PAR1"]
    if strays or not parts:
        holds = f"holds {some(sorted(strays))}" if strays else "holds no Parquet file"
        raise InputError(f"{folder}: is a folder, and {holds}. Name a file, or a folder of Parquet parts alone.")
    return sorted(parts, key=lambda path: (re.sub(r"\d+", lambda run: run[0].zfill(20), path.as_posix()), path))


def _partition(path: Path, folder: Path, rows: pa.Table) -> list[tuple[str, Any]]:
    """The columns that a partitioned table keeps only in the names of its folders, such as `year=2027`."""
    pairs = [unquote(name).split("=", 1) for name in path.relative_to(folder).parts[:-1] if "=" in name]
    return [
        (name, pa.repeat("" if value == "__HIVE_DEFAULT_PARTITION__" else value, len(rows)))
        for name, value in pairs
        if name not in rows.column_names
    ]


def _plain(cells: Any) -> Any:
    """Every kind of text as Arrow's plain string, which all its functions take."""
    if pa.types.is_dictionary(cells.type):
        cells = cells.cast(cells.type.value_type)
    if cells.type in (pa.large_string(), pa.string_view(), pa.binary(), pa.large_binary(), pa.binary_view()):
        try:
            return cells.cast(pa.string())
        except pa.ArrowInvalid:
            return pa.array(map(str, cells.to_pylist()), pa.string())
    return cells
