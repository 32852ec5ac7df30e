"""What `calibrate` yields."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from capmodel.report.results.base import Result
from capmodel.report.results.records import Record
from capmodel.report.wording import Line, number


@dataclass(frozen=True, kw_only=True)
class TailQuantile(Record):
    factor: str
    family: str
    level: float
    quantile: float
    lower: float  # of the 95% interval
    upper: float
    observations: int
    independent_years: float
    beyond: int  # observations further out than the quantile


@dataclass(frozen=True, kw_only=True)
class Calibration(Result):
    history: str
    quantiles: Sequence[TailQuantile]
    copula: str
    risks_sha256: str  # by which a later run tells that risks.yaml has not been edited

    def lines(self) -> Iterator[Line]:
        for low, high in zip(self.quantiles[::2], self.quantiles[1::2], strict=True):
            yield (
                low.factor,
                f"{low.family}; {low.observations:,} observations, worth {low.independent_years:,.0f} years",
            )
            for each in (low, high):
                interval = f"{number(each.lower, 3)} to {number(each.upper, 3)}"
                yield f"  {100 * each.level:g}%", f"{number(each.quantile, 3)} (95% interval {interval})"
        yield "Copula", self.copula
