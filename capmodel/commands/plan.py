"""`target-exact --plan`: how many heavy runs are needed, and the best number of scenarios."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from capmodel.capital.targeting import error_by_scenario_count, runs_still_needed
from capmodel.commands import bill
from capmodel.commands.bill import Total
from capmodel.commands.target_exact.searching import joint_search
from capmodel.commands.target_exact.settings import TargetSettings
from capmodel.engine.context import Context
from capmodel.engine.graph import BOUNDS, Step, first_lacking
from capmodel.engine.settings import Settings
from capmodel.engine.stage import Stage
from capmodel.files.store.parquet import write_table
from capmodel.report.results.base import Result
from capmodel.report.results.capital import LossResult
from capmodel.report.results.records import flattened
from capmodel.report.wording import Line, between

_BUDGET = 1_000


@dataclass(frozen=True, kw_only=True)
class PlanResult(Result):
    scr: float
    scr_lower: float
    scr_upper: float
    standard_error: float
    scenarios: int
    level: float
    exact: bool = False
    one_shot_runs: int
    expected_runs: int
    audit_runs: int
    budget: int
    best_scenarios: int | None = None
    best_total_error: float | None = None
    total: Total | None = flattened(default=None)

    def lines(self) -> Iterator[Line]:
        yield "Proxy-error interval", between(self.scr_lower, self.scr_upper)
        yield "Heavy runs needed", f"about {self.expected_runs:,}, at most {self.one_shot_runs:,}, and the audit"
        yield f"Best scenario count for {self.budget:,} runs", self.shown("best_scenarios")
        yield from self.total.lines() if self.total else ()


def step(settings: Settings) -> Step:
    lacks = first_lacking(settings.needs_risks, settings.needs_proxy)
    return Step(lacks=lacks, needs=(BOUNDS,), uses=bill.step(settings).uses, in_run=False)


def compute(context: Context, out: Path) -> PlanResult:
    settings, measure = context.settings.section_or_default(TargetSettings), context.assumptions.measure
    bound = LossResult.from_summary(context.upstream.summary(BOUNDS)).figures
    search = joint_search(context, settings)
    one_shot = len(search.one_shot())
    result = PlanResult(
        scr=bound.scr,
        scr_lower=bound.scr_lower,
        scr_upper=bound.scr_upper,
        standard_error=bound.standard_error,
        reasons=bound.reasons_for("scr", "scr_lower", "scr_upper", "standard_error"),
        scenarios=bound.scenarios,
        level=bound.level,
        heavy_runs=0,
        one_shot_runs=one_shot,
        expected_runs=runs_still_needed(search, settings.round_size(one_shot)),
        audit_runs=settings.audit,
        budget=_BUDGET if settings.budget is None else settings.budget,
    )
    checks = settings.audit + settings.exploring_runs(bound.bounds)
    likely, most = (
        checks + min(each, each if settings.budget is None else settings.budget)
        for each in (result.expected_runs, one_shot)
    )
    costs = {
        name: replace(each, likely=likely, most=most) if each.adaptive else each
        for name, each in context.spending.costs.items()
    }
    result = replace(result, total=bill.total_of(costs, context.spending.budgets, context.spending.extra_runs))
    if not np.isfinite(bound.standard_error):
        return replace(result, reasons={**result.reasons, "best_scenarios": "the sampling error is not finite"})
    untaxed = context.upstream.capital(BOUNDS).standard_error
    errors = error_by_scenario_count(search.leading.proxy, search.goal, measure, untaxed, result.budget)
    write_table(out / "scenario_counts.parquet", errors)
    best = int(np.nanargmin(errors["total_error"])) if not np.isnan(errors["total_error"]).all() else 0
    result = replace(
        result, best_scenarios=int(errors["scenarios"][best]), best_total_error=float(errors["total_error"][best])
    )
    if best < len(errors["scenarios"]) - 1:
        return result
    return replace(
        result, warnings=["the error is still falling at the most scenarios tried, 32 times the present number."]
    )


STAGE = Stage(step=step, compute=compute, read=PlanResult.from_summary, may_run_model=False)
