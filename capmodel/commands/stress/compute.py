"""Solves each stress, and writes its tables."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

from capmodel.arrays import Array, Columns
from capmodel.capital.balance.sheet import BalanceSheet
from capmodel.capital.figures import Measure
from capmodel.capital.reweighting.sensitivity import importance_ranks, sensitivities
from capmodel.capital.reweighting.statistics import Variable, stochastic_order
from capmodel.capital.settings import measure_of
from capmodel.commands.stress.data import StressData, load
from capmodel.commands.stress.errors import FEW_IN_TAIL, ErrorFinder, StressErrors, as_pairs, tail_size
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
    measure = (
        measure_of(context.settings.capital.model_dump(), len(data.p)) if settings.data else context.assumptions.measure
    )
    inputs, found, errors = {name: data.columns[name] for name in data.inputs}, {}, {}
    for name, each in solved.items():
        stress = settings.stresses[name]
        found[name] = list(sensitivities(inputs, each.response, each.found, stress.floor)) if inputs else []
        errors[name] = ErrorFinder(stress, settings, data, measure, context.settings.seed)(each, as_pairs(found[name]))
    disagreements = _write_sensitivities(out, found, measures, errors)
    if residuals := [row for name, each in solved.items() for row in _constraint_rows(name, each)]:
        write_table(out / "constraints.parquet", from_rows(residuals))
    if settings.sweep:
        with located(context.where("stress", "sweep")):
            write_sweeps(out, settings.sweep, data, settings.level)

    output = data.columns[data.output]
    overview = {name: _overview(each, settings.stresses[name], data, errors[name]) for name, each in solved.items()}
    stresses = from_rows([{"stress": name, **row.to_row()} for name, row in overview.items()])
    optional = {key: np.array(stresses[key], dtype=float) for key in ("least_distance", "table_error")}
    write_table(out / "stresses.parquet", {**stresses, **optional})
    warnings = [
        f"{name}: the weights leave an effective sample of {row.effective_sample_size:.3g} in {len(output):,} "
        "scenarios, so its figures are unreliable. Use more scenarios, a milder stress, or chi2."
        for name, row in overview.items()
        if row.effective_sample_size < max(min(_FEW_EFFECTIVE, len(output) / 4), _SMALL_SHARE * min(len(output), 1e5))
    ]
    warnings += _unreliable_errors(errors, data, measure, settings.subsamples)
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
        base_scr=data.scr(measure, data.p),
        stresses=overview,
        rank_disagreements=disagreements,
        var_targets=var_targets or None,
        uncertainty=uncertainty,
        warnings=warnings,
    )


def _unreliable_errors(
    errors: dict[str, StressErrors], data: StressData, measure: Measure, subsamples: int
) -> Iterator[str]:
    """A tail that is short before any stress is no fault of the weights."""
    unstressed = tail_size(data.columns[data.output], data.p, measure.level)
    for name, each in errors.items():
        if each.tail_size < FEW_IN_TAIL <= unstressed:
            yield (
                f"{name}: the stressed SCR rests on an effective sample of {each.tail_size:.2g} in the tail, so it and "
                "its error are unreliable. Use more scenarios, a milder stress, or chi2."
            )
        if each.unmet:
            fate = "are not known" if np.isnan(each.scr.standard_error) else "may be too small"
            yield f"{name}: cannot be met on {each.unmet} of {subsamples} subsamples, so its sampling errors {fate}."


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


def _overview(stressed: Stressed, stress: Stress, data: StressData, errors: StressErrors) -> StressFigures:
    q, output = data.p * stressed.found.weights, data.columns[data.output]
    return StressFigures(
        divergence=stressed.moved.distance if stressed.moved else stressed.found.divergence,
        divergence_type=stress.divergence,
        effective_sample_size=stressed.found.effective_sample_size,
        mean=float(q @ output),
        scr=errors.scr.value,
        scr_lower=errors.scr.lower,
        scr_upper=errors.scr.upper,
        standard_error=errors.scr.standard_error,
        table_error=None if np.isnan(errors.scr.table_error) else errors.scr.table_error,
        ci_lower=errors.scr.ci_lower,
        ci_upper=errors.scr.ci_upper,
        tail_effective_sample_size=errors.tail_size,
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
    out: Path, found: dict[str, list[Row]], measures: dict[tuple[str, str], Row], errors: dict[str, StressErrors]
) -> int:
    """Returns how many inputs are ranked differently by the reverse and the forward measure."""
    rows: list[Row] = []
    for name, own in found.items():
        ranks = importance_ranks(as_pairs(own).T).T if own else np.zeros((0, 2))
        for at, (row, (reverse, forward)) in enumerate(zip(own, ranks, strict=True)):
            ranked = {
                "reverse_rank": reverse,
                "forward_rank": forward,
                "ranks_disagree": bool(abs(reverse - forward) > 0),
            }
            rows.append({"stress": name, **row, **measures[name, row["factor"]], **ranked, **errors[name].of_input(at)})
    empty: Row = {key: [] if key in ("stress", "factor") else np.zeros(0) for key in _SENSITIVITY_COLUMNS}
    write_table(out / "sensitivities.parquet", empty | (from_rows(rows) if rows else {}))
    return sum(row["ranks_disagree"] for row in rows)
