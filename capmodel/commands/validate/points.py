"""The scenarios on which a proxy is validated. Those for the model go to it in one request."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from capmodel.arrays import BLOCK, Array, Columns, concatenate, length, repeat, slices
from capmodel.capital.allocation import evenly_spaced, neighbours
from capmodel.capital.bounds import Proxy
from capmodel.capital.estimators import quantiles, tail_probability, tail_rank
from capmodel.capital.figures import Measure
from capmodel.commands.validate.settings import ValidateSettings
from capmodel.files.store.parquet import StoredTable
from capmodel.models.spending import CostEstimate
from capmodel.proxies.base import FitContext, ProxyTraits
from capmodel.proxies.observations import Observations, read_observations
from capmodel.risks.design import space_filling
from capmodel.risks.domain import Domain
from capmodel.risks.scenarios import Scenarios
from capmodel.streams import stream

_SLICE_POINTS, _SURFACE_POINTS, _MOST_SLICED = 9, 5, 12
_UNSMOOTHED = 21
_MOST_SMOOTHED = 500
_SLICE_TAIL = 0.001
# Slices only advise, so they are not valued if they would take more than this share of `spend.runs`.
_SLICE_SHARE = 0.1


@dataclass(frozen=True)
class ValidationPoints:
    base: dict[str, float]
    sample: Observations
    slices: dict[str, Array]  # slice, factor, other, x, y
    slice_scenarios: dict[str, Array]
    on_slices: Observations | None = None
    near_scr: dict[str, Observations] = field(default_factory=dict)  # `unsmoothed`, biting first; and `smoothed`
    heavy_runs: int = 0


@dataclass(frozen=True)
class ProxyLosses:
    """The proxy's loss in each of the run's scenarios."""

    scenarios: StoredTable
    loss: Array
    scr: float
    measure: Measure
    fitted_on: Array | None = None  # a mask of the scenarios that the proxy was fitted on, and which cannot test it


def read_sample(layout: ProxyTraits, settings: ValidateSettings, factors: tuple[str, ...] | None) -> Observations:
    assert settings.data is not None
    as_losses = settings.target == ("loss",) != layout.target  # whatever the fitting data held
    return read_observations(
        settings.data,
        settings.target or layout.target,
        factors,
        standard_error=settings.standard_error,
        base_own_funds=None if as_losses else layout.base_own_funds,
    )


def gather(
    fit_context: FitContext, settings: ValidateSettings, layout: ProxyTraits, proxy: Proxy, run: ProxyLosses | None
) -> ValidationPoints:
    base = fit_context.assumptions.factors.base if run or not settings.data else dict.fromkeys(proxy.factors, 0.0)
    if settings.data:
        sample = read_sample(layout, settings, proxy.factors or None)
        return ValidationPoints(base, sample, *_slices(proxy, Domain.around(sample.factors), base, None))
    ranges = (
        fit_context.assumptions.factors.scenarios.domain(proxy.factors, _SLICE_TAIL)
        if run
        else fit_context.assumptions.factors.domain(tuple(base), _SLICE_TAIL)
    )
    risks = fit_context.assumptions.factors.risks
    labels, scenarios = _slices(proxy, ranges, base, risks)
    groups = {"sample": sample_of(fit_context, settings)}
    if fit_context.run.budget.trips != 0:  # the rest depend on the proxy, and so take a trip after it is fitted
        groups |= _near_scr(run, fit_context.assumptions.factors.scenarios) if run else {}
        room = (fit_context.run.budget.runs or np.inf) - sum(map(length, groups.values()))
        groups |= {"slices": scenarios} if labels and length(scenarios) <= room else {}
    everything, seen, start = fit_context.models.observer(concatenate(list(groups.values())), "validation"), {}, 0
    for name, group in groups.items():
        seen[name], start = everything.take(slice(start, start + length(group))), start + length(group)
    runs = 0 if fit_context.models.observer.nested else len(everything)
    return ValidationPoints(base, seen.pop("sample"), labels, scenarios, seen.pop("slices", None), seen, runs)


def sample_of(fit_context: FitContext, settings: ValidateSettings) -> dict[str, Array]:
    """The scenarios that do not depend on the proxy."""
    if risks := fit_context.assumptions.factors.risks:
        return risks.sample(min(settings.points, BLOCK), "validation")
    ranges = fit_context.assumptions.factors.domain(tuple(fit_context.assumptions.factors.base), _SLICE_TAIL)
    return space_filling(ranges, settings.points, stream(fit_context.seed, "validation"))


def bill_of(fit_context: FitContext, settings: ValidateSettings, cap: int | None) -> CostEstimate:
    factors = len(fit_context.assumptions.factors.base)
    on_slices = min(factors, _MOST_SLICED) * _SLICE_POINTS + (factors > 1) * _SURFACE_POINTS**2
    if cap is not None and on_slices > _SLICE_SHARE * cap and "slices" not in settings.gate:
        on_slices = 0
    near_scr = _UNSMOOTHED + 3 if fit_context.assumptions.factors.risks else 0
    return CostEstimate(
        runs=min(settings.points, BLOCK),
        trips=0,
        later_runs=on_slices + near_scr,
        early=partial(sample_of, fit_context, settings),
        remedy="lower `validate.points`",
    )


def _near_scr(run: ProxyLosses, risks: Scenarios) -> dict[str, dict[str, Array]]:
    """Scenarios ranked next to the SCR; and the average scenarios there, and half a tail's probability either side.

    For an expected shortfall they are spread evenly through the tail, and the first is nearest to the figure.
    """
    loss, level = run.loss, run.measure.level
    half = float(tail_probability(level)) / 2
    marks = quantiles(
        loss, [level, round(level + half, 12), max(round(level - half, 12), level / 2)], run.measure.weights
    )
    if not np.isfinite(marks).all():
        return {}
    unseen = loss if run.fitted_on is None else np.where(run.fitted_on, np.nan, loss)
    closest = neighbours(unseen, marks[0], _UNSMOOTHED)
    if run.measure.shortfall:
        mass = (unseen >= marks[0]) * (1.0 if run.measure.weights is None else run.measure.weights)
        # A learner may have valued the whole tail, and then its neighbours are all that is left to test.
        closest = evenly_spaced(loss, mass, _UNSMOOTHED)[0] if mass.any() else closest
        marks = np.append(run.measure.of_tail(loss), marks[:2])
        if not np.isfinite(marks[0]):
            return {}
    if not len(closest):
        return {}
    width = int(np.clip(tail_rank(level, len(loss)) // 2, 2, _MOST_SMOOTHED))
    windows = [closest[np.argsort(np.abs(loss[closest] - marks[0]), kind="stable")]]
    windows += [neighbours(loss, mark, width) for mark in marks]
    read = run.scenarios.rows(np.concatenate(windows), tuple(risks.base))
    parts = {name: np.split(values, np.cumsum([len(each) for each in windows])[:-1]) for name, values in read.items()}
    averages = {name: np.array([part.mean() for part in each[1:]]) for name, each in parts.items()}
    return {"unsmoothed": {name: each[0] for name, each in parts.items()}, "smoothed": risks.in_whole_years(averages)}


def _slices(
    proxy: Proxy, ranges: Domain, base: dict[str, float], risks: Scenarios | None
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Each leading factor alone across its range, and a grid over the two that move the proxy most.

    A loss table has one slice, along the first of its columns that the proxy reads, and its other columns follow.
    """
    if not proxy.factors:
        return {}, {}

    def scenarios_of(cuts: Sequence[Columns]) -> dict[str, Array]:
        whole = (risks.in_whole_years(cut) if risks else dict(cut) for cut in cuts)
        return concatenate([repeat(base, length(cut)) | cut for cut in whole])

    tables = risks.loss_tables.values() if risks else ()
    following = {name for table in tables for name in [each for each in table.columns if each in proxy.factors][1:]}
    names = [name for name in proxy.factors if name not in following]
    lines = {name: np.linspace(*ranges.ranges[name], _SLICE_POINTS) for name in names}
    moved = proxy.loss(scenarios_of([{name: line} for name, line in lines.items()]))
    swings = np.nan_to_num([np.ptp(moved[rows]) for rows in slices(len(moved), _SLICE_POINTS)])
    leading = [names[at] for at in np.argsort(-swings, kind="stable")[:_MOST_SLICED]]
    cuts = [{name: lines[name]} for name in leading]
    if len(leading) > 1:
        grid = np.meshgrid(*(np.linspace(*ranges.ranges[name], _SURFACE_POINTS) for name in leading[:2]))
        cuts.append({name: each.ravel() for name, each in zip(leading, grid, strict=False)})
    labels = []
    for cut in cuts:
        reached = scenarios_of([cut])
        (first, x), *second = ((name, reached[name]) for name in cut)
        other, y = second[0] if second else ("", np.full(len(x), np.nan))
        words = {"slice": " × ".join(cut), "factor": first, "other": other}
        labels.append({key: np.full(len(x), word, dtype=object) for key, word in words.items()} | {"x": x, "y": y})
    return concatenate(labels), scenarios_of(cuts)
