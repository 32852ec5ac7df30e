"""Finds the factors on which the loss does not seem to depend.

A firm seldom models a risk that does nothing. More likely it acts through a trigger that no run has met, as a
reinsurer's default does only when a recovery is due.
"""

import numpy as np

from capmodel.arrays import Array
from capmodel.proxies.learning.proxy import RUIN, LearnedProxy

_PROBES = 64
_END = 0.002
_SLIGHT = 0.02  # of the loss's spread, between the two ends of a factor


class IdleFinder:
    def __init__(self, sample: Array, rng: np.random.Generator) -> None:
        """`sample` is (scenarios, factors)."""
        self._probes = sample[rng.permutation(len(sample))[:_PROBES]]
        ends = np.quantile(sample, [_END, 1 - _END], axis=0, method="nearest")
        self._ends = np.where(ends[0] < ends[1], ends, [sample.min(axis=0), sample.max(axis=0)])

    def __call__(self, proxy: LearnedProxy) -> tuple[int, ...]:
        """Their positions. A factor that never moves is not among them."""
        moving = np.flatnonzero(self._ends[0] < self._ends[1]).tolist()
        return tuple(at for at in moving if self._effect(proxy, at) < _SLIGHT * proxy.spread)

    def _effect(self, proxy: LearnedProxy, at: int) -> float:
        """On whichever output it moves most."""
        values = np.vstack([self._probes, self._probes])
        values[:, at] = np.repeat(self._ends[:, at], len(self._probes))
        low, high = np.split(proxy.predict(proxy.inputs(values)).mean, 2)
        return float(np.sqrt(np.mean(np.square(np.clip(high - low, -RUIN, RUIN)), axis=0)).max())
