"""One factor's fits, the rows that report them and the checks on the best; and the fitted risks as a config."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import yaml
from scipy import special

from capmodel.arrays import Array
from capmodel.commands.calibrate.result import TailQuantile
from capmodel.risks.build import why_base_is_unsuitable
from capmodel.risks.copulas.families import Copula
from capmodel.risks.fitting.marginals import Fit, interval_over_families, plausible
from capmodel.risks.fitting.periods import Series
from capmodel.risks.marginals.build import build_marginal
from capmodel.risks.marginals.continuous import Marginal
from capmodel.risks.settings import Factor

# √years × Kolmogorov's distance. A right family whose parameters were fitted rarely passes this.
_MISFIT = 1.1
_UNLIKELY = 0.005


def settings_of(fit: Fit) -> dict[str, Any]:
    """The factor as risks.yaml states it."""
    return dict(rounded(fit.candidate.settings(fit.theta)))


def rounded(value: Any) -> Any:
    """Plain data, with ten significant digits."""
    if isinstance(value, dict):
        return {key: rounded(each) for key, each in value.items()}
    if isinstance(value, list):
        return [rounded(each) for each in value]
    return float(f"{value:.10g}") if isinstance(value, float) else value


def marginal_of(fit: Fit) -> Marginal:
    """Built as a run would build it."""
    return build_marginal("", Factor.model_validate(settings_of(fit)))


@dataclass(frozen=True)
class FittedFactor:
    name: str
    series: Series
    fits: list[Fit]  # best first
    levels: tuple[float, float]  # the lower tail's, and the upper's

    @cached_property
    def marginal(self) -> Marginal:
        return marginal_of(self.fits[0])

    @cached_property
    def quantiles(self) -> list[TailQuantile]:
        best, observed, found = self.fits[0], self.series.observed, []
        for level in self.levels:
            quantile = best.quantile(level)
            lower, upper = interval_over_families(self.fits, level)
            beyond = observed > quantile if level > 0.5 else observed < quantile
            found.append(
                TailQuantile(
                    factor=self.name,
                    family=best.candidate.name,
                    level=level,
                    quantile=quantile,
                    lower=lower,
                    upper=upper,
                    observations=len(observed),
                    independent_years=self.series.years,
                    beyond=int(beyond.sum()),
                )
            )
        return found

    def candidate_rows(self) -> list[dict[str, Any]]:
        rows, standing = [], {fit.candidate.name for fit in plausible(self.fits)}
        for rank, fit in enumerate(self.fits, 1):
            row = {"factor": self.name, "rank": rank, "family": fit.candidate.name}
            row |= {"log_likelihood": fit.log_likelihood, "aic": fit.aic, "bic": fit.bic}
            row["plausible"] = fit.candidate.name in standing
            for side, level in zip(("down", "up"), self.levels, strict=True):
                lower, upper = fit.interval(level)
                row |= {side: fit.quantile(level), f"{side}_lower": lower, f"{side}_upper": upper}
            rows.append(row | {"parameters": _in_words(settings_of(fit))})
        return rows

    def warnings(self) -> list[str]:
        found = [f"{self.name}: {self.series.warning}."] if self.series.warning else []
        family, years = self.fits[0].candidate.name, self.series.years
        gap = _kolmogorov(self.marginal, self.series.observed)
        if gap * np.sqrt(years) > _MISFIT:
            found.append(
                f"{self.name}: even the best candidate, {family}, is {gap:.1%} in probability from the data at some "
                "value, so its intervals may not cover. Look at the report, and consider `empirical` or a `mixture`."
            )
        for each in self.quantiles:
            independent = each.beyond * years / each.observations
            if independent >= 1 and special.gammainc(independent, self.levels[0] * years) < _UNLIKELY:
                found.append(
                    f"{self.name}: {each.beyond:,} of {each.observations:,} observations lie beyond the fitted "
                    f"{100 * each.level:g}% quantile, so {family} is too light in that tail. Look at the report."
                )
        return found


def _kolmogorov(marginal: Marginal, observed: Array) -> float:
    """The largest gap between the two distribution functions, at and just below each observation."""
    values = np.unique(observed)
    points = np.concatenate([values, np.nextafter(values, -np.inf)])
    shares = np.searchsorted(np.sort(observed), points, "right") / len(observed)
    return float(np.abs(marginal.probability(points) - shares).max())


def _in_words(settings: dict[str, Any]) -> str:
    if "parts" in settings:
        return _in_words(settings["parts"][1])
    return ", ".join(f"{key} {value:.6g}" for key, value in settings.items() if key != "dist")


def risks_yaml(factors: Sequence[FittedFactor], copula: Copula, notes: Sequence[str]) -> str:
    """The text of risks.yaml, with `notes` as comments at its top."""
    risks: dict[str, Any] = {
        "factors": {factor.name: settings_of(factor.fits[0]) for factor in factors},
        "copula": _copula_settings(copula),
    }
    if base := median_bases(factors):
        risks["base"] = base
    comments = ["# " + "".join(each if each.isprintable() else " " for each in note) + "\n" for note in notes]
    body = yaml.safe_dump({"risks": risks}, sort_keys=False, default_flow_style=None, allow_unicode=True, width=1000)
    return "".join(comments) + body


def median_bases(factors: Sequence[FittedFactor]) -> dict[str, float]:
    """The median of each factor for which the default base of 0 is unsuitable."""
    unsuited = [factor for factor in factors if why_base_is_unsuitable(factor.marginal, 0.0, stated=False)]
    return {factor.name: rounded(float(factor.marginal.quantile(np.array([0.5]))[0])) for factor in unsuited}


def _copula_settings(copula: Copula) -> dict[str, Any]:
    settings: dict[str, Any] = {"type": copula.kind}
    if copula.theta:
        settings["theta"] = float(f"{copula.theta:.6g}")
    if copula.reflected:
        settings["survival"] = True
    if copula.dof:
        settings["dof"] = round(copula.dof, 2)
    if copula.correlation:
        settings["correlation"] = np.round(copula.correlation, 7).tolist()
    return settings
