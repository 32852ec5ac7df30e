"""A polynomial in Legendre terms on a scaled domain, and its form in plain monomials."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from math import prod

import numpy as np
from numpy.polynomial import Legendre
from numpy.polynomial import Polynomial as Powers

from capmodel.arrays import Array, Columns, slices
from capmodel.proxies.regression.terms import Term, ordered
from capmodel.risks.domain import Domain

_CHUNK_ENTRIES = 200_000


@dataclass(frozen=True)
class Polynomial:
    """offset + Σ coefficient · term; or, with a log link, offset + exp of that sum."""

    terms: tuple[Term, ...]  # in their order of selection
    coefficients: Array
    log_link: bool = False
    offset: float = 0.0

    def __call__(self, unit: Array) -> Array:
        """At points (factors, points) of the unit box."""
        total = self.predictor(unit)
        return self.offset + (np.exp(np.minimum(total, 700.0)) if self.log_link else total)

    @cached_property
    def _plan(self) -> tuple[Array, Array, list[list[int]], Array]:
        """Each term as a stem times its last factor's polynomial.

        Terms share few stems, so one matrix product and a short sum replace a product for each term.
        """
        degrees = np.max(self.terms, axis=0)
        starts = np.concatenate([[1], 1 + np.cumsum(degrees)])
        stems: dict[tuple[int, ...], int] = {}
        cells = []
        for term in self.terms:
            rows = [int(starts[at]) + degree - 1 for at, degree in enumerate(term) if degree] or [0]
            cells.append((stems.setdefault(tuple(rows[:-1]) or (0,), len(stems)), rows[-1]))
        weights = np.zeros((len(stems), starts[-1]))
        weights[tuple(np.transpose(cells))] = self.coefficients
        return degrees, starts, [list(stem) for stem in stems], weights

    def predictor(self, unit: Array) -> Array:
        degrees, starts, stems, weights = self._plan
        total = np.empty(unit.shape[1])
        for part in slices(len(total), max(1024, _CHUNK_ENTRIES // sum(weights.shape))):
            table = np.empty((starts[-1], part.stop - part.start))
            table[0] = 1.0
            for x, degree, start in zip(unit[:, part], degrees, starts, strict=False):
                previous, current = table[0], x
                for n in range(1, degree + 1):
                    table[start + n - 1] = current
                    if n < degree:
                        previous, current = (current, (2 * n + 1) / (n + 1) * x * current - n / (n + 1) * previous)
            sums = weights @ table
            for row, stem in zip(sums, stems, strict=True):
                for at in stem:
                    row *= table[at]
            total[part] = sums.sum(axis=0)
        return total

    def at(self, domain: Domain, factors: Columns) -> Array:
        return self(domain.unit_rows(factors))

    def rebased(self, base: Array, volume: float) -> "Polynomial":
        """Less its value at the point `base` (factors, 1), and times `volume`."""
        at_base = float(self.predictor(base)[0])
        constant = np.array([not any(term) for term in self.terms])
        if self.log_link and volume > 0:
            coefficients = self.coefficients + constant * np.log(volume)
            return replace(self, coefficients=coefficients, offset=-volume * float(np.exp(at_base)))
        return Polynomial(self.terms, volume * (self.coefficients - constant * at_base))

    def monomials(self, domain: Domain) -> dict[Term, float]:
        """The sum's coefficients on powers of the original factors, less those that are only rounding."""
        expanded = convert(dict(zip(self.terms, self.coefficients, strict=True)), domain, to_monomials=True)
        reach = [max(map(abs, ends)) for ends in domain.ranges.values()]
        smallest = 1e-14 * np.abs(self.coefficients).max()
        return {
            term: value
            for term, value in expanded.items()
            if not any(term)
            or abs(value) * prod(size**degree for size, degree in zip(reach, term, strict=True)) > smallest
        }


def convert(series: Mapping[Term, float], domain: Domain, *, to_monomials: bool) -> dict[Term, float]:
    """The same polynomial in the other basis: monomials of the factors, or Legendre terms of the box."""
    tables: list[list[Array]] = []
    for name, highest in zip(domain.factors, np.max(list(series), axis=0), strict=True):
        centre, radius = domain.centre_and_radius(name)
        ends = [centre - radius, centre + radius]
        if to_monomials:
            tables.append([Legendre.basis(n, domain=ends).convert(kind=Powers).coef for n in range(highest + 1)])
        else:
            tables.append([Powers.basis(n).convert(kind=Legendre, domain=ends).coef for n in range(highest + 1)])
    converted: dict[Term, float] = defaultdict(float)
    for term, coefficient in series.items():
        choices = [[pair for pair in enumerate(table[n]) if pair[1]] for table, n in zip(tables, term, strict=True)]
        for picks in product(*choices):
            converted[tuple(n for n, _ in picks)] += float(coefficient * prod(value for _, value in picks))
    return {term: converted[term] for term in ordered(converted)}
