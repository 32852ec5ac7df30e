"""Runs the learner against the heavy model, within what the run folder may still spend, and writes its record."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from capmodel.arrays import COMPONENT, Array, Columns
from capmodel.capital.figures import Bounded
from capmodel.capital.settling import Budget
from capmodel.files.store.files import json_text
from capmodel.files.store.parquet import from_rows, write_table
from capmodel.proxies.base import FitContext
from capmodel.proxies.learning.journal import FolderJournal
from capmodel.proxies.learning.learner import LearningRequest, learn
from capmodel.proxies.learning.pool import ScenarioSource
from capmodel.proxies.learning.problem import LearningProblem, Learnt, Round
from capmodel.proxies.learning.proxy import infinite
from capmodel.proxies.learning.record import BASE_REPEAT, REPEAT
from capmodel.proxies.learning.result import LearningResult
from capmodel.report.results.group import MODEL_LOSS
from capmodel.report.results.settled import SavedNoise, SavedTarget, Settled
from capmodel.report.wording import between, number

log = logging.getLogger(__name__)

_RESTS_ON = "the learnt errors holding in every scenario that was not valued: statistical, and not proved"


@dataclass(frozen=True)
class Course:
    """A problem, as one stage of a run folder sets it."""

    problem: LearningProblem
    scenarios: ScenarioSource
    share: Budget
    aim: Any  # plain data that differs if whatever guides the search does: the prior, and the watched regions
    ids: Array | None = None  # of the scenarios, if they are the run's own
    borrowed: Sequence[Columns] = ()  # scenarios that a prior valued on this same model


def run_course(
    context: FitContext,
    course: Course,
    around: Callable[[Callable[..., Columns]], Callable[..., Columns]] = lambda value: value,
) -> Learnt:
    """`around` may wrap the function that values scenarios, given their ids and what is expected of them."""
    problem, models, sheet = course.problem, context.models, context.assumptions.balance
    heavy, account = models.heavy, models.account
    check = models.observer.component_check
    value = around(lambda *arguments: check.value(heavy, *arguments))
    measures = [(each.measure.level, each.measure.estimator.runs()) for each in problem.targets]
    entities = [(each.name, each.components, each.share, each.ring_fenced, each.diversify) for each in sheet.entities]
    aim = [problem.seed, measures, entities, course.aim]
    if (main := problem.main.measure).shortfall or main.less_mean:
        aim.append([main.shortfall, main.less_mean])
    caps = [asdict(course.share), problem.tolerance]
    journal = FolderJournal(
        account, heavy, problem.factors or (), aim, caps, context.run.room(), models.by_hand, course.borrowed
    )

    def valued(request: LearningRequest) -> Columns:
        if not request.round:
            with account.borrowing():
                return check.value(heavy, request.columns)
        total = request.expected
        expected = None if total is None else Bounded(*map(infinite, (total.value, total.lower, total.upper)))
        return value(request.columns, labels(course.ids, request.rows), expected)

    def show(done: Round) -> None:
        step = f"round {done.number}" if done.number else "paid for before"
        log.info(f"  {step}: {done.runs:,} heavy runs; {number(done.scr)} ({between(done.lower, done.upper)})")

    return learn(
        course.scenarios,
        valued,
        problem,
        course.share,
        journal=lambda pool: replace(journal, pool=pool),
        workers=context.workers,
        progress=show,
    )


def labels(ids: Array | None, rows: Array) -> Array:
    """Any scenario that is not one of the run's, such as a nudged repeat, is numbered from −1 down."""
    others = rows < 0 if ids is not None else np.ones(len(rows), dtype=bool)
    numbers = -np.cumsum(others.astype(int))
    if ids is None:
        return numbers
    return np.where(others, numbers if ids.dtype.kind == "i" else numbers.astype(str).astype(object), ids[rows])


def written_up(out: Path, course: Course, learnt: Learnt, *, grouped: bool) -> LearningResult:
    """Write the tables, and return the figures."""
    ids, record = course.ids, learnt.record
    assert ids is not None
    components = {name: values for name, values in learnt.valuation.items() if name.startswith(COMPONENT)}
    components |= {MODEL_LOSS: learnt.valuation["loss"]} if grouped else {}
    write_table(out / "losses.parquet", {"scenario": ids, **vars(learnt.losses), **components, "valued": learnt.valued})
    rounds = [asdict(each) for each in learnt.rounds]
    write_table(out / "rounds.parquet", from_rows([{"round": row.pop("number"), **row} for row in rounds]))
    slack = 1e-9 * np.abs(np.nan_to_num(record["result"], posinf=0))
    violated = (record["result"] < record["lower"] - slack) | (record["result"] > record["upper"] + slack)
    explored = np.char.startswith(record["reason"].astype(str), "exploring")
    write_table(
        out / "valued.parquet",
        {
            "scenario": labels(ids, record["row"]),
            "round": record["round"],
            "audit": explored,
            "loss": record["result"],
            "proxy": record["predicted"],
            "lower": record["lower"],
            "upper": record["upper"],
            "violated": violated,
            "sd": record["sd"],
            "reason": record["reason"],
            "chance": np.where(explored, record["probability"], np.nan),
            "surprise": record["surprise"],
            "probability": record["probability"],
        },
    )
    if design := dict(learnt.design):
        write_table(out / "design.parquet", {"scenario": ids[design.pop("row")], **design})
        write_table(out / "design_counts.parquet", learnt.design_counts)
    (out / "constants.json").write_text(json_text(asdict(course.problem.constants)), encoding="utf-8")
    predicted = np.isfinite(record["sd"]) & ~np.isin(record["reason"], [REPEAT, BASE_REPEAT])
    settled = Settled(
        scr=learnt.figure.value,
        scr_lower=learnt.figure.lower,
        scr_upper=learnt.figure.upper,
        exact=learnt.figure.exact,
        exact_rests_on=_RESTS_ON,
        interval_basis=learnt.basis,
        stopped=learnt.stopped,
        rounds=int(record["round"].max()),
        explored_runs=int(explored.sum()),
        surprises=int(record["surprise"].sum()),
        surprises_unmapped=min(learnt.unmapped, int(record["surprise"].sum())),
        noise=learnt.noise,
        noise_effect=SavedNoise(**asdict(learnt.noise_effect)) if learnt.noise_effect else None,
        missed_anywhere=learnt.missed["anywhere"],
        missed_at_the_ends=learnt.missed.get("principal ends"),
        targets={key: SavedTarget.of(each) for key, each in learnt.further.items()} or None,
        shortfall=SavedTarget.of(learnt.shortfall),
    )
    return LearningResult(
        method="learning",
        bounds="learned",
        heavy_runs=learnt.runs,
        settled=settled,
        predicted_runs=int(predicted.sum()),
        within_bounds=float(1 - violated[predicted].mean()) if predicted.any() else np.nan,
        regions_missed=learnt.missed,
        warnings=list(learnt.warnings),
    )
