"""Refits one component's model after a round, and decides which results its process must not be asked to explain."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from capmodel.arrays import Array
from capmodel.proxies.learning.anomalies import (
    alike_groups,
    classified,
    outlier_log_density,
    outliers_left_out,
    robust_sd,
)
from capmodel.proxies.learning.constants import Constants
from capmodel.proxies.learning.gp import Process
from capmodel.proxies.learning.inputs import Points
from capmodel.proxies.learning.kernels import initial_kernels
from capmodel.proxies.learning.noise import ComponentNoise
from capmodel.proxies.learning.proxy import RUIN, ComponentModel
from capmodel.proxies.learning.structure import revised
from capmodel.proxies.learning.tuning import WarpedProcess, tuned
from capmodel.proxies.learning.warp import Warp, atoms

# A result is beside a region if its log chance of being inside is above this. Even a slight excess there is the
# region's: once admitted it would blur the process and so let in a larger one, until the region was smoothed away.
_BESIDE, _SLIGHT = -5.0, 1 / 50
# A region's edge is not known at first. So once there are outliers, a result this many sds out counts as beside one.
_UNMISTAKABLE = 30.0


@dataclass(frozen=True)
class TrainingData:
    """Every result of one component so far, in order."""

    points: Points
    results: Array  # `RUIN` where infinite
    noise: ComponentNoise
    spread: float  # of the whole loss, against which an error is material or not
    watched: Array  # the number, from 1, of a watched region in which each lies; or 0


@dataclass(frozen=True)
class ComponentFit:
    """A model, and what the next round's fit starts from. The masks cover the results that it has seen."""

    model: ComponentModel
    warped: WarpedProcess
    aside: Array
    retired: Array  # left out only to keep the process quick
    searched: int = 0  # results, at the last search for terms
    rival_tried: int = 0  # outliers, when a fit that held them all last proved the poorer

    @classmethod
    def starting_from(cls, model: ComponentModel) -> "ComponentFit":
        """One that has seen no results yet, but takes a model's hyperparameters, terms and inherited values."""
        nothing = np.zeros(0, dtype=bool)
        return cls(
            model, WarpedProcess(model.process, model.warp, np.zeros(0), ComponentNoise.absent(0)), nothing, nothing
        )


def refitted(before: ComponentFit | None, data: TrainingData, constants: Constants) -> ComponentFit:
    """Outliers are set aside only if the results are then more probable than under a process that holds them all."""
    count, ruined = len(data.results), np.abs(data.results) >= RUIN
    if ruined.all() or np.ptp(data.results[~ruined]) == 0:
        return _constant(data, ruined, constants)
    fresh = before is None or before.model.warp.floor == before.model.warp.cap is not None
    limited = atoms(data.results[~ruined], constants) != (None, None)
    # What first seemed to be outliers from one value may be a cover or an option, and that value its floor or its cap.
    if before is None or fresh or (limited and _all_alike(before.warped.results)):
        before, fresh = ComponentFit.starting_from(_initial(data, ruined, constants)), True
    added = count - len(before.aside)
    retired, aside = np.pad(before.retired, (0, added)), np.pad(before.aside, (0, added))
    search = count >= constants.search_growth * before.searched
    steps = constants.first_tuning if fresh else constants.tuning
    if constants.anomalies and fresh:
        aside = _first_outliers(before, data, ~ruined & ~_thinned(retired, ~ruined, constants), constants)
    elif constants.anomalies and added:  # a batch may hold only repeats
        new = np.arange(len(before.aside), count)
        aside[new] = _outliers(before.model, data, new, constants)
    aside &= ~ruined & (not (limited and _all_alike(data.results[~ruined & ~aside])))
    retired = _thinned(retired, ~ruined & ~aside, constants)

    def fitted(start: WarpedProcess, used: Array, suspects: Sequence[Array] = ()) -> WarpedProcess:
        held = _holding(start, data, np.flatnonzero(used), constants)
        return _improved(held, steps, search or bool(suspects), suspects, constants)

    ordinary = ~ruined & ~retired
    tried = before.rival_tried
    best = fitted(before.warped, ordinary & ~aside)
    data = replace(data, noise=replace(data.noise, theta=best.noise.theta))
    if aside.any():
        waiting = np.flatnonzero(aside)
        aside[waiting] = _outliers(
            replace(before.model, process=best.process, warp=best.warp), data, waiting, constants
        )
        if aside.sum() < len(waiting):
            retired = _thinned(retired, ~ruined & ~aside, constants)
            ordinary = ~ruined & ~retired
            best = _improved(
                _holding(best, data, np.flatnonzero(ordinary & ~aside), constants), 4, False, (), constants
            )
    if aside.any() and constants.most_results > aside.sum() >= 1.25 * tried:
        rows, excess = np.flatnonzero(aside), _excess(best, data, aside)
        groups = alike_groups(data.points.compressed[rows], excess, data.watched[rows])
        suspects = [np.isin(np.flatnonzero(ordinary), rows[group]) for group in groups]
        rival, tried = fitted(best, ordinary, suspects), len(rows)
        apart = best.log_density(constants) + outlier_log_density(excess, int(ordinary.sum()))
        if rival.log_density(constants) > apart - constants.outlier_price * ordinary.sum():
            best, aside = rival, np.zeros(count, dtype=bool)
    tried = tried if aside.any() else 0
    retired = _with_least_informative(retired, best, np.flatnonzero(ordinary & ~aside), constants)
    model = _with_regions(best, data, aside | ruined, constants)
    return ComponentFit(model, best, aside, retired, count if search else before.searched, tried)


def spread_of(losses: Array) -> float:
    """Like an sd, but deaf to a few huge losses."""
    losses = losses[np.abs(losses) < RUIN]
    if not len(losses):
        return 0.0
    low, high = np.quantile(losses, [0.1, 0.9])
    return float(max((high - low) / 2.56, np.ptp(losses) / 1e3) if high > low else np.ptp(losses) / 4)


def _all_alike(results: Array) -> bool:
    return len(np.unique(results)) == 1


def _initial(data: TrainingData, ruined: Array, constants: Constants) -> ComponentModel:
    results, x = data.results[~ruined], data.points.x
    warp = Warp.identity(float(np.median(results)) if len(results) else 0.0, spread_of(results) or 1.0, x.shape[1])
    kernels = initial_kernels(x.shape[1], kinks=constants.kinks)
    return ComponentModel(Process(kernels, (), data.points.knots, x[:0], np.zeros(0), np.zeros(0)), warp)


def _constant(data: TrainingData, ruined: Array, constants: Constants) -> ComponentFit:
    """No two finite results have differed yet, so their value is both a floor and a cap."""
    model = _initial(data, ruined, constants)
    process = replace(model.process, x=data.points.x[:1], latent=np.zeros(1), noise=np.zeros(1))
    level = RUIN if ruined.all() else model.warp.centre
    warped = WarpedProcess(
        process, replace(model.warp, floor=level, cap=level), np.array([level]), ComponentNoise.absent(1)
    )
    nothing = np.zeros(len(ruined), dtype=bool)
    return ComponentFit(_with_regions(warped, data, ruined & ~ruined.all(), constants), warped, nothing, nothing)


def _holding(start: WarpedProcess, data: TrainingData, rows: Array, constants: Constants) -> WarpedProcess:
    """With these results in place of its own."""
    process, old = start.process, start.process.inherited
    x, results = data.points.x[rows], data.results[rows]
    floor, cap = atoms(results, constants)
    warp = replace(start.warp, floor=floor, cap=cap)
    if (floor, cap) != (start.warp.floor, start.warp.cap) and not old:
        process = replace(process, terms=())  # they may only have stood in for the floor or the cap
    if constants.warp:
        inherited = warp.argument(warp.result(process.latent[:old], process.x[:old]), process.x[:old])
        warp = warp.with_knots(np.append(inherited, warp.argument(results, x)), constants)
    process = replace(
        process,
        x=np.vstack([process.x[:old], x]),
        latent=np.append(process.latent[:old], warp.latent(results, x)),
        noise=np.append(process.noise[:old], np.zeros(len(rows))),
    )
    return WarpedProcess(process, warp, results, data.noise[rows]).with_warp(warp)


def _improved(
    model: WarpedProcess, steps: int, search: bool, suspects: Sequence[Array], constants: Constants
) -> WarpedProcess:
    """A new term lets the kernels shrink, which may bring the next into view, so the search is repeated."""
    # The warp waits for a first search, or it would bend itself around a plane that a term fits exactly.
    unwarped = replace(constants, warp=False)
    if steps > constants.tuning or model.warp.censored(model.results).any():
        # Terms are judged against kernels that have been fitted, and censored results that have found their place.
        model = tuned(model, steps, unwarped if steps > constants.tuning else constants)
    for attempt in range(4):
        sd = np.inf if suspects and not attempt else np.median(model.process.left_out()[1])
        model = replace(model, process=revised(model.process, constants, search=search, suspects=suspects))
        model = tuned(model, min(steps, constants.tuning), unwarped if suspects else constants)
        if np.median(model.process.left_out()[1]) > 0.7 * sd:
            break
    return tuned(model, constants.tuning, constants) if suspects else model


def _first_outliers(start: ComponentFit, data: TrainingData, used: Array, constants: Constants) -> Array:
    """The runs in a watched region lie so close that they would vouch for one another, so the rest judge them."""
    judged = used & (data.watched > 0)
    judged &= 2 * judged.sum() < used.sum()
    rows, aside = np.flatnonzero(used & ~judged), np.zeros(len(used), dtype=bool)
    first = _holding(start.warped, data, rows, constants)
    aside[rows] = outliers_left_out(first.process, 3.5, constants.material * data.spread / first.warp.scale)
    if judged.any():
        first = _holding(start.warped, data, rows[~aside[rows]], constants)
        aside[judged] = _outliers(ComponentModel(first.process, first.warp), data, np.flatnonzero(judged), constants)
    return aside


def _outliers(model: ComponentModel, data: TrainingData, rows: Array, constants: Constants) -> Array:
    """Which of these results are far from the process's prediction, on either side of any step."""
    points, process = data.points[rows], model.process
    smooth = replace(model, regions=()).predict(points)
    misses = data.results[rows] - smooth.value
    errors = np.abs(misses)
    for each in smooth.alternatives:
        errors[each.rows] = np.minimum(errors[each.rows], np.abs(misses[each.rows] - each.shift))
    beside = np.zeros(len(rows), dtype=bool)
    for region in model.regions:
        beside |= region.log_chance(points.compressed) > _BESIDE
    left_out, left_out_sd = process.left_out()
    sd = np.hypot(np.where(misses > 0, *smooth.sds[::-1]), data.noise.standard_errors[rows]) * max(
        1.0, robust_sd(left_out / left_out_sd)
    )
    far, material = errors > constants.outlier_sds * sd, constants.material * data.spread
    if model.regions or (far & (errors > material)).any():
        beside |= errors > _UNMISTAKABLE * sd
    return np.asarray(far & (errors > material * np.where(beside, _SLIGHT, 1)))


def _excess(model: WarpedProcess, data: TrainingData, rows: Array) -> Array:
    points = data.points[rows]
    return np.asarray(data.results[rows] - model.warp.result(model.process.mean(points), points.x))


def _with_regions(model: WarpedProcess, data: TrainingData, members: Array, constants: Constants) -> ComponentModel:
    if not members.any():
        return ComponentModel(model.process, model.warp)
    points = data.points.compressed
    inside, excess = points[members], _excess(model, data, members)
    groups = alike_groups(inside, excess, data.watched[members])
    regions = tuple(classified(inside[group], excess[group], points[~members], constants) for group in groups)
    return ComponentModel(model.process, model.warp, regions)


def _thinned(retired: Array, ordinary: Array, constants: Constants) -> Array:
    """With results retired evenly, if a round brings far more than the process can hold."""
    active = np.flatnonzero(ordinary & ~retired)
    kept = np.linspace(0, len(active) - 1, min(len(active), int(1.4 * constants.most_results))).astype(int)
    retired = retired.copy()
    retired[np.delete(active, kept)] = True
    return retired


def _with_least_informative(retired: Array, model: WarpedProcess, rows: Array, constants: Constants) -> Array:
    """With the results that the others predict best retired from the next fit, if there are too many."""
    errors, sd = (each[model.process.inherited :] for each in model.process.left_out())
    surplus = max(len(model.process) - constants.most_results, 0)
    retired = retired.copy()
    retired[rows[np.argsort(sd + np.abs(errors), kind="stable")[:surplus]]] = True
    return retired
