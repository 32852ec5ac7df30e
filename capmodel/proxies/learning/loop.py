"""Learns the SCR in rounds: choose scenarios, value them, refit, and ask whether to go on.

Risk and Ludkovski (2018), Sequential design and spatial modeling for portfolio tail risk measurement; Echard,
Gayton and Lemaire (2011), AK-MCS. Nothing here depends on the clock or on the number of threads, so a run that was
killed is resumed by running it again: it asks for the same scenarios, and finds them in the ledger.
"""

from collections.abc import Callable

import numpy as np
from threadpoolctl import threadpool_limits

from capmodel.arrays import Array, Columns
from capmodel.capital.figures import Measure
from capmodel.proxies.learning.assessing import Assessor, Standing
from capmodel.proxies.learning.budget import Budget
from capmodel.proxies.learning.choosing import Chooser
from capmodel.proxies.learning.exploring import SAMPLE
from capmodel.proxies.learning.goals import Goal
from capmodel.proxies.learning.idle import IdleFinder
from capmodel.proxies.learning.options import Options, Request, Scenarios
from capmodel.proxies.learning.outcome import outcome, round_of
from capmodel.proxies.learning.population import as_columns, survey
from capmodel.proxies.learning.priors import Inheritance, inputs_for
from capmodel.proxies.learning.proxy import Inputs
from capmodel.proxies.learning.record import Batch, Record, nudged
from capmodel.proxies.learning.results import Learned, Round
from capmodel.proxies.learning.stopping import STALLED, Umpire
from capmodel.proxies.learning.student import Student
from capmodel.streams import stream

_REPEATS = 3  # nudged, in the first round, to test for noise
_PROBES = 4_000


def learn(
    scenarios: Scenarios,
    value: Callable[[Request], Columns],
    measure: Measure,
    options: Options | None = None,
    *,
    progress: Callable[[Round], None] | None = None,
) -> Learned:
    """The SCR of these scenarios from few heavy runs. `value` is called once a round, and may raise."""
    import scipy.linalg  # noqa: F401  Its BLAS must be loaded to be limited: more threads sum in another order.

    with threadpool_limits(1):
        course = _Course(scenarios, measure, options or Options())
    while True:
        valuation = value(course.request)
        with threadpool_limits(1):
            stopped = course.take_in(valuation)
            if progress is not None:
                progress(course.rounds[-1])
            if stopped:
                return course.outcome(stopped)


class _Course:
    """Holds the `request` that is out, and what is needed to take in its results."""

    def __init__(self, scenarios: Scenarios, measure: Measure, options: Options) -> None:
        self.rounds: list[Round] = []
        self._options = options
        self._population = population = survey(scenarios, options.factors, measure.weights, options.watch)
        budget = Budget.of(len(population), len(population.factors), measure, options)
        sample = population.sample(max(SAMPLE, 2 * budget.first()), options.seed)
        values = sample.take(np.arange(len(sample)))
        inputs = inputs_for(population.factors, values, options.prior)
        inheritance = Inheritance(options.prior, inputs) if budget.inherits else None
        goals = [Goal(measure, options.loss)]
        goals += [Goal(each.measure, each.loss or options.loss) for each in options.targets.values()]
        probes = inputs(values[self._stream("probes", 0).permutation(len(values))[:_PROBES]])
        self._record = Record(values[:0])
        self._chooser = Chooser(sample, budget)
        self._student = Student(inputs, inheritance, goals, probes)
        self._assess = Assessor(population, goals, self._record, self._student, self._chooser, options.seed)
        self._find_idle = IdleFinder(values, self._stream("idle", 0))
        self._umpire = Umpire(self._record, self._chooser)
        self._ask_first(values, inputs, inheritance, goals[0])

    def take_in(self, valuation: Columns) -> str | None:
        """Learn from a round's results. Returns why to stop; or else makes the next request."""
        self._record.add(self._batch, self.request.round, valuation, self._repeated)
        self._student.learn(self._record, self._population.in_watch(self._record.rows))
        self._chooser.idle = self._find_idle(self._student.proxy)
        standing = self._assess(final=self._umpire.spent() is not None)
        stopped = self._umpire.verdict(standing)
        if not standing.final and (stopped or self._umpire.outgrown(standing)):
            standing = self._assess(final=True)
            stopped = self._umpire.verdict(standing)
        if not stopped and not self._ask_next(standing):
            standing = self._assess(final=True)
            stopped = self._umpire.verdict(standing) or STALLED
        self._standing = standing
        self._umpire.note(standing)
        self.rounds.append(round_of(standing, self._record, self._student.proxy))
        return stopped

    def outcome(self, stopped: str) -> Learned:
        return outcome(self._standing, self._record, self._student, self._chooser, self.rounds, stopped)

    def _stream(self, purpose: str, number: int) -> np.random.Generator:
        return stream(self._options.seed, "learning", purpose, number)

    def _ask_first(self, values: Array, inputs: Inputs, inheritance: Inheritance | None, goal: Goal) -> None:
        budget, points = self._chooser.budget, inputs(values)
        guess = points[:, -1] if inputs.guide is not None else None
        pockets = []
        if inheritance is not None:
            guess = inheritance.outputs(points)[:, 0]
            pockets = inheritance.pocket_members()
        size = budget.first()
        repeats = min(_REPEATS, max(size // 15, 1)) if len(nudged(values[:1], values)) else 0
        if size >= budget.count:
            repeats = min(repeats, size - budget.count)
        rng = self._stream("choice", 0)
        batch = self._chooser.first(size - repeats, goal, guess, points, pockets, rng)
        repeated = rng.permutation(len(batch.rows))[:repeats]
        self._ask(batch, 1, repeated, nudged(batch.values[repeated], values))

    def _ask_next(self, standing: Standing) -> bool:
        """False if there is nothing left to ask for."""
        number, claims = self.request.round, self._umpire.claims(standing)
        rng = self._stream("choice", number)
        batch = self._chooser.next(self._record, standing.field, self._student.proxy, claims, standing.unmapped, rng)
        self._ask(batch, number + 1, batch.rows[:0], batch.values[:0])
        return len(batch.rows) > 0

    def _ask(self, batch: Batch, number: int, repeated: Array, repeats: Array) -> None:
        self._batch, self._repeated = batch, repeated
        columns = as_columns(np.vstack([batch.values, repeats]), self._chooser.sample.factors)
        self.request: Request = Request(columns, np.append(batch.rows, np.full(len(repeats), -1)), number)
