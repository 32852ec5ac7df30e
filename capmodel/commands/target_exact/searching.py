"""What the targeted runs must settle: the group's SCR, each entity's, and any further levels."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from capmodel.arrays import Array, Columns
from capmodel.capital.balance.position import GroupLosses, Position
from capmodel.capital.balance.sheet import BalanceSheet
from capmodel.capital.figures import Bounded, Measure
from capmodel.capital.targeting import JointSearch
from capmodel.commands.target_exact.settings import TargetSettings
from capmodel.engine.context import Context
from capmodel.engine.graph import BOUNDS
from capmodel.report.results.capital import read_losses
from capmodel.report.results.group import ENTITY_LOSSES, read_group_losses
from capmodel.report.results.solvency import Solvency


def joint_search(context: Context, settings: TargetSettings) -> JointSearch:
    """Its losses are the diversified one, then each entity's."""
    measure, count = context.assumptions.measure, context.assumptions.scenarios.count
    if context.assumptions.balance.entities:
        losses = read_group_losses(context.upstream.table(BOUNDS, ENTITY_LOSSES), context.assumptions.balance)
    else:
        losses = GroupLosses(read_losses(context.upstream.losses(BOUNDS)))
    goal = settings.goal(measure, count, custom=bool(context.settings.capital.weights))
    for_the_value = settings.model_copy(update={"standard_error": False})
    further = [for_the_value.goal(each, count, custom=False) for each in measure.further]
    return JointSearch([losses.diversified, *losses.entities.values()], goal, further)


def searched_losses(sheet: BalanceSheet, valuation: Columns) -> Array:
    """(losses, scenarios), in the search's order."""
    return np.array([sheet.diversified_loss(valuation), *sheet.entity_losses(valuation).values()])


def position_of(
    sheet: BalanceSheet, measure: Measure, known: Sequence[Bounded], before: Solvency | None, *, trusted: bool
) -> Position:
    """Entities keep the standard errors that they had `before`, if it is given. Unless `trusted`, none is exact."""
    names = [entity.name for entity in sheet.entities]
    position = Position.read(sheet, measure, GroupLosses(known[0], dict(zip(names, known[1:], strict=True))))
    errors = {each.entity: each.standard_error for each in before.entities} if before else {}
    entities = {
        name: replace(each, standard_error=errors.get(name, each.standard_error), exact=each.exact and trusted)
        for name, each in position.entities.items()
    }
    return replace(position, entities=entities)
