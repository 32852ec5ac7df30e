"""f-divergences, D = E f(w), in the form that the dual problem needs.

Makam (2023), Sensitivity analysis of simulation models using divergence minimisation, Table 4.1. Each f
is written with f(1) = f′(1) = 0, which changes no divergence since the weights have mean 1.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.special import xlogy

from capmodel.arrays import Array
from capmodel.errors import InputError, suggest


class Divergence(Protocol):
    @property
    def ceiling(self) -> float:
        """The limit of f′ at infinity. Scores must stay below it."""

    def cost(self, weights: Array) -> Array:
        """f(w)."""

    def weights(self, scores: Array) -> tuple[Array, Array]:
        """The w ≥ 0 at which f′(w) is the score, or 0 if there is none; and its derivative by the score."""


@dataclass(frozen=True)
class Alpha:
    """scale · (wᵅ − α(w − 1) − 1) / (α(α − 1)), with its limits at α = 0 and 1."""

    alpha: float
    scale: float = 1.0

    @property
    def ceiling(self) -> float:
        return self.scale / (1 - self.alpha) if self.alpha < 1 else np.inf

    def cost(self, weights: Array) -> Array:
        a = self.alpha
        costs: Array
        with np.errstate(divide="ignore"):
            if a == 2:
                costs = self.scale / 2 * (weights - 1) ** 2
            elif a == 1:
                costs = self.scale * (xlogy(weights, weights) - weights + 1)
            elif a == 0:
                costs = self.scale * (weights - 1 - np.log(weights))
            else:
                costs = self.scale * (weights**a - a * (weights - 1) - 1) / (a * (a - 1))
        return costs

    def weights(self, scores: Array) -> tuple[Array, Array]:
        if self.alpha == 1:
            # Capped, so that a wild trial step is refused for its value and not for an overflow.
            weights = np.exp(np.minimum(scores / self.scale, 300.0))
            return weights, weights / self.scale
        base = np.maximum(1 + (self.alpha - 1) / self.scale * scores, 0.0)
        weights = base ** (1 / (self.alpha - 1))
        return weights, weights / (self.scale * np.maximum(base, 1e-300))


@dataclass(frozen=True)
class Triangular:
    """scale · (w − 1)² / (w + 1). Le Cam's divergence is a quarter of the triangular."""

    scale: float = 1.0

    @property
    def ceiling(self) -> float:
        return self.scale

    def cost(self, weights: Array) -> Array:
        costs: Array = self.scale * (weights - 1) ** 2 / (weights + 1)
        return costs

    def weights(self, scores: Array) -> tuple[Array, Array]:
        shifted = 2 / np.sqrt(1 - scores / self.scale)
        return np.maximum(shifted - 1, 0.0), np.where(shifted > 1, shifted**3 / (8 * self.scale), 0.0)


DIVERGENCES: dict[str, Divergence] = {
    "chi2": Alpha(2.0, 2.0),
    "kl": Alpha(1.0),
    "hellinger": Alpha(0.5, 0.5),
    "triangular": Triangular(),
    "le-cam": Triangular(0.25),
}


def find_divergence(name: str, alpha: float | None = None) -> Divergence:
    if name == "alpha" and alpha is not None:
        return Alpha(alpha)
    if name not in DIVERGENCES:
        raise InputError(f"'{name}' is not a divergence, or `alpha` is missing. {suggest(name, DIVERGENCES)}")
    return DIVERGENCES[name]


def is_quadratic(divergence: Divergence) -> bool:
    return isinstance(divergence, Alpha) and divergence.alpha == 2


def is_entropy(divergence: Divergence) -> bool:
    return isinstance(divergence, Alpha) and divergence.alpha == 1
