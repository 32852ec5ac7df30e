"""The validation tests that concern the SCR itself: its mis-estimation, the true-up, and its sensitivity."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from capmodel.arrays import Array
from capmodel.capital.bounds import Proxy
from capmodel.capital.estimators import value_at_risk
from capmodel.commands.validate.points import ProxyLosses, ValidationPoints
from capmodel.commands.validate.result import TrueUpFigures
from capmodel.commands.validate.settings import Thresholds, ValidateSettings
from capmodel.files.store.parquet import from_rows, write_table
from capmodel.proxies import validation
from capmodel.proxies.base import Refitter
from capmodel.proxies.regression.terms import legendre_name
from capmodel.proxies.validation import Check, Comparison
from capmodel.streams import stream

# A validation scenario is near the SCR if its proxy loss is within this share of it.
_NEAR = 0.15
_FEWEST_NEAR, _FEWEST_ALIKE = 5, 10
_MOST_REVALUED = 30_000


def misestimation(
    settings: ValidateSettings,
    points: ValidationPoints,
    total: Comparison,
    proxy: Proxy,
    run: ProxyLosses | None,
    seed: int,
) -> tuple[list[Check], TrueUpFigures | None, list[str]]:
    """The error near the SCR, measured each way that the points allow; the true-ups that follow; any warnings."""
    if run is None or not np.isfinite(run.scr):
        return [Check.not_run("scr_misestimation", "it needs `risks` and a finite SCR")], None, []
    scr, limit = run.scr, settings.thresholds.scr_misestimation

    def averaged(errors: Array, noise: Array) -> tuple[float, float]:
        return float(errors.mean()), float(np.sqrt(noise @ noise)) / len(noise)

    estimates: dict[str, tuple[float, float]] = {}
    if points.near_scr:
        for kind, single in (("unsmoothed", "the biting scenario"), ("smoothed", "the smoothed scenario")):
            seen = points.near_scr[kind]
            errors = seen.total - proxy.loss(seen.factors)
            estimates |= {
                single: averaged(errors[:1], seen.noise[:1]),
                f"mean of {kind} scenarios": averaged(errors, seen.noise),
            }
    elif (near := _near_the_scr(total.proxy, run)).sum() >= _FEWEST_NEAR:
        estimates["mean of unsmoothed scenarios"] = averaged(total.errors[near], total.noise[near])

    # Noise in the heavy results is no error of the proxy's, so the errors' spread is shrunk to leave it out.
    errors, loss = total.errors, run.loss
    kept = np.sqrt(max(1 - np.mean(total.noise**2) / errors.var(), 0.0)) if errors.var() else 0.0
    # Errors may depend on the loss, so each scenario draws from the points of most nearly its own proxy loss.
    order, size = np.argsort(total.proxy, kind="stable"), min(len(errors), max(_FEWEST_ALIKE, len(errors) // 10))
    starts = np.clip(np.searchsorted(total.proxy[order], loss) - size // 2, 0, len(order) - size)
    centres = np.convolve(errors[order], np.ones(size) / size, "valid")[starts]
    drawn = errors[order][starts + stream(seed, "errors").integers(size, size=len(loss))]
    # So far the errors are the tail's. The proxy's mean has one too, which is taken off with it.
    estimates = {name: (error - run.measure.mean(centres), noise) for name, (error, noise) in estimates.items()}
    simulated = run.measure(loss + centres + kept * (drawn - centres)) - scr
    warnings = []
    if not estimates:
        warnings.append(
            f"fewer than {_FEWEST_NEAR} validation scenarios lie near the SCR, so its error and the true-up are "
            "inferred from milder ones, and may be far too small. Add scenarios from the tail."
        )
    estimates["simulated errors"] = simulated, averaged(errors[order[-size:]], total.noise[order[-size:]])[1]
    checks = validation.near_scr(estimates, scr, limit)
    checks[-1] = replace(checks[-1], detail=f"{checks[-1].detail}; {validation.errors_against_heavy(total)}")
    error = estimates.get("mean of unsmoothed scenarios", estimates["simulated errors"])[0]
    amounts = validation.true_ups(error, simulated, scr, limit, settings.true_up.history)
    applied = amounts[settings.true_up.method]
    figures = TrueUpFigures(proxy_scr=scr, true_up=applied, scr_with_true_up=scr + applied, true_ups=amounts)
    return checks, figures, warnings


def _near_the_scr(proxy_losses: Array, run: ProxyLosses) -> Array:
    """For an expected shortfall, that is anywhere in the tail."""
    measure = run.measure
    if measure.shortfall:
        return proxy_losses >= value_at_risk(run.loss, measure.level, weights=measure.weights)
    gross = measure.of_tail(run.loss)
    return np.asarray(np.abs(proxy_losses - gross) <= _NEAR * abs(gross))


def sensitivity(refitter: Refitter | None, run: ProxyLosses | None, limits: Thresholds, out: Path) -> list[Check]:
    """The proxy's SCR without each term, which is shown; and under other settings, which is tested."""
    if refitter is None or run is None or not np.isfinite(run.scr):
        return [Check.not_run("scr_sensitivity", "it needs `risks`, and a regression fitted in this run")]
    proxy = refitter.proxy
    # Six tails' worth of the worst scenarios are revalued, and a thinner sample of the rest stands for them all.
    loss, measure = run.loss, run.measure
    worst = loss >= value_at_risk(loss, round(max(0.5, 1 - 6 * (1 - measure.level)), 12), weights=measure.weights)
    stands_for = np.zeros(len(loss))
    for group in (np.flatnonzero(worst), np.flatnonzero(~worst)):
        kept = group[:: len(group) // _MOST_REVALUED + 1]
        stands_for[kept] = len(group) / max(len(kept), 1)
    rows = np.flatnonzero(stands_for)
    scenarios = run.scenarios.rows(rows, proxy.factors)
    weights = stands_for[rows] * (1.0 if measure.weights is None else measure.weights[rows])
    within = measure.weighted(weights)
    unit, central = proxy.domain.unit_rows(scenarios), within(loss[rows])

    table = []
    for name, part in proxy.polynomials.items():
        whole, predictor = part(unit), part.predictor(unit)
        for term, coefficient in zip(part.terms, part.coefficients, strict=True):
            rest = predictor - replace(part, terms=(term,), coefficients=np.array([coefficient])).predictor(unit)
            without = loss[rows] - whole + part.offset + (np.exp(rest) if part.log_link else rest)
            label = f"{name}: {legendre_name(term, proxy.factors)}"
            table.append({"kind": "without term", "name": label, "change": within(without) - central})
    others = {name: within(other.loss(scenarios)) - central for name, other in refitter.alternatives()}
    table += [{"kind": "setting", "name": name, "change": change} for name, change in others.items()]
    write_table(out / "scr_sensitivity.parquet", from_rows(table))
    if not others:
        return [Check.not_run("scr_sensitivity", "the points allow no other fit")]
    name = max(others, key=lambda each: abs(others[each]))
    move = abs(others[name]) / (abs(central) or 1.0)
    return [Check.at_most("scr_sensitivity", "largest move under another setting", move, limits.scr_sensitivity, name)]
