"""The total of a random number of independent claims, as one factor with a quantile function.

The distribution comes from the fast Fourier transform, with the exponential tilt of Grübel and Hermesmeier (1999),
Computation of compound distributions I. Claims are never negative, so the distribution up to any total depends only
on claims below it. That lets each range of totals have a grid of its own, however heavy the tail.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np
from scipy import special

from capmodel.arrays import Array
from capmodel.errors import InputError
from capmodel.risks.marginals.continuous import Empirical, Marginal
from capmodel.risks.marginals.discrete import Discrete, Steps
from capmodel.risks.transform import tabulate

# Totals rarer than this are capped: the transform's rounding would swamp their probability.
_RAREST = 1e-9
# Quantiles must move by less than this share of their distance from the median, or of the spread, as a grid halves.
_TOLERANCE = 1e-3
_CHECKED = special.ndtr(np.linspace(-5.03, 5.01, 81))
_FIRST_POINTS, _MOST_POINTS = 2**12, 2**20
_MOST_COUNTS = 5_000
_CLAIM_NODES = 2**18
# Each transform is this many times as long as the part that is used; what wraps round is damped by exp(−_TILT).
_PADDING, _TILT = 4, 24.0


@dataclass(frozen=True)
class Compound:
    frequency: Marginal  # takes whole numbers, 0 or more
    severity: Marginal  # never negative

    def quantile(self, tail: Array, *, upper: bool = False) -> Array:
        return self._law.quantile(tail, upper=upper)

    def probability(self, values: Array, *, upper: bool = False) -> Array:
        return self._law.probability(values, upper=upper)

    @property
    def support(self) -> tuple[float, float]:
        fewest, most = self.frequency.support
        smallest, largest = self.severity.support
        return fewest * smallest, most * largest if most and largest else 0.0

    @property
    def atoms(self) -> tuple[Array, Array] | None:
        return (self._law.starts, self._law.masses) if isinstance(self._law, Steps) else None

    @cached_property
    def _law(self) -> Steps | Empirical:
        if self.severity.support[0] < 0:
            raise InputError("a `severity` cannot be negative. Give it `truncate: [0, null]`, or another family.")
        generating = _generating_function(self.frequency)
        sizes, chances = self.severity.atoms or _fine_atoms(self.severity)
        most_claims = float(self.frequency.quantile(np.array([_RAREST / 10]), upper=True)[0])
        totals = _Totals(generating, sizes, chances / chances.sum(), most_claims * sizes.max())
        if totals.ceiling == 0 or totals.chance_of_none > 1 - _RAREST:
            return Steps(np.zeros(1), np.ones(1), np.ones(1))
        unit = None if self.severity.atoms is None else _common_unit(sizes)
        exact = None if unit is None else totals.on_lattice(unit)
        return exact or totals.interpolated(self.support)


def _generating_function(frequency: Marginal) -> Callable[[Array], Array]:
    """z ↦ E zᴺ."""
    if isinstance(frequency, Discrete) and not frequency.truncated and frequency.parameters["loc"] == 0:
        given = frequency.parameters
        if frequency.family == "poisson":
            return lambda z: np.exp(given["mu"] * (z - 1))
        if frequency.family == "nbinom":
            return lambda z: np.exp(-given["n"] * special.log1p((1 / given["p"] - 1) * (1 - z)))
        if frequency.family == "binom":
            return lambda z: (1 + given["p"] * (z - 1)) ** given["n"]
    atoms = frequency.atoms
    if atoms is None or frequency.support[0] < 0 or (atoms[0] % 1).any():
        raise InputError("a `frequency` must count claims. Give a discrete distribution such as `poisson` or `nbinom`.")
    counts, chances = atoms
    kept = np.cumsum(chances[::-1])[::-1] > 1e-13
    if counts[kept].max() > _MOST_COUNTS:
        raise InputError(
            f"this `frequency` reaches beyond {_MOST_COUNTS:,} claims. Use a plain `poisson`, `nbinom` or `binom`."
        )
    series = np.bincount(counts[kept].astype(int), chances[kept])
    return lambda z: np.polynomial.polynomial.polyval(z, series)


def _fine_atoms(severity: Marginal) -> tuple[Array, Array]:
    """Sizes and chances that stand for a continuous severity, evenly spaced in normal scores."""
    edges = np.linspace(-6.0, 8.0, _CLAIM_NODES + 1)
    chances = -np.diff(special.ndtr(-edges))
    return np.maximum(tabulate(severity)((edges[1:] + edges[:-1]) / 2), 0), chances


def _common_unit(sizes: Array) -> Fraction:
    """The largest number of which all sizes, as written in decimals, are multiples."""
    written = [Fraction(str(size)) for size in sizes.tolist()]
    return Fraction(math.gcd(*(each.numerator for each in written)), math.lcm(*(each.denominator for each in written)))


@dataclass(frozen=True)
class _Totals:
    generating: Callable[[Array], Array]
    sizes: Array
    chances: Array
    ceiling: float  # no total that matters is larger

    @property
    def chance_of_none(self) -> float:
        return float(self.generating(np.array([self.chances[self.sizes == 0].sum()], dtype=complex))[0].real)

    def masses(self, step: float, points: int) -> Array:
        """The chance of each total 0, step, 2·step…, with each claim split between its neighbours to keep its mean."""
        length = _PADDING * points
        inside = self.sizes < points * step
        position = self.sizes[inside] / step
        cell = position.astype(np.intp)
        raised = self.chances[inside] * (position - cell)
        claims = np.bincount(cell, self.chances[inside] - raised, length) + np.bincount(cell + 1, raised, length)
        tilt = np.exp(-_TILT / length * np.arange(length))
        masses: Array = np.fft.irfft(self.generating(np.fft.rfft(claims * tilt)))[:points] / tilt[:points]
        return masses

    def on_lattice(self, unit: Fraction) -> Steps | None:
        """Exactly, where every claim is a multiple of `unit`; None if that takes too many points."""
        points = _FIRST_POINTS
        while points <= _MOST_POINTS:
            masses = self.masses(float(unit), points)
            if masses.sum() > 1 - _RAREST or points * unit > self.ceiling:
                # What is below this is rounding, on totals that cannot happen.
                kept = np.flatnonzero(masses > 1e-14)
                totals = kept * float(unit.numerator) / float(unit.denominator)
                return Steps(totals, np.ones(len(kept)), masses[kept] / masses[kept].sum())
            points *= 4
        return None

    def interpolated(self, support: tuple[float, float]) -> Empirical:
        """On ranges that each end four times as high as the last. A range's grid is halved until it has settled."""
        positive = self.sizes > 0
        summed = np.cumsum(self.chances[positive])
        top = float(self.sizes[positive][np.searchsorted(summed, 0.01 * summed[-1])])
        ranges = [_Range(self, 0.0, top, _FIRST_POINTS)]
        while ranges[-1].knots[1][-1] < 1 - _RAREST and ranges[-1].end <= self.ceiling:
            ranges.append(_Range(self, ranges[-1].end, 4 * ranges[-1].end, _FIRST_POINTS))

        levels = self.chance_of_none + (1 - self.chance_of_none) * _CHECKED
        levels = np.minimum(levels, max(1 - 100 * _RAREST, levels[len(levels) // 2]))
        before = np.interp(levels, *self._joined(ranges))
        unsettled = before
        while len(unsettled):
            ranges = [each.halved() if each.holds_any(unsettled) else each for each in ranges]
            after = np.interp(levels, *self._joined(ranges))
            lower, median, upper = np.interp([0.25, 0.5, 0.75], _CHECKED, after)
            # Where most totals are one and the same, there is no spread to go by.
            allowed = _TOLERANCE * np.maximum(np.abs(after - median), max(upper - lower, 0.01 * median))
            moved = np.abs(after - before) > allowed
            unsettled = np.concatenate([before[moved], after[moved]])
            before = after
        below, totals = self._joined(ranges)
        return Empirical(tuple(below.tolist()), tuple(np.clip(totals, *support).tolist()))

    def _joined(self, ranges: list["_Range"]) -> tuple[Array, Array]:
        """The distribution function and its totals, without the knots that lie inside a level stretch."""
        totals, below = np.hstack([[[0.0], [self.chance_of_none]], *(each.knots for each in ranges)])
        below = np.clip(np.maximum.accumulate(below), _RAREST, 1 - _RAREST)
        rises = np.diff(below) > 0
        kept = np.append(rises, False) | np.append(self.chance_of_none > _RAREST, rises)
        return below[kept], totals[kept]


@dataclass(frozen=True)
class _Range:
    totals: _Totals
    start: float
    end: float
    points: int

    @cached_property
    def knots(self) -> Array:
        """Rows of totals and of the distribution function. A grid point's mass is spread half a step each way."""
        step = self.end / self.points
        totals = (np.arange(self.points) + 0.5) * step
        knots: Array = np.array([totals, np.cumsum(self.totals.masses(step, self.points))])[:, totals > self.start]
        return knots

    def holds_any(self, totals: Array) -> bool:
        return bool(((totals >= self.start) & (totals <= self.end)).any())

    def halved(self) -> "_Range":
        if self.points >= _MOST_POINTS:
            raise InputError(
                "there are too many claims, or they vary too little, for their total to be computed accurately. "
                "Give the total itself a distribution, such as `gamma` with its mean and sd."
            )
        return _Range(self.totals, self.start, self.end, 2 * self.points)
