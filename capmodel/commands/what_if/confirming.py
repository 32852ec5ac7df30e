"""Confirms a move's position by heavy runs: the moved base scenario, and rounds that go on from the run's own."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from capmodel.arrays import COMPONENT, Array, Columns, concatenate, take
from capmodel.capital.balance.position import GroupLosses
from capmodel.capital.balance.sheet import BalanceSheet
from capmodel.capital.figures import Bounded
from capmodel.commands.what_if.moved import MovedScenarios, Outcome, sheet_after
from capmodel.commands.what_if.valuing import require_finite
from capmodel.proxies.base import FitContext
from capmodel.proxies.learning.fit import Course, run_course
from capmodel.proxies.learning.group import learned_position, problem_for
from capmodel.proxies.learning.problem import BaseScenario, Learnt, NoiseEffect

# A move's runs, if `spend` has room for them; and the fewest with which its SCR is learnt at all.
MOST_RUNS, FEWEST_RUNS = 120, 31
# It is a move's ratio that is wanted, which is read to no more digits than this.
TOLERANCE = 0.001


@dataclass(frozen=True)
class Confirmed:
    outcome: Outcome
    runs: int
    basis: str  # of the SCR's interval
    warnings: tuple[str, ...]


class _FirstRoundIsIn(Exception):
    pass


def confirm(
    context: FitContext, course: Course, moved: MovedScenarios, sheet: BalanceSheet, guess: Columns
) -> Confirmed:
    """`guess` is the proxy's valuation of the moved base scenario, which `course.share` does not count."""
    heavy, first = context.models.heavy, {name: moved.start[name] for name in course.problem.factors or ()}

    def learnt_from(start: Columns, around: Any = lambda value: value) -> Learnt:
        # The runs go to the SCRs on which the group's figures depend.
        entities = [each for each in sheet.entities if each.ring_fenced or not each.diversify]
        measure = replace(context.assumptions.measure, further=())
        aimed = problem_for(sheet, measure, entities, lambda valuation: _beyond(valuation, start))
        base = BaseScenario(np.concatenate(list(first.values())), {name: each[0] for name, each in start.items()})
        problem = replace(course.problem, main=aimed.main, further=aimed.further, base=base)
        return run_course(context, replace(course, problem=problem), around)

    def with_first(value: Callable[..., Columns]) -> Callable[..., Columns]:
        def valued(columns: Columns, ids: Array, _: Bounded | None) -> Columns:
            value(concatenate([first, columns]), np.append(ids.min() - 1, ids))
            raise _FirstRoundIsIn

        return valued

    if context.models.by_hand and context.models.account.unasked(first)[0]:
        # To save a trip, the first round is drawn on the guess and goes out with the moved base scenario.
        with suppress(_FirstRoundIsIn):
            learnt_from(guess, with_first)
    start = take(heavy.value(first), slice(1))
    losses = require_finite(GroupLosses.exactly(sheet, start))
    learnt = learnt_from(start)
    known = learnt.valued
    if noise := learnt.noise_effect:
        today = _not_cancelled(heavy.learnt_noise().margins, sheet)
        losses, sheet, known = _through_noise(sheet, start, noise, today), sheet.out_by(0), np.zeros_like(known)
    position = learned_position(
        sheet_after(sheet, losses),
        replace(context.assumptions.measure, further=()),
        learnt.losses,
        _beyond(learnt.valuation, start),
        known,
        learnt.figure,
        learnt.further,
    )
    runs = int((learnt.record["round"] > 0).sum()) + 1
    return Confirmed(Outcome(sheet, losses, position), runs, learnt.basis, learnt.warnings)


def _not_cancelled(today: Mapping[str, float], sheet: BalanceSheet) -> Mapping[str, float]:
    """The margins of today's base scenario, by column, that stay in the own funds after a move.

    Its error is in the move's loss. Where own funds are the model's it is in them too, and cancels.
    """
    if not sheet.entities:
        return {} if sheet.own_funds_margin else today
    stated = [each for each in sheet.entities if not each.own_funds_margin]
    columns = {"loss", *(COMPONENT + name for each in stated for name in each.components)} if stated else set()
    return {name: margin for name, margin in today.items() if name in columns}


def _through_noise(sheet: BalanceSheet, start: Columns, noise: NoiseEffect, today: Mapping[str, float]) -> GroupLosses:
    """The mean of the moved base scenario's results. Its bounds allow for its margins, and for those of `today`."""

    def out_by(margins: int) -> GroupLosses:
        valuation = {
            name: start[name] + noise.base_offsets.get(name, 0.0) + margins * np.hypot(margin, today.get(name, 0.0))
            for name, margin in noise.base_margins.items()
        }
        return GroupLosses.exactly(sheet, valuation)

    sides = [out_by(margins) for margins in (0, -1, 1)]
    entities = {name: Bounded(*(side.entities[name].loss for side in sides)) for name in sides[0].entities}
    return GroupLosses(Bounded(*(side.diversified.loss for side in sides)), entities)


def _beyond(valuation: Columns, start: Columns) -> dict[str, Array]:
    return {name: values - start.get(name, np.zeros(1)) for name, values in valuation.items()}
