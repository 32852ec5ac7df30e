"""`bound`: each scenario's proxy loss with its bounds, and the SCR's interval."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np

from capmodel.arrays import BLOCK, COMPONENT, Array, Columns, length, slices, take
from capmodel.capital.balance.position import GroupLosses, Position
from capmodel.capital.balance.sheet import component_names
from capmodel.capital.bounds import Estimate, Proxy
from capmodel.capital.figures import Figure
from capmodel.engine.balance import funded_balance
from capmodel.engine.context import Context
from capmodel.engine.graph import BOUNDS, LOSSES, PROXY, SCENARIOS, Step, first_lacking
from capmodel.engine.group_bounds import GroupBounds
from capmodel.engine.settings import Settings
from capmodel.engine.stage import Key, Stage
from capmodel.errors import InputError, some
from capmodel.files.config.values import Positive, Section, option
from capmodel.files.store.parquet import StoredTable, TableWriter, write_table
from capmodel.parallel import Pool
from capmodel.proxies.learning.group import learned_levels, saved_position
from capmodel.proxies.observations import require_components
from capmodel.report.losses import loss_section
from capmodel.report.results.capital import LossResult, read_losses
from capmodel.report.results.group import describe_position, restate_losses, with_scr, with_solvency
from capmodel.report.results.settled import Settled
from capmodel.report.wording import Line, counts


class BoundSettings(Section):
    """How a proxy's measured errors become bounds on the loss."""

    method: Literal["certified", "first-order"] = option("certified", "For `chebyshev` proxies.")
    prudence: Positive | None = option(
        None, "Multiplies the measured errors. Default: 1.05 for `chebyshev`, 1.5 for regressions, 1 for `given`."
    )


@dataclass(frozen=True, kw_only=True)
class BoundResult(LossResult):
    STANDING = 1

    prudence: float
    coverage: float | None = None
    coverage_points: int | None = None
    degenerate_scenarios: int | None = None
    outside_domain_scenarios: int | None = None

    def lines(self) -> Iterator[Line]:
        yield from self.figures.lines()
        if self.coverage is not None:
            yield "Measured coverage", f"{self.coverage:.1%} of {self.coverage_points:,} unseen points"
        yield from self.oddities()

    def oddities(self) -> Iterator[Line]:
        return counts(
            {
                "Infeasible scenarios": self.figures.infeasible_scenarios,
                "Degenerate scenarios": self.degenerate_scenarios,
                "Outside the domain": self.outside_domain_scenarios,
            }
        )


def step(settings: Settings) -> Step:
    lacks = first_lacking(settings.needs_risks, settings.needs_proxy)
    return Step(
        lacks=lacks,
        needs=(SCENARIOS, PROXY),
        uses=("bound", "capital", *settings.uses_balance),
        yields=() if lacks else (BOUNDS, LOSSES),
    )


def compute(context: Context, out: Path) -> BoundResult:
    settings, source = context.settings.section_or_default(BoundSettings), context.settings.proxy_source
    assert source is not None
    proxy, stored, measure = context.upstream.proxy, context.upstream.scenarios, context.assumptions.measure
    prudence = settings.prudence or source.traits.prudence
    if absent := [name for name in proxy.factors if name not in stored.names]:
        raise InputError(f"{context.where('risks')}: the proxy needs {some(absent)}. Add them, or set `proxy.factors`.")
    if settled := context.upstream.proxy_result.settled:
        return _passed_on(out, context, settled, settings)
    estimator = partial(_estimate, proxy, settings.method, prudence, context.where("proxy"))
    flagged = _write_losses(out, estimator, stored, proxy.factors, source.microseconds(proxy), context.pool)

    bounds = settings.method if source.traits.takes_bound_method else context.upstream.proxy_result.bounds
    sheet, funding_warnings = funded_balance(context, may_pay=False)
    group_bounds = GroupBounds.of_run(context, prudence)
    position = Position.read(sheet, measure, _group_losses(out, context, group_bounds))
    restate_losses(out, position)
    capital, warnings = describe_position(out, position, exact=False, bounds=bounds)
    warnings += funding_warnings
    if not group_bounds.known:
        warnings.append("the proxy's errors were not measured by component, so no entity's loss has bounds.")
    if capital.unbounded_scenarios and (warning := source.unbounded_warning(capital.unbounded_scenarios)):
        warnings.append(warning)
    if outside := flagged.get("outside_domain"):
        warnings.append(
            f"there are no bounds for {outside:,} scenario(s) outside the proxy's domain. Widen `proxy.domain` "
            "if they are many."
        )
    result = BoundResult(
        capital=with_solvency(capital, position),
        prudence=prudence,
        degenerate_scenarios=flagged.get("degenerate"),
        outside_domain_scenarios=outside,
        warnings=warnings,
    )
    if "coverage" not in context.upstream.folder.tables(context.upstream.provider(PROXY)):
        return result
    usage = context.upstream.table(PROXY, "coverage").column("usage")
    if group_bounds.envelopes:
        usage = group_bounds.envelopes.usage
    return replace(result, coverage=float(np.mean(usage <= prudence)), coverage_points=len(usage))


def _group_losses(out: Path, context: Context, bounds: GroupBounds) -> GroupLosses:
    table, sheet = StoredTable(out / "losses.parquet"), context.assumptions.balance
    if not sheet.entities:
        return GroupLosses(read_losses(table))
    if component_names(table.names) or sheet.by_components:
        require_components(sheet, component_names(table.names), context.where)
    blocks = zip(context.upstream.scenarios.blocks(context.upstream.proxy.factors), table.blocks(), strict=True)
    return GroupLosses.joined((bounds(factors, estimate) for factors, estimate in blocks), table.count)


def _passed_on(out: Path, context: Context, settled: Settled, settings: BoundSettings) -> BoundResult:
    """A proxy that settles the SCR has bounded every scenario already."""
    losses, measure, targets = context.upstream.losses(PROXY), context.assumptions.measure, settled.target_figures
    with TableWriter(out / "losses.parquet") as writer:
        for block in losses.blocks([name for name in losses.names if name != "valued"]):
            writer.append(block)
    sheet, funding_warnings = funded_balance(context, may_pay=False)
    position = saved_position(sheet, measure, losses, settled)
    restate_losses(out, position)
    capital, warnings = describe_position(out, position, exact=False, bounds="learned")
    capital = replace(
        with_scr(settled.applied_to(capital), position.modelled),
        exact=position.modelled.exact,
        further_levels=learned_levels(measure, targets, position) or None,
    )
    _restate_percentiles(out / "percentiles.parquet", measure.level, position.modelled)
    warnings += funding_warnings
    warnings += [
        f"`bound.{key}` has no effect with this proxy, which calibrates its own bounds."
        for key in sorted(settings.model_fields_set)
    ]
    if settled.shortfall is None:
        return BoundResult(
            capital=with_solvency(capital, position).without_es_bounds(), prudence=1.0, warnings=warnings
        )
    capital = replace(
        capital,
        es_lower=min(settled.shortfall.lower + position.added("lower"), capital.es),
        es_upper=max(settled.shortfall.upper + position.added("upper"), capital.es),
    )
    return BoundResult(capital=with_solvency(capital, position), prudence=1.0, warnings=warnings)


def _restate_percentiles(path: Path, level: float, scr: Figure) -> None:
    """Where a percentile is the SCR, it takes the learner's interval in place of the scenarios' bounds."""
    stored = StoredTable(path)
    columns = {name: stored.column(name).copy() for name in stored.names}
    stored.file.close(force=True)
    same = (columns["level"] == level) & np.isclose(columns["loss"], scr.value, rtol=1e-12, atol=0)
    columns["lower"][same], columns["upper"][same] = scr.lower, scr.upper
    write_table(path, columns)


def _write_losses(
    out: Path,
    estimator: Callable[[Columns], tuple[Array, Estimate]],
    stored: StoredTable,
    factors: Sequence[str],
    microseconds: float,
    pool: Pool,
) -> Counter[str]:
    """Returns how many scenarios are degenerate, and how many outside the domain, where the proxy says."""
    # A task is a fixed share of a block: small enough for workers to finish together, and large enough
    # to be worth sending the proxy with it.
    size = min(BLOCK, 2 ** int(np.log2(max(2e6 / microseconds, 256))))
    blocks = stored.blocks(["scenario", *factors])
    tasks = ((take(block, rows),) for block in blocks for rows in slices(length(block), size))
    pool = pool.only_if(microseconds >= 2 and microseconds * stored.count > 8e6)
    flagged: Counter[str] = Counter()
    with TableWriter(out / "losses.parquet") as writer:
        for ids, estimate in pool.map(estimator, tasks, total=-(-stored.count // size), label="bounding"):
            components = {COMPONENT + name: values for name, values in estimate.components.items()}
            writer.append(
                {"scenario": ids, "loss": estimate.loss, "lower": estimate.lower, "upper": estimate.upper, **components}
            )
            flags = {"degenerate": estimate.degenerate, "outside_domain": estimate.outside_domain}
            flagged.update({flag: int(where.sum()) for flag, where in flags.items() if where is not None})
    return flagged


def _estimate(proxy: Proxy, method: str, prudence: float, place: str, block: Columns) -> tuple[Array, Estimate]:
    ids, estimate = block["scenario"], proxy.estimate(block, method=method, prudence=prudence)
    bad = np.flatnonzero(~((estimate.lower <= estimate.loss) & (estimate.loss <= estimate.upper)))
    if len(bad):
        lower, loss, upper = (each[bad[0]] for each in (estimate.lower, estimate.loss, estimate.upper))
        raise InputError(
            f"{place}: in scenario {ids[bad[0]]}, lower, loss and upper are {lower:g}, {loss:g} and {upper:g}. "
            "They must be numbers, in that order; a loss is positive."
        )
    return ids, estimate


STAGE = Stage(
    step=step,
    compute=compute,
    read=BoundResult.from_summary,
    keys=(Key("bound", BoundSettings, "The proxy's bounds.", optional=False),),
    sections=loss_section,
)
