"""The `target_exact` section."""

from typing import Annotated, Literal

from pydantic import Field

from capmodel.capital.figures import Measure
from capmodel.capital.sampling_error import bootstrap_weights
from capmodel.capital.targeting import TargetRanks
from capmodel.files.config.values import Count, Expression, Integer, Number, Section, option

Runs = Annotated[Integer, Field(ge=0)]


class TargetSettings(Section):
    """Heavy runs on the scenarios that can decide the SCR."""

    budget: Runs | None = option(None, "The most targeted runs. Default: as many as are needed.")
    batch: Count | None = option(None, "Runs per round. Default: 50, or a fortieth of the one-shot set if more.")
    audit: Runs = option(20, "Extra runs, outside the target set and the budget, that only test the bounds.")
    explore: Runs | None = option(
        None,
        "Further runs that look for what the proxy cannot know of: at the ends of each factor and "
        "principal component, and in `watch` regions. "
        "Default: twenty times `audit` where the bounds are empirical or there is a `watch`, or else none.",
    )
    watch: dict[str, Expression] = option(
        {}, "By name, conditions under which the model is known to change its behaviour."
    )
    on_violation: Literal["fail", "widen"] = option(
        "fail", "After a result outside its bounds: exit 1, or widen them all and carry on."
    )
    strategy: Literal["rounds", "one-shot"] = option("rounds", "`one-shot` values the whole target set at once.")
    standard_error: bool = option(False, "Also value the scenarios that decide the standard error.")
    neglected_weight: Annotated[Number, Field(ge=0, lt=1)] = option(
        0.001, "The share of the Harrell-Davis or bootstrap weights whose ranks may keep their proxy error."
    )

    def goal(self, measure: Measure, count: int, *, custom: bool) -> TargetRanks:
        """The ranks that must be exact. With `custom` weights, that is all that have any."""
        if measure.shortfall:
            return TargetRanks.of_tail(measure)
        neglected = self.neglected_weight
        runs = measure.estimator.runs() if custom else [measure.estimator.core(neglected)]
        if self.standard_error and measure.weights is None:
            runs = [
                (bootstrap_weights(first, count).core(neglected)[0], bootstrap_weights(last, count).core(neglected)[1])
                for first, last in runs
            ]
        return TargetRanks.of_runs(runs, measure.level, measure.weights)

    def round_size(self, one_shot: int) -> int | None:
        """None is all at once."""
        return None if self.strategy == "one-shot" else self.batch or max(50, one_shot // 40)

    def exploring_runs(self, bounds: str | None) -> int:
        if self.explore is not None:
            return self.explore
        return 20 * self.audit if bounds == "empirical" or self.watch else 0
