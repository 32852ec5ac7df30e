"""The credit tables of a matching book: its holdings' ratings, a transition matrix, and each rating's spread."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from capmodel.arrays import Array
from capmodel.errors import InputError, some
from capmodel.files.tables.cells import fold
from capmodel.files.tables.ratings import GOVERNMENT, find_rating, rating_key, rating_rank, sector_key
from capmodel.files.tables.reader import read_table
from capmodel.files.tables.source import Source
from capmodel.files.tables.table import Column, Table
from capmodel.files.tables.unused import optional, warn_of_unused

RATING_LABELS = ("rating", "cqs", "credit_quality_step")
_DEFAULT = ("d", "default", "defaulted", "def")
_WITHDRAWN = ("nr", "wr", "withdrawn", "notrated")
_TOTAL = ("total", "sum")
# Published rows are rounded, and miss their total by a few hundredths of a per cent.
_ROW_TOLERANCE = 0.002
_FLAGS = dict.fromkeys(("true", "yes", "y"), 1.0) | dict.fromkeys(("false", "no", "n", ""), 0.0)


@dataclass(frozen=True)
class Grade:
    """What decides a holding's fundamental spread. Any part may be blank."""

    rating: str
    sector: str
    country: str = ""

    @property
    def government(self) -> bool:
        return sector_key(self.sector) == GOVERNMENT


@dataclass(frozen=True)
class Transitions:
    name: str
    ratings: tuple[str, ...]  # from the best to the worst
    chances: Array  # (ratings, ratings + 1), with default last; each row adds up to 1


@dataclass(frozen=True)
class RatingSpreads:
    """In the order of the ratings asked for."""

    spreads: Array
    factors: Column | None
    loadings: Array


def read_grades(assets: Table) -> list[Grade]:
    def texts(*labels: str) -> list[str]:
        column = assets.find(*labels) or optional(assets, labels[0], "blank")
        return [""] * len(assets) if column is None else column.text()

    grades = [Grade(*each) for each in zip(texts(*RATING_LABELS), texts("sector"), strict=True)]
    if not any(grade.government for grade in grades):
        return grades
    return [
        Grade(grade.rating, grade.sector, country if grade.government else "")
        for grade, country in zip(grades, texts("country"), strict=True)
    ]


def read_linked_shares(table: Table, *, whole: bool) -> Array | None:
    """The `index_linked` column, if there is one: yes, no, or unless `whole`, a share."""
    column = optional(table, "index_linked", "no")
    if column is None:
        return None
    flags = np.array([_FLAGS.get(text.casefold(), np.nan) for text in column.text()])
    shares = np.where(np.isnan(flags), column.parse(), flags)
    valid = np.isin(shares, (0, 1)) if whole else (shares >= 0) & (shares <= 1)
    if not valid.all():
        at = int(valid.argmin())
        wanted = "yes or no" if whole else "yes, no, or the share that is linked, from 0 to 1"
        raise InputError(f"{column.place(at)}: '{column.label}' is '{column.text()[at]}'. Give {wanted}.")
    return shares


def read_transitions(sources: Sequence[Source]) -> Transitions:
    """A row for each rating, in fractions or per cent. Withdrawn ratings are shared out in proportion."""
    table = read_table(sources, ["from", "rating", "AAA", "AA", "A", "BBB", "D", "NR"])
    origin = table.find("from", *RATING_LABELS) or table.columns[0]
    labels = origin.text()
    rows = [at for at, label in enumerate(labels) if fold(label) not in (*_DEFAULT, *_WITHDRAWN)]
    ratings = [labels[at] for at in rows]
    _refuse_repeats(origin.take(np.array(rows, dtype=int)))
    ends, withdrawn = _transition_columns(table, origin, ratings)
    cells = np.column_stack([column.numbers(blank=0.0) for column in (*ends, *withdrawn)])
    if (negative := np.argwhere(cells < 0)).size:
        raise InputError(f"{origin.place(negative[0, 0])}: has a negative chance. Give a matrix, not a generator.")

    sums = cells.sum(axis=1)
    whole = 100.0 if np.median(sums[rows]) > 10 else 1.0
    for at, label in enumerate(labels):
        if at in rows and abs(sums[at] / whole - 1) > _ROW_TOLERANCE:
            raise InputError(
                f"{origin.place(at)}: the chances from {label} add up to {sums[at]:.6g}, not {whole:g}. Check the "
                "row. Withdrawn ratings need a column NR, and the rows must be the ratings at the year's start."
            )
        if at not in rows and cells[at, : len(rows)].any():
            raise InputError(f"{origin.place(at)}: holdings cannot come back from {label}. Remove the row.")
    kept = cells[rows, : len(ends)]
    if (empty := np.flatnonzero(kept.sum(axis=1) == 0)).size:
        raise InputError(f"{origin.place(rows[empty[0]])}: every rating is withdrawn. Remove this rating.")

    ranks = [rating_rank(label) for label in ratings]
    order = list(range(len(rows)))
    if None not in ranks:
        order.sort(key=lambda at: ranks[at] or ())
    chances = (kept / kept.sum(axis=1, keepdims=True))[np.ix_(order, [*order, len(order)])]
    if chances[0, -1] > chances[-1, -1]:
        raise InputError(
            f"{table.name}: {ratings[order[0]]} defaults more often than {ratings[order[-1]]}. List the ratings from "
            "the best to the worst."
        )
    return Transitions(table.name, tuple(ratings[at] for at in order), chances)


def _transition_columns(table: Table, origin: Column, ratings: list[str]) -> tuple[list[Column], list[Column]]:
    """The columns of `ratings` and then of default; and any of withdrawn ratings."""
    keys = [rating_key(label) for label in ratings]
    ends: dict[int, Column] = {}
    withdrawn = []
    for column in (each for each in table.columns if each is not origin):
        label = column.label
        if fold(label) in _WITHDRAWN:
            withdrawn.append(column)
        elif fold(label) in _DEFAULT and len(keys) not in ends:
            ends[len(keys)] = column
        elif rating_key(label) in keys and keys.index(rating_key(label)) not in ends:
            ends[keys.index(rating_key(label))] = column
        elif fold(label) not in _TOTAL and not np.isnan(column.peek()).all():
            raise InputError(
                f"{table.name}: column '{label}' has no row of its own. Give a row and a column for each rating, "
                "a column D for default, and optionally NR for withdrawn ratings."
            )
    if absent := [label for at, label in enumerate([*ratings, "D (default)"]) if at not in ends]:
        raise InputError(f"{table.name}: has no column for {some(absent)}. Label the columns as the rows are.")
    if not ratings:
        raise InputError(f"{table.name}: has no ratings. Give a row for each.")
    return [ends[at] for at in range(len(ends))], withdrawn


def read_rating_spreads(sources: Sequence[Source], ratings: Sequence[str], *, widening: bool) -> RatingSpreads:
    """`ratings` go from the best to the worst. `widening` says that a factor moves the spreads of their holdings."""
    table = read_table(sources, [*RATING_LABELS, "spread", "factor", "loading"])
    labels = table.column(*RATING_LABELS)
    _refuse_repeats(labels)
    found = [find_rating(rating, labels.text()) for rating in ratings]
    if absent := [rating for rating, at in zip(ratings, found, strict=True) if at is None]:
        raise InputError(f"{table.name}: has no row for {some(absent)}. Give each rating of the transition matrix.")
    rows = np.array(found)
    spread, factor = table.column("spread"), optional(table, "factor", "none")
    spreads = spread.numbers()
    require_plausible_spreads(spread, spreads, least=-0.05)
    _warn_of_odd_rows(table, labels.text(), rows, spreads)
    if factor is None and widening:
        raise InputError(
            f"{table.name}: has no column 'factor', though the holdings' spreads move. Those that change rating "
            "would escape all widening. Give each rating's `factor` and `loading`, blank where its spread stays still."
        )
    if factor is None:
        warn_of_unused(table)
        return RatingSpreads(spreads[rows], None, np.zeros(len(rows)))
    loading = table.column("loading")
    loadings, named = loading.numbers(blank=np.nan), np.array(factor.text()) != ""
    if (blank := np.flatnonzero(np.isnan(loadings) & named)).size:
        raise InputError(f"{loading.place(blank[0])}: '{loading.label}' is blank. Give a number.")
    if (idle := np.flatnonzero((np.nan_to_num(loadings) != 0) & ~named)).size:
        raise InputError(f"{loading.place(idle[0])}: has a loading but no factor. Give a factor, or clear it.")
    return RatingSpreads(spreads[rows], factor.take(rows), np.nan_to_num(loadings[rows]))


def _warn_of_odd_rows(table: Table, labels: list[str], rows: Array, spreads: Array) -> None:
    """`rows` are those of the matrix's ratings, from the best to the worst."""
    if others := [label for at, label in enumerate(labels) if at not in rows]:
        table.reading.warn(
            f"{table.name}: the row for {some(others)} is left out, as the transition matrix has no such rating. "
            "Remove it, or add it to the matrix."
        )
    if (falls := np.flatnonzero(np.diff(spreads[rows]) < 0)).size:
        better, worse = labels[rows[falls[0]]], labels[rows[falls[0] + 1]]
        table.reading.warn(
            f"{table.name}: the spread of {worse} is below that of {better}, so a downgrade is a gain. Check both rows."
        )


def require_plausible_spreads(column: Column, spreads: Array, *, least: float = 0.0) -> None:
    """One rating's spread may be a third a year, but most are far less: else these are per cent or basis points."""
    wrong = (spreads < least) | (spreads >= 1)
    if np.median(spreads) > 0.1:
        wrong |= spreads > 0.1
    if wrong.any():
        at = int(wrong.argmax())
        raise InputError(
            f"{column.place(at)}: {spreads[at]:g} is not a plausible '{column.label}'. Write 44 basis points as "
            "0.0044 or 0.44%."
        )


def _refuse_repeats(ratings: Column) -> None:
    keys = [rating_key(text) for text in ratings.text()]
    for at, key in enumerate(keys):
        if not key:
            raise InputError(f"{ratings.place(at)}: the rating is blank. Give every row one.")
        if key in keys[:at]:
            raise InputError(f"{ratings.place(at)}: rating '{ratings.text()[at]}' appears twice. Remove one.")
