"""Finds the scenarios around the SCR, and writes each split."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from capmodel.arrays import Array, Columns
from capmodel.capital.allocation import Window, may_share_an_atom
from capmodel.capital.bounds import Proxy
from capmodel.capital.distribution import LossDistribution, describe
from capmodel.capital.figures import Bounded, Figure, ProxyError
from capmodel.capital.standalone import within
from capmodel.commands.attribute.allocation import allocate
from capmodel.commands.attribute.alone import MovingAlone
from capmodel.commands.attribute.by_component import by_component, by_entity
from capmodel.commands.attribute.confirming import Confirmer
from capmodel.commands.attribute.error_shares import write_error_shares
from capmodel.commands.attribute.group_loss import cheap_group_loss, stored_loss
from capmodel.commands.attribute.hierarchy import UNCATEGORISED, Category, read_categories
from capmodel.commands.attribute.outcome import attribute_outcome, check_outcome, confirms_outcome
from capmodel.commands.attribute.parts import Split
from capmodel.commands.attribute.percentiles import Percentiles
from capmodel.commands.attribute.proxy_margins import PartMargin, ProxyMargins
from capmodel.commands.attribute.result import AttributeResult
from capmodel.commands.attribute.reverse_stress import ReverseSearch, Ways, write_reverse_stress
from capmodel.commands.attribute.settings import OWN_FUNDS, AttributeSettings, CategorySettings
from capmodel.commands.attribute.window import window_of
from capmodel.commands.bound import BoundResult
from capmodel.engine.context import Context
from capmodel.engine.graph import BOUNDS, LOSSES, first_lacking
from capmodel.errors import CapmodelError, InputError, RunError, some
from capmodel.files.store.parquet import StoredTable, write_table
from capmodel.files.tables.record import warn_once
from capmodel.proxies.base import ErrorParts, ProxySource
from capmodel.proxies.cheap_loss import CheapLoss
from capmodel.proxies.learning.margins import ESCAPING
from capmodel.report.results.book import BookFigures
from capmodel.report.results.capital import read_losses
from capmodel.report.results.solvency import Solvency
from capmodel.risks.scenarios import Scenarios

_RIVALS = 200  # scenarios, enough to show a gap between two windows that is beyond their sampling errors


def compute(context: Context, out: Path) -> AttributeResult:
    settings, capital, solvency = context.settings, context.upstream.capital(), context.upstream.solvency()
    result = AttributeResult(
        scr=context.upstream.figures().scr,
        scr_before_tax=solvency.scr_before_tax if solvency else None,
        reasons=capital.reasons_for("scr"),
        losses_from=context.upstream.provider(LOSSES),
        exact=capital.exact,
    )
    if solvency:
        solvency.write_entities(out)
        solvency.write_steps(out, result.scr)
    outcome, of_outcome = attribute_outcome(context, out, categories_of(context))
    result = replace(result, outcome=outcome, heavy_runs=1 if confirms_outcome(settings) else None)
    if source := settings.proxy_source:
        prudence = BoundResult.from_summary(context.upstream.summary(BOUNDS)).prudence
        parts_at = partial(_error_parts, source, context.upstream.proxy, context.upstream.scenarios, prudence)
        width, rest = write_error_shares(
            out, read_losses(context.upstream.losses(BOUNDS)), context.assumptions.measure, parts_at
        )
        result = replace(result, interval_width=width, unattributed_share=rest)
    else:
        write_table(out / "errors.parquet", {"proxy": [], "share": np.zeros(0), "width": np.zeros(0)})
    # Only these have tables of their own, and a firm's other models are not even loaded.
    base, model = (
        context.assumptions.factors.base,
        context.models.exact_model if settings.model_traits.programme else None,
    )
    if model:
        model.write_base_tables(out, base)
        if figures := model.base_figures():
            result = replace(result, book=BookFigures.from_summary(figures))
    margins = ProxyMargins(context) if source else None
    percentiles = _stored_percentiles(context, margins)
    if not np.isfinite(capital.scr):
        write_table(out / "capital.parquet", {"kind": [], "name": [], "contribution": np.zeros(0)})
        percentiles.write(out)
        return replace(result, warnings=["the SCR is infinite, so it cannot be allocated.", *of_outcome])

    split, cheap, categories = (
        _split(context),
        cheap_group_loss(context, context.assumptions.balance),
        categories_of(context),
    )
    window = split.window.tail
    _write_scenarios(out, context.assumptions.scenarios, window)
    if model:
        model.write_sensitivities(out, base, window)
    alone, confirmer = MovingAlone.of(split, cheap), Confirmer.of_run(context)
    reverse, more = _reverse_stresses(context, cheap)
    settled = _confirm(confirmer, alone, reverse, more)
    components = by_component(split, cheap, margins.components if margins else {})
    scrs = solvency.modelled_entities if solvency else {}
    entities = by_entity(split, context.upstream.entity_losses, scrs, margins.entities if margins else {})
    allocation, warnings = allocate(out, split, alone, categories, components, entities, percentiles)
    percentiles.write(out)
    if categories and categories[-1].name == UNCATEGORISED:
        warnings.append(f"no category holds {some(categories[-1].factors)}: see the row `{UNCATEGORISED}`.")
    solutions = []
    for ways in reverse:
        with _unless_the_model_fails(ways.target, more):
            solutions.append(ways.search.solution(ways))
            more += solutions[-1].warnings
    write_reverse_stress(out, solutions)
    return replace(
        result,
        biting_scenario=context.upstream.scenarios.rows(window.rows[[window.biting]], ["scenario"])["scenario"][0],
        window=len(window.rows),
        allocation=allocation,
        reverse_stress=[each.stress for each in solutions] or None,
        confirmed_standalones=settled or None,
        heavy_runs=(result.heavy_runs or 0) + confirmer.runs or None,
        warnings=warnings + more + of_outcome,
    )


def check(context: Context) -> None:
    """Raise what is wrong with this stage's settings before anything is run."""
    settings = context.settings
    check_outcome(context)
    if settings.section(CategorySettings) is not None:
        if lacking := first_lacking(settings.needs_losses):
            warn_once(f"{context.where('categories')}: is not used, because `attribute` needs {lacking}.")
        else:
            categories_of(context)
    if (
        OWN_FUNDS in (settings.section_or_default(AttributeSettings).reverse_stress or ())
        and not context.assumptions.balance.stated
    ):
        raise InputError(
            f"{context.where('attribute', 'reverse_stress')}: own funds are not known. Give "
            "`balance_sheet.own_funds`, or an amount."
        )


def categories_of(context: Context) -> list[Category]:
    stated = context.settings.section_or_default(CategorySettings).model_extra or {}
    return read_categories(stated, context.assumptions.scenarios.members, context.where)


def _stored_percentiles(context: Context, margins: ProxyMargins | None) -> Percentiles:
    upstream, measure, percentiles = context.upstream, context.assumptions.measure, Percentiles()
    solvency, proxied = upstream.solvency(), margins is not None
    learnt = margins if margins and upstream.proxy_result.settled else None

    def described(losses: Bounded, scr: Figure, margin: PartMargin | None = None) -> LossDistribution:
        if margin:  # a learner stores no bounds for an entity
            unvalued = losses.lower < losses.upper
            losses = within(losses.loss, np.where(unvalued, margin.by_rank(losses.loss), 0.0))
        found = describe(losses, measure.weights, escaping=ESCAPING if margin else 0.0)
        return found.agreeing_with(scr, measure.level) if proxied else found

    added, scr = _added(solvency), upstream.figures().modelled_figure
    total = described(read_losses(upstream.losses()), scr)
    percentiles.add_stored("total", "loss", total, proxied=proxied, added=added.value)
    for name, scr in solvency.modelled_entities.items() if solvency else ():
        found = described(upstream.entity_losses(name), scr, learnt.entities[name] if learnt else None)
        percentiles.add_stored("entity", name, found, proxied=proxied)
    return percentiles


def _added(solvency: Solvency | None) -> Figure:
    """The SCRs of the entities that do not diversify."""
    apart = [entity for entity in solvency.entities if not entity.diversify] if solvency else []
    return Figure.symmetric(
        sum(each.added for each in apart),
        sum(each.share * each.standard_error for each in apart),
        sum(each.share * each.modelled.margin for each in apart),
    )


def _split(context: Context) -> Split:
    settings, capital, measure, solvency = (
        context.settings,
        context.upstream.capital(),
        context.assumptions.measure,
        context.upstream.solvency(),
    )
    loss = context.upstream.losses().column("loss")
    added, apart = _added(solvency), context.assumptions.balance.undiversified
    headline = context.upstream.figures().modelled_figure
    margin, error = headline.margin, float(np.hypot(capital.standard_error, capital.table_error or 0.0))
    learnt, rivals = capital.scr_figure.proxy_error is ProxyError.STATISTICAL, np.zeros(0, dtype=int)
    if learnt and measure.is_quantile:
        rivals = may_share_an_atom(read_losses(context.upstream.losses()), capital.scr_figure, _RIVALS)
    window = window_of(
        loss - added.value,
        capital.scr - added.value,
        measure,
        capital.rank,
        settings.section_or_default(AttributeSettings).window,
        lambda rows: context.upstream.scenarios.rows(rows, list(context.assumptions.factors.base)),
        rivals,
    )
    sampling_error = measure.sampling_error(Bounded.exactly(loss))[0] if apart else capital.standard_error
    return Split(
        window=window,
        scr_error=float(np.hypot(sampling_error, measure.table_error(loss))),
        scr_margin=margin,
        undiversified=added,
        modelled=Figure.symmetric(capital.scr, error, margin).with_sampling(
            error, headline.ci_lower, headline.ci_upper
        ),
        sheet=solvency.applied_to(context.assumptions.balance) if solvency else context.assumptions.balance,
        measure=measure,
        base=context.assumptions.factors.base,
        members=context.assumptions.scenarios.members,
        scenarios=context.upstream.scenarios,
        components=context.upstream.components,
        seed=settings.seed,
        proxied=settings.proxy_source is not None,
        learnt=learnt,
        exact=capital.exact,
        from_data=bool(settings.fitting.data),
    )


def _reverse_stresses(context: Context, cheap: CheapLoss) -> tuple[list[Ways], list[str]]:
    """The ways of losing each amount, and any warnings. Every entity's loss counts, whether or not it diversifies."""
    asked = context.settings.section_or_default(AttributeSettings).reverse_stress
    solvency, sheet = context.upstream.solvency(), context.assumptions.balance
    own_funds = solvency.own_funds if solvency else np.nan
    amounts, warnings = {}, []
    for each in (OWN_FUNDS,) if asked is None else asked:
        if isinstance(each, float):
            amounts[f"{each:,.15g}"] = each
        elif 0 < own_funds < np.inf:
            amounts[OWN_FUNDS] = own_funds
        elif asked:
            warnings.append("there is no reverse stress of own funds: they are not known, or not above 0.")
    found = []
    for target, amount in amounts.items():
        counted = sheet.all_diversifying()
        if target == OWN_FUNDS and solvency:
            funds = [each for each in solvency.entities if each.ring_fenced and np.isfinite(each.own_funds)]
            counted = sheet.for_own_funds({each.entity: each.own_funds - max(each.modelled.value, 0) for each in funds})
        search = ReverseSearch(
            cheap if counted == sheet else cheap_group_loss(context, counted),
            counted,
            context.assumptions.scenarios,
            context.upstream.scenarios,
            stored_loss(context, counted),
            context.assumptions.measure.weights,
            context.settings.seed,
            context.assumptions.measure.tables,
        )
        with _unless_the_model_fails(target, warnings):
            found.append(search.ways(target, amount))
    return found, warnings


@contextmanager
def _unless_the_model_fails(target: str, warnings: list[str]) -> Iterator[None]:
    try:
        yield
    except CapmodelError as error:
        warnings.append(f"there is no reverse stress for {target}: the model failed in a remote scenario: {error}")


def _confirm(confirmer: Confirmer, alone: MovingAlone, reverse: Sequence[Ways], warnings: list[str]) -> list[str]:
    """In two rounds at most, the reverse scenarios first. Returns the risks whose stand-alone SCRs were settled."""
    if not confirmer.has_room:
        return []
    settled: list[str] = []
    in_doubt: list[str] = []
    stresses = alone.stresses_in_doubt()
    for risks in (stresses, {}):
        wanted: dict[str | tuple[int, int], Columns] = {
            (which, at): scenario for which, ways in enumerate(reverse) for at, scenario in ways.unconfirmed().items()
        }
        wanted.update(risks.items())
        try:
            valued = confirmer.value(wanted)
        except RunError as error:
            warnings.append(f"some figures are not confirmed, since the model failed in a stress: {error}")
            break
        for key, valuation in valued.items():
            if isinstance(key, tuple):
                reverse[key[0]].confirm(key[1], valuation)
            elif np.isfinite(losses := alone.split.sheet.diversified_loss(valuation)).all():
                (settled if alone.settle(key, risks[key], losses) else in_doubt).append(key)
    if in_doubt:
        warnings.append(
            f"heavy runs left the stand-alone SCR of {some(in_doubt)} in doubt, since the proxy has its tail in the "
            "wrong place. See its interval, and allow more runs."
        )
    return settled


def _error_parts(
    source: ProxySource, proxy: Proxy, stored: StoredTable, prudence: float, rows: Array
) -> ErrorParts | None:
    parts = source.error_parts(proxy, stored.rows(rows, proxy.factors))
    return parts and replace(parts, widths=prudence * parts.widths)


def _write_scenarios(out: Path, risks: Scenarios, window: Window) -> None:
    base = risks.base
    columns = {
        "factor": list(base),
        "base": list(base.values()),
        "biting": [values[window.biting] for values in window.scenarios.values()],
        "smoothed": [window.smoothing @ values for values in window.scenarios.values()],
    }
    if risks.loss_tables:
        columns["risk"] = [risk for risk, factors in risks.members.items() for _ in factors]
    write_table(out / "scenarios.parquet", columns)
