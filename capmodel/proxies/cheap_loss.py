"""A loss function that may be called many times without a heavy run, with what is known of its error."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal, Self

import numpy as np

from capmodel.arrays import Array, Columns, length
from capmodel.capital.bounds import Estimate, Proxy


@dataclass(frozen=True)
class CheapLoss:
    """A model that is quick to run, a run's proxy, or a surrogate fitted to a run's losses.

    `loss` gives one loss for each scenario. `estimate` gives the same losses with bounds on the exact ones, and says
    which scenarios are outside what was seen. It can be far slower.
    """

    basis: Literal["exact", "proxy", "surrogate"]
    factors: tuple[str, ...]  # those that the loss reads; empty if it may read any
    loss: Callable[[Columns], Array]
    estimate: Callable[[Columns], Estimate]
    valuation: Callable[[Columns], Columns] | None = None  # the model's own results, with their components
    margin: Callable[[Columns], Array] | None = None  # how far each loss may be off, for a 95% interval
    # The same for each difference between two losses, where more is known of it than the sum of their margins.
    margin_of_difference: Callable[[Columns, Columns], Array] | None = None
    rmse: float | None = None  # a surrogate's, on held-out scenarios
    fallible: bool = False  # whether it is a surrogate that gets some known loss wrong

    @classmethod
    def exact(
        cls,
        loss: Callable[[Columns], Array],
        factors: tuple[str, ...] = (),
        valuation: Callable[[Columns], Columns] | None = None,
    ) -> Self:
        def estimate(scenarios: Columns) -> Estimate:
            losses = loss(scenarios)
            return Estimate(losses, losses, losses)

        return cls("exact", factors, loss, estimate, valuation=valuation)

    @classmethod
    def of_proxy(cls, proxy: Proxy, *, method: str, prudence: float) -> Self:
        return cls("proxy", proxy.factors, proxy.loss, partial(proxy.estimate, method=method, prudence=prudence))

    @classmethod
    def of_surrogate(
        cls,
        loss: Callable[[Columns], Array],
        margin: Callable[[Columns], Array],
        factors: tuple[str, ...],
        *,
        rmse: float,
        fallible: bool,
    ) -> Self:
        """`margin` is infinite where no known scenario is like the one asked for."""

        def estimate(scenarios: Columns) -> Estimate:
            losses, margins = loss(scenarios), margin(scenarios)
            return Estimate(losses, losses - margins, losses + margins, outside=np.isinf(margins))

        return cls("surrogate", factors, loss, estimate, margin=margin, rmse=rmse, fallible=fallible)

    def margin_between(self, first: Columns, second: Columns) -> Array:
        """How far each difference between the losses of two scenarios may be off."""
        if self.margin_of_difference:
            return self.margin_of_difference(first, second)
        if self.margin is None:
            return np.zeros(length(first))
        same = np.all([first[name] == second[name] for name in first], axis=0)
        return np.where(same, 0.0, self.margin(first) + self.margin(second))

    def outside(self, scenarios: Columns) -> Array:
        """Whether each scenario is known to be outside what the proxy or surrogate has seen."""
        outside = self.estimate(scenarios).outside
        return np.zeros(length(scenarios), dtype=bool) if outside is None else outside
