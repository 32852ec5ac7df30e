"""What fitting a regression yields."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from capmodel.errors import some
from capmodel.report.results.proxy import ProxyResult
from capmodel.report.results.records import Record
from capmodel.report.wording import Line, number


@dataclass(frozen=True, kw_only=True)
class Compared(Record):
    """One fitter's errors on the held-out points."""

    fitter: str
    terms: int
    rmse: float
    mae: float
    largest_error: float
    error_lower: float
    error_upper: float


@dataclass(frozen=True, kw_only=True)
class PolynomialResult(ProxyResult):
    """Of polynomials or networks, whether fitted now or rolled forward."""

    terms: int  # networks have none
    domain: Mapping[str, Sequence[float]]
    held_out_points: int | None = None
    held_out_rmse: float | None = None

    @property
    def title(self) -> str:
        return f"{self.method}, in {some(self.domain, 8)}"

    def sizes(self) -> dict[str, float | None]:
        return {"Terms": self.terms, "Held-out RMSE": self.held_out_rmse}

    def captions(self) -> dict[str, str]:
        return {"terms": "Terms, in their order of selection. Pn is the Legendre polynomial of degree n"}


@dataclass(frozen=True, kw_only=True)
class RegressionResult(PolynomialResult):
    fitting_points: int
    weighted: bool
    link: str
    in_sample_rmse: float
    held_out_mae: float | None = None
    inner_samples: int | None = None
    network_weights: int | None = None
    penalties: Mapping[str, float] | None = None  # of the networks, by component
    comparison: Sequence[Compared] | None = None

    def sizes(self) -> dict[str, float | None]:
        return {
            "Terms": self.terms,
            "Networks' weights": self.network_weights,
            "Fitting points": self.fitting_points,
            "Held-out RMSE": self.held_out_rmse,
            "Inner samples": self.inner_samples,
        }

    def lines(self) -> Iterator[Line]:
        yield from super().lines()
        for row in self.comparison or ():
            terms = f", {row.terms} terms" if row.terms else ""
            yield f"  {row.fitter}", f"RMSE {number(row.rmse, 3)}, largest {number(row.largest_error, 3)}{terms}"

    def captions(self) -> dict[str, str]:
        return {"comparison": "Fitters, on the held-out points"} | super().captions()
