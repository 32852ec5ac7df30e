"""`simulate`: draw or import the scenarios; with a model and no proxy, value them all."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from capmodel.arrays import BLOCK, Array, Columns, length
from capmodel.capital.balance.position import GroupLosses, Position
from capmodel.capital.balance.sheet import BalanceSheet
from capmodel.commands.mlmc_scr import MlmcSettings
from capmodel.engine.balance import check_balance, funded_balance
from capmodel.engine.context import Context
from capmodel.engine.earlier import kept_scenarios
from capmodel.engine.graph import LOSSES, SCENARIOS, Step, first_lacking
from capmodel.engine.settings import Settings
from capmodel.engine.stage import Stage
from capmodel.errors import WaitingForResults
from capmodel.files.store.files import json_text
from capmodel.files.store.parquet import StoredTable, TableWriter, write_table
from capmodel.files.tables.record import warn_once
from capmodel.models.spending import CostEstimate
from capmodel.parallel import Pool
from capmodel.report.losses import loss_section
from capmodel.report.results.capital import LossResult
from capmodel.report.results.group import describe_position, restate_losses, with_solvency
from capmodel.report.wording import Line, counts, plural
from capmodel.risks.build import base_warnings
from capmodel.risks.loss_table import year_column
from capmodel.risks.scenarios import Scenarios
from capmodel.version import FORMAT_VERSION


@dataclass(frozen=True, kw_only=True)
class SimulateResult(LossResult):
    STANDING = 3

    scenarios: int
    factors: Sequence[str]
    repair: Mapping[str, float] | None = None
    degenerate_scenarios: int | None = None
    base_own_funds: float | None = None
    standard_formula: float | None = None

    def lines(self) -> Iterator[Line]:
        if self.capital is None:
            yield "Scenarios", f"{self.scenarios:,} of {plural(len(self.factors), 'factor')}"
            return
        yield from self.capital.lines()
        yield from counts(
            {
                "Infeasible scenarios": self.capital.infeasible_scenarios,
                "Degenerate scenarios": self.degenerate_scenarios,
                "Standard formula": self.standard_formula,
                "Heavy runs": self.heavy_runs,
            }
        )

    def brief_lines(self, *, after_scr: bool) -> Iterable[Line]:
        return () if after_scr else self.lines()


def _values_all(settings: Settings) -> bool:
    return settings.has_risks and settings.has_exact_model and not settings.proxy_source


def step(settings: Settings) -> Step:
    if _values_all(settings):
        return Step(uses=("risks", "seed", "model", "capital", *settings.uses_balance), yields=(SCENARIOS, LOSSES))
    own_risks = ("model",) if settings.model_traits.own_base is not None else ()
    # Scenarios that only mlmc-scr would use are not worth writing: it draws its own.
    idle = settings.section(MlmcSettings) is not None and not settings.proxy_source
    return Step(
        lacks=first_lacking(settings.needs_risks),
        uses=("risks", "seed", *own_risks),
        yields=(SCENARIOS,),
        in_run=False if idle else None,
    )


def _base_warnings(context: Context) -> list[str]:
    """The base scenario matters only to a model or a proxy."""
    settings = context.settings
    if not (settings.model or settings.proxy_source):
        return []
    return base_warnings(context.assumptions.scenarios, own_funds=settings.model_gives_own_funds)


def check(context: Context) -> None:
    check_balance(context)
    for warning in _base_warnings(context):
        warn_once(warning)


def cost(context: Context) -> CostEstimate | None:
    if not _values_all(context.settings):
        return None
    return CostEstimate(
        runs=context.assumptions.scenarios.count,
        remedy="add `proxy: {method: learning}`, since with no proxy every scenario is valued",
    )


def compute(context: Context, out: Path) -> SimulateResult:
    source = context.assumptions.scenarios
    warnings = _base_warnings(context)
    _write_scenarios(out, source, context)
    _write_risks(out, source)
    if source.repair:
        warnings.append(
            f"the correlations were repaired: the smallest eigenvalue was {source.repair['smallest_eigenvalue']:.4g}, "
            f"and the largest change is {source.repair['largest_change']:.4g}. See simulate/correlation.parquet."
        )
    result = SimulateResult(
        scenarios=source.count, factors=list(source.base), repair=source.repair or None, warnings=warnings
    )
    if not _values_all(context.settings):
        return result
    measure = context.assumptions.measure
    _value_all(out, partial(context.models.component_check.value, context.models.heavy), context.pool)
    sheet, funding_warnings = funded_balance(context)
    position = Position.read(sheet, measure, _group_losses(out, sheet))
    restate_losses(out, position)
    capital, more = describe_position(out, position, exact=True)
    valued = StoredTable(out / "losses.parquet")
    figures, own_funds = context.models.exact_model.figures(), context.models.heavy.base_own_funds()
    return replace(
        result,
        capital=with_solvency(capital, position),
        heavy_runs=source.count,
        warnings=warnings + more + funding_warnings,
        base_own_funds=own_funds.total if own_funds else None,
        standard_formula=figures.standard_formula,
        degenerate_scenarios=int(valued.column("degenerate").sum()) if "degenerate" in valued.names else None,
    )


def _write_scenarios(out: Path, source: Scenarios, context: Context) -> None:
    pool = context.pool.only_if(worthwhile=False)
    with TableWriter(out / "scenarios.parquet") as writer:
        if source.sampler:
            count = source.sampler.blocks
            blocks = pool.map(source.sampler.block, [(index,) for index in range(count)], total=count, label="drawing")
            if context.settings.model_traits.firms_own:
                stored = context.out / "simulate" / "scenarios.parquet"
                blocks = kept_scenarios(blocks, stored, context.upstream.folder.index["config"])
            for index, block in enumerate(blocks):
                years = {year_column(name): labels for name, labels in source.sampler.year_labels(index).items()}
                writer.append({"scenario": index * BLOCK + np.arange(1, length(block) + 1), **block, **years})
        else:
            table, start = source.imported, 0
            for block in table.blocks():
                rows = slice(start, start := start + length(block))
                weights = {} if table.weights is None else {"weight": table.weights[rows]}
                writer.append({"scenario": table.ids[rows], **block, **weights})


def _write_risks(out: Path, source: Scenarios) -> None:
    record = {"format_version": FORMAT_VERSION, "base": source.base}
    if source.sampler:
        drawn = {"scenarios": source.count, "seed": source.sampler.seed, "sampling": source.sampler.method}
        record |= drawn | {"risks": source.sampler.risks.to_record()}
        for name, stored in source.sampler.risks.stored_names.items():
            write_table(out / f"{stored}.parquet", source.loss_tables[name].to_columns())
        if correlation := source.sampler.risks.copula.correlation:
            columns = dict(zip(source.members, correlation, strict=True))
            label = "factor_" if "factor" in columns else "factor"  # a risk factor may itself have that name
            write_table(out / "correlation.parquet", {label: list(columns), **columns})
    (out / "risks.json").write_text(json_text(record), encoding="utf-8")


def _group_losses(out: Path, sheet: BalanceSheet) -> GroupLosses:
    table = StoredTable(out / "losses.parquet")
    blocks = table.blocks(None if sheet.entities else ["loss"])
    return GroupLosses.joined((GroupLosses.exactly(sheet, block) for block in blocks), table.count)


def _value_all(out: Path, value: Callable[[Columns, Array], Columns], pool: Pool) -> None:
    stored, waiting = StoredTable(out / "scenarios.parquet"), None
    names: list[str] = []
    with TableWriter(out / "losses.parquet") as writer, pool.as_one("heavy runs", stored.count) as advance:
        for block in stored.blocks():
            advance(length(block))
            try:
                valuation = value(block, block["scenario"])
                names = names or list(valuation)  # a model may begin to give standard errors only in a later block
                writer.append({"scenario": block["scenario"], **{name: valuation[name] for name in names}})
            except WaitingForResults as request:
                waiting = request  # ask for every block before stopping
    if waiting:
        raise waiting


STAGE = Stage(
    step=step,
    compute=compute,
    cost=cost,
    read=SimulateResult.from_summary,
    check=check,
    guard=check_balance,
    sections=loss_section,
    by_scenario=("scenarios", "losses", "entity_losses"),
)
