"""`attribute`: where the SCR comes from, how each part's loss is distributed, and what would lose a given amount."""

from capmodel.commands.attribute.compute import check, compute
from capmodel.commands.attribute.confirming import cost, may_confirm
from capmodel.commands.attribute.outcome import confirms_outcome
from capmodel.commands.attribute.outcome_inputs import OutcomeSettings
from capmodel.commands.attribute.report import sections
from capmodel.commands.attribute.result import AttributeResult
from capmodel.commands.attribute.settings import AttributeSettings, CategorySettings
from capmodel.engine.graph import LOSSES, Step, first_lacking
from capmodel.engine.settings import Settings
from capmodel.engine.stage import Key, Stage


def step(settings: Settings) -> Step:
    runs_model = confirms_outcome(settings) or may_confirm(settings)
    uses = ("attribute", "categories", "outcome", *(("model",) if runs_model else ()))
    return Step(lacks=first_lacking(settings.needs_losses), needs=(LOSSES,), uses=uses)


STAGE = Stage(
    step=step,
    compute=compute,
    read=AttributeResult.from_summary,
    keys=(
        Key("attribute", AttributeSettings, "The allocation of the SCR.", optional=False),
        Key("categories", CategorySettings, "Risk categories, nested to any depth, for `attribute`."),
        Key("outcome", OutcomeSettings, "The year's actual moves and loss, for `attribute` to explain."),
    ),
    cost=cost,
    check=check,
    guard=check,
    sections=sections,
)
