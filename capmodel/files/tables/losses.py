"""A table of simulated events or years, as each year's totals and probability.

It knows the period loss tables of the Open Results Data standard (sample, moment and quantile), and those of Oasis's
`pltcalc`, by their columns.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from capmodel.arrays import Array
from capmodel.errors import InputError, located, some, suggest
from capmodel.files.tables.cells import fold
from capmodel.files.tables.long import read_long_table
from capmodel.files.tables.source import Source
from capmodel.files.tables.table import Column, Table, cell_text
from capmodel.formula import CONSTANTS, Formula

WEIGHT_LABELS = ("weight", "weights", "PeriodWeight")
_PERIOD_LABELS = ("Period", "period_no")
# Rows that differ in one of these are versions of the same loss, and cannot be added up. `pltcalc` calls one `type`.
_VERSIONS = ("sampleid", "sampletype", "sidx", "quantile")
# Rows that differ in this are parts of a portfolio.
_SUMMARY = "summaryid"
_LIKE_YEARS = re.compile(r"(sim(ulation|ulated)?|event|loss)?(year|yr|period|trial|simulation|sim)(id|no|number)?")
_LIKE_WEIGHTS = re.compile(r"(event|annual)?(prob|probability|rate|freq|frequency|wt|wgt)|.*weights?")
# Oasis writes a weight to six decimal places.
_WEIGHT_ROUNDING = 5.01e-7


@dataclass(frozen=True)
class LossLayout:
    """What the user has said of a table. The fields are the keys of `risks.tables`."""

    columns: Mapping[str, Formula]
    year: str | None = None
    years: int | None = None
    weights: str | None = None
    where: Mapping[str, Sequence[str]] = field(default_factory=dict)

    @property
    def labels(self) -> list[str]:
        """The file's columns that it names."""
        read = [name for formula in self.columns.values() for name in formula.names]
        return [*read, *self.where, *filter(None, (self.year, self.weights))]


@dataclass(frozen=True)
class YearlyLosses:
    """One entry for each year, with the quiet ones last."""

    columns: dict[str, Array]
    weights: Array  # relative
    labels: Array


def read_yearly_losses(sources: Sequence[Source], layout: LossLayout) -> YearlyLosses:
    named = {*map(fold, layout.labels), *_VERSIONS, _SUMMARY, "type"}

    def is_wanted(label: str) -> bool:
        return fold(label) in named or bool(_LIKE_WEIGHTS.fullmatch(fold(label))) or _may_number_years(label, layout)

    table = read_long_table(sources, layout.labels, is_wanted)
    kept = _selected(table, layout)
    if layout.year is None:
        rows = np.flatnonzero(kept)
        table = table if kept.all() else table.take(rows)
        warn_of_repeated_years(table, "Give it as `year`, with `years`, to add up each year's rows.")
        kept, year_of_row, labels = kept[rows], np.arange(len(rows)), rows + 1
    else:
        year_of_row, labels = _years(table, layout.year)
    quiet = _count_quiet(table, labels, layout)
    columns = {}
    for name, formula in layout.columns.items():
        with located(f"the column '{name}'"):
            columns[name] = np.bincount(year_of_row, _row_values(table, formula, kept), len(labels) + quiet)
    weights = _year_weights(table, layout, year_of_row, labels, quiet)
    unlisted = f", of which {quiet:,} have no row and so no loss" if quiet else ""
    table.reading.note(f"{len(labels) + quiet:,} years{unlisted}")
    return YearlyLosses(columns, weights, np.concatenate([labels, _quiet_labels(labels, quiet)]))


def _may_number_years(label: str, layout: LossLayout) -> bool:
    """Once `year` is given, only a period loss table's own column could be a better one."""
    if layout.year:
        return fold(label) in map(fold, _PERIOD_LABELS)
    return bool(_LIKE_YEARS.fullmatch(fold(label)))


def warn_of_repeated_years(table: Table, remedy: str) -> None:
    """For a table in which each row is taken for a year."""
    for column in table.columns:
        if _LIKE_YEARS.fullmatch(fold(column.label)) and len(pc.unique(column.cells)) < len(table):
            table.reading.warn(
                f"{table.name}: '{column.label}' looks like a year with several rows, but each row is taken for a "
                f"whole year, and years with no row are left out. {remedy}"
            )
            return


def _column(table: Table, label: str) -> Column:
    if (found := table.find(label)) is None:
        raise InputError(f"{table.name}: there is no column '{label}'. {suggest(label, table.reading.columns)}")
    return found


def _distinct(column: Column) -> tuple[Array, list[str]]:
    """Each row's position among the column's distinct values, and those as text. 7, 07 and 7.0 are one value."""
    column.sheet.reading.use(column.name)
    encoded = pc.dictionary_encode(column.cells, null_encoding="encode")
    texts = pa.array([_plainly(cell_text(cell)) for cell in encoded.dictionary.to_pylist()])
    merged = pc.dictionary_encode(texts)
    return merged.indices.to_numpy()[encoded.indices.to_numpy()], merged.dictionary.to_pylist()


def _plainly(text: str) -> str:
    try:
        return text if abs(float(text)) >= 2**53 else cell_text(float(text))
    except ValueError:
        return text


def _selected(table: Table, layout: LossLayout) -> Array:
    """A mask of the rows that `where` keeps. They must be of one sample, and of summaries that were chosen."""
    kept = np.ones(len(table), dtype=bool)
    for label, wanted in layout.where.items():
        positions, values = _distinct(_column(table, label))
        if absent := [each for each in wanted if _plainly(each) not in values]:
            raise InputError(f"{table.name}: no row has {label} {some(absent)}. Choose from: {some(values, 12)}.")
        kept &= np.isin(values, [_plainly(each) for each in wanted])[positions]
    if not kept.any():
        raise InputError(f"{table.name}: no row meets every condition under `where`. Loosen one.")
    if layout.where:
        table.reading.note(f"`where` keeps {kept.sum():,} of the rows")
    # A choice may also be made in the formulas, as in `Loss * (SummaryId == 2)`.
    in_formulas = set.intersection(*({*map(fold, each.names)} for each in layout.columns.values()))
    versions = _versions(table)
    questions = []
    for column in table.columns:
        label = fold(column.label)
        is_open = label in versions or (label == _SUMMARY and label not in map(fold, layout.where))
        if is_open and label not in in_formulas:
            positions, values = _distinct(column)
            found = [values[at] for at in np.flatnonzero(np.bincount(positions[kept]))]
            questions += [_which(table, column.label, found)] if len(found) > 1 else []
    if questions:
        raise InputError("\n".join(questions))
    return kept


def _versions(table: Table) -> Collection[str]:
    """`type` and `quantile` could mean anything outside a period loss table."""
    if table.find("period_no"):
        return (*_VERSIONS, "type")
    return _VERSIONS if table.find("Period") else _VERSIONS[:-1]


def _which(table: Table, label: str, values: Sequence[str]) -> str:
    example = next((each for each in values if not each.startswith("-")), values[0])
    if fold(label) == _SUMMARY:
        fault, hint = "which are summaries of parts of a portfolio", " A list of them adds them up."
    else:
        fault, hint = "which are versions of the same losses, and cannot be added up", ""
    if fold(label) in ("sampleid", "sidx") and "-1" in values:
        hint = " Sample -1 is each event's mean, with no spread about it."
    elif fold(label) in ("sampletype", "type"):
        hint = " Type 1 is the analytical mean, and 2 the samples' mean."
    return (
        f"{table.name}: '{label}' takes the values {some(values, 8)}, {fault}. Say which is meant, as in "
        f"`where: {{{label}: {example}}}`.{hint}"
    )


def _years(table: Table, label: str) -> tuple[Array, Array]:
    """Each row's year, counted from 0, and each year's label: whole numbers if all are, and otherwise text."""
    column = _column(table, label)
    year_of_row, texts = _distinct(column)
    if "" in texts:
        place = column.place(int(np.argmax(year_of_row == texts.index(""))))
        raise InputError(f"{place}: '{column.label}' is blank. Give every row its year.")
    period = table.find(*_PERIOD_LABELS)
    if period is not None and period is not column and not period.cells.equals(column.cells):
        table.reading.warn(
            f"{table.name}: rows are added up by '{column.label}', but a period loss table numbers its simulated years "
            f"in '{period.label}'. Give that as `year`, or list it under `ignore`."
        )
    whole = np.array([bool(re.fullmatch(r"-?\d{1,18}", text)) for text in texts])
    if whole.all():
        return year_of_row, np.array(texts).astype(np.int64)
    if whole.mean() > 0.5:
        odd = int(whole.argmin())
        raise InputError(
            f"{column.place(int(np.argmax(year_of_row == odd)))}: '{column.label}' is '{texts[odd][:40]}', where the "
            "other years are whole numbers. Correct the row, or delete it if it is a total."
        )
    return year_of_row, np.array(texts, dtype=object)


def _count_quiet(table: Table, labels: Array, layout: LossLayout) -> int:
    years = layout.years or len(labels)
    if len(labels) > years:
        found = f"{len(labels):,} distinct years in '{layout.year}'" if layout.year else f"{len(labels):,} rows"
        remedy = "Give the number of years that were simulated" + (
            "" if layout.year else ", and their column as `year`"
        )
        raise InputError(f"{table.name}: has {found}, but `years` is {years:,}. {remedy}.")
    if layout.year and labels.dtype != object and len(labels) < years <= np.ptp(labels):
        table.reading.warn(
            f"{table.name}: '{layout.year}' runs from {labels.min()} to {labels.max()}, but `years` is {years:,}. "
            "Check that it counts every year that was simulated."
        )
    return years - len(labels)


def _quiet_labels(labels: Array, count: int) -> Array:
    """The numbers that the file skips. Years that go by name leave the quiet ones nameless."""
    if labels.dtype == object:
        return np.full(count, "", dtype=object)
    total = len(labels) + count
    first = 1 if labels.min() >= 1 and labels.max() <= total else labels.min()
    return np.setdiff1d(np.arange(first, first + total), labels, assume_unique=True)[:count]


def _row_values(table: Table, formula: Formula, kept: Array) -> Array:
    """The formula's value in each row that is kept, and 0 in the rest."""
    names = [name for name in formula.names if name not in CONSTANTS or name in table.labels]
    inputs = {name: _column(table, name).numbers() for name in names}
    values = formula(inputs or {"": kept})
    values[~kept] = 0.0
    if len(bad := np.flatnonzero(~np.isfinite(values))):
        place = table.columns[0].place(bad[0])
        raise InputError(f"{place}: `{formula.text}` comes to {values[bad[0]]}. Make it finite in every row.")
    return values


def _weight_column(table: Table, layout: LossLayout) -> Column | None:
    if layout.weights:
        return _column(table, layout.weights)
    named = set(map(fold, layout.labels))
    if (found := table.find(*WEIGHT_LABELS)) is not None and fold(found.label) not in named:
        return found
    table.reading.defaults["weights"] = "equal"
    for label in table.labels:
        if _LIKE_WEIGHTS.fullmatch(fold(label)) and fold(label) not in named:
            table.reading.warn(
                f"{table.name}: every year counts equally, and '{label}' is not used. If it holds the years' "
                "probabilities, name it in `weights`; if events' rates, simulate years from them first. Otherwise "
                "list it under `ignore`."
            )
    return None


def row_weights(column: Column) -> Array:
    weights = column.numbers()
    if weights.min() < 0:
        place = column.place(int(weights.argmin()))
        raise InputError(f"{place}: '{column.label}' is {weights.min():g}. A weight cannot be negative.")
    return weights


def _year_weights(table: Table, layout: LossLayout, year_of_row: Array, labels: Array, quiet: int) -> Array:
    column, years = _weight_column(table, layout), len(labels) + quiet
    if column is None:
        return np.ones(years)
    by_row, weights = row_weights(column), np.empty(len(labels))
    weights[year_of_row[::-1]] = by_row[::-1]  # each year's first row
    if len(odd := np.flatnonzero(~np.isclose(by_row, weights[year_of_row], rtol=1e-9, atol=0))):
        year = year_of_row[odd[0]]
        raise InputError(
            f"{column.place(odd[0])}: '{column.label}' is {by_row[odd[0]]:g}, but {weights[year]:g} in an earlier row "
            f"of year {labels[year]}. A weight is for a whole year: give all its rows the same one."
        )
    equal = weights.min() == weights.max()
    if equal and (weights[0] >= 1 or abs(weights[0] - 1 / years) <= _WEIGHT_ROUNDING):
        return np.ones(years)
    if not weights.any():
        raise InputError(f"{table.name}: every weight in '{column.label}' is 0. Give the years' probabilities.")
    if equal and weights.sum() < 1 + _WEIGHT_ROUNDING * len(weights):
        table.reading.warn(
            f"{table.name}: every '{column.label}' is {weights[0]:g}, as for {1 / weights[0]:,.0f} years, but the "
            f"table is taken to have {years:,}. Check `years`."
        )
    return np.append(weights, np.full(quiet, _left_for_quiet(column, weights, quiet) / quiet)) if quiet else weights


def _left_for_quiet(column: Column, weights: Array, quiet: int) -> float:
    """Years with no row have no weight in the file, so they share the probability that the others leave."""
    left = 1 - float(weights.sum())
    if left < 1e-9:
        raise InputError(
            f"{column.sheet.name}: the years' weights in '{column.label}' add up to {weights.sum():.6g}, which leaves "
            f"nothing for the {quiet:,} years with no row. Give probabilities that add up to 1 over all the `years`, "
            "or give each quiet year a row with its weight."
        )
    column.sheet.reading.note(f"the years with no row share a probability of {left:.6g}")
    return left
