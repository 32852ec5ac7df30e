"""Copulas, as maps from independent standard normals to dependent latent variables."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from capmodel.arrays import Array
from capmodel.risks.correlation import lower_root
from capmodel.risks.marginals import Parametric
from capmodel.risks.transform import Transform, tabulate

# Normals that a copula may use for the variable that all factors share.
SHARED = 2


def archimedean_parameter(kind: str, tau: float) -> float:
    """θ of the Clayton or Gumbel copula with this Kendall's tau."""
    return 2 * tau / (1 - tau) if kind == "clayton" else 1 / (1 - tau)


@dataclass(frozen=True)
class Copula:
    """`independent`, `gaussian`, `t`, `clayton` or `gumbel`."""

    kind: str = "independent"
    correlation: tuple[tuple[float, ...], ...] | None = None  # None is the identity
    dof: float | None = None  # t only
    theta: float | None = None  # Clayton and Gumbel only

    @property
    def shared(self) -> int:
        """How many of the shared normals this copula reads."""
        return {"t": 1, "clayton": 1, "gumbel": 2}.get(self.kind, 0)

    def latent(self, normals: Array, shared: Array) -> Array:
        """(factors, scenarios): t variables under the t copula, and standard normals under the rest."""
        if self.theta is not None:
            return self._archimedean(normals, shared, self.theta)
        latent = normals if self.correlation is None else self._root @ normals
        if self.dof is None:
            return latent
        return latent * np.sqrt(self.dof / 2 / self._gamma(shared[0]))

    @cached_property
    def _root(self) -> Array:
        return lower_root(np.array(self.correlation))

    @cached_property
    def _gamma(self) -> Transform:
        shape = self.dof / 2 if self.dof else 1 / (self.theta or 1)
        return tabulate(Parametric("gamma", {"a": shape, "loc": 0.0, "scale": 1.0}))

    def _archimedean(self, normals: Array, shared: Array, theta: float) -> Array:
        """Marshall and Olkin's frailty construction, in logs so that neither tail rounds to 0 or 1."""
        log_exponential = np.log(-special.log_ndtr(normals))
        if self.kind == "clayton":
            frailty = np.maximum(self._gamma(shared[0]), 1e-300)
            log_uniform = -np.logaddexp(0, log_exponential - np.log(frailty)) / theta
        elif theta == 1:
            return normals
        else:
            # Kanter's representation of the positive stable law with index a.
            a, angle = 1 / theta, np.pi * special.ndtr(shared[0])
            log_frailty = (
                np.log(np.sin(a * angle))
                - np.log(np.sin(angle)) / a
                + (1 - a) / a * np.log(np.sin((1 - a) * angle) / -special.log_ndtr(shared[1]))
            )
            log_uniform = -np.exp(a * (log_exponential - log_frailty))
        return special.ndtri_exp(np.minimum(log_uniform, -1e-300))
