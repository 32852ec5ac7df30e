"""Mortality tables: a column of a plain table, an XTbML file, or the ONS national life tables."""

from collections.abc import Sequence
from itertools import chain, islice
from pathlib import Path

import numpy as np

from capmodel.arrays import Array
from capmodel.errors import InputError
from capmodel.tables.cells import fold, readings
from capmodel.tables.decoding import read_bytes
from capmodel.tables.grid import read_grid
from capmodel.tables.reader import is_parquet, read_table, tabulate
from capmodel.tables.source import Source
from capmodel.tables.table import Table, cell_text


def read_mortality(sources: Sequence[Source], sex: str, column: str | None = None) -> tuple[int, Array]:
    """The first age, and the one-year death probability at each age from it, for `male` or `female`."""
    path = sources[0].file
    if read_bytes(path, 200).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \r\n").startswith(b"<"):
        ages, rates = _from_xtbml(path)
    else:
        labels = (column,) if column else (sex, f"{sex}s", f"qx_{sex}", "qx", "q")
        table = _from_ons(sources[0], sex) or read_table(sources, ["age", *labels])
        ages, rates = table.column("age", "x").numbers(), table.column(*labels).numbers()
    order = np.argsort(ages)
    if not len(ages) or (np.diff(ages[order]) != 1).any() or ages.min() != round(ages.min()):
        raise InputError(f"{path}: give each whole age once, with no gaps.")
    if (bad := np.flatnonzero((rates < 0) | (rates > 1))).size:
        raise InputError(f"{path}: the rate at age {ages[bad[0]]:g} is {rates[bad[0]]:g}. Give probabilities, 0 to 1.")
    return int(ages.min()), rates[order]


def _from_ons(source: Source, sex: str) -> Table | None:
    """The ONS layout has males and females side by side, under two rows of headers."""
    if is_parquet(source):
        return None
    grid = read_grid(source, ["qx"])
    top = list(islice(grid.rows, 12))
    words = [[fold(cell_text(cell)) for cell in row] for _, row in top]
    for at in range(len(top) - 1):
        if f"{sex}s" in words[at] and "qx" in words[at + 1][words[at].index(f"{sex}s") :]:
            rate = words[at + 1].index("qx", words[at].index(f"{sex}s"))
            rows = chain(top[at + 2 :], grid.rows)
            body = ((number, [row[0], row[rate]]) for number, row in rows if readings(cell_text(row[0])))
            return tabulate(source, grid, ["age", "qx"], body)
    return None


def _from_xtbml(path: Path) -> tuple[Array, Array]:
    """The last table by age alone, which in a select table is the ultimate one."""
    from defusedxml import ElementTree

    try:
        tables = ElementTree.fromstring(read_bytes(path)).findall(".//{*}Table")
        table = [each for each in tables if len(each.findall(".//{*}AxisDef")) == 1][-1]
        cells = [cell for cell in table.findall(".//{*}Y") if (cell.text or "").strip()]
        if float(table.findtext(".//{*}ScalingFactor") or 0) != 0:
            raise InputError("its rates are scaled")
        return np.array([float(cell.get("t")) for cell in cells]), np.array([float(cell.text) for cell in cells])
    except (ElementTree.ParseError, IndexError, TypeError, ValueError) as error:
        raise InputError(f"{path}: is not an XTbML table by age ({error}). Give a CSV of age and qx.") from None
