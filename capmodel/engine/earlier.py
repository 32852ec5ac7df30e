"""The scenarios and fitting points that a run folder already holds, which are kept where a redraw only rounds them.

A redraw that really differs is never overridden: it comes from other settings, or from a correction.
"""

import json
import logging
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from capmodel.arrays import Array, length, repeat, take
from capmodel.files.config import tree
from capmodel.files.store.files import file_hash, read_versioned, strict
from capmodel.files.store.parquet import StoredTable
from capmodel.files.store.points import same_but_for_rounding

log = logging.getLogger(__name__)
_MOST_POINTS = 100_000


def _intact(path: Path) -> bool:
    """Whether a stage's file is as it was written, be the stage current or not."""
    files = (read_versioned(path.with_name("manifest.json")) or {}).get("files", {})
    return path.is_file() and files.get(path.name) == file_hash(path)


def kept_scenarios(
    blocks: Iterator[dict[str, Array]], stored: Path, config: Mapping[str, Any]
) -> Iterator[dict[str, Array]]:
    """Newly drawn blocks, with the rows of the table `stored` wherever they differ only by rounding."""
    table = StoredTable(stored) if _intact(stored) else None
    kept = moved = 0
    for index, block in enumerate(blocks):
        if table is None or index >= table.block_count or not set(block) <= set(table.names):
            yield block
            continue
        old = take(table.block(index, list(block)), slice(length(block)))
        new = take(block, slice(length(old)))
        close = same_but_for_rounding(new, old)
        moved += int((~close).sum())
        kept += int((close & np.any([new[name] != old[name] for name in new], axis=0)).sum())
        yield {name: np.append(np.where(close, old[name], new[name]), block[name][len(close) :]) for name in block}
    if kept:
        log.info(f"{kept:,} stored scenario(s) are kept, which this installation would round differently")
    if moved and _drawn_alike(stored, config):
        log.warning(
            f"{moved:,} scenario(s) differ from those in {stored}, though `risks` and `seed` read the same: a file "
            "that they name has changed, or this installation draws differently. They are valued afresh."
        )


def _drawn_alike(stored: Path, config: Mapping[str, Any]) -> bool:
    earlier = (read_versioned(stored.with_name("manifest.json")) or {}).get("config", {})
    return all(_agree(earlier.get(key), strict(config[key])) for key in ("risks", "seed"))


def _agree(earlier: Any, present: Any) -> bool:
    """Whether every earlier setting is as it was, with the factors in the same order. A later release may add keys."""
    for path, was, _ in tree.walk(earlier):
        now = tree.get(present, path)
        if isinstance(was, dict) and isinstance(now, dict):
            if "factors" in was and list(was["factors"] or ()) != list(now.get("factors") or ()):
                return False
        elif was != now:
            return False
    return True


def fitted_ranges(run: Path) -> dict[str, tuple[float, float]]:
    """The domain of the saved proxy. A design is spread over it, so the same domain gives the same points."""
    ranges: dict[str, tuple[float, float]] = {}

    def note(record: dict[str, Any]) -> dict[str, Any]:
        if record.get("kind") == "domain":
            for name, ends in record["ranges"]["items"].items():
                ranges.setdefault(name, tuple(ends))
        return record

    for path in filter(_intact, sorted(run.glob("*/proxy.json"))):
        json.loads(path.read_bytes(), object_hook=note)
    return ranges


def tabled_points(run: Path, base: Mapping[str, float]) -> Iterator[dict[str, Array]]:
    """The points that were compared with a heavy result, as the tables of a run folder show them."""
    for path in sorted(run.glob("*/*.parquet")):
        if path.stat().st_size > 8 * _MOST_POINTS * (len(base) + 8) or not _intact(path):
            continue
        table = StoredTable(path)
        if {"heavy", *base} <= set(table.names):
            yield table.read(list(base))
        elif {"heavy", "factor", "x", "other", "y"} <= set(table.names):
            cuts, points = table.read(), repeat(base, table.count)
            for name, values in points.items():
                values[cuts["factor"] == name] = cuts["x"][cuts["factor"] == name]
                values[cuts["other"] == name] = cuts["y"][cuts["other"] == name]
            yield points
