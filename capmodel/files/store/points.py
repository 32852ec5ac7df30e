"""The factors' values in the scenarios that a ledger knows by key.

Another processor or library draws the same scenarios with another last bit, and so another key. These let such a
scenario be recognised, and the ledger be exported.
"""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from capmodel.arrays import Array, Columns, length, take
from capmodel.files.store.files import data_hash
from capmodel.files.store.ledger import Ledger, scenario_keys

# Two values are one but for rounding if they differ by less than this share of their size plus the factor's usual size.
ROUNDING = 1e-9
# For a copy that was moved a little on purpose, and must not be taken for its original.
LAST_BITS = 1e-14
# A model that has valued this many is quick, and more points would only cost memory.
_MOST_KEPT = 2**18
# A redraw moves many scenarios. Fewer neighbours than this share are chance, as among many draws of one factor.
_LEAST_SHARE = 0.01


class KnownPoints:
    """The scenarios that one model has valued, by their factors."""

    def __init__(self, ledger_folder: Path) -> None:
        self._folder = ledger_folder / "points"
        self._by_names: dict[str, Ledger] = {}

    def _table(self, factors: Iterable[str]) -> Ledger:
        name = data_hash(sorted(factors))[:8]
        if name not in self._by_names:
            self._by_names[name] = Ledger(self._folder / name, {"holds": "the factors of scenarios"})
        return self._by_names[name]

    def remember(self, factors: Columns, keys: Array) -> None:
        table = self._table(factors)
        if len(table) < _MOST_KEPT:
            new = ~table.find(keys)[0]
            table.add(keys[new], {name: np.asarray(values[new], dtype=float) for name, values in factors.items()})

    def find(self, names: Iterable[str], keys: Array) -> tuple[Array, dict[str, Array]]:
        """Which of these scenarios are known, and their factors; those of the others are undefined."""
        return self._table(names).find(keys)

    def entries(self, names: Iterable[str]) -> tuple[Array, dict[str, Array]]:
        """Every known scenario's key, and its factors."""
        return self._table(names).entries()

    def recognised(self, factors: Columns, rows: Array, rounding: float = ROUNDING) -> dict[str, Array]:
        """`factors`, in which any of these rows that is a known scenario but for rounding is that scenario."""
        table = self._table(factors)
        table.refresh()
        rows = rows[~table.find(scenario_keys(take(factors, rows)))[0]]
        if not len(rows) or not len(table):
            return dict(factors)
        known = table.entries()[1]
        matches = nearest_but_for_rounding(take(factors, rows), known, rounding)
        matched = matches >= 0
        if matched.mean() < _LEAST_SHARE:
            return dict(factors)
        result = {name: np.array(values, dtype=float) for name, values in factors.items()}
        for name, values in result.items():
            values[rows[matched]] = known[name][matches[matched]]
        return result


def _margins(values: Array, usual: float, rounding: float = ROUNDING) -> Array:
    return rounding * (np.abs(values) + usual)


def same_but_for_rounding(new: Columns, old: Columns) -> Array:
    """For each row, whether the two sets of factors differ only by rounding."""
    close = [np.abs(new[name] - old[name]) <= _margins(new[name], np.abs(old[name]).mean()) for name in new]
    return np.asarray(np.all(close, axis=0))


def nearest_but_for_rounding(points: Columns, known: Columns, rounding: float = ROUNDING) -> Array:
    """For each point, the row of `known` that differs from it only by rounding; or −1.

    Such a pair is close along any line, so one sorted projection finds the few rows worth comparing.
    """
    usual = {name: float(np.abs(known[name]).mean()) for name in points}
    slopes = {name: np.log(at + np.pi) / usual[name] for at, name in enumerate(sorted(points)) if usual[name]}

    def projected(columns: Columns) -> Array:
        return sum((slope * columns[name] for name, slope in slopes.items()), np.zeros(length(columns)))

    margins = {name: _margins(values, usual[name], rounding) for name, values in points.items()}
    line, reach, at = projected(known), projected(margins), projected(points)
    order = np.argsort(line, kind="stable")
    candidate = np.searchsorted(line[order], at - reach)
    end = np.searchsorted(line[order], at + reach, side="right")
    matches = np.full(length(points), -1)
    while len(rows := np.flatnonzero((candidate < end) & (matches < 0))):
        other = order[candidate[rows]]
        close = np.all([np.abs(points[name][rows] - known[name][other]) <= margins[name][rows] for name in points], 0)
        matches[rows[close]] = other[close]
        candidate += 1
    return matches
