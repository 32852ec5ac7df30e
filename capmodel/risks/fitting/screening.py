"""Looks through a column of a history for values that were never observed: codes, placeholders and slips of scale.

A tail is fitted to the very values that stand out, so nothing is changed or left out here. It is only pointed to.
"""

import re

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from capmodel.arrays import Array
from capmodel.risks.fitting.periods import LEVEL_FORMS, Remark

# Such as -99, -99.99, -999.25 and 9999.
_CODE = re.compile(r"-?9{2,}(\.9+)?|-999\.25")
# How many rows on each side show what is usual at a place: a year of months.
_NEARBY = 12
# A size stands apart at five times another: half of the least slip, which is tenfold.
_APART = 5.0
# A level jumps at ten times its median move, which is nearly seven standard deviations if the moves are normal.
_JUMP = 10.0
# A run of zeros is pointed to if chance would put one so long in this share of histories.
_UNLIKELY = 1e-3
_FEWEST_OTHERS = 5


def screen(values: Array, form: str) -> list[Remark]:
    """`values` are in order of time, with NaN in the gaps."""
    levels, remarks = form in LEVEL_FORMS, []
    rows = np.flatnonzero(~np.isnan(values))
    coded = np.array([bool(_CODE.fullmatch(f"{value:.12g}")) for value in values[rows]], dtype=bool)
    found = _stand_apart(values[rows], coded, levels=levels)
    if found.any():
        text = f"is {values[rows[found][0]]:g}, which looks like a code for a gap. If it is, write NA"
        remarks.append(Remark(rows[found], text))
    rows = rows[~found]

    zero = values[rows] == 0
    if levels:
        found = _stand_apart(values[rows], zero, levels=True)
    else:
        found = _long_runs(zero) | (zero & _is_far_from_zero(values[rows[~zero]]))
    if found.any():
        remarks.append(Remark(rows[found], "is 0, unlike the rows around it. If that stands for a gap, write NA"))
    rows = rows[~zero]

    if len(rows) > _FEWEST_OTHERS:
        remarks += _slips_in_levels(values[rows], rows, form) if levels else _slips_in_changes(values[rows], rows)
    return remarks


def _stand_apart(values: Array, suspect: Array, *, levels: bool) -> Array:
    """Which suspects lie outside the range of the other changes; or, as levels, far from both their neighbours."""
    others = np.flatnonzero(~suspect)
    if len(others) < _FEWEST_OTHERS or not suspect.any():
        return np.zeros(len(values), dtype=bool)
    if not levels:
        return np.asarray((values < values[others].min()) | (values > values[others].max()))
    following = np.searchsorted(others, np.arange(len(values)))
    before, after = np.maximum(following - 1, 0), np.minimum(following, len(others) - 1)
    jump = np.minimum(np.abs(values - values[others[before]]), np.abs(values - values[others[after]]))
    usual = _usual_step(np.diff(values[others]))[np.minimum(before, len(others) - 2)]
    return np.asarray(suspect & (jump > _JUMP * usual))


def _usual_step(steps: Array) -> Array:
    """At each step, the median size of the nearest moves. A policy rate may rest for years between two."""
    moves = np.flatnonzero(steps)
    if not len(moves):
        return np.zeros(len(steps))
    sizes = np.pad(np.abs(steps[moves]), _NEARBY, "reflect")
    medians = np.median(sliding_window_view(sizes, 2 * _NEARBY + 1), axis=1)
    return np.asarray(medians[np.minimum(np.searchsorted(moves, np.arange(len(steps))), len(moves) - 1)])


def _long_runs(zero: Array) -> Array:
    """Runs of zeros that are too long for how often 0 occurs elsewhere, as before a series begins."""
    found = np.zeros(len(zero), dtype=bool)
    for start, end in np.flatnonzero(np.diff(zero, prepend=False, append=False)).reshape(-1, 2):
        # Were the rows shuffled, a run could begin at the top, or after any value that is not 0.
        places, drawn = len(zero) - zero.sum() + 1, np.arange(end - start)
        chance = np.prod((zero.sum() - drawn) / (len(zero) - drawn))
        found[start:end] = places * chance < _UNLIKELY
    return found


def _is_far_from_zero(values: Array) -> bool:
    """Whether they all lie further from 0 than from each other."""
    return len(values) >= _FEWEST_OTHERS and bool(0 < np.ptp(values) < np.abs(values).min())


def _slips_in_levels(values: Array, rows: Array, form: str) -> list[Remark]:
    """A level that jumps by a power of ten is in other units until it jumps back. The commonest units are right."""
    steps = np.diff(np.log10(np.abs(values)))
    # A rate near 0 may grow tenfold by an ordinary move. So its slips begin at a hundredfold, and any must be large.
    least = np.log10(_APART * (10 if form == "difference" else 1))
    jumps = np.abs(steps) > np.maximum(least, _JUMP * _usual_step(steps))
    jumps &= np.abs(np.diff(values)) > _APART * _usual_step(np.diff(values))
    powers = np.append(0, np.cumsum(np.round(steps) * jumps))
    found, counts = np.unique(powers, return_counts=True)
    powers -= found[np.argmax(counts)]
    return [_slip(rows[powers == power], 10.0**power) for power in np.unique(powers[powers != 0])]


def _slips_in_changes(values: Array, rows: Array) -> list[Remark]:
    """A stretch of rows in other units, or else a few that tower over all the rest."""
    sizes = np.abs(values)
    if len(sizes) >= 2 * _NEARBY:
        windows = sliding_window_view(sizes, _NEARBY)
        lower, largest = np.quantile(windows, 0.25, axis=1), windows.max(axis=1)
        contrast = np.maximum(lower[_NEARBY:] / largest[:-_NEARBY], lower[:-_NEARBY] / largest[_NEARBY:])
        if contrast.max() > _APART:
            near = int(np.argmax(contrast)) + _NEARBY
            text = "is near where the values change their size many times over. Check that all are in the same units"
            return [Remark(rows[near : near + 1], text)]
    ordered = np.sort(sizes)
    # Amounts of one sign, such as claims, may have so heavy a tail that wide gaps in it are natural.
    one_sign = abs(np.sign(values).sum()) == len(values)
    least_gap = _APART * (ordered[:-1] / np.median(sizes) if one_sign else 1.0)
    gaps = np.flatnonzero(ordered[1:] > least_gap * ordered[:-1])
    gaps = gaps[gaps >= 0.75 * len(sizes)]
    if not len(gaps):
        return []
    rest, times = ordered[gaps[0]], ordered[gaps[0] + 1] / ordered[gaps[0]]
    text = f"is {times:,.0f} times the size of any other value, or more. Check its units and its decimal point"
    return [Remark(rows[sizes > rest], text)]


def _slip(rows: Array, factor: float) -> Remark:
    size = f"{factor:,.0f} times" if factor > 1 else f"1/{1 / factor:,.0f} of"
    return Remark(rows, f"is about {size} what the other rows suggest. Check its units and its decimal point")
