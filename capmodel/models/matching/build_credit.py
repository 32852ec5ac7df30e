"""The `matching` model's credit settings and tables to a Credit."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from capmodel.arrays import Array
from capmodel.errors import InputError, Problems, located, some, suggest
from capmodel.files.config.loading import Where
from capmodel.files.config.values import sources
from capmodel.files.tables.credit import (
    RATING_LABELS,
    Grade,
    RatingSpreads,
    Transitions,
    read_grades,
    read_rating_spreads,
    read_transitions,
)
from capmodel.files.tables.fundamental_spreads import FundamentalSpreads, read_fundamental_spreads
from capmodel.files.tables.ratings import GOVERNMENT, find_rating, names_a_government, rating_rank, sector_key
from capmodel.files.tables.table import Table
from capmodel.models.matching.book import Book
from capmodel.models.matching.credit import FIXED, Credit, Migration
from capmodel.models.matching.credit_settings import MigrationSettings, SpreadFile
from capmodel.models.matching.factors import named_factors
from capmodel.models.matching.settings import BookSettings


def build_credit(
    settings: BookSettings, where: Where, assets: Table, book: Book, factors: Sequence[str] | None
) -> Credit:
    stated, migration = settings.fundamental_spread, settings.migration
    graded = isinstance(stated, SpreadFile) or migration or isinstance(settings.pass_through, dict)
    held = read_grades(assets) if graded else [Grade("", "")] * len(assets)
    spreads = _fundamental_spreads(stated, held)
    transitions = read_transitions(sources(migration.transitions)) if migration else None
    if isinstance(settings.pass_through, dict):
        _check_ratings(settings.pass_through, where, spreads, transitions, held)

    # Each grade that is held or can be reached, and where to point if something is wrong with it.
    names = assets.find(*RATING_LABELS) if graded else None
    places: dict[Grade, str] = {}
    for at, grade in enumerate(held):
        places.setdefault(grade, (names or assets.column("asset")).place(at))
    rows = _matrix_rows(places, transitions)
    for grade in [each for each, row in rows.items() if row != FIXED]:
        assert transitions is not None
        for row, rating in enumerate(transitions.ratings):
            reached = replace(grade, rating=rating)
            places.setdefault(reached, f"{transitions.name}: holdings can move to {rating}")
            rows[reached] = row

    problems, tables, shares = Problems(), [], []
    for grade, place in places.items():
        with problems.caught(), located(place):
            tables.append(spreads.of(grade).by_year(len(book.years)))
            shares.append(_pass_through(settings.pass_through, grade))
        if problems.messages and grade == list(dict.fromkeys(held))[-1]:
            break  # the grades that these would reach only repeat their faults
    problems.raise_any()
    if unlisted := dict.fromkeys(f"'{grade.rating}'" for grade in places if spreads.falls_back(grade)):
        assets.reading.warn(
            f"{spreads.name}: does not list {some(unlisted)}, which takes the row with a blank rating. Check the "
            "spelling in both tables, or add a row."
        )

    counted, residual = (np.array(each) for each in zip(*tables, strict=True))
    numbers = {grade: at for at, grade in enumerate(places)}
    credit = Credit(np.array([numbers[grade] for grade in held]), counted, residual, np.array(shares))
    if migration is None or transitions is None:
        return credit
    moving = np.array([rows[grade] != FIXED for grade in held])
    _say_what_migrates(assets, held, moving)
    moved = np.array([bool(name) for name in book.asset_factors]) & (book.loadings != 0)
    by_rating = read_rating_spreads(
        sources(migration.spreads), transitions.ratings, widening=bool((moved & moving).any())
    )
    return replace(credit, migration=_migration(migration, where, transitions, by_rating, numbers, rows, factors))


def _say_what_migrates(assets: Table, held: Sequence[Grade], moving: Array) -> None:
    """Only a sector that is just `government`, or a plain synonym, keeps its rating."""
    assets.reading.note(f"{moving.sum():,} holding(s) migrate; {(~moving).sum():,} government bond(s) do not")
    doubtful = dict.fromkeys(
        f"'{grade.sector}'" for grade in held if not grade.government and names_a_government(grade.sector)
    )
    if doubtful and moving.all():
        assets.reading.warn(
            f"{assets.name}: holdings of the sector {some(doubtful)} migrate and default, as companies' bonds do. "
            "Give the sector `government` to those that should not."
        )


def _fundamental_spreads(stated: float | SpreadFile | None, held: Sequence[Grade]) -> FundamentalSpreads:
    if not isinstance(stated, SpreadFile):
        return FundamentalSpreads.flat(stated or 0.0)
    governments = any(grade.government for grade in held)
    return read_fundamental_spreads(stated.source(), stated.currency, governments=governments)


def _matrix_rows(places: Mapping[Grade, str], transitions: Transitions | None) -> dict[Grade, int]:
    rows, problems = dict.fromkeys(places, FIXED), Problems()
    for grade, place in places.items():
        if transitions is None or grade.government:
            continue
        row = find_rating(grade.rating, transitions.ratings)
        if row is not None:
            rows[grade] = row
            continue
        fault = f"'{grade.rating}' is not a rating" if grade.rating else "needs a `rating` that is"
        problems.messages.append(
            f"{place}: {fault} in {transitions.name}, which has {some(transitions.ratings, 25)}. Give one of those, "
            "or the `sector` government to a bond that does not migrate."
        )
    problems.raise_any()
    return rows


def _check_ratings(
    shares: Mapping[str, float],
    where: Where,
    spreads: FundamentalSpreads,
    transitions: Transitions | None,
    held: Sequence[Grade],
) -> None:
    """A key of `pass_through` that nothing could match is likely a misspelling."""
    known = [grade.rating for grade in held] + [rating for each in spreads.sectors.values() for rating in each]
    known += transitions.ratings if transitions else ()
    for label in shares:
        if sector_key(label) != GOVERNMENT and rating_rank(label) is None and find_rating(label, known) is None:
            remedy = suggest(label, [*filter(None, known), GOVERNMENT])
            raise InputError(f"{where('model', 'pass_through', label)}: is not a rating. {remedy}")


def _pass_through(shares: float | Mapping[str, float] | None, grade: Grade) -> float:
    if not isinstance(shares, Mapping):
        return shares or 0.0
    labels = list(shares)
    if grade.government and (own := [label for label in labels if sector_key(label) == GOVERNMENT]):
        return shares[own[0]]
    at = find_rating(grade.rating, labels)
    if at is None and not grade.rating and not grade.government:
        raise InputError("has no rating, which `pass_through` by rating needs. Give a `rating`.")
    if at is None:
        raise InputError(f"`pass_through` has no share for '{grade.rating or GOVERNMENT}'. Add one.")
    return shares[labels[at]]


def _migration(
    settings: MigrationSettings,
    where: Where,
    transitions: Transitions,
    spreads: RatingSpreads,
    numbers: Mapping[Grade, int],
    rows: Mapping[Grade, int],
    factors: Sequence[str] | None,
) -> Migration:
    if factors is not None and settings.factor not in factors:
        place = where("model", "migration", "factor")
        raise InputError(f"{place}: '{settings.factor}' is not a risk factor. {suggest(settings.factor, factors)}")
    destinations: Array = np.zeros((len(numbers), len(transitions.ratings)), dtype=np.int64)
    for grade, number in numbers.items():
        if rows[grade] != FIXED:
            destinations[number] = [numbers[replace(grade, rating=rating)] for rating in transitions.ratings]
    return Migration(
        factor=settings.factor,
        correlation=settings.correlation,
        recovery=settings.recovery,
        transitions=transitions.chances,
        spreads=spreads.spreads,
        spread_factors=named_factors(spreads.factors, factors) or (None,) * len(transitions.ratings),
        loadings=spreads.loadings,
        ratings=np.array([rows[grade] for grade in numbers]),
        destinations=destinations,
    )
