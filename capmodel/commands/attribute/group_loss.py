"""The group's loss as a function that is cheap to call, for splitting the SCR by factor."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Protocol, runtime_checkable

import numpy as np

from capmodel.arrays import Array, Columns
from capmodel.capital.allocation import LossFunction
from capmodel.capital.balance.sheet import BalanceSheet, Entity, valuation_of
from capmodel.capital.bounds import Estimate, Proxy
from capmodel.capital.standalone import within
from capmodel.commands.attribute.proxy_margins import ProxyMargins
from capmodel.engine.context import Context
from capmodel.proxies.cheap_loss import CheapLoss
from capmodel.proxies.learning.margins import LearntMargins
from capmodel.proxies.surrogate import check_surrogate

# Ring-fenced funds get surrogates of their own while their number times that of the factors is within this.
_MOST_FITTED = 60


@runtime_checkable
class _Valuing(Protocol):
    """A proxy that gives its components without the cost of its bounds."""

    def valuation(self, factors: Columns) -> Columns: ...


def cheap_group_loss(context: Context, sheet: BalanceSheet) -> CheapLoss:
    """The loss of the entities that diversify on this sheet.

    A firm's own model is never run unasked, so this uses its proxy, or else a surrogate fitted to the run's losses.
    """
    if context.settings.has_cheap_model and (value := context.models.exact_model.direct()):
        return CheapLoss.exact(_counted(sheet, value), context.models.model.factors, valuation=value)
    names = tuple(context.assumptions.factors.base)
    if source := context.settings.proxy_source:
        proxy = context.upstream.proxy
        if (used := source.loss_reads(proxy, context.assumptions.factors)) is not None:
            return _by_proxy(proxy, sheet, used, ProxyMargins(context).of_group(sheet))
        # Imported columns may hold the proxy's own results, and those are not risks.
        names = tuple(name for name in names if name not in proxy.factors) or names
    return _by_surrogate(context, sheet, names)


def stored_loss(context: Context, sheet: BalanceSheet) -> Array:
    """The run's own figures for what `cheap_group_loss` values."""
    return _stored_sum(context, sheet.diversified) if sheet.entities else context.upstream.losses().column("loss")


def _stored_sum(context: Context, entities: Sequence[Entity]) -> Array:
    counted = (entity.counted(context.upstream.entity_losses(entity.name).loss) for entity in entities)
    return sum(counted, np.zeros(context.assumptions.scenarios.count))


def _counted(sheet: BalanceSheet, valuation: Callable[[Columns], Columns]) -> LossFunction:
    return lambda factors: sheet.diversified_loss(valuation(factors))


def _valuing(proxy: Proxy, sheet: BalanceSheet) -> Callable[[Columns], Columns]:
    if not sheet.by_components:
        return lambda factors: {"loss": proxy.loss(factors)}
    if isinstance(proxy, _Valuing):
        return proxy.valuation
    return lambda factors: valuation_of(proxy.estimate(factors, method="first-order", prudence=1.0))


def _by_proxy(proxy: Proxy, sheet: BalanceSheet, factors: tuple[str, ...], margin: LossFunction) -> CheapLoss:
    total = CheapLoss.of_proxy(proxy, method="first-order", prudence=1.0)
    loss = _counted(sheet, _valuing(proxy, sheet))

    def estimate(scenarios: Columns) -> Estimate:
        found = total.estimate(scenarios)
        if not sheet.entities:
            return found
        # The proxy's bounds are on its total, and do not hold for the part of it that the group counts.
        counted = within(loss(scenarios), margin(scenarios))
        return replace(found, loss=counted.loss, lower=counted.lower, upper=counted.upper)

    between = margin.between if isinstance(margin, LearntMargins) else None
    return replace(total, factors=factors, loss=loss, estimate=estimate, margin=margin, margin_of_difference=between)


def _by_surrogate(context: Context, sheet: BalanceSheet, names: tuple[str, ...]) -> CheapLoss:
    """A ring-fenced fund's floor is a kink across its factors, which is better applied than fitted."""
    fit = partial(check_surrogate, partial(context.upstream.scenarios.rows, names=names))
    fenced = [entity for entity in sheet.diversified if entity.ring_fenced]
    fenced = fenced if len(fenced) * len(names) <= _MOST_FITTED else []
    others = [entity for entity in sheet.diversified if entity not in fenced]
    rest = fit(_stored_sum(context, others) if fenced else stored_loss(context, sheet))
    funds = [fit(entity.share * context.upstream.entity_losses(entity.name).loss) for entity in fenced]

    def loss(factors: Columns) -> Array:
        pairs = zip(fenced, funds, strict=True)
        counted = (
            replace(each, share=1.0, surplus=each.share * each.surplus).counted(fund.loss(factors))
            for each, fund in pairs
        )
        return sum(counted, rest.loss(factors))

    def margin(factors: Columns) -> Array:
        return sum((fund.margin(factors) for fund in funds), rest.margin(factors))

    fits = (rest, *funds)
    rmse, fallible = sum(each.rmse for each in fits), not all(each.exact for each in fits)
    return CheapLoss.of_surrogate(loss, margin, names, rmse=rmse, fallible=fallible)
