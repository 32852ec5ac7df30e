"""Bounds on each entity's loss and on the group's, from whatever the run's proxy knows of its errors."""

from dataclasses import dataclass

import numpy as np

from capmodel.arrays import Columns
from capmodel.capital.balance.position import GroupLosses
from capmodel.capital.balance.sheet import BalanceSheet
from capmodel.capital.figures import Bounded
from capmodel.engine.context import Context
from capmodel.engine.graph import PROXY
from capmodel.proxies.regression.component_errors import COMPONENT_ERRORS, GroupEnvelopes
from capmodel.proxies.saved import as_regression


@dataclass(frozen=True)
class GroupBounds:
    sheet: BalanceSheet
    prudence: float
    envelopes: GroupEnvelopes | None = None

    @classmethod
    def of_run(cls, context: Context, prudence: float) -> "GroupBounds":
        sheet, stage = context.assumptions.balance, context.upstream.provider(PROXY)
        proxy = as_regression(context.upstream.proxy)
        if not (sheet.by_components and proxy and COMPONENT_ERRORS in context.upstream.folder.tables(stage)):
            return cls(sheet, prudence)
        return cls(
            sheet,
            prudence,
            GroupEnvelopes.measured(sheet, proxy, context.upstream.folder.table(stage, COMPONENT_ERRORS)),
        )

    @property
    def known(self) -> bool:
        """Whether the entities' losses can be bounded. If not, their bounds are infinite."""
        return self.envelopes is not None or not self.sheet.by_components

    def __call__(self, factors: Columns, estimate: Columns) -> GroupLosses:
        """`estimate` is the proxy's valuation of these scenarios, with `lower` and `upper` for its total."""
        if self.envelopes:
            return self.envelopes(factors, estimate, self.prudence)
        total = Bounded(estimate["loss"], estimate["lower"], estimate["upper"])
        if not self.sheet.entities:
            return GroupLosses(total)
        entities = {self.sheet.entities[0].name: total}
        if self.sheet.by_components:
            limit = np.full(len(total.loss), np.inf)
            entities = {name: Bounded(loss, -limit, limit) for name, loss in self.sheet.entity_losses(estimate).items()}
        return GroupLosses(self.sheet.diversified_bounds(entities), entities)
