"""Runs every test, and writes their table."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from capmodel.arrays import Array, length, repeat
from capmodel.capital.balance.sheet import Entity
from capmodel.capital.bounds import Estimate, Proxy
from capmodel.commands.validate.near_scr import misestimation, sensitivity
from capmodel.commands.validate.points import ProxyLosses, ValidationPoints, gather
from capmodel.commands.validate.result import TrueUpFigures, ValidateResult
from capmodel.commands.validate.settings import Thresholds, ValidateSettings
from capmodel.engine.context import Context
from capmodel.engine.graph import BOUNDS, PROXY
from capmodel.errors import InputError, located
from capmodel.files.config.loading import Where
from capmodel.files.store.parquet import from_rows, write_table
from capmodel.proxies import validation
from capmodel.proxies.base import Refitter
from capmodel.proxies.regression.proxy import RegressionProxy, change_of_form
from capmodel.proxies.saved import as_polynomials, as_regression, load_regression
from capmodel.proxies.validation import ADVICE, Check, Comparison
from capmodel.report.results.group import MODEL_LOSS

TOTAL_LEVEL = "total"
_FEWEST = 8
# It has no terms or design to change.
_LEARNT_ADVICE = (
    "The learnt proxy is off in these scenarios; the SCR's own error is its interval. For a closer proxy, allow more "
    "runs under `spend`, or give a `prior`."
)
_NETWORK_ADVICE = (
    "The networks are off in these scenarios. Add fitting points there, with `near_scr` if it is the tail; or, if the "
    "points have little noise, raise `steps` or widen `layers`."
)


def compute(context: Context, out: Path) -> ValidateResult:
    settings, proxy = context.settings.section_or_default(ValidateSettings), context.upstream.proxy
    fit_context, source, limits = context.fit_context, context.settings.proxy_source, settings.thresholds
    assert source is not None
    run = None
    if context.settings.has_risks:
        table = context.upstream.losses(BOUNDS)
        loss = table.column(MODEL_LOSS if MODEL_LOSS in table.names else "loss")
        fitted_on = context.upstream.losses(PROXY).column("valued") if context.upstream.proxy_result.settled else None
        run = ProxyLosses(
            context.upstream.scenarios, loss, context.assumptions.measure(loss), context.assumptions.measure, fitted_on
        )
    points = gather(fit_context, settings, context.settings.fitting, proxy, run)
    seen = points.sample
    if len(seen) < _FEWEST:
        raise InputError(f"{context.where('validate')}: {len(seen)} scenarios are too few. Give {_FEWEST} or more.")
    estimate = proxy.estimate(seen.factors, method="certified", prudence=1.0)
    at_base = proxy.estimate(repeat(points.base), method="certified", prudence=1.0)
    if not np.isfinite(estimate.loss).all():
        raise InputError(f"{context.where('proxy')}: is not finite in a validation scenario. Check its domain.")
    # Movements are from the base scenario, where the proxy knows it.
    based = np.isfinite(at_base.loss[0]) and not _count_outside_domain(at_base)
    factors = {name: seen.factors[name] for name in proxy.factors}
    total = Comparison(factors, seen.total, estimate.loss, seen.noise, float(at_base.loss[0]) if based else 0.0)
    components = {
        name: Comparison(
            factors, seen.results[name], values, seen.noise, float(at_base.components[name][0]) if based else 0.0
        )
        for name, values in estimate.components.items()
        if name in seen.results and len(seen.results) > 1
    }

    near, adjustment, near_warnings = misestimation(settings, points, total, proxy, run, fit_context.seed)
    entity_true_ups: dict[str, float] = {}
    for entity in context.assumptions.balance.entities if run else ():
        found, rough = _entity_true_up(context, settings, points, entity, total, components)
        entity_true_ups |= {entity.name: found.true_up} if found else {}
        near_warnings += [f"for '{entity.name}', {each}" for each in rough if entity.reporting.true_up is not None]
    refitter = source.refitter(fit_context, context.upstream.folder, context.upstream.provider(PROXY))
    whole = [
        *_on_residuals(total, limits),
        *(validation.allocation(total, components, limits.allocation) if components else []),
        *_overfitting(refitter, total, limits),
        *near,
        *_form(as_polynomials(proxy), settings, context.where, out),
        *_slices(proxy, points, limits, out),
        *sensitivity(refitter, run, limits, out),
    ]
    order = list(ADVICE)
    checks = [(TOTAL_LEVEL, each) for each in sorted(whole, key=lambda check: order.index(check.test))]
    checks += [(name, each) for name, sample in components.items() for each in _on_residuals(sample, limits)]
    advice = _advice(proxy, learnt=context.upstream.proxy_result.settled is not None)
    rows = [
        {"test": check.test, "component": level}
        | asdict(check)
        | {"gates": check.test in settings.gate and (level == TOTAL_LEVEL or settings.gate_components)}
        | {"advice": advice[check.test] if check.passed is False else ""}
        for level, check in checks
    ]
    write_table(out / "tests.parquet", from_rows(rows))
    _write_residuals(out, seen.ids, total, components)

    failed = [row for row in rows if row["passed"] is False]
    errors, warnings = total.heavy - total.proxy, list[str]()
    fitting_data = context.settings.fitting.data
    if fitting_data and context.fingerprints.of(fitting_data) == context.fingerprints.of(settings.data):
        warnings.append("`validate.data` is the data that the proxy was fitted on, so the tests flatter it.")
    if run and (context.assumptions.balance.entities or context.assumptions.balance.tax.rate):
        warnings.append(
            "the tests and the true-up are of the model's own total, before tax, shares and ring-fencing. So "
            "`proxy_scr` is not the group's SCR, whose error is its own interval."
        )
    return ValidateResult(
        points=len(seen),
        heavy_runs=points.heavy_runs,
        mae=float(np.abs(errors).mean()),
        rmse=float(np.sqrt(np.mean(errors**2))),
        largest_error=float(np.abs(errors).max()),
        outside_domain_points=_count_outside_domain(estimate),
        tests_passed=sum(row["passed"] is True for row in rows),
        tests_failed=len(failed),
        tests_not_run=sum(row["passed"] is None for row in rows),
        adjustment=adjustment,
        entity_true_ups=entity_true_ups or None,
        failures=_messages([row for row in failed if row["gates"]]),
        warnings=warnings + near_warnings,
    )


def _entity_true_up(
    context: Context,
    settings: ValidateSettings,
    points: ValidationPoints,
    entity: Entity,
    total: Comparison,
    components: dict[str, Comparison],
) -> tuple[TrueUpFigures | None, list[str]]:
    """As for the total, with any warnings. No run is aimed at an entity's SCR, so it rests on the sample alone."""
    own = total
    if context.assumptions.balance.by_components:
        if not set(entity.components) <= set(components):
            return None, []
        parts = [components[name] for name in entity.components]
        own = replace(
            total,
            heavy=np.sum([each.heavy for each in parts], axis=0),
            proxy=np.sum([each.proxy for each in parts], axis=0),
        )
        points = replace(points, near_scr={})
    loss, measure = context.upstream.entity_losses(entity.name, BOUNDS).loss, context.assumptions.measure
    run = ProxyLosses(context.upstream.scenarios, loss, measure(loss), measure)
    return misestimation(settings, points, own, context.upstream.proxy, run, context.settings.seed)[1:]


def _advice(proxy: Proxy, *, learnt: bool) -> dict[str, str]:
    """By test. The usual advice is about a polynomial's terms."""
    if learnt:
        return dict.fromkeys(ADVICE, _LEARNT_ADVICE)
    regression = as_regression(proxy)
    if regression and regression.networks:
        return {test: _NETWORK_ADVICE if "terms" in text else text for test, text in ADVICE.items()}
    return ADVICE


def _messages(rows: list[dict[str, Any]]) -> list[str]:
    return [
        f"{row['test']} ({row['component']}, {row['measure']}): {row['statistic']:.4g} against a threshold of "
        f"{row['threshold']:g}. {row['advice']}"
        for row in rows
    ]


def _on_residuals(sample: Comparison, limits: Thresholds) -> list[Check]:
    return [
        *validation.independence(sample, limits.significance),
        *validation.homoscedasticity(sample, limits.correlation, limits.significance),
        *validation.normality(sample, limits.significance),
        *validation.sign_bias(sample, limits.significance),
        *validation.relative_error(
            sample, limits.relative_error, limits.pass_share, limits.minimum_movement, limits.maximum_error
        ),
        *validation.ranking(sample, limits.rank_correlation),
    ]


def _overfitting(refitter: Refitter | None, total: Comparison, limits: Thresholds) -> list[Check]:
    if refitter is None:
        return [Check.not_run("overfitting", "the proxy is not a regression fitted in this run")]
    error, size = float(np.sqrt(np.mean(total.errors**2))), float(np.abs(total.heavy).max())
    held_out = error if refitter.held_out_rmse is None else refitter.held_out_rmse
    checks = validation.overfitting(refitter.in_sample_rmse, held_out, size, limits.overfitting)
    # Noise in the fitting points swamps the in-sample error, so a parsimonious fit is the yardstick instead.
    if parsimonious := refitter.parsimonious():
        yardstick = float(np.sqrt(np.mean((total.heavy - parsimonious.loss(total.factors)) ** 2)))
        others = validation.overfitting(yardstick, error, size, limits.overfitting)
        checks += [replace(each, measure="error over that of a sparing fit") for each in others]
    return checks


def _form(proxy: RegressionProxy | None, settings: ValidateSettings, where: Where, out: Path) -> list[Check]:
    if settings.previous is None or proxy is None:
        return [Check.not_run("change_of_form", "it needs a polynomial proxy and `validate.previous`")]
    with located(where("validate", "previous")):
        rows = change_of_form(load_regression(settings.previous), proxy)
    write_table(out / "form.parquet", from_rows(rows))
    added, removed = (sum(row["change"] == change for row in rows) for change in ("added", "removed"))
    share, detail = (added + removed) / len(rows), f"{added} added, {removed} removed"
    return [
        Check.at_most("change_of_form", "share of terms changed", share, settings.thresholds.change_of_form, detail)
    ]


def _slices(proxy: Proxy, points: ValidationPoints, limits: Thresholds, out: Path) -> list[Check]:
    if not points.slices:
        return [Check.not_run("slices", "the proxy has no factors")]
    loss = proxy.loss(points.slice_scenarios)
    heavy = points.on_slices.total if points.on_slices else np.full(length(points.slices), np.nan)
    write_table(out / "slices.parquet", points.slices | {"proxy": loss, "heavy": heavy})
    if points.on_slices is None:
        return [Check.not_run("slices", "no heavy runs were made, so the charts show the proxy alone")]
    return validation.slices(points.slices["slice"], heavy, loss, points.on_slices.noise, limits.slices)


def _write_residuals(out: Path, ids: Array, total: Comparison, components: dict[str, Comparison]) -> None:
    columns = {"scenario": ids, "heavy": total.heavy, "proxy": total.proxy, "error": total.heavy - total.proxy}
    columns["standard_error"] = total.noise
    for name, each in components.items():
        columns |= {f"heavy:{name}": each.heavy, f"proxy:{name}": each.proxy}
    write_table(
        out / "residuals.parquet", columns | {name: each for name, each in total.factors.items() if name not in columns}
    )


def _count_outside_domain(estimate: Estimate) -> int:
    return 0 if estimate.outside_domain is None else int(estimate.outside_domain.sum())
