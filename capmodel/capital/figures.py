"""A figure with its errors, and how one is read from each scenario's loss and its bounds."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from enum import IntEnum

import numpy as np

from capmodel.arrays import Array
from capmodel.capital.estimators import (
    LEstimator,
    ascending,
    expected_shortfall,
    mean_loss,
    quantiles,
    tail_probability,
    value_at_risk,
)
from capmodel.capital.sampling_error import (
    bootstrap_standard_error,
    confidence_interval,
    inverted_interval,
    quantile_influence,
    rank_influence,
    reach_of_mean,
)
from capmodel.capital.table_error import TableError

_LEVELS = (0.0001, 0.001, 0.005, *(percent / 100 for percent in range(1, 100)), 0.9925, 0.995, 0.9975, 0.999, 0.9999)


@dataclass(frozen=True)
class Bounded:
    """One entry per scenario, with lower ≤ the exact loss ≤ upper as far as is known."""

    loss: Array
    lower: Array
    upper: Array

    @classmethod
    def exactly(cls, loss: Array) -> "Bounded":
        return cls(loss, loss, loss)

    def in_order(self) -> "Bounded":
        """One entry per rank. Each side is sorted by itself, which preserves the bounds."""
        if self.lower is self.loss is self.upper:
            return Bounded.exactly(ascending(self.loss))
        return Bounded(ascending(self.loss), ascending(self.lower), ascending(self.upper))


class ProxyError(IntEnum):
    """What a figure's `lower` and `upper` say of the proxy's error, from the strongest claim to the weakest."""

    NONE = 0  # every loss is the model's own
    WORST_CASE = 1  # they hold if each scenario's bounds do, and so are proved if those are
    STATISTICAL = 2  # a 95% interval
    UNMEASURED = 3  # nothing: if the losses are a proxy's, no interval of the figure allows for that


@dataclass(frozen=True)
class Figure:
    """An amount and its errors, with NaN for whatever is not known of it.

    It has two intervals. `lower` to `upper` is for the proxy's error alone: it holds what valuing all these scenarios
    would give, in the sense of `proxy_error`. `ci_lower` to `ci_upper` is a 95% interval for that, sampling
    error and the error of any loss tables together.
    """

    value: float = np.nan
    _: KW_ONLY
    proxy_error: ProxyError = ProxyError.UNMEASURED
    lower: float = np.nan
    upper: float = np.nan
    margin: float = 0.0  # the distance from the value to the farther of those two; 0 if it is not measured
    exact: bool = False  # whether it is taken to have no proxy error left
    standard_error: float = np.nan  # of sampling
    table_error: float = np.nan  # the standard error from loss tables' finite length
    ci_lower: float = np.nan
    ci_upper: float = np.nan

    @classmethod
    def between(cls, value: float, lower: float, upper: float, kind: ProxyError, *, exact: bool = False) -> "Figure":
        """One with an interval for proxy error, whose sampling error is not yet known."""
        margin = max(value - lower, upper - value) if np.isfinite(value) else 0.0
        return cls(value, proxy_error=kind, lower=lower, upper=upper, margin=margin, exact=exact)

    @classmethod
    def statistical(cls, value: float, lower: float, upper: float, exact: bool = False) -> "Figure":
        """One with a 95% interval for proxy error, as a learner gives."""
        return cls.between(value, lower, upper, ProxyError.STATISTICAL, exact=exact)

    @classmethod
    def symmetric(cls, value: float, standard_error: float, margin: float = 0.0, *, multiple: float = 1.96) -> "Figure":
        """One whose 95% interval reaches `multiple` standard errors and the proxy's `margin` to either side."""
        figure = cls(value)
        if margin:
            lower, upper = value - margin, value + margin
            figure = cls(value, proxy_error=ProxyError.WORST_CASE, lower=lower, upper=upper, margin=margin)
        reach = multiple * standard_error + margin
        return figure.with_sampling(standard_error, value - reach, value + reach)

    @classmethod
    def known(cls, value: float, margin: float = 0.0) -> "Figure":
        """One that does not depend on which scenarios were drawn."""
        return cls.symmetric(value, 0.0, margin)

    def with_sampling(self, standard_error: float, ci_lower: float, ci_upper: float) -> "Figure":
        return replace(self, standard_error=standard_error, ci_lower=ci_lower, ci_upper=ci_upper)

    def through(self, function: Callable[[float], float], *, falling: bool = False) -> "Figure":
        """The figure of function(amount), for a monotone function. It must never fall, or if `falling` never rise.

        The intervals map exactly. The standard error is right if the function is straight but for a few kinks.
        """

        def image(low: float, high: float) -> tuple[float, float]:
            first, last = (high, low) if falling else (low, high)
            return float(function(first)), float(function(last))

        return self.mapped(function, image)

    def mapped(
        self, function: Callable[[float], float], image: Callable[[float, float], tuple[float, float]]
    ) -> "Figure":
        """As `through`, for any function. `image` gives its least and greatest value between two amounts."""

        def carried(error: float) -> float:
            if not np.isfinite(self.value + error):
                return error
            low, high = image(self.value - error, self.value + error)
            return (high - low) / 2

        value = float(function(self.value))
        figure = Figure(value, exact=self.exact)
        if self.proxy_error is not ProxyError.UNMEASURED:
            figure = Figure.between(value, *image(self.lower, self.upper), self.proxy_error, exact=self.exact)
        figure = replace(figure, table_error=carried(self.table_error))
        return figure.with_sampling(carried(self.standard_error), *image(self.ci_lower, self.ci_upper))


@dataclass(frozen=True)
class Measure:
    """How the SCR is read from the losses, and how the scenarios were drawn."""

    level: float
    estimator: LEstimator
    weights: Array | None = None  # with weights, the estimator is the weighted quantile
    replicate: int | None = None  # scenarios in each Sobol replicate
    further: tuple["Measure", ...] = ()  # other levels that are wanted as well
    tables: TableError | None = None  # if the scenarios were drawn from loss tables
    shortfall: bool = False  # the mean of the losses beyond the quantile, in place of the quantile
    less_mean: bool = False  # the mean of all the losses is taken off
    custom: bool = False  # the estimator's weights are the user's, and need not estimate the quantile at `level`

    @classmethod
    def named(cls, estimator: str, level: float, count: int, ranks: Mapping[int, float] | None = None) -> "Measure":
        """`order`, `harrell-davis`, or `custom` with a weight for each of some `ranks`."""
        if ranks:
            return cls(level, LEstimator.of_ranks(ranks), custom=True)
        return cls(level, (LEstimator.order if estimator == "order" else LEstimator.harrell_davis)(level, count))

    def with_further(self, levels: Iterable[float], estimator: str, count: int) -> "Measure":
        """Each is a plain quantile. Custom weights are for the SCR alone, so with them it is the order statistic."""
        build = LEstimator.harrell_davis if estimator == "harrell-davis" else LEstimator.order
        plain = replace(self, shortfall=False, less_mean=False, custom=False)
        further = (replace(plain, level=level, estimator=build(level, count)) for level in sorted(set(levels)))
        return replace(self, further=tuple(further))

    def weighted(self, weights: Array) -> "Measure":
        """For other independent scenarios, or these with other probabilities. Any estimator becomes the quantile."""
        return replace(self, weights=weights, replicate=None, tables=None, custom=False, further=())

    @property
    def is_quantile(self) -> bool:
        """Whether the figure estimates the quantile at `level`, and nothing else."""
        return not (self.shortfall or self.less_mean or self.custom)

    @property
    def in_any_order(self) -> bool:
        """Whether the losses may be reordered. Weights, replicates and tables' years go by position."""
        return self.weights is None and self.replicate is None and self.tables is None

    def for_risks(self, risks: Iterable[str]) -> "Measure":
        """For a loss that only these risks move, and which therefore has no other table's error."""
        return replace(self, tables=self.tables and self.tables.among(risks))

    def __call__(self, loss: Array) -> float:
        """With `less_mean`, an infinite loss makes the figure infinite, and never a release of capital."""
        mean = self.mean(loss)
        return self.of_tail(loss) - mean if np.isfinite(mean) else np.inf

    def of_tail(self, loss: Array) -> float:
        """The figure before any mean is taken off."""
        if self.shortfall:
            return expected_shortfall(loss, self.level, weights=self.weights)
        if self.weights is None:
            return self.estimator(loss)
        return value_at_risk(loss, self.level, weights=self.weights)

    def mean(self, loss: Array) -> float:
        """What is taken off."""
        return mean_loss(loss, self.weights) if self.less_mean else 0.0

    def bounds(self, losses: Bounded) -> tuple[float, float]:
        if self.weights is None and not self.shortfall:
            lower, upper = self.estimator.bounds(losses.lower, losses.upper)
        else:
            lower, upper = self.of_tail(losses.lower), self.of_tail(losses.upper)
        least, most = self.mean(losses.lower), self.mean(losses.upper)
        if least == np.inf:
            return np.inf, np.inf
        return lower - most if np.isfinite(most) else -np.inf, upper - least if np.isfinite(least) else np.inf

    def influence(self, loss: Array) -> Array:
        """Values whose mean has, to first order, the figure's own error. The losses must be finite where they count.

        Hampel (1974), The influence curve and its role in robust estimation.
        """
        if self.weights is not None:
            loss = np.where(self.weights > 0, loss, loss.min())
        if self.shortfall:
            excess = np.maximum(loss - value_at_risk(loss, self.level, weights=self.weights), 0)
            influence = excess / float(tail_probability(self.level))
        elif self.custom:
            influence = rank_influence(loss, self.estimator)
        else:
            influence = quantile_influence(loss, self.level, self.weights)
        return np.asarray(influence - loss if self.less_mean else influence)

    def sampling_error(self, losses: Bounded) -> tuple[float, float, float]:
        """The standard error, and a 95% interval for the true figure that covers proxy and table error too."""
        if not self.is_quantile:
            return self._by_influence(losses)
        error, low, high = self._of_scenarios(losses)
        if self.tables is None:
            return error, low, high
        _, below, above = self.tables.of_quantile(losses.loss, losses.lower, losses.upper, self.level)
        # The two errors are independent, and each reaches out from the proxy's bounds on the quantile.
        lower, upper = (value_at_risk(side, self.level) for side in (losses.lower, losses.upper))
        low = lower - float(np.hypot(lower - low, below)) if np.isfinite(lower) else low
        high = upper + float(np.hypot(high - upper, above)) if np.isfinite(upper) else high
        return error, low, high

    def table_error(self, loss: Array) -> float:
        """The standard error from the loss tables' finite length."""
        if self.tables is None:
            return 0.0
        if self.is_quantile:
            return self.tables.of_quantile(loss, loss, loss, self.level)[0]
        influence = self.finite_influence(loss)
        return np.inf if influence is None else self.tables.of_mean(influence)

    def finite_influence(self, loss: Array) -> Array | None:
        """None if an infinite loss is near enough to move the figure."""
        with np.errstate(invalid="ignore"):
            influence = self.influence(loss)
        return influence if np.isfinite(influence).all() else None

    def _by_influence(self, losses: Bounded) -> tuple[float, float, float]:
        influence = self.finite_influence(losses.loss)
        # A tail that holds one scenario shows nothing of its own spread.
        if influence is None or (self.shortfall and self.weights is None and self.estimator.first < 2):
            return np.inf, -np.inf, np.inf
        error, below, above = reach_of_mean(influence, self.weights, self.replicate)
        if self.tables and (of_tables := self.tables.of_mean(influence)):
            # A table's years are skewed as the scenarios are.
            lean = (below / error, above / error) if 0 < error < np.inf else (1.96, 1.96)
            below, above = (float(np.hypot(error, of_tables) * each) for each in lean)
        if self.custom and not self.less_mean and self.replicate is None:
            error = bootstrap_standard_error(losses.loss, self.estimator)
        lower, upper = self.bounds(losses)
        return error, lower - below, upper + above

    def _of_scenarios(self, losses: Bounded) -> tuple[float, float, float]:
        if self.weights is None and self.replicate is None:
            error = bootstrap_standard_error(losses.loss, self.estimator)
            return error, *confidence_interval(losses.lower, losses.upper, self.level)
        return inverted_interval(losses.loss, losses.lower, losses.upper, self.level, self.weights, self.replicate)

    def read(self, losses: Bounded) -> Figure:
        lower, upper = self.bounds(losses)
        kind = ProxyError.NONE if losses.lower is losses.loss else ProxyError.WORST_CASE
        figure = Figure.between(self(losses.loss), lower, upper, kind, exact=lower == upper)
        return figure.with_sampling(*self.sampling_error(losses))

    def figures(self, losses: Bounded) -> dict[str, float]:
        sides = {"": losses.loss, "_lower": losses.lower, "_upper": losses.upper}
        names = ("scr", "scr_lower", "scr_upper", "standard_error", "ci_lower", "ci_upper")
        values = (self(losses.loss), *self.bounds(losses), *self.sampling_error(losses))
        tables = {"table_error": self.table_error(losses.loss)} if self.tables else {}
        return (
            dict(zip(names, values, strict=True))
            | tables
            | {f"es{side}": expected_shortfall(loss, self.level, weights=self.weights) for side, loss in sides.items()}
        )

    def percentiles(self, losses: Bounded) -> dict[str, Array]:
        levels = np.unique([*_LEVELS, self.level])
        return {"level": levels} | {
            name: quantiles(getattr(losses, name), levels, self.weights) for name in ("loss", "lower", "upper")
        }
