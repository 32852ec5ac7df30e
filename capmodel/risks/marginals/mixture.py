"""A factor that follows one of several distributions, each with its chance: say no default, or else a loss."""

from dataclasses import dataclass

import numpy as np

from capmodel.arrays import Array
from capmodel.risks.marginals.continuous import Marginal


@dataclass(frozen=True)
class Mixture:
    """It is drawn through its own quantile function, so the copula ranks the factor as a whole."""

    parts: tuple[Marginal, ...]
    weights: tuple[float, ...]  # positive, and adding up to 1

    @property
    def support(self) -> tuple[float, float]:
        return min(part.support[0] for part in self.parts), max(part.support[1] for part in self.parts)

    @property
    def atoms(self) -> tuple[Array, Array] | None:
        found = [atoms for part in self.parts if (atoms := part.atoms) is not None]
        if len(found) < len(self.parts):
            return None
        values, positions = np.unique(np.concatenate([values for values, _ in found]), return_inverse=True)
        masses = [weight * masses for weight, (_, masses) in zip(self.weights, found, strict=True)]
        return values, np.bincount(positions, np.concatenate(masses))

    def probability(self, values: Array, *, upper: bool = False) -> Array:
        total: Array = np.array(self.weights) @ [part.probability(values, upper=upper) for part in self.parts]
        return total

    def quantile(self, tail: Array, *, upper: bool = False) -> Array:
        """Bisection over the floats themselves, which ends exactly on a value that has probability of its own."""
        if not len(tail):
            return tail
        brackets = np.array([part.quantile(tail, upper=upper) for part in self.parts])
        low = _ordinal(brackets.min(axis=0).view(np.int64)) - 1
        high = _ordinal(brackets.max(axis=0).view(np.int64))
        while (low + 1 < high).any():
            middle = (low >> 1) + (high >> 1) + (low & high & 1)
            probability = self.probability(_ordinal(middle).view(np.float64), upper=upper)
            reached = (probability <= tail if upper else probability >= tail) & (middle > low)
            high = np.where(reached, middle, high)
            low = np.where(reached, low, middle)
        return _ordinal(high).view(np.float64)


def _ordinal(bits: Array) -> Array:
    """A float's bits to an integer in the same order as the floats, and back."""
    return np.where(bits < 0, np.iinfo(np.int64).min - bits, bits)
