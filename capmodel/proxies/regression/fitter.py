"""A regression's settings to the polynomials or networks that they ask for."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from capmodel.arrays import Array
from capmodel.errors import InputError, located, suggest
from capmodel.files.config.values import by_factor
from capmodel.proxies.base import FitContext
from capmodel.proxies.observations import Observations
from capmodel.proxies.regression.fitters.fitting import (
    FITTERS,
    fit_above_floor,
    fit_monomials,
    fit_weighted,
    fit_with_known_noise,
    inverse_variances,
)
from capmodel.proxies.regression.fitters.networks import NetworkOptions, fit_networks
from capmodel.proxies.regression.fitters.problem import FitterOptions, Problem
from capmodel.proxies.regression.network import Networks
from capmodel.proxies.regression.polynomial import Polynomial
from capmodel.proxies.regression.proxy import TOTAL, RegressionProxy
from capmodel.proxies.regression.settings import Fitting, RegressionSettings
from capmodel.proxies.regression.terms import Term, TermLimits, closure, parse_term
from capmodel.proxies.saved import load_regression
from capmodel.risks.domain import Domain


@dataclass(frozen=True)
class RegressionFitter:
    context: FitContext
    settings: RegressionSettings
    domain: Domain

    def varied(self, **changes: Any) -> "RegressionFitter":
        return replace(self, settings=self.settings.model_copy(update=changes))

    def like(self, other: Fitting) -> "RegressionFitter":
        return self.varied(**{key: getattr(other, key) for key in other.model_fields_set})

    @property
    def limits(self) -> TermLimits:
        settings, names = self.settings, self.domain.factors
        degrees = by_factor(settings.max_degree, names)
        for name in degrees:
            if name not in names:
                place = self.context.where("proxy", "max_degree", name)
                raise InputError(f"{place}: is not a factor of the proxy. {suggest(name, names)}")
        return TermLimits.of([degrees.get(name) for name in names], settings.max_total_degree, settings.max_interaction)

    def listed(self, component: str = TOTAL) -> tuple[Term, ...] | None:
        """The terms that the user named, or that an earlier run's proxy has for this component."""
        names, where = self.domain.factors, self.context.where
        if self.settings.terms is not None:
            with located(where("proxy", "terms")):
                return tuple(parse_term(text, names) for text in ("1", *self.settings.terms))
        if self.settings.form is None:
            return None
        with located(where("proxy", "form")):
            earlier = load_regression(self.settings.form)
            if not (polynomials := earlier.polynomials):
                raise InputError("its proxy is a network, which has no terms. Give `terms` instead.")
            parts = [polynomials[component]] if component in polynomials else polynomials.values()
            terms = [dict(zip(earlier.factors, term, strict=True)) for part in parts for term in part.terms]
            if gone := {name for term in terms for name, degree in term.items() if degree} - set(names):
                raise InputError(f"its terms use '{min(gone)}', which is not a factor now. Give `terms` instead.")
        return tuple(dict.fromkeys(tuple(term.get(name, 0) for name in names) for term in terms))

    def check(self) -> None:
        """Raise now whatever is wrong with the limits or the terms, before any heavy run is paid for."""
        for fitter in (self, *map(self.like, self.settings.compare)):
            _ = fitter.limits, fitter.listed()

    def fit(self, points: Observations) -> tuple[RegressionProxy, bool]:
        """The proxy, with no bounds yet; and whether any part was weighted by its noise."""
        settings, unit = self.settings, self.domain.unit_rows(points.factors)
        nested = None if settings.data else self.context.models.observer.nested
        weighting = settings.weighting
        # A nested model's standard errors come from the few samples of each result, and would bias the fit.
        noise = points.noise if weighting != "equal" and not nested and points.noise.any() else None
        if weighting == "auto" and not settings.data:
            weighting = "variance" if nested else "equal"
        floor, results = None, points.results
        if settings.link == "log":
            own = nested.floor if nested else None
            floor, results = settings.floor if settings.floor is not None else own or 0.0, {TOTAL: points.total}
            weighting = "equal"  # the link has a variance of its own
        fits: dict[str, tuple[Polynomial | Networks, bool]] = {}
        for name, values in results.items():
            if settings.method == "network":
                fits[name] = self._networks(unit, values, noise, weighting, floor)
            else:
                fits[name] = self._polynomial(name, unit, values, noise, weighting, floor)
        parts = {name: part for name, (part, _) in fits.items()}
        return RegressionProxy(self.domain, parts), any(weighted for _, weighted in fits.values())

    def _networks(
        self, unit: Array, values: Array, noise: Array | None, weighting: str, floor: float | None
    ) -> tuple[Networks, bool]:
        settings = self.settings
        options = NetworkOptions(
            settings.layers, settings.networks, settings.steps, settings.penalty, floor, self.context.seed
        )
        with located(self.context.where("proxy")):
            return fit_networks(unit, values, noise, weighting, options)

    def _polynomial(
        self, name: str, unit: Array, values: Array, noise: Array | None, weighting: str, floor: float | None
    ) -> tuple[Polynomial, bool]:
        limits = self.limits
        # A factor with n distinct values can carry a degree of n − 1 at most.
        carried = tuple(min(limit, len(np.unique(row)) - 1) for limit, row in zip(limits.degrees, unit, strict=True))
        weights = np.ones(len(values)) if noise is None else inverse_variances(noise)
        problem = Problem(unit, values, weights, replace(limits, degrees=carried), self.listed(name))
        with located(self.context.where("proxy")):
            if floor is not None:
                return fit_above_floor(problem, self._select, floor), noise is not None
            if noise is not None:
                return fit_with_known_noise(problem, self._select, noise), True
            return fit_weighted(problem, self._select, weighting)

    def _select(self, problem: Problem) -> Polynomial:
        settings = self.settings
        if settings.method == "ols" and settings.terms is not None and problem.listed:
            return fit_monomials(problem, problem.listed, self.domain)
        if settings.terms is not None and problem.listed:
            problem = replace(problem, listed=tuple(closure(problem.listed)))
        options = {each.name: getattr(settings, each.name) for each in fields(FitterOptions) if each.name != "seed"}
        return FITTERS[settings.method](problem, FitterOptions(**options, seed=self.context.seed))
