"""Whether to go on, and for which figures."""

from dataclasses import dataclass, field

import numpy as np

from capmodel.proxies.learning.assessing import Standing
from capmodel.proxies.learning.choosing import Chooser
from capmodel.proxies.learning.field import Belief
from capmodel.proxies.learning.record import Record

STALLED = "no longer helping"
_TRIAL = 700  # runs before which learning is never judged to have stalled


@dataclass(frozen=True)
class _Progress:
    runs: int
    undecided: float  # over all the figures and scenarios
    width: float  # of all their intervals


@dataclass
class Umpire:
    record: Record
    chooser: Chooser
    _history: list[_Progress] = field(default_factory=list)

    def spent(self) -> str | None:
        options = self.chooser.budget.options
        if options.runs is not None and self.record.runs >= options.runs:
            return "runs spent"
        return "trips spent" if self.record.rounds[-1] == options.trips else None

    def verdict(self, standing: Standing) -> str | None:
        """Why to stop, if at all."""
        if all(figure.exact for figure in standing.figures):
            return "exact"
        if not self._waiting(standing):
            return "tolerance"
        return self.spent() or (STALLED if self._stalled(standing) else None)

    def note(self, standing: Standing) -> None:
        self._history.append(self._progress(standing))

    def outgrown(self, standing: Standing) -> bool:
        """The sample has too few undecided members to fill a round."""
        mapping = any(lead.pocket is not None for lead in standing.unmapped)
        size = self.chooser.budget.next(self.record.runs, int(self.record.rounds[-1]))
        return standing.sampled and sum(standing.undecided) < size * (0.25 if mapping else 0.75)

    def claims(self, standing: Standing) -> list[tuple[Belief, float]]:
        """Each unfinished figure's claim on the next round: more if its interval is wide, and the SCR's a third."""
        waiting = self._waiting(standing)
        widths = np.array([standing.figures[at].upper - standing.figures[at].lower for at in waiting])
        claims = np.sqrt(widths / (widths.max() or 1)) + 0.1
        if waiting[0] == 0:
            claims[0] = max(claims[0], claims[1:].sum() / 2)
        beliefs = [standing.field.belief(standing.field.goals[at]) for at in waiting]
        return list(zip(beliefs, claims.tolist(), strict=True))

    def _waiting(self, standing: Standing) -> list[int]:
        """The figures that are neither exact nor, once the bounds have been tested, within the tolerance."""
        tolerance = self.chooser.budget.options.tolerance
        tested = self.chooser.thorough and self.record.rounds[-1] > 1 and not standing.unmapped
        waiting = []
        for at, figure in enumerate(standing.figures):
            reach = max(figure.value - figure.lower, figure.upper - figure.value)
            size = max(abs(figure.value), abs(standing.figures[0].value))
            if not (figure.exact or (tested and tolerance is not None and reach <= tolerance * size)):
                waiting.append(at)
        return waiting

    def _progress(self, standing: Standing) -> _Progress:
        undecided = sum(standing.undecided) * standing.field.population.stands_for
        return _Progress(self.record.runs, undecided, sum(each.upper - each.lower for each in standing.figures))

    def _stalled(self, standing: Standing) -> bool:
        """Doubling the runs has brought an exact figure no nearer; nor, if that is not the aim, a narrower interval."""
        now, budget = self._progress(standing), self.chooser.budget
        if budget.left(now.runs) <= 0 or standing.field.valued.all():
            return True
        if not self.chooser.thorough:
            return False
        if standing.noise > 0 and not now.undecided:
            return True
        undecided = min(each.undecided for each in [now, *self._history[-1:]])  # one bad round is not enough
        earlier = [each for each in self._history if each.runs <= now.runs / 2]
        if not earlier or now.runs < max(_TRIAL, 1.5 * budget.usual) or undecided <= now.runs:
            return False
        if budget.options.runs is None and budget.options.tolerance is None:
            return undecided > 0.6 * earlier[-1].undecided or undecided > 10 * budget.patience
        return undecided > 0.8 * earlier[-1].undecided and now.width >= 0.9 * earlier[-1].width
