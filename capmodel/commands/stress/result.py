"""What `stress` yields."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from capmodel.report.results.base import Result
from capmodel.report.results.records import Record
from capmodel.report.wording import Line, number


@dataclass(frozen=True, kw_only=True)
class StressFigures(Record):
    divergence: float
    divergence_type: str
    effective_sample_size: float
    mean: float
    scr: float
    largest_residual: float
    least_distance: float | None = None  # Wasserstein stresses only


@dataclass(frozen=True, kw_only=True)
class VarFigures(Record):
    stress: str
    variable: str
    level: float
    baseline: float
    asked: float
    achieved: float


@dataclass(frozen=True, kw_only=True)
class UncertaintyFigures(Record):
    method: str
    replications: int
    mean_rank_correlation: Mapping[str, float]


@dataclass(frozen=True, kw_only=True)
class StressResult(Result):
    losses_from: str
    basis: str
    scenarios: int
    output: str
    base_scr: float
    stresses: Mapping[str, StressFigures]
    rank_disagreements: int
    var_targets: Sequence[VarFigures] | None = None
    uncertainty: UncertaintyFigures | None = None

    def lines(self) -> Iterator[Line]:
        yield f"Unstressed SCR of {self.output}", f"{number(self.base_scr)} ({self.basis} losses)"
        for name, row in self.stresses.items():
            distance = f"{row.divergence_type} {row.shown('divergence', 3)}"
            size = f"effective sample {row.effective_sample_size:,.0f}"
            yield f"  {name}", f"SCR {number(row.scr)}, mean {number(row.mean)}, {distance}, {size}"
            for var in self.var_targets or ():
                if var.stress == name:
                    label = f"    {100 * var.level:g}% VaR of {var.variable}"
                    yield label, f"asked {number(var.asked)}, achieved {number(var.achieved)}"

    def brief_lines(self, *, after_scr: bool) -> Iterable[Line]:
        return self.lines()

    def compared(self, *, after_scr: bool) -> dict[str, float]:
        return {f"scr under {name}": row.scr for name, row in self.stresses.items()}
