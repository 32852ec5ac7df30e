"""The width of the SCR's interval, by the proxy that causes it: Crispin (2023), equation (35)."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from capmodel.arrays import Array
from capmodel.capital.estimators import value_at_risk
from capmodel.capital.figures import Bounded, Measure
from capmodel.files.store.parquet import write_table
from capmodel.proxies.base import ErrorParts

UNATTRIBUTED = "(unattributed)"


def write_error_shares(
    out: Path, losses: Bounded, measure: Measure, parts_at: Callable[[Array], ErrorParts | None]
) -> tuple[float, float]:
    """One scenario gives the interval's upper end and another its lower. Each one's distance from its
    own proxy loss is attributed; the gap between those two proxy losses cannot be, and may be negative.

    For an expected shortfall, the two are those whose bounds are nearest to its ends. No mean's error is attributed.

    `parts_at` splits the error of these rows. Returns the width, and the share that is not attributed.
    """
    sides = losses.lower, losses.upper
    if measure.shortfall:
        low, high = map(measure.of_tail, sides)
    else:
        low, high = (value_at_risk(each, measure.level, weights=measure.weights) for each in sides)
    with np.errstate(invalid="ignore"):
        ends = np.array([_nearest(losses.lower, low), _nearest(losses.upper, high)])
        width = high - low + measure.mean(losses.upper) - measure.mean(losses.lower)
        if found := parts_at(ends):
            names, parts = found.names, found.widths
            for key, groups in found.groups.items():
                labels = np.array([group or f"(no {key})" for group in groups], dtype=object)
                distinct, members = np.unique(labels, return_inverse=True)
                _write(out / f"errors_by_{key}.parquet", key, distinct, np.bincount(members, parts), width)
        else:
            names, parts = ["loss"], np.array([high - losses.loss[ends[1]] + losses.loss[ends[0]] - low])
        rest = _write(out / "errors.parquet", "proxy", np.array(names, dtype=object), parts, width)
    return width, rest


def _nearest(values: Array, wanted: float) -> int:
    return int(np.argmin(np.where(values == wanted, 0.0, np.abs(values - wanted))))


def _write(path: Path, key: str, names: Array, parts: Array, width: float) -> float:
    order = np.argsort(-parts, kind="stable")
    widths = np.append(parts[order], width - parts.sum())
    shares = widths / width if 0 < width < np.inf else np.append(np.zeros(len(parts)), 1.0)
    write_table(path, {key: [*names[order], UNATTRIBUTED], "share": shares, "width": widths})
    return float(shares[-1])
