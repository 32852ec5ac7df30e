"""What `learn` returns. A loss is positive, and in the model's own units."""

from dataclasses import dataclass

from capmodel.arrays import Array
from capmodel.capital.figures import Bounded, Figure
from capmodel.proxies.learning.proxy import LearnedProxy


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
class Surprise:
    """A result far from what the other results implied."""

    row: int
    round: int
    predicted: float
    result: float
    mapped: bool


@dataclass(frozen=True)
class Learned:
    proxy: LearnedProxy
    losses: Bounded  # the main loss in each scenario
    valuation: dict[str, Array]  # the model's `loss` and `loss:<name>` in each scenario
    valued: Array
    scr: float
    lower: float
    upper: float
    exact: bool
    stopped: str  # exact, tolerance, runs spent, trips spent or no longer helping
    targets: dict[str, Figure]
    runs: int
    trips: int
    rounds: tuple[Round, ...]
    points: dict[str, Array]  # one row for each heavy run
    surprises: tuple[Surprise, ...]
    noise: float  # the sd of the model's own noise; NaN if it could not be tested
    missed: dict[str, float]  # by place, the probability of the largest region that exploring may well have missed
    warnings: tuple[str, ...]
