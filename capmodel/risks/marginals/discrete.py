"""Factors that take separate values: any discrete scipy.stats family, or a table of outcomes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from capmodel.arrays import Array
from capmodel.errors import InputError
from capmodel.risks.marginals.continuous import NO_PROBABILITY, WHOLE_LINE, find_family

# Far from the centre, whole numbers are taken in runs of this share of their distance from it.
_RUN = 1e-4
_LARGEST_WHOLE = 2.0**53
_NEGLIGIBLE = 1e-25


@dataclass(frozen=True)
class Steps:
    """Step i spreads `masses[i]` evenly over `counts[i]` values, 1 apart, from `starts[i]` up. They are in order."""

    starts: Array
    counts: Array
    masses: Array

    @cached_property
    def _summed(self) -> tuple[Array, Array]:
        """From each end, so that both tails are accurate in relative terms."""
        return np.append(0.0, np.cumsum(self.masses)), np.append(0.0, np.cumsum(self.masses[::-1]))

    def quantile(self, tail: Array, *, upper: bool = False) -> Array:
        """The least value with `tail` at or below it; or, if `upper`, with at most `tail` above it."""
        summed = self._summed[upper]
        passed = np.clip(np.searchsorted(summed, tail, "right" if upper else "left") - 1, 0, len(self.masses) - 1)
        step = len(self.masses) - 1 - passed if upper else passed
        last = self.counts[step] - 1
        within = np.clip(np.floor((tail - summed[passed]) / self.masses[step] * self.counts[step]), 0, last)
        values: Array = self.starts[step] + (last - within if upper else within)
        return values

    def probability(self, values: Array, *, upper: bool = False) -> Array:
        step = np.maximum(np.searchsorted(self.starts, values, "right") - 1, 0)
        share = np.clip((np.floor(values - self.starts[step]) + 1) / self.counts[step], 0, 1)
        if upper:
            above: Array = self._summed[1][len(self.masses) - 1 - step] + (1 - share) * self.masses[step]
            return above
        below: Array = self._summed[0][step] + share * self.masses[step]
        return below


class _Stepped:
    """What follows from a distribution's steps."""

    @property
    def steps(self) -> Steps:
        raise NotImplementedError

    def quantile(self, tail: Array, *, upper: bool = False) -> Array:
        return self.steps.quantile(tail, upper=upper)

    def probability(self, values: Array, *, upper: bool = False) -> Array:
        return self.steps.probability(values, upper=upper)

    @property
    def atoms(self) -> tuple[Array, Array] | None:
        single = self.steps.counts == 1
        if self.steps.masses[~single].sum() > 1e-13:
            return None
        return self.steps.starts[single], self.steps.masses[single]


@dataclass(frozen=True)
class Outcomes(_Stepped):
    """Distinct values in order, each with its positive probability."""

    values: tuple[float, ...]
    probabilities: tuple[float, ...]

    @cached_property
    def steps(self) -> Steps:
        return Steps(np.array(self.values), np.ones(len(self.values)), np.array(self.probabilities))

    @property
    def support(self) -> tuple[float, float]:
        return self.values[0], self.values[-1]


@dataclass(frozen=True)
class Tabulated(_Stepped):
    """One column of a loss table, whose values are too many to hold as `Outcomes` does."""

    table: Steps

    @property
    def steps(self) -> Steps:
        return self.table

    @property
    def support(self) -> tuple[float, float]:
        return float(self.table.starts[0]), float(self.table.starts[-1])


def outcomes(chances: dict[float, float]) -> Outcomes:
    """From {value: probability}."""
    values = sorted(value for value, chance in chances.items() if chance > 0)
    return Outcomes(tuple(values), shares([chances[value] for value in values], "probabilities"))


def shares(parts: list[float], what: str) -> tuple[float, ...]:
    """`parts`, which must add up to 1 but for rounding, scaled to do so exactly."""
    total = sum(parts)
    if abs(total - 1) > 1e-6:
        raise InputError(f"the {what} add up to {total:.10g}. Make them add up to 1.")
    return tuple(part / total for part in parts)


@dataclass(frozen=True)
class Discrete(_Stepped):
    """A discrete scipy.stats family with its native parameters, optionally truncated to a closed interval.

    Only the family's probability function is used: several have quantile functions that fail in the tails.
    """

    family: str
    parameters: dict[str, float]  # the shapes and loc
    truncation: tuple[float, float] = WHOLE_LINE

    @property
    def truncated(self) -> bool:
        return self.truncation != WHOLE_LINE

    @property
    def _shapes(self) -> dict[str, float]:
        return {name: value for name, value in self.parameters.items() if name != "loc"}

    @cached_property
    def _ends(self) -> tuple[float, float]:
        """Of the whole numbers to which `loc` is added."""
        low, high = find_family(self.family).support(**self._shapes)
        lowest, highest = np.subtract(self.truncation, self.parameters["loc"])
        return float(max(low, np.ceil(lowest))), float(min(high, np.floor(highest)))

    @property
    def support(self) -> tuple[float, float]:
        return self._ends[0] + self.parameters["loc"], self._ends[1] + self.parameters["loc"]

    @cached_property
    def steps(self) -> Steps:
        low, high = self._ends
        if low > high:
            raise InputError(NO_PROBABILITY)
        with np.errstate(all="ignore"):
            mean = np.round(find_family(self.family).mean(**self._shapes))
        candidates = np.array([each for each in (np.clip(mean, low, high), low, high) if np.isfinite(each)])
        centre = candidates[self._mass(candidates).argmax()]
        downward = self._walk(centre - 1, -1, centre - low)[:, ::-1]
        starts, counts, masses = np.hstack([downward, self._walk(centre, 1, high - centre + 1)])
        total = masses.sum()
        if not total > 0:
            raise InputError(NO_PROBABILITY)
        if not self.truncated and abs(total - 1) > 1e-5:
            raise InputError(f"its probabilities add up to {total:.6g}, not 1. Check its parameters.")
        kept = masses > 1e-300
        return Steps(starts[kept] + self.parameters["loc"], counts[kept], masses[kept] / total)

    def _mass(self, wholes: Array) -> Array:
        with np.errstate(all="ignore"):
            masses: Array = np.nan_to_num(find_family(self.family).pmf(wholes, **self._shapes))
        return masses

    def _walk(self, first: float, way: int, count: float) -> Array:
        """Rows of starts, counts and masses for `count` whole numbers, in stretches that double until none is left."""
        stretches, done, total = [np.zeros((3, 0))], 0.0, 0.0
        while done < count:
            end = min(count, max(2 * done, 64))
            # A run has an odd length, so that its middle is a whole number.
            offsets = np.arange(done, end, 2 * np.floor(done * _RUN / 2) + 1)
            counts = np.diff(offsets, append=end)
            starts = first + offsets if way > 0 else first - offsets - (counts - 1)
            masses = counts * self._mass(starts + counts // 2)
            stretches.append(np.array([starts, counts, masses]))
            done = end
            total += masses.sum()
            if masses.sum() <= _NEGLIGIBLE * total:
                break
            if done >= _LARGEST_WHOLE / 2:
                if masses.sum() > 1e-9 * total:
                    raise InputError("its tail runs beyond the whole numbers that a float holds. Give `truncate`.")
                break
        return np.hstack(stretches)
