"""Works out the position after each move, on the best footing that the config allows."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import TypeVar

import numpy as np

from capmodel.capital.balance.position import GroupLosses
from capmodel.capital.balance.sheet import BalanceSheet, valuation_of
from capmodel.capital.settling import Budget
from capmodel.commands.bound import BoundResult, BoundSettings
from capmodel.commands.target_exact.settings import TargetSettings
from capmodel.commands.true_up import with_true_ups
from capmodel.commands.what_if.confirming import FEWEST_RUNS, MOST_RUNS, TOLERANCE, confirm
from capmodel.commands.what_if.moved import MovedScenarios, Outcome
from capmodel.commands.what_if.result import MoveFigures, WhatIfResult
from capmodel.commands.what_if.settings import WhatIfSettings
from capmodel.commands.what_if.valuing import Extrapolation, by_heavy_runs, by_proxy, for_moved_scenarios
from capmodel.engine.balance import funded_balance
from capmodel.engine.context import Context
from capmodel.engine.graph import BOUNDS, PROXY
from capmodel.engine.group_bounds import GroupBounds
from capmodel.errors import InputError, WaitingForResults, located
from capmodel.files.store.parquet import StoredTable, from_rows, write_table
from capmodel.proxies.cheap_loss import CheapLoss
from capmodel.proxies.learning.fit import Course
from capmodel.proxies.learning.group import problem_for, saved_position
from capmodel.proxies.watch import watched
from capmodel.report.results.capital import BOUNDS_IN_WORDS
from capmodel.report.results.solvency import Solvency
from capmodel.risks.domain import Domain

T = TypeVar("T")
Row = tuple[MoveFigures, Solvency, list[str]]

# With more than this share of the scenarios around the SCR beyond what the proxy has seen, there is a warning.
_MOST_OUTSIDE = 0.1
_LEARNED = "a 95% interval, learnt from heavy runs on the moved scenarios, which could miss a rare trigger"


def compute(context: Context, out: Path) -> WhatIfResult:
    settings = context.settings.section(WhatIfSettings)
    assert settings is not None
    sheet = context.assumptions.balance
    # Today's own funds may be still to come from a hand-off. The moves' requests then go out beside that one.
    with suppress(WaitingForResults):
        sheet = funded_balance(context)[0]
    sheet = with_true_ups(sheet, context)
    warnings: list[str] = []
    moves = {
        name: MovedScenarios(context.upstream.scenarios, context.assumptions.factors.base, move)
        for name, move in settings.moves.items()
    }
    if not context.settings.proxy_source:
        rows = _each(context, moves, partial(_exactly, context, sheet))
    else:
        course, warnings = _confirming(context, moving(settings))
        proxy, bounds = _proxy_and_bounds(context)
        rows = _each(context, moves, partial(_from_proxy, context, sheet, proxy, bounds, course))
    funded_balance(context)  # waits for them, if the moves had nothing else to wait for
    warnings += _idle_factors(context, settings)
    figures = [each for each, _, _ in rows]
    write_table(out / "results.parquet", from_rows([each.to_row() for each in figures]))
    if sheet.entities:
        entities = [{"name": move.name} | each.to_row() for move, solvency, _ in rows for each in solvency.entities]
        write_table(out / "entities.parquet", from_rows(entities))
    warnings += [f"{move.name}: {each}." for move, _, of_move in rows for each in of_move]
    return WhatIfResult(moves=figures, heavy_runs=sum(each.heavy_runs for each in figures), warnings=warnings)


def _each(context: Context, moves: Mapping[str, MovedScenarios], work: Callable[[str, MovedScenarios], T]) -> list[T]:
    """Every move makes its request before any waits, so that all share a hand-off's trips."""
    done, waiting = [], None
    for name, moved in moves.items():
        try:
            with located(context.where("what_if", name)):
                done.append(work(name, moved))
        except WaitingForResults as request:
            waiting = request
    if waiting:
        raise waiting
    return done


def _row(name: str, outcome: Outcome, basis: str, rests_on: str, outside: float, runs: int, warnings: list[str]) -> Row:
    return MoveFigures.of(name, outcome, basis, rests_on, outside, runs), Solvency.of(outcome.position), warnings


def _exactly(context: Context, sheet: BalanceSheet, name: str, moved: MovedScenarios) -> Row:
    outcome = by_heavy_runs(moved, sheet, context.assumptions.measure, context.models.heavy)
    return _row(name, outcome, "exact", "none: every moved scenario was valued", math.nan, moved.count + 1, [])


def _from_proxy(
    context: Context,
    sheet: BalanceSheet,
    proxy: CheapLoss,
    bounds: GroupBounds,
    course: Course | None,
    name: str,
    moved: MovedScenarios,
) -> Row:
    measure, fitted = context.assumptions.measure, context.upstream.proxy_result
    read = course.problem.factors if course else proxy.factors
    still = not any(moved.move.get(factor) for factor in read or moved.names)
    if still and fitted.settled:
        nothing = {column: np.zeros(1) for column in valuation_of(proxy.estimate(moved.start))}
        position = saved_position(sheet, measure, context.upstream.losses(PROXY), fitted.settled)
        outcome = Outcome(sheet, GroupLosses.exactly(sheet, nothing), position)
        return _row(name, outcome, "confirmed", "the run's own figures, since the move changes no loss", 0.0, 0, [])
    noise = fitted.settled.noise_effect if fitted.settled else None
    outcome, outside = by_proxy(moved, sheet, measure, proxy, bounds, noise.of_a_difference if noise else 0.0)
    warnings = []
    if course and not still and (short := _short_of(context, moved)):
        warnings.append(
            f"what this folder has asked for already leaves nothing of `spend.{short}` to confirm it. Raise that"
        )
    if course is None or still or warnings:
        kind = str(context.upstream.capital(BOUNDS).bounds)
        rests_on = f"the proxy's bounds, which are {BOUNDS_IN_WORDS.get(kind, kind)}"
        return _row(name, outcome, "proxy", rests_on, outside.share, 0, [*warnings, *_beyond_the_proxy(outside)])
    del outcome
    guess = valuation_of(proxy.estimate(moved.start))
    found = confirm(context.fit_context, replace(course, scenarios=moved), moved, sheet, guess)
    warnings = [each.rstrip(".") for each in found.warnings if each not in (fitted.warnings or ())]
    return _row(name, found.outcome, "confirmed", _LEARNED, outside.share, found.runs, warnings)


def _short_of(context: Context, moved: MovedScenarios) -> str | None:
    """Which cap, if any, has no room for a move that has not been begun."""
    room = context.room()
    if not context.models.further_runs(moved.start):
        return None
    return "trips" if room.trips == 0 else "runs" if room.runs is not None and room.runs < FEWEST_RUNS else None


def _beyond_the_proxy(outside: Extrapolation) -> Iterator[str]:
    places = []
    if outside.start:
        places.append("the moved base scenario")
    if outside.share > _MOST_OUTSIDE:
        places.append(f"{outside.share:.0%} of the scenarios around its SCR")
    if places:
        yield (
            f"the move leaves what the proxy has seen, in {' and '.join(places)}, so its figures may be far out. "
            "Heavy runs under `spend` would confirm them"
        )


def _proxy_and_bounds(context: Context) -> tuple[CheapLoss, GroupBounds]:
    proxy, source = context.upstream.proxy, context.settings.proxy_source
    assert source is not None
    if (read := source.loss_reads(proxy, context.assumptions.factors)) is None:
        raise InputError(
            f"{context.where('what_if')}: the proxy's loss is a column of imported results, which no move can change. "
            "Give a proxy that is a function of the factors."
        )
    prudence = BoundResult.from_summary(context.upstream.summary(BOUNDS)).prudence
    method = context.settings.section_or_default(BoundSettings).method
    seen = cache(partial(_range_of, context.upstream.scenarios, proxy.factors))
    bounds_move = context.assumptions.scenarios.table is None or set(proxy.factors) <= set(read)
    cheap = CheapLoss.of_proxy(proxy, method=method, prudence=prudence)
    return for_moved_scenarios(cheap, seen, bounds_move=bounds_move), GroupBounds.of_run(context, prudence)


def _range_of(stored: StoredTable, factors: tuple[str, ...]) -> Domain:
    return Domain({name: Domain.around(stored.read([name])).ranges[name] for name in factors})


def _confirming(context: Context, moves: int) -> tuple[Course | None, list[str]]:
    """How each move is learnt, if heavy runs are to confirm them; and if they cannot, why."""
    if not (moves and wants_confirming(context)):
        return None, []
    budget, settings, proxy = context.budget, context.settings, context.upstream.proxy
    runs = (MOST_RUNS * moves if budget.runs is None else budget.runs) // moves
    if runs < FEWEST_RUNS or budget.trips == 0:
        short = "trips" if budget.trips == 0 else "runs"
        return None, [f"`spend.{short}` leaves too little to confirm the moves by heavy runs. Raise it."]
    factors = context.models.model.factors or tuple(context.assumptions.factors.base)
    section, regions = "proxy", settings.fitting.watch
    if not settings.fitting.settles:
        section, regions = "target_exact", settings.section_or_default(TargetSettings).watch
    problem = replace(
        problem_for(context.assumptions.balance, context.assumptions.measure),
        factors=factors,
        tolerance=settings.fitting.tolerance or TOLERANCE,
        watch=watched(dict(regions), factors, partial(context.where, section, "watch")),
        prior=proxy if set(proxy.factors) <= set(factors) else None,
        same_model=settings.fitting.settles,
        seed=settings.seed,
    )
    # One run of each move's is its base scenario.
    return Course(problem, context.upstream.scenarios, Budget(runs - 1, budget.trips), dict(regions)), []


def moving(settings: WhatIfSettings | None) -> int:
    """How many of the moves move anything. The others cost no heavy run."""
    return sum(any(move.values()) for move in settings.moves.values()) if settings else 0


def wants_confirming(context: Context) -> bool:
    return context.settings.spend is not None and context.settings.has_exact_model


def _idle_factors(context: Context, settings: WhatIfSettings) -> list[str]:
    proxied = context.settings.proxy_source is not None
    read = (context.upstream.proxy.factors if proxied else context.models.model.factors) or tuple(
        context.assumptions.factors.base
    )
    return [
        f"{name}: moves '{factor}', which the {'proxy' if proxied else 'model'} does not read."
        for name, move in settings.moves.items()
        for factor in move
        if factor not in read
    ]
