"""Confirms a move's position by heavy runs: the moved base scenario, and rounds that start from the proxy."""

from dataclasses import dataclass, replace

import numpy as np

from capmodel.arrays import Array, Columns, concatenate, take
from capmodel.capital.balance.position import GroupLosses
from capmodel.capital.balance.sheet import BalanceSheet
from capmodel.capital.figures import Figure, Measure
from capmodel.commands.what_if.moved import MovedScenarios, Outcome, sheet_after
from capmodel.commands.what_if.valuing import require_finite
from capmodel.models.seam import Heavy
from capmodel.proxies.learning import Options, Request, learn
from capmodel.proxies.learning.group import aimed_at, learned_position

# A move's runs, if `spend` has room for them; and the fewest with which its SCR is learnt at all.
WISHED_RUNS, FEWEST_RUNS = 120, 31
TOLERANCE = 0.001


@dataclass(frozen=True)
class Confirmed:
    outcome: Outcome
    runs: int
    doubts: tuple[str, ...]


def confirm(moved: MovedScenarios, sheet: BalanceSheet, measure: Measure, heavy: Heavy, options: Options) -> Confirmed:
    """`options.runs` counts the moved base scenario, which goes out with the first round to save a trip."""
    assert options.runs is not None
    start: dict[str, Array] = {}

    def value(request: Request) -> Columns:
        if start:
            return heavy.value(request.columns)
        first = {name: moved.start[name] for name in request.columns}
        valuation = heavy.value(concatenate([first, request.columns]))
        start.update(take(valuation, slice(1)))
        require_finite(GroupLosses.exactly(sheet, start))
        return take(valuation, slice(1, None))

    def further(valuation: Columns) -> Columns:
        return {name: values - start.get(name, np.zeros(1)) for name, values in valuation.items()}

    # The runs go to the SCRs on which the group's figures depend.
    entities = [each for each in sheet.entities if each.ring_fenced or not each.diversify]
    measure = replace(measure, further=())
    aimed = aimed_at(replace(options, runs=options.runs - 1), sheet, measure, entities, further)
    learned = learn(moved, value, measure, aimed)
    first = GroupLosses.exactly(sheet, start)
    after, valuation = sheet_after(sheet, first), further(learned.valuation)
    main = Figure.statistical(learned.scr, learned.lower, learned.upper, learned.exact)
    position = learned_position(after, measure, learned.losses, valuation, learned.valued, main, learned.targets)
    doubts = []
    if learned.trips == 1 and not learned.valued.all():
        doubts.append("there was one round of heavy runs, in which no prediction was tested, so its interval is rough")
    if any(not each.mapped for each in learned.surprises):
        doubts.append("some heavy runs were far from what the others implied, and its interval is widened for that")
    return Confirmed(Outcome(sheet, first, position), learned.runs + 1, tuple(doubts))
