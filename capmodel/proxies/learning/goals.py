"""A figure that is wanted, and the record of how well its loss has been predicted."""

from dataclasses import dataclass, field

import numpy as np

from capmodel.arrays import Array
from capmodel.capital.figures import Measure
from capmodel.proxies.learning.options import Function
from capmodel.proxies.learning.proxy import LearnedProxy, finite
from capmodel.proxies.learning.reading import Reader

_LEAST_STRETCH = 4.5
_RECENT = 80  # predictions on which the calibration rests, in whole rounds


@dataclass(frozen=True)
class Plateau:
    """A loss that many scenarios share exactly, as under a cap. A smooth proxy only comes near it."""

    level: float
    is_top: bool  # no result has been above it
    sure: bool  # nearly every result that was predicted near it was on it

    def settled(self, losses: Array, sd: Array) -> Array:
        if self.sure:
            losses = np.where(np.abs(losses - self.level) <= 2 * sd, self.level, losses)
        return np.minimum(losses, self.level) if self.is_top else losses


@dataclass(eq=False)
class Goal:
    measure: Measure
    function: Function | None
    size: float = 0.0  # the loss's error, for each unit of the process's sd
    stretch: float = _LEAST_STRETCH  # bounds are this many sds from the mean
    plateau: Plateau | None = None
    reader: Reader = field(init=False)
    # For each round's predictions: the mean, its error and the process's sd.
    _tests: list[Array] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.reader = Reader.of(self.measure)

    def loss(self, proxy: LearnedProxy, outputs: Array) -> Array:
        if self.function is None:
            return outputs[:, 0].copy()
        with np.errstate(invalid="ignore"):
            return finite(np.asarray(self.function(proxy.named(outputs)), dtype=float))

    def tested(self, predicted: Array, errors: Array, sd: Array) -> None:
        self._tests.append(np.array([predicted, errors, sd]))

    def calibrate(self, left_out: Array) -> None:
        """From results predicted before they were known, and from `left_out`, errors over the process's sd.

        The latter flatter a process that was tuned on them, so they only set a floor once there are others.
        """
        own = float(np.sqrt(np.mean(np.square(left_out))))
        _, errors, sd = self._recent()
        if len(errors) < 8:
            self.size = own * (1.5 + 20 / len(left_out))
            return
        scores = np.abs(errors) / sd
        # One wild error widens the bounds, below, and need not widen every sd as well.
        tamed = np.minimum(scores, 5 * max(own, float(np.quantile(scores, 0.8))))
        self.size = max(0.9 * own, float(np.sqrt(np.mean(np.square(tamed)))) * (1 + 2 / len(scores)))
        self.stretch = max(_LEAST_STRETCH, 1.2 * float(scores.max()) / (self.size or 1))

    def find_plateau(self, results: Array, near: float) -> None:
        levels, counts = np.unique(results, return_counts=True)
        shared = levels[counts >= 5]
        self.plateau = None
        if len(shared):
            level = float(shared[np.argmin(np.abs(shared - near))])
            predicted, errors, sd = self._recent()
            close = np.abs(predicted - level) <= 2 * self.size * sd
            on = np.isclose((predicted + errors)[close], level, rtol=1e-12, atol=1e-12 * self.size)
            self.plateau = Plateau(level, level == levels[-1] and len(levels) > 3, len(on) >= 8 and on.mean() >= 0.9)

    def _recent(self) -> Array:
        counts = np.cumsum([test.shape[1] for test in reversed(self._tests)])
        rounds = int(np.searchsorted(counts, _RECENT)) + 1
        return np.hstack([np.zeros((3, 0)), *self._tests[-rounds:]])
