"""Shares `spend` out between the stages, and says how much of a share the folder can still pay.

Shares follow from the config alone, so in an empty folder each stage gives the same bytes whichever command asks for
it. Once the config has changed, what the folder asked for before still counts against the caps.
"""

from collections import Counter
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import cached_property

from capmodel.arrays import Columns
from capmodel.capital.settling import Budget
from capmodel.engine.graph import Graph
from capmodel.engine.settings import Settings
from capmodel.errors import InputError
from capmodel.files.config.loading import Where
from capmodel.models.account import Account
from capmodel.models.spending import CostEstimate, SpendSettings

# With this many trips left, an adaptive stage spares one for the stages after it.
_PLENTY_OF_TRIPS = 5
# For a stage's optional runs it spares a third of its trips, up to this many, and this share of the runs that
# are not fixed.
_OPTIONAL_TRIPS, _OPTIONAL_SHARE = 3, 0.4
# With no cap, valuing more than this share of the scenarios is worth a warning.
LARGE_SHARE = 1 / 20


@dataclass
class Spending:
    """What each stage of a whole run asks of the heavy model, and its share of `spend`."""

    settings: Settings
    where: Where
    graph: Graph
    cost_of: Callable[[str], CostEstimate | None]

    @cached_property
    def costs(self) -> dict[str, CostEstimate]:
        if not self.settings.has_exact_model:
            return {}
        stages = [
            name for name in self.graph.with_earlier(self.graph.asked_of_run()) if not self.graph.steps[name].lacks
        ]
        return {name: cost for name in stages if (cost := self.cost_of(name))}

    @property
    def extra_runs(self) -> int:
        """Scenarios that the connector values of its own accord."""
        return self.settings.model_traits.extra_runs if self.costs else 0

    @cached_property
    def budgets(self) -> dict[str, Budget]:
        spend = self.settings.spend
        return share_out(spend, self.costs, self.graph, self.extra_runs, self.where) if spend else {}

    def room(self, stage: str, account: Account, stale: Collection[str], early: Callable[[Columns], int]) -> Budget:
        """What this stage may yet ask for: the caps, less all that the folder has asked, and less what the other
        `stale` stages will need. `early` counts how many of some scenarios would be further runs."""
        spend = self.settings.spend
        if spend is None:
            return Budget()
        needed = self.extra_runs * (account.base is not None and bool(account.unasked(account.base)[0]))
        for name in set(stale) & set(self.costs) - {stage}:
            cost, share, asked = self.costs[name], self.budgets[name].runs or 0, account.asked_by(name)
            if cost.early:
                needed += early(cost.early()) + share - cost.runs
            else:
                needed += max(share - asked, 0)
        rounds = Counter(
            (each.about["stage"], each.about["course"])
            for each in account.requests.of_kind("batch")
            if each.about["round"]
        )
        # An adaptive stage's courses follow one another. Any other's go out together, and each counts its own.
        trips = sum(count for (name, _), count in rounds.items() if name in self.costs and self.costs[name].adaptive)
        if stage not in self.costs or self.costs[stage].adaptive:
            trips += max((count for (name, _), count in rounds.items() if name != stage), default=0)
        return Budget(spend.runs, spend.trips).less(account.requests.runs + needed, trips)


def share_out(
    spend: SpendSettings, costs: Mapping[str, CostEstimate], graph: Graph, extra: int, where: Where
) -> dict[str, Budget]:
    """`extra` runs are made by the connector itself. An error if what is fixed cannot fit."""
    trips = _share_trips(spend.trips, costs, graph, where)
    fixed = {name: cost.runs + cost.later_runs * (trips[name] != 0) for name, cost in costs.items()}
    if spend.runs is None:
        return {name: Budget(None, trips[name]) for name in costs}
    spare = spend.runs - sum(fixed.values()) - extra
    if spare < 0:
        parts = [f"{name} {runs:,}" for name, runs in fixed.items() if runs]
        if extra > 0:
            parts.append(f"the base scenario {extra}")
        remedy = costs[max(fixed, key=fixed.__getitem__)].remedy
        raise InputError(
            f"{where('spend', 'runs')}: is {spend.runs:,}, but {spend.runs - spare:,} heavy runs are needed "
            f"({', '.join(parts)}). Raise it, or {remedy}. Nothing was run."
        )
    room = int(_OPTIONAL_SHARE * spare) if any(cost.adaptive for cost in costs.values()) else spare
    for name, cost in costs.items():
        if cost.optional and trips[name] != 0 and cost.optional.fewest <= spare:
            granted = min(max(room, cost.optional.fewest), cost.optional.most)
            fixed[name] += granted
            spare -= granted
    return {name: Budget(fixed[name] + spare * cost.adaptive, trips[name]) for name, cost in costs.items()}


def _share_trips(
    cap: int | None, costs: Mapping[str, CostEstimate], graph: Graph, where: Where
) -> dict[str, int | None]:
    """Stages that do not wait for one another share their trips, so only the longest chain counts."""
    if cap is None:
        return dict.fromkeys(costs)
    given: dict[str, int | None] = {}
    used: dict[str, int] = {}
    for name in graph.steps:
        used[name] = max((used[earlier] for earlier in graph.after(name)), default=0)
        if (cost := costs.get(name)) is None:
            continue
        left = cap - used[name]
        if cost.trips > left:
            raise InputError(
                f"{where('spend', 'trips')}: is {cap}, but {used[name] + cost.trips} are needed by the end of {name}. "
                f"Raise it, or {cost.remedy}. Nothing was run."
            )
        share = max(cost.trips, min(left, int(cost.later_runs > 0)))
        if cost.optional:
            share = left
        if cost.adaptive:
            wanted_later = any(each.later_runs and name in graph.with_earlier([other]) for other, each in costs.items())
            optional_later = any(each.optional and name in graph.with_earlier([other]) for other, each in costs.items())
            spared = max(wanted_later and left >= _PLENTY_OF_TRIPS, optional_later * min(left // 3, _OPTIONAL_TRIPS))
            share = left - spared
        given[name] = share
        used[name] += share
    return given
