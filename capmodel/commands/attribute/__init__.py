"""`attribute`: where the SCR comes from, how each part's loss is distributed, and what would lose a given amount."""

from capmodel.commands.attribute.compute import check, compute
from capmodel.commands.attribute.report import sections
from capmodel.commands.attribute.result import AttributeResult
from capmodel.commands.attribute.settings import AttributeSettings, CategorySettings
from capmodel.engine.graph import LOSSES, Step, first_lacking
from capmodel.engine.settings import Settings
from capmodel.engine.stage import Key, Stage


def step(settings: Settings) -> Step:
    return Step(lacks=first_lacking(settings.needs_losses), needs=(LOSSES,), uses=("attribute", "categories"))


STAGE = Stage(
    step=step,
    compute=compute,
    read=AttributeResult.from_summary,
    keys=(
        Key("attribute", AttributeSettings, "The allocation of the SCR.", optional=False),
        Key("categories", CategorySettings, "Risk categories, nested to any depth, for `attribute`."),
    ),
    check=check,
    guard=check,
    sections=sections,
)
