"""The SCR of a nested model, for a budget or a tolerance, with an interval that allows for bias."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from capmodel.arrays import Array
from capmodel.capital.estimators import tail_probability
from capmodel.capital.nested.auto import auto
from capmodel.capital.nested.levels import LevelSizes, choose_first_level, multilevel, nested
from capmodel.capital.nested.moments import invert, make_grid
from capmodel.capital.nested.pilot import Pilot, run_pilot
from capmodel.capital.nested.sample import (
    Sample,
    all_discrete,
    expected_shortfall,
    stabilised_survival,
    standard_errors,
)
from capmodel.capital.nested.work import Mapper, NestedProblem, Work, in_this_process
from capmodel.errors import InputError

METHODS = ("auto", "nested", "geometric", "adaptive")
DEFAULT_BUDGET, DEFAULT_CAP = 4_000_000, 10**10
_FIRST_BUDGET = 200_000
_Z = 1.959964
# A measured bias of over so many standard errors suggests a loss that is not smooth at the SCR. It may then
# fall as 1/√K, and be this many times what was measured: for plain means, and for extrapolated ones.
_UNEXPECTED_BIAS = ((4.0, 2.5), (2.0, 7.5))
_NOT_SMOOTH = (
    "the inner noise blurs the loss near the SCR, as it does at a cap, a jump or with too few inner samples. "
    "The interval is widened to allow for that, but may still miss. Raise the budget."
)
_TOO_SMALL = "the budget is too small to trust: the tail probability is uncertain by over half. Raise it."
_NO_SHORTFALL_INTERVAL = "too little of the tail was seen to give the expected shortfall an interval."


@dataclass(frozen=True)
class NestedResult:
    """`figures` holds scr, ci_lower, ci_upper, standard_error, bias, rmse, es and its errors, cost and fitted rates."""

    figures: dict[str, Any]
    levels: list[dict[str, Any]]
    survival: dict[str, Array]
    warnings: list[str]


def estimate_scr(
    problem: NestedProblem,
    *,
    level: float = 0.995,
    method: str = "auto",
    budget: int | None = None,
    tolerance: float | None = None,
    threshold: float | None = None,
    inner: int | None = None,
    antithetic: bool = True,
    seed: int = 0,
    mapper: Mapper = in_this_process,
) -> NestedResult:
    """With a tolerance, estimates are made at growing budgets until one meets it; all count as cost."""
    tail, cap = float(tail_probability(level)), budget or (DEFAULT_CAP if tolerance else DEFAULT_BUDGET)
    if method not in METHODS or cap < max(10_000, 200 * (inner or 0)):
        raise InputError(f"give a method of {', '.join(METHODS)}, and a budget of 10,000 and 200 × `inner` or more.")
    allowance, spent = min(cap, max(_FIRST_BUDGET, 200 * (inner or 0))) if tolerance else cap, 0
    for attempt in range(100):
        work = Work(problem, allowance, seed, mapper, f"attempt {attempt}")
        share = min(allowance // 5, allowance // 20 + 200_000) if method == "auto" else min(allowance // 10, 1_000_000)
        pilot = run_pilot(work, share, tail, threshold)
        grid = make_grid(pilot.focus[0], pilot.spread, threshold)
        if method == "auto":
            sample = auto(work, pilot, grid)
        elif method == "nested":
            sample = nested(work, pilot, grid, inner)
        else:
            focus = pilot.focus if method == "adaptive" else ()
            sizes = LevelSizes(inner or 2, antithetic or bool(focus), focus)
            sample = multilevel(work, pilot, grid, sizes if inner else choose_first_level(work.left, pilot, sizes))
        spent += work.cost
        sample = replace(sample, has_atoms=sample.has_atoms or all_discrete(problem.risks))
        result = _summarise(sample, pilot, threshold, method)
        rmse = result.figures["rmse"]
        if tolerance is None or (rmse <= tolerance and not sample.warnings):
            break
        if cap - spent < 1.5 * allowance:
            result.warnings.append(f"the budget ran out with an estimated error of {rmse:.3g}, over the tolerance.")
            break
        # Error falls as cost to a power between −1/2 and −1/3. Large steps are cut, being poorly aimed.
        growth = 1.3 * (rmse / tolerance) ** {"auto": 2.0, "nested": 3.0}.get(method, 2.5)
        allowance = min(cap - spent, int(allowance * np.clip(growth if growth < 100 else np.sqrt(growth), 2, 100)))
    return replace(result, figures=result.figures | {"cost": spent})


def _summarise(sample: Sample, pilot: Pilot, threshold: float | None, method: str) -> NestedResult:
    grid, strata, tail = sample.grid, sample.strata, pilot.tail
    survival = np.sum([each.mean for each in strata], axis=0)
    steady = stabilised_survival(strata, tail) if sample.extrapolated else survival
    scr = invert(grid, steady, tail)
    cell = int(np.clip(np.searchsorted(grid, scr), 1, len(grid) - 1))
    resolution = float(grid[cell] - grid[cell - 1])

    # The errors are ragged from one loss to the next, so they are averaged over the interval itself.
    # A wide interval must not dilute what was seen at the SCR, so the larger of the two passes is kept.
    low, high, error, seen = grid[cell - 1], grid[cell], 0.0, 0.0
    for _ in range(2):
        near = (grid >= min(low, grid[cell - 1])) & (grid <= max(high, grid[cell]))
        variances = [
            max(each.variance[near].mean(), least) for each, least in zip(strata, sample.least_variances, strict=True)
        ]
        error = max(error, float(np.sqrt(np.sum(np.array(variances) / [each.samples for each in strata]))))
        seen = max(seen, float(sample.bias.mean[near].mean()), key=abs)
        limit, understatement = _UNEXPECTED_BIAS[method == "auto"]
        biased = abs(seen) > limit * error
        bias = max(seen * (understatement if biased else 1.0), sample.predicted_bias, key=abs)
        reach = _Z * error + abs(bias)
        low, high = (invert(grid, steady, tail + reach), invert(grid, steady, max(tail - reach, tail / 1000)))
    per_probability = (high - low) / (reach + min(reach, tail)) if reach else 0.0

    levels = [
        {
            "level": at,
            "samples": each.samples,
            "inner": float(inner),
            "mean": float(each.mean[near].mean()),
            "variance": float(each.variance[near].mean()),
            "kurtosis": float(each.kurtosis[cell]),
            "cost": each.cost,
        }
        for at, (each, inner) in enumerate(zip(strata, sample.inner, strict=True))
    ]
    rates, warnings = _rates(levels[1:] if method in ("geometric", "adaptive") else [])
    errors = standard_errors(strata)
    inner_error = pilot.noise / np.sqrt(sample.inner[-1])
    atom = any(
        _looks_like_an_atom(grid, survival, errors, scr + step * inner_error, inner_error) for step in (-1, 0, 1)
    )
    unresolved = 2.5 * inner_error if atom or sample.has_atoms else 0.0
    if biased or unresolved:
        warnings.append(_NOT_SMOOTH)
    if reach > tail / 2:
        warnings.append(_TOO_SMALL)
    # A mean of a few tail scenarios is too skewed for an interval, unless the regression supplies most of it.
    trusted = reach < (tail if sample.extrapolated else tail / 2)
    if not trusted:
        warnings.append(_NO_SHORTFALL_INTERVAL)
    shortfall = expected_shortfall(sample, scr, tail, understatement if biased else 1.0)
    figures = {
        "scr": scr,
        "ci_lower": low - resolution - unresolved,
        "ci_upper": high + resolution + unresolved if reach < tail else np.inf,
        "standard_error": error * per_probability,
        "bias": bias * per_probability,
        "rmse": math.hypot(error * per_probability, bias * per_probability, resolution / 2, unresolved / _Z)
        if reach < tail
        else np.inf,
        "es": shortfall.value,
        "es_standard_error": shortfall.standard_error,
        "es_ci_lower": shortfall.ci_lower - unresolved if trusted else np.nan,
        "es_ci_upper": shortfall.ci_upper + unresolved if trusted else np.nan,
        **rates,
    }
    if threshold is not None:
        at = int(np.abs(grid - threshold).argmin())
        # Seeing no scenario beyond the threshold does not show that there is none: the rule of three.
        # The scenarios that `auto` did not value count for nothing, unless its regression finds some there.
        looked: float = strata[0].samples
        if sample.unguided is not None and strata[0].mean[at] * looked < 10:
            looked = sample.unguided
        margin = max(_Z * errors[at], 3 / looked) + abs(sample.bias.mean[at])
        ends = np.clip([survival[at], survival[at] - margin, survival[at] + margin], 0, 1).tolist()
        figures |= dict(zip(("probability", "probability_lower", "probability_upper"), ends, strict=True))
    shown = (survival > 1e-5 * tail) & (survival < 0.999) & (np.arange(len(grid)) % 4 == 0)
    curve = {"loss": grid[shown], "probability": survival[shown], "standard_error": errors[shown]}
    return NestedResult(figures, [row | rates for row in levels], curve, sample.warnings + warnings)


def _looks_like_an_atom(grid: Array, survival: Array, errors: Array, loss: float, inner_error: float) -> bool:
    """Whether far more probability lies within two inner errors of a loss than in as much room either side."""
    edges = loss + inner_error * np.array([-4, -2, 2, 4])
    below, inside, above = -np.diff(np.interp(edges, grid, survival))
    noise = float(np.linalg.norm(np.interp(edges, grid, errors) * [1, 2, 2, 1]))
    return bool(inside - below - above > max(0.2 * inside, 2.5 * noise))


def _rates(levels: list[dict[str, Any]]) -> tuple[dict[str, float], list[str]]:
    """The powers of 2 by which the corrections' means and variances fall, and their costs rise, per level."""
    rates = dict.fromkeys(("mean_rate", "variance_rate", "cost_rate"), np.nan)
    seen = [row for row in levels if row["variance"] > 0 and row["mean"] != 0]
    if len(seen) < 2:
        return rates, []
    logs = np.log2([[1 / abs(row["mean"]), 1 / row["variance"], row["cost"] / row["samples"]] for row in seen])
    rates = dict(zip(rates, np.polyfit([row["level"] for row in seen], logs, 1)[0].tolist(), strict=True))
    warnings = []
    clear = all(abs(row["mean"]) > 3 * np.sqrt(row["variance"] / row["samples"]) for row in seen[-2:])
    if clear and abs(seen[-1]["mean"]) > 0.8 * abs(seen[-2]["mean"]):
        warnings.append("the corrections are not halving with each level, so the bias may be understated.")
    if rates["variance_rate"] < 0.1 and min(row["variance"] * row["samples"] for row in seen) > 10:
        warnings.append("the corrections' variance is not falling with the level, so the levels gain nothing.")
    return rates, warnings
