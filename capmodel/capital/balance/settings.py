"""Settings for the balance sheet: entities and funds, own funds, tax, charges, tiers and the MCR."""

import math
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, model_validator

from capmodel.capital.balance.reported import Charge, Minimum, Reporting, Tax, Tiers
from capmodel.capital.balance.sheet import BalanceSheet, Entity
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


def _correlation(value: float) -> float:
    if not -1 <= value <= 1:
        raise ValueError(f"{value:g} is not between -1 and 1. Write a correlation like 0.25 or 25%")
    return value


Fraction = Annotated[Number, AfterValidator(_fraction)]
Amounts: Any = one_or_by_name(Number)


class ChargeSettings(Section):
    """Capital for a risk outside the model. A number stands for its `amount`."""

    amount: NotNegative = option(..., "The capital that it needs by itself, before tax.")
    correlation: Annotated[Number, AfterValidator(_correlation)] = option(
        1.0, "With the SCR so far: the modelled one, and the charges listed before it."
    )

    @classmethod
    def from_short_form(cls, value: Any) -> Any:
        return {"amount": value} if isinstance(value, str | int | float) else value

    @classmethod
    def __get_pydantic_json_schema__(cls, core_schema: Any, handler: Any) -> Any:
        schema = handler(core_schema)
        handler.resolve_ref_schema(schema)["type"] = ["object", "number", "string"]
        return schema


class TierSettings(Section):
    """Parts of own funds that count only up to a limit. The rest is unrestricted tier 1."""

    restricted: NotNegative = option(0.0, "Restricted tier 1. What is over its limit counts as tier 2.")
    tier_2: NotNegative = option(0.0, "Tier 2.")
    tier_3: NotNegative = option(0.0, "Tier 3, which never covers the MCR.")
    restricted_limit: Annotated[Fraction, Field(lt=1)] = option(
        Tiers.restricted_limit, "The most restricted tier 1, as a share of all tier 1."
    )
    lower_tiers_limit: Fraction = option(Tiers.lower_tiers_limit, "The most of tiers 2 and 3, as a share of the SCR.")
    tier_3_limit: Fraction = option(Tiers.tier_3_limit, "The most tier 3, as a share of the SCR.")
    mcr_tier_2_limit: Fraction = option(
        Tiers.mcr_tier_2_limit, "The most tier 2 that covers the MCR, as a share of it."
    )


class McrSettings(Section):
    """The minimum capital requirement: max(`floor`, `linear` held between two shares of the SCR)."""

    linear: NotNegative = option(..., "The linear MCR, which the firm works out from its provisions and premiums.")
    floor: NotNegative = option(0.0, "The absolute floor.")
    lower: Fraction = option(Minimum.lower, "The least share of the SCR.")
    upper: Fraction = option(Minimum.upper, "The greatest share of the SCR.")

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.lower > self.upper:
            raise ValueError(f"`lower` ({self.lower:g}) is above `upper` ({self.upper:g}). Correct one of them")
        return self


class ReportingSettings(Section):
    """The keys that the group and each entity have alike."""

    true_up: bool | None = option(None, "Whether to add the true-up that `validate` measures. Default: no.")
    charges: dict[str, ChargeSettings] = option({}, "By name, capital for risks outside the model, joined in order.")
    add_on: NotNegative | None = option(None, "A supervisor's capital add-on, which is added last.")
    tiers: TierSettings | None = option(None, "Default: all own funds are unrestricted tier 1.")
    mcr: McrSettings | None = option(None, "Default: no MCR is given.")

    def reporting(self) -> Reporting:
        return Reporting(
            true_up=math.nan if self.true_up else None,
            charges=tuple(Charge(name, each.amount, each.correlation) for name, each in self.charges.items()),
            add_on=self.add_on or 0.0,
            tiers=Tiers(**dict(self.tiers or {})),
            mcr=Minimum(**dict(self.mcr)) if self.mcr else None,
        )


# The keys of an entity that bear on a loss. No other key of the balance sheet can change one.
STRUCTURE = ("components", "share", "ring_fenced", "diversify")


class EntitySettings(ReportingSettings):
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


class BalanceSettings(ReportingSettings):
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
                name,
                each.components,
                each.share,
                each.ring_fenced,
                each.diversify,
                by_entity.get(name, each.own_funds),
                each.reporting(),
            )
            for name, each in self.entities.items()
        )
        tax = Tax()
        if self.tax:
            tax = Tax(self.tax.rate, math.inf if self.tax.limit is None else self.tax.limit)
        own_funds = None if isinstance(self.own_funds, dict) else self.own_funds
        return BalanceSheet(entities, tax, own_funds, stated=True, reporting=self.reporting())

    @property
    def structure(self) -> dict[str, dict[str, Any]]:
        """By entity, all that a proxy need know of the balance sheet."""
        return {name: {key: getattr(each, key) for key in STRUCTURE} for name, each in self.entities.items()}
