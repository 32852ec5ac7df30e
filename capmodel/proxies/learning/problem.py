"""What a learner is asked to find, and what it hands back. A loss is positive, and in the model's own units."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from capmodel.arrays import Array
from capmodel.capital.figures import Bounded, Figure, Measure
from capmodel.proxies.learning.constants import Constants
from capmodel.proxies.learning.pool import Condition
from capmodel.proxies.learning.proxy import Function, LearntProxy


@dataclass(frozen=True)
class Target:
    """A figure to be read from the heavy runs."""

    measure: Measure
    loss: Function | None = None  # None is the model's total


@dataclass(frozen=True)
class BaseScenario:
    """A scenario from whose one result every loss is measured, so that its noise would shift them all alike."""

    values: Array  # of the factors that the model reads
    result: Mapping[str, float] = field(default_factory=dict)  # its `loss` and `loss:<name>`, unless they are 0


@dataclass(frozen=True)
class LearningProblem:
    main: Target
    further: Mapping[str, Target] = field(default_factory=dict)  # entities' SCRs and other levels, by name
    factors: Sequence[str] | None = None  # the columns that the model reads. None is all of them
    tolerance: float | None = None  # stop once each interval is within this share of the SCR, on each side
    watch: Mapping[str, Condition] = field(default_factory=dict)
    prior: Any = None  # a LearntProxy, any other proxy, or a function of the factors
    same_model: bool = False  # the prior was learnt from this very model, and its results are among those given
    base: BaseScenario | None = None
    seed: int = 0
    constants: Constants = field(default_factory=Constants)

    @property
    def targets(self) -> list[Target]:
        return [self.main, *self.further.values()]


@dataclass(frozen=True)
class Round:
    """Where things stood once a round's results were in."""

    number: int
    runs: int  # so far
    scr: float
    lower: float
    upper: float
    undecided: int  # scenarios that could still move the SCR
    error: float  # root mean square, of the predictions made before this round's results; NaN if there were none
    within: float  # the share of those results that fell inside their bounds
    surprises: int
    explored: int  # exploring runs so far


@dataclass(frozen=True)
class NoiseEffect:
    """A margin is half of a 95% interval. The base's amounts are by column: `loss` and `loss:<name>`."""

    fixed_seed: bool  # repeats agree, so the stated error is common to every result
    margin: float  # the SCR's, from the noise alone
    share: float  # of the variance behind the SCR's whole interval
    base_runs: int
    base_offsets: Mapping[str, float]  # what the first base run's noise added to every result, and was taken off
    base_margins: Mapping[str, float]  # of the error that is left in them


@dataclass(frozen=True)
class Learnt:
    proxy: LearntProxy
    losses: Bounded  # the main loss in each scenario
    valuation: dict[str, Array]  # the model's `loss` and `loss:<name>` in each scenario
    valued: Array
    figure: Figure
    further: dict[str, Figure]
    shortfall: Figure  # the expected shortfall of the main loss, whatever the measure
    basis: str  # what the main interval rests on: `exact`, `design` or `posterior`
    stopped: str  # exact, tolerance, runs spent, trips spent or no longer helping
    runs: int  # results that it was learnt from
    rounds: tuple[Round, ...]
    record: dict[str, Array]  # one row for each of those results
    design: dict[str, Array]  # the two tables from which the intervals can be worked out again
    design_counts: dict[str, Array]
    unmapped: int  # outliers in regions that are not yet mapped
    noise: float  # the sd of the model's own noise near the SCR; NaN if it could not be tested
    noise_effect: NoiseEffect | None
    missed: dict[str, float]  # by stratum, the probability of the largest region that exploring may well have missed
    warnings: tuple[str, ...]
