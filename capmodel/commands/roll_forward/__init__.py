"""`roll-forward`: carry an earlier run's proxy to this date, back-test it, and check the triggers."""

from capmodel.commands.proxy_fit import sections
from capmodel.commands.roll_forward.compute import compute, rolled_proxy
from capmodel.commands.roll_forward.result import RollResult
from capmodel.engine.context import Context
from capmodel.engine.graph import PROXY, Step
from capmodel.engine.settings import Settings
from capmodel.engine.stage import Stage
from capmodel.models.spending import Bill
from capmodel.proxies.regression.fit import FEWEST_HELD_OUT


def step(settings: Settings) -> Step:
    if not settings.roll_forward:
        return Step(lacks="a `roll_forward` section")
    model = ("model",) if settings.model else ()
    return Step(
        uses=("roll_forward", "proxy", "risks", "capital", "seed", *model, *settings.uses_balance), yields=(PROXY,)
    )


def bill(context: Context) -> Bill | None:
    settings = context.settings
    assert settings.roll_forward is not None
    test = settings.roll_forward.back_test
    if test.data or test.points < FEWEST_HELD_OUT or not (settings.has_exact_model and settings.has_risks):
        return None
    return Bill(runs=test.points, remedy="lower `roll_forward.back_test.points`")


def check(context: Context) -> None:
    assert context.settings.roll_forward is not None
    rolled_proxy(context.bench, context.settings.roll_forward)


STAGE = Stage(step=step, compute=compute, read=RollResult.from_summary, check=check, bill=bill, sections=sections)
