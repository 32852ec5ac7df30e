"""`proxy-fit` for polynomials or networks fitted straight to the loss."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from capmodel.arrays import COMPONENT, Array
from capmodel.errors import InputError
from capmodel.files.store.files import csv_text
from capmodel.files.store.parquet import from_rows, write_table
from capmodel.proxies.base import FitContext
from capmodel.proxies.observations import Observations
from capmodel.proxies.regression.component_errors import write_component_errors
from capmodel.proxies.regression.envelope import Envelope, measure_envelope
from capmodel.proxies.regression.points import FittingPoints, from_model, from_table
from capmodel.proxies.regression.proxy import TOTAL, RegressionProxy
from capmodel.proxies.regression.result import Compared, RegressionResult
from capmodel.proxies.regression.settings import Fitting, RegressionSettings
from capmodel.proxies.regression.terms import legendre_name, monomial_name
from capmodel.risks.domain import Domain

FEWEST_HELD_OUT = 6
_FEW_HELD_OUT = 60


def fit_regression(
    context: FitContext, settings: RegressionSettings, out: Path
) -> tuple[RegressionProxy, RegressionResult]:
    points = (from_table if settings.data else from_model)(context, settings)
    fitted_on, held = points.everything or points.training, points.held_out
    nested = not settings.data and context.models.observer.nested is not None
    proxy, weighted = points.fitter.fit(fitted_on)
    in_sample = fitted_on.total - proxy.loss(fitted_on.factors)
    warnings: list[str] = []
    result = RegressionResult(
        method=settings.method,
        terms=proxy_terms(proxy),
        network_weights=sum(each.size for each in proxy.networks.values()) or None,
        penalties={name: each.penalties[0] for name, each in proxy.networks.items()} or None,
        fitting_points=len(fitted_on),
        held_out_points=len(held),
        heavy_runs=0 if settings.data or nested else len(fitted_on) + len(held),
        weighted=weighted,
        link=settings.link,
        in_sample_rmse=_rms(in_sample),
        domain=proxy.domain.ranges,
        bounds="none",
        inner_samples=len(fitted_on) * settings.inner + len(held) * settings.check_inner if nested else None,
    )
    if (
        settings.data
        and context.assumptions.factors.risks
        and (unused := [n for n in context.assumptions.factors.base if n not in proxy.factors])
    ):
        warnings.append(f"the proxy takes no account of {', '.join(unused)}, and neither do its bounds.")

    # A table's final fit has seen the held-out points, so its errors are measured on a hold-out fit.
    holdout_fit = _holdout_fit(points) if points.everything else proxy
    if holdout_fit is None:
        warnings.append("there are too few points to hold any out, so the bounds are infinite. Add points.")
    else:
        residuals = held.total - holdout_fit.loss(held.factors)
        envelope = bound_residuals(out, proxy.domain, held, residuals, settings.bounds.type)
        if not nested:  # the fitting points are exact results too, and no bound may exclude one
            usage = envelope.usage(proxy.domain.unit_rows(fitted_on.factors), in_sample)
            envelope = envelope.scaled(float(usage.max(initial=1.0)))
        proxy = replace(proxy, envelope=envelope)
        write_component_errors(out, context, (held, holdout_fit), None if nested else (fitted_on, proxy))
        result = replace(
            result, bounds="empirical", held_out_rmse=_rms(residuals), held_out_mae=float(np.abs(residuals).mean())
        )
        if len(held) < _FEW_HELD_OUT:
            warnings.append(f"the bounds rest on only {len(held)} held-out points. Add points.")
        if settings.compare:
            rows = [_compared(settings, holdout_fit, held, main=True)]
            rows += [
                _compared(each, points.fitter.like(each).fit(points.training)[0], held) for each in settings.compare
            ]
            write_table(out / "comparison.parquet", from_rows([row.to_row() for row in rows]))
            result = replace(result, comparison=rows)

    write_terms(out, proxy)
    results = {TOTAL if name == TOTAL else COMPONENT + name: values for name, values in fitted_on.results.items()}
    factors = {name: fitted_on.factors[name] for name in proxy.factors}
    write_table(
        out / "points.parquet", {"scenario": fitted_on.ids, **factors, **results, "standard_error": fitted_on.noise}
    )
    return proxy, replace(result, warnings=warnings)


def bound_residuals(out: Path, domain: Domain, seen: Observations, residuals: Array, kind: str) -> Envelope:
    """The envelope of residuals that were not fitted on. They are written out, with its coverage."""
    rounding = 1e-11 * float(np.abs(seen.total).max()) + 1e-300
    envelope, usage = measure_envelope(domain.unit_rows(seen.factors), residuals, kind, rounding)
    write_table(out / "held_out.parquet", {"scenario": seen.ids, "heavy": seen.total, "proxy": seen.total - residuals})
    write_table(out / "coverage.parquet", {"usage": usage})
    return envelope


def _holdout_fit(points: FittingPoints) -> RegressionProxy | None:
    try:
        return points.fitter.fit(points.training)[0] if len(points.held_out) >= FEWEST_HELD_OUT else None
    except InputError:  # the terms need every point
        return None


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _compared(settings: Fitting, proxy: RegressionProxy, held: Observations, *, main: bool = False) -> Compared:
    residuals = held.total - proxy.loss(held.factors)
    stated = {} if main else {key: value for key, value in settings if key in settings.model_fields_set - {"method"}}
    changes = ", ".join(f"{key}: {value}" for key, value in stated.items())
    low, high = np.quantile(residuals, [0.005, 0.995])
    return Compared(
        fitter=settings.method + (f" ({changes})" if changes else ""),
        terms=proxy_terms(proxy),
        rmse=_rms(residuals),
        mae=float(np.abs(residuals).mean()),
        largest_error=float(np.abs(residuals).max()),
        error_lower=float(low),
        error_upper=float(high),
    )


def proxy_terms(proxy: RegressionProxy) -> int:
    return sum(len(part.terms) for part in proxy.polynomials.values())


def write_terms(out: Path, proxy: RegressionProxy) -> None:
    """Its terms, and the same polynomials as a spreadsheet can evaluate them. A network has neither."""
    if not proxy.polynomials:
        return
    terms, monomials = [], []
    for name, part in proxy.polynomials.items():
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
