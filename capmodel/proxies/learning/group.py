"""Aims a learner at a group's loss, its entities' and further levels; and reads the position that it finds."""

import math
from collections.abc import Callable, Iterable, Mapping

import numpy as np

from capmodel.arrays import COMPONENT, Array, Columns
from capmodel.capital.balance.position import GroupLosses, Position
from capmodel.capital.balance.sheet import BalanceSheet, Entity
from capmodel.capital.figures import Bounded, Figure, Measure
from capmodel.files.store.parquet import StoredTable
from capmodel.proxies.learning.problem import LearningProblem, Target
from capmodel.report.results.base import LevelFigures
from capmodel.report.results.capital import read_losses
from capmodel.report.results.group import MODEL_LOSS
from capmodel.report.results.settled import Settled


def _entity_key(entity: Entity) -> str:
    return f"entity:{entity.name}"


def _level_key(level: float) -> str:
    return f"level:{level!r}"


def problem_for(
    sheet: BalanceSheet,
    measure: Measure,
    entities: Iterable[Entity] | None = None,
    measured: Callable[[Columns], Columns] | None = None,
) -> LearningProblem:
    """The main loss is the diversified one, and by default every entity is a target too.

    `measured` first turns a valuation into the one that counts."""
    counted = measured or (lambda valuation: valuation)

    def main(valuation: Columns) -> Array:
        return sheet.diversified_loss(counted(valuation))

    def loss_of(entity: Entity) -> Callable[[Columns], Array]:
        return lambda valuation: sheet.entity_loss(entity, counted(valuation))

    loss = main if sheet.entities or measured else None
    targets = {
        _entity_key(each): Target(measure, loss_of(each)) for each in (sheet.entities if entities is None else entities)
    }
    targets |= {_level_key(each.level): Target(each, loss) for each in measure.further}
    return LearningProblem(Target(measure, loss), targets)


def learned_levels(measure: Measure, targets: Mapping[str, Figure], position: Position) -> list[LevelFigures]:
    """Of the group's loss, and so with the SCRs that are added to the diversified one."""
    settled = all(position.entities[each.name].exact for each in position.sheet.undiversified)
    levels = []
    for level in (each.level for each in measure.further):
        found = targets[_level_key(level)]
        levels.append(
            LevelFigures(
                level=level,
                loss=found.value + position.added(),
                lower=found.lower + position.added("lower"),
                upper=found.upper + position.added("upper"),
                exact=found.exact and settled,
            )
        )
    return levels


def learned_position(
    sheet: BalanceSheet,
    measure: Measure,
    diversified: Bounded,
    valuation: Columns,
    valued: Array,
    main: Figure,
    targets: Mapping[str, Figure],
) -> Position:
    """An entity has an interval if it was a target. In a scenario that was not valued, its loss has no bounds."""
    entities, figures = {}, {}
    for entity in sheet.entities:
        loss = sheet.entity_loss(entity, valuation)
        entities[entity.name] = Bounded(loss, np.where(valued, loss, -np.inf), np.where(valued, loss, np.inf))
        unknown = Figure.statistical(measure(loss), -math.inf, math.inf)
        figures[entity.name] = _with_sampling(measure, loss, targets.get(_entity_key(entity), unknown))
    figure = _with_sampling(measure, diversified.loss, main)
    return Position(sheet, measure, GroupLosses(diversified, entities), figure, figures)


def _with_sampling(measure: Measure, loss: Array, found: Figure) -> Figure:
    """The 95% interval is the learner's, lengthened at each end by the whole of the sampling error."""
    sampled = measure.read(Bounded.exactly(loss))
    below, above = sampled.value - sampled.ci_lower, sampled.ci_upper - sampled.value
    return found.with_sampling(sampled.standard_error, found.lower - below, found.upper + above)


def saved_position(sheet: BalanceSheet, measure: Measure, losses: StoredTable, settled: Settled) -> Position:
    """From the losses.parquet and the figures that learning wrote."""
    parts = [name for name in losses.names if name.startswith(COMPONENT)]
    valuation = losses.read(parts) if sheet.by_components else {}
    valuation |= {"loss": losses.column(MODEL_LOSS)} if sheet.entities else {}
    valued = losses.column("valued") & (settled.noise_effect is None)
    return learned_position(
        sheet, measure, read_losses(losses), valuation, valued, settled.scr_figure, settled.target_figures
    )
