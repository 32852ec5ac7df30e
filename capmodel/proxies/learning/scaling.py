"""Puts every input on the scale of a standard normal, whatever its unit and its tails."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from capmodel.arrays import Array

_OUTER_KNOT = 3.1  # as a normal score
_CALM = 4.0  # `compressed` changes little within this many standard units


@dataclass(frozen=True)
class Scaling:
    centre: Array
    gain: Array  # standard units for each unit of the input; 0 for one that never moves
    knots: Array  # (inputs, knots), ascending, in standard units

    @classmethod
    def of(cls, sample: Array) -> "Scaling":
        """From (scenarios, inputs)."""
        scores = np.linspace(-_OUTER_KNOT, _OUTER_KNOT, 14 if sample.shape[1] <= 40 else 8)
        ordered = np.sort(np.ascontiguousarray(sample.T), axis=1)
        levels = np.concatenate([[0.025, 0.5, 0.975], special.ndtr(scores)])
        low, centre, high, *knots = ordered[:, np.rint(levels * (len(sample) - 1)).astype(int)].T
        # A rare event, such as a default, has no central range.
        spread = np.where(high > low, high - low, ordered[:, -1] - ordered[:, 0]) / 3.92
        gain = np.divide(1, spread, out=np.zeros(len(spread)), where=spread > 0)
        return cls(centre, gain, np.ascontiguousarray(((np.array(knots) - centre) * gain).T))

    def __call__(self, values: Array) -> Array:
        standard: Array = np.subtract(values, self.centre, order="C")
        standard *= self.gain
        return standard


def compressed(standard: Array) -> Array:
    """Pulls in heavy tails: x for small x, and like √|x| far out."""
    pulled: Array = standard / np.sqrt(np.sqrt(1 + np.square(standard / _CALM)))
    return pulled
