"""The differences between one step's run and the next."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from capmodel.arrays import Array
from capmodel.capital.balance.position import ratio_range
from capmodel.capital.estimators import tail_rank
from capmodel.commands.change.result import StepFigures
from capmodel.engine.overview import Overview
from capmodel.report.results.base import Headline
from capmodel.streams import stream

ATTRIBUTE = "attribute"
_RESAMPLES = 200
_NOTHING = (math.nan,) * 3
_SHARE = ("shapley", "shapley_lower", "shapley_upper")
# A figure, and the ends of its interval.
Figure = tuple[float, float, float]


def difference(before: Figure, after: Figure, *, statistical: bool) -> Figure:
    """Two 95% intervals are combined as if independent, which is cautious where one run started from the other.

    Bounds are combined as a worst case.
    """
    change = after[0] - before[0]
    down = [after[0] - after[1], before[2] - before[0]]
    up = [after[2] - after[0], before[0] - before[1]]
    below, above = (math.hypot(*each) if statistical else sum(each) for each in (down, up))
    return change, change - below, change + above


def step_figures(name: str, keys: Sequence[str], runs: int, before: Overview | None, after: Overview) -> StepFigures:
    now = _headline(after)
    moved = {"scr": (0.0, 0.0, 0.0), "own_funds": (0.0, 0.0, 0.0), "ratio": (0.0, 0.0, 0.0)}
    position = _position(now)
    if before is not None:
        was, statistical = _position(_headline(before)), _statistical(before, after)
        moved = {key: difference(was[key], position[key], statistical=statistical) for key in position}
    return StepFigures(
        step=name,
        scr=now.scr,
        change=moved["scr"][0],
        lower=moved["scr"][1],
        upper=moved["scr"][2],
        heavy_runs=runs,
        standard_error=0.0 if before is None else _sampling_error(before, after),
        scr_lower=now.scr_lower,
        scr_upper=now.scr_upper,
        exact=now.exact,
        own_funds=position["own_funds"][0],
        own_funds_change=moved["own_funds"][0],
        own_funds_change_lower=moved["own_funds"][1],
        own_funds_change_upper=moved["own_funds"][2],
        solvency_ratio=position["ratio"][0],
        solvency_ratio_change=moved["ratio"][0],
        solvency_ratio_change_lower=moved["ratio"][1],
        solvency_ratio_change_upper=moved["ratio"][2],
        keys=", ".join(keys),
    )


def _headline(run: Overview) -> Headline:
    assert run.headline is not None
    return run.headline


def _position(headline: Headline) -> dict[str, Figure]:
    scr, held = (headline.scr, headline.scr_lower, headline.scr_upper), headline.solvency
    if held is None:
        return {"scr": scr, "own_funds": _NOTHING, "ratio": _NOTHING}
    return {
        "scr": scr,
        "own_funds": (held.own_funds, held.own_funds_lower, held.own_funds_upper),
        "ratio": (held.solvency_ratio, held.solvency_ratio_lower, held.solvency_ratio_upper),
    }


def _statistical(*runs: Overview) -> bool:
    return all(_headline(each).bounds in ("learned", None) for each in runs)


def _sampling_error(before: Overview, after: Overview) -> float:
    """By a Poisson bootstrap that weights each scenario alike in both runs, if they share their random numbers."""
    first, second = (_headline(each) for each in (before, after))
    apart = math.hypot(first.standard_error, second.standard_error)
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
        return apart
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
        return apart
    # Each run's own standard error allows for tax and for its estimator. Only their correlation is taken from here.
    correlation = float(np.corrcoef(levels.T)[0, 1])
    return math.sqrt(max(apart**2 - 2 * correlation * first.standard_error * second.standard_error, 0.0))


def part_rows(name: str, before: Overview | None, after: Overview) -> Iterator[dict[str, Any]]:
    """Each entity's figures and each category's capital after a step."""
    now = _parts(after)
    was = now if before is None else _parts(before)
    if before is not None and not (grouped_alike(before, after) and _split(after, "category")):
        was = {key: each for key, each in was.items() if key[0] != "category"}
        was |= {key: _NOTHING for key in now if key[0] == "category"}
    for kind, part, figure in now | was:
        # A part that is not there has no capital and no own funds, and so no ratio.
        absent = _NOTHING if figure == "solvency_ratio" else (0.0, 0.0, 0.0)
        old, new = (each.get((kind, part, figure), absent) for each in (was, now))
        if figure == "own_funds" and math.isnan(old[0]) and math.isnan(new[0]):
            continue
        statistical = kind == "category" or _statistical(after, before or after)
        change, lower, upper = difference(old, new, statistical=statistical) if before else (0.0, 0.0, 0.0)
        yield {
            "step": name,
            "kind": kind,
            "name": part,
            "figure": figure,
            "value": new[0],
            "change": change,
            "lower": lower,
            "upper": upper,
        }


def _parts(run: Overview) -> dict[tuple[str, str, str], Figure]:
    parts: dict[tuple[str, str, str], Figure] = {}
    held = _headline(run).solvency
    for each in held.entities if held else ():
        parts["entity", each.entity, "scr"] = each.scr, each.scr_lower, each.scr_upper
        funds = each.own_funds
        parts["entity", each.entity, "own_funds"] = funds, funds, funds
        if math.isfinite(funds):
            ends = ratio_range((funds, funds), (each.scr_lower, each.scr_upper))
            parts["entity", each.entity, "solvency_ratio"] = each.solvency_ratio, *ends
    for row in _split(run, "category"):
        share, lower, upper = (math.nan if row[key] is None else row[key] for key in _SHARE)
        parts["category", row["name"], "shapley"] = share, lower, upper
    return parts


def _split(run: Overview, kind: str) -> list[dict[str, Any]]:
    if ATTRIBUTE not in run.results or "capital" not in run.run.tables(ATTRIBUTE):
        return []
    return [row for row in run.run.table(ATTRIBUTE, "capital").file.read().to_pylist() if row["kind"] == kind]


def grouped_alike(before: Overview, after: Overview) -> bool:
    """Whether their categories can be compared: both were split, and each factor that they share is in the same."""
    if not _split(after, "category"):
        return True
    was, now = (dict(_homes(each.run.index["config"].get("categories"))) for each in (before, after))
    factors = {row["name"] for row in _split(before, "factor")} & {row["name"] for row in _split(after, "factor")}
    return bool(_split(before, "category")) and all(was.get(name) == now.get(name) for name in factors)


def _homes(categories: Any, path: tuple[str, ...] = ()) -> Iterator[tuple[str, tuple[str, ...]]]:
    """Each factor, and the categories that it lies within."""
    if isinstance(categories, dict):
        for name, each in categories.items():
            yield from _homes(each, (*path, name))
    elif categories:
        yield from ((name, path) for name in (categories if isinstance(categories, list) else [categories]))
