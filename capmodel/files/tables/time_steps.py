"""A scenario generator's file often holds several time steps of each scenario, which must not be pooled."""

import re
from collections.abc import Callable, Sequence

import numpy as np
import pyarrow.compute as pc

from capmodel.errors import InputError, some
from capmodel.files.tables.cells import fold
from capmodel.files.tables.table import Column, Table, cell_text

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
