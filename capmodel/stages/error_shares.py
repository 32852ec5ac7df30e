"""The width of the SCR's interval, by the proxy that causes it: Crispin (2023), equation (35)."""

from pathlib import Path

import numpy as np

from capmodel.arrays import Array
from capmodel.capital.estimators import value_at_risk
from capmodel.proxy.matching import MatchingProxy
from capmodel.stages.context import Context, Summary
from capmodel.store.parquet import write_table

UNATTRIBUTED = "(unattributed)"


def write_error_shares(context: Context, out: Path) -> Summary:
    """One scenario gives the interval's upper end and another its lower. Each one's distance from its
    own proxy loss is attributed; the gap between those two proxy losses cannot be, and may be negative."""
    losses, proxy, measure = context.stored_losses("bound"), context.proxy, context.measure
    low, high = (value_at_risk(each, measure.level, weights=measure.weights) for each in (losses.lower, losses.upper))
    ends = np.array([np.argmax(losses.lower == low), np.argmax(losses.upper == high)])
    with np.errstate(invalid="ignore"):
        width = high - low
        if isinstance(proxy, MatchingProxy):
            names, years, assets = proxy.solver.layout.labels()
            prudence = context.folder.summary("bound")["prudence"]
            parts = prudence * proxy.error_terms(context.stored_scenarios.rows(ends, proxy.factors))
            for key, groups in (("year", years), ("asset", assets)):
                labels = np.array([group or f"(no {key})" for group in groups], dtype=object)
                distinct, members = np.unique(labels, return_inverse=True)
                _write(out / f"errors_by_{key}.parquet", key, distinct, np.bincount(members, parts), width)
        else:
            names, parts = ["loss"], np.array([high - losses.loss[ends[1]] + losses.loss[ends[0]] - low])
        rest = _write(out / "errors.parquet", "proxy", np.array(names, dtype=object), parts, width)
    return {"interval_width": width, "unattributed_share": rest}


def _write(path: Path, key: str, names: Array, parts: Array, width: float) -> float:
    order = np.argsort(-parts, kind="stable")
    widths = np.append(parts[order], width - parts.sum())
    shares = widths / width if 0 < width < np.inf else np.append(np.zeros(len(parts)), 1.0)
    write_table(path, {key: [*names[order], UNATTRIBUTED], "share": shares, "width": widths})
    return float(shares[-1])
