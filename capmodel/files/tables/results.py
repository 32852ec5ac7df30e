"""Heavy results as a firm's own system returns them: rows of scenario and loss, or own funds, in any order."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from capmodel.arrays import STANDARD_ERROR, Array, Columns
from capmodel.errors import InputError, some
from capmodel.files.tables.cells import currencies, fold, readings
from capmodel.files.tables.packing import open_content
from capmodel.files.tables.reader import read_content
from capmodel.files.tables.resaved import is_dash, may_be_cut_off, refuse_rounded_ids, require_decimal_mark
from capmodel.files.tables.scenarios import ID_LABELS
from capmodel.files.tables.source import Source
from capmodel.files.tables.table import Column, Table

# Two results for one scenario agree if they differ by no more than this, relatively.
_AGREEMENT = 1e-9
# Ids from here up are too large to be in a column by chance.
_LARGE_IDS = 10**9
# A repeated factor may be out by this share of its standard deviation, which moves a linear model's SCR by under 1%.
_ECHO_SLACK = 0.02


@dataclass(frozen=True)
class ResultsLayout:
    """What a file of results holds."""

    total: str = "loss"  # or own_funds
    components: tuple[str, ...] = ()
    products: tuple[str, ...] = ()  # each has a row of its own, and a scenario's rows add up


@dataclass(frozen=True)
class ReturnedRow:
    values: tuple[float, ...]  # the total, then each component
    file: Path
    place: str
    standard_error: float = np.nan  # of the total, if the row gives one


class ReturnedResults:
    """Good rows by scenario id, gathered from any number of files, and what was wrong with the rest."""

    def __init__(self, layout: ResultsLayout, *, by_hand: bool = False) -> None:
        """Files that come `by_hand` may have been through a spreadsheet, or be only half copied."""
        self.layout, self._by_hand = layout, by_hand
        self.currencies: dict[Path, str] = {}  # of the files that name one
        self.cut_off: list[str] = []  # a sentence on each last row that is held back
        self.good: dict[int, ReturnedRow] = {}
        self.faults: dict[int, str] = {}
        self.failed: set[int] = set()  # of the faults, those that say so, as #N/A does and a blank does not
        self.conflicts: dict[int, str] = {}
        self.strangers: dict[str, list[int | str]] = {}  # by file, the ids that were not asked for
        self.tables: list[tuple[Table, list[int | None]]] = []
        self._by_product: dict[int, dict[str, ReturnedRow]] = {}

    def read(self, source: Source, asked: Collection[int], *, answers_all: bool = False) -> None:
        """A file that `answers_all` of `asked` and has too few rows may have been cut off, as by a full disk."""
        total, components = self.layout.total, self.layout.components
        content = open_content(source)
        table = read_content(content, [*ID_LABELS, total, *components])
        doubted = self._by_hand or (answers_all and len(table) < len(asked))
        if doubted and may_be_cut_off(content, table, (total, *components, STANDARD_ERROR)):
            self.cut_off.append(
                f"{table.columns[0].place(len(table) - 1)}: the file ends here with no line end, so this row may be "
                "cut off, and is held back. Copy the whole file; or, if it is whole, add a line end."
            )
            table = table.take(np.arange(len(table) - 1))
            if not len(table):
                return
        id_column = _id_column(table, asked, (total, *components, STANDARD_ERROR))
        ids = [_whole_number(text) for text in id_column.text()]
        refuse_rounded_ids(id_column, ids, asked)
        self.tables.append((table, ids))
        if strangers := [each or text for each, text in zip(ids, id_column.text(), strict=True) if each not in asked]:
            self.strangers[table.name] = strangers
        wanted = {at: each for at, each in enumerate(ids) if each is not None and each in asked}
        if not wanted:
            return
        products = self._products(table, wanted)
        labels = [total] if products else [total, *components]
        summed = len(labels) > 1 and table.find(total) is None
        if not summed:
            self._require_total(table)
        columns = [table.column(label) for label in labels[summed:]]
        if self._by_hand:
            require_decimal_mark(columns)
            self._note_currency(source.file, table, columns)
        values = np.column_stack([column.parse() for column in columns])
        if not products:
            _refuse_rows_by_product(table, wanted, values[:, 0])
        errors, bad_errors = _standard_errors(table)
        for position, scenario in wanted.items():
            row, place, error = values[position].tolist(), id_column.place(position), errors[position]
            if bad := [column for column, value in zip(columns, row, strict=True) if not self._valid(value)]:
                text = bad[0].take(np.array([position])).text()[0]
                self.faults[scenario] = f"{place}: '{bad[0].label}' of scenario {scenario} is '{text}', not a number."
                if is_dash(text):
                    self.faults[scenario] += " A spreadsheet shows zero as a dash. Write 0, or #N/A if the run failed."
                elif text:
                    self.failed.add(scenario)
            elif position in bad_errors:
                self.faults[scenario] = (
                    f"{place}: the standard error of scenario {scenario} is '{bad_errors[position]}'. Give a number "
                    "that is 0 or more, or leave it blank."
                )
            elif products:
                self._add_product(scenario, products[position], ReturnedRow(tuple(row), source.file, place, error))
            else:
                self._add(scenario, ReturnedRow((sum(row), *row) if summed else tuple(row), source.file, place, error))

    def _note_currency(self, file: Path, table: Table, amounts: Sequence[Column]) -> None:
        columns = [*amounts, *filter(None, [table.find("currency", "ccy")])]
        named = currencies(text for column in columns for text in column.text())
        if len(named) > 1:
            raise InputError(f"{table.name}: mixes {' and '.join(named)}, and nothing is converted. Give one currency.")
        if named:
            self.currencies[file] = named[0]

    def _valid(self, value: float) -> bool:
        """The firm may lose without limit, but not gain."""
        return value > -np.inf if self.layout.total == "loss" else value < np.inf

    def _require_total(self, table: Table) -> None:
        other = "own_funds" if self.layout.total == "loss" else "loss"
        if table.find(self.layout.total) is None and table.find(other):
            raise InputError(
                f"{table.name}: has a column '{other}' and no '{self.layout.total}'. Set `returns: {other}` under "
                f"`model`, or return '{self.layout.total}'."
            )

    def _products(self, table: Table, wanted: Collection[int]) -> dict[int, str]:
        """Each row's product, if the table has a row for each."""
        components = self.layout.components
        if components and all(map(table.find, components)):
            return {}
        names = {fold(name): name for name in components or self.layout.products}
        for column in table.columns if names else ():
            texts = column.text()
            found = {at: names.get(fold(texts[at])) for at in wanted}
            if not any(found.values()):
                continue
            if unknown := [at for at, name in found.items() if name is None]:
                if all(readings(name) for name in names):
                    continue  # products that are numbered, and another column of numbers
                raise InputError(
                    f"{column.place(unknown[0])}: '{texts[unknown[0]]}' is not one of {some(names.values(), 20)}. "
                    "List every product, and remove any row of totals."
                )
            return {at: name for at, name in found.items() if name}
        if self.layout.products:
            raise InputError(f"{table.name}: no column holds the `products`, {some(names.values())}. Add one.")
        return {}

    def _add_product(self, scenario: int, product: str, result: ReturnedRow) -> None:
        parts = self._by_product.setdefault(scenario, {})
        self._compare(scenario, result, parts.setdefault(product, result))
        names = self.layout.components or self.layout.products
        if all(name in parts for name in names):
            values = [parts[name].values[0] for name in names]
            shown = values if self.layout.components else []
            # Products often share their paths. The sum of their errors holds however those are correlated.
            errors = [error for name in names if not np.isnan(error := parts[name].standard_error)]
            error = sum(errors) if errors else np.nan
            self._add(scenario, replace(result, values=(sum(values), *shown), standard_error=error))

    def _add(self, scenario: int, result: ReturnedRow) -> None:
        total, *parts = result.values
        if parts and abs(sum(parts) - total) > 1e-3 * sum(map(abs, parts)) + 0.02:
            self.faults[scenario] = (
                f"{result.place}: the components of scenario {scenario} do not add up to its {self.layout.total}."
            )
        else:
            self._compare(scenario, result, self.good.setdefault(scenario, result))

    def _compare(self, scenario: int, result: ReturnedRow, earlier: ReturnedRow) -> None:
        if earlier is not result and not agree(np.array(earlier.values), np.array(result.values)).all():
            self.conflicts[scenario] = (
                f"{result.place}: scenario {scenario} has the {self.layout.total} {result.values[0]:.12g}, but "
                f"{earlier.values[0]:.12g} at {earlier.place}. Remove the wrong one."
            )

    def check_echo(self, ids: Array, factors: Columns, known: Columns) -> None:
        """Where a file repeats a scenario's factors, they must be the ones that were asked for.

        The `known` scenarios show each factor's spread.
        """
        wanted = {scenario: position for position, scenario in enumerate(ids.tolist())}
        for table, theirs in self.tables:
            rows = np.array([at for at, scenario in enumerate(theirs) if scenario in wanted], dtype=int)
            for name, values in factors.items():
                column = table.find(name, f"'{name}") if len(rows) and name not in self.layout.components else None
                if column is None:
                    continue
                echoed, asked = column.take(rows).parse(), values[[wanted[theirs[at]] for at in rows]]
                slack = _ECHO_SLACK * _spread(np.append(known.get(name, ()), values))
                for at in np.flatnonzero(np.abs(echoed - asked) > slack):
                    self.conflicts[theirs[rows[at]] or 0] = (
                        f"{column.place(rows[at])}: {name} is {echoed[at]:g}, but {asked[at]:g} was requested. "
                        "Value the scenarios as requested, not rounded, and keep each id with its row."
                    )

    def usable(self, scenario: int) -> bool:
        return scenario in self.good and scenario not in self.conflicts

    def has_failed(self, scenario: int) -> bool:
        return scenario in self.failed and scenario not in self.good

    def valuation(self, ids: Sequence[int]) -> dict[str, Array]:
        """The total and the components for these usable ids; and their standard errors, if any has one."""
        total = self.layout.total
        names = (total, *(f"{total}:{name}" for name in self.layout.components))
        rows = np.array([self.good[scenario].values for scenario in ids]).reshape(len(ids), len(names))
        errors = np.array([self.good[scenario].standard_error for scenario in ids])
        return dict(zip(names, rows.T, strict=True)) | ({} if np.isnan(errors).all() else {STANDARD_ERROR: errors})

    def problems(self, ids: Collection[int] | None = None, *, but_failures: bool = False) -> list[str]:
        """Of these scenarios, or of all."""
        faults = [
            (each, fault)
            for each, fault in self.faults.items()
            if each not in self.good and not (but_failures and each in self.failed)
        ]
        return [text for each, text in (*self.conflicts.items(), *faults) if ids is None or each in ids]

    def incomplete(self, ids: Sequence[int]) -> str:
        """A sentence on those of these scenarios that have rows for only some products; empty if none has."""
        partial = [each for each in ids if each in self._by_product and each not in self.good]
        if not partial:
            return ""
        names = self.layout.components or self.layout.products
        absent = [name for name in names if name not in self._by_product[partial[0]]]
        return f"{len(partial):,} scenario(s) lack a product's row: {partial[0]} has none for {some(absent)}."


def _spread(values: Array) -> float:
    """A factor's standard deviation; or half its size, if there are too few different values to show that."""
    distinct = np.unique(values)
    return float(distinct.std() if len(distinct) >= 10 else np.abs(values).max() / 2)


def _standard_errors(table: Table) -> tuple[list[float], dict[int, str]]:
    """Each row's, or NaN where it has none; and by row, the text of those that cannot be one."""
    column = table.find(STANDARD_ERROR)
    if column is None:
        return [np.nan] * len(table), {}
    errors, texts = column.parse(), column.text()
    invalid = np.flatnonzero(~(np.isfinite(errors) & (errors >= 0))).tolist()
    return errors.tolist(), {at: texts[at] for at in invalid if texts[at]}


def _id_column(table: Table, asked: Collection[int], results: Sequence[str]) -> Column:
    """The column that holds most of our ids. A firm's own run numbers may stand first, or under our heading."""

    def matches(column: Column) -> int:
        return sum(_whole_number(text) in asked for text in column.text())

    headed = table.find(*ID_LABELS)
    usual = headed or table.columns[0]
    held = matches(usual)
    if headed and held == len(table):
        return headed
    others = [each for each in table.columns if each is not usual and fold(each.label) not in map(fold, results)]
    counts = [matches(each) for each in others]
    best = [each for each, count in zip(others, counts, strict=True) if count == len(table) or count > 2 * held]
    if not best or (headed and held and min(asked) < _LARGE_IDS):
        return usual  # small ids turn up in other columns by chance
    rivals = [usual, *best] if held == len(table) else best
    distinct = [len(set(each.text())) for each in rivals]
    rivals = [each for each, count in zip(rivals, distinct, strict=True) if count == max(distinct)]
    if any(each.text() != rivals[0].text() for each in rivals):
        raise InputError(
            f"{table.name}: each of {some(each.label for each in rivals)} could hold the scenarios' ids. "
            "Head the right one `scenario`."
        )
    return rivals[0]


def _refuse_rows_by_product(table: Table, wanted: Mapping[int, int], totals: Array) -> None:
    """Rows are never added up unasked: they may be gross and net, and a product may be missing."""
    first: dict[int, int] = {}
    repeats = [at for at, scenario in wanted.items() if first.setdefault(scenario, at) != at]
    if 2 * len(repeats) < len(wanted) or agree(totals[repeats], totals[[first[wanted[at]] for at in repeats]]).all():
        return
    for column in table.columns:
        texts = column.text()
        names = list(dict.fromkeys(texts[at] for at in wanted))
        distinct = len({(scenario, texts[at]) for at, scenario in wanted.items()}) == len(wanted)
        if distinct and len(names) * len(first) < 2 * len(wanted):
            raise InputError(
                f"{table.name}: has a row for each '{column.label}' of a scenario. To add them up, set "
                f"`products: [{some(names, 50)}]` under `model`; the results already returned then serve."
            )


def agree(one: Array, other: Array | float) -> Array:
    return np.isclose(one, other, rtol=_AGREEMENT, atol=0.0, equal_nan=True)


def _whole_number(text: str) -> int | None:
    if text.isascii() and text.isdigit():
        return int(text)
    whole = [value for value in readings(text).values() if value.is_integer()]
    return int(max(whole)) if whole else None
