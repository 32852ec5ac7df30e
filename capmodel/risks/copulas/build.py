"""The `copula` settings to a copula."""

from collections.abc import Iterable

import numpy as np

from capmodel.arrays import Array
from capmodel.errors import InputError, located, some, suggest
from capmodel.files.config.loading import Where
from capmodel.files.config.table_settings import read_matrix
from capmodel.files.tables.decoding import read_bytes
from capmodel.risks.copulas import correlation, vines
from capmodel.risks.copulas.archimedean import archimedean_parameter
from capmodel.risks.copulas.families import Copula
from capmodel.risks.settings import ARCHIMEDEAN, CopulaSettings


def build_copula(where: Where, settings: CopulaSettings, names: list[str]) -> tuple[Copula, dict[str, float]]:
    """The copula, and what repairing its correlations did."""
    if settings.type == "vine":
        return Copula("vine", vine=_vine(where, settings, names)), {}
    if settings.type in ARCHIMEDEAN:
        theta = settings.theta or archimedean_parameter(settings.type, settings.tau or 0)
        turned = names if settings.survival is True else settings.survival or ()
        with located(where("risks", "copula", "survival")):
            return Copula(settings.type, theta=theta, reflected=_positions(turned, names)), {}
    dofs = _dofs(where, settings, names)
    dof = None if dofs else settings.dof
    if settings.correlation is None:
        return Copula("t" if settings.type == "t" else "independent", dof=dof, dofs=dofs), {}
    stated, place = read_matrix(settings.correlation, names, where("risks", "copula", "correlation"))
    with located(place):
        if dofs:
            linear = correlation.to_linear_by_group(stated, settings.measure, dofs)
        else:
            linear = correlation.to_linear(stated, settings.measure, dof)
        matrix, repair = _possible(linear, settings)
    return Copula(settings.type, tuple(map(tuple, matrix.tolist())), dof, dofs=dofs), repair


def _positions(chosen: Iterable[str], names: list[str]) -> tuple[int, ...]:
    for name in chosen:
        if name not in names:
            raise InputError(f"'{name}' is not a factor. {suggest(name, names)}")
    return tuple(sorted({names.index(name) for name in chosen}))


def _dofs(where: Where, settings: CopulaSettings, names: list[str]) -> tuple[float, ...]:
    """Each factor's degrees of freedom; none if there are no groups."""
    if not settings.groups:
        return ()
    grouped: dict[int, float] = {}
    for label, group in settings.groups.items():
        with located(where("risks", "copula", "groups", label)):
            for position in _positions(group.factors, names):
                if position in grouped:
                    raise InputError(f"'{names[position]}' is in an earlier group too. Put it in one only.")
                grouped[position] = group.dof
    rest = [name for position, name in enumerate(names) if position not in grouped]
    if rest and settings.dof is None:
        raise InputError(f"{where('risks', 'copula', 'groups')}: no group has {some(rest)}. Give `dof` for the rest.")
    return tuple(grouped.get(position, settings.dof or 0.0) for position in range(len(names)))


def _possible(matrix: Array, settings: CopulaSettings) -> tuple[Array, dict[str, float]]:
    smallest = correlation.smallest_eigenvalue(matrix)
    if smallest >= -correlation.EIGENVALUE_TOLERANCE:
        return matrix, {}
    if settings.repair == "none":
        converted = "" if settings.measure == "linear" else f", once converted from {settings.measure}"
        raise InputError(
            f"no factors can have these correlations{converted}: the smallest eigenvalue is "
            f"{smallest:.4g}. Correct them, or set `repair: nearest` under risks.copula."
        )
    repaired = correlation.nearest_correlation(matrix)
    return repaired, {"smallest_eigenvalue": smallest, "largest_change": float(np.abs(repaired - matrix).max())}


def _vine(where: Where, settings: CopulaSettings, names: list[str]) -> str:
    if settings.file:
        text = read_bytes(settings.file).decode("utf-8-sig", "replace")
        with located(str(settings.file)):
            return vines.from_json(text, len(names))
    with located(where("risks", "copula", "pairs")):
        pairs = []
        for pair in settings.pairs:
            _positions([*pair.factors, *pair.given], names)
            pairs.append(
                vines.Pair(pair.factors, pair.given, pair.type, pair.tau, pair.dof, pair.parameters, pair.rotation)
            )
        return vines.from_pairs(pairs, names)
