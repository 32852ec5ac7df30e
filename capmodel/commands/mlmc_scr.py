"""`mlmc-scr`: the SCR of a nested model, with no proxy."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from capmodel.arrays import Array, take
from capmodel.capital.balance.reported import Tax
from capmodel.capital.balance.sheet import BalanceSheet
from capmodel.capital.figures import Figure
from capmodel.capital.nested.estimate import DEFAULT_BUDGET, estimate_scr
from capmodel.capital.nested.work import NestedProblem
from capmodel.engine.context import Context
from capmodel.engine.graph import Step, first_lacking
from capmodel.engine.settings import Settings
from capmodel.engine.stage import Key, Stage
from capmodel.errors import InputError, located, some
from capmodel.files.config.values import Integer, Number, Positive, Section, option
from capmodel.files.store.checkpoints import Checkpoints
from capmodel.files.store.folder import PRIVATE
from capmodel.files.store.parquet import from_rows, write_table
from capmodel.report import charts
from capmodel.report.charts import BLUE, GREY, ORANGE
from capmodel.report.page import ReportSection, ReportTable
from capmodel.report.reader import ReportReader
from capmodel.report.results.base import Headline, Result, Results
from capmodel.report.results.capital import LossResult
from capmodel.report.results.group import restated
from capmodel.report.results.records import flattened
from capmodel.report.results.solvency import Solvency
from capmodel.report.wording import Line, between, number

# Student's t at 97.5% with 15 degrees of freedom: simulated own funds are the mean of 16 replicates.
_BASE_ERROR_MULTIPLE = 2.13


class MlmcSettings(Section):
    """The SCR of a nested model, with no proxy."""

    method: Literal["auto", "nested", "geometric", "adaptive"] = option("auto", "The estimator.")
    budget: Annotated[Integer, Field(ge=10_000)] | None = option(
        None, "Inner samples, pilots included. Default: 4e6; with `tolerance`, a cap whose default is 1e10."
    )
    tolerance: Positive | None = option(None, "The SCR's target root mean square error.")
    threshold: Number | None = option(None, "Also estimate the probability of a loss above this.")
    inner: Annotated[Integer, Field(ge=2)] | None = option(
        None, "Inner samples: per scenario for `nested`, else at level 0. Default: chosen by the pilot."
    )
    antithetic: bool = option(True, "For `geometric`: use both halves of each level's inner samples.")


@dataclass(frozen=True, kw_only=True)
class MlmcResult(Result):
    """Under a balance sheet, the SCR is the one reported and `es` is after tax. The rest is of the modelled loss."""

    STANDING = 2

    method: str
    level: float
    measure: str | None = None  # as in `Headline`
    exact: bool = False
    scr: float
    ci_lower: float
    ci_upper: float
    standard_error: float
    bias: float
    rmse: float
    es: float
    es_standard_error: float
    es_ci_lower: float | None = None
    es_ci_upper: float | None = None
    mean_rate: float
    variance_rate: float
    cost_rate: float
    cost: int
    base_own_funds: float | None = None
    threshold: float | None = None
    probability: float | None = None
    probability_lower: float | None = None
    probability_upper: float | None = None
    solvency: Solvency | None = flattened(default=None)
    before_tax: Headline | None = None  # as modelled

    def headline(self) -> Headline:
        """There is no proxy error, and the 95% interval allows for bias."""
        return Headline(
            scr=self.scr,
            scr_lower=self.ci_lower,
            scr_upper=self.ci_upper,
            standard_error=self.standard_error,
            ci_lower=self.ci_lower,
            ci_upper=self.ci_upper,
            es=self.es,
            level=self.level,
            measure=self.measure,
            exact=False,
            solvency=self.solvency,
            before_tax=self.before_tax,
        )

    def lines(self) -> Iterator[Line]:
        label = f"SCR {self.headline().scr_basis}".rstrip()
        yield (
            f"{label} ({self.headline().measure_in_words})",
            f"{number(self.scr)} by nested simulation ({self.method})",
        )
        yield "95% interval", f"{between(self.ci_lower, self.ci_upper)}, allowing for bias"
        taxed = " after tax" if self.before_tax and self.before_tax.es != self.es else ""
        yield f"Expected shortfall{taxed}", f"{number(self.es)} ({self._shortfall_interval()})"
        if self.probability_lower is not None and self.probability_upper is not None:
            interval = between(self.probability_lower, self.probability_upper)
            yield f"P(loss > {self.threshold:g})", f"{number(self.probability, 3)} ({interval})"
        yield from self.solvency.lines() if self.solvency else ()
        yield "Inner samples", number(self.cost)

    def _shortfall_interval(self) -> str:
        if self.es_ci_lower is None or self.es_ci_upper is None or math.isnan(self.es_ci_lower):
            return "no interval"
        return f"95% interval {between(self.es_ci_lower, self.es_ci_upper)}"

    def leading_lines(self, results: Results) -> Iterator[Line]:
        yield from self.lines()
        if (other := results.find(LossResult)) and (proxy := other.capital):
            yield "SCR by the proxy", f"{proxy.shown('scr')} ({between(proxy.scr_lower, proxy.scr_upper)})"


def nested_problem(context: Context) -> NestedProblem:
    sampler = context.assumptions.scenarios.sampler
    if sampler is None:
        raise InputError(f"{context.where('risks', 'file')}: mlmc-scr draws its own scenarios. Give `factors`.")
    if context.settings.capital.less_mean:
        raise InputError(
            f"{context.where('capital', 'less_mean')}: mlmc-scr samples only for the tail, and does not find the mean "
            "loss. Leave it out, or use a `proxy`."
        )
    return NestedProblem(sampler.risks, context.models.nested_model.inner)


def compute(context: Context, out: Path) -> MlmcResult:
    settings, level = context.settings.section_or_default(MlmcSettings), context.settings.capital.level
    saved = Checkpoints(context.out / PRIVATE / "mlmc", context.upstream.folder.index["keys"]["mlmc-scr"])
    small = context.settings.model_traits.quick_budget
    pool = context.pool.only_if(bool(settings.tolerance) or (settings.budget or DEFAULT_BUDGET) > small)

    def resuming(label: str, function: Callable[..., Array], tasks: Sequence[tuple[Any, ...]]) -> Iterator[Array]:
        """Maps over the tasks, saving each result, so that an interrupted run repeats none."""
        missing = {at for at in range(len(tasks)) if not saved.has(f"{label} {at}")}
        fresh = pool.map(function, [tasks[at] for at in sorted(missing)], total=len(missing), label=label.split()[-1])
        for at in range(len(tasks)):
            result = next(fresh) if at in missing else saved.get(f"{label} {at}")
            assert result is not None
            if at in missing:
                saved.put(f"{label} {at}", result)
            yield result
        next(fresh, None)

    problem = nested_problem(context)
    with located(context.where("mlmc")):
        result = estimate_scr(
            problem, level=level, seed=context.settings.seed, mapper=resuming, **settings.model_dump()
        )
    write_table(out / "levels.parquet", from_rows(result.levels))
    write_table(out / "survival.parquet", result.survival)
    found = MlmcResult(
        method=settings.method, level=level, threshold=settings.threshold, warnings=result.warnings, **result.figures
    )
    if simulated := context.models.nested_model.simulated_own_funds():
        found = _with_base_error(found, *simulated)
    if context.settings.capital.measure == "es":
        found = _as_shortfall(found, settings)
    if tables := problem.risks.tables:
        left_out = f"the 95% interval leaves out the error from the finite length of the loss table(s) {some(tables)}."
        found = replace(found, warnings=[*(found.warnings or ()), left_out])
    saved.discard()
    return _with_position(found, context.assumptions.balance) if context.assumptions.balance.stated else found


def _as_shortfall(found: MlmcResult, settings: MlmcSettings) -> MlmcResult:
    """The bias and the root mean square error were measured for the quantile, so they are left out."""
    assert found.es_ci_lower is not None and found.es_ci_upper is not None
    warnings = list(found.warnings or ())
    if settings.tolerance:
        warnings.append("`mlmc.tolerance` is aimed at the quantile. The expected shortfall's error may be larger.")
    return replace(
        found,
        measure="es",
        scr=found.es,
        standard_error=found.es_standard_error,
        ci_lower=found.es_ci_lower,
        ci_upper=found.es_ci_upper,
        bias=math.nan,
        rmse=math.nan,
        reasons={**found.reasons, **dict.fromkeys(("bias", "rmse"), "it is measured only for a quantile")},
        warnings=warnings,
    )


def _with_position(found: MlmcResult, sheet: BalanceSheet) -> MlmcResult:
    """Own funds are the model's, where none are stated."""
    if not sheet.own_funds_stated:
        sheet = replace(sheet, own_funds=found.base_own_funds)
    reported = restated(found.headline(), sheet)
    return replace(
        _with_shortfall_after_tax(found, sheet.tax),
        scr=reported.scr,
        standard_error=reported.standard_error,
        ci_lower=reported.ci_lower,
        ci_upper=reported.ci_upper,
        solvency=reported.solvency,
        before_tax=reported.before_tax,
    )


def _with_shortfall_after_tax(found: MlmcResult, tax: Tax) -> MlmcResult:
    """The shortfall is taxed as one loss, which is right unless relief reaches its limit somewhere in the tail.

    That would overstate the relief. So with a limit, the interval reaches up to having only the SCR's own relief.
    """
    assert found.es_ci_lower is not None and found.es_ci_upper is not None
    untaxed = Figure(found.es).with_sampling(found.es_standard_error, found.es_ci_lower, found.es_ci_upper)
    es = untaxed.through(tax.after)
    upper = found.es_ci_upper - float(tax.relief(found.ci_lower)) if math.isfinite(tax.limit) else es.ci_upper
    return replace(found, es=es.value, es_standard_error=es.standard_error, es_ci_lower=es.ci_lower, es_ci_upper=upper)


def _with_base_error(found: MlmcResult, own_funds: float, error: float) -> MlmcResult:
    """Today's own funds are themselves simulated, and their error shifts every loss alike."""

    def widened(centre: float, end: float) -> float:
        return centre + float(np.copysign(np.hypot(end - centre, _BASE_ERROR_MULTIPLE * error), end - centre))

    assert found.es_ci_lower is not None and found.es_ci_upper is not None
    return replace(
        found,
        base_own_funds=own_funds,
        ci_lower=widened(found.scr, found.ci_lower),
        ci_upper=widened(found.scr, found.ci_upper),
        standard_error=float(np.hypot(found.standard_error, error)),
        rmse=float(np.hypot(found.rmse, error)),
        es_standard_error=float(np.hypot(found.es_standard_error, error)),
        es_ci_lower=widened(found.es, found.es_ci_lower),
        es_ci_upper=widened(found.es, found.es_ci_upper),
    )


def sections(reader: ReportReader, stage: str) -> Iterator[ReportSection]:
    result = reader.results.find(MlmcResult)
    assert result is not None
    curve, levels = reader.read(stage, "survival"), reader.read(stage, "levels")
    curve = take(curve, curve["probability"] > (1 - result.level) / 50)
    if result.method == "auto":  # it corrects the pilot only near the SCR, so the rest of its curve is noise
        body = np.flatnonzero(curve["probability"] > 10 * (1 - result.level))
        curve = take(curve, slice(body[-1] if len(body) else 0, None))

    marked = "modelled SCR" if result.before_tax else "SCR"
    place = "the mean of the losses below" if result.measure else "where the curve crosses"

    def draw(axes: Any) -> None:
        half_width = 1.96 * curve["standard_error"]
        low = np.maximum(curve["probability"] - half_width, curve["probability"] / 10)
        axes.fill_between(
            curve["loss"], low, curve["probability"] + half_width, color=BLUE, alpha=0.2, linewidth=0, label="95% band"
        )
        axes.plot(curve["loss"], curve["probability"], color=BLUE, label="estimate")
        axes.axhline(1 - result.level, color=GREY, linewidth=0.8)
        axes.axvline((result.before_tax or result).scr, color=ORANGE, linewidth=1, label=marked)
        charts.log_axis(axes.yaxis)

    drawn = [
        charts.chart("The survival curve", reader.money("Loss"), "Probability of exceeding", draw).read_as(
            f"The {marked} is {place} the level line. The band is its sampling error."
        )
    ]
    if result.method in ("geometric", "adaptive"):
        series = {
            "size of the mean": (levels["level"], np.abs(levels["mean"])),
            "variance": (levels["level"], levels["variance"]),
        }
        drawn.append(
            charts.lines("Each level's term", "Level", "In the tail probability at the SCR", series, log=True).read_as(
                "Both should fall with each level. If they do not, the levels gain nothing."
            )
        )
    note = "Level 0 is the pilot's regression on a large pool; level 1 corrects it." if result.method == "auto" else ""
    measured = {name: values for name, values in levels.items() if not np.isnan(values).all()}
    yield ReportSection("Nested simulation", note, charts=drawn, tables=[ReportTable.of("Levels", measured)])


def step(settings: Settings) -> Step:
    sheet = settings.balance_sheet
    whole = not (sheet and sheet.entities), "a `balance_sheet` with no `entities`, since it finds only the whole loss"
    return Step(
        lacks=first_lacking((settings.model_traits.nested, "a nested `model`"), settings.needs_risks, whole),
        uses=("mlmc", "model", "risks", "capital", "seed", *settings.uses_balance),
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
