"""Where to run the heavy model in order to fit a proxy."""

from collections.abc import Mapping, Sequence
from itertools import combinations, product

import numpy as np
from numpy.polynomial.chebyshev import chebpts1
from numpy.polynomial.legendre import leggauss

from capmodel.arrays import Array, concatenate, repeat
from capmodel.proxies.regression.terms import Term, closure
from capmodel.risks.domain import Domain
from capmodel.risks.joint import sobol_points


def space_filling(domain: Domain, count: int, rng: np.random.Generator, *, sobol: bool = True) -> dict[str, Array]:
    """Points spread evenly over the domain."""
    width = len(domain.factors)
    cube = sobol_points(width, count, rng) if sobol else rng.random((count, width))
    return domain.from_unit(dict(zip(domain.factors, 2 * cube.T - 1, strict=True)))


def interpolation_nodes(domain: Domain, terms: Sequence[Term], family: str) -> dict[str, Array]:
    """One point for each term and each of its divisors, through which exactly one polynomial passes.

    A term of degree n in a factor takes that factor's n-th node. Nodes are in Leja order, the middle
    first and each next as far as can be from those before, so that low cross terms get spread points.
    """
    degrees = np.array(closure(terms)).T
    unit = {}
    for name, row in zip(domain.factors, degrees, strict=True):
        count = int(row.max()) + 1
        nodes = (chebpts1(count) if family == "chebyshev" else leggauss(count)[0]).tolist()
        order = [min(nodes, key=abs)]
        while len(order) < count:
            order.append(max(nodes, key=lambda node: abs(np.prod(np.subtract(node, order)))))
        unit[name] = np.array(order)[row]
    return domain.from_unit(unit)


def percentile_stresses(base: Mapping[str, float], values: Mapping[str, Array], *, pairs: bool) -> dict[str, Array]:
    """The base; each factor alone at each of its values; and each pair at their lowest and highest."""
    parts = [repeat(base)] + [repeat(base, len(each)) | {name: each} for name, each in values.items()]
    for names in combinations(values, 2) if pairs else ():
        corners = np.array(list(product(*({values[name].min(), values[name].max()} for name in names))))
        parts.append(repeat(base, len(corners)) | dict(zip(names, corners.T, strict=True)))
    return concatenate(parts)
