"""`proxy-fit`: build the proxy and measure its errors, by whichever method the config names."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from capmodel.engine.context import Context
from capmodel.engine.fingerprints import resolved
from capmodel.engine.graph import PROXY, SCENARIOS, Step
from capmodel.engine.settings import Settings
from capmodel.engine.stage import Stage
from capmodel.errors import InputError
from capmodel.files.store.parquet import write_table
from capmodel.files.tables.record import warn_once
from capmodel.models.spending import CostEstimate
from capmodel.proxies.registry import method_named
from capmodel.proxies.saved import save_proxy
from capmodel.report.page import ReportSection
from capmodel.report.reader import ReportReader
from capmodel.report.results.proxy import ProxyResult

_OWN_FUNDS_ADVICE = " If the model returns own funds, set `model.returns: own_funds`."


def step(settings: Settings) -> Step:
    method = settings.proxy
    if settings.roll_forward or method is None:
        return Step(lacks="a `proxy` section, and no `roll_forward`")
    model = settings.model.traits if settings.model else None
    lacks = method.lacks(model, settings.has_risks)
    balance = ("entities",) if method.traits.by_component else ()
    if not method.traits.runs_model:
        return Step(lacks=lacks, uses=("proxy", "risks", "seed", *balance), yields=(PROXY,), in_run=True)
    return Step(
        lacks=lacks if model else "a `model` to run, or `proxy.data`",
        needs=(SCENARIOS,) if method.traits.settles else (),
        uses=("proxy", "risks", "model", "capital", "seed", *balance),
        yields=(PROXY,),
        in_run=True,
    )


def compute(context: Context, out: Path) -> ProxyResult:
    assert context.settings.proxy is not None
    write_table(out / "terms.parquet", {"proxy": [], "term": [], "coefficient": np.zeros(0)})  # for a method with none
    proxy, result = context.settings.proxy.fit(context.fit_context, out)
    save_proxy(out, proxy)
    if result.settled:
        # A change of tax or charges leaves this stage current, so the name of its figure cannot depend on them.
        figure = "diversified SCR before tax" if context.assumptions.balance.undiversified else "modelled SCR"
        result = replace(result, settled=replace(result.settled, figure=figure))
    unused = _unused_key_warnings(context.settings)
    return replace(result, warnings=[*unused, *(result.warnings or ())]) if unused else result


def cost(context: Context) -> CostEstimate | None:
    assert context.settings.proxy is not None
    return context.settings.proxy.cost(context.fit_context)


def check(context: Context) -> None:
    assert context.settings.proxy is not None
    for warning in _unused_key_warnings(context.settings):
        warn_once(warning)
    context.settings.proxy.check(context.fit_context)


def guard(context: Context) -> None:
    """A proxy that starts from an earlier run must not overwrite that run."""
    settings, source = context.settings, context.settings.proxy_source
    if source and (earlier := source.traits.earlier_run) and earlier.resolve() == context.out.resolve():
        place = context.where("roll_forward", "run") if settings.roll_forward else context.where("proxy", "prior")
        raise InputError(
            f"{place}: is this run's own folder. Set a new `valuation_date` or --out. Nothing was changed."
        )


def read(summary: Mapping[str, Any]) -> ProxyResult:
    return method_named(summary["method"]).RESULT.from_summary(summary)


def sections(reader: ReportReader, stage: str) -> Iterator[ReportSection]:
    if result := reader.results.find(ProxyResult):
        yield result.section(reader, stage)


def _unused_key_warnings(settings: Settings) -> list[str]:
    """A warning for each key that is valid, but does nothing beside the others that the config has."""
    if settings.proxy is None or settings.roll_forward:
        return []
    reasons = settings.proxy.idle_keys()
    if settings.fitting.data:
        reasons["design"] = "the proxy is fitted to `data`."
    else:
        reasons["standard_error"] = "it describes `proxy.data`, and there is none."
        if not _reads_results(resolved(settings)):
            reasons["target"] = "it describes a table of results, and there is none."
            advice = (
                _OWN_FUNDS_ADVICE if settings.model_traits.firms_own and not settings.model_traits.extra_runs else ""
            )
            reasons["base_own_funds"] = reasons["target"] + advice
    if not settings.model_traits.nested:
        reasons |= dict.fromkeys(("inner", "check_inner"), "the model is not nested.")
    stated = settings.proxy.model_fields_set
    return [f"`proxy.{key}` has no effect: {why}" for key, why in reasons.items() if key in stated]


def _reads_results(config: dict[str, Any]) -> bool:
    """Whether the proxy is tested on a table, which is laid out as `proxy` says."""
    return bool((config.get("validate") or {}).get("data"))


STAGE = Stage(step=step, compute=compute, read=read, cost=cost, check=check, guard=guard, sections=sections)
