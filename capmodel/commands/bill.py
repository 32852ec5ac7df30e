"""`--plan`, before anything is paid: the heavy runs and trips that the whole run would take."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from capmodel.capital.settling import Budget
from capmodel.engine.context import Context
from capmodel.engine.graph import Step
from capmodel.engine.settings import Settings
from capmodel.engine.stage import Stage
from capmodel.models.spending import CostEstimate
from capmodel.report.results.base import Result
from capmodel.report.results.records import Record, flattened
from capmodel.report.wording import Line


@dataclass(frozen=True, kw_only=True)
class Item(Record):
    stage: str
    least: int
    likely: int
    most: int
    trips: int | None = None  # None: as many as its rounds take


@dataclass(frozen=True, kw_only=True)
class Total(Record):
    """Over all stages, counting results that the ledger may already hold."""

    total_runs: int
    total_runs_at_least: int
    total_runs_at_most: int
    bill: Sequence[Item]

    def lines(self) -> Iterator[Line]:
        yield (
            "The whole bill, in heavy runs",
            _range(self.total_runs_at_least, self.total_runs, self.total_runs_at_most),
        )
        for each in self.bill:
            trips = "" if each.trips is None else f"; trips: {each.trips}"
            yield f"  {each.stage}", _range(each.least, each.likely, each.most) + trips


def _range(least: int, likely: int, most: int) -> str:
    return f"{most:,}" if least == most else f"about {likely:,} (a rough guide; from {least:,} to {most:,})"


@dataclass(frozen=True, kw_only=True)
class BillResult(Result):
    total: Total = flattened()

    def lines(self) -> Iterator[Line]:
        return self.total.lines()


def total_of(costs: Mapping[str, CostEstimate], budgets: Mapping[str, Budget], extra: int) -> Total:
    items = []
    for stage, cost in costs.items():
        allowed = budgets.get(stage, Budget())
        least = cost.runs + cost.later_runs * (allowed.trips != 0)
        likely, most = (max(least, each or 0) for each in (cost.likely, cost.most))
        cap = most if allowed.runs is None else allowed.runs
        if cost.adaptive and allowed.trips == 0:
            cap = 0
        trips = allowed.trips if cost.adaptive or allowed.trips is not None else max(cost.trips, 1)
        items.append(Item(stage=stage, least=least, likely=min(likely, cap), most=min(most, cap), trips=trips))
    if extra and items:
        items.append(Item(stage="(the base scenario)", least=extra, likely=extra, most=extra))
    return Total(
        total_runs=sum(each.likely for each in items),
        total_runs_at_least=sum(each.least for each in items),
        total_runs_at_most=sum(each.most for each in items),
        bill=items,
    )


def step(settings: Settings) -> Step:
    return Step(uses=settings.every_section, in_run=False)


def compute(context: Context, out: Path) -> BillResult:
    return BillResult(
        heavy_runs=0, total=total_of(context.spending.costs, context.spending.budgets, context.spending.extra_runs)
    )


STAGE = Stage(step=step, compute=compute, read=BillResult.from_summary, may_run_model=False)
