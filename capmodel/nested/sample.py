"""What each estimator hands back to be turned into figures."""

from dataclasses import dataclass, field

from capmodel.arrays import Array
from capmodel.nested.tally import Stratum


@dataclass(frozen=True)
class Sample:
    strata: list[Stratum]  # their means add up to the survival curve
    inner: list[float]  # the most inner samples that a scenario gets in each
    bias: Array  # the curve's remaining bias, as measured, at each point of the grid
    least_variances: list[float]  # what each stratum's variance is taken to be at least, near the SCR
    warnings: list[str] = field(default_factory=list)
