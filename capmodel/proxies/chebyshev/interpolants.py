"""Chebyshev proxies for the entries of a matching programme, each with a measured error bound.

Source: Crispin (2023), Error propagation and attribution in simulation-based capital models, section 5.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebpts2, chebvander

from capmodel.arrays import Array, Columns, length, repeat, slices, take
from capmodel.errors import InputError, some
from capmodel.models.matching.programme import Programme
from capmodel.risks.domain import Domain

MAX_NODES = 20_000
# Interpolation error peaks near the extrema of the next Chebyshev polynomial. The test grid holds
# those, and this many times as many points on each axis, by the number of factors.
_TEST_DENSITY = {1: 25, 2: 4}
_ROUNDING = 1e-14


@dataclass(frozen=True)
class EntryGroup:
    """The entries that share their factors and their number of points."""

    factors: tuple[str, ...]
    points: int
    entries: Array  # (entries,) positions in the flat data
    coefficients: Array  # (points ** factors, entries)

    def __call__(self, unit: Columns, count: int) -> Array:
        return _tensor_basis([unit[name] for name in self.factors], self.points, count) @ self.coefficients

    def term_names(self) -> list[str]:
        return [
            "*".join(f"T{degree}({name})" for name, degree in zip(self.factors, degrees, strict=True) if degree) or "1"
            for degrees in product(range(self.points), repeat=len(self.factors))
        ]


@dataclass(frozen=True)
class DataProxy:
    """Every entry's polynomial, and the largest error measured for it anywhere in the domain."""

    domain: Domain
    groups: tuple[EntryGroup, ...]
    errors: Array  # (entries,)

    @property
    def points(self) -> Array:
        points = np.zeros(len(self.errors), dtype=np.int64)
        for group in self.groups:
            points[group.entries] = group.points
        return points

    def chunks(self, factors: Columns, size: int) -> Iterator[Array]:
        """Proxy data, `size` scenarios at a time. Beyond the domain, factors are held at its edge."""
        unit = {name: np.clip(values, -1, 1) for name, values in self.domain.to_unit(factors).items()}
        placed = np.argsort(np.concatenate([group.entries for group in self.groups]))
        # Enough scenarios for each matrix product to be worth reading the coefficients.
        for rows in slices(length(factors), max(size, 64)):
            part, count = take(unit, rows), rows.stop - rows.start
            values = [group(part, count) for group in self.groups]
            for few in slices(count, size):
                yield np.concatenate([each[few] for each in values], axis=1).take(placed, axis=1)

    def data(self, factors: Columns) -> Array:
        return np.concatenate(list(self.chunks(factors, length(factors))))


def fit_data_proxy(
    programme: Programme, domain: Domain, base: Mapping[str, float], points: Array, earlier: DataProxy | None = None
) -> tuple[DataProxy, int]:
    """Interpolate each entry at its number of `points`. Also returns the scenarios of data that it took.

    Groups of an `earlier` proxy are kept for the entries whose points have not changed.
    """
    groups, errors, runs = [], np.zeros(programme.layout.entries), 0
    same = np.zeros(len(points), dtype=bool) if earlier is None else earlier.points == points
    if earlier is not None:
        errors[same] = earlier.errors[same]
        for group in earlier.groups:
            if (kept := same[group.entries]).any():
                groups.append(EntryGroup(group.factors, group.points, group.entries[kept], group.coefficients[:, kept]))
    for factors, members in programme.dependence().items():
        for count in np.unique(points[members[~same[members]]]).tolist():
            entries = members[(points[members] == count) & ~same[members]]

            def exact(unit: Columns, size: int, entries: Array = entries) -> Iterator[Array]:
                scenarios = repeat(base, size) | domain.from_unit(unit)
                return (chunk[:, entries] for chunk in programme.chunks(scenarios))

            group, errors[entries], used = _fit_group(exact, factors, count, entries)
            groups.append(group)
            runs += used
    return DataProxy(domain, tuple(groups), errors), runs


def _fit_group(
    exact: Callable[[Columns, int], Iterator[Array]], factors: tuple[str, ...], points: int, entries: Array
) -> tuple[EntryGroup, Array, int]:
    nodes = points ** len(factors)
    if nodes > MAX_NODES:
        raise InputError(
            f"{points} points on each of {some(factors)} make {nodes:,} nodes, over the limit of {MAX_NODES:,}. "
            "Use fewer points, or a regression or `screen` proxy."
        )
    values = np.concatenate(list(exact(_grid(factors, chebpts1(points)), nodes)))
    coefficients = values.reshape(*[points] * len(factors), -1)
    to_series = np.linalg.inv(chebvander(chebpts1(points), points - 1))
    for axis in range(len(factors)):
        coefficients = np.moveaxis(np.tensordot(to_series, coefficients, (1, axis)), 0, axis)
    group = EntryGroup(factors, points, entries, np.ascontiguousarray(coefficients.reshape(nodes, -1)))

    axis_points = chebpts2(_TEST_DENSITY.get(len(factors), 2) * points + 1)
    tests, size = _grid(factors, axis_points), len(axis_points) ** len(factors)
    errors = np.zeros(len(entries))
    for rows in slices(size, 256):
        unit, count = take(tests, rows), rows.stop - rows.start
        miss = np.concatenate(list(exact(unit, count))) - group(unit, count)
        errors = np.maximum(errors, np.abs(miss).max(axis=0))
    if not np.isfinite(errors).all():
        raise InputError(f"the matching data overflows within the domain of {some(factors)}. Narrow `domain`.")
    if factors:
        errors += _ROUNDING * np.abs(values).max(axis=0)
    return group, errors, nodes + size


def _grid(factors: tuple[str, ...], axis: Array) -> dict[str, Array]:
    meshes = np.meshgrid(*[axis] * len(factors), indexing="ij")
    return {name: mesh.ravel() for name, mesh in zip(factors, meshes, strict=True)}


def _tensor_basis(axes: list[Array], points: int, count: int) -> Array:
    basis = np.ones((1, count))
    for values in axes:
        basis = (basis[:, None, :] * chebvander(values, points - 1).T).reshape(-1, count)
    return basis.T


def worst_overshoot(proxy: DataProxy, programme: Programme, scenarios: Columns) -> tuple[int, float]:
    """The entry whose error most exceeds its bound in these scenarios, and by what factor.

    With every factor moving at once, this exposes a dependence that was not declared.
    """
    ratios = np.zeros(len(proxy.errors))
    for rows in slices(length(scenarios), 16):
        part = take(scenarios, rows)
        exact = programme.data(part)
        allowed = proxy.errors + 100 * _ROUNDING * np.abs(exact) + 1e-300
        ratios = np.maximum(ratios, (np.abs(exact - proxy.data(part)) / allowed).max(axis=0))
    return int(ratios.argmax()), float(ratios.max())
