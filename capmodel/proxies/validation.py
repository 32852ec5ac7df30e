"""Tests of a proxy against heavy results that it was not fitted on.

IFoA Proxy Modelling Working Party (2024), Consideration of the proxy modelling validation framework,
section 6. An error is the heavy result less the proxy's, so a positive one understates the loss.
"""

from dataclasses import dataclass

import numpy as np
import scipy  # loads scipy.stats on first use

from capmodel.arrays import Array, Columns

ADVICE = {
    "independence": "The errors follow a pattern. Add terms for what the residual charts show, or record the "
    "limitation.",
    "homoscedasticity": "The errors vary with the stress. Allow higher or cross terms in that factor, check the most "
    "extreme scenarios for faults, or use boundary bounds.",
    "normality": "The errors are not normal. Look at the Q-Q chart for outliers, and avoid the simulated true-up.",
    "sign_bias": "The proxy errs to one side. Refit with more terms, or shift it and validate again.",
    "overfitting": "The proxy fits its own points far better than others. Allow fewer terms, use bic or cv, "
    "or add points.",
    "relative_error": "The proxy misses too often or by too much. Find what the failing scenarios share and refit; "
    "until then hold the true-up.",
    "ranking": "The proxy ranks scenarios, or shares out the loss, unlike the heavy model. Refit where they differ.",
    "scr_misestimation": "The proxy is off near the SCR. Hold the true-up, add `near_scr` points, or run target-exact.",
    "change_of_form": "The terms have changed much since the earlier run. Explain why, or refit on its `form`.",
    "slices": "The proxy departs from the heavy model along a slice. Look at that slice's chart and add terms.",
    "scr_sensitivity": "The SCR depends on a choice of terms or settings. Justify that choice, or add points.",
}
# Noise in a heavy result excuses an error of up to this many standard errors.
_NOISE_ALLOWANCE = 2.0
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Check:
    """One measure of one test. `passed` is None where it could not be measured, and `detail` says why."""

    test: str
    measure: str
    statistic: float
    threshold: float
    passed: bool | None
    detail: str = ""

    @classmethod
    def at_most(cls, test: str, measure: str, statistic: float, threshold: float, detail: str = "") -> "Check":
        return cls(test, measure, float(statistic), threshold, bool(statistic <= threshold), detail)

    @classmethod
    def at_least(cls, test: str, measure: str, statistic: float, threshold: float, detail: str = "") -> "Check":
        return cls(test, measure, float(statistic), threshold, bool(statistic >= threshold), detail)

    @classmethod
    def not_run(cls, test: str, why: str) -> "Check":
        return cls(test, "not run", np.nan, np.nan, None, why)


@dataclass(frozen=True)
class Comparison:
    """The proxy beside the heavy model, in each validation scenario."""

    factors: Columns
    heavy: Array
    proxy: Array
    noise: Array  # the heavy results' standard errors; 0 where they are exact
    base: float = 0.0  # the result in the base scenario

    @property
    def errors(self) -> Array:
        """With those that are only rounding set to 0."""
        errors = self.heavy - self.proxy
        return np.where(np.abs(errors) > _ROUNDING * np.abs(self.heavy).max(), errors, 0.0)

    @property
    def standardised(self) -> Array:
        """Errors over their expected size, so that uneven noise is not taken for a fault of the proxy."""
        if np.ptp(self.errors) <= _ROUNDING * np.abs(self.heavy).max():
            return np.zeros(len(self.heavy))  # a constant error has no pattern but that of its rounding
        if not self.noise.any():
            return self.errors
        misfit = max(np.mean(self.errors**2 - self.noise**2), 1e-6 * np.mean(self.noise**2))
        return np.asarray(self.errors / np.sqrt(misfit + self.noise**2))

    @property
    def beyond_noise(self) -> Array:
        return np.maximum(np.abs(self.errors) - _NOISE_ALLOWANCE * self.noise, 0.0)

    def explanatory(self) -> dict[str, Array]:
        """The factors that vary, and the proxy itself, each standardised."""
        columns = {**self.factors, "the proxy's value": self.proxy}
        return {name: (each - each.mean()) / each.std() for name, each in columns.items() if np.ptp(each) > 0}


def _correlation(one: Array, other: Array) -> float:
    return float(np.corrcoef(one, other)[0, 1]) if np.ptp(one) > 0 and np.ptp(other) > 0 else 0.0


def _smallest(p_values: dict[str, float]) -> tuple[float, str]:
    """The least p-value, times their number (Bonferroni), and whose it is."""
    name = min(p_values, key=p_values.__getitem__, default="")
    return min(1.0, p_values.get(name, 1.0) * max(len(p_values), 1)), name


def independence(sample: Comparison, significance: float) -> list[Check]:
    """With scenarios sorted by each factor in turn, neighbours' errors should not be alike."""
    ranks, count = scipy.stats.rankdata(sample.standardised), len(sample.heavy)
    p_values = {}
    for name, values in sample.explanatory().items():
        ordered = ranks[np.argsort(values, kind="stable")]
        p_values[name] = float(scipy.stats.norm.sf(_correlation(ordered[1:], ordered[:-1]) * np.sqrt(count)))
    p_value, name = _smallest(p_values)
    return [Check.at_least("independence", "p-value of serial correlation", p_value, significance, f"along {name}")]


def homoscedasticity(sample: Comparison, correlation: float, significance: float) -> list[Check]:
    """The paper's correlation finds a trend in the errors. A second test finds a change in their size."""
    errors, columns = sample.standardised, sample.explanatory()
    trends = {name: abs(_correlation(errors, columns[name])) for name in sample.factors if name in columns}
    steepest = max(trends, key=trends.__getitem__, default="")
    sizes, root = scipy.stats.rankdata(np.abs(errors - np.median(errors))), np.sqrt(len(errors) - 1)
    p_value, name = _smallest(
        {
            f"{prefix}{name}": float(
                2 * scipy.stats.norm.sf(abs(_correlation(sizes, scipy.stats.rankdata(shape))) * root)
            )
            for name, values in columns.items()
            for prefix, shape in (("", values), ("the size of ", np.abs(values)))
        }
    )
    # Among few points and many factors, a large correlation can be chance.
    correlation = max(correlation, float(scipy.stats.norm.isf(significance / 2 / max(len(trends), 1))) / root)
    test = "homoscedasticity"
    return [
        Check.at_most(test, "correlation with a factor", trends.get(steepest, 0.0), correlation, steepest),
        Check.at_least(test, "p-value of constant variance", p_value, significance, f"against {name}"),
    ]


def normality(sample: Comparison, significance: float) -> list[Check]:
    errors, p_values = sample.standardised, (1.0, 1.0)
    if np.ptp(errors) > 0:
        bins = int(np.clip(len(errors) // 10, 4, 20))
        cell = np.minimum((scipy.stats.norm.cdf(scipy.stats.zscore(errors)) * bins).astype(int), bins - 1)
        p_values = (
            scipy.stats.jarque_bera(errors).pvalue,
            scipy.stats.chisquare(np.bincount(cell, minlength=bins), ddof=2).pvalue,
        )
    names = ("p-value of Jarque-Bera", "p-value of Pearson's chi-square")
    return [Check.at_least("normality", name, p, significance) for name, p in zip(names, p_values, strict=True)]


def sign_bias(sample: Comparison, significance: float) -> list[Check]:
    under, signed = int((sample.errors > 0).sum()), int((sample.errors != 0).sum())
    p_value = scipy.stats.binomtest(under, signed).pvalue if signed else 1.0
    return [
        Check.at_least("sign_bias", "p-value of a fair sign", p_value, significance, f"{under} of {signed} too low")
    ]


def overfitting(in_sample: float, held_out: float, size: float, limit: float) -> list[Check]:
    """The root mean square errors on fitting points and on like points that were held out."""
    ratio = max(held_out, _ROUNDING * size) / max(in_sample, _ROUNDING * size, 1e-300)
    return [
        Check.at_most("overfitting", "held-out over in-sample error", ratio, limit, f"{held_out:.4g} / {in_sample:.4g}")
    ]


def relative_error(
    sample: Comparison, tolerance: float, pass_share: float, minimum_movement: float | None, maximum_error: float | None
) -> list[Check]:
    movement = np.abs(sample.heavy - sample.base)
    least = 0.5 * sample.heavy.std() if minimum_movement is None else minimum_movement
    counted = (movement >= least) & (movement > 0)
    if counted.any():
        share = float(np.mean(sample.beyond_noise[counted] <= tolerance * movement[counted]))
        detail = f"of {counted.sum()} scenarios that move by {least:.4g} or more"
        checks = [Check.at_least("relative_error", f"share within {100 * tolerance:g}%", share, pass_share, detail)]
        if checks[0].passed and np.median(_NOISE_ALLOWANCE * sample.noise[counted] / movement[counted]) > 0.5:
            checks = [Check.not_run("relative_error", "the results are too noisy for an error to show")]
    else:
        checks = [Check.not_run("relative_error", "no scenario moves by the minimum")]
    if maximum_error is not None:
        checks.append(Check.at_most("relative_error", "largest error", sample.beyond_noise.max(), maximum_error))
    return checks


def ranking(sample: Comparison, least: float) -> list[Check]:
    if np.ptp(sample.heavy) == 0:
        return [Check.not_run("ranking", "the heavy results are all equal")]
    correlation = _correlation(scipy.stats.rankdata(sample.heavy), scipy.stats.rankdata(sample.proxy))
    # Noise alone would lower the correlation of a perfect proxy by about this factor.
    reliability = np.sqrt(max(1 - np.mean(sample.noise**2) / sample.heavy.var(), 0.5))
    return [Check.at_least("ranking", "rank correlation", np.clip(correlation / reliability, -1, 1), least)]


def allocation(total: Comparison, components: dict[str, Comparison], limit: float) -> list[Check]:
    """Each model's split of the loss, over the tenth of the scenarios that it ranks worst."""
    worst = [np.argsort(-each)[: max(3, len(each) // 10)] for each in (total.heavy, total.proxy)]
    size = abs(total.heavy[worst[0]].mean()) or 1.0
    gaps = {
        name: abs(each.heavy[worst[0]].mean() - each.proxy[worst[1]].mean()) / size for name, each in components.items()
    }
    name = max(gaps, key=gaps.__getitem__)
    return [Check.at_most("ranking", "error in a component's share", gaps[name], limit, name)]


def near_scr(errors: dict[str, tuple[float, float]], scr: float, limit: float) -> list[Check]:
    """`errors` holds the mean error near the SCR by each method of estimating it, and that mean's noise."""
    size = abs(scr) or 1.0
    return [
        Check.at_most(
            "scr_misestimation",
            name,
            max(abs(error) - _NOISE_ALLOWANCE * noise, 0) / size,
            limit,
            f"error {error:+.4g}",
        )
        for name, (error, noise) in errors.items()
    ]


def true_ups(error: float, simulated: float, scr: float, limit: float, history: tuple[float, ...]) -> dict[str, float]:
    """The four additions to the SCR, from its measured understatement. None lowers it."""
    amounts = {
        "error": error,
        "threshold": error if error > limit * abs(scr) else 0.0,
        "trailing": float(np.mean([error, *(share * scr for share in history)])),
        "simulated": simulated,
    }
    return {name: max(amount, 0.0) for name, amount in amounts.items()}


def errors_against_heavy(sample: Comparison) -> str:
    """Whether the errors depend on the loss, which makes simulating them less reliable."""
    correlation = _correlation(scipy.stats.rankdata(sample.proxy), scipy.stats.rankdata(sample.errors))
    dependent = abs(correlation) * np.sqrt(len(sample.heavy)) > 2.58
    return (
        f"errors {'depend on' if dependent else 'look independent of'} the loss (rank correlation {correlation:+.2f})"
    )


def slices(names: Array, heavy: Array, proxy: Array, noise: Array, limit: float) -> list[Check]:
    errors = np.maximum(np.abs(heavy - proxy) - 2 * _NOISE_ALLOWANCE * noise, 0) / (np.ptp(heavy) or 1.0)
    return [Check.at_most("slices", "largest error over the range", errors.max(), limit, str(names[errors.argmax()]))]
