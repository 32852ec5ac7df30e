"""Runs the estimator, saving each finished task so that an interrupted run can resume."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from capmodel.arrays import Array
from capmodel.capital.nested.estimate import estimate_scr
from capmodel.capital.nested.work import NestedProblem
from capmodel.commands.mlmc_scr.result import MlmcResult
from capmodel.commands.mlmc_scr.settings import MlmcSettings
from capmodel.engine.context import Context
from capmodel.errors import InputError, located
from capmodel.files.store.checkpoints import Checkpoints
from capmodel.files.store.folder import PRIVATE
from capmodel.files.store.parquet import from_rows, write_table


def nested_problem(context: Context) -> NestedProblem:
    sampler = context.scenarios.sampler
    if sampler is None:
        raise InputError(f"{context.where('risks', 'file')}: mlmc-scr draws its own scenarios. Give `factors`.")
    return NestedProblem(sampler.risks, context.nested_model.inner)


def compute(context: Context, out: Path) -> MlmcResult:
    settings, level = context.settings.section_or_default(MlmcSettings), context.settings.capital.level
    saved = Checkpoints(context.out / PRIVATE / "mlmc", context.folder.index["keys"]["mlmc-scr"])
    small = context.settings.model_traits.quick_budget
    pool = context.pool.only_if(bool(settings.tolerance) or (settings.budget or 4_000_000) > small)

    def resuming(label: str, function: Callable[..., Array], tasks: Sequence[tuple[Any, ...]]) -> Iterator[Array]:
        missing = {at for at in range(len(tasks)) if not saved.has(f"{label} {at}")}
        fresh = pool.map(function, [tasks[at] for at in sorted(missing)], total=len(missing), label=label.split()[-1])
        for at in range(len(tasks)):
            result = next(fresh) if at in missing else saved.get(f"{label} {at}")
            assert result is not None
            if at in missing:
                saved.put(f"{label} {at}", result)
            yield result
        next(fresh, None)

    problem = nested_problem(context)
    with located(context.where("mlmc")):
        result = estimate_scr(
            problem, level=level, seed=context.settings.seed, mapper=resuming, **settings.model_dump()
        )
    write_table(out / "levels.parquet", from_rows(result.levels))
    write_table(out / "survival.parquet", result.survival)
    found = MlmcResult(
        method=settings.method, level=level, threshold=settings.threshold, warnings=result.warnings, **result.figures
    )
    if simulated := context.nested_model.simulated_own_funds():
        found = _with_base_error(found, *simulated)
    saved.discard()
    return found


def _with_base_error(found: MlmcResult, own_funds: float, error: float) -> MlmcResult:
    """Today's own funds are themselves simulated, and their error shifts every loss alike."""

    def widened(centre: float, end: float) -> float:
        return centre + float(np.copysign(np.hypot(end - centre, 2.13 * error), end - centre))

    assert found.es_ci_lower is not None and found.es_ci_upper is not None
    return replace(
        found,
        base_own_funds=own_funds,
        ci_lower=widened(found.scr, found.ci_lower),
        ci_upper=widened(found.scr, found.ci_upper),
        standard_error=float(np.hypot(found.standard_error, error)),
        rmse=float(np.hypot(found.rmse, error)),
        es_standard_error=float(np.hypot(found.es_standard_error, error)),
        es_ci_lower=widened(found.es, found.es_ci_lower),
        es_ci_upper=widened(found.es, found.es_ci_upper),
    )
