"""The differences between one step's run and the next."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from capmodel.arrays import Array
from capmodel.capital.estimators import tail_rank
from capmodel.commands.change.result import StepFigures
from capmodel.commands.change.steps import StepConfig
from capmodel.commands.waterfall import Movement, StepLevel, movement, waterfall
from capmodel.engine.overview import Overview
from capmodel.files.config import tree
from capmodel.report.results.base import Headline
from capmodel.streams import stream

ATTRIBUTE = "attribute"
_RESAMPLES = 200
_UNKNOWN = StepLevel(math.nan, math.nan, math.nan)
_ZERO = StepLevel(0.0, 0.0, 0.0)
_SHARE = ("shapley", "shapley_lower", "shapley_upper")


def step_figures(steps: Sequence[StepConfig], runs: Sequence[Overview], heavy_runs: Sequence[int]) -> list[StepFigures]:
    """A row for each step, from that step's run. The first is the opening."""
    scrs, own_funds, ratios = (_movements(runs, level_of) for level_of in (_scr, _own_funds, _solvency_ratio))
    errors = [0.0, *(_sampling_error(before, after) for before, after in pairwise(runs))]
    return [
        StepFigures(
            step=step.name,
            scr=scr.level.value,
            change=scr.change,
            lower=scr.lower,
            upper=scr.upper,
            heavy_runs=heavy_runs[at],
            standard_error=errors[at],
            scr_lower=scr.level.lower,
            scr_upper=scr.level.upper,
            exact=_headline(runs[at]).exact,
            own_funds=funds.level.value,
            own_funds_change=funds.change,
            own_funds_change_lower=funds.lower,
            own_funds_change_upper=funds.upper,
            solvency_ratio=ratio.level.value,
            solvency_ratio_change=ratio.change,
            solvency_ratio_change_lower=ratio.lower,
            solvency_ratio_change_upper=ratio.upper,
            keys=", ".join(step.keys),
        )
        for at, (step, scr, funds, ratio) in enumerate(zip(steps, scrs, own_funds, ratios, strict=True))
    ]


def _movements(runs: Sequence[Overview], level_of: Callable[[Overview], StepLevel]) -> list[Movement]:
    opening = level_of(runs[0])
    return [Movement(opening), *waterfall(opening, runs[1:], level_of)]


def _headline(run: Overview) -> Headline:
    assert run.headline is not None
    return run.headline


def _scr(run: Overview) -> StepLevel:
    headline = _headline(run)
    return StepLevel(headline.scr, headline.scr_lower, headline.scr_upper, _statistical(run))


def _own_funds(run: Overview) -> StepLevel:
    if (held := _headline(run).solvency) is None:
        return _UNKNOWN
    return StepLevel(held.own_funds, held.own_funds_lower, held.own_funds_upper, _statistical(run))


def _solvency_ratio(run: Overview) -> StepLevel:
    if (held := _headline(run).solvency) is None:
        return _UNKNOWN
    return StepLevel(held.solvency_ratio, held.solvency_ratio_lower, held.solvency_ratio_upper, _statistical(run))


def _statistical(run: Overview) -> bool:
    return _headline(run).bounds in ("learned", None)


def _sampling_error(before: Overview, after: Overview) -> float:
    """The standard error of the change in the SCR.

    If the runs share their random numbers, their errors are correlated. The correlation is found by a Poisson
    bootstrap that weights each scenario alike in both runs.
    """
    first, second = (_headline(each) for each in (before, after))
    if_independent = math.hypot(first.standard_error, second.standard_error)
    configs = [each.run.index["config"] for each in (before, after)]
    draws = [
        (each["seed"], (each["risks"] or {}).get("sampling", "random"), (each["risks"] or {}).get("file"))
        for each in configs
    ]
    if (
        draws[0] != draws[1]
        or draws[0][1:] != ("random", None)
        or first.scenarios is None
        or first.scenarios != second.scenarios
    ):
        return if_independent
    losses = [each.run.table(str(each.source), "losses").column("loss") for each in (before, after)]
    ranks = [tail_rank(each.level, first.scenarios) for each in (first, second)]
    worst = [
        np.argsort(-loss, kind="stable")[: rank + 20 + 8 * math.isqrt(rank)]
        for loss, rank in zip(losses, ranks, strict=True)
    ]
    rows, rng = np.union1d(*worst), stream(configs[1]["seed"], "change")
    places = [np.searchsorted(rows, each) for each in worst]
    levels: Array = np.empty((_RESAMPLES, 2))
    for resample in range(_RESAMPLES):
        copies = rng.poisson(size=len(rows))
        for side in range(2):
            reached = int(np.searchsorted(np.cumsum(copies[places[side]]), ranks[side]))
            levels[resample, side] = losses[side][worst[side][min(reached, len(worst[side]) - 1)]]
    if not np.isfinite(levels).all() or not levels.std(axis=0).all():
        return if_independent
    # Each run's own standard error allows for tax and for its estimator. Only their correlation is taken from here.
    correlation = float(np.corrcoef(levels.T)[0, 1])
    return math.sqrt(max(if_independent**2 - 2 * correlation * first.standard_error * second.standard_error, 0.0))


def part_rows(name: str, before: Overview | None, after: Overview) -> Iterator[dict[str, Any]]:
    """Each entity's figures and each category's capital after a step."""
    now = _parts(after)
    was = now if before is None else _parts(before)
    if before is not None and not (grouped_alike(before, after) and _split(after, "category")):
        was = {key: each for key, each in was.items() if key[0] != "category"}
        was |= {key: _UNKNOWN for key in now if key[0] == "category"}
    for kind, part, figure in now | was:
        # A part that is not there has no capital and no own funds, and so no ratio.
        absent = _UNKNOWN if figure == "solvency_ratio" else _ZERO
        old, new = (each.get((kind, part, figure), absent) for each in (was, now))
        if figure == "own_funds" and math.isnan(old.value) and math.isnan(new.value):
            continue
        if before is None:
            moved = Movement(new)
        else:
            statistical = kind == "category" or (_statistical(before) and _statistical(after))
            moved = movement(replace(old, statistical=statistical), replace(new, statistical=statistical))
        yield {
            "step": name,
            "kind": kind,
            "name": part,
            "figure": figure,
            "value": new.value,
            "change": moved.change,
            "lower": moved.lower,
            "upper": moved.upper,
        }


def _parts(run: Overview) -> dict[tuple[str, str, str], StepLevel]:
    """By the kind of part, its name, and the name of the figure."""
    parts: dict[tuple[str, str, str], StepLevel] = {}
    held = _headline(run).solvency
    for each in held.entities if held else ():
        parts["entity", each.entity, "scr"] = StepLevel(each.scr, each.scr_lower, each.scr_upper)
        funds = each.own_funds
        parts["entity", each.entity, "own_funds"] = StepLevel(funds, funds, funds)
        if math.isfinite(funds):
            ends = each.solvency_ratio_lower, each.solvency_ratio_upper
            parts["entity", each.entity, "solvency_ratio"] = StepLevel(each.solvency_ratio, *ends)
    for row in _split(run, "category"):
        share, lower, upper = (math.nan if row[key] is None else row[key] for key in _SHARE)
        parts["category", row["name"], "shapley"] = StepLevel(share, lower, upper)
    return parts


def _split(run: Overview, kind: str) -> list[dict[str, Any]]:
    if ATTRIBUTE not in run.results or "capital" not in run.run.tables(ATTRIBUTE):
        return []
    return [row for row in run.run.table(ATTRIBUTE, "capital").file.read().to_pylist() if row["kind"] == kind]


def grouped_alike(before: Overview, after: Overview) -> bool:
    """Whether their categories can be compared: both were split, and each factor that they share is in the same."""
    if not _split(after, "category"):
        return True
    was, now = _categories_by_factor(before), _categories_by_factor(after)
    factors = {row["name"] for row in _split(before, "factor")} & {row["name"] for row in _split(after, "factor")}
    return bool(_split(before, "category")) and all(was.get(name) == now.get(name) for name in factors)


def _categories_by_factor(run: Overview) -> dict[str, tuple[str, ...]]:
    """Each factor, and the categories that it lies within, outermost first."""
    within = {}
    for path, factors, is_leaf in tree.walk(run.run.index["config"].get("categories")):
        if is_leaf and factors:
            for name in factors if isinstance(factors, list) else [factors]:
                within[name] = path
    return within
