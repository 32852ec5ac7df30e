"""`target-exact`: heavy runs on just the scenarios that can decide the SCR."""

from collections.abc import Iterator
from functools import partial

from capmodel.commands.target_exact.compute import compute
from capmodel.commands.target_exact.result import TargetResult
from capmodel.commands.target_exact.settings import TargetSettings
from capmodel.engine.context import Context
from capmodel.engine.graph import BOUNDS, LOSSES, Step, first_lacking
from capmodel.engine.settings import Settings
from capmodel.engine.stage import Key, Stage
from capmodel.models.spending import CostEstimate
from capmodel.proxies.watch import watched
from capmodel.report import charts
from capmodel.report.losses import loss_section
from capmodel.report.page import ReportSection
from capmodel.report.reader import ReportReader

# Of the scenarios, what a proxy that is fitted once commonly leaves to be valued.
_USUAL_SHARE = 0.02


def step(settings: Settings) -> Step:
    exact = settings.has_exact_model, "a `model` that is not nested"
    lacks = first_lacking(settings.needs_risks, settings.needs_proxy, exact)
    return Step(lacks=lacks, needs=(BOUNDS,), uses=("target_exact", "model"), yields=() if lacks else (LOSSES,))


def cost(context: Context) -> CostEstimate | None:
    """Before the proxy is fitted, what it leaves undecided can only be guessed from other runs."""
    source, settings = context.settings.proxy_source, context.settings.section_or_default(TargetSettings)
    if source is None or source.traits.settles:
        return None
    count = context.assumptions.scenarios.count
    checks = settings.audit + settings.exploring_runs("empirical" if source.traits.empirical else None)
    most = count if settings.budget is None else min(count, settings.budget + checks)
    return CostEstimate(
        runs=0, trips=0, adaptive=True, likely=min(most, checks + int(_USUAL_SHARE * count)), most=most, remedy=""
    )


def check(context: Context) -> None:
    regions = context.settings.section_or_default(TargetSettings).watch
    watched(
        regions,
        context.models.model.factors or tuple(context.assumptions.factors.base),
        partial(context.where, "target_exact", "watch"),
    )


def sections(reader: ReportReader, stage: str) -> Iterator[ReportSection]:
    rounds = reader.read(stage, "rounds")
    result = reader.results.find(TargetResult)
    figure = (
        "Diversified, before tax"
        if result and result.figures.solvency and (result.figures.before_tax or result.figures.solvency.undiversified)
        else "SCR"
    )
    ends = {end: (rounds["runs"], rounds[end]) for end in ("upper", "lower")}
    chart = charts.lines("The interval narrows by round", "Heavy runs so far", reader.money(figure), ends)
    chart = chart.read_as("It lies between the two lines, which meet once it is exact.")
    return loss_section(reader, stage, [chart])


STAGE = Stage(
    step=step,
    compute=compute,
    read=TargetResult.from_summary,
    keys=(Key("target_exact", TargetSettings, "The targeted heavy runs.", optional=False),),
    cost=cost,
    check=check,
    sections=sections,
)
