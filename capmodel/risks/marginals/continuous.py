"""What a risk factor's distribution offers, and the continuous ones: a scipy.stats family or an empirical table."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from capmodel.arrays import Array
from capmodel.errors import InputError, suggest
from capmodel.risks.marginals.inversion import IntegratedDensity, integrate_density

ALIASES = {
    "normal": "norm",
    "gaussian": "norm",
    "lognormal": "lognorm",
    "log_normal": "lognorm",
    "student": "t",
    "student_t": "t",
    "exponential": "expon",
    "inverse_gamma": "invgamma",
    "weibull": "weibull_min",
    "nig": "norminvgauss",
    "binomial": "binom",
    "negative_binomial": "nbinom",
    "geometric": "geom",
}
WHOLE_LINE = (-np.inf, np.inf)
NO_PROBABILITY = "the truncation leaves no probability. Give [lowest, highest] within its range."
# Families with a quantile method of their own that is nevertheless a search, point by point.
_SLOW = {"norminvgauss", "kstwo"}
_TAIL_LADDER = 10.0 ** -np.array([*range(2, 17), *range(20, 301, 10)])


class Marginal(Protocol):
    """One factor's distribution."""

    def quantile(self, tail: Array, *, upper: bool = False) -> Array:
        """The value with probability `tail` (at most a half) below it, or above it if `upper`."""

    def probability(self, values: Array, *, upper: bool = False) -> Array:
        """P(X ≤ value), or P(X > value) if `upper`."""

    @property
    def support(self) -> tuple[float, float]:
        """The least closed interval that holds it."""

    @property
    def atoms(self) -> tuple[Array, Array] | None:
        """Its values in order and their probabilities, if they can be listed."""


def find_family(name: str) -> Any:
    """The scipy.stats distribution of this name."""
    from scipy import stats

    key = name.lower().replace("-", "_").replace(" ", "_")
    family = getattr(stats, ALIASES.get(key, key), None)
    kinds = (stats.rv_continuous, stats.rv_discrete)
    if not isinstance(family, kinds):
        known = [each for each in dir(stats) if isinstance(getattr(stats, each), kinds)]
        own = ["empirical", "constant", "discrete", "mixture", "compound"]
        raise InputError(f"'{name}' is not a distribution. {suggest(name, [*ALIASES, *own, *known])}")
    return family


def is_discrete(name: str) -> bool:
    return hasattr(find_family(name), "pmf")


def shape_names(family: Any) -> list[str]:
    return family.shapes.replace(",", " ").split() if family.shapes else []


@dataclass(frozen=True)
class Parametric:
    """A continuous scipy.stats family with its native parameters, optionally truncated to an interval."""

    family: str
    parameters: dict[str, float]  # the shapes, loc and scale
    truncation: tuple[float, float] = WHOLE_LINE

    @property
    def truncated(self) -> bool:
        return bool(np.isfinite(self.truncation).any())

    def quantile(self, tail: Array, *, upper: bool = False) -> Array:
        outside_below, outside_above, inside = self._masses
        near, far = (outside_above, outside_below) if upper else (outside_below, outside_above)
        near_tail, far_tail = near + inside * tail, far + inside * (1 - tail)
        # A truncation may lie wholly in one tail; work from whichever end is closer.
        crossed = near_tail > 0.5
        values = np.empty(len(tail))
        values[~crossed] = self._whole(np.maximum(near_tail[~crossed], self._floors[upper]), upper)
        values[crossed] = self._whole(np.maximum(far_tail[crossed], self._floors[not upper]), not upper)
        return np.clip(values, *self.truncation)

    def probability(self, values: Array, *, upper: bool = False) -> Array:
        outside_below, outside_above, inside = self._masses
        near, far = (outside_above, outside_below) if upper else (outside_below, outside_above)
        if near > 0.5:
            return np.clip(1 - (self._whole_probability(values, not upper) - far) / inside, 0, 1)
        return np.clip((self._whole_probability(values, upper) - near) / inside, 0, 1)

    @property
    def support(self) -> tuple[float, float]:
        low, high = find_family(self.family).support(**self.parameters)
        return float(max(low, self.truncation[0])), float(min(high, self.truncation[1]))

    @property
    def atoms(self) -> None:
        return None

    def _whole_probability(self, values: Array, upper: bool) -> Array:
        if self._integrated is not None:
            standard = (values - self.parameters["loc"]) / self.parameters["scale"]
            return self._integrated.probability(standard, upper=upper)
        family = find_family(self.family)
        with np.errstate(all="ignore"):
            probabilities: Array = (family.sf if upper else family.cdf)(values, **self.parameters)
        return probabilities

    def _whole(self, tail: Array, upper: bool) -> Array:
        if not len(tail):
            return tail
        if self._integrated is not None:
            standard = self._integrated.quantile(tail, upper=upper)
            return self.parameters["loc"] + self.parameters["scale"] * standard
        family = find_family(self.family)
        with warnings.catch_warnings():
            # As for a beta with a = 0.5, beyond 1 in 10⁷. `_floors` keeps what it then gives in order.
            warnings.filterwarnings("ignore", ".*Root finding evaluation exceeded")
            values: Array = (family.isf if upper else family.ppf)(tail, **self.parameters)
        return values

    @cached_property
    def _integrated(self) -> IntegratedDensity | None:
        from scipy.stats import rv_continuous

        family = find_family(self.family)
        if type(family)._ppf is not rv_continuous._ppf and self.family not in _SLOW:
            return None
        shapes = {name: self.parameters[name] for name in shape_names(family)}
        with warnings.catch_warnings(action="ignore"):
            return integrate_density(lambda x: family.pdf(x, **shapes), family.support(**shapes))

    @cached_property
    def _floors(self) -> tuple[float, float]:
        """The smallest tail probability at each end down to which quantiles stay finite and ordered."""
        floors = []
        for upper in (False, True):
            with warnings.catch_warnings(action="ignore"):
                try:
                    values = self._whole(_TAIL_LADDER, upper) * (1 if upper else -1)
                except OverflowError:
                    values = self._whole(_TAIL_LADDER[:15], upper) * (1 if upper else -1)
                sound = np.isfinite(values) & (np.diff(values, prepend=-np.inf) >= 0)
            floors.append(float(_TAIL_LADDER[max(np.cumprod(sound).sum() - 1, 0)]))
        return floors[0], floors[1]

    @cached_property
    def _masses(self) -> tuple[float, float, float]:
        """The probability cut off below, cut off above, and kept."""
        if not self.truncated:
            return 0.0, 0.0, 1.0
        family = find_family(self.family)
        below, above = (method(self.truncation, **self.parameters) for method in (family.cdf, family.sf))
        inside = above[0] - above[1] if below[0] > 0.5 else below[1] - below[0]
        if not inside > 0:
            raise InputError(NO_PROBABILITY)
        return float(below[0]), float(above[1]), float(inside)


@dataclass(frozen=True)
class Empirical:
    """Straight lines between the points (probability, value); flat beyond the first and the last."""

    probabilities: tuple[float, ...]
    values: tuple[float, ...]

    def quantile(self, tail: Array, *, upper: bool = False) -> Array:
        probabilities, values = self._knots
        found: Array = np.interp(1 - tail if upper else tail, probabilities, values)
        return found

    def probability(self, values: Array, *, upper: bool = False) -> Array:
        probabilities, knots = self._knots
        below = np.where(values >= knots[-1], 1.0, np.interp(values, knots, probabilities, left=0.0))
        return 1 - below if upper else below

    @property
    def support(self) -> tuple[float, float]:
        return self.values[0], self.values[-1]

    @property
    def atoms(self) -> None:
        return None

    @cached_property
    def _knots(self) -> Array:
        return np.array([self.probabilities, self.values])


def empirical(
    values: Array, probabilities: Array | None = None, truncation: tuple[float, float] = WHOLE_LINE
) -> Empirical:
    """From observations, or from a table of cumulative probabilities and their values."""
    if len(values) < 2:
        raise InputError("an empirical distribution needs two values or more.")
    if probabilities is None:
        values, probabilities = np.sort(values), (np.arange(len(values)) + 0.5) / len(values)
    order = np.argsort(probabilities, kind="stable")
    values, probabilities = values[order], probabilities[order]
    if probabilities[0] < 0 or probabilities[-1] > 1 or (np.diff(values) < 0).any():
        raise InputError("probabilities must be cumulative, from 0 to 1, with values that rise with them.")
    if np.isfinite(truncation).any():
        # A limit keeps the observations that equal it. Among ties `interp` takes the last, so mirror the lower.
        low = np.interp(-truncation[0], -values[::-1], probabilities[::-1], left=1.0) * (truncation[0] > values[0])
        high = 1.0 if truncation[1] >= values[-1] else np.interp(truncation[1], values, probabilities, left=0.0)
        if not low < high:
            raise InputError(NO_PROBABILITY)
        kept = np.concatenate([[low], probabilities[(probabilities > low) & (probabilities < high)], [high]])
        values, probabilities = np.interp(kept, probabilities, values), (kept - low) / (high - low)
    return Empirical(tuple(probabilities.tolist()), tuple(values.tolist()))


def weighted_points(values: Array, weights: Array) -> tuple[Array, Array]:
    """Weighted observations as values and their cumulative probabilities, for `empirical`.

    An observation counts as that many copies of the lightest, so a heavy one is not smeared towards its neighbours.
    """
    if not weights.any():
        raise InputError("every weight is 0. Give the observations' probabilities.")
    order = np.argsort(values, kind="stable")
    order = order[weights[order] > 0]
    shares = weights[order] / weights.sum()
    ends, half = np.cumsum(shares), shares.min() / 2
    probabilities = np.column_stack([ends - shares + half, ends - half]).ravel()
    return np.repeat(values[order], 2), np.clip(np.maximum.accumulate(probabilities), 0, 1)
