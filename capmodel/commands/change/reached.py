"""The position that a step reaches: from a run of its own, or restated on the losses of the step before."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from capmodel.capital.balance.reported import Range, Reported
from capmodel.capital.balance.sheet import BalanceSheet, Entity
from capmodel.capital.figures import Figure
from capmodel.commands.validate.result import ValidateResult
from capmodel.commands.waterfall import StepLevel
from capmodel.engine.overview import Overview
from capmodel.files.config import tree
from capmodel.report.results.base import Headline
from capmodel.report.results.group import restated

ATTRIBUTE = "attribute"
UNKNOWN = StepLevel(math.nan, math.nan, math.nan)
Reading = Callable[[Reported], float]
Grouping = Mapping[str, tuple[str, ...]]  # each factor, and the categories that it lies within, outermost first

_SHARE = ("shapley", "shapley_lower", "shapley_upper")
# A change is read at this many SCRs across the interval. It is smooth between a few kinks, so they miss little.
_POINTS = 33
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Reached:
    run: Overview  # the one that holds its losses
    headline: Headline
    sheet: BalanceSheet  # with its own funds and true-ups
    shares: Mapping[str, StepLevel]  # of the SCR, by category; empty if it is not split
    grouping: Grouping
    is_restated: bool = False
    warnings: Sequence[str] = ()  # about the balance sheet that restated it

    @classmethod
    def by_run(cls, run: Overview, stated: BalanceSheet) -> "Reached":
        headline = run.headline
        assert headline is not None
        shares = {}
        for row in _split(run, "category"):
            share, lower, upper = (math.nan if row[key] is None else row[key] for key in _SHARE)
            shares[row["name"]] = StepLevel(share, lower, upper)
        sheet = headline.solvency.applied_to(stated) if headline.solvency else stated
        return cls(run, headline, sheet, shares, _grouping(run.run.index["config"].get("categories")))

    def restated(self, sheet: BalanceSheet, categories: Any) -> "Reached":
        """On the same losses, under a sheet with the same entities. `categories` are the step's, as written."""
        if validated := self.run.results.find(ValidateResult):
            sheet = validated.applied_to(sheet)
        after = Reached(self.run, restated(self.headline, sheet), sheet, {}, _grouping(categories), is_restated=True)
        if not categories:
            return after
        if not self.is_grouped_like(after.grouping, self.factors):
            return replace(after, shares={"/".join(path): UNKNOWN for path, _, _ in tree.walk(categories) if path})
        earlier = {f"({step})" for step in self.group.steps}
        shares = {name: share for name, share in self.shares.items() if name not in earlier}
        return replace(after, shares=shares | {f"({step})": after._step_share(step) for step in after.group.steps})

    def _step_share(self, step: str) -> StepLevel:
        """What a step to the reported SCR adds, over the modelled SCR's 95% interval."""
        group = self.group
        ends = [_at(group, scr).steps[step] for scr in (group.modelled.ci_lower, group.modelled.ci_upper)]
        return StepLevel(group.steps[step], min(ends), max(ends))

    @property
    def _modelled_entities(self) -> dict[str, Figure]:
        return self.headline.solvency.modelled_entities if self.headline.solvency else {}

    @property
    def group(self) -> Reported:
        return self.sheet.reported(self.headline.modelled_figure, self._modelled_entities)

    @property
    def entities(self) -> dict[str, Reported]:
        return {each.name: each.reported(self._modelled_entities[each.name]) for each in self.sheet.entities}

    @property
    def factors(self) -> set[str]:
        return {row["name"] for row in _split(self.run, "factor")}

    @property
    def statistical(self) -> bool:
        """Whether its intervals for proxy error are at 95%, rather than worst cases."""
        return self.headline.bounds in ("learned", None)

    def is_grouped_like(self, grouping: Grouping, factors: Collection[str]) -> bool:
        """Whether its run was split by category, with each of these factors that it has in the same one."""
        own = _grouping(self.run.run.index["config"].get("categories"))
        alike = all(own.get(name) == grouping.get(name) for name in self.factors & set(factors))
        return bool(_split(self.run, "category")) and alike

    def own_funds_change(self, before: "Reached") -> Range:
        """On the same losses. Each ring-fenced fund's part in it is monotone in that fund's SCR."""
        # A noisy model's error in own funds cancels, unless the step states them where the model gave them before.
        shifts = [
            self.sheet.out_by(side).unrestricted_own_funds - before.sheet.out_by(side).unrestricted_own_funds
            for side in (-1, 1)
        ]
        low, high = min(shifts), max(shifts)
        for was, now in zip(_by_name(before.sheet), _by_name(self.sheet), strict=True):
            scr = self._modelled_entities[now.name]
            released = [was.restricted(end) - now.restricted(end) for end in (scr.lower, scr.upper)]
            low, high = low + min(released), high + max(released)
        return low, high


def _by_name(sheet: BalanceSheet) -> list[Entity]:
    return sorted(sheet.entities, key=lambda entity: entity.name)


def change_range(before: Reported, after: Reported, read: Reading, own_funds_change: Range) -> Range | None:
    """The least and greatest change in a figure of two positions that share their modelled SCR, and so its error.

    None if that SCR has no finite interval.
    """
    modelled, funds = before.modelled, before.own_funds
    if not np.isfinite([modelled.lower, modelled.upper]).all():
        return None
    scrs = {*np.linspace(modelled.lower, modelled.upper, _POINTS).tolist(), modelled.value}
    changes = [
        read(_at(after, scr, own_funds + shift)) - read(_at(before, scr, own_funds))
        for scr, own_funds, shift in product(scrs, {funds.lower, funds.upper}, set(own_funds_change))
    ]
    change, low, high = read(after) - read(before), float(np.min(changes)), float(np.max(changes))
    if high - low <= _ROUNDING * max(abs(read(before)), abs(read(after))):
        return change, change
    return min(low, change), max(high, change)


def restating_error(before: Reported, after: Reported) -> float:
    """The standard error, from sampling, of the change between two SCRs that share their modelled one."""
    change = before.modelled.through(lambda scr: _at(after, scr).scr.value - _at(before, scr).scr.value)
    return 0.0 if abs(change.standard_error) <= _ROUNDING * abs(after.scr.value) else abs(change.standard_error)


def _at(position: Reported, scr: float, own_funds: float = math.nan) -> Reported:
    return replace(position, modelled=Figure(scr), own_funds=Figure(own_funds))


def _split(run: Overview, kind: str) -> list[dict[str, Any]]:
    if ATTRIBUTE not in run.results or "capital" not in run.run.tables(ATTRIBUTE):
        return []
    return [row for row in run.run.table(ATTRIBUTE, "capital").file.read().to_pylist() if row["kind"] == kind]


def _grouping(categories: Any) -> Grouping:
    within = {}
    for path, factors, is_leaf in tree.walk(categories):
        if is_leaf and factors:
            for name in factors if isinstance(factors, list) else [factors]:
                within[name] = path
    return within
