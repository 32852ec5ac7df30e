"""One stress's settings to its weights, on any set of columns."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from capmodel.arrays import Array, Columns
from capmodel.capital.reweighting import constraints
from capmodel.capital.reweighting.constraints import Constraint
from capmodel.capital.reweighting.divergences import find_divergence
from capmodel.capital.reweighting.solver import Reweighting, worst_mean
from capmodel.capital.reweighting.statistics import Variable
from capmodel.capital.reweighting.var_targets import VarTarget, meet
from capmodel.capital.reweighting.wasserstein import Targets, Transported, wasserstein_stress
from capmodel.commands.stress.settings import KINDS, StatisticTarget, Stress
from capmodel.errors import InputError
from capmodel.formula import Formula


@dataclass(frozen=True)
class Stressed:
    found: Reweighting
    constraints: list[Constraint]
    response: Array  # what forward sensitivities measure: the stressed function of the output, or the output
    var_targets: tuple[VarTarget, ...] = ()
    moved: Transported | None = None  # by a Wasserstein stress


def evaluate(text: str, columns: Columns) -> Array:
    """A column, or a formula of columns."""
    if text in columns:
        return columns[text]
    formula = Formula(text)
    formula.columns(columns)
    values = formula(columns)
    if not np.isfinite(values).all():
        raise InputError(f"'{text}' is not finite in every scenario. Guard it with where() or max().")
    return values


def _targets(stress: Stress) -> list[StatisticTarget]:
    return [target for kind in KINDS for target in getattr(stress, kind)]


def variables_named(stress: Stress) -> list[str]:
    targets = (target.variable for target in _targets(stress))
    return [text for text in (stress.variable, stress.weights, *targets) if text is not None]


def solve_stress(stress: Stress, columns: Columns, p: Array, output: str, level: float) -> Stressed:
    if stress.divergence == "wasserstein":
        return _solve_wasserstein(stress, columns, p, output, level)
    divergence = find_divergence(stress.divergence, stress.alpha)
    subject = stress.variable or output
    if stress.weights is not None:
        weights = evaluate(stress.weights, columns)
        if weights.min() < 0 or not p @ weights > 0:
            raise InputError("weights cannot be negative, or all 0.")
        return Stressed(Reweighting(weights / (p @ weights), p, divergence), [], columns[output])
    if stress.budget is not None:
        values = evaluate(subject, columns) * (1 if stress.direction == "up" else -1)
        return Stressed(worst_mean(values, p, divergence, stress.budget, stress.floor), [], columns[output])
    named = list(_constraints(stress, columns, p, subject, level))
    wanted = [constraint for _, constraint in named]
    found, imposed = meet(wanted, p, divergence, stress.floor)
    response = columns[output]
    # A lone sd or ES comes last, after the mean or the VaR that it holds.
    if len(_targets(stress)) == 1 and named[-1][0] == output:
        last = wanted[-1]
        response = last.values if isinstance(last, Constraint) else (imposed or [last.exceeding(p)])[-1].values
    return Stressed(found, imposed, response, tuple(each for each in wanted if isinstance(each, VarTarget)))


def _solve_wasserstein(stress: Stress, columns: Columns, p: Array, output: str, level: float) -> Stressed:
    name, *others = {target.variable or stress.variable or output for target in _targets(stress)}
    levels = [tail.level or level for tail in stress.es]
    if others or len(stress.mean) > 1 or len(stress.sd) > 1 or len(set(levels)) < len(levels):
        raise InputError("a Wasserstein stress moves one variable, with one target for each statistic. Split it.")
    x = Variable(evaluate(name, columns))
    sd = stress.sd[0].from_baseline(x.sd(p)) if stress.sd else None
    if sd is not None and sd <= 0:
        raise InputError(f"the sd of {name} must be above 0.")
    held_mean = x.mean(p) if stress.sd else None
    mean = stress.mean[0].from_baseline(x.mean(p)) if stress.mean else held_mean
    shortfalls = {at: tail.from_baseline(x.es(p, at)) for at, tail in zip(levels, stress.es, strict=True)}
    moved = wasserstein_stress(name, x.values, p, Targets(mean, sd, shortfalls))
    alone = len(_targets(stress)) == 1 and name == output
    return Stressed(
        moved.found, moved.constraints, moved.constraints[-1].values if alone else columns[output], (), moved
    )


def _constraints(
    stress: Stress, columns: Columns, p: Array, subject: str, level: float
) -> Iterator[tuple[str, Constraint | VarTarget]]:
    """Each with the name of its variable. An sd is about a fixed mean, and an ES beyond a fixed VaR."""

    def variable(target: StatisticTarget) -> tuple[str, Variable]:
        return target.variable or subject, Variable(evaluate(target.variable or subject, columns))

    means: dict[str, float] = {}
    tails: dict[tuple[str, float], VarTarget] = {}
    for target in stress.mean:
        name, x = variable(target)
        means[name] = target.from_baseline(x.mean(p))
        yield name, constraints.mean(name, x.values, means[name])
    for target in stress.sd:
        name, x = variable(target)
        if name not in means:
            means[name] = x.mean(p)
            yield name, constraints.mean(name, x.values, means[name])
        yield name, constraints.sd(name, x.values, means[name], target.from_baseline(x.sd(p)))
    for moment in stress.moment:
        name, x = variable(moment)
        baseline = float(p @ constraints.powers(name, x.values, moment.order))
        yield name, constraints.moment(name, x.values, moment.order, moment.from_baseline(baseline))
    for tail in stress.var:
        (name, x), at = variable(tail), tail.level or level
        asked = tail.from_baseline(x.var(p, at))
        tails[name, at] = VarTarget.of(name, x, p, at, asked, held=tail.holds)
        yield name, tails[name, at]
    for tail in stress.es:
        (name, x), at = variable(tail), tail.level or level
        if (name, at) not in tails:
            tails[name, at] = VarTarget.of(name, x, p, at, x.var(p, at), held=True)
            yield name, tails[name, at]
        yield name, constraints.es(name, x.values, at, tails[name, at].value, tail.from_baseline(x.es(p, at)))
    for interval in stress.probability:
        (name, x), ends = variable(interval), (interval.above, interval.up_to)
        baseline = float(p @ constraints.inside(x.values, *ends))
        yield name, constraints.probability(name, x.values, *ends, interval.from_baseline(baseline))
