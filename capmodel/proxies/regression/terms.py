"""Polynomial terms, as tuples of each factor's degree: their limits, names and values."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice, product

import numpy as np
from numpy.polynomial.legendre import legvander

from capmodel.arrays import Array
from capmodel.errors import InputError, suggest

Term = tuple[int, ...]
_DEFAULT_DEGREE = 8
_DEFAULT_INTERACTION = 4


@dataclass(frozen=True)
class TermLimits:
    """Which terms may be used."""

    degrees: tuple[int, ...]
    total: int
    interaction: int
    stated: bool = True  # False if these are defaults, which a fitter may tighten to suit itself

    @classmethod
    def of(
        cls, degrees: Sequence[int | None], total: int | None = None, interaction: int | None = None
    ) -> "TermLimits":
        """With defaults for whatever is None."""
        given = [each for each in degrees if each is not None]
        highest = total if total is not None else max([_DEFAULT_DEGREE, *given])
        by_factor = tuple(highest if each is None else each for each in degrees)
        stated = total is not None or len(given) == len(degrees)
        return cls(by_factor, highest, interaction or (len(degrees) if total else _DEFAULT_INTERACTION), stated)

    def allow(self, term: Term) -> bool:
        within = all(degree <= limit for degree, limit in zip(term, self.degrees, strict=True))
        return within and sum(term) <= self.total and sum(map(bool, term)) <= self.interaction

    def terms(self, most: int) -> list[Term] | None:
        """Every term allowed, the simplest first; None if there are more than `most`."""
        found = list(islice(self._walk(0, self.total, self.interaction), most + 1))
        if len(found) > most:
            return None
        width = len(self.degrees)
        return ordered(tuple(dict(pairs).get(at, 0) for at in range(width)) for pairs in found)

    def _walk(self, start: int, total: int, factors: int) -> Iterator[tuple[tuple[int, int], ...]]:
        yield ()
        for at in range(start, len(self.degrees) if factors and total else 0):
            for degree in range(1, min(self.degrees[at], total) + 1):
                for rest in self._walk(at + 1, total - degree, factors - 1):
                    yield ((at, degree), *rest)

    def tightened(self, most: int) -> list[Term]:
        """The terms up to the highest total degree at which they are no more than `most`, or are linear."""
        lists = (replace(self, total=total).terms(most) for total in range(self.total, 1, -1))
        return next(filter(None, lists), None) or replace(self, total=min(1, self.total)).terms(10**6) or []


def ordered(terms: Iterable[Term]) -> list[Term]:
    return sorted(set(terms), key=lambda term: (sum(term), np.count_nonzero(term), [-each for each in term]))


def closure(terms: Iterable[Term]) -> list[Term]:
    """The terms and all that divide them."""
    return ordered(lower for term in terms for lower in product(*(range(each + 1) for each in term)))


def shifted(term: Term, at: int, by: int) -> Term:
    return (*term[:at], term[at] + by, *term[at + 1 :])


def legendre_name(term: Term, factors: Sequence[str]) -> str:
    return "*".join(f"P{degree}({name})" for name, degree in zip(factors, term, strict=True) if degree) or "1"


def monomial_name(term: Term, factors: Sequence[str]) -> str:
    powers = ((name, degree) for name, degree in zip(factors, term, strict=True) if degree)
    return "*".join(name if degree == 1 else f"{name}^{degree}" for name, degree in powers) or "1"


def parse_term(text: str, factors: Sequence[str]) -> Term:
    """From `rate^2*equity`, `rate**2 * equity` or `1`."""
    term = [0] * len(factors)
    for piece in text.replace("**", "^").split("*"):
        found = re.fullmatch(r"\s*`?(.*?)`?\s*(?:\^\s*(\d\d?))?\s*", piece)
        name = found[1] if found else piece
        if found and name in factors:
            term[factors.index(name)] += int(found[2] or 1)
        elif name != "1":
            raise InputError(f"the term '{text}' uses '{name}', which is not a factor. {suggest(name, factors)}")
    return tuple(term)


class LegendreBasis:
    """Products of Legendre polynomials at points (factors, points) of the unit box."""

    def __init__(self, unit: Array, degrees: Sequence[int], scale: Array | None = None) -> None:
        self._tables = [legvander(row, max(degree, 0)).T for row, degree in zip(unit, degrees, strict=True)]
        self._scale = np.ones(unit.shape[1]) if scale is None else scale

    def rows(self, terms: Sequence[Term], out: Array | None = None) -> Array:
        """(terms, points), each point times its `scale`."""
        out = np.empty((len(terms), len(self._scale))) if out is None else out
        for row, term in zip(out, terms, strict=True):
            parts = [self._tables[at][degree] for at, degree in enumerate(term) if degree]
            np.multiply(self._scale, parts[0] if parts else 1.0, out=row)
            for part in parts[1:]:
                row *= part
        return out
