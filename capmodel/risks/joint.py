"""The joint distribution of the risk factors, and its scenarios in fixed blocks."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from capmodel.arrays import BLOCK, Array
from capmodel.risks.copulas.families import SHARED, Copula
from capmodel.risks.marginals import records
from capmodel.risks.marginals.continuous import Marginal
from capmodel.risks.transform import Transform, tabulate
from capmodel.streams import stream

_SOBOL_BITS = 30


@dataclass(frozen=True)
class Risks:
    """Named marginals joined by a copula."""

    marginals: dict[str, Marginal]
    copula: Copula = field(default_factory=Copula)
    _transforms: list[Transform] = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        # Tables are built once, here, and travel to workers with the object.
        transforms = [tabulate(marginal, self.copula.dof_of(at)) for at, marginal in enumerate(self.marginals.values())]
        object.__setattr__(self, "_transforms", transforms)

    @property
    def dimension(self) -> int:
        """Independent normals behind one scenario."""
        return len(self.marginals) + self.copula.shared_normals(len(self.marginals))

    def from_normals(self, normals: Array) -> dict[str, Array]:
        """Scenarios from independent standard normals (dimension, scenarios): the factors', then shared."""
        count = len(self.marginals)
        latent = self.copula.latent(normals[:count], normals[count:])
        return {
            name: transform(row) for name, transform, row in zip(self.marginals, self._transforms, latent, strict=True)
        }

    def central_range(self, name: str, tail: float) -> tuple[float, float]:
        """The interval that leaves probability `tail` on each side."""
        marginal, probability = self.marginals[name], np.array([tail])
        return float(marginal.quantile(probability)[0]), float(marginal.quantile(probability, upper=True)[0])

    def to_record(self) -> dict[str, Any]:
        """Plain data, with the factors in their order, from which `from_record` rebuilds these risks."""
        factors = [{"name": name, **records.to_record(marginal)} for name, marginal in self.marginals.items()]
        return {"factors": factors, "copula": self.copula.to_record()}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Risks":
        marginals = {factor["name"]: records.from_record(factor) for factor in record["factors"]}
        return cls(marginals, Copula.from_record(record["copula"]))


@dataclass(frozen=True)
class Sampler:
    """Draws any block of a scenario set by itself.

    Pseudo-random draws are keyed by factor name, so they survive changes to the other factors.
    Sobol draws are keyed by position, and come in independently scrambled replicates, whose spread
    gives a valid standard error.
    """

    risks: Risks
    scenarios: int
    seed: int
    method: str = "random"
    purpose: str = "scenarios"

    @property
    def blocks(self) -> int:
        return -(-self.scenarios // BLOCK)

    @property
    def replicate(self) -> int | None:
        """Scenarios in each Sobol replicate: a power of 2 that gives 16 replicates or more."""
        if self.method != "sobol":
            return None
        return min(BLOCK, 1 << max(0, (self.scenarios // 16).bit_length() - 1))

    def block(self, index: int) -> dict[str, Array]:
        size = min(BLOCK, self.scenarios - index * BLOCK)
        names = list(self.risks.marginals)
        shared = self.risks.dimension - len(names)
        normals = np.empty((self.risks.dimension, size))
        if self.replicate:
            # The scramble depends on the dimension; padding it lets a factor be appended.
            padded = -(-(SHARED + len(names)) // 64) * 64
            rows = [*range(SHARED, SHARED + len(names)), *range(shared)]
            for start in range(0, size, self.replicate):
                rng = stream(self.seed, self.purpose, "sobol", index, start)
                points = sobol_points(padded, self.replicate, rng)[: size - start, rows]
                normals[:, start : start + self.replicate] = special.ndtri(points.T)
        else:
            keys = [f"factor {name}" for name in names] + [f"shared {each}" for each in range(shared)]
            for row, key in zip(normals, keys, strict=True):
                stream(self.seed, self.purpose, key, index).standard_normal(out=row)
        return self.risks.from_normals(normals)


def sobol_points(dimension: int, count: int, rng: np.random.Generator) -> Array:
    """(count, dimension) scrambled Sobol points strictly inside the unit cube."""
    from scipy.stats import qmc

    engine = qmc.Sobol(dimension, bits=_SOBOL_BITS, rng=rng)
    points: Array = engine.random_base2((count - 1).bit_length())[:count]
    return points + 0.5 ** (_SOBOL_BITS + 1)
