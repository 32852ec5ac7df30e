"""`change`: from an earlier config to this one, in steps that the firm names."""

from capmodel.commands.change.compute import compute, plan_change
from capmodel.commands.change.result import ChangeResult, sections
from capmodel.commands.change.settings import ChangeSettings
from capmodel.engine.graph import Step, first_lacking
from capmodel.engine.settings import Settings
from capmodel.engine.stage import Key, Stage


def step(settings: Settings) -> Step:
    lacks = first_lacking((settings.section(ChangeSettings), "a `change` section"))
    return Step(lacks=lacks, uses=settings.every_section, in_run=False)


STAGE = Stage(
    step=step,
    compute=compute,
    read=ChangeResult.from_summary,
    keys=(Key("change", ChangeSettings, "The analysis of change."),),
    check=plan_change,
    sections=sections,
    delegates=True,
)
