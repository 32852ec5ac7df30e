"""A move's position from the proxy; or, with no proxy, by valuing every moved scenario."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from capmodel.arrays import Array, Columns, length
from capmodel.capital.balance.position import GroupLosses, Position
from capmodel.capital.balance.sheet import BalanceSheet, valuation_of
from capmodel.capital.bounds import Proxy
from capmodel.capital.estimators import quantiles
from capmodel.capital.figures import Measure
from capmodel.commands.what_if.moved import MovedScenarios, Outcome, further_losses, is_finite, sheet_after
from capmodel.engine.group_bounds import GroupBounds
from capmodel.errors import InputError, WaitingForResults
from capmodel.models.seam import Heavy
from capmodel.risks.domain import Domain


def require_finite(start: GroupLosses) -> GroupLosses:
    if not is_finite(start):
        raise InputError("the loss is not finite after this move, so no further loss can be measured. Make it smaller.")
    return start


def _outcome(sheet: BalanceSheet, measure: Measure, start: GroupLosses, losses: GroupLosses) -> Outcome:
    further = further_losses(sheet, losses, require_finite(start))
    return Outcome(sheet, start, Position.read(sheet_after(sheet, start), measure, further))


def by_heavy_runs(moved: MovedScenarios, sheet: BalanceSheet, measure: Measure, heavy: Heavy) -> Outcome:
    waiting: list[WaitingForResults] = []

    def value(scenarios: Columns) -> Iterator[GroupLosses]:
        try:
            yield GroupLosses.exactly(sheet, heavy.value(scenarios))
        except WaitingForResults as request:
            waiting.append(request)  # ask for every block before stopping

    starts = [require_finite(each) for each in value(moved.start)]
    blocks = [losses for block in moved.blocks() for losses in value(block)]
    if waiting:
        raise waiting[-1]
    return _outcome(sheet, measure, starts[0], GroupLosses.joined(blocks, moved.count))


@dataclass(frozen=True)
class Reach:
    """How far a move takes the proxy beyond what it has seen."""

    start: bool  # the moved base scenario is beyond it
    share: float  # and this share of the scenarios around the SCR


@dataclass(frozen=True)
class ProxyValuer:
    proxy: Proxy
    method: str
    bounds: GroupBounds
    # The range of the run's own scenarios, which stands in where a proxy does not say what it has seen.
    scenarios: Callable[[], Domain]
    bounds_move: bool  # not if they are read from columns of an imported table, which hold for its rows alone

    def __call__(self, moved: MovedScenarios, sheet: BalanceSheet, measure: Measure) -> tuple[Outcome, Reach]:
        start, start_outside = self._value(moved.start)
        outside: list[Array] = []

        def blocks() -> Iterator[GroupLosses]:
            for block in moved.blocks(self.proxy.factors):
                losses, flags = self._value(block)
                outside.append(flags)
                yield losses

        outcome = _outcome(sheet, measure, start, GroupLosses.joined(blocks(), moved.count))
        near = _around_the_scr(outcome.position)
        return outcome, Reach(bool(start_outside[0]), float(np.concatenate(outside)[near].mean()))

    def _value(self, factors: Columns) -> tuple[GroupLosses, Array]:
        estimate = self.proxy.estimate(factors, method=self.method, prudence=self.bounds.prudence)
        if np.isnan(estimate.loss).any():
            raise InputError("the proxy's loss is not a number in some moved scenarios. Make the move smaller.")
        lower = np.where((estimate.lower <= estimate.loss) & self.bounds_move, estimate.lower, -np.inf)
        upper = np.where((estimate.upper >= estimate.loss) & self.bounds_move, estimate.upper, np.inf)
        flags = [where for name, where in estimate.flags.items() if name.startswith("outside")]
        outside = np.any(flags, axis=0) if flags else self.scenarios().outside(factors)
        losses = self.bounds(factors, valuation_of(estimate) | {"lower": lower, "upper": upper})
        return losses, np.broadcast_to(outside, length(factors))


def _around_the_scr(position: Position) -> Array:
    """Whether each scenario is between half and twice as far into the tail as a quantile that makes up the SCR."""
    measure, losses = position.measure, position.losses
    tail = 1 - measure.level
    levels = [round(max(1 - 2 * tail, measure.level / 2), 12), round(1 - tail / 2, 12)]
    parts = [losses.entities[each.name] for each in position.sheet.undiversified]
    if position.sheet.diversified or not parts:
        parts.append(losses.diversified)
    near = np.zeros(len(losses.diversified.loss), dtype=bool)
    for part in parts:
        low, high = quantiles(part.loss, levels, measure.weights)
        near |= (part.loss >= low) & (part.loss <= high)
    return near
