"""A group's entities and funds, and how their losses count. A loss is positive.

A valuation is a mapping of the columns `loss` and `loss:<component>`, with one entry for each scenario.
"""

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar, cast

import numpy as np

from capmodel.arrays import COMPONENT, Array, Columns
from capmodel.capital.bounds import Estimate
from capmodel.capital.figures import Bounded, Measure
from capmodel.errors import some, suggest

Amount = TypeVar("Amount", float, Array)


@dataclass(frozen=True)
class Tax:
    rate: float = 0.0
    limit: float = math.inf

    def relief(self, loss: Amount) -> Amount:
        """min(rate × max(loss, 0), limit)."""
        taxable = np.maximum(loss, 0.0) if self.rate else np.zeros_like(loss)
        relief: Any = np.minimum(self.rate * taxable, self.limit)
        return cast(Amount, relief)

    def after(self, loss: Amount) -> Amount:
        """It never falls as the loss rises, so it carries quantiles and their bounds with it."""
        net: Any = loss - self.relief(np.where(np.isinf(loss), 0.0, loss))
        return cast(Amount, net)


@dataclass(frozen=True)
class Entity:
    name: str
    components: tuple[str, ...]
    share: float = 1.0
    ring_fenced: bool = False
    diversify: bool = True
    own_funds: float | None = None  # the whole entity's, whatever the share

    def counted(self, loss: Amount) -> Amount:
        """The group's part of a loss or an SCR of this entity. A ring-fenced fund's gains stay in it."""
        counted: Amount = self.share * (np.maximum(loss, 0.0) if self.ring_fenced else loss)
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
    tax: Tax = Tax()
    own_funds: float | None = None  # the group's, before any restriction; used unless every entity has its own
    stated: bool = False  # whether the config has a balance sheet at all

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
