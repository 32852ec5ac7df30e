"""`proxy-fit`: build the proxy and measure its errors, by whichever method the config names."""

import logging
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from capmodel.engine.context import Context
from capmodel.engine.graph import PROXY, SCENARIOS, Step
from capmodel.engine.idle_keys import idle_proxy_keys
from capmodel.engine.settings import Settings
from capmodel.engine.stage import Stage
from capmodel.files.store.parquet import write_table
from capmodel.models.spending import CostEstimate
from capmodel.proxies.registry import method_named
from capmodel.proxies.saved import save_proxy
from capmodel.report.page import ReportSection
from capmodel.report.reader import ReportReader
from capmodel.report.results.proxy import ProxyResult

log = logging.getLogger(__name__)


def step(settings: Settings) -> Step:
    method = settings.proxy
    if settings.roll_forward or method is None:
        return Step(lacks="a `proxy` section, and no `roll_forward`")
    model = settings.model.traits if settings.model else None
    lacks = method.lacks(model, settings.has_risks)
    balance = ("balance_sheet",) if settings.balance_sheet and method.traits.by_component else ()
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
    return result


def cost(context: Context) -> CostEstimate | None:
    assert context.settings.proxy is not None
    return context.settings.proxy.cost(context.fit_context)


def check(context: Context) -> None:
    assert context.settings.proxy is not None
    for warning in idle_proxy_keys(context.settings):
        log.warning(warning)
    context.settings.proxy.check(context.fit_context)


def read(summary: Mapping[str, Any]) -> ProxyResult:
    return method_named(summary["method"]).RESULT.from_summary(summary)


def sections(reader: ReportReader, stage: str) -> Iterator[ReportSection]:
    if result := reader.results.find(ProxyResult):
        yield result.section(reader, stage)


STAGE = Stage(step=step, compute=compute, read=read, cost=cost, check=check, sections=sections)
