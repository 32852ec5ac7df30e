"""Runs a command: every stage that it needs, reusing those that are current."""

import logging
import platform
import time
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

import scipy.linalg  # noqa: F401  (loaded now so that its BLAS is limited to one thread as well)
from threadpoolctl import threadpool_limits

from capmodel.arrays import concatenate
from capmodel.errors import InputError, Problems, WaitingForResults
from capmodel.models.handoff import HandoffModel
from capmodel.report.overview import overview
from capmodel.stages.context import Context, Summary
from capmodel.stages.fingerprints import installation, resolved
from capmodel.stages.graph import Step, asked_of_run, computation, section, steps, with_earlier
from capmodel.store.files import csv_text, data_hash, disk_errors, json_text, strict, write_atomically
from capmodel.store.writer import FolderWriter, locked

log = logging.getLogger(__name__)


def stages_for(context: Context, command: str) -> list[str]:
    """The stages that a command needs, in order; an error if the config does not allow one."""
    plan = steps(context.settings)
    needed = with_earlier(plan, asked_of_run(context.settings) if command == "run" else [command])
    if not needed:
        raise InputError(f"{context.config.path}: there is nothing to run. Add `risks`, `proxy`, `stress` or `mlmc`.")
    if lacking := [f"{context.config.path}: {name} needs {plan[name].lacks}." for name in needed if plan[name].lacks]:
        raise InputError("\n".join(lacking))
    return needed


def execute(context: Context, command: str, *, force: bool = False) -> Summary:
    """The command's summary. Its `failures` and `warnings` include those of the stages before it."""
    plan, needed = steps(context.settings), stages_for(context, command)
    if (rolled := context.settings.roll_forward) and rolled.run.resolve() == context.out.resolve():
        raise InputError(
            f"{context.config.where('roll_forward', 'run')}: is this run's own folder. Set a new `valuation_date` "
            "or --out. Nothing was changed."
        )
    keys, inputs = _keys(context, plan, needed)
    index = {
        "name": context.config.name,
        "valuation_date": context.settings.valuation_date,
        "config": resolved(context.settings),
        "inputs": {key: each for found in inputs.values() for key, each in found.items()},
        "keys": keys,
    }
    with disk_errors(), locked(context.out), threadpool_limits(1):
        folder = context.folder = FolderWriter(context.out, index)
        handoff = _handoff(context, plan, needed)
        try:
            for name in needed:
                fault = "forced" if force else folder.fault(name)
                if fault == "damaged":
                    log.warning(
                        f"{context.out / name}: its files have changed since they were written; computing it again."
                    )
                log.info(f"{name}: {'computing' if fault else 'up to date'}")
                if fault:
                    _compute(context, folder, name, plan[name], inputs[name])
                for warning in folder.summary(name).get("warnings", ()):
                    log.warning(f"{name}: {warning}")
        except WaitingForResults:
            folder.adopt_index()
            if handoff:
                write_atomically(context.out / "waiting.csv", csv_text(concatenate(handoff.outstanding)))
            raise
        folder.adopt_index()
        if handoff:
            (context.out / "waiting.csv").unlink(missing_ok=True)
        if command != "run":
            whole = overview(folder, needed)
            return folder.summary(command) | {key: whole[key] for key in ("warnings", "failures")}
        from capmodel.report.run_report import run_report

        summary, page = overview(folder, needed), run_report(folder, needed)
        write_atomically(context.out / "report.html", page)
        write_atomically(context.out / "summary.json", json_text(summary))
        return strict(summary)


def _keys(context: Context, plan: dict[str, Step], needed: list[str]) -> tuple[dict[str, str], dict[str, Any]]:
    """The key that each stage should have, and its input files. A stage that is not needed may be broken."""
    keys: dict[str, str] = {}
    inputs, problems = {}, Problems()
    for name, step in plan.items():
        if step.lacks or not all(earlier in keys for earlier in step.after):
            continue
        with problems.caught() if name in needed else suppress(InputError):
            sections = {each: section(context.settings, each) for each in step.uses}
            dated = context.settings.valuation_date if "model" in sections else None
            meaning = context.fingerprints.of(sections)
            inputs[name] = context.fingerprints.inputs(sections)
            keys[name] = data_hash([name, installation(), meaning, dated, [keys[earlier] for earlier in step.after]])
    problems.raise_any()
    return keys, inputs


def _handoff(context: Context, plan: dict[str, Step], needed: list[str]) -> HandoffModel | None:
    """Results are checked against the ledger on every call, even if every stage is up to date."""
    if getattr(context.settings.model, "type", "") != "handoff" or not any(
        "model" in plan[name].uses for name in needed
    ):
        return None
    context.model.reconcile(context.heavy.ledger)
    return context.model


def _compute(context: Context, folder: FolderWriter, name: str, step: Step, inputs: dict[str, Any]) -> None:
    started, counts = time.monotonic(), context.heavy_counts
    manifest = {
        "config": resolved(context.settings),
        "inputs": inputs,
        "after": {earlier: folder.index["keys"][earlier] for earlier in step.after},
        "versions": installation() | {"python": platform.python_version()},
        "started": datetime.now(UTC).isoformat(timespec="seconds"),
        "host": platform.node(),
    }
    with folder.writing(name, manifest) as out:
        summary = computation(name)(context, out)
        (out / "summary.json").write_text(json_text({"stage": name, **summary}), encoding="utf-8")
        paid, reused = (context.heavy_counts - counts).tolist()
        manifest |= {"seconds": round(time.monotonic() - started, 3), "new_heavy_runs": paid}
    if reused:
        log.info(f"{name}: {paid:,} new heavy run(s); {reused:,} result(s) came from the ledger")
