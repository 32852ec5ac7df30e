"""Vine copulas, through pyvinecopulib. A vine is held as that library's JSON, so that it can be saved and sent."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import special

from capmodel.arrays import Array
from capmodel.errors import InputError

_FAMILIES = {"independent": "indep", "t": "student"}


@dataclass(frozen=True)
class Pair:
    """The copula of two factors, given others. It has either Kendall's `tau` or the library's `parameters`."""

    factors: tuple[str, str]
    given: tuple[str, ...]
    family: str
    tau: float | None = None
    dof: float | None = None
    parameters: tuple[float, ...] = ()
    rotation: int = 0

    def __str__(self) -> str:
        condition = f" given {', '.join(self.given)}" if self.given else ""
        return f"the pair {' and '.join(self.factors)}{condition}"


def _library() -> Any:
    try:
        import pyvinecopulib
    except ImportError:
        raise InputError("a vine needs the package pyvinecopulib. Install capmodel with its extra `vines`.") from None
    return pyvinecopulib


@lru_cache(maxsize=4)
def _model(vine: str) -> Any:
    return _library().Vinecop.from_json(vine)


def latent(vine: str, normals: Array) -> Array:
    """Dependent standard normals from independent ones, both (factors, scenarios)."""
    uniforms = _model(vine).inverse_rosenblatt(special.ndtr(normals).T)
    # The library holds its uniforms this far inside the unit interval, but for those that it passes through.
    dependent: Array = special.ndtri(np.clip(uniforms.T, 1e-10, 1 - 1e-10))
    return dependent


def log_density(vine: str, uniforms: Array) -> Array:
    """At `uniforms` (factors, scenarios)."""
    logs: Array = np.log(np.maximum(_model(vine).pdf(uniforms.T), 1e-300))
    return logs


def from_json(text: str, count: int) -> str:
    """A vine saved by pyvinecopulib, whose variables are the `count` factors in their order."""
    library = _library()
    try:
        model = library.Vinecop.from_json(text)
    except (RuntimeError, ValueError, IndexError, TypeError) as error:
        raise InputError(f"is not a vine as pyvinecopulib's `to_file` writes it ({error}). Save it again.") from None
    if model.dim != count:
        raise InputError(f"the vine has {model.dim} variables, but there are {count} factors. Give one for each.")
    if any(family == library.BicopFamily.tll for tree in model.families for family in tree):
        raise InputError("a nonparametric pair keeps its marginals only roughly. Fit the vine with parametric pairs.")
    # The factors' own marginals make them discrete.
    model.var_types = ["c"] * count
    return str(model.to_json())


def from_pairs(pairs: Sequence[Pair], names: Sequence[str]) -> str:
    """Tree k holds the pairs that are given k factors. Trees after the last that is stated are independent."""
    library = _library()
    labels = {name: position + 1 for position, name in enumerate(names)}
    trees: list[list[tuple[int, int, list[int]]]] = [[] for _ in range(1 + max(len(pair.given) for pair in pairs))]
    stated = {}
    for pair in pairs:
        first, second = (labels[name] for name in pair.factors)
        given = [labels[name] for name in pair.given]
        if (first, second) in stated or len({first, second, *given}) < 2 + len(given):
            raise InputError(f"{pair} repeats a factor, or an earlier pair. Give each pair of factors once.")
        trees[len(given)].append((first, second, given))
        stated[first, second] = _pair_copula(pair)
        stated[second, first] = stated[first, second].flip()
    for depth, tree in enumerate(trees):
        if len(tree) != len(names) - 1 - depth:
            raise InputError(
                f"a vine of {len(names)} factors has {len(names) - 1 - depth} pair(s) given {depth} other(s), not "
                f"{len(tree)}. State each, with `type: independent` where there is no dependence."
            )
    try:
        structure = library.RVineStructure.from_trees(len(names), trees)
    except (RuntimeError, ValueError, IndexError) as error:
        raise InputError(
            f"these pairs do not form a regular vine ({str(error).strip()}). The first tree must join all the "
            "factors, and each later pair must join two pairs of the tree before that differ in one factor."
        ) from None
    # The pair in tree t and column e joins the column's own variable to the one in row t.
    matrix = structure.matrix
    copulas = [
        [stated[int(matrix[-1 - edge, edge]), int(matrix[depth, edge])] for edge in range(len(tree))]
        for depth, tree in enumerate(trees)
    ]
    return str(library.Vinecop.from_structure(structure, pair_copulas=copulas).to_json())


def _pair_copula(pair: Pair) -> Any:
    library = _library()
    family = getattr(library.BicopFamily, _FAMILIES.get(pair.family, pair.family))
    try:
        if pair.tau is None:
            parameters = list(pair.parameters)
        elif pair.dof is not None:
            parameters = [np.sin(np.pi * pair.tau / 2), pair.dof]
        else:
            parameters = library.Bicop.from_family(family, pair.rotation).tau_to_parameters(pair.tau)
        shape = (-1, 1) if len(parameters) else (0, 0)
        copula = library.Bicop.from_family(family, pair.rotation, np.array(parameters, dtype=float).reshape(shape))
    except (RuntimeError, ValueError) as error:
        raise InputError(f"{pair}: pyvinecopulib says: {' '.join(str(error).split())}. Correct it.") from None
    # The library takes a tau's size only, and moves a parameter that is out of its range to the edge.
    if pair.tau is not None and abs(copula.tau - pair.tau) > 1e-4:
        raise InputError(
            f"{pair}: the nearest that this copula has to a tau of {pair.tau:g} is {copula.tau:.4g}. A `rotation` "
            "of 90 or 270 makes the tau of a Clayton, Gumbel or Joe pair negative; a Gaussian pair can have any tau."
        )
    return copula
