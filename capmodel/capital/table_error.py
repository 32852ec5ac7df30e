"""How far an estimate could move with fresh loss tables of the same length. It needs no further valuation.

A table's years are a sample, so to first order the estimate's error is a weighted sum of independent terms, one for
each year: Hampel (1974), The influence curve and its role in robust estimation.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from capmodel.arrays import Array
from capmodel.capital.estimators import quantiles, tail_probability, value_at_risk
from capmodel.capital.sampling_error import in_tail
from capmodel.risks.joint import Sampler
from capmodel.risks.loss_table import TableDraws

_Z = 1.96


@dataclass(frozen=True)
class TableError:
    """The error that some of a run's loss tables leave. The losses that it is given must be in the scenarios' order."""

    sampler: Sampler
    names: tuple[str, ...]

    def among(self, risks: Iterable[str]) -> "TableError | None":
        """For a loss that reads only these risks."""
        names = tuple(name for name in risks if name in self.names)
        return TableError(self.sampler, names) if names else None

    def of_mean(self, values: Array) -> float:
        """The standard error of the mean of a value in each scenario. The tables were simulated independently."""
        return float(np.sqrt(sum(_variance(self.sampler.table_draws[name], values) for name in self.names)))

    def of_quantile(self, loss: Array, lower: Array, upper: Array, level: float) -> tuple[float, float, float]:
        """The standard error, and how far a 95% interval reaches below the quantile of `lower` and above `upper`'s.

        The error of the tail's probability is turned into losses by Woodruff's method, as in `inverted_interval`.
        The standard error is read within one of itself, since a wider band overstates it where the tail curves.
        """
        count, tail = len(loss), float(tail_probability(level))
        error = self.of_mean(in_tail(loss, value_at_risk(loss, level), np.full(count, 1 / count), tail))
        if not error:
            return 0.0, 0.0, 0.0
        lowest, low, high, highest = np.clip(level + error * np.array([-_Z, -1, 1, _Z]), 0.5 / count, 1 - 0.5 / count)
        with np.errstate(invalid="ignore"):
            spread, below, above = (
                float(np.ptp(quantiles(values, ends)))
                for values, ends in ((loss, [low, high]), (lower, [lowest, level]), (upper, [level, highest]))
            )
        # An interval that passes the table's worst year has no upper end.
        return float(spread * error / (high - low)), below, above if _Z * error < tail else np.inf

    def years_of(self, rows: Array) -> dict[str, Array]:
        """By table, the years that these scenarios take."""
        return {name: self.sampler.table_draws[name].years[rows] for name in self.names}


def _variance(draws: TableDraws, values: Array) -> float:
    """Σ (a year's probability × its influence)².

    A year's influence is the mean value in its scenarios, and what it does to the other years' ranks. Squaring that
    mean would count the scenarios' own scatter, so each scenario is multiplied by the others of its year. One that is
    alone in its year takes the next in rank.
    """
    years, values = draws.years[draws.order], values[draws.order]
    influence = values + _through_ranks(draws, values)[years]
    influence -= influence.mean()
    others = np.bincount(years)[years] - 1
    rest_of_year = (np.bincount(years, influence)[years] - influence) / np.maximum(others, 1)
    partners = np.where(others > 0, rest_of_year, _following(influence))
    return max(float(np.mean(draws.table.weights[years] * influence * partners)), 0.0)


def _through_ranks(draws: TableDraws, values: Array) -> Array:
    """For each year, what one more like it does to the mean by raising the levels of the years above it.

    Those years then meet other values of the risks that the copula ties to the table. Without this term, the table
    would be blamed for the spread of those risks too. The mean's slope in the level is that of value × the slope of
    the copula's log density. Taking off a neighbour's value leaves that mean as it is, with less noise.
    """
    table, years = draws.table, draws.years[draws.order]
    slopes = (values - _following(values)) * draws.slopes[draws.order] / len(values)
    start, width = table.tie_range(years)
    groups, count = table.ties[years], table.ties[-1] + 1
    in_group = np.bincount(groups, slopes, count)
    above = in_group.sum() - np.cumsum(in_group)
    # Within a group of ties, a level rises in proportion to how far up the group it lies.
    within = np.bincount(groups, slopes * (draws.levels[draws.order] - start) / width, count)
    return np.asarray((above + within)[table.ties])


def _following(values: Array) -> Array:
    """Each one's next; the last takes the one before it."""
    return np.append(values[1:], values[-2:-1] if len(values) > 1 else values)
