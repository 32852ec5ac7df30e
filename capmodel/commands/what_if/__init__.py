"""`what-if`: own funds, the SCR and the ratio after each named move."""

from capmodel.commands.what_if.compute import compute, moving, wants_confirming
from capmodel.commands.what_if.confirming import FEWEST_RUNS, MOST_RUNS
from capmodel.commands.what_if.result import WhatIfResult, sections
from capmodel.commands.what_if.settings import WhatIfSettings
from capmodel.engine.context import Context
from capmodel.engine.graph import BOUNDS, PROXY, SCENARIOS, TRUE_UPS, Step, first_lacking
from capmodel.engine.settings import Settings
from capmodel.engine.stage import Key, Stage
from capmodel.errors import InputError, suggest
from capmodel.models.spending import CostEstimate, OptionalRuns


def step(settings: Settings) -> Step:
    own = settings.section(WhatIfSettings)
    true_ups = (TRUE_UPS,) if settings.asks_for_true_up else ()
    return Step(
        lacks=first_lacking((own, "a `what_if` section"), settings.needs_losses),
        needs=(SCENARIOS, PROXY, BOUNDS, *true_ups) if settings.proxy_source else (SCENARIOS,),
        uses=("what_if", *(("model",) if settings.model else ())),
        in_run=own is not None,
    )


def cost(context: Context) -> CostEstimate | None:
    settings = context.settings.section(WhatIfSettings)
    moves = len(settings.moves) if settings else 0
    if moves and not context.settings.proxy_source:
        remedy = "add `proxy: {method: learning}`, since with no proxy every moved scenario is valued"
        return CostEstimate(runs=moves * (context.assumptions.scenarios.count + 1), remedy=remedy)
    moves = moving(settings)
    if not (moves and wants_confirming(context)):
        return None
    optional = OptionalRuns(fewest=moves * FEWEST_RUNS, most=moves * MOST_RUNS)
    return CostEstimate(
        runs=0, trips=0, optional=optional, likely=optional.most, most=optional.most, remedy="name fewer moves"
    )


def check(context: Context) -> None:
    settings = context.settings.section(WhatIfSettings)
    if settings is None or not context.settings.has_risks:
        return
    factors = context.assumptions.factors.base
    faults = [
        f"{context.where('what_if', name, factor)}: is not a risk factor. {suggest(factor, factors)}"
        for name, move in settings.moves.items()
        for factor in move
        if factor not in factors
    ]
    if faults:
        raise InputError("\n".join(faults))


STAGE = Stage(
    step=step,
    compute=compute,
    read=WhatIfResult.from_summary,
    keys=(Key("what_if", WhatIfSettings, "Named moves of the factors."),),
    cost=cost,
    check=check,
    guard=check,
    sections=sections,
)
