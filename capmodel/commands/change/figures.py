"""The differences between one step's position and the next."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from capmodel.arrays import Array
from capmodel.capital.balance.reported import Range, Reported
from capmodel.capital.estimators import tail_rank
from capmodel.capital.figures import Figure
from capmodel.capital.settings import measure_of
from capmodel.commands.change.reached import UNKNOWN, Reached, Reading, change_range, restating_error
from capmodel.commands.change.result import StepFigures
from capmodel.commands.change.steps import StepConfig
from capmodel.commands.waterfall import Movement, StepLevel, movement
from capmodel.streams import stream

_RESAMPLES = 200
_ZERO = StepLevel(0.0, 0.0, 0.0)
# Each figure that is followed from step to step, and its name in a `Reported`.
_FOLLOWED = {"scr": "scr", "own_funds": "own_funds", "solvency_ratio": "ratio"}


def step_figures(
    steps: Sequence[StepConfig], reached: Sequence[Reached], heavy_runs: Sequence[int]
) -> list[StepFigures]:
    """A row for each step. The first is the opening."""
    pairs = [(None, reached[0]), *pairwise(reached)]
    return [_row(step, *pair, runs) for step, pair, runs in zip(steps, pairs, heavy_runs, strict=True)]


def _row(step: StepConfig, before: Reached | None, after: Reached, heavy_runs: int) -> StepFigures:
    scr, funds, ratio = (_group_movement(before, after, figure) for figure in _FOLLOWED)
    group, error = after.group, 0.0
    if before is not None:
        error = restating_error(before.group, group) if after.is_restated else _sampling_error(before, after)
    return StepFigures(
        step=step.name,
        scr=scr.level.value,
        change=scr.change,
        lower=scr.lower,
        upper=scr.upper,
        heavy_runs=heavy_runs,
        standard_error=error,
        scr_lower=scr.level.lower,
        scr_upper=scr.level.upper,
        exact=after.headline.exact,
        own_funds=funds.level.value,
        own_funds_change=funds.change,
        own_funds_change_lower=funds.lower,
        own_funds_change_upper=funds.upper,
        solvency_ratio=ratio.level.value,
        solvency_ratio_change=ratio.change,
        solvency_ratio_change_lower=ratio.lower,
        solvency_ratio_change_upper=ratio.upper,
        keys=", ".join(step.keys),
        scr_modelled=group.modelled.value,
        eligible_own_funds=group.eligible.value,
        mcr=group.mcr.value,
        mcr_ratio=group.mcr_ratio.value,
    )


def _figure(figure: str, position: Reported) -> Figure:
    found: Figure = getattr(position, _FOLLOWED[figure])
    return found


def _level(figure: str, position: Reported, *, statistical: bool) -> StepLevel:
    found = _figure(figure, position)
    return StepLevel(found.value, found.lower, found.upper, statistical)


def _group_movement(before: Reached | None, after: Reached, figure: str) -> Movement:
    now = _level(figure, after.group, statistical=after.statistical)
    if before is None:
        return Movement(now)
    moved = movement(_level(figure, before.group, statistical=before.statistical), now)
    if not after.is_restated:
        return moved
    return _on_same_losses(moved, before.group, after.group, partial(_value, figure), after.own_funds_change(before))


def _value(figure: str, position: Reported) -> float:
    return _figure(figure, position).value


def _on_same_losses(moved: Movement, before: Reported, after: Reported, read: Reading, own_funds: Range) -> Movement:
    """With the interval that is left once the proxy's error is known to be the same on both sides."""
    ends = change_range(before, after, read, own_funds)
    return moved if ends is None else replace(moved, lower=ends[0], upper=ends[1])


def _sampling_error(before: Reached, after: Reached) -> float:
    """The standard error of the change in the SCR.

    If the runs share their random numbers, their errors are correlated. The correlation is found by a Poisson
    bootstrap that weights each scenario alike in both runs; or, for any other measure than a quantile, from the
    scenarios' influences.
    """
    first, second = before.headline, after.headline
    runs = before.run, after.run
    if_independent = math.hypot(first.standard_error, second.standard_error)
    configs = [each.run.index["config"] for each in runs]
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
    losses = [each.run.table(str(each.source), "losses").column("loss") for each in runs]
    measures = [measure_of(each["capital"], first.scenarios) for each in configs]
    if all(each.is_quantile for each in measures):
        readings = _resampled_quantiles(losses, [each.level for each in measures], stream(configs[1]["seed"], "change"))
    else:
        with np.errstate(invalid="ignore"):
            readings = np.column_stack([each.influence(loss) for each, loss in zip(measures, losses, strict=True)])
    if not np.isfinite(readings).all() or not readings.std(axis=0).all():
        return if_independent
    # Each run's own standard error allows for tax and for its estimator. Only their correlation is taken from here.
    correlation = float(np.corrcoef(readings.T)[0, 1])
    return math.sqrt(max(if_independent**2 - 2 * correlation * first.standard_error * second.standard_error, 0.0))


def _resampled_quantiles(losses: list[Array], at: list[float], rng: np.random.Generator) -> Array:
    """(resamples, 2)."""
    ranks = [tail_rank(level, len(loss)) for level, loss in zip(at, losses, strict=True)]
    worst = [
        np.argsort(-loss, kind="stable")[: rank + 20 + 8 * math.isqrt(rank)]
        for loss, rank in zip(losses, ranks, strict=True)
    ]
    rows = np.union1d(*worst)
    places = [np.searchsorted(rows, each) for each in worst]
    levels: Array = np.empty((_RESAMPLES, 2))
    for resample in range(_RESAMPLES):
        copies = rng.poisson(size=len(rows))
        for side in range(2):
            reached = int(np.searchsorted(np.cumsum(copies[places[side]]), ranks[side]))
            levels[resample, side] = losses[side][worst[side][min(reached, len(worst[side]) - 1)]]
    return levels


def part_rows(name: str, before: Reached | None, after: Reached) -> Iterator[dict[str, Any]]:
    """Each entity's figures and each category's capital after a step."""
    by_entity = (("entity", *each) for each in _entity_movements(before, after))
    by_category = (("category", part, "shapley", moved) for part, moved in _category_movements(before, after))
    for kind, part, figure, moved in (*by_entity, *by_category):
        yield {
            "step": name,
            "kind": kind,
            "name": part,
            "figure": figure,
            "value": moved.level.value,
            "change": moved.change,
            "lower": moved.lower,
            "upper": moved.upper,
        }


def _entity_movements(before: Reached | None, after: Reached) -> Iterator[tuple[str, str, Movement]]:
    now, was = after.entities, (before or after).entities
    statistical = after.statistical and (before or after).statistical

    def level(entities: Mapping[str, Reported], name: str, figure: str) -> StepLevel:
        """An entity that is not there has no capital and no own funds, and so no ratio."""
        absent = UNKNOWN if figure == "solvency_ratio" else _ZERO
        return (
            _level(figure, entities[name], statistical=statistical)
            if name in entities
            else replace(absent, statistical=statistical)
        )

    for name in now | was:
        funded = any(name in each and not math.isnan(each[name].own_funds.value) for each in (was, now))
        for figure in _FOLLOWED if funded else ("scr",):
            new = level(now, name, figure)
            moved = Movement(new) if before is None else movement(level(was, name, figure), new)
            if after.is_restated:
                shift = now[name].own_funds.value - was[name].own_funds.value
                moved = _on_same_losses(moved, was[name], now[name], partial(_value, figure), (shift, shift))
            yield name, figure, moved


def _category_movements(before: Reached | None, after: Reached) -> Iterator[tuple[str, Movement]]:
    if before is None:
        yield from ((name, Movement(share)) for name, share in after.shares.items())
        return
    comparable = bool(after.shares) and grouped_alike(before, after)
    was = before.shares if comparable else dict.fromkeys(after.shares, UNKNOWN)
    for name in {**after.shares, **was}:
        moved = movement(*(replace(each.get(name, _ZERO), statistical=True) for each in (was, after.shares)))
        if after.is_restated and comparable:
            moved = _on_same_losses(moved, before.group, after.group, partial(_step_amount, name), (0.0, 0.0))
        yield name, moved


def _step_amount(row: str, position: Reported) -> float:
    """For the row of a step to the reported SCR, what it adds. Restating changes no other row."""
    return {f"({step})": amount for step, amount in position.steps.items()}.get(row, 0.0)


def grouped_alike(before: Reached, after: Reached) -> bool:
    """Whether their categories can be compared: both were split, and each factor that they share is in the same."""
    return not after.shares or before.is_grouped_like(after.grouping, after.factors)
