"""Summaries as labelled, sensibly rounded lines, for the terminal and the report alike."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from capmodel.errors import some

Summary = Mapping[str, Any]
Line = tuple[str, str]
_BOUNDS = {
    "certified": "certified from the data proxies' measured errors",
    "first-order": "first-order, so they can fail",
    "empirical": "empirical: measured on held-out points, not proved",
    "given": "as given",
    "proved": "proved by duality",
    "none": "none",
}


def number(value: Any, digits: int = 5) -> str:
    """To `digits` significant figures, but never dropping whole units."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if value is None or isinstance(value, str):
        return value or ""
    if isinstance(value, int):
        return f"{value:,}"
    if not math.isfinite(value):
        return "" if math.isnan(value) else "∞" if value > 0 else "−∞"
    if value == 0 or not 1e-4 <= abs(value) < 1e15:
        return f"{value:.{min(digits, 3)}g}"
    return f"{value:,.{max(0, digits - 1 - math.floor(math.log10(abs(value))))}f}"


def _figure(summary: Summary, key: str, digits: int = 5) -> str:
    return number(summary[key], digits) if summary.get(key) is not None else f"none ({summary.get(f'{key}_reason')})"


def _between(summary: Summary, stem: str) -> str:
    """With as many digits as it takes to tell the ends apart."""
    low, high = summary[f"{stem}_lower"], summary[f"{stem}_upper"]
    if low is None or high is None:
        return f"{number(low) or 'no lower limit'} to {number(high) or 'no upper limit'}"
    digits = next((count for count in range(4, 12) if number(low, count) != number(high, count)), 4) + 1
    return f"{number(low, digits)} to {number(high, digits)}"


def _capital(summary: Summary) -> Iterator[Line]:
    yield f"SCR ({100 * summary['level']:g}%)", _figure(summary, "scr")
    if summary["exact"]:
        yield (
            "Proxy error",
            "none, provided that the bounds hold" if "bounds" in summary else "none: every scenario was valued",
        )
    else:
        yield "Proxy-error interval", _between(summary, "scr")
    if "bounds" in summary:
        yield "Bounds", _BOUNDS[summary["bounds"]]
    yield (
        "Sampling error",
        f"{_figure(summary, 'standard_error', 2)} (standard error, {summary['scenarios']:,} scenarios)",
    )
    yield "95% interval", _between(summary, "ci")
    settled = summary["es_lower"] == summary["es_upper"]
    yield ("Expected shortfall", _figure(summary, "es") + ("" if settled else f" (bounds {_between(summary, 'es')})"))


def _counts(summary: Summary, **labels: str) -> Iterator[Line]:
    yield from ((label, number(summary[key])) for key, label in labels.items() if summary.get(key))


def _oddities(summary: Summary) -> Iterator[Line]:
    yield from _counts(
        summary,
        infeasible_scenarios="Infeasible scenarios",
        degenerate_scenarios="Degenerate scenarios",
        outside_domain_scenarios="Outside the domain",
        standard_formula="Standard formula",
    )


def _simulate(summary: Summary) -> Iterator[Line]:
    if "scr" not in summary:
        yield "Scenarios", f"{summary['scenarios']:,} of {len(summary['factors'])} factor(s)"
        return
    yield from _capital(summary)
    yield from _oddities(summary)
    yield from _counts(summary, heavy_runs="Heavy runs")


def _proxy(summary: Summary) -> Iterator[Line]:
    yield "Proxy", summary["method"] + (f", in {some(summary['domain'], 8)}" if "terms" in summary else "")
    yield from _counts(
        summary,
        proxies="Data proxies",
        refined="Refined",
        data_runs="Scenarios of data",
        terms="Terms",
        fitting_points="Fitting points",
        held_out_rmse="Held-out RMSE",
        inner_samples="Inner samples",
        heavy_runs="Heavy runs for the proxy",
    )
    if "triggers" in summary:
        yield "Triggers breached", f"{summary['triggers_breached']} of {summary['triggers']}"
    for row in summary.get("comparison", ()):
        yield (
            f"  {row['fitter']}",
            f"RMSE {number(row['rmse'], 3)}, largest {number(row['largest_error'], 3)}, {row['terms']} terms",
        )


def _validate(summary: Summary) -> Iterator[Line]:
    yield (
        "Validation",
        f"{summary['tests_passed']} passed, {summary['tests_failed']} failed, {summary['tests_not_run']} not run",
    )
    yield ("Validation error", f"MAE {number(summary['mae'], 3)}, largest {number(summary['largest_error'], 3)}")
    if "true_up" in summary:
        yield ("True-up", f"{number(summary['true_up'], 3)}, on the proxy's SCR of {number(summary['proxy_scr'])}")


def _bound(summary: Summary) -> Iterator[Line]:
    yield from _capital(summary)
    if "coverage" in summary:
        yield ("Measured coverage", f"{summary['coverage']:.1%} of {summary['coverage_points']:,} unseen points")
    yield from _oddities(summary)


def _target_exact(summary: Summary) -> Iterator[Line]:
    yield from _capital(summary)
    targeted = summary["heavy_runs"] - summary["audit_runs"]
    detail = f"{targeted:,} targeted in {summary['rounds']} round(s), {summary['audit_runs']:,} audit"
    yield "Heavy runs", f"{summary['heavy_runs']:,} ({detail}; one-shot set {summary['one_shot_runs']:,})"
    yield from _counts(summary, runs_still_needed="Runs still needed, about", violations="Bounds violated")
    if summary.get("weight_left") and not summary["runs_still_needed"]:
        yield "Weight left on proxies", f"{summary['weight_left']:.2%}"


def _plan(summary: Summary) -> Iterator[Line]:
    yield "Proxy-error interval", _between(summary, "scr")
    yield (
        "Heavy runs needed",
        f"about {summary['expected_runs']:,}, at most {summary['one_shot_runs']:,}, and the audit",
    )
    yield f"Best scenario count for {summary['budget']:,} runs", _figure(summary, "best_scenarios")


def _attribute(summary: Summary) -> Iterator[Line]:
    if "biting_scenario" in summary:
        yield "Biting scenario", str(summary["biting_scenario"])
        yield "Diversification", f"{_figure(summary, 'factor_diversification', 4)} between factors"
        for row in summary["leading_factors"]:
            yield f"  {row['name']}", f"{number(row['contribution'], 4)} ({summary['factor_basis']} losses)"


def _stress(summary: Summary) -> Iterator[Line]:
    yield (f"Unstressed SCR of {summary['output']}", f"{number(summary['base_scr'])} ({summary['basis']} losses)")
    for name, row in summary["stresses"].items():
        size = f"effective sample {row['effective_sample_size']:,.0f}"
        yield (
            f"  {name}",
            f"SCR {number(row['scr'])}, mean {number(row['mean'])}, {row['divergence_type']} "
            f"{_figure(row, 'divergence', 3)}, {size}",
        )


def _mlmc(summary: Summary) -> Iterator[Line]:
    yield (f"SCR ({100 * summary['level']:g}%)", f"{number(summary['scr'])} by nested simulation ({summary['method']})")
    yield "95% interval", f"{_between(summary, 'ci')}, allowing for bias"
    yield ("Expected shortfall", f"{number(summary['es'])} (standard error {number(summary['es_standard_error'], 2)})")
    if "probability" in summary:
        yield (
            f"P(loss > {summary['threshold']:g})",
            f"{number(summary['probability'], 3)} ({_between(summary, 'probability')})",
        )
    yield "Inner samples", number(summary["cost"])


_STAGES: dict[str, Callable[[Summary], Iterator[Line]]] = {
    "simulate": _simulate,
    "proxy-fit": _proxy,
    "roll-forward": _proxy,
    "validate": _validate,
    "bound": _bound,
    "plan": _plan,
    "target-exact": _target_exact,
    "attribute": _attribute,
    "stress": _stress,
    "mlmc-scr": _mlmc,
}


def stage_lines(summary: Summary) -> list[Line]:
    return list(_STAGES[summary["stage"]](summary))


def headline_lines(whole: Summary) -> list[Line]:
    """The stage that gives the SCR, then a little of the others."""
    stages, source = whole["stages"], whole["source"]
    lines = stage_lines(stages[source]) if source else []
    if source == "target-exact":
        lines.insert(2, ("Before the heavy runs", _between(stages["bound"], "scr")))
        lines += _oddities(stages["bound"])
    elif source == "mlmc-scr" and "bound" in stages:
        lines.append(("SCR by the proxy", f"{_figure(stages['bound'], 'scr')} ({_between(stages['bound'], 'scr')})"))
    if source and whole["heavy_runs"] > stages[source].get("heavy_runs", 0):
        lines.append(("Heavy runs in all stages", number(whole["heavy_runs"])))
    others = (
        ("roll-forward", "validate", "stress")
        if source
        else ("simulate", "proxy-fit", "roll-forward", "validate", "stress")
    )
    return lines + [line for stage in others if stage in stages for line in stage_lines(stages[stage])]
