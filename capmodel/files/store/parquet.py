"""Parquet tables whose bytes depend on their contents alone."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from capmodel.arrays import BLOCK, Array


class TableWriter:
    """Takes rows in chunks of any size, and writes row groups of one fixed size."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._writer: pq.ParquetWriter | None = None
        self._held: pa.Table | None = None

    def __enter__(self) -> "TableWriter":
        return self

    def append(self, columns: Mapping[str, Any]) -> None:
        table = pa.table({name: _arrow(values) for name, values in columns.items()})
        if self._writer is None:
            # Simulated numbers do not compress, and trying would take longer than drawing them.
            text = [field.name for field in table.schema if pa.types.is_string(field.type)]
            self._writer = pq.ParquetWriter(
                pa.OSFile(bytes(self._path), "wb"), table.schema, compression="none", use_dictionary=text or False
            )
        self._held = table if self._held is None else pa.concat_tables([self._held, table])
        while self._held.num_rows >= BLOCK:
            self._writer.write_table(self._held.slice(0, BLOCK).combine_chunks())
            self._held = self._held.slice(BLOCK)

    def __exit__(self, failure: object, *_: object) -> None:
        if self._writer is None:
            return
        if failure is None and self._held is not None and self._held.num_rows:
            self._writer.write_table(self._held.combine_chunks())
        self._writer.close()
        self._writer.where.close()


def _arrow(values: Any) -> pa.Array:
    """NaN is stored as null. A column of nothing but None is text."""
    array = values if isinstance(values, pa.Array) else pa.array(values, from_pandas=True)
    if pa.types.is_null(array.type):
        return array.cast(pa.float64() if any(isinstance(each, float) for each in values) else pa.string())
    return array


def write_table(path: Path, columns: Mapping[str, Any]) -> None:
    with TableWriter(path) as writer:
        writer.append(columns)


def from_rows(rows: Sequence[Mapping[str, Any]]) -> dict[str, list[Any]]:
    return {name: [row[name] for row in rows] for name in rows[0]}


class StoredTable:
    """One of our tables, read by column or by block so that memory stays bounded."""

    def __init__(self, path: Path) -> None:
        self.file = pq.ParquetFile(pa.OSFile(bytes(path)), pre_buffer=False)
        self.names: list[str] = self.file.schema_arrow.names
        self.count: int = self.file.metadata.num_rows
        self.block_count: int = self.file.num_row_groups

    def read(self, names: Sequence[str] | None = None) -> dict[str, Array]:
        return {name: self.column(name) for name in names or self.names}

    def column(self, name: str) -> Array:
        parts = [block[name] for block in self.blocks([name])]
        return np.concatenate(parts) if parts else np.zeros(0)

    def block(self, index: int, names: Sequence[str] | None = None) -> dict[str, Array]:
        table = self.file.read_row_group(index, columns=list(names or self.names), use_threads=False)
        return {name: table.column(name).to_numpy() for name in names or self.names}

    def blocks(self, names: Sequence[str] | None = None) -> Iterator[dict[str, Array]]:
        return (self.block(index, names) for index in range(self.block_count))

    def rows(self, positions: Array, names: Sequence[str] | None = None) -> dict[str, Array]:
        """These rows, in this order."""
        groups = positions // BLOCK
        parts = [
            {name: values[positions[groups == index] % BLOCK] for name, values in self.block(index, names).items()}
            for index in np.unique(groups).tolist() or [0]
        ]
        back = np.argsort(np.argsort(groups, kind="stable"))
        return {name: np.concatenate([part[name] for part in parts])[back] for name in parts[0]}
