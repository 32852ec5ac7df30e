"""The joint distribution of the risk factors, and its scenarios in fixed blocks."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from capmodel.arrays import BLOCK, Array, Columns, take
from capmodel.risks.copulas.densities import log_density_slope
from capmodel.risks.copulas.families import SHARED, Copula
from capmodel.risks.loss_table import LossTable, TableDraws
from capmodel.risks.marginals import records
from capmodel.risks.marginals.continuous import Marginal
from capmodel.risks.transform import Transform, tabulate
from capmodel.streams import stream

_SOBOL_BITS = 30


@dataclass(frozen=True)
class Risks:
    """Named risks joined by a copula. A risk is one factor's marginal, or a loss table whose columns are factors."""

    marginals: Mapping[str, Marginal | LossTable]
    copula: Copula = field(default_factory=Copula)
    _transforms: dict[str, Transform] = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        # Transforms are built once, here, and travel to workers with the object.
        transforms = {
            name: tabulate(marginal, self.copula.dof_of(at))
            for at, (name, marginal) in enumerate(self.marginals.items())
            if not isinstance(marginal, LossTable)
        }
        object.__setattr__(self, "_transforms", transforms)

    @cached_property
    def tables(self) -> dict[str, LossTable]:
        return {name: each for name, each in self.marginals.items() if isinstance(each, LossTable)}

    @property
    def members(self) -> dict[str, tuple[str, ...]]:
        """Each risk's factors."""
        return {name: tuple(self.tables[name].columns) if name in self.tables else (name,) for name in self.marginals}

    def marginal(self, factor: str) -> Marginal:
        for table in self.tables.values():
            if factor in table.columns:
                return table.marginal(factor)
        found = self.marginals[factor]
        assert not isinstance(found, LossTable)
        return found

    @property
    def dimension(self) -> int:
        """Independent normals behind one scenario."""
        return len(self.marginals) + self.copula.shared_normals(len(self.marginals))

    def from_normals(self, normals: Array) -> dict[str, Array]:
        """Scenarios from independent standard normals (dimension, scenarios): the risks', then shared."""
        latent, years = self.latent(normals), {}
        for name, table in self.tables.items():
            dof = self.copula.dof_of(self.position(name))
            row = latent[self.position(name)]
            years[name] = table.drawn(special.ndtr(row) if dof is None else special.stdtr(dof, row))
        return self.from_latent(latent, years)

    def position(self, risk: str) -> int:
        return list(self.marginals).index(risk)

    def latent(self, normals: Array) -> Array:
        count = len(self.marginals)
        return self.copula.latent(normals[:count], normals[count:])

    def from_latent(self, latent: Array, years: Columns) -> dict[str, Array]:
        """Scenarios from the copula's variables (risks, scenarios), and each table's years."""
        factors: dict[str, Array] = {}
        for name, row in zip(self.marginals, latent, strict=True):
            if name in self.tables:
                factors |= take(self.tables[name].columns, years[name])
            else:
                factors[name] = self._transforms[name](row)
        return factors

    def central_range(self, name: str, tail: float) -> tuple[float, float]:
        """The interval that leaves probability `tail` on each side."""
        marginal, probability = self.marginal(name), np.array([tail])
        return float(marginal.quantile(probability)[0]), float(marginal.quantile(probability, upper=True)[0])

    @property
    def stored_names(self) -> dict[str, str]:
        """What each loss table is saved as. Its own name may not suit a file."""
        return {name: f"years_{number}" for number, name in enumerate(self.tables, 1)}

    def to_record(self) -> dict[str, Any]:
        """Plain data, with the factors in their order, from which `from_record` rebuilds these risks.

        A loss table is only named, and whoever stores the record stores its `to_columns` under that name.
        """
        stored = {name: {"table": each} for name, each in self.stored_names.items()}
        factors = [
            {"name": name, **(stored[name] if isinstance(each, LossTable) else records.to_record(each))}
            for name, each in self.marginals.items()
        ]
        return {"factors": factors, "copula": self.copula.to_record()}

    @classmethod
    def from_record(cls, record: dict[str, Any], stored: Callable[[str], Columns] | None = None) -> "Risks":
        """`stored` reads a loss table by the name that the record gives it."""
        marginals: dict[str, Marginal | LossTable] = {}
        for each in record["factors"]:
            if "table" in each:
                assert stored is not None
                marginals[each["name"]] = LossTable.from_columns(stored(each["table"]))
            else:
                marginals[each["name"]] = records.from_record(each)
        return cls(marginals, Copula.from_record(record["copula"]))


@dataclass(frozen=True)
class Sampler:
    """Draws any block of a scenario set by itself.

    Pseudo-random draws are keyed by factor name, so they survive changes to the other factors.
    Sobol draws are keyed by position, and come in independently scrambled replicates, whose spread
    gives a valid standard error.

    A loss table's years are used evenly: evenly spaced levels are given out in the order of the copula's draws. That
    is Latin hypercube sampling with dependence: Stein (1987), Large sample properties of simulations using Latin
    hypercube sampling.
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
        latent = self.risks.latent(self._normals(index))
        return self.risks.from_latent(latent, {name: self._dealt(name, index, latent)[0] for name in self.risks.tables})

    def year_labels(self, index: int) -> dict[str, Array]:
        """By table, the year that each scenario of this block takes."""
        if not self.risks.tables:
            return {}
        latent = self.risks.latent(self._normals(index))
        return {name: table.labels[self._dealt(name, index, latent)[0]] for name, table in self.risks.tables.items()}

    @cached_property
    def table_draws(self) -> dict[str, TableDraws]:
        """Of all the scenarios."""
        risks = self.risks
        parts: dict[str, list[tuple[Array, ...]]] = {name: [] for name in risks.tables}
        for index in range(self.blocks):
            normals = self._normals(index)
            latent = risks.latent(normals)
            for name, part in parts.items():
                slopes = log_density_slope(risks.copula, risks.position(name), normals[: len(latent)], latent)
                part.append((*self._dealt(name, index, latent), slopes))
        return {
            name: TableDraws(risks.tables[name], *map(np.concatenate, zip(*part, strict=True)))
            for name, part in parts.items()
        }

    def _dealt(self, name: str, index: int, latent: Array) -> tuple[Array, Array]:
        """Each scenario's year of this table, and its level."""
        offset = stream(self.seed, self.purpose, "levels", name).random()
        levels = (even_share(self.scenarios, index) + offset) / self.scenarios
        years = self.risks.tables[name].dealt(levels, stream(self.seed, self.purpose, "ties", name, index))
        ranks = np.empty(len(levels), dtype=np.intp)
        ranks[np.argsort(latent[self.risks.position(name)], kind="stable")] = np.arange(len(levels))
        return years[ranks], levels[ranks]

    def _normals(self, index: int) -> Array:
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
        return normals


def even_share(count: int, index: int) -> Array:
    """One block's share of the numbers below `count`, in order. Each share is spread evenly, and no two overlap.

    A last, short block takes evenly spaced numbers, and the full blocks take the rest in turn.
    """
    full, rest = divmod(count, BLOCK)
    last = (2 * np.arange(rest) + 1) * count // max(2 * rest, 1)
    if index == full:
        return last
    turns = np.arange(BLOCK) * full + index
    return np.asarray(turns + np.searchsorted(last - np.arange(rest), turns, "right"))


def sobol_points(dimension: int, count: int, rng: np.random.Generator) -> Array:
    """(count, dimension) scrambled Sobol points strictly inside the unit cube."""
    from scipy.stats import qmc

    engine = qmc.Sobol(dimension, bits=_SOBOL_BITS, rng=rng)
    points: Array = engine.random_base2((count - 1).bit_length())[:count]
    return points + 0.5 ** (_SOBOL_BITS + 1)
