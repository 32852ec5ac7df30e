"""Shares `spend` out between the stages, and counts the scenarios that each has valued.

Shares follow from the config alone, never from what was run before, so each stage gives the same bytes whichever
command asks for it, and no order of commands can pass a cap.
"""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from capmodel.arrays import Array
from capmodel.engine.graph import Graph
from capmodel.engine.settings import Settings
from capmodel.errors import InputError
from capmodel.files.config.loading import Where
from capmodel.files.store.folder import RunFolder
from capmodel.models.spending import Budget, CostEstimate, SpendSettings

log = logging.getLogger(__name__)

# With this many trips left, an adaptive stage spares one for the stages after it.
_PLENTY_OF_TRIPS = 5
# For a stage's optional runs it spares a third of its trips, up to this many, and this share of the runs that
# are not fixed.
_OPTIONAL_TRIPS, _OPTIONAL_SHARE = 3, 0.4
# With no cap, valuing more than this share of the scenarios is worth a warning.
LARGE_SHARE = 1 / 20
_KEYS = "valued.npy"
_MOST_KEYS = 200_000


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


class RunCounter:
    """Sees every scenario that is asked of the model, before it is run."""

    def __init__(self, warn_above: float = np.inf) -> None:
        self._warn_above = warn_above
        self._asked = 0
        self._keys: list[Array] = []

    def __call__(self, keys: Array) -> None:
        self._asked += len(keys)
        if sum(map(len, self._keys)) <= _MOST_KEYS:
            self._keys.append(keys[:, 0].copy())
        if self._asked > self._warn_above:
            self._warn_above = np.inf
            log.warning(
                f"the heavy runs asked for now come to {self._asked:,}, over a twentieth of the scenarios, and there "
                "is no cap. Set `spend.runs`; `proxy: {method: learning}` needs the fewest."
            )

    def begin_stage(self) -> None:
        self._keys = []

    def save(self, out: Path) -> None:
        """Keep the stage's scenarios, so that those which another stage shares are counted once."""
        if 0 < sum(map(len, self._keys)) <= _MOST_KEYS:
            np.save(out / _KEYS, _distinct(self._keys))


def _distinct(keys: list[Array]) -> Array:
    """By sorting, which is many times quicker on hashes than the table that `np.unique` builds."""
    ordered = np.sort(np.concatenate([np.zeros(0, dtype=np.uint64), *keys]))
    return np.concatenate([ordered[:1], ordered[1:][ordered[1:] != ordered[:-1]]])


def valued_keys(run: RunFolder, stated: Mapping[str, int]) -> tuple[Array, int]:
    """The distinct scenarios valued by these stages; and the runs that are stated by those that kept no keys."""
    kept = [stage for stage in stated if _KEYS in run.manifest(stage)["files"]]
    keys = [np.load(run.file(stage, _KEYS), allow_pickle=False) for stage in kept]
    unkeyed = sum(runs for stage, runs in stated.items() if stage not in kept)
    return _distinct(keys), unkeyed


def distinct_runs(run: RunFolder, stated: Mapping[str, int]) -> int:
    keys, unkeyed = valued_keys(run, stated)
    return len(keys) + unkeyed
