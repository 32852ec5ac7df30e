"""Settings for the balance sheet: entities and funds, own funds and tax."""

import math
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, model_validator

from capmodel.capital.balance.sheet import BalanceSheet, Entity, Tax
from capmodel.errors import suggest
from capmodel.files.config.values import Names, NotNegative, Number, Section, one_or_by_name, option


def _fraction(value: float) -> float:
    if not 0 <= value <= 1:
        raise ValueError(f"{value:g} is not between 0 and 1. Write it like 0.6 or 60%")
    return value


def _owned(share: float) -> float:
    if share == 0:
        raise ValueError("a share must be above 0. Take what the group does not own out of the model")
    return share


Fraction = Annotated[Number, AfterValidator(_fraction)]
Amounts: Any = one_or_by_name(Number)


class EntitySettings(Section):
    """A company or a fund. A list stands for its `components`."""

    components: Annotated[Names, Field(min_length=1)] = option(..., "The components of the loss that are its own.")
    own_funds: Number | None = option(None, "The whole entity's. Default: the model's, if it returns own funds.")
    share: Annotated[Fraction, AfterValidator(_owned)] = option(1.0, "The group's share of its losses and own funds.")
    ring_fenced: bool = option(False, "Its gains stay in it, and its own funds count only up to its SCR.")
    diversify: bool = option(True, "If false, the group's share of its SCR is added in place of its losses.")

    @classmethod
    def from_short_form(cls, value: Any) -> Any:
        return {"components": value} if isinstance(value, list) else value


class TaxSettings(Section):
    """Relief of min(rate × max(SCR before tax, 0), limit)."""

    rate: Fraction = option(..., "The rate of relief.")
    limit: NotNegative | None = option(None, "The most relief. Default: no limit.")


class BalanceSettings(Section):
    """What turns a loss into a solvency position."""

    own_funds: Amounts | None = option(
        None, "The group's, or by entity. Default: the entities' own, or the model's if it returns own funds."
    )
    entities: dict[str, EntitySettings] = option({}, "By name. Every component of the loss is in just one.")
    tax: TaxSettings | None = option(None, "Default: no relief.")

    @model_validator(mode="after")
    def _each_component_once(self) -> Self:
        holders: dict[str, str] = {}
        for name, entity in self.entities.items():
            for component in entity.components:
                if holders.get(component) == name:
                    raise ValueError(f"the entity '{name}' lists the component '{component}' twice. List it once")
                if component in holders:
                    raise ValueError(
                        f"the component '{component}' is in both '{holders[component]}' and '{name}', so it would "
                        "count twice. Put it in one entity"
                    )
                holders[component] = name
        return self

    @model_validator(mode="after")
    def _own_funds_once(self) -> Self:
        for name in self.own_funds if isinstance(self.own_funds, dict) else ():
            if name not in self.entities:
                raise ValueError(f"`own_funds` names '{name}', which is not an entity. {suggest(name, self.entities)}")
            if self.entities[name].own_funds is not None:
                raise ValueError(f"the own funds of '{name}' are given twice. Remove one")
        return self

    def build(self) -> BalanceSheet:
        by_entity = self.own_funds if isinstance(self.own_funds, dict) else {}
        entities = tuple(
            Entity(
                name, each.components, each.share, each.ring_fenced, each.diversify, by_entity.get(name, each.own_funds)
            )
            for name, each in self.entities.items()
        )
        tax = Tax()
        if self.tax:
            tax = Tax(self.tax.rate, math.inf if self.tax.limit is None else self.tax.limit)
        return BalanceSheet(entities, tax, None if isinstance(self.own_funds, dict) else self.own_funds, stated=True)
