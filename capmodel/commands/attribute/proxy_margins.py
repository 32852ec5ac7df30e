"""How far the run's proxy may be from the model, in the group's loss or in any part of it."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from capmodel.arrays import COMPONENT, Array, Columns, length, repeat, take
from capmodel.capital.allocation import LossFunction
from capmodel.capital.balance.sheet import BalanceSheet, Entity
from capmodel.capital.standalone import MarginsByRank, rows_by_rank
from capmodel.commands.bound import BoundResult, BoundSettings
from capmodel.engine.context import Context
from capmodel.engine.graph import BOUNDS, PROXY
from capmodel.proxies.learning.margins import LearntMargins
from capmodel.proxies.learning.proxy import LearntProxy
from capmodel.proxies.regression.component_errors import COMPONENT_ERRORS, ComponentErrors
from capmodel.proxies.saved import as_regression


@dataclass(frozen=True)
class PartMargin:
    """Of the group's loss, or of a component's or an entity's whole loss."""

    at: LossFunction  # in any scenarios
    by_rank: MarginsByRank  # in the run's own


@dataclass(frozen=True)
class ProxyMargins:
    """A margin is infinite where nothing is known of the error."""

    context: Context

    def of_group(self, sheet: BalanceSheet) -> LossFunction:
        """Of the entities that diversify on this sheet."""
        if sheet.by_components or isinstance(self.context.upstream.proxy, LearntProxy):
            return self._of(sheet.diversified_loss)
        share = sum(entity.share for entity in sheet.diversified) if sheet.entities else 1.0
        return lambda scenarios: share * self._of_total(scenarios) if share else np.zeros(length(scenarios))

    @cached_property
    def components(self) -> dict[str, PartMargin]:
        table = self.context.upstream.components
        names = [column.removeprefix(COMPONENT) for column in table.names if column.startswith(COMPONENT)]
        margins = {name: self._of_sum([name]) for name in names}
        return self._ranked(margins, lambda name: table.column(COMPONENT + name))

    @cached_property
    def entities(self) -> dict[str, PartMargin]:
        sheet = self.context.assumptions.balance

        def margin(entity: Entity) -> LossFunction:
            return self._of_sum(entity.components) if sheet.by_components else self.of_group(BalanceSheet())

        margins = {entity.name: margin(entity) for entity in sheet.entities}
        return self._ranked(margins, lambda name: self.context.upstream.entity_losses(name).loss)

    def _ranked(self, margins: Mapping[str, LossFunction], losses_of: Callable[[str], Array]) -> dict[str, PartMargin]:
        """The scenarios of all the parts are read in one pass."""
        if not margins:
            return {}
        chosen = {}
        for name in margins:
            loss = losses_of(name)
            rows = rows_by_rank(loss)
            chosen[name] = rows, loss[rows]
        every = np.unique(np.concatenate([rows for rows, _ in chosen.values()]))
        scenarios = self.context.upstream.scenarios.rows(every, list(self.context.assumptions.factors.base))
        found = {}
        for name, (rows, loss) in chosen.items():
            sampled = margins[name](take(scenarios, np.searchsorted(every, rows)))
            found[name] = PartMargin(margins[name], MarginsByRank(loss, sampled))
        return found

    def _of_sum(self, components: Collection[str]) -> LossFunction:
        def loss(valuation: Columns) -> Array:
            return sum((valuation[COMPONENT + name] for name in components), np.zeros(1))

        return self._of(loss, components)

    def _of(self, loss: Callable[[Columns], Array], components: Collection[str] = ()) -> LossFunction:
        """`loss` takes a valuation. `components` are those that it reads, if it does not read all."""
        proxy = self.context.upstream.proxy
        if isinstance(proxy, LearntProxy):
            settled = self.context.upstream.proxy_result.settled
            effect = settled.noise_effect if settled else None
            noise = (effect.of_a_loss, effect.of_a_difference) if effect else (0.0, 0.0)
            return LearntMargins(proxy, loss, noise).reading(components)
        if self._component_errors:
            return self._component_errors.margin(loss, self._prudence)
        return _unknown

    def _of_total(self, scenarios: Columns) -> Array:
        context, proxy = self.context, self.context.upstream.proxy
        source, factors = context.settings.proxy_source, context.assumptions.factors
        assert source is not None
        if factors.scenarios.table and not set(proxy.factors) <= set(source.loss_reads(proxy, factors) or ()):
            return _unknown(scenarios)  # bounds that are columns of an imported table hold for its rows alone
        method = context.settings.section_or_default(BoundSettings).method
        whole = repeat(factors.base, length(scenarios)) | dict(scenarios)
        found = proxy.estimate(whole, method=method, prudence=self._prudence)
        with np.errstate(invalid="ignore"):
            margin = np.maximum(found.loss - found.lower, found.upper - found.loss)
        return np.where(margin >= 0, margin, np.inf)

    @cached_property
    def _prudence(self) -> float:
        return BoundResult.from_summary(self.context.upstream.summary(BOUNDS)).prudence

    @cached_property
    def _component_errors(self) -> ComponentErrors | None:
        upstream = self.context.upstream
        proxy = as_regression(upstream.proxy)
        if not (proxy and proxy.envelope and COMPONENT_ERRORS in upstream.folder.tables(upstream.provider(PROXY))):
            return None
        return ComponentErrors(proxy, upstream.table(PROXY, COMPONENT_ERRORS).read())


def _unknown(scenarios: Columns) -> Array:
    return np.full(length(scenarios), np.inf)
