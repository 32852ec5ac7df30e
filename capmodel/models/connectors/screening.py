"""Whether a file of results is in the same units, currency and sign as the others, and as a proxy expects.

One surprising result is news, and is never refused. A file is suspect when one factor explains nearly all of its rows.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from capmodel.arrays import Array
from capmodel.capital.figures import Bounded

# "Nearly all", and the fewest rows of which that can be said.
_MOST, _FEWEST = 0.8, 5
# A factor nearer to 1 than this may be a proxy's own bias.
_LEAST_SLIP = 0.05
# Units differ by 1,000 or more. Scenarios from the tail and from the centre may account for ten of that.
_GROSS = 100.0
# A line's bounds, in standard deviations of its residuals.
_LINE_WIDTH = 4.0
# A line that leaves more of the variance unexplained than this is no guide: a convex model's tail is a multiple of it.
_MOST_UNEXPLAINED = 0.05


@dataclass(frozen=True)
class Results:
    totals: Array  # (rows,)
    factors: Array  # (rows, factors); NaN where they are not known
    expected: Bounded  # by a proxy; NaN where it has no prediction


def suspects(files: Mapping[str, Results], stored: Results) -> dict[str, str]:
    """For each file that is out of line, a phrase that says how. The larger files are the measure of the smaller."""
    found, measure, names = {}, [stored], ["those already stored"] if len(stored.totals) else []
    for name in sorted(files, key=lambda each: -len(files[each].totals)):
        file, others = files[name], " and ".join(names[:2])
        totals = np.concatenate([each.totals for each in measure])
        line = fitted_line(np.concatenate([each.factors for each in measure]), totals, file.factors)
        if factor := common_factor(file.totals, file.expected):
            found[name] = f"{_shown(factor)} times what the proxy predicts"
        elif (factor := common_factor(file.totals, line)) and not _shift_explains(file.totals, line):
            found[name] = f"{_shown(factor)} times what is implied by {others}"
        elif factor := size_ratio(file.totals, totals):
            found[name] = f"{_shown(factor)} times the size of {others}"
        else:
            measure.append(file)
            names.append(f"those of {name}")
    return found


def _shown(factor: float) -> str:
    return f"{float(f'{factor:.3g}'):,.10g}"


def common_factor(totals: Array, expected: Bounded) -> float | None:
    """The factor by which nearly all of these results miss their predictions, if there is one.

    Only predictions whose bounds leave out zero can show a factor.
    """
    rows = np.isfinite(totals) & np.isfinite(expected.loss) & (expected.loss != 0)
    rows &= (expected.lower > 0) | (expected.upper < 0)
    if rows.sum() < _FEWEST:
        return None
    totals, predicted, lower, upper = (each[rows] for each in (totals, expected.loss, expected.lower, expected.upper))
    factor = float(np.median(totals / predicted))
    if factor == 0 or abs(factor - 1) < _LEAST_SLIP:
        return None
    rounding = 0.01 * np.abs(predicted)

    def within(values: Array) -> float:
        return float(np.mean((lower - rounding <= values) & (values <= upper + rounding)))

    explained = within(totals / factor) >= _MOST or not 1 / _GROSS < abs(factor) < _GROSS
    return factor if explained and within(totals) <= 1 - _MOST else None


def _shift_explains(totals: Array, line: Bounded) -> bool:
    """Scenarios that lie close together, as a tail's do, all miss a line alike wherever the model bends."""
    rows = np.isfinite(totals) & np.isfinite(line.loss)
    misses = totals[rows] - line.loss[rows]
    return bool(np.mean(np.abs(misses - np.median(misses)) <= (line.upper - line.loss)[rows]) >= _MOST)


def fitted_line(factors: Array, totals: Array, at: Array) -> Bounded:
    """What a linear regression on these results expects in other scenarios; NaN if it fits ill or must extrapolate."""
    usable = np.isfinite(totals) & np.isfinite(factors).all(axis=1)
    factors, totals, columns = factors[usable], totals[usable], factors.shape[1] + 1
    nothing = Bounded.exactly(np.full(len(at), np.nan))
    if len(totals) < max(3 * columns, 2 * _FEWEST):
        return nothing
    centre, scale = factors.mean(axis=0), np.where(factors.std(axis=0) > 0, factors.std(axis=0), 1.0)
    design, wanted = (np.column_stack([np.ones(len(each)), (each - centre) / scale]) for each in (factors, at))
    inverse = np.linalg.pinv(design.T @ design)
    slopes = inverse @ design.T @ totals
    variance = np.sum((totals - design @ slopes) ** 2) / (len(totals) - columns)
    if variance > _MOST_UNEXPLAINED * totals.var():
        return nothing
    width = _LINE_WIDTH * np.sqrt(variance)
    own_leverage, leverage = (np.sum(each @ inverse * each, axis=1) for each in (design, wanted))
    in_range = ((factors.min(axis=0) <= at) & (at <= factors.max(axis=0))).all(axis=1)
    predicted = np.where(in_range & (leverage <= own_leverage.max()), wanted @ slopes, np.nan)
    return Bounded(predicted, predicted - width, predicted + width)


def size_ratio(totals: Array, others: Array) -> float | None:
    """The ratio of their median sizes, if it is gross and nearly all of one set are far above all of the other."""
    sizes = [np.abs(each[np.isfinite(each) & (each != 0)]) for each in (totals, others)]
    if min(map(len, sizes)) == 0:
        return None
    small, large = sorted(sizes, key=lambda each: float(np.median(each)))
    gross = np.median(large) >= _GROSS * np.median(small)
    apart = gross and np.mean(large >= 10 * small.max()) >= _MOST
    # One or two results may be near zero by chance.
    return float(np.median(sizes[0]) / np.median(sizes[1])) if apart and len(small) > 2 else None
