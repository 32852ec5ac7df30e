"""The few heavy runs that confirm reverse scenarios, and settle the stand-alone SCRs that the proxy leaves in doubt."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from capmodel.arrays import Array, Columns, concatenate, length, repeat, take
from capmodel.capital.settling import Budget
from capmodel.commands.attribute.outcome import confirms_outcome, outcome_cost
from capmodel.commands.attribute.settings import AttributeSettings
from capmodel.engine.context import Context
from capmodel.engine.graph import LOSSES
from capmodel.engine.settings import Settings
from capmodel.files.store.ledger import scenario_keys
from capmodel.models.spending import CostEstimate, OptionalRuns

Key = TypeVar("Key")

# A twentieth of `spend.runs`, so that the SCR keeps nearly all; and that of the usual 400 where there is no cap.
_SHARE_OF_CAP, _WITHOUT_CAP = 20, 20
_FEWEST = 2  # the base scenario, and one stress


def may_confirm(settings: Settings) -> bool:
    """Unasked, it takes only runs that are left over, and only where a further round is no trip to be counted."""
    if not settings.has_exact_model or settings.has_cheap_model:
        return False
    asked, spend = settings.section_or_default(AttributeSettings).confirm, settings.spend
    if asked is not None:
        return asked
    return bool(spend and spend.runs and spend.trips is None and not settings.model_traits.handed_off)


def _most_runs(settings: Settings) -> int:
    cap = settings.spend.runs if settings.spend else None
    return _WITHOUT_CAP if cap is None else max(cap // _SHARE_OF_CAP, _FEWEST)


def cost(context: Context) -> CostEstimate | None:
    """Runs are set aside only if the config asks for them."""
    settings, fixed = context.settings, outcome_cost(context)
    if not (may_confirm(settings) and settings.section_or_default(AttributeSettings).confirm):
        return fixed
    fixed, most = fixed or CostEstimate(runs=0, trips=0, remedy="remove `attribute.confirm`"), _most_runs(settings)
    optional = OptionalRuns(fewest=_FEWEST, most=most)
    return replace(fixed, optional=optional, likely=fixed.runs + most, most=fixed.runs + most)


@dataclass
class Confirmer:
    context: Context
    left: Budget  # of this stage's allowance, whether or not the folder has paid for the runs before
    runs: int = 0

    @classmethod
    def of_run(cls, context: Context) -> "Confirmer":
        settings = context.settings
        if not may_confirm(settings) or _is_noisy(context):
            return cls(context, Budget(0))
        allowed = Budget(_most_runs(settings))
        if settings.section_or_default(AttributeSettings).confirm:
            allowed = allowed.within(context.budget.less(confirms_outcome(settings), 0))
        return cls(context, allowed)

    @property
    def has_room(self) -> bool:
        return self.left.runs != 0 and self.left.trips != 0

    def value(self, wanted: Mapping[Key, Columns]) -> dict[Key, dict[str, Array]]:
        """One round. Gives the valuation of each group of scenarios that the caps allow, taking them in order."""
        if not (wanted and self.has_room):
            return {}
        context, base = self.context, self.context.assumptions.factors.base
        models, requests = context.models, context.models.account.requests
        room = context.room().less(0, len(requests.of_kind("batch", stage=context.stage)))
        payable = 0 if room.trips == 0 else room.runs
        chosen: dict[Key, Columns] = {}
        runs = further = 0
        for key, group in wanted.items():
            whole = repeat(base, length(group)) | dict(group)
            trial = concatenate([*chosen.values(), whole])
            distinct, unasked = len(np.unique(scenario_keys(trial), axis=0)), models.further_runs(trial)
            if distinct <= (self.left.runs or 0) and (payable is None or unasked <= payable):
                chosen[key], runs, further = whole, distinct, unasked
        if not chosen:
            return {}
        self.left, self.runs = self.left.less(runs, 1), self.runs + runs
        if further:
            requests.add({"kind": "batch", "stage": context.stage, "course": context.stage, "round": 1})
        # No proxy is fitted to these results, so the SCR is the same whether or not this stage has run.
        models.begin(context.stage, held_out=True)
        try:
            valuation = models.component_check.value(models.heavy, concatenate(list(chosen.values())))
        finally:
            models.begin(context.stage, held_out=False)
        ends = np.cumsum([length(each) for each in chosen.values()])
        return {
            key: take(valuation, slice(end - length(each), end))
            for (key, each), end in zip(chosen.items(), ends, strict=True)
        }


def _is_noisy(context: Context) -> bool:
    """One run of a noisy model confirms nothing."""
    upstream = context.upstream
    settled = upstream.proxy_result.settled if context.settings.proxy_source else None
    return bool(upstream.summary(LOSSES).get("model_noise") or (settled and settled.noise))
