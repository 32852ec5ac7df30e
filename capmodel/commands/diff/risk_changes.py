"""How one run's risks or imported scenarios differ from another's, and the risks that lie between them."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Self

import numpy as np

from capmodel.arrays import Array
from capmodel.errors import InputError
from capmodel.files.store.folder import RunFolder
from capmodel.risks.copulas.correlation import EIGENVALUE_TOLERANCE, nearest_correlation, smallest_eigenvalue
from capmodel.risks.copulas.families import Copula
from capmodel.risks.joint import Risks


@dataclass(frozen=True)
class RiskChange:
    """`was` has any renamed factor under its new name."""

    was: Risks
    now: Risks
    renamed: Mapping[str, str]  # old name to new

    @classmethod
    def between(cls, was: Risks, now: Risks) -> Self:
        """A factor is renamed if one that is new has its distribution, and its place in the list or its dependence."""
        pairs = zip(was.marginals.items(), now.marginals.items(), strict=False)
        renamed = {
            old: new
            for (old, before), (new, after) in pairs
            if old not in now.marginals and new not in was.marginals and before == after
        }
        shared = [name for name in was.marginals if name in now.marginals]
        for old, new in product(was.marginals, now.marginals):
            free = old not in (*shared, *renamed) and new not in (*shared, *renamed.values())
            if free and was.marginals[old] == now.marginals[new] and _tied_alike(was, old, now, new, shared):
                renamed[old] = new
        return cls(
            Risks({renamed.get(name, name): each for name, each in was.marginals.items()}, was.copula), now, renamed
        )

    @property
    def shared(self) -> list[str]:
        return [name for name in self.was.marginals if name in self.now.marginals]

    @property
    def added(self) -> list[str]:
        return [name for name in self.now.marginals if name not in self.was.marginals]

    @property
    def removed(self) -> list[str]:
        return [name for name in self.was.marginals if name not in self.now.marginals]

    @property
    def lost_columns(self) -> list[str]:
        """Those that are gone from a loss table which both runs have."""
        was, now = self.was.members, self.now.members
        tables = (name for name in self.shared if name in self.was.tables or name in self.now.tables)
        return [column for name in tables for column in was[name] if column not in now[name]]

    @property
    def added_or_removed(self) -> bool:
        return bool(self.added or self.removed)

    @property
    def reordered(self) -> bool:
        return self.shared != [name for name in self.now.marginals if name in self.was.marginals]

    @property
    def recalibrated(self) -> bool:
        return any(self.was.marginals[name] != self.now.marginals[name] for name in self.shared)

    @property
    def dependence_changed(self) -> bool:
        """Whether the copula differs among the factors that both runs have."""
        before, after = (_among(each, self.shared) for each in (self.was, self.now))
        return before != after

    def with_new_marginals(self) -> Risks:
        return Risks(
            {name: self.now.marginals.get(name, each) for name, each in self.was.marginals.items()}, self.was.copula
        )

    def in_new_order(self, risks: Risks) -> Risks:
        names = list(self.now.marginals)
        return (
            risks if risks.copula.vine else Risks({name: risks.marginals[name] for name in names}, _among(risks, names))
        )

    def with_new_dependence(self) -> Risks:
        """The old factors with their new marginals and copula. One that was removed keeps its old correlations."""
        risks, names = self.with_new_marginals(), list(self.was.marginals)
        copula = _among(self.now, self.shared)
        if copula.vine or copula.dofs or copula.reflected:
            raise InputError(
                "--explain cannot tell a change of this copula from a change of factors. Change one at a time."
            )
        if copula.theta is not None:
            return Risks(risks.marginals, copula)
        matrix, at = _matrix(self.was), [names.index(name) for name in self.shared]
        matrix[np.ix_(at, at)] = np.array(copula.correlation) if copula.correlation else np.eye(len(at))
        if smallest_eigenvalue(matrix) < -EIGENVALUE_TOLERANCE:
            matrix = nearest_correlation(matrix)
        return Risks(risks.marginals, replace(copula, correlation=tuple(map(tuple, matrix.tolist()))))


def _tied_alike(was: Risks, old: str, now: Risks, new: str, shared: Sequence[str]) -> bool:
    """Whether the two factors depend alike on those that both runs have. A vine is tied to its factors' places."""
    return not was.copula.vine and _among(was, [*shared, old]) == _among(now, [*shared, new])


def _matrix(risks: Risks) -> Array:
    stated = risks.copula.correlation
    return np.array(stated) if stated else np.eye(len(risks.marginals))


def _among(risks: Risks, names: Sequence[str]) -> Copula:
    """The copula of these factors alone, in this order, with independence always written in one way."""
    copula, at = risks.copula, [list(risks.marginals).index(name) for name in names]
    matrix = _matrix(risks)[np.ix_(at, at)]
    uncorrelated = np.array_equal(matrix, np.eye(len(at)))
    return replace(
        copula,
        kind="independent" if uncorrelated and copula.kind == "gaussian" else copula.kind,
        correlation=None if uncorrelated else tuple(map(tuple, matrix.tolist())),
        dofs=tuple(copula.dofs[each] for each in at) if copula.dofs else (),
        reflected=tuple(place for place, each in enumerate(at) if each in copula.reflected),
    )


@dataclass(frozen=True)
class ImportChange:
    renamed: Mapping[str, str]  # old name to new
    added: list[str]
    removed: list[str]
    recalibrated: bool  # whether the weights differ, or the values of a factor that both runs have

    @classmethod
    def between(cls, old: RunFolder, new: RunFolder) -> Self:
        """A factor is renamed if one that is new has its value in every scenario."""
        was, now = _digests(old), _digests(new)
        reweighted = was.pop("weight", None) != now.pop("weight", None)
        resized = old.table("simulate", "scenarios").count != new.table("simulate", "scenarios").count
        added, renamed = [name for name in now if name not in was], {}
        for name in (each for each in was if each not in now):
            if matches := [each for each in added if now[each] == was[name]]:
                renamed[name] = matches[0]
                added.remove(matches[0])
        removed = [name for name in was if name not in now and name not in renamed]
        moved = any(was[name] != now[name] for name in was if name in now)
        return cls(renamed, added, removed, reweighted or resized or moved)


def _digests(run: RunFolder) -> dict[str, bytes]:
    """One column is in memory at a time."""
    table = run.table("simulate", "scenarios")
    factors = json.loads(run.file("simulate", "risks.json").read_bytes())["base"]
    return {
        name: hashlib.sha256(np.ascontiguousarray(table.column(name), dtype=float).data).digest()
        for name in table.names
        if name in factors or name == "weight"
    }
