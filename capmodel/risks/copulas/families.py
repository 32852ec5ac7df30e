"""Copulas, as maps from independent standard normals to dependent latent variables."""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from capmodel.arrays import Array
from capmodel.risks.copulas import archimedean, vines
from capmodel.risks.copulas.correlation import lower_root
from capmodel.risks.marginals.continuous import Parametric
from capmodel.risks.transform import Transform, tabulate

# Normals that a copula may use for the variable that all factors share.
SHARED = 2


@dataclass(frozen=True)
class Copula:
    """`independent`, `gaussian`, `t`, `clayton`, `gumbel`, `frank` or `vine`. Factors go by position."""

    kind: str = "independent"
    correlation: tuple[tuple[float, ...], ...] | None = None  # None is the identity
    dof: float | None = None  # t only
    theta: float | None = None  # Clayton, Gumbel and Frank only
    dofs: tuple[float, ...] = ()  # each factor's, for a grouped t; they override `dof`
    reflected: tuple[int, ...] = ()  # factors whose ranks are turned over; all of them in a survival copula
    vine: str = ""  # as pyvinecopulib's JSON

    def shared_normals(self, factors: int) -> int:
        """How many of the shared normals this copula reads."""
        if self.kind == "frank":
            return SHARED if factors > 2 else 0
        return {"t": 1, "clayton": 1, "gumbel": 2}.get(self.kind, 0)

    def dof_of(self, position: int) -> float | None:
        """The degrees of freedom of this factor's latent variable; None if that is normal."""
        return self.dofs[position] if self.dofs else self.dof

    def latent(self, normals: Array, shared: Array) -> Array:
        """(factors, scenarios): t variables under the t copula, and standard normals under the rest."""
        if self.vine:
            return vines.latent(self.vine, normals)
        if self.theta is None:
            return self._elliptical(normals, shared)
        latent = self._archimedean(normals, shared, self.theta)
        if not self.reflected:
            return latent
        signs = np.ones((len(latent), 1))
        signs[list(self.reflected)] = -1
        return signs * latent

    def _elliptical(self, normals: Array, shared: Array) -> Array:
        """Groups' χ² variables share one rank: Daul and others (2003), The grouped t-copula."""
        latent = normals if self.correlation is None else self._root @ normals
        if self.kind != "t" and self.dof is None:
            return latent
        stretches = {2 * shape: np.sqrt(shape / gamma(shared[0])) for shape, gamma in self._gammas.items()}
        stretched = np.empty_like(latent)
        for position, dof in enumerate(self.dofs or [self.dof or 0.0] * len(latent)):
            np.multiply(latent[position], stretches[dof], out=stretched[position])
        return stretched

    def _archimedean(self, normals: Array, shared: Array, theta: float) -> Array:
        if self.kind == "clayton":
            return archimedean.clayton(normals, shared, theta, self._gammas[1 / theta])
        if self.kind == "gumbel":
            return archimedean.gumbel(normals, shared, theta)
        return archimedean.frank(normals, shared, theta)

    @cached_property
    def _root(self) -> Array:
        return lower_root(np.array(self.correlation))

    @cached_property
    def _gammas(self) -> dict[float, Transform]:
        """From a shared normal to a gamma variable, for each shape that is needed."""
        shapes = [1 / self.theta] if self.theta else [dof / 2 for dof in self.dofs or (self.dof,) if dof]
        return {a: tabulate(Parametric("gamma", {"a": a, "loc": 0.0, "scale": 1.0})) for a in dict.fromkeys(shapes)}

    def to_record(self) -> dict[str, Any]:
        """Plain data. The last three fields appear only where they are used."""
        optional = ("dofs", "reflected", "vine")
        return {key: value for key, value in asdict(self).items() if value or key not in optional}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Copula":
        fields = dict(record)
        if fields["correlation"] is not None:
            fields["correlation"] = tuple(map(tuple, fields["correlation"]))
        for key in ("dofs", "reflected"):
            fields[key] = tuple(fields.get(key, ()))
        return cls(**fields)
