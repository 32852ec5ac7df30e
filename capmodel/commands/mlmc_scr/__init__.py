"""`mlmc-scr`: the SCR of a nested model, with no proxy."""

from capmodel.commands.mlmc_scr.compute import compute, nested_problem
from capmodel.commands.mlmc_scr.report import sections
from capmodel.commands.mlmc_scr.result import MlmcResult
from capmodel.commands.mlmc_scr.settings import MlmcSettings
from capmodel.engine.context import Context
from capmodel.engine.graph import Step, first_lacking
from capmodel.engine.settings import Settings
from capmodel.engine.stage import Key, Stage


def step(settings: Settings) -> Step:
    no_sheet = settings.balance_sheet is None, "a config with no `balance_sheet`, since its SCR allows for none"
    return Step(
        lacks=first_lacking((settings.model_traits.nested, "a nested `model`"), settings.needs_risks, no_sheet),
        uses=("mlmc", "model", "risks", "capital", "seed"),
        in_run=settings.section(MlmcSettings) is not None,
    )


def check(context: Context) -> None:
    if context.settings.section(MlmcSettings):
        nested_problem(context)


STAGE = Stage(
    step=step,
    compute=compute,
    read=MlmcResult.from_summary,
    keys=(Key("mlmc", MlmcSettings, "Nested and multilevel Monte Carlo.", asks=True),),
    check=check,
    sections=sections,
)
