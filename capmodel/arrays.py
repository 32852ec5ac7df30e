"""Array types, and the fixed blocks in which scenarios travel."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Columns = Mapping[str, Array]

# Scenarios per random stream and per Parquet row group. Changing it changes every draw.
BLOCK = 65_536
# Columns that hold a component of the loss are named with this prefix.
COMPONENT = "loss:"
# The column that holds the noise in each of a stochastic model's results.
STANDARD_ERROR = "standard_error"


def is_standard_error(name: str) -> bool:
    """Whether a result of this name, in any case or spacing, is noise and so never a component."""
    return re.sub(r"[\s_-]", "", name).casefold() == "standarderror"


def slices(count: int, size: int) -> list[slice]:
    """Consecutive slices of `size` rows that cover `count` rows."""
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def length(columns: Columns) -> int:
    return len(next(iter(columns.values())))


def take(columns: Columns, rows: Array | slice) -> dict[str, Array]:
    return {name: values[rows] for name, values in columns.items()}


def concatenate(parts: Sequence[Columns]) -> dict[str, Array]:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def repeat(scenario: Mapping[str, float], count: int = 1) -> dict[str, Array]:
    """One scenario as columns of `count` equal rows."""
    return {name: np.full(count, float(value)) for name, value in scenario.items()}
