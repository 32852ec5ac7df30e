"""Builds the marginals, the copula and the base scenario that a `risks` section states."""

import numpy as np

from capmodel.errors import InputError, Problems, located, some, suggest
from capmodel.files.config.loading import Where
from capmodel.files.config.values import sources
from capmodel.files.tables.losses import LossLayout, read_yearly_losses
from capmodel.files.tables.scenarios import read_scenarios
from capmodel.formula import Formula
from capmodel.risks.copulas.build import build_copula
from capmodel.risks.joint import Risks, Sampler
from capmodel.risks.loss_table import LossTable
from capmodel.risks.marginals.build import ColumnsRead, build_marginal
from capmodel.risks.marginals.continuous import Marginal
from capmodel.risks.scenarios import Scenarios
from capmodel.risks.settings import LossTableSettings, RiskSettings


def build_scenarios(
    settings: RiskSettings, seed: int, where: Where, own: Risks | None = None, own_base: float = 0.0
) -> Scenarios:
    """`own` are the risks that the model brings, which serve if the config names no factors."""
    table, sampler = None, None
    repair: dict[str, float] = {}
    if settings.file:
        table = read_scenarios(sources(settings.file), settings.weights)
        names = list(table.labels)
    else:
        if settings.factors or settings.tables:
            own, repair = _build_risks(where, settings)
        elif own is None:
            raise InputError(f"{where('risks')}: give `factors` or `tables` to draw scenarios, or a `file` of them.")
        elif "copula" in settings.model_fields_set:
            raise InputError(f"{where('risks', 'copula')}: this model brings its own. Give `factors` too.")
        sampler = Sampler(own, settings.scenarios, seed, settings.sampling)
        names = [factor for factors in own.members.values() for factor in factors]
    for name in settings.base:
        if name not in names:
            raise InputError(f"{where('risks', 'base', name)}: is not a factor. {suggest(name, names)}")
    return Scenarios(dict.fromkeys(names, own_base) | settings.base, sampler, table, repair, tuple(settings.base))


def _build_risks(where: Where, settings: RiskSettings) -> tuple[Risks, dict[str, float]]:
    problems, factors, tables = Problems(), settings.factors or {}, settings.tables or {}
    marginals: dict[str, Marginal | LossTable] = {}
    read: ColumnsRead = {}
    for name, factor in factors.items():
        with problems.caught(), located(where("risks", "factors", name)):
            marginals[name] = build_marginal(name, factor, read)
    for name, table in tables.items():
        with problems.caught(), located(where("risks", "tables", name)):
            marginals[name] = _build_table(table)
    with problems.caught():
        copula, repair = build_copula(where, settings.copula, [*factors, *tables])
    problems.raise_any()
    return Risks(marginals, copula), repair


def _build_table(settings: LossTableSettings) -> LossTable:
    ranking_first = sorted(settings.columns, key=lambda name: name != settings.rank_by)
    formulas = {name: Formula(settings.columns[name]) for name in ranking_first}
    layout = LossLayout(formulas, settings.year, settings.years, settings.weights, settings.where)
    found = read_yearly_losses(sources(settings.data), layout)
    return LossTable.ranked(found.columns, found.weights, found.labels)


# A base left at its default is suspect if the factor is on one side of it with all but this probability.
_REMOTE = 1e-4
# Fewer imported scenarios than this say too little of a factor's range.
_FEWEST_IMPORTED = 20


def base_warnings(scenarios: Scenarios, *, own_funds: bool = False) -> list[str]:
    """One warning that names each factor whose base looks wrong, or none.

    With `own_funds`, the model's every loss is measured from the base, so more is at stake.
    """
    reasons: dict[str, str | None] = {}
    if scenarios.sampler:
        for name, base in scenarios.base.items():
            marginal = scenarios.sampler.risks.marginal(name)
            reasons[name] = why_base_is_unsuitable(marginal, base, stated=name in scenarios.stated_base)
    elif scenarios.count >= _FEWEST_IMPORTED:
        unstated = [name for name in scenarios.base if name not in scenarios.stated_base]
        for name, (low, high) in scenarios.domain(unstated, 0.0).ranges.items():
            reasons[name] = _outside(scenarios.base[name], low, high)
    found = [f"{name} at {scenarios.base[name]:g} ({reason})" for name, reason in reasons.items() if reason]
    if not found:
        return []
    measured = "Own funds, every loss and so the SCR" if own_funds else "Stand-alone SCRs and contributions by factor"
    return [
        f"the base scenario has {some(found)}. {measured} are measured from there. "
        "State today's values in `risks.base`."
    ]


def _outside(base: float, low: float, high: float) -> str | None:
    return None if low <= base <= high else f"outside its range of {low:g} to {high:g}"


def why_base_is_unsuitable(marginal: Marginal, base: float, *, stated: bool) -> str | None:
    """Why the base does not suit the factor, if it does not. A stated base need only lie within the factor's range."""
    outside = _outside(base, *marginal.support)
    if outside or stated:
        return outside
    tail = np.array([_REMOTE])
    if base < marginal.quantile(tail)[0]:
        return f"below {1 - _REMOTE:.2%} of its values"
    if base > marginal.quantile(tail, upper=True)[0]:
        return f"above {1 - _REMOTE:.2%} of its values"
    return None
