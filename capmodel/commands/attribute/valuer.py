"""A loss function that may be called many times, for splitting the SCR by factor."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol, runtime_checkable

import numpy as np

from capmodel.arrays import Array, Columns, length
from capmodel.capital.allocation import LossFunction
from capmodel.capital.balance.sheet import BalanceSheet, Entity, valuation_of
from capmodel.capital.bounds import Proxy
from capmodel.capital.figures import Figure
from capmodel.engine.context import Context
from capmodel.proxies.surrogate import check_surrogate

# Ring-fenced funds get surrogates of their own while their number times that of the factors is within this.
_MOST_FITTED = 60


@dataclass(frozen=True)
class Valuer:
    """The group's loss by a function that is cheap to call, and what it rests on: exact, proxy or surrogate."""

    loss: LossFunction
    factors: tuple[str, ...]
    basis: str
    valuation: Callable[[Columns], Columns] | None = None  # with components, if it is the model itself
    outside: LossFunction | None = None  # whether each scenario is beyond what a stand-in was fitted to
    doubt: LossFunction | None = None  # how far each loss may be off, where that is measured
    rmse: float | None = None  # a surrogate's
    fallible: bool = False  # whether it is a surrogate that gets some known loss wrong

    def vouched(self, figure: Figure) -> Figure:
        """A figure with no bound is refused, unless the surrogate has yet to get a loss wrong."""
        return (
            replace(figure, value=np.nan, standard_error=np.nan)
            if self.fallible and np.isinf(figure.margin)
            else figure
        )


@runtime_checkable
class _Valuing(Protocol):
    """A proxy that gives its components without the cost of its bounds."""

    def valuation(self, factors: Columns) -> Columns: ...


def cheap_valuer(context: Context, sheet: BalanceSheet) -> Valuer:
    """Of the entities that diversify on this sheet.

    A firm's own model is never run unasked, so its proxy stands in, or else a fit to the run's losses.
    """
    if context.settings.has_cheap_model and (value := context.models.exact_model.direct()):
        return Valuer(_counted(sheet, value), context.models.model.factors, "exact", valuation=value)
    names = tuple(context.assumptions.factors.base)
    if source := context.settings.proxy_source:
        proxy = context.upstream.proxy
        if (used := source.loss_reads(proxy, context.assumptions.factors)) is not None:
            return Valuer(_counted(sheet, _valuing(proxy, sheet)), used, "proxy", outside=partial(_outside, proxy))
        # Imported columns may hold the proxy's own results, and those are not risks.
        names = tuple(name for name in names if name not in proxy.factors) or names
    return _surrogate_valuer(context, sheet, names)


def stored_loss(context: Context, sheet: BalanceSheet) -> Array:
    """The run's own figures for what `cheap_valuer` values."""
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


def _outside(proxy: Proxy, factors: Columns) -> Array:
    flags = proxy.estimate(factors, method="first-order", prudence=1.0).flags
    beyond = [flag for name, flag in flags.items() if name.startswith("outside")]
    return np.asarray(np.any([np.zeros(length(factors), dtype=bool), *beyond], axis=0))


def _surrogate_valuer(context: Context, sheet: BalanceSheet, names: tuple[str, ...]) -> Valuer:
    """A ring-fenced fund's floor is a kink across its factors, which is better applied than fitted."""
    fit = partial(check_surrogate, partial(context.upstream.scenarios.rows, names=names))
    fenced = [entity for entity in sheet.diversified if entity.ring_fenced]
    fenced = fenced if len(fenced) * len(names) <= _MOST_FITTED else []
    others = [entity for entity in sheet.diversified if entity not in fenced]
    rest = fit(_stored_sum(context, others) if fenced else stored_loss(context, sheet))
    funds = [fit(entity.share * context.upstream.entity_losses(entity.name).loss) for entity in fenced]

    def loss(factors: Columns) -> Array:
        return sum((np.maximum(fund.loss(factors), 0.0) for fund in funds), rest.loss(factors))

    def doubt(factors: Columns) -> Array:
        return sum((fund.doubt(factors) for fund in funds), rest.doubt(factors))

    return Valuer(
        loss,
        names,
        "surrogate",
        outside=lambda factors: np.isinf(doubt(factors)),
        doubt=doubt,
        rmse=sum(each.rmse for each in (rest, *funds)),
        fallible=not all(each.exact for each in (rest, *funds)),
    )
