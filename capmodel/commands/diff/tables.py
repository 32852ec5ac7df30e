"""Compares two Parquet tables by their keys, holding one column of each at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from capmodel.arrays import Array
from capmodel.errors import InputError
from capmodel.files.store.parquet import StoredTable

# A row is known by its leading columns that are text or have one of these names.
_KEY_NAMES = ("level", "rank", "round", "year", "replication", "alpha", "budget", "scenarios", "x", "y", "id")
_LARGEST = 5


@dataclass(frozen=True)
class TableChange:
    overview: dict[str, Any]
    largest: list[dict[str, Any]]

    @property
    def reshaped(self) -> bool:
        return any(self.overview[key] for key in ("rows_added", "rows_removed", "columns_added", "columns_removed"))


def _open(path: Path) -> StoredTable:
    try:
        return StoredTable(path)
    except (pa.ArrowException, OSError) as error:
        raise InputError(
            f"{path}: cannot be read as Parquet ({error}). Give two run folders or two Parquet files."
        ) from None


def _key_columns(old: StoredTable, new: StoredTable) -> list[str]:
    if "scenario" in old.names and "scenario" in new.names:
        return ["scenario"]
    keys = []
    for field in old.file.schema_arrow:
        textual = (
            pa.types.is_string(field.type) or pa.types.is_large_string(field.type) or pa.types.is_dictionary(field.type)
        )
        if field.name not in new.names or not (textual or field.name in _KEY_NAMES):
            break
        keys.append(field.name)
    return keys


def _align(old: StoredTable, new: StoredTable, keys: list[str]) -> tuple[Any, Any, int]:
    """The rows of each that share a key, and how many they are. A repeated key is matched in its order."""
    shared = min(old.count, new.count)
    if not shared or all(not _differs(old.column(key)[:shared], new.column(key)[:shared]).any() for key in keys):
        return slice(shared), slice(shared), shared
    codes = np.zeros(old.count + new.count, dtype=np.int64)
    for key in keys:
        sides = [pa.array(table.column(key), from_pandas=True) for table in (old, new)]
        if sides[0].type != sides[1].type:
            sides = [each.cast(pa.string()) for each in sides]
        encoded = pc.dictionary_encode(pa.concat_arrays(sides), null_encoding="encode")
        codes = np.unique(codes * len(encoded.dictionary) + encoded.indices.to_numpy(), return_inverse=True)[1]
    numbered = []
    for side in (codes[: old.count], codes[old.count :]):
        order = np.argsort(side, kind="stable")
        occurrence = np.empty(len(side), dtype=np.int64)
        occurrence[order] = np.arange(len(side)) - np.searchsorted(side[order], side[order])
        numbered.append(side + occurrence * len(codes))
    _, here, there = np.intersect1d(numbered[0], numbered[1], assume_unique=True, return_indices=True)
    return here, there, len(here)


def _differs(before: Array, after: Array) -> Array:
    if before.dtype.kind != after.dtype.kind and "O" in (before.dtype.kind, after.dtype.kind):
        before, after = before.astype(object), after.astype(object)
    return np.asarray((before != after) & ~((before != before) & (after != after)))


def _matched(old: StoredTable, new: StoredTable, column: str, here: Any, there: Any) -> Iterator[tuple[Array, Array]]:
    """A column's old and new values in the shared rows: block by block where the two files are laid out alike."""
    layouts = [[each.file.metadata.row_group(at).num_rows for at in range(each.block_count)] for each in (old, new)]
    if isinstance(here, slice) and layouts[0] == layouts[1]:
        for before, after in zip(old.blocks([column]), new.blocks([column]), strict=True):
            yield before[column], after[column]
    else:
        yield old.column(column)[here], new.column(column)[there]


def _changes(before: Array, after: Array) -> tuple[Array, Array, float]:
    """The rows that differ, by how much, and the largest relative change."""
    rows = np.flatnonzero(_differs(before, after))
    if before.dtype.kind not in "fiu" or after.dtype.kind not in "fiu" or not len(rows):
        return rows, np.ones(len(rows)), np.inf if len(rows) else 0.0
    if len(rows) < len(before):
        before, after = before[rows], after[rows]
    with np.errstate(all="ignore"):
        sizes = np.abs(np.subtract(after, before, dtype=float))
        sizes[np.isnan(sizes)] = np.inf
        relative = float((sizes / np.abs(before)).max())
    return rows, sizes, np.inf if np.isnan(relative) else relative


def compare_tables(name: str, old_path: Path, new_path: Path) -> TableChange:
    old, new = _open(old_path), _open(new_path)
    keys = _key_columns(old, new)
    here, there, shared = _align(old, new, keys)
    cells, worst = 0, 0.0
    found: list[tuple[float, str, int, Any, Any]] = []
    for column in (each for each in old.names if each in new.names and each not in keys):
        start = 0
        for before, after in _matched(old, new, column, here, there):
            rows, sizes, relative = _changes(before, after)
            cells, worst = cells + len(rows), max(worst, relative)
            top = np.flatnonzero(sizes > (found[-1][0] if len(found) == _LARGEST else -1))
            if len(top) > _LARGEST:
                top = np.sort(top[np.argpartition(sizes[top], -_LARGEST)[-_LARGEST:]])
            for size, row in zip(sizes[top], rows[top], strict=True):
                found.append((float(size), column, start + int(row), before[row], after[row]))
            start += len(before)
            found = sorted(found, key=lambda each: -each[0])[:_LARGEST]
    rows = np.array([row if isinstance(here, slice) else here[row] for _, _, row, _, _ in found], dtype=int)
    labels = {key: old.column(key)[rows] for key in keys} if found and keys else {"row": rows + 1}
    largest = [
        {
            "table": name,
            "key": ", ".join(
                f"{key}={values[at]}"
                for key, values in labels.items()
                if values[at] == values[at] and values[at] is not None
            ),
            "column": column,
            "old": _text(before),
            "new": _text(after),
            "change": float(after) - float(before)
            if isinstance(before, np.number) and isinstance(after, np.number)
            else np.nan,
        }
        for at, (_, column, _, before, after) in enumerate(found)
    ]
    overview = {
        "table": name,
        "rows_added": new.count - shared,
        "rows_removed": old.count - shared,
        "columns_added": ", ".join(each for each in new.names if each not in old.names),
        "columns_removed": ", ".join(each for each in old.names if each not in new.names),
        "cells_changed": cells,
        "largest_relative_change": worst,
    }
    return TableChange(overview, largest)


def _text(value: Any) -> str:
    return f"{value:.10g}" if isinstance(value, np.floating) else str(value)
