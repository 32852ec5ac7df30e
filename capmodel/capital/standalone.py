"""The loss when one factor, or one group of factors, moves from the base scenario and the rest stay."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from capmodel.arrays import Array, Columns, repeat
from capmodel.capital.allocation import LossFunction
from capmodel.capital.estimators import tail_rank
from capmodel.capital.figures import Bounded, Figure, Measure

_ROUGH_CELLS = 4_096
# A proxy's margin can cost ten times what its loss does, so it is found at only this many points of a factor's curve;
# or, among scenarios, at this many ranks in each tail and as many in between.
_MARGINS_ON_CURVE, _MARGINS_IN_TAIL = 48, 64


@dataclass(frozen=True)
class StandaloneCurve:
    """The loss, less the base scenario's, as one factor moves alone."""

    grid: Array
    loss: Array
    margins: Array | None = None  # how far each may be off

    def __call__(self, values: Array) -> Bounded:
        loss = np.interp(values, self.grid, self.loss)
        if self.margins is None:
            return Bounded.exactly(loss)
        after = np.minimum(np.searchsorted(self.grid, values), len(self.grid) - 1)
        before = np.where(self.grid[after] == values, after, after - 1)
        margin = np.maximum(self.margins[after], self.margins[before])
        return Bounded(loss, loss - margin, loss + margin)

    def roughly(self, values: Array) -> Array:
        """From an even table, which is ten times as quick. Always finite."""
        cells = (values - self.grid[0]) * ((_ROUGH_CELLS - 1) / (np.ptp(self.grid) or 1.0)) + 0.5
        return np.asarray(self._table.take(cells.astype(np.intp), mode="clip"))

    @cached_property
    def _table(self) -> Array:
        even = np.linspace(self.grid[0], self.grid[-1], _ROUGH_CELLS)
        return np.asarray(np.interp(even, self.grid, np.nan_to_num(self.loss, posinf=1e30, neginf=-1e30)))


def rows_by_rank(loss: Array) -> Array:
    """A few scenarios, in the order of their losses, that lie closer together toward either tail."""
    tail = np.geomspace(1, max(len(loss) / 2, 1), _MARGINS_IN_TAIL).astype(int) - 1
    body = np.linspace(0, len(loss) - 1, _MARGINS_IN_TAIL).astype(int)
    return np.asarray(np.argsort(loss, kind="stable")[np.unique([*tail, *body, *(len(loss) - 1 - tail)])])


@dataclass(frozen=True)
class MarginsByRank:
    """Gives each scenario the margin of the one among `rows_by_rank` whose loss is nearest."""

    loss: Array  # ascending
    margins: Array

    def __call__(self, loss: Array) -> Array:
        with np.errstate(invalid="ignore"):
            return np.asarray(self.margins[np.searchsorted((self.loss[1:] + self.loss[:-1]) / 2, loss)])

    def around(self, loss: Array) -> Bounded:
        return within(loss, self(loss))


def within(loss: Array, margins: Array) -> Bounded:
    """An infinite loss with an infinite margin could be anything."""
    with np.errstate(invalid="ignore"):
        lower, upper = loss - margins, loss + margins
    return Bounded(loss, np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper))


@dataclass(frozen=True)
class Tails:
    """The values of a rough guide to the loss at which a scenario may lie in either tail of the loss itself."""

    low: float
    high: float

    @classmethod
    def of(cls, guide: Array, loss: Array, level: float) -> "Tails":
        """Wide enough for every pilot scenario in the outer fiftieths of either, or in four times the SCR's tail."""
        tail = min(max(0.02, 4 * min(level, 1 - level)), 0.5)
        lowest, highest = np.zeros((2, len(guide)), dtype=bool)
        for values in (guide, loss):
            low, high = np.quantile(values, [tail, 1 - tail], method="nearest")
            lowest |= values < low
            highest |= values > high
        # Whatever lies beyond the pilot's own range is a tail too.
        below, above = np.nextafter(guide.min(), -np.inf), np.nextafter(guide.max(), np.inf)
        return cls(float(guide[lowest].max(initial=below)), float(guide[highest].min(initial=above)))

    def hold(self, guide: Array) -> Array:
        return np.asarray((guide <= self.low) | (guide >= self.high))

    def nearest_pilots(self, pilot: Array, others: Array) -> Array:
        """For each of the other guides, which are in no tail, the pilot scenario most like it. In no order."""
        body = np.flatnonzero(~self.hold(pilot))
        body = body if len(body) else np.arange(len(pilot))
        body = body[np.argsort(pilot[body], kind="stable")]
        distinct, first, counts = np.unique(pilot[body], return_index=True, return_counts=True)
        # Pilot scenarios with one guide share the others that are nearest to it, in turn.
        ends = np.searchsorted(np.sort(others), (distinct[1:] + distinct[:-1]) / 2)
        nearest = np.repeat(np.arange(len(distinct)), np.diff([0, *ends, len(others)]))
        return np.asarray(body[first[nearest] + np.arange(len(others)) % counts[nearest]])


def factor_curve(
    function: LossFunction,
    name: str,
    ordered: Array,
    base: Mapping[str, float],
    levels: Sequence[float],
    *,
    margin: LossFunction | None = None,
) -> StandaloneCurve:
    """At 700 or so quantiles of a factor's sorted values. The first of `levels` is the SCR's.

    The grid holds the quantiles at which a rising or a falling loss has those levels, so these are exact.
    For any other shape, it is refined where the largest losses are.
    """
    tails = np.unique(np.geomspace(1, len(ordered) / 2 + 1, 160).astype(int)) - 1
    tails = np.concatenate([tails, [tail_rank(level, len(ordered)) - 1 for level in levels]])
    body = np.linspace(0, len(ordered) - 1, 401).astype(int)
    grid = np.unique(np.concatenate([ordered[tails], ordered[-1 - tails], ordered[body]]))
    on_grid = function(repeat(base, len(grid)) | {name: grid})
    with np.errstate(invalid="ignore"):
        steps = np.diff(on_grid)
        if (steps > 0).any() and (steps < 0).any():
            rough = np.interp(ordered, grid, on_grid)
            worst = ordered[rough >= np.quantile(rough, max(1 - 4 * (1 - levels[0]), 0.0), method="lower")]
            grid = np.union1d(grid, worst[:: len(worst) // 400 + 1])
            on_grid = function(repeat(base, len(grid)) | {name: grid})
        loss = on_grid - function(repeat(base))[0]
    if margin is None:
        return StandaloneCurve(grid, loss)
    return StandaloneCurve(grid, loss, margin(repeat(base, len(grid)) | {name: grid}) + margin(repeat(base))[0])


def with_margins(
    curve: StandaloneCurve, between: Callable[[Columns, Columns], Array], name: str, base: Mapping[str, float]
) -> StandaloneCurve:
    """`between` gives the margin of the difference between two scenarios' losses, which is then interpolated."""
    few = curve.grid[np.unique(np.linspace(0, len(curve.grid) - 1, _MARGINS_ON_CURVE).astype(int))]
    resting = repeat(base, len(few))
    with np.errstate(invalid="ignore"):
        margins = np.interp(curve.grid, few, between(resting | {name: few}, resting))
    return replace(curve, margins=np.where(np.isnan(margins), np.inf, margins))


def deciding_values(ordered: Array, loss: Array, scr: float) -> Array:
    """Of a factor's sorted values: the edges of its tail, which loses the stand-alone SCR or more; and any end of its
    range outside that tail, where the model may lose more than the proxy knows.

    If the model's loss has no peak or trough between these, its stand-alone SCR is no less than its least loss at an
    edge, and no more than its greatest at any of them. There are none if every value is in the tail.
    """
    inside = loss >= scr
    changes = np.flatnonzero(inside[1:] != inside[:-1])
    ends = ordered[[0, -1]][~inside[[0, -1]]]
    return np.union1d(ordered[changes + inside[changes + 1]], ends)


def largest_size(losses: Array) -> float:
    return float(np.abs(losses[np.isfinite(losses)]).max(initial=0.0))


def standalone_scr(losses: Bounded, measure: Measure) -> Figure:
    """With its errors, and any loss table's within the standard error. There is none if a loss is not a number."""
    if np.isnan(losses.loss).any():
        return Figure()
    if losses.lower is losses.loss:  # they may yet be a proxy's
        figure = Figure(measure(losses.loss)).with_sampling(*measure.sampling_error(losses))
    else:
        figure = measure.read(losses)
    return replace(figure, standard_error=float(np.hypot(figure.standard_error, measure.table_error(losses.loss))))
