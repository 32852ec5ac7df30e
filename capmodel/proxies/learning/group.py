"""Aims a learner at a group's loss, its entities' and further levels; and reads the position that it finds."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

import numpy as np

from capmodel.arrays import Array, Columns
from capmodel.capital.balance.position import GroupLosses, Position
from capmodel.capital.balance.sheet import BalanceSheet, Entity
from capmodel.capital.figures import Bounded, Figure, Measure
from capmodel.proxies.learning import Options, Target
from capmodel.report.results.base import LevelFigures


def _entity_key(entity: Entity) -> str:
    return f"entity:{entity.name}"


def _level_key(level: float) -> str:
    return f"level:{level!r}"


def aimed_at(
    options: Options,
    sheet: BalanceSheet,
    measure: Measure,
    entities: Iterable[Entity],
    measured: Callable[[Columns], Columns] | None = None,
) -> Options:
    """The main loss is the diversified one. `measured` first turns a valuation into the one that counts."""
    counted = measured or (lambda valuation: valuation)

    def main(valuation: Columns) -> Array:
        return sheet.diversified_loss(counted(valuation))

    def loss_of(entity: Entity) -> Callable[[Columns], Array]:
        return lambda valuation: sheet.entity_loss(entity, counted(valuation))

    targets = {_entity_key(each): Target(measure, loss_of(each)) for each in entities}
    targets |= {_level_key(each.level): Target(each) for each in measure.further}
    return replace(options, loss=main if sheet.entities or measured else None, targets=targets)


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
