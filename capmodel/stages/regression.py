"""`proxy-fit` for polynomials fitted straight to the loss."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from capmodel.arrays import COMPONENT, Array
from capmodel.config.proxies import Fitting, RegressionSettings
from capmodel.errors import InputError
from capmodel.proxy.envelope import Envelope, measure_envelope
from capmodel.proxy.regression import TOTAL, RegressionProxy
from capmodel.proxy.terms import legendre_name, monomial_name
from capmodel.stages.build_model import is_nested
from capmodel.stages.context import Context, Summary, has_risks
from capmodel.stages.fitting_points import FittingPoints, from_model, from_table
from capmodel.stages.observations import Observations
from capmodel.store.files import csv_text
from capmodel.store.parquet import StoredTable, from_rows, write_table
from capmodel.store.proxies import save_proxy

FEWEST_HELD_OUT = 6
_FEW_HELD_OUT = 60


def compute(context: Context, settings: RegressionSettings, out: Path) -> Summary:
    points = (from_table if settings.data else from_model)(context, settings)
    fitted_on = points.everything or points.training
    nested = not settings.data and is_nested(context.settings.model)
    proxy, weighted = points.fitter.fit(fitted_on)
    in_sample = fitted_on.total - proxy.loss(fitted_on.factors)
    summary: Summary = {
        "method": settings.method,
        "terms": sum(len(part.terms) for part in proxy.parts.values()),
        "fitting_points": len(fitted_on),
        "held_out_points": len(points.held_out),
        "heavy_runs": 0 if settings.data or nested else len(fitted_on) + len(points.held_out),
        "weighted": weighted or bool(settings.standard_error and settings.weighting != "equal"),
        "link": settings.link,
        "in_sample_rmse": _rms(in_sample),
        "domain": proxy.domain.ranges,
        "bounds": "none",
        "warnings": [],
    }
    if nested:
        summary["inner_samples"] = len(fitted_on) * settings.inner + len(points.held_out) * settings.check_inner
    if (
        settings.data
        and has_risks(context.settings)
        and (unused := [n for n in context.base if n not in proxy.factors])
    ):
        summary["warnings"].append(f"the proxy takes no account of {', '.join(unused)}, and neither do its bounds.")

    # A table's final fit has seen the held-out points, so a twin that has not stands in for it.
    twin = _twin(points) if points.everything else proxy
    if twin is None:
        summary["warnings"].append("there are too few points to hold any out, so the bounds are infinite. Add points.")
    else:
        held, domain = points.held_out, proxy.domain
        residuals = held.total - twin.loss(held.factors)
        envelope, usage = bound_residuals(domain.unit_rows(held.factors), residuals, held, settings.bounds.type)
        if not nested:  # the fitting points are exact results too, and no bound may exclude one
            envelope = envelope.scaled(
                float(envelope.usage(domain.unit_rows(fitted_on.factors), in_sample).max(initial=1.0))
            )
        proxy = replace(proxy, envelope=envelope)
        write_table(
            out / "held_out.parquet", {"scenario": held.ids, "heavy": held.total, "proxy": held.total - residuals}
        )
        write_table(out / "coverage.parquet", {"usage": usage})
        summary |= {
            "bounds": "empirical",
            "held_out_rmse": _rms(residuals),
            "held_out_mae": float(np.abs(residuals).mean()),
        }
        if len(held) < _FEW_HELD_OUT:
            summary["warnings"].append(f"the bounds rest on only {len(held)} held-out points. Add points.")
        if settings.compare:
            rows = [_compared(settings, twin, held)]
            rows += [
                _compared(each, points.fitter.like(each).fit(points.training)[0], held) for each in settings.compare
            ]
            write_table(out / "comparison.parquet", from_rows(rows))
            summary["comparison"] = rows
    write_proxy(out, proxy)
    results = {TOTAL if name == TOTAL else COMPONENT + name: values for name, values in fitted_on.results.items()}
    factors = {name: fitted_on.factors[name] for name in proxy.factors}
    write_table(
        out / "points.parquet", {"scenario": fitted_on.ids, **factors, **results, "standard_error": fitted_on.noise}
    )
    return summary


def stored_points(table: StoredTable) -> Observations:
    """The fitting points, as `compute` wrote them."""
    columns = table.read()
    ids, noise = columns.pop("scenario"), columns.pop("standard_error")
    names = [name for name in columns if name == TOTAL or name.startswith(COMPONENT)]
    results = {name.removeprefix(COMPONENT): columns.pop(name) for name in names}
    return Observations(ids, columns, results, noise)


def bound_residuals(unit: Array, residuals: Array, seen: Observations, kind: str) -> tuple[Envelope, Array]:
    return measure_envelope(unit, residuals, kind, rounding=1e-11 * float(np.abs(seen.total).max()) + 1e-300)


def _twin(points: FittingPoints) -> RegressionProxy | None:
    try:
        return points.fitter.fit(points.training)[0] if len(points.held_out) >= FEWEST_HELD_OUT else None
    except InputError:  # the terms need every point
        return None


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _compared(settings: Fitting, proxy: RegressionProxy, held: Observations) -> dict[str, object]:
    residuals = held.total - proxy.loss(held.factors)
    stated = [key for key in Fitting.model_fields if key in settings.model_fields_set and key != "method"]
    changes = (
        ""
        if isinstance(settings, RegressionSettings)
        else ", ".join(f"{key}: {getattr(settings, key)}" for key in stated)
    )
    low, high = np.quantile(residuals, [0.005, 0.995])
    return {
        "fitter": settings.method + (f" ({changes})" if changes else ""),
        "terms": sum(len(part.terms) for part in proxy.parts.values()),
        "rmse": _rms(residuals),
        "mae": float(np.abs(residuals).mean()),
        "largest_error": float(np.abs(residuals).max()),
        "error_lower": float(low),
        "error_upper": float(high),
    }


def write_proxy(out: Path, proxy: RegressionProxy) -> None:
    """The saved proxy, its terms, and the same polynomials as a spreadsheet can evaluate them."""
    save_proxy(out, proxy)
    terms, monomials = [], []
    for name, part in proxy.parts.items():
        for order, (term, coefficient) in enumerate(zip(part.terms, part.coefficients, strict=True), 1):
            terms.append(
                {"proxy": name, "term": legendre_name(term, proxy.factors), "coefficient": coefficient, "order": order}
            )
        for term, coefficient in part.monomials(proxy.domain).items():
            link = {"link": "log" if part.log_link else "identity", "offset": part.offset}
            powers = {f"power of {factor}": degree for factor, degree in zip(proxy.factors, term, strict=True)}
            monomials.append(
                {
                    "proxy": name,
                    "term": monomial_name(term, proxy.factors),
                    "coefficient": coefficient,
                    **link,
                    **powers,
                }
            )
    write_table(out / "terms.parquet", from_rows(terms))
    write_table(out / "monomials.parquet", from_rows(monomials))
    (out / "monomials.csv").write_text(csv_text(from_rows(monomials)), encoding="utf-8-sig")
