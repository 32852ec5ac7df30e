"""Learns the SCR in rounds: draw scenarios, value them, refit, and ask whether to go on.

Risk and Ludkovski (2018), Sequential design and spatial modeling for portfolio tail risk measurement; Echard, Gayton
and Lemaire (2011), AK-MCS. Nothing here depends on the clock or on the number of workers. Each batch is written to a
journal before it is valued, so a run that is resumed, here or on another machine, asks for the same scenarios again.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits

from capmodel.arrays import Array, Columns, take
from capmodel.capital.settling import Asked, Budget, settle
from capmodel.parallel import Pool
from capmodel.proxies.learning.assessment import Assessor, Standing
from capmodel.proxies.learning.design import Design, Designer
from capmodel.proxies.learning.exploring import IDLE_ENDS, SAMPLE, Explorer, idle_factors
from capmodel.proxies.learning.inputs import as_columns
from capmodel.proxies.learning.outcome import outcome, round_of
from capmodel.proxies.learning.pool import ScenarioSource, survey
from capmodel.proxies.learning.posterior import Posterior
from capmodel.proxies.learning.problem import LearningProblem, Learnt, Round
from capmodel.proxies.learning.proxy import Forecast, LearntProxy
from capmodel.proxies.learning.record import (
    BASE_REPEAT,
    GIVEN,
    REPEAT,
    Batch,
    Journal,
    MemoryJournal,
    Plan,
    RunRecord,
    nudged,
)
from capmodel.proxies.learning.schedule import Schedule
from capmodel.proxies.learning.stopping import STALLED, StoppingRule
from capmodel.proxies.learning.trainer import Trainer
from capmodel.streams import stream


@dataclass(frozen=True)
class LearningRequest:
    """One round's heavy runs; or, with the number 0, scenarios that were paid for before."""

    round: int
    columns: dict[str, Array]
    rows: Array  # positions among the scenarios, or −1 for any other
    expected: Forecast | None  # of the model's total


def learn(
    scenarios: ScenarioSource,
    value: Callable[[LearningRequest], Columns],
    problem: LearningProblem,
    budget: Budget = Budget(),  # noqa: B008
    *,
    journal: Callable[[str], Journal] = lambda _: MemoryJournal(),
    workers: Pool | None = None,
    progress: Callable[[Round], None] = lambda _: None,
) -> Learnt:
    """The figures of these scenarios, from few heavy runs.

    `journal` is given the scenarios' fingerprint.
    """
    import scipy.linalg  # noqa: F401  Its BLAS must be loaded to be limited: more threads sum in another order.

    with threadpool_limits(1):
        learner = Learner(scenarios, problem, budget.runs, journal, workers or Pool(), progress)
        settle(learner, value, learner.journal.left(budget))
        return learner.outcome()


class Learner:
    """A strategy for `settle`."""

    def __init__(
        self,
        scenarios: ScenarioSource,
        problem: LearningProblem,
        cap: int | None,
        journal: Callable[[str], Journal],
        workers: Pool,
        progress: Callable[[Round], None],
    ) -> None:
        self._problem, self._constants, self._progress = problem, problem.constants, progress
        self._pool = pool = survey(scenarios, problem.factors, problem.main.measure.weights, problem.watch)
        sample = pool.sample(SAMPLE, problem.seed)
        self._sample, self._sample_members = sample.take(np.arange(len(sample))), pool.find(sample.rows)[1]
        self._explorer = Explorer(sample)
        prior = "learnt" if isinstance(problem.prior, LearntProxy) else None if problem.prior is None else "guide"
        self._schedule = Schedule(problem, len(pool), len(pool.factors), cap, self._explorer.watches, prior)
        self._trainer = Trainer(problem, pool.factors, self._sample, self._stream("probes", 0), workers)
        self._posterior = Posterior(pool, problem, self._trainer, workers)
        self._designer = Designer(
            problem, pool, self._sample, self._sample_members, self._explorer, self._trainer, self._posterior
        )
        self._record = RunRecord()
        self._assessor = Assessor(pool, problem, self._posterior, self._trainer, self._record)
        self._rule = StoppingRule(problem, self._schedule)
        self.journal = journal(pool.fingerprint())
        self._replay = list(self.journal.batches())
        self._rounds: list[Round] = []
        self._standing: Standing | None = None
        self._idle: tuple[int, ...] = ()
        self._clear = 0  # runs beside anomalous regions since the last surprise
        self._looked_elsewhere = False
        self._stopped = ""

    def ask(self, left: Budget) -> Asked[LearningRequest] | None:
        if self._replay:
            batch = self._replay.pop(0)
            if batch.number:
                self._plan_design(batch, self._design(batch.plan).probabilities)
            return Asked(self._request(batch), 0, 0)
        if self._standing:
            self._stopped = self._rule.reason(self._standing, len(self._record), left, self.journal.finished()) or ""
        if not self._stopped and (given := self._paid_elsewhere()):
            self.journal.write(given)
            return Asked(self._request(given), 0, 0)
        if not self._stopped and len(batch := self._draw(left)):
            self.journal.write(batch)
            return Asked(self._request(batch), len(batch))
        self._stopped = self._stopped or STALLED
        self.journal.finish(self._stopped)
        return None

    def tell(self, results: Columns) -> None:
        batch, record, trainer = self._batch, self._record, self._trainer
        record.add(batch, results, self._expected[0] if self._expected else None)
        valuation, surprises = record.valuations[-1], np.zeros(len(batch), dtype=bool)
        if self._expected:
            surprises = trainer.score(self._expected, valuation)
        record.surprises.append(surprises)
        self._clear = 0 if surprises.any() else self._clear + int((batch.reasons == "mapping").sum())
        self._count_exploring(batch.plan)
        trainer.refit(record)
        self._assessor.tell(batch, trainer.noise.less_offset(valuation))
        self._posterior.record(batch.members[batch.members >= 0], take(valuation, batch.members >= 0))
        self._assessor.note_tested()
        self._posterior.refresh()
        least_effect = self._constants.idle_effect * trainer.spread
        self._idle = idle_factors(self._component_values, self._sample[:20_000], least_effect)
        standing = self._assess()
        if self._rule.is_settled(standing) and not self._posterior.fresh:
            self._posterior.refresh(whole=True)
            standing = self._assess()
        self._standing = standing
        self._rule.note(standing, len(record))
        self._rounds.append(round_of(standing, record, self._problem))
        self._progress(self._rounds[-1])

    def outcome(self) -> Learnt:
        if not self._posterior.fresh:
            self._posterior.refresh(whole=True)
        standing = self._assess()
        warnings = self._rule.warnings(standing, self._stopped, self._rounds[-1].explored)
        return outcome(
            self._assessor.concluded(standing),
            self._pool,
            self._problem,
            self._posterior,
            self._trainer,
            self._record,
            self._rounds,
            self._stopped,
            self._explorer.missed(),
            self._idle,
            warnings,
        )

    def _assess(self) -> Standing:
        explored = not self._schedule.owed(idle=bool(self._idle))
        return self._assessor.standing(explored=explored, mapped=not self._mapping_runs())

    def _component_values(self, values: Array) -> Array:
        points = self._trainer.inputs(values)
        return np.array([model.value(points) for model in self._trainer.proxy.models])

    def _mapping_runs(self) -> int:
        """A region is mapped once enough of its likeliest neighbours in a row have held no surprise."""
        if not (outliers := self._trainer.outliers):
            return 0
        return max(int(np.clip(3 * outliers, *self._constants.mapping_runs)) - self._clear, 0)

    def _stream(self, purpose: str, number: int) -> np.random.Generator:
        return stream(self._problem.seed, "learning", purpose, number)

    def _paid_elsewhere(self) -> Batch | None:
        """Looked for once, before the first new round."""
        if self._looked_elsewhere:
            return None
        self._looked_elsewhere = True
        values, exploring = self.journal.paid_elsewhere()
        if not len(values):
            return None
        count, members = len(values), self._pool.members_with(values)
        return Batch(0, Plan(count, exploring), values, members, np.full(count, np.nan), np.full(count, GIVEN))

    def _draw(self, left: Budget) -> Batch:
        """The round's runs are its sample, and the nudged copies that test for noise or measure it in the base."""
        number, plan = self._record.rounds + 1, self._plan(left)
        if repeats := self._repeats(plan.size) if number == 1 else 0:
            plan = replace(plan, size=plan.size - repeats, census=False)
        of_base = self._base_copies(plan.size)
        if len(of_base):
            plan = plan.smaller_by(len(of_base))
        design, rng = self._design(plan), self._stream("choice", number)
        members = design.draw(plan.size, rng)
        values = self._pool.take(members)
        copies = nudged(values[rng.permutation(len(members))[:repeats]], self._sample)
        why = np.repeat([REPEAT, BASE_REPEAT], [len(copies), len(of_base)])
        batch = Batch(
            number,
            plan,
            np.vstack([values, copies, of_base]),
            np.append(members, np.full(len(why), -1)),
            np.append(design.probabilities[members], np.full(len(why), np.nan)),
            np.append(design.names[design.reasons[members]], why),
        )
        self._plan_design(batch, design.probabilities)
        return batch

    def _plan(self, left: Budget) -> Plan:
        spent = len(self._record)
        if self._standing is None or spent < self._schedule.fewest:
            self._schedule.require_room(left if self._standing is None else Budget())
            return self._schedule.first(left)
        undecided = self._standing.undecided_among(self._rule.waiting(self._standing))
        return self._schedule.next(spent, left, int(undecided.sum()), self._mapping_runs(), idle=bool(self._idle))

    def _repeats(self, size: int) -> int:
        """Of a first round of this size. There are none at the cost of valuing every scenario."""
        if (self._record.originals() >= 0).any() or not len(nudged(self._sample[:1], self._sample)):
            return 0
        spare = size - len(self._pool) if size >= len(self._pool) else size
        return min(self._constants.repeats, size // 12, spare)

    def _base_copies(self, size: int) -> Array:
        """Under fresh noise, the copies that bring the base scenario up to its share, in a round of this size."""
        base, noise = self._problem.base, self._trainer.noise
        if base is None or not noise.fresh or self._standing is None:
            return self._sample[:0]
        runs = size + sum(len(batch) for batch in self._record.batches if batch.number)
        wanted = min(self._constants.base_share * runs, noise.base_runs_for(self._standing.figures[0].margin))
        count = int(np.clip(round(wanted) - noise.base_runs, 0, size // 2))
        made = int(self._record.is_copy_of(base.values).sum())
        return nudged(np.tile(base.values, (count, 1)), self._sample, made + 1 + np.arange(count))

    def _design(self, plan: Plan) -> Design:
        if plan.explores and IDLE_ENDS in plan.exploring and self._idle:
            self._explorer.suspect(self._idle)
        return self._designer.design(plan, self._standing, self._rule.waiting(self._standing) if self._standing else [])

    def _count_exploring(self, plan: Plan) -> None:
        if plan.explores:
            self._explorer.effort += self._explorer.intensities(plan.exploring)[0]
        self._explorer.effort[self._posterior.valued[self._sample_members]] += 1
        self._schedule.count(plan)

    def _plan_design(self, batch: Batch, probabilities: Array) -> None:
        if self._standing is not None:
            self._assessor.plan(batch, probabilities)

    def _request(self, batch: Batch) -> LearningRequest:
        self._batch = batch
        self._expected = self._trainer.forecasts(batch.values) if self._standing and batch.number else []
        total = self._expected[self._trainer.functions.index(None)] if self._expected else None
        rows = np.where(batch.members < 0, -1, self._pool.rows[batch.members])
        return LearningRequest(batch.number, as_columns(batch.values, self._pool.factors), rows, total)
