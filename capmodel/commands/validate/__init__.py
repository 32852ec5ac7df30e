"""`validate`: test the proxy against heavy results that it was not fitted on."""

from capmodel.commands.validate.compute import compute
from capmodel.commands.validate.points import bill_of, read_sample
from capmodel.commands.validate.result import ValidateResult, sections
from capmodel.commands.validate.settings import ValidateSettings
from capmodel.engine.context import Context
from capmodel.engine.graph import BOUNDS, PROXY, TRUE_UPS, Step, first_lacking
from capmodel.engine.settings import Settings
from capmodel.engine.stage import Key, Stage
from capmodel.models.spending import CostEstimate


def step(settings: Settings) -> Step:
    own = settings.section(ValidateSettings)
    data = own and own.data
    return Step(
        lacks=first_lacking(settings.needs_proxy, (settings.model or data, "`validate.data` or a `model`")),
        needs=(PROXY, BOUNDS) if settings.has_risks else (PROXY,),
        uses=("validation", "seed", *(("model",) if settings.model and not data else ())),
        yields=(TRUE_UPS,),
        in_run=own is not None,
    )


def cost(context: Context) -> CostEstimate | None:
    settings = context.settings.section_or_default(ValidateSettings)
    if settings.data or not context.settings.has_exact_model:
        return None
    spend = context.settings.spend
    return bill_of(context.fit_context, settings, spend.runs if spend else None)


def check(context: Context) -> None:
    settings, layout = context.settings.section(ValidateSettings), context.settings.fitting
    if settings and settings.data:
        read_sample(layout, settings, layout.factors)


STAGE = Stage(
    step=step,
    compute=compute,
    read=ValidateResult.from_summary,
    keys=(Key("validation", ValidateSettings, "Tests of the proxy.", asks=True, written="validate"),),
    cost=cost,
    check=check,
    sections=sections,
    holds_out=True,
)
