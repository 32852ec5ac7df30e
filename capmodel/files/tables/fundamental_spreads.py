"""Fundamental spreads by rating, sector and term: a table of the firm's, or EIOPA's workbook as published."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from capmodel.arrays import Array
from capmodel.errors import InputError, some, suggest
from capmodel.files.tables.cells import fold
from capmodel.files.tables.credit import RATING_LABELS, Grade, require_plausible_spreads
from capmodel.files.tables.grid import read_grid
from capmodel.files.tables.packing import open_content
from capmodel.files.tables.ratings import GOVERNMENT, find_rating, rating_key, sector_key
from capmodel.files.tables.reader import read_table
from capmodel.files.tables.source import Source
from capmodel.files.tables.table import Column, Table, cell_text
from capmodel.files.tables.unused import optional, warn_of_unused
from capmodel.files.tables.years import year_number

# The share of a defaulted cash flow that is lost: the published figures assume a recovery of 30%.
_LOSS_GIVEN_DEFAULT = 0.7
# Spreads are printed to the basis point.
_ROUNDING = 1e-4
# The spread that a chance of default implies is not quite the published one, and can pass the whole at the worst grade.
_IMPLIED_SLACK = 2.0
_SPREAD_LABELS = ("fundamental_spread", "fs", "spread")
_TERM_LABELS = ("term", "maturity", "year")
_EIOPA_SECTORS = ("Financial", "Non-financial")
_EIOPA_BLOCKS = (
    "Probability of default(probability)",
    "Probability of default(percentages)",
    "Fundamental spread(percentages)",
    "Cost of downgrade(percentages)",
)
_EIOPA_GOVERNMENTS = "FS_Govts"
_Cells = dict[int, list[Any]]  # a sheet's rows, by their numbers


@dataclass(frozen=True)
class Terms:
    """One grade's figures at rising terms. Both are yearly rates, linear between the terms and flat beyond them."""

    terms: Array
    default_force: Array  # a cash flow at term t counts times exp(−force · t)
    residual: Array  # the rest of the fundamental spread

    def by_year(self, horizon: int) -> tuple[Array, Array]:
        """For years 1 to `horizon`: the share of a cash flow that counts, and the residual spread."""
        years = np.arange(1, horizon + 1)
        counted = np.exp(-years * np.interp(years, self.terms, self.default_force))
        return np.maximum(counted, 1 - _LOSS_GIVEN_DEFAULT), np.interp(years, self.terms, self.residual)


@dataclass(frozen=True)
class FundamentalSpreads:
    name: str
    sectors: dict[str, dict[str, Terms]]  # by sector and rating, as they are written; a blank rating stands for any
    countries: dict[str, Terms] | None = None  # governments' bonds, where they go by country

    @classmethod
    def flat(cls, spread: float) -> "FundamentalSpreads":
        return cls("", {"": {"": Terms(np.ones(1), np.zeros(1), np.array([spread]))}})

    def of(self, grade: Grade) -> Terms:
        if grade.government and self.countries is not None:
            return self._of_country(grade.country, self.countries)
        ratings = self._of_sector(grade)
        labels = list(ratings)
        at = find_rating(grade.rating, labels)
        if at is not None or "" in ratings:
            return ratings["" if at is None else labels[at]]
        if not grade.rating:
            raise InputError(f"has no rating, which {self.name} needs. Give a `rating`, such as {labels[0]}.")
        raise InputError(
            f"'{grade.rating}' is not a rating in {self.name}, which has {some(labels, 25)}. AAA to CCC stand for "
            "credit quality steps 0 to 6."
        )

    def falls_back(self, grade: Grade) -> bool:
        """Whether a rating takes the blank one's row, in a sector that lists others."""
        if not grade.rating or (grade.government and self.countries is not None):
            return False
        labels = list(self._of_sector(grade))
        return any(labels) and find_rating(grade.rating, labels) is None

    def _of_sector(self, grade: Grade) -> dict[str, Terms]:
        sectors = {sector_key(sector): ratings for sector, ratings in self.sectors.items()}
        ratings = sectors.get("" if list(sectors) == [""] else sector_key(grade.sector))
        if ratings is None:
            choices = [*filter(None, self.sectors), *([] if self.countries is None else [GOVERNMENT])]
            if not grade.sector:
                raise InputError(f"has no sector, which {self.name} needs. Give a `sector` of {some(choices)}.")
            raise InputError(f"{self.name} has no sector '{grade.sector}'. {suggest(grade.sector, choices)}")
        return ratings

    def _of_country(self, country: str, countries: dict[str, Terms]) -> Terms:
        code = "UK" if country.upper() == "GB" else country.upper()
        if code not in countries:
            fault = f"has no government spread for '{country}'" if country else "needs a government bond's `country`"
            raise InputError(f"{self.name} {fault}. Choose from {some(countries, 60)}.")
        return countries[code]


def read_fundamental_spreads(source: Source, currency: str | None, *, governments: bool) -> FundamentalSpreads:
    """`currency` names a sheet of EIOPA's workbook. Its sheet of `governments` is read only if they are wanted."""
    workbook = open_content(source).kind == "workbook"
    if currency and not workbook:
        raise InputError(f"{source.file}: is not a workbook, and `currency` is for EIOPA's. Remove the key.")
    if currency and source.sheet:
        raise InputError(f"{source.file}: `currency` names the sheet. Remove `sheet`.")
    if workbook and (sheet := currency or source.sheet):
        name, cells = _read_sheet(replace(source, sheet=sheet))
        if currency or _find(cells, f"{_EIOPA_SECTORS[0]}. {_EIOPA_BLOCKS[0]}"):
            sectors = {sector: _eiopa_sector(cells, name, sector) for sector in _EIOPA_SECTORS}
            return FundamentalSpreads(name, sectors, _eiopa_governments(source) if governments else {})
    try:
        table = read_table(source, [*RATING_LABELS, "sector", *_TERM_LABELS, *_SPREAD_LABELS])
        table.column(*_SPREAD_LABELS)
    except InputError as error:
        if not workbook:
            raise
        raise InputError(f"{error} For EIOPA's workbook, set `currency`, such as GBP.") from None
    return _own_table(table)


def _own_table(table: Table) -> FundamentalSpreads:
    spread = table.column(*_SPREAD_LABELS)
    spreads, terms = spread.numbers(), _terms(table)
    require_plausible_spreads(spread, spreads)
    forces, default_spreads = _defaults(table, terms, spreads)
    downgrade = _optional_spreads(table, "downgrade_cost")
    residuals = np.maximum(spreads - default_spreads, 0.0 if downgrade is None else downgrade)

    sectors, ratings = _spelt_alike(table, ["sector"], sector_key), _spelt_alike(table, RATING_LABELS, rating_key)
    members: dict[tuple[str, str], list[int]] = defaultdict(list)
    for at, grade in enumerate(zip(sectors, ratings, strict=True)):
        if terms[at] in terms[members[grade]]:
            raise InputError(f"{spread.place(at)}: repeats an earlier row's rating, sector and term. Remove one.")
        members[grade].append(at)
    found: dict[str, dict[str, Terms]] = defaultdict(dict)
    for (sector, rating), rows in members.items():
        rows.sort(key=lambda at: terms[at])
        found[sector][rating] = Terms(terms[rows], forces[rows], residuals[rows])
    warn_of_unused(table)
    return FundamentalSpreads(table.name, dict(found))


def _spelt_alike(table: Table, labels: Sequence[str], key: Callable[[str], str]) -> list[str]:
    """A column's texts, each as it is first spelt. Blanks if there is no such column."""
    column = table.find(*labels) or optional(table, labels[0], "any")
    first: dict[str, str] = {}
    return [""] * len(table) if column is None else [first.setdefault(key(text), text) for text in column.text()]


def _terms(table: Table) -> Array:
    column = table.find(*_TERM_LABELS) or optional(table, "term", "any")
    if column is None:
        return np.ones(len(table))
    worded = np.array([year_number(text) for text in column.text()])
    parsed = column.parse()
    terms = np.where(np.isnan(parsed), worded, parsed)
    if (bad := np.flatnonzero(~((terms > 0) & (terms <= 200)))).size:
        raise InputError(f"{column.place(bad[0])}: '{column.text()[bad[0]]}' is not a term. Give years, above 0.")
    return terms


def _optional_spreads(table: Table, label: str) -> Array | None:
    column = optional(table, label, "none")
    if column is None:
        return None
    spreads = column.numbers(blank=0.0)
    require_plausible_spreads(column, spreads)
    return spreads


def _defaults(table: Table, terms: Array, whole: Array) -> tuple[Array, Array]:
    """The force with which defaults cut cash flows, and the part of the `whole` spread that this takes."""
    spreads, column = _optional_spreads(table, "default_spread"), optional(table, "default_probability", "none")
    if spreads is not None:
        _require_within(table.column("default_spread"), spreads, whole, 1.0)
    if column is None:
        spreads = np.zeros(len(table)) if spreads is None else spreads
        return np.log1p(spreads), spreads
    chances = column.numbers(blank=0.0)
    if (bad := np.flatnonzero((chances < 0) | (chances > 1))).size:
        raise InputError(f"{column.place(bad[0])}: '{column.label}' must be from 0 to 1. Write 2% as 0.02 or 2%.")
    forces = _default_force(chances, terms)
    _require_within(column, np.expm1(forces), whole, _IMPLIED_SLACK)
    return forces, np.expm1(forces) if spreads is None else spreads


def _require_within(column: Column, parts: Array, whole: Array, slack: float) -> None:
    """A default part above the whole spread is in another unit, or the whole is only the residual."""
    if (over := np.flatnonzero(parts > slack * whole + _ROUNDING)).size:
        raise InputError(
            f"{column.place(over[0])}: '{column.label}' takes {parts[over[0]]:.2%} a year, more than the whole "
            f"fundamental spread of {whole[over[0]]:.2%}. Give the whole spread, and write 0.06% as 0.0006 or 0.06%."
        )


def _default_force(chances: Array, terms: Array) -> Array:
    """From the cumulative chance of default by each term."""
    forces: Array = -np.log1p(-_LOSS_GIVEN_DEFAULT * chances) / terms
    return forces


def _read_sheet(source: Source) -> tuple[str, _Cells]:
    grid = read_grid(open_content(source))
    return grid.name, dict(grid.rows_from(0))


def _find(cells: _Cells, title: str) -> tuple[int, int] | None:
    """The row's number and the column's position."""
    for number, row in cells.items():
        for position, cell in enumerate(row):
            if isinstance(cell, str) and cell and fold(cell) == fold(title):
                return number, position
    return None


def _is_number(cell: object) -> bool:
    return isinstance(cell, int | float) and not isinstance(cell, bool)


def _eiopa_block(cells: _Cells, name: str, title: str) -> Array:
    """(terms, 8): the term, then the figure for each credit quality step. A row of the steps stands under the title."""
    top, left = _find(cells, title) or (0, 0)
    steps = [str(step) for step in range(7)]
    heads = [at for at in range(top + 1, top + 6) if list(map(cell_text, cells.get(at, [])[left : left + 7])) == steps]
    if not left or not heads:
        raise InputError(f"{name}: has no table headed '{title}'. Give EIOPA's PD_CoD workbook as it is published.")
    rows: list[list[Any]] = []
    number = heads[0] + 1
    while number in cells and _is_number(cells[number][left - 1]):
        row = cells[number][left - 1 : left + 7]
        if row[0] != len(rows) + 1 or not all(_is_number(cell) and cell >= 0 for cell in row):
            raise InputError(
                f"{name}, row {number}: '{title}' needs term {len(rows) + 1} and a number for each step. Give the "
                "workbook as it is published."
            )
        rows.append(row)
        number += 1
    if not rows:
        raise InputError(f"{name}, row {number}: '{title}' has no figures. Give the workbook as it is published.")
    return np.array(rows, dtype=float)


def _eiopa_sector(cells: _Cells, name: str, sector: str) -> dict[str, Terms]:
    """The residual is the greater of the cost of downgrade and the spread less its default part, as the sheet says."""
    blocks = [_eiopa_block(cells, name, f"{sector}. {title}") for title in _EIOPA_BLOCKS]
    if len({len(block) for block in blocks}) > 1:
        raise InputError(f"{name}: the {sector} tables differ in length. Give the workbook as it is published.")
    terms = blocks[0][:, 0]
    chances, default_spreads, spreads, downgrade = (block[:, 1:].T for block in blocks)
    residuals = np.maximum(spreads - default_spreads, downgrade) / 100
    return {str(step): Terms(terms, _default_force(chances[step], terms), residuals[step]) for step in range(7)}


def _eiopa_governments(source: Source) -> dict[str, Terms]:
    """No chance of default is published for these, so the whole spread is residual. Some countries have n/a."""
    name, cells = _read_sheet(Source(source.file, sheet=_EIOPA_GOVERNMENTS))
    top, left = _find(cells, "Country") or (0, 0)
    terms = [cell for cell in cells.get(top + 1, [])[left + 1 :] if _is_number(cell)]
    if not top or not terms:
        raise InputError(f"{name}: has no table of countries by term. Give the workbook as it is published.")
    countries = {}
    for number, row in cells.items():
        spreads = row[left + 1 : left + 1 + len(terms)]
        if number > top + 1 and all(map(_is_number, spreads)):
            residuals = np.maximum(spreads, 0.0) / 100
            countries[cell_text(row[left]).upper()] = Terms(np.array(terms), np.zeros(len(terms)), residuals)
    return countries
