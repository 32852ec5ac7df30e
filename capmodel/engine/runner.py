"""Runs a command: every stage that it needs, reusing those that are current."""

import logging
import platform
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, replace
from datetime import UTC, datetime
from typing import Any

import scipy.linalg  # noqa: F401  (loaded now so that its BLAS is limited to one thread as well)
from threadpoolctl import threadpool_limits

from capmodel.engine.catalogue import Catalogue
from capmodel.engine.context import Context
from capmodel.engine.fingerprints import installation, resolved, stated_keys
from capmodel.engine.graph import LOSSES, PROXY
from capmodel.engine.overview import Overview
from capmodel.engine.run_report import run_report
from capmodel.engine.spot_check import SpotCheck
from capmodel.engine.stage import Stage
from capmodel.engine.tables_read import for_manifest, stored_records, table_warnings
from capmodel.engine.upstream import Upstream
from capmodel.errors import CapSpent, InputError, Problems, WaitingForResults
from capmodel.files.store.files import csv_text, data_hash, disk_errors, json_text, write_atomically
from capmodel.files.store.writer import FolderWriter, locked
from capmodel.files.tables.record import recording, warn_once
from capmodel.models.protocols import ExactModel
from capmodel.report.results.base import Result
from capmodel.report.wording import number

log = logging.getLogger(__name__)

RUN = "run"


def stages_for(context: Context, command: str) -> list[str]:
    """The stages that a command needs, in order; an error if the config does not allow one."""
    graph = context.graph
    needed = graph.with_earlier(graph.asked_of_run() if command == RUN else [command])
    if not needed:
        raise InputError(f"{context.where()}: there is nothing to run. Add `risks`, `proxy`, `stress` or `mlmc`.")
    lacks = {name: graph.steps[name].lacks for name in needed}
    if lacking := [f"{context.where()}: {name} needs {what}." for name, what in lacks.items() if what]:
        raise InputError("\n".join(lacking))
    return needed


@recording()
def execute(catalogue: Catalogue, context: Context, command: str, *, force: bool = False) -> Overview:
    """The results of the command's stage, and of those before it."""
    needed = stages_for(context, command)
    context.models.may_run = all(catalogue.stages[name].may_run_model for name in needed)
    for stage in catalogue.stages.values():
        stage.guard(context)
    _guard_spending(context, needed)
    keys, inputs = _keys(context, needed)
    index = {
        "name": context.config.name,
        "valuation_date": context.settings.valuation_date,
        "config": resolved(context.settings),
        "inputs": {key: each for found in inputs.values() for key, each in found.items()},
        "stated": stated_keys(context.settings),
        "keys": keys,
    }
    with disk_errors(), locked(context.out, catalogue.stages), threadpool_limits(1):
        folder = FolderWriter(context.out, index)
        context.upstream = Upstream(context.graph, folder)
        context.models.adopt_earlier_requests(
            folder, [name for name, each in catalogue.stages.items() if each.holds_out]
        )
        delegating = any(catalogue.stages[name].delegates for name in needed)
        handoff = None if delegating else _handoff(context, needed)
        if handoff and context.models.may_run:
            _ask_early(catalogue, context)
        spot_check = SpotCheck(context, uses_model=not delegating and _uses_model(context, needed))
        spot_check.before()
        waiting: dict[str, WaitingForResults] = {}
        unaffordable: dict[str, str] = {}
        for name in needed:
            # While one stage waits, those that do not depend on it go on, so that their requests share a trip.
            if earlier := next((each for each in context.graph.after(name) if each in waiting), None):
                waiting[name] = waiting[earlier]
                continue
            try:
                _bring_up_to_date(context, folder, name, catalogue.stages[name], inputs[name], force)
            except WaitingForResults as request:
                waiting[name] = latest = request
            except CapSpent as error:
                if (
                    command != RUN
                    or name in context.graph.with_earlier(set(needed) - {name})
                    or _gives_losses(context, name)
                ):
                    raise
                unaffordable[name] = f"{name} is left out. {error}"
                log.warning(unaffordable[name])
        folder.adopt_index()
        spot_check.after()
        if waiting:
            if handoff and (outstanding := handoff.waiting()):
                write_atomically(context.out / "waiting.csv", csv_text(outstanding))
            raise latest
        if handoff:
            (context.out / "waiting.csv").unlink(missing_ok=True)
        done = [name for name in needed if name not in unaffordable]
        whole = Overview(folder, catalogue.results(folder, done), list(unaffordable.values()))
        if command == RUN or delegating:
            _write_derived(catalogue, context, folder, unaffordable)
        return whole


def _write_derived(
    catalogue: Catalogue, context: Context, folder: FolderWriter, unaffordable: Mapping[str, str]
) -> None:
    """Write the whole run's summary and report, if all its stages are current.

    The report also shows any current stage that runs other configs, as `change` does.
    """
    stages = [name for name in context.graph.with_earlier(context.graph.asked_of_run()) if name not in unaffordable]
    notes = list(unaffordable.values())
    if any(map(folder.fault, stages)):
        return
    beside = [name for name, stage in catalogue.stages.items() if stage.delegates and not folder.fault(name)]
    shown = Overview(folder, catalogue.results(folder, [*stages, *beside]), notes)
    write_atomically(context.out / "report.html", run_report(shown, catalogue.stages))
    write_atomically(
        context.out / "summary.json", json_text(Overview(folder, catalogue.results(folder, stages), notes).to_summary())
    )


def _guard_spending(context: Context, needed: list[str]) -> None:
    """Refuse, before the folder is touched, a stage for which `spend` sets no runs aside."""
    settings = context.settings
    if settings.spend is None:
        return
    if not context.spending.budgets:
        log.warning(f"{context.where('spend')}: has no effect, since no stage of this config makes heavy runs.")
    for name in needed:
        if name not in context.spending.budgets and settings.has_exact_model and context.cost_of[name](context):
            raise InputError(
                f"{context.where('spend')}: sets no runs aside for {name}, which `run` would not do. "
                f"Give the config a `{name}` section."
            )


def _ask_early(catalogue: Catalogue, context: Context) -> None:
    """With few trips, what later stages will need goes out with the first request."""
    for name, budget in context.spending.budgets.items():
        if budget.trips is not None and (early := context.spending.costs[name].early):
            context.models.begin(name, held_out=catalogue.stages[name].holds_out)
            with suppress(WaitingForResults, CapSpent):
                context.models.observer(early(), name)


def _keys(context: Context, needed: list[str]) -> tuple[dict[str, str], dict[str, Any]]:
    """The key that each stage should have, and its input files. A stage that is not needed may be broken."""
    keys: dict[str, str] = {}
    inputs, problems = {}, Problems()
    stated = context.settings.usable  # a section that is left out is the same as one that is empty
    for name, step in context.graph.steps.items():
        after = context.graph.after(name)
        if step.lacks or not all(earlier in keys for earlier in after):
            continue
        with problems.caught() if name in needed else suppress(InputError):
            sections = {each: stated[each] or {} for each in step.uses}
            dated = context.settings.valuation_date if "model" in sections else None
            meaning = context.fingerprints.of(sections)
            inputs[name] = context.fingerprints.inputs(sections)
            allowed = [asdict(context.spending.budgets[name])] if name in context.spending.budgets else []
            withdrawn = context.models.withdrawn if "model" in sections else []
            keys[name] = data_hash(
                [name, installation(), meaning, dated, [keys[earlier] for earlier in after], *allowed, *withdrawn]
            )
    problems.raise_any()
    return keys, inputs


def _gives_losses(context: Context, stage: str) -> bool:
    return LOSSES in context.graph.steps[stage].yields


def _uses_model(context: Context, needed: list[str]) -> bool:
    return any("model" in context.graph.steps[name].uses for name in needed)


def _handoff(context: Context, needed: list[str]) -> ExactModel | None:
    """Results are checked against the ledger on every call, even if every stage is up to date."""
    if not (_uses_model(context, needed) and context.settings.model_traits.handed_off):
        return None
    context.models.exact_model.reconcile(context.models.heavy.ledger)
    return context.models.exact_model


def _bring_up_to_date(
    context: Context, folder: FolderWriter, name: str, stage: Stage, inputs: dict[str, Any], force: bool
) -> None:
    fault = "forced" if force or stage.delegates else folder.fault(name)
    if fault == "damaged":
        log.warning(f"{context.out / name}: its files have changed since they were written; computing it again.")
    log.info(f"{name}: {'computing' if fault else 'up to date'}")
    if fault:
        _compute(context, folder, name, stage, inputs)
    for warning in table_warnings(stored_records(folder, [name])):
        warn_once(warning)
    for warning in (stage.read(folder.summary(name)).warnings or ()) if context.says_warnings else ():
        if warning not in context.said:
            context.said.add(warning)
            log.warning(f"{name}: {warning}")


def _with_warnings(context: Context, name: str, result: Result) -> Result:
    """Add those about the model's results and the config, which no one stage owns."""
    before = [
        each for each in context.graph.with_earlier([name]) if each != name and not context.upstream.folder.fault(each)
    ]
    summaries = [context.upstream.folder.summary(each) for each in before]
    more = context.models.warnings([text for each in summaries for text in each.get("warnings", ())])
    known = max((each.get("model_noise", 0.0) for each in summaries), default=0.0)
    noise, source = context.models.take_noise() or known, context.settings.proxy_source
    if noise and not (source and source.traits.settles):  # a proxy that settles the SCR allows for noise itself
        result = result.with_model_noise(noise)
        more += [] if known else [_noise_warning(noise, from_base=context.settings.model_gives_own_funds)]
    return replace(result, warnings=[*more, *(result.warnings or ())]) if more else result


def _noise_warning(noise: float, *, from_base: bool) -> str:
    base = " The noise in the one base run also shifts own funds and every loss alike." if from_base else ""
    return (
        f"the model's results are noisy, with a standard error of about {number(noise, 2)}. No figure is exact, and "
        f"the intervals leave that noise out. It tends to raise the SCR.{base} Give the model more inner paths, or "
        "use `proxy: {method: learning}`. A fixed seed would only hide the error."
    )


def _compute(context: Context, folder: FolderWriter, name: str, stage: Stage, inputs: dict[str, Any]) -> None:
    started, before = time.monotonic(), context.models.heavy_counts
    manifest = {
        "config": resolved(context.settings),
        "inputs": inputs,
        "after": {earlier: folder.index["keys"][earlier] for earlier in context.graph.after(name)},
        "versions": installation() | {"python": platform.python_version()},
        "started": datetime.now(UTC).isoformat(timespec="seconds"),
        "host": platform.node(),
    }
    context.stage = name
    context.models.begin(name, held_out=stage.holds_out)
    fitted = context.graph.provider(PROXY)
    after_fit = fitted != name and fitted in context.graph.with_earlier([name])
    context.models.allow_for_noise(context.upstream.proxy_result if after_fit else None)
    with folder.writing(name, manifest) as out:
        summary = _with_warnings(context, name, stage.compute(context, out)).to_summary()
        (out / "summary.json").write_text(json_text({"stage": name, **summary}), encoding="utf-8")
        if not stage.delegates and "model" in context.graph.steps[name].uses:
            manifest |= context.models.for_manifest()
        paid, reused = (context.models.heavy_counts - before).tolist()
        manifest |= {"seconds": round(time.monotonic() - started, 3), "new_heavy_runs": paid}
        manifest["tables"] = for_manifest(inputs)
    if reused:
        log.info(f"{name}: {paid:,} new heavy run(s); {reused:,} result(s) came from the ledger")
