"""One factor's candidates fitted by maximum likelihood and ranked, with profile-likelihood intervals.

Observations that overlap are worth fewer independent `years` than their count. The log likelihood is scaled down to
that many, both to rank the candidates and to set the intervals.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import optimize, special

from capmodel.arrays import Array
from capmodel.errors import InputError
from capmodel.risks.fitting.families import Candidate, candidates

FEWEST_YEARS = 5
_YEARS_PER_PARAMETER = 2.5
# Families within this much of the least AIC are not ruled out by the data.
_PLAUSIBLE = 4.0


@dataclass(frozen=True)
class Fit:
    candidate: Candidate
    theta: Array
    count: int
    years: float
    _intervals: dict[float, tuple[float, float]] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def log_likelihood(self) -> float:
        return self.candidate.log_likelihood(self.theta) * self.years / self.count

    @property
    def aic(self) -> float:
        return 2 * len(self.theta) - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        return float(np.log(self.years) * len(self.theta) - 2 * self.log_likelihood)

    def quantile(self, level: float) -> float:
        return self.candidate.value(self.candidate.score(self.theta, level))

    def interval(self, level: float) -> tuple[float, float]:
        """95% if the family is right: the quantile's range over all parameters that the likelihood does not reject."""
        if level not in self._intervals:
            with np.errstate(all="ignore"):
                self._intervals[level] = self._furthest(level, -1), self._furthest(level, 1)
        return self._intervals[level]

    @cached_property
    def _critical_deviance(self) -> float:
        """The deviance at which a normal mean's interval would be Student's. It falls to χ²'s 3.84."""
        freedom = self.years - len(self.theta)
        return float(self.years * np.log1p(special.stdtrit(freedom, 0.975) ** 2 / freedom))

    def _slack(self, theta: Array) -> float:
        """1 at the estimate, and 0 on the edge of the region."""
        deviance = 2 * (self.log_likelihood - self.candidate.log_likelihood(theta) * self.years / self.count)
        return 1 - deviance / self._critical_deviance if np.isfinite(deviance) else -1e6

    def _edge(self, outer: Array) -> Array:
        """The last point of the region on the way from the estimate to `outer`."""
        if self._slack(outer) >= 0:
            return outer
        step = outer - self.theta
        share = optimize.brentq(lambda share: np.arcsinh(self._slack(self.theta + share * step)), 0, 1, xtol=1e-8)
        return np.asarray(self.theta + share * step)

    @cached_property
    def _axis_ends(self) -> Array:
        """(parameters, 2, parameters): where the region ends as each parameter alone falls and rises."""
        positions = np.arange(len(self.theta))
        return np.array(
            [
                [self._edge(np.where(positions == at, end, self.theta)) for end in ends]
                for at, ends in enumerate(self.candidate.bounds)
            ]
        )

    def _furthest(self, level: float, way: int) -> float:
        def reach(theta: Array) -> float:
            return way * self.candidate.score(theta, level)

        ends = self._axis_ends
        widths = np.diag(ends[:, 1] - ends[:, 0])
        bounds = np.array(self.candidate.bounds)
        best = max(ends.reshape(-1, len(widths)), key=reach)
        size = abs(reach(best) - reach(self.theta)) or 1.0
        # The search can stop short on a curved region, so it starts again until it gains nothing.
        for _ in range(5):
            found = optimize.minimize(
                lambda scaled: -reach(scaled * widths) / size,
                best / widths,
                method="SLSQP",
                bounds=bounds / widths[:, None],
                constraints={"type": "ineq", "fun": lambda scaled: self._slack(scaled * widths)},
                options={"ftol": 1e-6, "maxiter": 60},
            )
            trial = self._edge(np.clip(found.x * widths, *bounds.T))
            gain = reach(trial) - reach(best)
            if gain > 0:
                best = trial
            if found.success or not gain > 1e-4 * size:
                break
        return self.candidate.value(way * reach(best))


def fit_candidates(observed: Array, years: float) -> list[Fit]:
    """Best first, by the Bayesian information criterion."""
    if years < FEWEST_YEARS:
        raise InputError(
            f"its {len(observed):,} observation(s) are worth {years:.2g} independent years, and a fit needs "
            f"{FEWEST_YEARS}. Give a longer history, or leave it out."
        )
    suited = candidates(observed) if np.ptp(observed) else []
    suited = [each for each in suited if years >= _YEARS_PER_PARAMETER * len(each.bounds)]
    if not suited:
        raise InputError("has too few different values for any distribution to be fitted. Leave it out.")
    return sorted((_fit(each, len(observed), years) for each in suited), key=lambda fit: fit.bic)


def _fit(candidate: Candidate, count: int, years: float) -> Fit:
    def cost(theta: Array) -> float:
        mean = (at_start - candidate.log_likelihood(theta)) / count
        # Far from the estimate, a light tail's cost is so steep that a line search gives up.
        return float(np.arcsinh(mean)) if np.isfinite(mean) else 1e3

    start = np.array([0.0 if low < 0 else (low + high) / 2 for low, high in candidate.bounds])
    with np.errstate(all="ignore"):
        for _ in range(4):
            at_start = candidate.log_likelihood(start)
            found = optimize.minimize(
                cost, start, method="SLSQP", bounds=candidate.bounds, options={"ftol": 1e-12, "maxiter": 200}
            )
            if found.fun < 0:
                start = found.x
            if not found.fun < -1e-8:
                break
    return Fit(candidate, start, count, years)


def plausible(fits: list[Fit]) -> list[Fit]:
    """The best, and those that the data do not rule out."""
    least = min(fit.aic for fit in fits)
    return [fit for fit in fits if fit is fits[0] or fit.aic <= least + _PLAUSIBLE]


def interval_over_families(fits: list[Fit], level: float) -> tuple[float, float]:
    """A 95% interval that allows for not knowing the family: it holds every plausible family's."""
    lows, highs = zip(*(fit.interval(level) for fit in plausible(fits)), strict=True)
    return min(lows), max(highs)
