"""Risk factors as a book's tables name them."""

from collections.abc import Sequence

import numpy as np

from capmodel.errors import InputError, suggest
from capmodel.files.tables.record import warn_once
from capmodel.files.tables.table import Column, match_labels
from capmodel.risks.scenarios import Scenarios

_LEVELS, _NORMAL_QUANTILES = (0.01, 0.5, 0.99), np.array([-2.326348, 0.0, 2.326348])


def named_factors(column: Column | None, factors: Sequence[str] | None) -> tuple[str | None, ...]:
    """Each row's factor, spelt as in `factors` if they are known. Empty if there is no column."""
    if column is None or factors is None:
        return tuple(text or None for text in column.text()) if column else ()
    labels = column.text()
    positions = match_labels(factors, labels)
    for at, (label, position) in enumerate(zip(labels, positions, strict=True)):
        if label and position is None:
            raise InputError(f"{column.place(at)}: '{label}' is not a risk factor. {suggest(label, factors)}")
    return tuple(None if position is None else factors[position] for position in positions)


def warn_unless_standard_normal(risks: Scenarios, name: str, place: str) -> None:
    """Imported scenarios are a sample, whose 1% quantile has a standard error of 3.7 / √n."""
    found = risks.quantiles(name, _LEVELS)
    tolerance = 0.01 if risks.sampler else 0.01 + 15 / np.sqrt(risks.count)
    if np.abs(found - _NORMAL_QUANTILES).max() > tolerance:
        warn_once(
            f"{place}: '{name}' is not standard normal: its 1% and 99% points are {found[0]:.3g} and {found[2]:.3g}. "
            "The stressed matrices will not average to the published one. Give it `{dist: normal, mean: 0, sd: 1}`."
        )
