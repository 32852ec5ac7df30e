"""Nested problems with known answers, and their estimates over many seeds."""

import tempfile
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from capmodel.arrays import Array, Columns
from capmodel.capital.estimators import value_at_risk
from capmodel.capital.nested.estimate import estimate_scr
from capmodel.capital.nested.work import NestedProblem
from capmodel.commands import catalogue
from capmodel.commands.mlmc_scr import nested_problem
from capmodel.engine.context import Context
from capmodel.parallel import Pool
from capmodel.risks.joint import Risks
from capmodel.risks.marginals.parameters import calibrate
from capmodel.streams import stream


def built_in(model: str) -> Context:
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "config.yaml").write_text(f"model: {model}")
        return catalogue().context(catalogue().load(Path(scratch, "config.yaml")), Path(), Pool())


def two_sided(factors: Columns, count: int, rng: np.random.Generator) -> Array:
    """The square of a standard normal along one direction in five, with uneven inner noise."""
    direction = (factors["a"] + factors["b"] + factors["c"] - factors["d"]) / 2
    return direction[:, None] ** 2 + (3 + np.abs(factors["e"]))[:, None] * rng.standard_normal((len(direction), count))


@cache
def case(name: str) -> tuple[NestedProblem, float]:
    """The problem and its SCR. That of `savings` has no closed form, and is estimated with 2e8 inner samples."""
    if name == "two-sided":
        risks = Risks({each: calibrate("normal", {}) for each in "abcde"})
        return NestedProblem(risks, two_sided), float(stats.chi2.isf(0.005, 1))
    if name == "savings":
        problem = nested_problem(built_in("{type: savings}"))
        return problem, float(np.mean(estimates(problem, 2, first_seed=1000, budget=10**8)["scr"]))
    context = built_in(f"{{type: put, strike: {200 if name == 'in-the-money put' else 100}}}")
    return nested_problem(context), float(context.models.model.closed_form({"equity": stats.norm.ppf(0.995)}))


def _one(problem: NestedProblem, seed: int, options: dict[str, Any]) -> dict[str, Any]:
    return estimate_scr(problem, seed=seed, **options).figures


def estimates(problem: NestedProblem, seeds: int, first_seed: int = 0, **options: Any) -> dict[str, Array]:
    tasks = [(problem, first_seed + seed, options) for seed in range(seeds)]
    runs = list(Pool(None).map(_one, tasks, total=seeds, label=""))
    return {key: np.array([each[key] for each in runs]) for key in runs[0]}


def _uniform(problem: NestedProblem, budget: int, inner: int, level: float, seed: int) -> float:
    rng = stream(seed, "uniform", inner)
    normals = rng.standard_normal((problem.risks.dimension, budget // inner))
    return value_at_risk(problem.batch_means(normals, 1, inner, rng)[0][:, 0], level)


def uniform_estimates(problem: NestedProblem, seeds: int, budget: int, inner: int, level: float = 0.995) -> Array:
    """The SCR by plain nesting, which spends nothing on a pilot."""
    tasks = [(problem, budget, inner, level, seed) for seed in range(seeds)]
    return np.array(list(Pool(None).map(_uniform, tasks, total=seeds, label="")))


def rmse(values: Array, truth: float) -> float:
    return float(np.sqrt(np.mean((values - truth) ** 2)))
