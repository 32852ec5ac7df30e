"""How often `calibrate`'s 95% interval holds the true 99.5% quantile, on synthetic histories."""

from collections.abc import Callable

import numpy as np
from scipy import stats

from benchmarks.harness import heading, row
from capmodel.arrays import Array
from capmodel.risks.fitting.marginals import fit_candidates, interval_over_families
from capmodel.risks.fitting.periods import Series, yearly_series

LEVEL, HISTORIES = 0.995, 100
Draw = Callable[[np.random.Generator], Series]


def yearly(law: stats.rv_continuous, years: int) -> tuple[Draw, float]:
    times = np.arange(float(years))
    return lambda rng: yearly_series(times, law.rvs(years, random_state=rng) * 1.0, "given"), law.ppf(LEVEL)


def monthly(month: stats.rv_continuous, year: stats.rv_continuous, years: int) -> tuple[Draw, float]:
    """Month-end levels, of which a tenth are missing."""

    def draw(rng: np.random.Generator) -> Series:
        levels = np.cumsum(month.rvs(12 * years, random_state=rng))
        levels[rng.random(len(levels)) < 0.1] = np.nan
        return yearly_series(np.arange(12 * years) / 12, levels, "difference")

    return draw, year.ppf(LEVEL)


def main() -> None:
    cases = {
        "Normal, 30 years": yearly(stats.norm(), 30),
        "t with 4 degrees of freedom, 50 years": yearly(stats.t(4), 50),
        "Lognormal, 30 years": yearly(stats.lognorm(0.8), 30),
        "Negative binomial, 30 years": yearly(stats.nbinom(3, 0.5), 30),
        "Normal, 30 years of months with gaps": monthly(stats.norm(), stats.norm(0, 12**0.5), 30),
        "Normal inverse Gaussian (no candidate), 50 years of months with gaps": monthly(
            stats.norminvgauss(0.1, 0.03), stats.norminvgauss(1.2, 0.36, 0, 12), 50
        ),
    }
    heading("History", "Covered", "By the chosen family alone", "Median width over the quantile")
    for label, (draw, truth) in cases.items():
        found: list[Array] = []
        for seed in range(HISTORIES):
            series = draw(np.random.default_rng(seed))
            fits = fit_candidates(series.observed, series.years)
            found.append(np.array([interval_over_families(fits, LEVEL), fits[0].interval(LEVEL)]))
        lows, highs = np.array(found).T
        covered = ((lows <= truth) & (truth <= highs)).mean(axis=1)
        row(label, f"{covered[0]:.1%}", f"{covered[1]:.1%}", float(np.median(highs[0] - lows[0]) / truth))


if __name__ == "__main__":
    main()
