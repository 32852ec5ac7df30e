"""Tables of scenarios: an id, perhaps a weight, and columns of numbers."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from capmodel.arrays import BLOCK, Array
from capmodel.errors import InputError
from capmodel.tables.cells import fold, readings
from capmodel.tables.reader import is_parquet, parquet_parts, read_table
from capmodel.tables.source import Source
from capmodel.tables.table import Column, Table

log = logging.getLogger(__name__)
ID_LABELS = ("scenario", "scenario_id")


@dataclass(frozen=True)
class ScenarioTable:
    """A checked table whose numbers can be read a block at a time."""

    sources: tuple[Source, ...]
    head: Table  # the whole table, or the first block of a Parquet file
    streamed: bool
    ids: Array
    weights: Array | None
    labels: tuple[str, ...]  # of the numeric columns, other than the ids and the weights

    def blocks(self) -> Iterator[dict[str, Array]]:
        for part in parquet_parts(self.sources[0], BLOCK) if self.streamed else [self.head]:
            yield {label: part.column(label).numbers() for label in self.labels}

    def whole(self) -> dict[str, Array]:
        parts = list(self.blocks())
        return {label: np.concatenate([part[label] for part in parts]) for label in self.labels}


def read_scenarios(
    sources: Sequence[Source], weights: str | None = None, expected: Sequence[str] = ()
) -> ScenarioTable:
    """Ids are the `scenario` column, or the column on which files are joined, or else 1 to N.

    `weights` names the column of probabilities; one headed `weight` needs no naming.
    """
    streamed = len(sources) == 1 and is_parquet(sources[0])
    head = next(parquet_parts(sources[0], BLOCK)) if streamed else read_table(sources, [*ID_LABELS, *expected])

    def in_full(column: Column) -> Column:
        return next(parquet_parts(sources[0], labels=[column.label])).columns[0] if streamed else column

    if not streamed and all(map(readings, head.labels)) and not all(map(str.isdigit, head.labels)):
        raise InputError(f"{head.name}: starts with numbers. Add a header row that names the columns.")
    first = head.columns[0]
    id_column = head.find(*ID_LABELS) or (first if len(sources) > 1 or fold(first.label) in ("", "id") else None)
    weight_column = head.column(weights) if weights else head.find("weight", "weights")
    ids = np.arange(1, len(in_full(first).cells) + 1) if id_column is None else in_full(id_column).ids(padded=True)
    mass = None
    if weight_column is not None:
        mass = in_full(weight_column).numbers()
        if mass.min() < 0 or mass.max() == 0:
            place = in_full(weight_column).place(int(mass.argmin()))
            raise InputError(f"{place}: the weight is {mass.min():g}. Weights cannot be negative, or all 0.")
    labels = []
    for column in head.columns:
        if column is id_column or column is weight_column or not column.label:
            continue
        if np.isnan(column.parse()).all():
            log.warning(f"{column.sheet.name}: column '{column.label}' holds no numbers and is left out.")
        else:
            labels.append(column.label)
    if not labels:
        raise InputError(f"{head.name}: has no columns of numbers. Check its header row and `separator`.")
    return ScenarioTable(tuple(sources), head, streamed, ids, mass, tuple(labels))
