"""`mlmc-scr`: the SCR of a nested model, with no proxy."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from capmodel.arrays import Array
from capmodel.config.settings import MlmcSettings
from capmodel.errors import InputError, located
from capmodel.models.savings import SavingsModel
from capmodel.nested.estimate import estimate_scr
from capmodel.nested.work import NestedProblem
from capmodel.stages.context import Context, Summary
from capmodel.store.checkpoints import Checkpoints
from capmodel.store.folder import PRIVATE
from capmodel.store.parquet import from_rows, write_table

# Below this budget a built-in model finishes before workers could start.
_WORTH_WORKERS = {"put": 10**8, "guarantee": 10**8, "savings": 3_000_000}


def nested_problem(context: Context) -> NestedProblem:
    sampler = context.scenarios.sampler
    if sampler is None:
        raise InputError(f"{context.config.where('risks', 'file')}: mlmc-scr draws its own scenarios. Give `factors`.")
    return NestedProblem(sampler.risks, context.model.inner)


def compute(context: Context, out: Path) -> Summary:
    settings, level = context.settings.mlmc or MlmcSettings(), context.settings.capital.level
    saved = Checkpoints(context.out / PRIVATE / "mlmc", context.folder.index["keys"]["mlmc-scr"])
    small = _WORTH_WORKERS.get(getattr(context.settings.model, "type", ""), 0)
    pool = context.workers(bool(settings.tolerance) or (settings.budget or 4_000_000) > small)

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
    with located(context.config.where("mlmc")):
        result = estimate_scr(
            problem, level=level, seed=context.settings.seed, mapper=resuming, **settings.model_dump()
        )
    write_table(out / "levels.parquet", from_rows(result.levels))
    write_table(out / "survival.parquet", result.survival)
    figures: Summary = {"method": settings.method, "level": level, "exact": False, **result.figures}
    if isinstance(context.model, SavingsModel):
        # Today's own funds are themselves simulated, and their error shifts every loss alike.
        figures["base_own_funds"], error = context.model.base_own_funds
        for key, sign in (("ci_lower", -1), ("ci_upper", 1)):
            figures[key] = figures["scr"] + sign * float(np.hypot(figures[key] - figures["scr"], 2.13 * error))
        figures |= {key: float(np.hypot(figures[key], error)) for key in ("standard_error", "rmse")}
    if settings.threshold is not None:
        figures["threshold"] = settings.threshold
    saved.discard()
    return figures | {"warnings": result.warnings}
