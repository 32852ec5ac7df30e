"""A move's position from the proxy; or, with no proxy, by valuing every moved scenario."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from capmodel.arrays import Array, Columns, length
from capmodel.capital.balance.position import GroupLosses, Position
from capmodel.capital.balance.sheet import BalanceSheet, valuation_of
from capmodel.capital.bounds import Estimate
from capmodel.capital.estimators import quantiles
from capmodel.capital.figures import Bounded, Measure
from capmodel.commands.what_if.moved import MovedScenarios, Outcome, further_losses, is_finite, sheet_after
from capmodel.engine.group_bounds import GroupBounds
from capmodel.errors import InputError, WaitingForResults
from capmodel.models.seam import Heavy
from capmodel.proxies.cheap_loss import CheapLoss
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
class Extrapolation:
    """How far a move takes the proxy outside what it has seen."""

    start: bool  # the moved base scenario is outside
    share: float  # and so is this share of the scenarios around the SCR


def for_moved_scenarios(proxy: CheapLoss, seen: Callable[[], Domain], *, bounds_move: bool) -> CheapLoss:
    """The proxy, without any bounds that do not hold once scenarios are moved.

    `seen` gives the range of the run's own scenarios, for a proxy that does not say what it has seen. Bounds do not
    move if they are read from columns of an imported table, which hold for its rows alone.
    """

    def estimate(factors: Columns) -> Estimate:
        found = proxy.estimate(factors)
        if np.isnan(found.loss).any():
            raise InputError("the proxy's loss is not a number in some moved scenarios. Make the move smaller.")
        lower = np.where((found.lower <= found.loss) & bounds_move, found.lower, -np.inf)
        upper = np.where((found.upper >= found.loss) & bounds_move, found.upper, np.inf)
        outside = seen().outside(factors) if found.outside is None else found.outside
        return replace(found, lower=lower, upper=upper, outside=outside)

    return replace(proxy, estimate=estimate)


def by_proxy(
    moved: MovedScenarios, sheet: BalanceSheet, measure: Measure, proxy: CheapLoss, bounds: GroupBounds, noise: float
) -> tuple[Outcome, Extrapolation]:
    """`proxy` comes from `for_moved_scenarios`. `noise` is the margin that noise adds to each further loss."""
    outside: list[Array] = []  # for the moved base scenario, and then for each block

    def value(factors: Columns) -> GroupLosses:
        estimate = proxy.estimate(factors)
        assert estimate.outside is not None
        outside.append(np.broadcast_to(estimate.outside, length(factors)))
        return bounds(factors, valuation_of(estimate) | {"lower": estimate.lower, "upper": estimate.upper})

    start = value(moved.start)
    losses = GroupLosses.joined((value(block) for block in moved.blocks(proxy.factors)), moved.count)
    outcome = _outcome(sheet, measure, start, _widened(losses, noise) if noise else losses)
    near = _around_the_scr(outcome.position)
    return outcome, Extrapolation(bool(outside[0][0]), float(np.concatenate(outside[1:])[near].mean()))


def _widened(losses: GroupLosses, margin: float) -> GroupLosses:
    def wider(each: Bounded) -> Bounded:
        return Bounded(each.loss, each.lower - margin, each.upper + margin)

    return GroupLosses(wider(losses.diversified), {name: wider(each) for name, each in losses.entities.items()})


def _around_the_scr(position: Position) -> Array:
    """Whether each scenario is between half and twice as far into the tail as a quantile that makes up the SCR.

    For an expected shortfall, all the farther ones count too.
    """
    measure, losses = position.measure, position.losses
    tail = 1 - measure.level
    levels = [round(max(1 - 2 * tail, measure.level / 2), 12), round(1 - tail / 2, 12)]
    parts = [losses.entities[each.name] for each in position.sheet.undiversified]
    if position.sheet.diversified or not parts:
        parts.append(losses.diversified)
    near = np.zeros(len(losses.diversified.loss), dtype=bool)
    for part in parts:
        low, high = quantiles(part.loss, levels, measure.weights)
        near |= (part.loss >= low) & ((part.loss <= high) | measure.shortfall)
    return near
