"""Runs each step's config in a folder of its own, on one ledger, and writes their differences."""

import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from capmodel.arrays import Array, Columns, concatenate, length
from capmodel.commands import catalogue
from capmodel.commands.change.figures import ATTRIBUTE, grouped_alike, part_rows, step_figures
from capmodel.commands.change.opening import earlier_run
from capmodel.commands.change.plan import PlannedStep, Planner
from capmodel.commands.change.result import ChangeResult
from capmodel.commands.change.settings import ChangeSettings
from capmodel.commands.change.steps import route
from capmodel.engine.context import Context
from capmodel.engine.graph import LOSSES
from capmodel.engine.overview import Overview
from capmodel.engine.runner import execute
from capmodel.engine.settings import Config
from capmodel.engine.spending import valued_keys
from capmodel.errors import InputError, Problems, WaitingForResults, located, some
from capmodel.files.store.files import csv_text, write_atomically
from capmodel.files.store.parquet import from_rows, write_table
from capmodel.parallel import Pool

log = logging.getLogger(__name__)

_REGROUPED = (
    "the run before this step was not split by the same categories, so their changes are left empty. Run `attribute` "
    "on the earlier config with today's `categories`."
)


@dataclass(frozen=True)
class ChangePlan:
    old: Config
    earlier: Overview | None  # its run, if that was found
    planner: Planner
    legs: Sequence[PlannedStep]


def plan_journey(context: Context) -> ChangePlan:
    """Every step's config and tables are checked here, before any heavy run."""
    new, settings = context.config, context.settings.section(ChangeSettings)
    assert settings is not None
    old = catalogue().load(settings.earlier)
    _require_comparable(old, new)
    earlier = earlier_run(old, new, settings, catalogue())
    planner = Planner(new, context.out, lambda contents: catalogue().validate(new.path, contents))
    legs = planner.legs(route(old, new, settings), opened=earlier is not None)
    cap, problems = context.settings.spend.runs if context.settings.spend else None, Problems()
    for leg in legs[earlier is not None :]:
        with problems.caught():
            config = planner.config(leg, None, _share(cap, leg, legs))
            with located(f"at the step '{leg.stop.name}'"):
                step = catalogue().context(config, leg.folder, context.pool)
                _command(step)
                _ = (
                    step.assumptions.factors,
                    step.models.model if config.settings.model else None,
                    step.spending.budgets,
                )
    problems.raise_any()
    return ChangePlan(old, earlier, planner, legs)


def _require_comparable(old: Config, new: Config) -> None:
    where, units = new.document.where("change", "from"), (old.settings.unit, new.settings.unit)
    if old.path.resolve() == new.path.resolve():
        raise InputError(f"{where}: is this config itself. Give the earlier one.")
    if all(units) and units[0] != units[1]:
        raise InputError(
            f"{where}: {old.path.name} is in {units[0]} and this config in {units[1]}, so their figures cannot be "
            "subtracted. Restate the earlier one, or spell the unit alike in both."
        )


def _share(runs: int | None, leg: PlannedStep, among: Sequence[PlannedStep]) -> int | None:
    return None if runs is None else max(1, int(runs * leg.weight / sum(each.weight for each in among)))


def _command(step: Context) -> str:
    """The stage that gives its SCR; or `attribute`, if it has categories."""
    if "mlmc-scr" in step.graph.asked_of_run():
        return "mlmc-scr"
    if (stage := step.graph.provider(LOSSES)) is None:
        raise InputError(f"{step.where()}: gives no SCR. It needs {step.settings.needs_losses[1]}.")
    return ATTRIBUTE if step.config.document.contents.get("categories") else stage


def compute(context: Context, out: Path) -> ChangeResult:
    journey = plan_journey(context)
    if journey.earlier and not context.settings.ledger:
        _borrow_results(journey.earlier.run.path / "ledger", context.out / "ledger")
    spend = context.settings.spend
    runs, counts = _run_legs(journey, spend.runs if spend else None, context.pool)
    parts: list[dict[str, Any]] = []
    warned: dict[str, list[str]] = {}  # the steps that gave each warning
    steps, failures = [], []
    for leg, before, after, count in zip(journey.legs, [None, *runs], runs, counts, strict=False):
        name = leg.stop.name
        steps.append(step_figures(name, leg.stop.keys, count, before, after))
        parts += part_rows(name, before, after)
        if before is not None and not grouped_alike(before, after):
            warned.setdefault(_REGROUPED, []).append(name)
        if after is not journey.earlier:
            for warning in after.warnings:
                warned.setdefault(warning, []).append(name)
            failures += [f"{name}: {each}" for each in after.failures]
    write_table(out / "steps.parquet", from_rows([each.to_row() for each in steps]))
    if parts:
        write_table(out / "parts.parquet", from_rows(parts))
    date = journey.old.settings.valuation_date
    return ChangeResult(
        opening_scr=steps[0].scr,
        closing_scr=steps[-1].scr,
        earlier_date=str(date) if date else None,
        opening_from=str(journey.earlier.run.path) if journey.earlier else None,
        steps=steps,
        heavy_runs=sum(counts),
        warnings=_gathered(warned),
        failures=failures,
    )


def _gathered(warned: Mapping[str, Sequence[str]]) -> list[str]:
    """Warnings that differ only in their counts are said once, in the words of the first step to give one."""
    alike: dict[str, list[str]] = {}
    for warning in warned:
        alike.setdefault(re.sub(r"(?<= )\d[\d,]*(?= [a-z])", "", warning), []).append(warning)
    said = []
    for first, *others in alike.values():
        steps = [name for each in others for name in warned[each]]
        said.append(
            f"{some(warned[first])}: {first}" + (f" Likewise, with other counts: {some(steps)}." if steps else "")
        )
    return said


def _borrow_results(source: Path, ledger: Path) -> None:
    """Whatever the earlier run paid for is not paid for again. Its files are named by their contents."""
    for file in source.rglob("[!.]*") if source.resolve() != ledger.resolve() else ():
        if file.is_file() and not (copy := ledger / file.relative_to(source)).exists():
            copy.parent.mkdir(parents=True, exist_ok=True)
            write_atomically(copy, file.read_bytes())


def _run_legs(journey: ChangePlan, cap: int | None, pool: Pool) -> tuple[list[Overview], list[int]]:
    """Each step's run, and the heavy runs that it added. What one leaves of its share goes to those after it."""
    planner, legs = journey.planner, journey.legs
    runs, counts = ([journey.earlier], [0]) if journey.earlier else ([], [])
    seen: dict[str, Array] = {}  # by the model's identity, the scenarios that earlier steps valued
    waiting: dict[str, tuple[WaitingForResults, Columns | None]] = {}
    for at in range(len(runs), len(legs)):
        leg = legs[at]
        if planner.together:
            start, share = journey.earlier, _share(cap, leg, legs)
        else:
            start, share = runs[-1] if runs else None, _share(cap and cap - sum(counts), leg, legs[at:])
        log.info(f"step {at} of {len(legs) - 1}: {leg.stop.name}")
        step = catalogue().context(planner.config(leg, start, share), leg.folder, pool)
        try:
            whole = _execute(step)
        except WaitingForResults as request:
            waiting[leg.stop.name] = request, step.models.exact_model.waiting()
            continue
        keys, unkeyed = valued_keys(whole.run, {stage: each.heavy_runs or 0 for stage, each in whole.results.items()})
        identity = step.models.identity if step.settings.model else ""
        earlier = seen.get(identity, keys[:0])
        seen[identity] = np.union1d(earlier, keys)
        runs.append(whole)
        counts.append(len(seen[identity]) - len(earlier) + unkeyed)
    _stop_if_waiting(planner.out / "waiting.csv", waiting)
    return runs, counts


def _execute(step: Context) -> Overview:
    if step.settings.has_exact_model:
        step.models.heavy.before_running = None  # that the model has changed is no news here
    step.says_warnings = False  # they are gathered, so that one which every step gives is said once
    return execute(catalogue(), step, _command(step))


def _stop_if_waiting(listing: Path, waiting: Mapping[str, tuple[WaitingForResults, Columns | None]]) -> None:
    if not waiting:
        listing.unlink(missing_ok=True)
        return
    parts = [dict(each) for _, each in waiting.values() if each]
    names = dict.fromkeys(name for part in parts for name in part)
    filled = [{name: part.get(name, np.full(length(part), "")).astype(object) for name in names} for part in parts]
    write_atomically(listing, csv_text(concatenate(filled)))
    raise WaitingForResults("\n".join(f"{name}: {request}" for name, (request, _) in waiting.items()))
