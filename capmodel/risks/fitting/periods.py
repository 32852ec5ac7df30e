"""From a history's rows to one-year changes, and how many independent years those are worth.

`times` are in years, distinct and rising. A gap is a NaN, or a row that is not there.
"""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from capmodel.arrays import Array
from capmodel.errors import InputError

FORMS = ("given", "difference", "return", "log-return", "sum")
LEVEL_FORMS = ("difference", "return", "log-return")
_DAY = 1 / 365.25
# Markets that close for Easter or Christmas leave up to six days between two rows.
_HOLIDAY = 6.5 * _DAY
_NEEDS = dict.fromkeys(FORMS, "A change needs two levels that are a year apart.") | {
    "given": "Fill it in, or leave it out.",
    "sum": "A total needs a value in every period of its year: give a row for each, with 0 where there was nothing.",
}


@dataclass(frozen=True)
class Remark:
    """Something that the user should know about some rows of a column."""

    rows: Array  # their positions in the history
    text: str  # follows the column's name


@dataclass(frozen=True)
class Series:
    """One factor's one-year observations."""

    values: Array  # one for each row of the history; NaN where there is none
    years: float  # how many independent observations they are worth
    warning: str | None = None

    @property
    def observed(self) -> Array:
        present: Array = self.values[~np.isnan(self.values)]
        return present


def times_of_days(days: Array) -> Array:
    """Dates that are months apart count in whole months, whatever the months' lengths."""
    years: Array = (days - days.min()) * _DAY
    months: Array = np.round(12 * years)
    if np.abs(12 * years - months).max() < 0.2 and len(np.unique(months)) == len(np.unique(days)):
        return months / 12
    return years


def spacing(times: Array) -> float:
    return float(np.median(np.diff(times)))


def independent_years(times: Array) -> float:
    """n² / Σ overlap, over all pairs of the n years that end at `times`.

    If changes over separate periods are independent, no function of two years' changes has a correlation above the
    share that they overlap. So a mean over these years is at least as precise as one over this many separate ones.
    """
    first = np.searchsorted(times, times - 1, "right")
    position, summed = np.arange(len(times)), np.append(0.0, np.cumsum(times))
    with_earlier = (position - first) * (1 - times) + summed[position] - summed[first]
    return float(len(times) ** 2 / (len(times) + 2 * with_earlier.sum())) if len(times) else 0.0


def yearly_series(times: Array, values: Array, form: str) -> Series:
    """`form` says how to get a year's change from the rows: one of FORMS."""
    changes = _changes(times, values, form)
    present = ~np.isnan(changes)
    if present.sum() < 2:
        raise InputError(f"gives {present.sum()} yearly value(s). {_NEEDS[form]}")
    # A column may be observed less often than the table has rows.
    times, observed = times[present], changes[present]
    years, step = independent_years(times), spacing(times)
    if form == "given" and step < 0.9:
        found, error = _autocorrelation(times, observed, step)
        if found < (1 - step) / 2 and found + 2 * error < 1 - step:
            warning = (
                f"its rows are {12 * step:.2g} month(s) apart, but do not follow each other as overlapping years do. "
                "They are fitted as they stand, so its 1-in-200 is of one row's period, not of a year. If a year is "
                "the total of its rows, use `--as sum`"
            )
            return Series(changes, float(present.sum()), warning)
    found, error = _autocorrelation(times, observed, max(step, 1.0))
    # Overlapping years make this estimate rougher than its count of pairs suggests.
    if found > max(0.3, 3 * error * np.sqrt(present.sum() / max(years, 1))):
        warning = (
            f"one year's value has a correlation of {found:.2f} with the next, so it counts for fewer years. If these "
            "are levels, use `--as difference` or `--as return`; if the rows overlap, give dates or `--per-year`"
        )
        return Series(changes, years * (1 - found) / (1 + found), warning)
    return Series(changes, years)


def rows_left_out(times: Array, values: Array, form: str) -> list[Remark]:
    """The rows that give less to `yearly_series` than a user would expect."""
    rows = np.flatnonzero(~np.isnan(values))
    if form == "given" or len(rows) < 2:
        return []
    if form == "sum":
        return _gaps_in_sums(times, values, rows)
    step = spacing(times)
    opens = _earlier(-times[rows][::-1], 1.0, step)[::-1] >= 0
    unused = rows[~opens & (_earlier(times[rows], 1.0, step) < 0)]
    text = (
        f"has no level a year before or after, so {len(unused):,} of its {len(rows):,} rows are left out. If each "
        "level holds until the next row, as a policy rate does, give --carry-forward"
    )
    return [Remark(unused, text)] if len(unused) else []


def _gaps_in_sums(times: Array, values: Array, rows: Array) -> list[Remark]:
    broken = _breaks(times, values)
    remarks = []
    if len(resumed := rows[1:][np.diff(np.cumsum(broken)[rows]) > 0]):
        possible = rows[times[rows] >= times[rows[0]] + 1 - spacing(times) * 1.01]
        text = (
            f"follows a gap, so {np.isnan(_sums(times, values)[possible]).sum():,} of its {len(possible):,} yearly "
            "totals are left out. If there was nothing in those periods, give a row for each, with 0"
        )
        remarks.append(Remark(resumed, text))
    if len(closed := np.flatnonzero(np.isnan(values) & ~broken)):
        remarks.append(Remark(closed, "is empty, and is taken for a holiday, on which nothing changed"))
    return remarks


def _earlier(times: Array, lag: float, step: float) -> Array:
    """For each row, the row `lag` years before it, or −1. A weekend or a holiday may move it by a few days."""
    wanted = times - lag
    after = np.clip(np.searchsorted(times, wanted), 1, len(times) - 1)
    nearest = np.where(wanted - times[after - 1] <= times[after] - wanted, after - 1, after)
    slack = min(max(step / 4, 4 * _DAY), lag / 2, 21 * _DAY)
    return np.where(np.abs(times[nearest] - wanted) <= slack, nearest, -1)


def _changes(times: Array, values: Array, form: str) -> Array:
    if form == "given":
        return values
    if form == "sum":
        return _sums(times, values)
    if form != "difference" and (values <= 0).any():
        raise InputError(
            f"has a level of {np.nanmin(values):g}, so it has no return. If that marks a gap, write NA; or else use "
            "`--as difference`."
        )
    rows, opening = np.flatnonzero(~np.isnan(values)), np.full(len(values), np.nan)
    if len(rows) > 1:
        start = _earlier(times[rows], 1.0, spacing(times))
        opening[rows] = np.where(start >= 0, values[rows[start]], np.nan)
    changes: Array = values - opening
    if form == "difference":
        return changes
    returns: Array = changes / opening
    return returns if form == "return" else np.log1p(returns)


def _sums(times: Array, values: Array) -> Array:
    """Over each year that has all its rows."""
    step = spacing(times)
    edges = np.append(times[0] - step, times)
    start = _earlier(edges, 1.0, step)[1:]
    breaks = np.append(0, np.cumsum(_breaks(times, values)))
    whole = (start >= 0) & (breaks[1:] == breaks[start]) & ~np.isnan(values)
    values = np.nan_to_num(values)
    # Not by differences of a running total, whose rounding would spoil zeros and whole numbers.
    return np.array([values[start[row] : row + 1].sum() if whole[row] else np.nan for row in range(len(values))])


def _breaks(times: Array, values: Array) -> Array:
    """Which rows are empty or follow a missing period. In daily rows, a few days with no value are a holiday."""
    step, empty = spacing(times), np.isnan(values)
    observed = np.concatenate([[-np.inf], times[~empty], [np.inf]])
    unobserved_for = np.diff(observed)[np.cumsum(~empty)]
    follows_gap = np.diff(times, prepend=times[0]) > max(1.5 * step, _HOLIDAY)
    return np.asarray(follows_gap | (empty & (unobserved_for > _HOLIDAY)))


def _autocorrelation(times: Array, values: Array, lag: float) -> tuple[float, float]:
    """Of ranks, with its standard error under independence; NaN if it cannot be told."""
    start = _earlier(times, lag, spacing(times))
    pairs = np.array([values, values[start]])[:, start >= 0]
    if pairs.shape[1] < 5 or not np.ptp(pairs, axis=1).all():
        return np.nan, np.nan
    return float(stats.spearmanr(*pairs).statistic), float(1 / np.sqrt(pairs.shape[1]))
