"""Where to run the heavy model in order to fit a proxy."""

from collections.abc import Mapping
from itertools import combinations, product

import numpy as np

from capmodel.arrays import Array, concatenate, repeat
from capmodel.risks.domain import Domain
from capmodel.risks.joint import sobol_points


def space_filling(domain: Domain, count: int, rng: np.random.Generator, *, sobol: bool = True) -> dict[str, Array]:
    """Points spread evenly over the domain."""
    width = len(domain.factors)
    cube = sobol_points(width, count, rng) if sobol else rng.random((count, width))
    return domain.from_unit(dict(zip(domain.factors, 2 * cube.T - 1, strict=True)))


def percentile_stresses(base: Mapping[str, float], values: Mapping[str, Array], *, pairs: bool) -> dict[str, Array]:
    """The base; each factor alone at each of its values; and each pair at their lowest and highest."""
    parts = [repeat(base)] + [repeat(base, len(each)) | {name: each} for name, each in values.items()]
    for names in combinations(values, 2) if pairs else ():
        corners = np.array(list(product(*({values[name].min(), values[name].max()} for name in names))))
        parts.append(repeat(base, len(corners)) | dict(zip(names, corners.T, strict=True)))
    return concatenate(parts)
