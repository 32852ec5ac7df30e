"""The result of targeted runs: whether the SCR is exact, and what stands in the way if not."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from capmodel.capital.figures import Measure
from capmodel.capital.sampling_error import bootstrap_weights
from capmodel.capital.settling import Budget
from capmodel.capital.targeting import Targeting, TargetRanks, runs_still_needed
from capmodel.commands.bound import BoundResult
from capmodel.commands.target_exact.result import TargetResult
from capmodel.commands.target_exact.settings import TargetSettings
from capmodel.report.results.capital import CapitalFigures

_RESTS_ON = "the bounds holding in every scenario that was not valued"


def targeted_result(
    found: Targeting,
    capital: CapitalFigures,
    bound: BoundResult,
    settings: TargetSettings,
    measure: Measure,
    limits: Budget,
) -> TargetResult:
    search, undecided = found.search, found.rounds[-1].undecided
    runs, standing = int(search.valued.sum()), int(search.violated.sum())
    exact = bool(not standing and capital.scr_lower == capital.scr_upper)
    levels = [replace(each, exact=each.exact and not standing) for each in capital.further_levels or ()]
    capital = replace(capital, exact=exact, exact_rests_on=_RESTS_ON, further_levels=levels or None)
    settled = standard_error_settled(found, settings, measure)
    if not settled:
        capital = _with_standard_error(capital, bound.figures.before_tax or bound.figures)
    still_needed = runs_still_needed(search, found.batch) if undecided else 0
    warnings = []
    if undecided:
        spent, key = _what_is_spent(limits, settings.budget, found)
        lacking = "the standard error" if exact else "the SCR"
        if exact and not settings.standard_error:
            lacking = "an entity's SCR or a further level"
        warnings.append(
            f"{spent}, so {lacking} is not exact. About {still_needed:,} more runs "
            f"are needed, and {undecided:,} at most. Raise `{key}`; no run is paid for twice."
        )
    elif measure.less_mean and not exact and not standing:
        warnings.append(
            "the tail is exact, but the mean loss that is taken off depends on every scenario. It keeps the proxy's "
            "error, and so does the SCR."
        )
    if found.widening > 1:
        warnings.append(
            f"{found.violations:,} heavy result(s) fell outside their bounds, which were all widened "
            f"{found.widening:.3g} times. Bounds that failed once may still be too narrow."
        )
    weight_left, error_weight_left = _weight_left(
        measure, len(search.valued), search.goal, len(search.main.undecided())
    )
    result = TargetResult(
        capital=capital,
        heavy_runs=runs,
        audit_runs=0,
        one_shot_runs=0,
        rounds=len(found.rounds) - 1,
        violations=found.violations,
        runs_still_needed=still_needed,
        runs_still_needed_at_most=undecided,
        standard_error_basis="exact" if settled else "proxy",
        weight_left=weight_left,
        standard_error_weight_left=error_weight_left,
        widened_by=found.widening if found.widening > 1 else None,
        warnings=warnings,
    )
    if not standing:
        return result
    # Rounded up, so that the figure as printed is enough.
    needed = float(np.ceil(bound.prudence * found.widening * search.widening_needed() * 1000) / 1000)
    remedy = "No prudence would cover them; mend the bounds"
    if np.isfinite(needed):
        remedy = f"`bound.prudence: {needed:g}` would have covered them, and the interval shown is widened to match"
    failure = (
        f"{standing:,} of {runs:,} heavy results fell outside their bounds, so the SCR is not exact. {remedy}. "
        "See target-exact/valued.parquet; `target_exact.on_violation: widen` carries on by itself."
    )
    return replace(result, prudence_needed=needed, failures=[failure])


def standard_error_settled(found: Targeting, settings: TargetSettings, measure: Measure) -> bool:
    """Where exact losses meet a biased proxy's they leave a gap or a heap, which would distort the standard
    error. Until the ranks that decide it are all exact, the proxy's own is the better figure."""
    if found.search.valued.all():
        return True
    if measure.shortfall and not measure.less_mean:  # only the tail decides it
        return not found.rounds[-1].undecided
    return settings.standard_error and not found.rounds[-1].undecided and measure.weights is None


def _what_is_spent(limits: Budget, budget: int | None, found: Targeting) -> tuple[str, str]:
    """In words, and the key that sets it."""
    if limits.trips is not None and len(found.rounds) > limits.trips:
        return "the trips are spent", "spend.trips"
    if limits.runs == budget and not found.cut_short:
        return f"the budget of {budget:,} is spent", "target_exact.budget"
    return "the cap on heavy runs is spent", "spend.runs"


def _with_standard_error(capital: CapitalFigures, other: CapitalFigures) -> CapitalFigures:
    kept = {name: why for name, why in capital.reasons.items() if name != "standard_error"}
    return replace(capital, standard_error=other.standard_error, reasons=kept | other.reasons_for("standard_error"))


def _weight_left(measure: Measure, count: int, goal: TargetRanks, undecided: int) -> Sequence[float | None]:
    """The share of the estimator's weights, and of the standard error's, on ranks that keep proxy error."""
    if measure.weights is not None or measure.shortfall:
        return None, None
    estimator = measure.estimator
    middle = bootstrap_weights(estimator.first + int(np.abs(estimator.weights).argmax()), count)
    shares = []
    for each in (estimator, middle):
        ranks = np.arange(each.first, each.last + 1)
        outside = (ranks < goal.first) | (ranks > goal.last) | bool(undecided)
        shares.append(float(np.abs(each.weights[outside]).sum() / np.abs(each.weights).sum()))
    return shares
