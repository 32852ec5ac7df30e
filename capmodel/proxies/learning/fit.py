"""Runs the learner against the heavy model, and writes its record."""

import logging
from dataclasses import asdict
from pathlib import Path

import numpy as np

from capmodel.arrays import COMPONENT, Array
from capmodel.capital.balance.sheet import BalanceSheet
from capmodel.capital.bounds import Proxy
from capmodel.files.store.parquet import from_rows, write_table
from capmodel.models.protocols import Valuation
from capmodel.proxies.base import FitContext
from capmodel.proxies.learning import Learned, Options, Request, Round, learn
from capmodel.proxies.learning.result import LearningResult
from capmodel.report.results.group import MODEL_LOSS
from capmodel.report.results.settled import SavedTarget, Settled
from capmodel.report.wording import between, number

log = logging.getLogger(__name__)

_RESTS_ON = "the learnt errors holding in every scenario that was not valued: statistical, and not proved"
_NOISY_BASE = (
    "The base scenario was valued once, so its noise shifts own funds, every loss and the SCR alike. The interval "
    "leaves that out."
)


def fit_learning(context: FitContext, options: Options, out: Path) -> tuple[Proxy, LearningResult]:
    stored, heavy = context.run.upstream.scenarios, context.models.heavy
    ids = stored.column("scenario")
    figure = _figure(context.assumptions.balance)

    def value(request: Request) -> Valuation:
        return context.models.observer.component_check.value(heavy, request.columns, _labels(ids, request.rows))

    def show(done: Round) -> None:
        interval = between(done.lower, done.upper)
        log.info(f"  round {done.number}: {done.runs:,} heavy runs; {figure} {number(done.scr)} ({interval})")

    learned = learn(stored, value, context.assumptions.measure, options, progress=show)
    _write_tables(out, learned, ids, grouped=bool(context.assumptions.balance.entities))
    return learned.proxy, _result(learned, figure, [_NOISY_BASE] if learned.noise and heavy.extras else [])


def _figure(sheet: BalanceSheet) -> str:
    """What the learner's main figure is."""
    if sheet.undiversified:
        return "diversified SCR before tax" if sheet.tax.rate else "diversified SCR"
    return "SCR before tax" if sheet.tax.rate else "SCR"


def _labels(ids: Array, rows: Array) -> Array:
    """A nudged repeat, which tests for noise, is no scenario of the run's, and is numbered from −1 down."""
    repeats = -np.cumsum((rows < 0).astype(int))
    return np.where(rows < 0, repeats if ids.dtype.kind == "i" else repeats.astype(str).astype(object), ids[rows])


def _write_tables(out: Path, learned: Learned, ids: Array, *, grouped: bool) -> None:
    components = {name: values for name, values in learned.valuation.items() if name.startswith(COMPONENT)}
    components |= {MODEL_LOSS: learned.valuation["loss"]} if grouped else {}
    write_table(
        out / "losses.parquet", {"scenario": ids, **vars(learned.losses), **components, "valued": learned.valued}
    )
    rounds = [asdict(each) for each in learned.rounds]
    write_table(out / "rounds.parquet", from_rows([{"round": row.pop("number"), **row} for row in rounds]))
    points = learned.points
    outside = (points["result"] < points["lower"]) | (points["result"] > points["upper"])
    record = {
        "scenario": _labels(ids, points["row"]),
        "round": points["round"],
        "audit": np.isfinite(points["chance"]),
        "loss": points["result"],
        "proxy": points["predicted"],
        "lower": points["lower"],
        "upper": points["upper"],
        "violated": outside,
    }
    write_table(
        out / "valued.parquet", record | {name: points[name] for name in ("sd", "reason", "chance", "surprise")}
    )


def _result(learned: Learned, figure: str, warnings: list[str]) -> LearningResult:
    points = learned.points
    predicted = np.isfinite(points["sd"])
    within = ((points["lower"] <= points["result"]) & (points["result"] <= points["upper"]))[predicted]
    settled = Settled(
        scr=learned.scr,
        scr_lower=learned.lower,
        scr_upper=learned.upper,
        exact=learned.exact,
        exact_rests_on=_RESTS_ON,
        stopped=learned.stopped,
        rounds=learned.trips,
        explored_runs=int(np.isfinite(points["chance"]).sum()),
        surprises=len(learned.surprises),
        surprises_unmapped=sum(not each.mapped for each in learned.surprises),
        noise=learned.noise,
        missed_anywhere=learned.missed["anywhere"],
        missed_at_the_ends=learned.missed.get("principal ends"),
        figure=None if figure == "SCR" else figure,
        targets={key: SavedTarget.of(each) for key, each in learned.targets.items()} or None,
    )
    return LearningResult(
        method="learning",
        bounds="learned",
        heavy_runs=learned.runs,
        settled=settled,
        predicted_runs=len(within),
        within_bounds=float(within.mean()) if len(within) else np.nan,
        regions_missed=learned.missed,
        warnings=[*learned.warnings, *warnings],
    )
