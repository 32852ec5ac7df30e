"""What `mlmc-scr` yields."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from capmodel.report.results.base import Headline, Result, Results
from capmodel.report.results.capital import LossResult
from capmodel.report.wording import Line, between, number


@dataclass(frozen=True, kw_only=True)
class MlmcResult(Result):
    STANDING = 2

    method: str
    level: float
    exact: bool = False
    scr: float
    ci_lower: float
    ci_upper: float
    standard_error: float
    bias: float
    rmse: float
    es: float
    es_standard_error: float
    es_ci_lower: float | None = None
    es_ci_upper: float | None = None
    mean_rate: float
    variance_rate: float
    cost_rate: float
    cost: int
    base_own_funds: float | None = None
    threshold: float | None = None
    probability: float | None = None
    probability_lower: float | None = None
    probability_upper: float | None = None

    def headline(self) -> Headline:
        """There is no proxy error, and the 95% interval allows for bias."""
        return Headline(
            scr=self.scr,
            scr_lower=self.ci_lower,
            scr_upper=self.ci_upper,
            standard_error=self.standard_error,
            ci_lower=self.ci_lower,
            ci_upper=self.ci_upper,
            es=self.es,
            level=self.level,
            exact=False,
        )

    def lines(self) -> Iterator[Line]:
        yield f"SCR ({100 * self.level:g}%)", f"{number(self.scr)} by nested simulation ({self.method})"
        yield "95% interval", f"{between(self.ci_lower, self.ci_upper)}, allowing for bias"
        yield "Expected shortfall", f"{number(self.es)} ({self._shortfall_interval()})"
        if self.probability_lower is not None and self.probability_upper is not None:
            interval = between(self.probability_lower, self.probability_upper)
            yield f"P(loss > {self.threshold:g})", f"{number(self.probability, 3)} ({interval})"
        yield "Inner samples", number(self.cost)

    def _shortfall_interval(self) -> str:
        if self.es_ci_lower is None or self.es_ci_upper is None or math.isnan(self.es_ci_lower):
            return "no interval"
        return f"95% interval {between(self.es_ci_lower, self.es_ci_upper)}"

    def leading_lines(self, results: Results) -> Iterator[Line]:
        yield from self.lines()
        if (other := results.find(LossResult)) and (proxy := other.capital):
            yield "SCR by the proxy", f"{proxy.shown('scr')} ({between(proxy.scr_lower, proxy.scr_upper)})"
