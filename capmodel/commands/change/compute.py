"""Runs the steps that can change a loss, each in its own folder; restates the others; and writes the differences."""

import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from capmodel.arrays import Array, Columns, concatenate, length
from capmodel.commands import catalogue
from capmodel.commands.change.figures import grouped_alike, part_rows, step_figures
from capmodel.commands.change.opening import earlier_run, measured_todays_true_up
from capmodel.commands.change.plan import PlannedStep, Planner
from capmodel.commands.change.reached import ATTRIBUTE, Reached
from capmodel.commands.change.result import ChangeResult
from capmodel.commands.change.settings import ChangeSettings
from capmodel.commands.change.steps import step_configs
from capmodel.commands.true_up import check_true_up, require_true_ups
from capmodel.engine.balance import check_balance, funded_balance
from capmodel.engine.context import Context
from capmodel.engine.graph import LOSSES
from capmodel.engine.history_of_requests import valued_keys
from capmodel.engine.overview import Overview
from capmodel.engine.runner import execute
from capmodel.engine.settings import Config
from capmodel.errors import InputError, Problems, WaitingForResults, located, some
from capmodel.files.config import tree
from capmodel.files.store.files import csv_text, write_atomically
from capmodel.files.store.parquet import from_rows, write_table
from capmodel.formula import Formula
from capmodel.parallel import Pool
from capmodel.report.results.base import Results
from capmodel.report.results.proxy import ProxyResult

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
    steps: Sequence[PlannedStep]


def plan_change(context: Context) -> ChangePlan:
    """Every step's config and tables are checked here, before any heavy run."""
    new, settings = context.config, context.settings.section(ChangeSettings)
    assert settings is not None
    old = catalogue().load(settings.earlier)
    _require_comparable(old, new)
    earlier = earlier_run(old, new, settings, catalogue())
    planner = Planner(new, context.out, lambda contents: catalogue().validate(new.path, contents))
    steps = planner.plan(
        step_configs(old, new, settings),
        opening_known=earlier is not None,
        opening_validated=earlier is not None
        and (old.settings.asks_for_true_up or measured_todays_true_up(earlier, new)),
    )
    cap, problems = context.settings.spend.runs if context.settings.spend else None, Problems()
    with problems.caught():
        for (section, region), fault in _unreadable_regions(context).items():
            raise InputError(f"{context.where(section, 'watch', region)}: {fault}")
    for step in steps if earlier is None else steps[1:]:
        with problems.caught():
            step_context = _context(planner, step, None, _share(cap, step, steps), context.pool)
            with located(f"at the step '{step.name}'"):
                _check_step(step, step_context)
    problems.raise_any()
    return ChangePlan(old, earlier, planner, steps)


def _check_step(step: PlannedStep, context: Context) -> None:
    check_balance(context)
    if step.restates:
        return
    _command(context)
    check_true_up(context)
    # Each of these is built, and so checked, on first use.
    _ = context.assumptions.factors, context.models.model if context.settings.model else None, context.spending.budgets


def _context(planner: Planner, step: PlannedStep, start: Overview | None, runs: int | None, pool: Pool) -> Context:
    """A step that lacks a risk goes without the watched regions that read it."""
    context = catalogue().context(planner.config(step, start, runs), step.folder, pool)
    with located(f"at the step '{step.name}'"):
        unreadable = _unreadable_regions(context)
    if not unreadable:
        return context
    return catalogue().context(planner.config(step, start, runs, unreadable), step.folder, pool)


def _unreadable_regions(context: Context) -> dict[tuple[str, str], str]:
    """By section and name, each watched region that reads a factor which this config's model lacks, and the fault."""
    found = {}
    for section in ("proxy", "target_exact") if context.settings.model else ():
        for name, text in (tree.get(context.config.document.contents, f"{section}.watch") or {}).items():
            factors = context.models.model.factors or tuple(context.assumptions.factors.base)
            try:
                Formula(text).columns(factors)
            except InputError as error:
                found[section, name] = str(error)
    return found


def _require_comparable(old: Config, new: Config) -> None:
    where, units = new.document.where("change", "from"), (old.settings.unit, new.settings.unit)
    if old.path.resolve() == new.path.resolve():
        raise InputError(f"{where}: is this config itself. Give the earlier one.")
    if all(units) and units[0] != units[1]:
        raise InputError(
            f"{where}: {old.path.name} is in {units[0]} and this config in {units[1]}, so their figures cannot be "
            "subtracted. Restate the earlier one, or spell the unit alike in both."
        )


def _share(runs: int | None, step: PlannedStep, among: Sequence[PlannedStep]) -> int | None:
    if runs is None or step.restates:
        return None
    return max(1, int(runs * step.weight / sum(each.weight for each in among)))


def _command(context: Context) -> str:
    """The stage that gives its SCR; or `attribute`, if it has categories."""
    if "mlmc-scr" in context.graph.asked_of_run():
        return "mlmc-scr"
    if (stage := context.graph.provider(LOSSES)) is None:
        raise InputError(f"{context.where()}: gives no SCR. It needs {context.settings.needs_losses[1]}.")
    return ATTRIBUTE if context.config.document.contents.get("categories") else stage


def compute(context: Context, out: Path) -> ChangeResult:
    plan = plan_change(context)
    if plan.earlier and not context.settings.ledger:
        _copy_ledger(plan.earlier.run.path / "ledger", context.out / "ledger")
    spend = context.settings.spend
    runs, counts = _run_steps(plan, spend.runs if spend else None, context.pool)
    parts: list[dict[str, Any]] = []
    warned: dict[str, list[str]] = {}  # the steps that gave each warning
    figures, failures = step_figures(plan.steps, runs, counts), []
    for step, before, after in zip(plan.steps, [None, *runs], runs, strict=False):
        name = step.name
        parts += part_rows(name, before, after)
        if before is not None and not grouped_alike(before, after):
            warned.setdefault(_REGROUPED, []).append(name)
        ran = not after.is_restated and after.run is not plan.earlier
        for warning in after.run.bare_warnings if ran else after.warnings:
            warned.setdefault(warning, []).append(name)
        failures += [f"{name}: {each}" for each in after.run.failures] if ran else []
    write_table(out / "steps.parquet", from_rows([each.to_row() for each in figures]))
    if parts:
        write_table(out / "parts.parquet", from_rows(parts))
    date = plan.old.settings.valuation_date
    return ChangeResult(
        opening_scr=figures[0].scr,
        closing_scr=figures[-1].scr,
        earlier_date=str(date) if date else None,
        opening_from=str(plan.earlier.run.path) if plan.earlier else None,
        steps=figures,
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


def _copy_ledger(source: Path, ledger: Path) -> None:
    """Copies the earlier run's ledger, so that nothing is paid for twice. Files of one name have the same contents."""
    if source.resolve() == ledger.resolve():
        return
    for file in source.rglob("[!.]*"):
        if file.is_file() and not (copy := ledger / file.relative_to(source)).exists():
            copy.parent.mkdir(parents=True, exist_ok=True)
            write_atomically(copy, file.read_bytes())


def _run_steps(plan: ChangePlan, cap: int | None, pool: Pool) -> tuple[list[Reached], list[int]]:
    """Each step's position, and the heavy runs that it added. What one leaves of its share goes to those after it."""
    planner, steps = plan.planner, plan.steps
    reached, counts = ([Reached.by_run(plan.earlier, planner.sheet(steps[0]))], [0]) if plan.earlier else ([], [])
    seen: dict[str, Array] = {}  # by the model's identity, the scenarios that earlier steps valued
    waiting: dict[str, tuple[WaitingForResults, Columns | None]] = {}
    for at in range(len(reached), len(steps)):
        step = steps[at]
        if step.restates and waiting:
            continue
        if planner.together:
            start = plan.earlier
            share = _share(cap, step, steps)
        else:
            start = reached[-1].run if reached else None
            runs_left = cap - sum(counts) if cap else cap
            share = _share(runs_left, step, steps[at:])
        log.info(f"step {at} of {len(steps) - 1}: {step.name}")
        step_context = _context(planner, step, start, share, pool)
        try:
            if step.restates:
                reached.append(_restated(reached[-1], step, step_context))
                counts.append(int(step_context.models.heavy_counts[0]))
                continue
            whole = _execute(step_context, validates=step.validates)
        except WaitingForResults as request:
            waiting[step.name] = request, step_context.models.exact_model.waiting()
            continue
        keys, unkeyed = valued_keys(whole.run, {stage: each.heavy_runs or 0 for stage, each in whole.results.items()})
        identity = step_context.models.identity if step_context.settings.model else ""
        earlier = seen.get(identity, keys[:0])
        seen[identity] = np.union1d(earlier, keys)
        reached.append(Reached.by_run(whole, step_context.assumptions.balance))
        counts.append(len(seen[identity]) - len(earlier) + unkeyed)
    _stop_if_waiting(planner.out / "waiting.csv", waiting)
    return reached, counts


def _restated(before: Reached, step: PlannedStep, context: Context) -> Reached:
    """Own funds that the step leaves to the model are those of the base scenario, which the ledger holds."""
    with located(f"at the step '{step.name}'"):
        context.models.allow_for_noise(before.run.results.find(ProxyResult))
        sheet, warnings = funded_balance(context)
        after = before.restated(sheet, context.config.document.contents.get("categories"))
        require_true_ups(after.sheet, context.where)
    return replace(after, warnings=warnings)


def _execute(context: Context, *, validates: bool) -> Overview:
    if context.settings.has_exact_model:
        context.models.heavy.before_running = None  # steps change the model on purpose, so do not warn of it
    context.models.lends_cap = True
    context.says_warnings = False  # they are gathered, so that one which every step gives is said once
    whole = execute(catalogue(), context, _command(context))
    if not validates or "validate" in whole.results:
        return whole
    validated = execute(catalogue(), context, "validate")
    return Overview(validated.run, Results(whole.results | validated.results))


def _stop_if_waiting(listing: Path, waiting: Mapping[str, tuple[WaitingForResults, Columns | None]]) -> None:
    if not waiting:
        listing.unlink(missing_ok=True)
        return
    parts = [dict(each) for _, each in waiting.values() if each]
    names = dict.fromkeys(name for part in parts for name in part)
    filled = [{name: part.get(name, np.full(length(part), "")).astype(object) for name in names} for part in parts]
    write_atomically(listing, csv_text(concatenate(filled)))
    raise WaitingForResults("\n".join(f"{name}: {request}" for name, (request, _) in waiting.items()))
