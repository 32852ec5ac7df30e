"""A config's balance sheet, set against its model and its proxy."""

import math
from collections.abc import Iterator
from dataclasses import replace

from capmodel.arrays import repeat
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
    return sheet, list(_own_funds_warnings(sheet))


def _with_own_funds(sheet: BalanceSheet, base: BaseOwnFunds, where: Where) -> BalanceSheet:
    if not sheet.entities:
        return replace(sheet, own_funds=base.total)
    if sheet.by_components and not base.components:
        return sheet
    require_components(sheet, base.components, where)
    entities = []
    for entity in sheet.entities:
        modelled = sum(base.components[name] for name in entity.components) if sheet.by_components else base.total
        entities.append(replace(entity, own_funds=modelled if entity.own_funds is None else entity.own_funds))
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
