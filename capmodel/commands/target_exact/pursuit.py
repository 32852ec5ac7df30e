"""Targeted rounds within a stage's share of `spend`, with the bounds widened on the way if that is asked."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from capmodel.arrays import Array
from capmodel.capital.figures import Bounded
from capmodel.capital.targeting import JointSearch, SearchRound, runs_still_needed, value_in_rounds

# Bounds are widened by this much more than would just have covered the results so far.
_MARGIN = 1.25


@dataclass(frozen=True)
class Limits:
    batch: int | None  # None is all at once
    budget: int | None  # targeted runs
    trips: int | None
    widen: bool


@dataclass(frozen=True)
class Pursued:
    search: JointSearch
    rounds: list[SearchRound]
    widening: float  # the factor on the first bounds
    violations: int  # results that fell outside the bounds of their time


def pursue(search: JointSearch, value: Callable[[Array], Array], limits: Limits, audit: Array) -> Pursued:
    """The `audit` rows go with the first round, and do not count against the budget."""
    if limits.trips is None and not limits.widen:
        rounds = value_in_rounds(search, value, batch=limits.batch, budget=limits.budget, audit=audit)
        return Pursued(search, rounds, 1.0, int(search.violated.sum()))
    rounds = [SearchRound(0, *search.span(), len(search.undecided()))]
    widening, violations, spent = 1.0, 0, 0
    while limits.trips is None or len(rounds) <= limits.trips:
        left = None if limits.budget is None else limits.budget - spent
        trips_left = None if limits.trips is None else limits.trips + 1 - len(rounds)
        chosen = search.undecided()[: _round_size(search, limits.batch, left, trips_left)]
        rows = np.concatenate([chosen, audit]) if len(rounds) == 1 else chosen
        if not len(rows):
            break
        search.record(rows, value(rows))
        spent += len(chosen)
        violations += int(search.violated[rows].sum())
        if limits.widen and search.violated.any() and np.isfinite(factor := _MARGIN * search.widening_needed()):
            search, widening = _widened(search, factor), widening * factor
        rounds.append(SearchRound(int(search.valued.sum()), *search.span(), len(search.undecided())))
    return Pursued(search, rounds, widening, violations)


def _round_size(search: JointSearch, batch: int | None, runs_left: int | None, trips_left: int | None) -> int | None:
    """What is likely to be needed is spread over the trips, and the last takes all that could still matter."""
    size = batch
    if trips_left == 1 or batch is None:
        size = None
    elif trips_left:
        likely = runs_still_needed(search, batch, runs_left)
        size = max(batch, -(-likely // trips_left))
    return min((each for each in (size, runs_left) if each is not None), default=None)


def _widened(search: JointSearch, factor: float) -> JointSearch:
    wider = search.afresh([_stretched(each.proxy, factor) for each in search.losses])
    rows = np.flatnonzero(search.valued)
    wider.record(rows, search.known(rows))
    return wider


def _stretched(proxy: Bounded, factor: float) -> Bounded:
    with np.errstate(invalid="ignore"):
        lower, upper = (
            np.where(np.isfinite(proxy.loss), proxy.loss + factor * (bound - proxy.loss), bound)
            for bound in (proxy.lower, proxy.upper)
        )
    return Bounded(proxy.loss, lower, upper)
