"""Tables of scenarios: an id, perhaps a weight, and columns of numbers."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow.compute as pc

from capmodel.arrays import BLOCK, Array
from capmodel.errors import InputError, some
from capmodel.files.tables.cells import fold, readings
from capmodel.files.tables.columnar import ColumnarFile
from capmodel.files.tables.packing import open_content
from capmodel.files.tables.reader import joined, read_content
from capmodel.files.tables.source import Source
from capmodel.files.tables.table import Column, Table, cell_text

ID_LABELS = ("scenario", "scenario_id")
_LIKE_WEIGHTS = re.compile(r"(scenario)?(prob|probability|probabilities|wt|wgt|likelihood)|.*weights?\W*")


@dataclass(frozen=True)
class ScenarioTable:
    """A checked table whose numbers can be read a block at a time."""

    sources: tuple[Source, ...]
    head: Table  # the whole table, or the first block of a streamed one
    stream: ColumnarFile | None
    ids: Array
    weights: Array | None
    labels: tuple[str, ...]  # of the numeric columns, other than the ids and the weights

    def blocks(self) -> Iterator[dict[str, Array]]:
        totals = dict.fromkeys(self.labels, 0.0)
        for part in self.stream.blocks(BLOCK) if self.stream else [self.head]:
            block = {label: part.column(label).numbers() for label in self.labels}
            totals = {label: total + float(block[label].sum()) for label, total in totals.items()}
            yield block
        for label, total in totals.items():
            self.head.column(label).record_total(total)

    def whole(self) -> dict[str, Array]:
        parts = list(self.blocks())
        return {label: np.concatenate([part[label] for part in parts]) for label in self.labels}

    def leave_out(self, labels: Iterable[str]) -> None:
        """Record that these columns were read, but serve no purpose."""
        for column in map(self.head.column, labels):
            column.sheet.reading.used.discard(column.name)
            column.sheet.reading.totals.pop(column.name, None)


def read_scenarios(
    sources: Sequence[Source], weights: str | None = None, expected: Sequence[str] = ()
) -> ScenarioTable:
    """Ids are the `scenario` column, or the column on which files are joined, or else 1 to N.

    `weights` names the column of probabilities; one headed `weight` needs no naming.
    """
    contents = [open_content(each) for each in sources]
    stream = ColumnarFile(contents[0]) if len(contents) == 1 and contents[0].kind == "Parquet" else None
    if stream:
        head = next(stream.blocks(BLOCK))
    else:
        head = joined([read_content(each, [*ID_LABELS, *expected]) for each in contents])

    def in_full(column: Column) -> Column:
        return stream.whole([column.label]).column(column.label) if stream else column

    if not contents[0].columnar and sources[0].header is None:
        _check_header(head)
    refuse_time_steps(head, in_full, expected)
    first = head.columns[0]
    id_column = head.find(*ID_LABELS) or (first if len(sources) > 1 or fold(first.label) in ("", "id") else None)
    weight_column = head.column(weights) if weights else head.find("weight", "weights")
    ids = np.arange(1, len(in_full(first).cells) + 1) if id_column is None else _ids(in_full(id_column))
    if id_column is None:
        head.reading.defaults["scenario"] = "the rows counted from 1"
    mass = None if weight_column is None else _weights(in_full(weight_column))
    columns = _numeric([each for each in head.columns if each is not id_column and each is not weight_column])
    if not columns:
        raise InputError(f"{head.name}: has no columns of numbers. Check its header row and `separator`.")
    if mass is None:
        head.reading.defaults["weight"] = "equal"
        # Callers that expect columns have their own key for the weights, or take none.
        if not expected and (likely := next(filter(_like_weights, columns), None)):
            head.reading.warn(
                f"{head.name}: every row counts equally, and '{likely.label}' is a factor. If it holds the rows' "
                "probabilities, name it in `weights`."
            )
    if not stream:
        _warn_of_sums(columns)
    return ScenarioTable(tuple(sources), head, stream, ids, mass, tuple(each.label for each in columns))


def _check_header(head: Table) -> None:
    if not all(map(readings, head.labels)):
        return
    remedy = f"Add a row that names the columns or, if this one does, set `header: {head.reading.header_row}`."
    if not all(map(str.isdigit, head.labels)):
        raise InputError(f"{head.name}: starts with numbers. {remedy}")
    head.reading.warn(f"{head.name}: its first row, {some(head.labels)}, is taken as the header. {remedy}")


def _ids(column: Column) -> Array:
    ids = column.ids(padded=True)
    if ids.dtype == object:
        worded = [at for at, each in enumerate(ids) if not each.isdigit()]
        if 0 < len(worded) <= len(ids) / 2:
            column.sheet.reading.warn(
                f"{column.place(worded[0])}: '{ids[worded[0]]}' is read as a scenario, though the other ids are "
                "numbers. Delete the row if it is a mean, a total or the base."
            )
    return ids


def _weights(column: Column) -> Array:
    mass = column.numbers()
    if mass.min() < 0 or mass.max() == 0:
        place = column.place(int(mass.argmin()))
        raise InputError(f"{place}: the weight is {mass.min():g}. Weights cannot be negative, or all 0.")
    return mass


def _like_weights(column: Column) -> bool:
    values = column.peek()
    adds_to_one = len(values) > 2 and values.min() > 0 and abs(values.sum() - 1) < 1e-6
    return bool(adds_to_one or _LIKE_WEIGHTS.fullmatch(fold(column.label)))


def _numeric(columns: Sequence[Column]) -> list[Column]:
    kept = []
    for column in columns:
        reading = column.sheet.reading
        if not column.label:
            reading.warn(f"{column.sheet.name}: {column.name.strip('()')} has no header, and is left out. Head it.")
        elif np.isnan(column.peek()).all():
            reading.warn(f"{column.sheet.name}: column '{column.label}' holds no numbers and is left out.")
        else:
            reading.use(column.name)
            kept.append(column)
    return kept


def _warn_of_sums(columns: Sequence[Column]) -> None:
    """A row of totals with no label would pass for the worst scenario of all."""
    count = len(columns[0].cells)
    sums = ((values[:-1].sum(), values[-1]) for values in (column.peek() for column in columns))
    if count > 4 and all(last and np.isclose(added, last, rtol=1e-4, atol=0) for added, last in sums):
        columns[0].sheet.reading.warn(
            f"{columns[0].place(count - 1)}: is the sum of the rows above, but is read as a scenario. Delete it if it "
            "is a total."
        )


_TIME = re.compile(r"(proj(ection)?|time)?(t|time|step|period|year|quarter|month|date|horizon|index)s?(\(\w+\))?")
_TRIAL = re.compile(r"(scenario|scen|trial|simulation|sim|path|iteration)(id|no|number)?")


def refuse_time_steps(head: Table, in_full: Callable[[Column], Column], expected: Sequence[str]) -> None:
    """A column named as a time is one if trials repeat, or if its values do, equally often. `expected` are factors."""
    factors = set(map(fold, expected))
    for column in head.columns:
        label = fold(column.label)
        if label in factors or label == "index" or not _TIME.fullmatch(label) or column.cells.type.num_fields:
            continue
        cells = in_full(column).cells
        steps = pc.value_counts(cells)
        if len(steps) < 2:
            continue
        counts = np.asarray(steps.field("counts"))
        trials = (in_full(each).cells for each in head.columns if _TRIAL.fullmatch(fold(each.label)))
        repeated = any(len(pc.unique(each)) < len(each) for each in trials)
        shown = some(map(cell_text, steps.field("values")[:4].to_pylist()))
        fault = f"{column.sheet.name}: '{column.label}' takes {len(steps):,} values, such as {shown}, so"
        remedy = "Keep only the rows at one year. If it is no time step, rename it or list it under `ignore`."
        if repeated or counts.min() == counts.max() > 1:
            raise InputError(f"{fault} the file holds several time steps, which cannot be pooled. {remedy}")
        if len(steps) <= len(cells) / 2:
            column.sheet.reading.warn(f"{fault} several time steps may be pooled. {remedy}")
