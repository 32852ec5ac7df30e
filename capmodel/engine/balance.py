"""A config's balance sheet, set against its model and its proxy."""

import math
from collections.abc import Iterator
from dataclasses import replace

from capmodel.arrays import COMPONENT, repeat
from capmodel.capital.balance.sheet import BalanceSheet, component_names
from capmodel.engine.context import Context
from capmodel.errors import InputError, some
from capmodel.files.config.loading import Where
from capmodel.models.seam import BaseOwnFunds
from capmodel.proxies.observations import require_components
from capmodel.report.wording import number


def check_balance(context: Context) -> None:
    """Raise whatever can be found wrong with no heavy run."""
    settings, sheet, where = context.settings, context.assumptions.balance, context.where
    _check_tiers_before_any_run(context)
    if not sheet.entities:
        return
    lacking = [f"'{each.name}'" for each in sheet.entities if each.own_funds is None]
    if 0 < len(lacking) < len(sheet.entities) and sheet.own_funds is None and not settings.model_gives_own_funds:
        raise InputError(
            f"{where('balance_sheet', 'entities')}: no own funds are given for {some(lacking)}. Give them for "
            "every entity, or give the group's as `balance_sheet.own_funds`."
        )
    source = settings.proxy_source
    if sheet.by_components and settings.model_traits.nested:
        raise InputError(
            f"{where('balance_sheet', 'entities')}: a nested model gives its loss whole, and not by component. "
            "Remove `entities`; own funds and tax still apply."
        )
    if sheet.by_components and source and not source.traits.by_component:
        raise InputError(
            f"{where('balance_sheet', 'entities')}: this proxy cannot bound each entity's loss. Use `learning`, or "
            "a regression with no log link and no overlays."
        )
    if settings.fitting.data and not settings.roll_forward:
        whole = len(settings.fitting.target) == 1 or settings.fitting.base_own_funds is not None
        if sheet.by_components or not whole:
            require_components(sheet, () if whole else settings.fitting.target, where)
    if settings.has_cheap_model and (value := context.models.exact_model.direct()):
        require_components(sheet, component_names(value(repeat(context.assumptions.factors.base))), where)


def funded_balance(context: Context, *, may_pay: bool = True) -> tuple[BalanceSheet, list[str]]:
    """The balance sheet with the model's own funds where none are stated; and any warnings.

    They cost a heavy run if the firm's model has not been run yet, which only a stage that `may_pay` will make.
    """
    sheet, settings = context.assumptions.balance, context.settings
    source = settings.proxy_source
    at_hand = may_pay or settings.has_cheap_model or (source is not None and source.traits.runs_model)
    if settings.takes_own_funds_from_model and at_hand and (base := context.models.heavy.base_own_funds()):
        sheet = _with_own_funds(sheet, base, context.where)
        _require_tiers_within_own_funds(sheet, context.where)
    return sheet, [*_own_funds_warnings(sheet), *_entity_charge_warnings(sheet)]


def _tiered(sheet: BalanceSheet) -> Iterator[tuple[tuple[str, ...], float, float]]:
    """For the group and each entity that has tiers: their key, their total, and its own funds or NaN."""
    if total := sheet.reporting.tiers.total:
        yield ("balance_sheet", "tiers"), total, sheet.unrestricted_own_funds
    for each in sheet.entities:
        if total := each.reporting.tiers.total:
            own_funds = math.nan if each.own_funds is None else each.own_funds
            yield ("balance_sheet", "entities", each.name, "tiers"), total, own_funds


def _check_tiers_before_any_run(context: Context) -> None:
    """Own funds that a firm's model returns are known only once it has run, and are checked then."""
    sheet, settings = context.assumptions.balance, context.settings
    if not any(_tiered(sheet)):
        return
    if settings.has_cheap_model:
        sheet = _with_model_own_funds(sheet, context)
    _require_tiers_within_own_funds(sheet, context.where)
    still_to_come = settings.takes_own_funds_from_model and not settings.has_cheap_model
    for key, _, own_funds in _tiered(sheet):
        if math.isnan(own_funds) and not still_to_come:
            raise InputError(f"{context.where(*key)}: are parts of own funds, and none are given. Give `own_funds`.")


def _with_model_own_funds(sheet: BalanceSheet, context: Context) -> BalanceSheet:
    """A built-in model states them without being run."""
    total = context.models.exact_model.figures().base_own_funds
    if total is None or not context.settings.takes_own_funds_from_model:
        return sheet
    return _with_own_funds(sheet, BaseOwnFunds(total), context.where)


def _require_tiers_within_own_funds(sheet: BalanceSheet, where: Where) -> None:
    for key, total, own_funds in _tiered(sheet):
        if total > own_funds and not math.isclose(total, own_funds):
            raise InputError(
                f"{where(*key)}: add up to {number(total)}, which is more than the own funds of {number(own_funds)} "
                "that they are part of. Lower them, or give own funds with these tiers included."
            )


def _entity_charge_warnings(sheet: BalanceSheet) -> Iterator[str]:
    charged = [f"'{each.name}'" for each in sheet.entities if each.reporting.charges or each.reporting.add_on]
    if charged and not (sheet.reporting.charges or sheet.reporting.add_on):
        yield (
            f"the charges and add-ons of {some(charged)} count in their own positions, and not in the group's SCR. "
            "State the group's as `balance_sheet.charges` and `balance_sheet.add_on`."
        )


def _with_own_funds(sheet: BalanceSheet, base: BaseOwnFunds, where: Where) -> BalanceSheet:
    if not sheet.entities:
        return replace(sheet, own_funds=base.total, own_funds_margin=base.margins.get("loss", 0.0))
    if sheet.by_components and not base.components:
        return sheet
    require_components(sheet, base.components, where)
    entities = []
    for entity in sheet.entities:
        modelled = sum(base.components[name] for name in entity.components) if sheet.by_components else base.total
        # The components' margins are added, which holds however they share their paths.
        columns = [COMPONENT + name for name in entity.components] if sheet.by_components else ["loss"]
        margin = sum(base.margins.get(column, 0.0) for column in columns)
        funded = replace(entity, own_funds=modelled, own_funds_margin=margin)
        entities.append(funded if entity.own_funds is None else entity)
    return replace(sheet, entities=tuple(entities))


def _own_funds_warnings(sheet: BalanceSheet) -> Iterator[str]:
    total = sheet.unrestricted_own_funds
    if sheet.own_funds is not None and not math.isclose(sheet.own_funds, total, rel_tol=1e-6):
        yield (
            f"`balance_sheet.own_funds` is {number(sheet.own_funds)}, but the group's shares of the entities' own "
            f"funds add up to {number(total)}, which is used. Remove one or the other."
        )
    unknown = [f"'{each.name}'" for each in sheet.entities if each.ring_fenced and each.own_funds is None]
    if unknown and math.isfinite(total):
        yield (
            f"no own funds are given for the ring-fenced {some(unknown)}, so none are held back from the group's, "
            "and the ratio may be too high. State them."
        )
