"""Solves each stress, and writes its tables."""

from collections.abc import Callable
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

from capmodel.arrays import Array, Columns
from capmodel.capital.balance.sheet import BalanceSheet
from capmodel.capital.estimators import value_at_risk
from capmodel.capital.reweighting.sensitivity import importance_ranks, sensitivities
from capmodel.capital.reweighting.statistics import Variable, stochastic_order
from capmodel.commands.stress.data import StressData, load
from capmodel.commands.stress.result import StressFigures, StressResult, VarFigures
from capmodel.commands.stress.settings import Stress, StressSettings
from capmodel.commands.stress.specs import Stressed, solve_stress
from capmodel.commands.stress.sweeps import write_sweeps
from capmodel.commands.stress.uncertainty import by_proxy, replicate, require_parametric
from capmodel.engine.context import Context
from capmodel.errors import InputError, Problems, located
from capmodel.files.store.parquet import from_rows, write_table

Row = dict[str, Any]

_FEW_EFFECTIVE, _SMALL_SHARE = 100, 0.01
# A Wasserstein stress is warned of if its weights move the variable this many times as far as is needed.
_DETOUR = 1.25
_LEVELS = np.array([0.001, 0.005, *np.arange(1, 100) / 100, 0.995, 0.999])
_SENSITIVITY_COLUMNS = ("stress", "factor", "reverse", "forward", "gamma", "kolmogorov", "wasserstein")


def compute(context: Context, out: Path) -> StressResult:
    settings = context.settings.section(StressSettings)
    assert settings is not None
    data, problems, solved = load(context, settings), Problems(), {}
    for name, stress in settings.stresses.items():
        with problems.caught(), located(context.where("stress", "stresses", name)):
            solved[name] = solve_stress(stress, data.columns, data.p, data.output, settings.level)
    problems.raise_any()

    weights = {name: np.ones(len(data.ids)) for name in solved}
    for name, each in solved.items():
        weights[name][data.possible] = each.found.weights
    write_table(out / "weights.parquet", {"scenario": data.ids, **weights})
    measures = _write_distributions(out, settings, data, solved)
    disagreements = _write_sensitivities(out, settings, data, solved, measures)
    if residuals := [row for name, each in solved.items() for row in _constraint_rows(name, each)]:
        write_table(out / "constraints.parquet", from_rows(residuals))
    if settings.sweep:
        with located(context.where("stress", "sweep")):
            write_sweeps(out, settings.sweep, data, settings.level)

    output, level = data.columns[data.output], context.settings.capital.level
    overview = {name: _overview(each, settings.stresses[name], data, level) for name, each in solved.items()}
    stresses = from_rows([{"stress": name, **row.to_row()} for name, row in overview.items()])
    least = np.array(stresses["least_distance"], dtype=float)
    write_table(out / "stresses.parquet", {**stresses, "least_distance": least})
    warnings = [
        f"{name}: the weights leave an effective sample of {row.effective_sample_size:.3g} in {len(output):,} "
        "scenarios, so its figures are unreliable. Use more scenarios, a milder stress, or chi2."
        for name, row in overview.items()
        if row.effective_sample_size < max(min(_FEW_EFFECTIVE, len(output) / 4), _SMALL_SHARE * min(len(output), 1e5))
    ]
    var_targets = _write_var_targets(out, solved, warnings)
    warnings += [
        f"{name}: the weights move the variable by {each.moved.distance:.3g}, where {each.moved.least_distance:.3g} "
        "would do, since no scenario has some of the stressed values. Use more scenarios or a milder stress."
        for name, each in solved.items()
        if each.moved and each.moved.detours_by(_DETOUR)
    ]
    if context.settings.capital.estimator != "order":
        warnings.append("the base and stressed SCRs here are single quantiles, whatever `capital.estimator` says.")
    uncertainty = None
    if settings.uncertainty:
        with located(context.where("stress", "uncertainty")):
            sampler = require_parametric(None if settings.data else context.assumptions.scenarios.sampler)
            value = _cheap_valuation(context) if settings.uncertainty.method == "resimulate" else None
            uncertainty = replicate(out, settings, data, sampler, value, context.pool, warnings)
    basis = "proxy" if context.settings.proxy_source else "exact"
    return StressResult(
        losses_from=data.source,
        basis="data" if settings.data else basis,
        scenarios=len(data.ids),
        output=data.output,
        base_scr=value_at_risk(output, level, weights=data.p),
        stresses=overview,
        rank_disagreements=disagreements,
        var_targets=var_targets or None,
        uncertainty=uncertainty,
        warnings=warnings,
    )


def _cheap_valuation(context: Context) -> Callable[[Columns], Columns]:
    value, solvency = _models_valuation(context), context.upstream.solvency()
    if solvency is None or not solvency.entities:
        return value
    return partial(_for_the_group, value, context.assumptions.balance, solvency.undiversified)


def _for_the_group(value: Callable[[Columns], Columns], sheet: BalanceSheet, added: float, factors: Columns) -> Columns:
    """The SCRs that are `added` for entities that do not diversify stay as they are in the run."""
    valuation = value(factors)
    return {**valuation, "loss": sheet.diversified_loss(valuation) + added}


def _models_valuation(context: Context) -> Callable[[Columns], Columns]:
    if context.settings.proxy_source:
        return partial(by_proxy, context.upstream.proxy)
    if direct := context.models.exact_model.direct():
        return direct
    raise InputError("re-simulation would value millions of new scenarios. Use `method: reweight`, or add a `proxy`.")


def _overview(stressed: Stressed, stress: Stress, data: StressData, level: float) -> StressFigures:
    q, output = data.p * stressed.found.weights, data.columns[data.output]
    return StressFigures(
        divergence=stressed.moved.distance if stressed.moved else stressed.found.divergence,
        divergence_type=stress.divergence,
        effective_sample_size=stressed.found.effective_sample_size,
        mean=float(q @ output),
        scr=value_at_risk(output, level, weights=q),
        largest_residual=float(np.abs(stressed.found.residuals).max(initial=0.0)),
        least_distance=stressed.moved.least_distance if stressed.moved else None,
    )


def _write_var_targets(out: Path, solved: dict[str, Stressed], warnings: list[str]) -> list[VarFigures]:
    """Each VaR as it was asked for, beside what the weights give it."""
    figures = []
    for name, each in solved.items():
        for target in each.var_targets:
            achieved = target.variable.var(each.found.probabilities * each.found.weights, target.level)
            figures.append(
                VarFigures(
                    stress=name,
                    variable=target.name,
                    level=target.level,
                    baseline=target.baseline,
                    asked=target.asked,
                    achieved=achieved,
                )
            )
            if target.falls_short(achieved):
                warnings.append(
                    f"{name}: a VaR of {target.asked:.6g} was asked for {target.name}, and {achieved:.6g} is achieved. "
                    "A VaR can only be the value of a scenario that has weight. Ask for one, or use more scenarios."
                )
    if figures:
        write_table(out / "var_targets.parquet", from_rows([each.to_row() for each in figures]))
    return figures


def _constraint_rows(name: str, stressed: Stressed) -> list[Row]:
    p, weights = stressed.found.probabilities, stressed.found.weights
    return [
        {
            "stress": name,
            "constraint": each.label,
            "target": each.statistic(each.target),
            "achieved": each.statistic(float(p * weights @ each.values)),
            "residual": residual,
        }
        for each, residual in zip(stressed.constraints, stressed.found.residuals, strict=True)
    ]


def _write_distributions(
    out: Path, settings: StressSettings, data: StressData, solved: dict[str, Stressed]
) -> dict[tuple[str, str], Row]:
    """Write each variable's statistics, and return the measures that need it sorted, so that it is sorted once."""
    measures, statistics, orders = {}, [], []
    p = data.p
    weights = {name: Variable(each.found.weights) for name, each in solved.items()}
    laws = {"base": p} | {name: p * each.values for name, each in weights.items()}
    for label, values in data.columns.items():
        variable = Variable(values)
        statistics += [
            {"stress": name, "variable": label, **variable.summary(q, settings.level)} for name, q in laws.items()
        ]
        if label == data.output:
            curves = [variable.quantiles(q, _LEVELS) for q in laws.values()]
            columns = {"stress": np.repeat(list(laws), len(_LEVELS)).tolist(), "level": np.tile(_LEVELS, len(laws))}
            write_table(out / "quantiles.parquet", columns | {"value": np.concatenate(curves)})
            orders += [_order_row(label, variable, laws, name, earlier) for earlier, name in combinations(laws, 2)]
        elif label in data.inputs:
            orders += [_order_row(label, variable, laws, name, "base") for name in solved]
        for name in solved if label in data.inputs else ():
            found = (variable.gamma(p, weights[name]), *variable.distances(p, laws[name]))
            measures[name, label] = dict(zip(_SENSITIVITY_COLUMNS[4:], found, strict=True))
    statistics.sort(key=lambda row: list(laws).index(str(row["stress"])))
    write_table(out / "statistics.parquet", from_rows(statistics))
    write_table(out / "orders.parquet", from_rows(orders))
    return measures


def _order_row(label: str, variable: Variable, laws: dict[str, Array], name: str, against: str) -> Row:
    order = stochastic_order(variable, laws[name], laws[against])
    larger = {1: name, -1: against, 0: ""}[order.sign]
    return {"variable": label, "stress": name, "against": against, "order": order.kind, "larger": larger}


def _write_sensitivities(
    out: Path,
    settings: StressSettings,
    data: StressData,
    solved: dict[str, Stressed],
    measures: dict[tuple[str, str], Row],
) -> int:
    """Returns how many inputs are ranked differently by the reverse and the forward measure."""
    rows: list[Row] = []
    inputs = {name: data.columns[name] for name in data.inputs}
    for name, each in solved.items() if inputs else ():
        own: list[Row] = list(sensitivities(inputs, each.response, each.found, settings.stresses[name].floor))
        ranks = importance_ranks(np.array([[row[key] for row in own] for key in ("reverse", "forward")]))
        for row, reverse, forward in zip(own, *ranks, strict=True):
            ranked = {
                "reverse_rank": reverse,
                "forward_rank": forward,
                "ranks_disagree": bool(abs(reverse - forward) > 0),
            }
            rows.append({"stress": name, **row, **measures[name, row["factor"]], **ranked})
    empty: Row = {key: [] if key in ("stress", "factor") else np.zeros(0) for key in _SENSITIVITY_COLUMNS}
    write_table(out / "sensitivities.parquet", empty | (from_rows(rows) if rows else {}))
    return sum(row["ranks_disagree"] for row in rows)
