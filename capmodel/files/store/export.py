"""A ledger as one table: a row for each heavy result, with its model and its scenario."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from capmodel.arrays import Array, Columns
from capmodel.errors import InputError
from capmodel.files.store.files import csv_text, read_versioned, write_atomically
from capmodel.files.store.folder import INDEX
from capmodel.files.store.ledger import Ledger, scenario_keys
from capmodel.files.store.parquet import StoredTable

# In a model's folder: the record of its spot checks.
SPOT_CHECKS = "spot-checks.json"


@dataclass(frozen=True)
class ModelResults:
    """One model's results."""

    model: str  # its folder's name
    kind: str | None
    valuation_date: str | None
    table: pa.Table
    without_factors: int
    spot_check_runs: int

    def to_summary(self) -> dict[str, Any]:
        about = {"model": self.model, "type": self.kind, "valuation_date": self.valuation_date}
        counts = {"without_factors": self.without_factors, "spot_check_runs": self.spot_check_runs}
        return about | {"results": self.table.num_rows} | counts


def read_ledger(path: Path, run: Path | None = None) -> list[ModelResults]:
    """`path` is a ledger, or a run folder that holds one. The scenarios of `run` fill in factors not kept."""
    if index := read_versioned(path / INDEX):
        if shared := index["config"].get("ledger"):
            raise InputError(f"{path}: keeps its results in the shared ledger '{shared}'. Give that, or the config.")
        run = path
    root = path / "ledger" if (path / "ledger").is_dir() else path
    folders = [each for model in sorted(root.glob("*")) for each in (model, model / "own_funds")]
    held = [_held(each, run) for each in folders if any(each.glob("*.arrow"))]
    if not held:
        raise InputError(f"{path}: holds no heavy results. Give a config, a run folder or a shared ledger's folder.")
    return held


def _held(folder: Path, run: Path | None) -> ModelResults:
    home = folder.parent if folder.name == "own_funds" else folder
    ledger = Ledger(folder, {})
    keys = np.unique(ledger.entries()[0], axis=0)
    results = ledger.find(keys)[1]
    about = read_versioned(folder / "model.json") or {}
    factors: dict[str, Array] = {}
    named = np.zeros(len(keys), dtype=bool)
    for known, values in _known_factors(home, run):
        rows, theirs = _shared_rows(keys, known)
        named[rows] = True
        for name, column in values.items() if len(rows) else ():
            factors.setdefault(name, np.full(len(keys), np.nan))[rows] = column[theirs]
    date = about.get("valuation_date")
    columns = {"model": pa.repeat(home.name, len(keys)), "valuation_date": pa.repeat(date or "", len(keys))}
    requested, issued = Ledger(home / "requested", {}).find(keys)
    if issued:
        columns["scenario"] = pa.array(issued["id"], mask=~requested)
    for name, column in factors.items():
        columns[f"factor:{name}" if name in columns or name in results else name] = pa.array(column, from_pandas=True)
    for name, column in results.items():
        columns[f"result:{name}" if name in columns else name] = pa.array(column, from_pandas=True)
    checked = sum(each["runs"] for each in (read_versioned(home / SPOT_CHECKS) or {}).get("checks", ()))
    kind = about.get("model", {}).get("type")
    return ModelResults(home.name, kind, date, pa.table(columns), int((~named).sum()), checked)


def _known_factors(home: Path, run: Path | None) -> Iterator[tuple[Array, Columns]]:
    for folder in sorted(home.glob("points/*")):
        yield Ledger(folder, {}).entries()
    if run and (stored := run / "simulate" / "scenarios.parquet").is_file():
        table = StoredTable(stored)
        for block in table.blocks([name for name in table.names if name not in ("scenario", "weight")]):
            yield scenario_keys(block), block


def _shared_rows(keys: Array, others: Array) -> tuple[Array, Array]:
    """The rows of sorted `keys`, and of `others`, at which they agree."""
    at = np.minimum(np.searchsorted(keys[:, 0], others[:, 0]), len(keys) - 1)
    hits = np.flatnonzero((keys[at] == others).all(axis=1))
    return at[hits], hits


def write_ledger(held: list[ModelResults], out: Path) -> None:
    if out.suffix.lower() not in (".csv", ".parquet"):
        raise InputError(f"--out {out}: give a file that ends in .csv or .parquet.")
    table = pa.concat_tables([each.table for each in held], promote_options="permissive")
    out.parent.mkdir(parents=True, exist_ok=True)
    if out.suffix.lower() == ".csv":
        write_atomically(out, "\ufeff" + csv_text(table.to_pydict()))  # the mark tells Excel that it is UTF-8
        return
    sink = pa.BufferOutputStream()
    pq.write_table(table, sink)
    write_atomically(out, sink.getvalue().to_pybytes())
