"""Splits the SCR between risk factors and components, by Euler's rule smoothed over nearby scenarios."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy import special

from capmodel.arrays import Array, Columns, length, repeat, take
from capmodel.capital.figures import Bounded, Figure
from capmodel.capital.sampling_error import CONFIDENCE

LossFunction = Callable[[Columns], Array]
# Each risk's factors, which move together. Most risks are one factor, and a loss table is all of its columns.
Members = Mapping[str, Sequence[str]]

# An average is still bounded if no more than this share of its terms have no bound of their own.
_MOST_UNBOUNDED = 0.05
_ROUNDING = 1e-12  # a stop loss's level is the same in each scenario only to this share of it
_FEWEST_TIED = 6  # known losses, for their value to be taken as an atom


@dataclass(frozen=True)
class Window:
    """The scenarios around the SCR; or, for an expected shortfall, those that stand for the tail.

    Where the mean loss is taken off, the next `body` of them stand for all the scenarios. The last `rivals` are another
    window, which the proxy's error leaves as plausible as the first.
    """

    scr: float
    rows: Array
    scenarios: Columns
    loss: Array
    weights: Array | None
    body: int = 0
    mean: float = 0.0
    rivals: int = 0

    @property
    def tail(self) -> "Window":
        """Of the figure before any mean is taken off."""
        if not (self.body or self.rivals):
            return self
        own = slice(-self.body - self.rivals)
        weights = None if self.weights is None else self.weights[own]
        return Window(self.scr + self.mean, self.rows[own], take(self.scenarios, own), self.loss[own], weights)

    @property
    def smoothing(self) -> Array:
        return smoother(self.loss, self.scr, self.weights)

    @property
    def biting(self) -> int:
        """The position among them of the one whose loss is nearest."""
        return int(np.abs(self.loss - self.scr).argmin())


def neighbours(loss: Array, scr: float, count: int) -> Array:
    """Up to `count` rows with finite losses, half on each side of the SCR, the largest loss first."""
    finite = np.isfinite(loss)
    sides, equal = [], np.isclose(loss, scr, rtol=_ROUNDING, atol=0)
    for rows in (np.flatnonzero(finite & ~equal & side) for side in (loss > scr, loss < scr)):
        half = min(len(rows), count // 2)
        sides.append(rows[np.argpartition(np.abs(loss[rows] - scr), half - 1)[:half]] if half else rows[:0])
    at = np.flatnonzero(finite & equal)
    # An atom at the SCR is itself the event that Euler's rule conditions on.
    rows = at[:count] if len(at) > count // 2 else np.concatenate([*sides, at])
    return rows[np.lexsort((rows, -loss[rows]))]


def may_share_an_atom(losses: Bounded, scr: Figure, count: int) -> Array:
    """Up to `count` rows, evenly spread over those whose loss may be an atom that lies in the SCR's interval.

    A smooth proxy scatters an atom's scenarios, so those that it puts nearest are not typical of them. There are no
    rows if the known losses show no atom, or if no other loss is within half its bounds of it.
    """
    known, slack = losses.lower == losses.upper, _ROUNDING * abs(scr.value)
    near = np.sort(losses.loss[known & (losses.loss >= scr.lower - slack) & (losses.loss <= scr.upper + slack)])
    ties = np.searchsorted(near, near + slack, side="right") - np.arange(len(near))
    if ties.max(initial=0) < _FEWEST_TIED or not np.isfinite(atom := near[ties.argmax()]):
        return np.zeros(0, dtype=int)
    lower, upper = ((losses.loss + side) / 2 for side in (losses.lower, losses.upper))
    may = (lower <= atom + slack) & (upper >= atom - slack) & np.isfinite(losses.loss)
    return np.zeros(0, dtype=int) if known[may].all() else evenly_spaced(losses.loss, 1.0 * may, count)[0]


def standing_for(loss: Array, mass: Array, count: int) -> tuple[Array, Array]:
    """Up to `count` rows, the largest loss first, with weights by which they stand for all that have any mass.

    The largest losses vary most, so they take a quarter of the places. The rest are evenly spaced by mass.
    """
    rows = _largest_first(loss, mass)
    if len(rows) <= count:
        return rows, mass[rows]
    whole, rest = np.split(rows, [count // 4])
    chosen, weights = evenly_spaced(loss[rest], mass[rest], count - len(whole))
    return np.append(whole, rest[chosen]), np.append(mass[whole], weights)


def evenly_spaced(loss: Array, mass: Array, count: int) -> tuple[Array, Array]:
    """The rows at `count` equal steps of mass from the largest loss down, each once, and the mass of their steps."""
    rows = _largest_first(loss, mass)
    running = np.cumsum(mass[rows])
    step = running[-1] / count
    chosen, times = np.unique(np.searchsorted(running, (np.arange(count) + 0.5) * step), return_counts=True)
    return rows[chosen], times * step


def _largest_first(loss: Array, mass: Array) -> Array:
    rows = np.flatnonzero(mass > 0)
    return rows[np.argsort(-loss[rows], kind="stable")]


def smoother(loss: Array, scr: float, weights: Array | None = None) -> Array:
    """Weights w for which w · y is the straight-line fit of y on the loss, read at the SCR.

    They sum to 1 and give the loss the value `scr`, so contributions add up without rescaling.
    """
    share = np.full(len(loss), 1 / len(loss)) if weights is None else weights / weights.sum()
    centred = loss - share @ loss
    variance = share @ centred**2
    if variance <= (1e-12 * scr) ** 2 or abs(scr - share @ loss) > 3 * np.sqrt(variance):
        return share
    return np.asarray(share * (1 + centred * (scr - share @ loss) / variance))


@dataclass(frozen=True)
class Smoothing:
    """Reads a part's expected value given that the loss is the SCR, with its error.

    If the SCR is the `average` loss of scenarios that these stand for, the same line gives the part's average there.
    """

    loss: Array  # in each scenario of the window
    scr: float
    scr_error: float
    weights: Array | None = None
    years: Sequence[Array] = ()  # for each loss table, each scenario's year
    average: bool = False  # the line is then no approximation, however the part bends
    scr_margin: float = 0.0  # how far a proxy may have moved the SCR

    def __call__(self, part: Array, margins: Array | None = None, extreme: float = 0.0) -> Figure:
        """`margins` are how far the part may be off in each scenario, and `extreme` its largest size in any.

        The variance has three terms: the part's scatter about the line, by MacKinnon and White's HC3; the SCR's own
        error, through the line's slope; and the line's bias, where a parabola reads clearly otherwise. A rare
        part may miss the window, so the error is never less than what one such scenario would add.

        Scenarios that share a year of a loss table scatter together, as in a cluster-robust variance.
        """
        value = float(self._line @ part)
        if len(part) < 3:
            return Figure(value)
        residuals, slope = self._fit(part)
        terms = self._line * residuals
        apart = np.sum(terms**2)
        scatter = apart + sum(max(np.sum(np.bincount(each, terms) ** 2) - apart, 0.0) for each in self.years)
        bend = (self._bend @ part) ** 2 - 2 * np.sum((self._bend * residuals) ** 2)
        carried = (slope * self.scr_error) ** 2 if slope else 0.0
        one_more = min(extreme, abs(self.scr)) * (self._share @ self._share)
        error = float(np.maximum(np.sqrt(scatter + carried + max(bend, 0.0)), one_more))
        margin = 0.0 if margins is None else self._average_margin(margins)
        margin += abs(slope) * self.scr_margin if slope else 0.0
        multiple = float(special.stdtrit(len(part) - 2, (1 + CONFIDENCE) / 2))
        return Figure.symmetric(value, error, margin, multiple=multiple)

    @cached_property
    def _line(self) -> Array:
        return smoother(self.loss, self.scr, self.weights)

    @cached_property
    def _share(self) -> Array:
        return (
            np.full(len(self.loss), 1 / len(self.loss)) if self.weights is None else self.weights / self.weights.sum()
        )

    @cached_property
    def _spread(self) -> float:
        """The standard deviation of the losses; 0 if they are an atom."""
        spread = float(np.sqrt(self._share @ (self.loss - self._share @ self.loss) ** 2))
        return spread if spread > 1e-12 * abs(self.scr) else 0.0

    @cached_property
    def _bend(self) -> Array:
        """Weights that give a parabola's reading less the line's."""
        if self.average or not self._spread or len(np.unique(self.loss)) < 6:
            return np.zeros(len(self.loss))
        root = np.sqrt(self._share)
        design = np.vander((self.loss - self.scr) / self._spread, 3, increasing=True) * root[:, None]
        return np.asarray(np.linalg.pinv(design)[0] * root - self._line)

    def _fit(self, part: Array) -> tuple[Array, float]:
        """Each scenario's residual from a line fitted without it, and the slope."""
        mean = float(self._share @ part)
        if not self._spread:
            return (part - mean) / np.maximum(1 - self._share, 0.1), mean / self.scr if self.scr else 0.0
        score = (self.loss - self._share @ self.loss) / self._spread
        rise = float(self._share @ (score * (part - mean)))
        leverage = self._share * (1 + score**2)
        return (part - mean - rise * score) / np.maximum(1 - leverage, 0.1), rise / self._spread

    def _average_margin(self, margins: Array) -> float:
        """A few scenarios with no bound count at twice the largest of the rest."""
        bounded = np.isfinite(margins)
        if self._share[~bounded].sum() > _MOST_UNBOUNDED:
            return np.inf
        return float(np.abs(self._line) @ np.where(bounded, margins, 2 * margins[bounded].max()))


@dataclass(frozen=True)
class LessMean:
    """As `Smoothing`, less the part's mean. Other scenarios give each, so their errors are independent."""

    tail: Smoothing
    body: Smoothing  # its scenarios come last

    def __call__(self, part: Array, margins: Array | None = None, extreme: float = 0.0) -> Figure:
        count = len(self.tail.loss)
        gross, mean = (
            reading(part[rows], None if margins is None else margins[rows], extreme)
            for reading, rows in ((self.tail, slice(count)), (self.body, slice(count, None)))
        )
        error = float(np.hypot(gross.standard_error, mean.standard_error))
        multiple = float(special.stdtrit(max(count - 2, 1), (1 + CONFIDENCE) / 2))
        return Figure.symmetric(gross.value - mean.value, error, gross.margin + mean.margin, multiple=multiple)


@dataclass(frozen=True)
class Rivalled:
    """A reading whose margin reaches to what a rival window would give."""

    own: Smoothing | LessMean
    rival: Smoothing  # its scenarios come last

    def __call__(self, part: Array, margins: Array | None = None, extreme: float = 0.0) -> Figure:
        count = len(part) - len(self.rival.loss)
        found = self.own(part[:count], None if margins is None else margins[:count], extreme)
        gap = abs(self.rival(part[count:]).value - found.value)
        widened = Figure.symmetric(found.value, found.standard_error, found.margin + gap)
        return replace(widened, ci_lower=found.ci_lower - gap, ci_upper=found.ci_upper + gap)


@dataclass(frozen=True)
class Effects:
    """Each scenario's loss as: the base's + each factor's alone + interactions."""

    total: Array
    base: float
    alone: dict[str, Array]
    pairs: dict[tuple[str, str], Array]  # the two-factor part of the interactions

    @property
    def interactions(self) -> Array:
        return self.total - self.base - sum(self.alone.values())


def members_among(members: Members, factors: Iterable[str]) -> Members:
    """The risks that have any of these factors, each with just those, in the factors' order."""
    owners = {factor: name for name, owned in members.items() for factor in owned}
    found: dict[str, list[str]] = {}
    for factor in factors:
        found.setdefault(owners[factor], []).append(factor)
    return found


def effects(
    function: LossFunction,
    scenarios: Columns,
    base: Mapping[str, float],
    *,
    members: Members | None = None,
    most_paired: int = 8,
) -> Effects:
    """Move one risk at a time from the base, and then each pair of the most important ones."""
    risks = members or {name: (name,) for name in base}
    resting = repeat(base, length(scenarios))
    at_base = float(function(repeat(base))[0])

    def moved(*names: str) -> Array:
        return function(resting | {factor: scenarios[factor] for name in names for factor in risks[name]}) - at_base

    with np.errstate(invalid="ignore"):
        alone = {name: moved(name) for name in risks}
        leading = sorted(alone, key=lambda name: -np.abs(alone[name]).mean())[:most_paired]
        pairs = {
            (one, other): moved(one, other) - alone[one] - alone[other]
            for one, other in combinations([name for name in risks if name in leading], 2)
        }
    return Effects(function(scenarios), at_base, alone, pairs)
