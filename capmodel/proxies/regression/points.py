"""A regression's fitting points, and the points held out to measure its bounds."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.chebyshev import chebpts1
from numpy.polynomial.legendre import leggauss

from capmodel.arrays import Array, concatenate, length, repeat, take
from capmodel.capital.allocation import neighbours
from capmodel.capital.estimators import tail_rank, value_at_risk
from capmodel.errors import InputError, located, suggest
from capmodel.files.config.values import by_factor, sources
from capmodel.files.tables.scenarios import read_scenarios
from capmodel.models.spending import CostEstimate
from capmodel.proxies.base import FitContext
from capmodel.proxies.observations import Observations, read_observations
from capmodel.proxies.regression.fitter import RegressionFitter
from capmodel.proxies.regression.settings import RegressionSettings
from capmodel.proxies.regression.terms import Term, closure
from capmodel.risks.design import percentile_stresses, space_filling
from capmodel.risks.domain import Domain
from capmodel.streams import stream

_DOMAIN_TAIL = 1e-6
_MOST_NODES = 20_000
_PILOT = 65_536


@dataclass(frozen=True)
class FittingPoints:
    fitter: RegressionFitter
    training: Observations
    held_out: Observations
    everything: Observations | None = None  # a table's rows, all of which the final fit uses


def from_table(context: FitContext, settings: RegressionSettings) -> FittingPoints:
    assert settings.data is not None
    known = settings.factors or (tuple(context.assumptions.factors.base) if context.assumptions.factors.risks else None)
    points = read_observations(
        settings.data,
        settings.target,
        known,
        standard_error=settings.standard_error,
        base_own_funds=settings.base_own_funds,
        optional_factors=settings.factors is None,
    )
    # Bounds can only be measured where there are points, whatever domain is stated.
    ranges = Domain.around(points.factors).ranges
    for name, (low, high) in by_factor(settings.domain, ranges).items():
        if name not in ranges or low >= ranges[name][1] or high <= ranges[name][0]:
            raise InputError(f"{context.where('proxy', 'domain')}: the data has no points of '{name}' in it.")
        ranges[name] = (max(low, ranges[name][0]), min(high, ranges[name][1]))
    order = stream(context.seed, "holdout").permutation(len(points))
    held = order < int(settings.bounds.holdout * len(points))
    return FittingPoints(
        RegressionFitter(context, settings, Domain(ranges)), points.take(~held), points.take(held), points
    )


def design_fitter(context: FitContext, settings: RegressionSettings) -> RegressionFitter:
    names = settings.factors or context.models.model.factors or tuple(context.assumptions.factors.base)
    for name in names:
        if name not in context.assumptions.factors.base:
            raise InputError(
                f"{context.where('proxy', 'factors')}: '{name}' is not a risk. "
                f"{suggest(name, context.assumptions.factors.base)}"
            )
    return RegressionFitter(context, settings, context.assumptions.factors.domain(names, _DOMAIN_TAIL))


def from_model(context: FitContext, settings: RegressionSettings) -> FittingPoints:
    fitter, seed = design_fitter(context, settings), context.seed
    fitter.check()
    design = design_points(fitter)
    # Factors that the proxy leaves out move here too, so that the bounds feel their absence.
    whole = context.assumptions.factors.domain(
        tuple(dict.fromkeys([*fitter.domain.factors, *context.models.model.factors])), _DOMAIN_TAIL
    )
    if settings.design.type == "risks":
        checks = _from_risks(context, whole, settings.bounds.points, settings.design.widen, "bounds")
    else:
        spread = space_filling(whole, settings.bounds.points, stream(seed, "bounds"), sobol=False)
        checks = context.assumptions.factors.in_whole_years(spread)
    design = {
        name: design.get(name, np.full(length(design), context.assumptions.factors.base[name])) for name in checks
    }
    if context.models.observer.nested:
        training, held = (
            context.models.observer(design, "design", settings.inner),
            context.models.observer(checks, "bounds"),
        )
    else:
        both = context.models.observer(concatenate([design, checks]), "design")  # one request, for a system run by hand
        training, held = both.take(slice(length(design))), both.take(slice(length(design), None))
    if extra := settings.design.near_scr:
        pilot, level = context.assumptions.factors.scenarios.sample(_PILOT, "near the SCR", repeats=True), context.level
        rough = fitter.fit(training)[0].loss(pilot)
        rows = neighbours(rough, value_at_risk(rough, level), max(extra, 2 * tail_rank(level, len(rough))))
        rows = rows[np.unique(rough[rows], return_index=True)[1]]  # a heavy imported row comes several times
        near = {name: pilot[name][np.sort(rows)[:extra]] for name in design}
        training = training.followed_by(context.models.observer(near, "near the SCR", settings.inner))
    return FittingPoints(fitter, training, held)


def design_points(fitter: RegressionFitter) -> dict[str, Array]:
    context, design, domain = fitter.context, fitter.settings.design, fitter.domain
    place = context.where("proxy", "design")
    if design.near_scr and not context.assumptions.factors.risks:
        raise InputError(f"{place}: `near_scr` needs `risks`, to find the SCR.")
    if (design.type == "listed") != bool(design.scenarios or design.percentiles):
        raise InputError(f"{place}: `type: listed` needs `scenarios` or `percentiles`, and no other type takes them.")
    if "widen" in design.model_fields_set and design.type != "risks":
        raise InputError(f"{place}: `widen` is for `type: risks`. Set that, or remove it.")
    in_whole_years = context.assumptions.factors.in_whole_years
    if design.type == "risks":
        return _from_risks(context, domain, design.points, design.widen, "design")
    if design.type in ("sobol", "uniform"):
        rng = stream(context.seed, "design")
        return in_whole_years(space_filling(domain, design.points, rng, sobol=design.type == "sobol"))
    if design.type != "listed":
        if (risks := context.assumptions.factors.risks) and risks.loss_tables:
            raise InputError(f"{place}: nodes are not among a loss table's years. Use `type: sobol` or `type: risks`.")
        terms = fitter.listed() or (fitter.limits.stated and fitter.limits.terms(_MOST_NODES))
        if not terms:
            raise InputError(
                f"{place}: nodes need `terms`, or a `max_total_degree` that gives {_MOST_NODES:,} terms at most."
            )
        return interpolation_nodes(domain, terms, design.type)
    base, parts = {name: context.assumptions.factors.base[name] for name in domain.factors}, []
    if design.scenarios:
        listed = read_scenarios(sources(design.scenarios), expected=domain.factors)
        for label in listed.labels:
            if label not in base:
                raise InputError(f"{listed.head.name}: column '{label}' is not a factor. {suggest(label, base)}")
        parts.append(in_whole_years(repeat(base, len(listed.ids))) | listed.whole())
    if design.percentiles:
        tails = [context.assumptions.factors.scenarios.quantiles(name, design.percentiles) for name in base]
        stresses = percentile_stresses(base, dict(zip(base, tails, strict=True)), pairs=fitter.limits.interaction > 1)
        parts.append(in_whole_years(stresses))
    points = concatenate(parts)
    return take(points, np.sort(np.unique(np.array(list(points.values())), axis=1, return_index=True)[1]))


def _from_risks(context: FitContext, domain: Domain, count: int, widen: float, purpose: str) -> dict[str, Array]:
    """Points that lie among the scenarios, whatever the copula, and reach further into the tails."""
    with located(context.where("proxy", "design")):
        drawn = context.assumptions.factors.scenarios.widened(count, widen, stream(context.seed, purpose, "widened"))
    points = {name: np.clip(drawn[name], *ends) for name, ends in domain.ranges.items()}
    for table in context.assumptions.factors.scenarios.loss_tables.values():
        points |= {name: drawn[name] for name in table.columns}  # clipping one column would break up the year
    return points


def design_cost(context: FitContext, settings: RegressionSettings) -> CostEstimate:
    design = settings.design
    counted = design.type in ("sobol", "uniform", "risks")
    points = design.points if counted else length(design_points(design_fitter(context, settings)))
    remedy = "lower `proxy.design.points` and `proxy.bounds.points`, or use `proxy: {method: learning}`"
    if design.near_scr:
        remedy = f"leave out `near_scr`, which takes a trip of its own, or {remedy}"
    return CostEstimate(
        runs=points + settings.bounds.points + design.near_scr, trips=1 + bool(design.near_scr), remedy=remedy
    )


def check_points(context: FitContext, settings: RegressionSettings) -> None:
    fitter = from_table(context, settings).fitter if settings.data else design_fitter(context, settings)
    fitter.check()
    if not settings.data:
        design_points(fitter)


def interpolation_nodes(domain: Domain, terms: Sequence[Term], family: str) -> dict[str, Array]:
    """One point for each term and each of its divisors, through which exactly one polynomial passes.

    A term of degree n in a factor takes that factor's n-th node. Nodes are in Leja order, the middle
    first and each next as far as can be from those before, so that low cross terms get spread points.
    """
    degrees = np.array(closure(terms)).T
    unit = {}
    for name, row in zip(domain.factors, degrees, strict=True):
        count = int(row.max()) + 1
        nodes = (chebpts1(count) if family == "chebyshev" else leggauss(count)[0]).tolist()
        order = [min(nodes, key=abs)]
        while len(order) < count:
            order.append(max(nodes, key=lambda node: abs(np.prod(np.subtract(node, order)))))
        unit[name] = np.array(order)[row]
    return domain.from_unit(unit)
