"""`stress`: re-weight the scenarios, and measure what each stress does to every variable."""

from capmodel.commands.stress.compute import compute
from capmodel.commands.stress.data import load
from capmodel.commands.stress.result import StressResult, sections
from capmodel.commands.stress.settings import StressSettings
from capmodel.commands.stress.specs import evaluate, variables_named
from capmodel.commands.stress.uncertainty import require_parametric
from capmodel.engine.context import Context
from capmodel.engine.graph import LOSSES, Step, first_lacking
from capmodel.engine.settings import Settings
from capmodel.engine.stage import Key, Stage
from capmodel.errors import Problems, located


def step(settings: Settings) -> Step:
    stress = settings.section(StressSettings)
    own_table = stress is not None and stress.data is not None
    has_losses, losses = settings.needs_losses
    return Step(
        lacks=first_lacking((stress, "a `stress` section"), (own_table or has_losses, f"`stress.data`, or {losses}")),
        needs=() if own_table else (LOSSES,),
        uses=("stress", "capital"),
        in_run=stress is not None,
    )


def check(context: Context) -> None:
    settings = context.settings.section(StressSettings)
    assert settings is not None
    if settings.uncertainty:
        with located(context.where("stress", "uncertainty")):
            require_parametric(None if settings.data else context.assumptions.scenarios.sampler)
    if settings.data:
        columns, problems = load(context, settings).columns, Problems()
        for name, stress in settings.stresses.items():
            with problems.caught(), located(context.where("stress", "stresses", name)):
                for text in variables_named(stress):
                    evaluate(text, columns)
        problems.raise_any()


STAGE = Stage(
    step=step,
    compute=compute,
    read=StressResult.from_summary,
    keys=(Key("stress", StressSettings, "Stress tests."),),
    check=check,
    sections=sections,
    by_scenario=("weights",),
)
