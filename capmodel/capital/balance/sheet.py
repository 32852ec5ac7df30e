"""A group's entities and funds, and how their losses count. A loss is positive.

A valuation is a mapping of the columns `loss` and `loss:<component>`, with one entry for each scenario.
"""

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from capmodel.arrays import COMPONENT, Array, Columns
from capmodel.capital.balance.reported import Amount, Reported, Reporting, Tax
from capmodel.capital.bounds import Estimate
from capmodel.capital.figures import Bounded, Figure, Measure
from capmodel.errors import some, suggest

Funded = TypeVar("Funded", "Entity", "BalanceSheet")


@dataclass(frozen=True)
class Entity:
    name: str
    components: tuple[str, ...]
    share: float = 1.0
    ring_fenced: bool = False
    diversify: bool = True
    own_funds: float | None = None  # the whole entity's, whatever the share
    reporting: Reporting = field(default_factory=Reporting)  # for itself alone: the group counts its modelled SCR
    surplus: float = 0.0  # of a ring-fenced fund over its SCR, where it is to take the fund's loss first
    own_funds_margin: float = 0.0  # half of a 95% interval, if they come from a noisy model

    def reported(self, modelled: Figure) -> Reported:
        """The whole entity's position, before tax."""
        funds = math.nan if self.own_funds is None else self.own_funds
        low, high = funds - self.own_funds_margin, funds + self.own_funds_margin
        return Reported(self.reporting, modelled, Figure(funds, lower=low, upper=high, ci_lower=low, ci_upper=high))

    def counted(self, loss: Amount) -> Amount:
        """The group's part of a loss or an SCR of this entity. A ring-fenced fund's gains stay in it."""
        felt = np.maximum(loss, self.surplus) - max(self.surplus, 0.0) if self.ring_fenced else loss
        counted: Amount = self.share * felt
        return counted

    def restricted(self, scr: float) -> float:
        """The group's part of the own funds that a ring-fenced fund holds beyond its SCR, which it cannot count."""
        if not self.ring_fenced or self.own_funds is None:
            return 0.0
        return self.share * max(self.own_funds - max(scr, 0.0), 0.0)


@dataclass(frozen=True)
class BalanceSheet:
    """With no entities, the group's loss is the model's."""

    entities: tuple[Entity, ...] = ()
    tax: Tax = field(default_factory=Tax)
    own_funds: float | None = None  # the group's, before any restriction; used unless every entity has its own
    stated: bool = False  # whether the config has a balance sheet at all
    reporting: Reporting = field(default_factory=Reporting)
    own_funds_margin: float = 0.0  # as an entity's

    def reported(self, modelled: Figure, entities: Mapping[str, Figure]) -> Reported:
        """The group's position, from its modelled SCR and each entity's."""
        funds: dict[str, Any] = {
            side: self.out_by(margins).counted_own_funds({name: getattr(scr, side) for name, scr in entities.items()})
            for side, margins in (("value", 0), ("lower", -1), ("upper", 1), ("ci_lower", -1), ("ci_upper", 1))
        }
        return Reported(self.reporting, modelled, Figure(**funds), self.tax)

    def out_by(self, margins: float) -> "BalanceSheet":
        """With all own funds moved by this many of their margins, and then taken as known."""

        def moved(holder: Funded) -> Funded:
            funds = _less(holder.own_funds, -margins * holder.own_funds_margin)
            return replace(holder, own_funds=funds, own_funds_margin=0.0)

        return replace(moved(self), entities=tuple(map(moved, self.entities)))

    @property
    def changes_scr(self) -> bool:
        """Whether the group's reported SCR can differ from the modelled one."""
        return bool(self.tax.rate) or self.reporting.changes_scr

    @property
    def _true_ups(self) -> list[float]:
        stated = (self.reporting, *(entity.reporting for entity in self.entities))
        return [each.true_up for each in stated if each.true_up is not None]

    @property
    def asks_for_true_up(self) -> bool:
        return bool(self._true_ups)

    @property
    def true_ups_known(self) -> bool:
        return not any(map(math.isnan, self._true_ups))

    def with_true_ups(self, group: float, entities: Mapping[str, float]) -> "BalanceSheet":
        """With these amounts, wherever a true-up is asked for. One that is not given stays unknown."""

        def filled(rules: Reporting, amount: float) -> Reporting:
            return rules if rules.true_up is None else replace(rules, true_up=amount)

        members = tuple(
            replace(each, reporting=filled(each.reporting, entities.get(each.name, math.nan))) for each in self.entities
        )
        return replace(self, reporting=filled(self.reporting, group), entities=members)

    @property
    def by_components(self) -> bool:
        """Whether it needs the loss's components. A lone entity has the whole loss."""
        return len(self.entities) > 1

    @property
    def diversified(self) -> list[Entity]:
        return [entity for entity in self.entities if entity.diversify]

    @property
    def undiversified(self) -> list[Entity]:
        return [entity for entity in self.entities if not entity.diversify]

    def all_diversifying(self) -> "BalanceSheet":
        """For a loss that is really suffered, in which every entity counts."""
        return replace(self, entities=tuple(replace(entity, diversify=True) for entity in self.entities))

    def for_own_funds(self, surpluses: Mapping[str, float]) -> "BalanceSheet":
        """One whose loss is the fall in the group's own funds, given what each ring-fenced fund holds beyond its SCR.

        The group does not count that surplus, so it feels only what the fund loses beyond it.
        """
        entities = (replace(each, diversify=True, surplus=surpluses.get(each.name, 0.0)) for each in self.entities)
        return replace(self, entities=tuple(entities))

    def entity_loss(self, entity: Entity, valuation: Columns) -> Array:
        """The whole of it, gains included."""
        if not self.by_components:
            return valuation["loss"]
        return sum((valuation[COMPONENT + name] for name in entity.components), np.zeros(1))

    def entity_losses(self, valuation: Columns) -> dict[str, Array]:
        return {entity.name: self.entity_loss(entity, valuation) for entity in self.entities}

    def by_entity(self, valuation: Columns) -> dict[str, Array]:
        """What each entity that diversifies adds to `diversified_loss`."""
        return {entity.name: entity.counted(self.entity_loss(entity, valuation)) for entity in self.diversified}

    def by_component(self, valuation: Columns) -> dict[str, Array]:
        """And each of their components. Those of a ring-fenced fund add nothing while it gains."""
        if not self.entities:
            return {name: valuation[COMPONENT + name] for name in component_names(valuation)}
        parts = {}
        for entity in self.diversified:
            counts = (self.entity_loss(entity, valuation) > 0) | (not entity.ring_fenced)
            for name in entity.components:
                loss = (
                    valuation[COMPONENT + name] if len(entity.components) > 1 else self.entity_loss(entity, valuation)
                )
                parts[name] = np.where(counts, entity.share * loss, 0.0)
        return parts

    def diversified_loss(self, valuation: Columns) -> Array:
        """The group's loss, without the SCRs that are added for entities that do not diversify."""
        if not self.entities:
            return valuation["loss"]
        counted = (entity.counted(self.entity_loss(entity, valuation)) for entity in self.diversified)
        return sum(counted, np.zeros(len(valuation["loss"])))

    def diversified_bounds(self, entities: Mapping[str, Bounded]) -> Bounded:
        """From each entity's bounds: the group's loss never falls as an entity's rises."""
        nothing = np.zeros(len(next(iter(entities.values())).loss))
        loss, lower, upper = (
            sum((each.counted(getattr(entities[each.name], side)) for each in self.diversified), nothing)
            for side in ("loss", "lower", "upper")
        )
        return Bounded(loss, lower, upper)

    def added(self, scrs: Mapping[str, float]) -> float:
        """For the entities that do not diversify, from each entity's SCR."""
        return float(sum(entity.counted(scrs[entity.name]) for entity in self.undiversified))

    def scr_before_tax(self, valuation: Columns, measure: Measure) -> float:
        scrs = {entity.name: measure(self.entity_loss(entity, valuation)) for entity in self.undiversified}
        return measure(self.diversified_loss(valuation)) + self.added(scrs)

    @property
    def unrestricted_own_funds(self) -> float:
        """Σ share × own funds; or the group's stated figure; or NaN."""
        owned = [entity.share * entity.own_funds for entity in self.entities if entity.own_funds is not None]
        if owned and len(owned) == len(self.entities):
            return sum(owned)
        return math.nan if self.own_funds is None else self.own_funds

    @property
    def own_funds_stated(self) -> bool:
        return not math.isnan(self.unrestricted_own_funds)

    def counted_own_funds(self, scrs: Mapping[str, float]) -> float:
        """The group's own funds, given each entity's SCR. They never fall as an SCR rises."""
        return self.unrestricted_own_funds - sum(entity.restricted(scrs[entity.name]) for entity in self.entities)

    def after_loss(self, total: float, by_entity: Mapping[str, float]) -> "BalanceSheet":
        """With own funds less a loss: each entity's, or the total if there are none."""
        if not self.entities:
            return replace(self, own_funds=_less(self.own_funds, total))
        entities, fall = [], 0.0
        for entity in self.entities:
            loss = by_entity[entity.name]
            entities.append(replace(entity, own_funds=_less(entity.own_funds, loss)))
            # Where a fund's own funds are known, it is their restriction that keeps its gains in it.
            fall += entity.counted(loss) if entity.own_funds is None else entity.share * loss
        return replace(self, entities=tuple(entities), own_funds=_less(self.own_funds, fall))

    def mismatches(self, components: Collection[str]) -> Iterator[tuple[str | None, str]]:
        """What is wrong with the entities if the loss has these components, each with the entity concerned."""
        if not self.entities:
            return
        if not components and self.by_components:
            yield None, "the loss has no components to put in entities. Have the model give its loss by component."
            return
        known = list(components) or ["loss"]
        for entity in self.entities:
            for name in entity.components:
                if name not in known:
                    yield entity.name, f"the loss has no component '{name}'. {suggest(name, known)}"
        owned = {name for entity in self.entities for name in entity.components}
        if stray := [f"'{name}'" for name in components if name not in owned]:
            yield None, f"no entity holds {some(stray, 20)}. Put every component of the loss in one entity."


def _less(own_funds: float | None, loss: float) -> float | None:
    return None if own_funds is None else own_funds - loss


def component_names(columns: Collection[str]) -> list[str]:
    return [name.removeprefix(COMPONENT) for name in columns if name.startswith(COMPONENT)]


def valuation_of(estimate: Estimate) -> dict[str, Array]:
    return {"loss": estimate.loss} | {COMPONENT + name: values for name, values in estimate.components.items()}
