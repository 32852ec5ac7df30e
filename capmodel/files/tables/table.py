"""A table whose columns are found by label and converted on request, with errors that name the row."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from capmodel.arrays import Array
from capmodel.errors import InputError, some, suggest
from capmodel.files.tables.cells import currencies, fold, readings
from capmodel.files.tables.record import OpenRecord
from capmodel.files.tables.source import Source

_EVIDENCE_ROWS = 2_000


@dataclass(frozen=True)
class Sheet:
    """What the columns of one file have in common."""

    name: str
    decimal: str | None = None  # as the user stated it
    separator: str | None = None
    day_first: bool | None = None
    cells: Sequence[pa.Array] = ()
    reading: OpenRecord = field(default_factory=lambda: OpenRecord(Source(Path())))

    @cached_property
    def decimal_marks(self) -> set[str]:
        """The marks for which some cell of the file is a number under that mark alone."""
        texts = [each[:_EVIDENCE_ROWS].to_pylist() for each in self.cells if pa.types.is_string(each.type)]
        return _evidence(readings(text) for column in texts for text in set(column) if text)


@dataclass(frozen=True)
class Column:
    label: str
    cells: pa.Array  # text from a delimited file; possibly typed from a workbook or Parquet
    rows: Array | None  # each cell's row in its file; None if they are 1, 2, 3...
    sheet: Sheet
    name: str = ""  # in the record: its label or, if that is blank or repeated, its place as well

    @property
    def used(self) -> bool:
        return self.name in self.sheet.reading.used

    def place(self, position: int) -> str:
        return f"{self.sheet.name}, row {position + 1 if self.rows is None else self.rows[position]}"

    def take(self, positions: Array) -> "Column":
        rows = positions + 1 if self.rows is None else self.rows[positions]
        return replace(self, cells=self.cells.take(positions), rows=rows)

    def text(self) -> list[str]:
        self.sheet.reading.use(self.name)
        return self.peek_text()

    def peek_text(self) -> list[str]:
        """As `text`, for a look that does not count as using the column."""
        return [cell_text(cell) for cell in self.cells.to_pylist()]

    def ids(self, *, padded: bool = False) -> Array:
        """Whole numbers where every cell is one, and otherwise text; none blank or repeated.

        With `padded`, an id such as 007 makes them text, so that they still join to the user's own file.
        """
        self.sheet.reading.use(self.name)
        padded = (
            padded and self.cells.type == pa.string() and pc.any(pc.match_substring_regex(self.cells, r"^0\d")).as_py()
        )
        try:
            ids = np.array(self.text(), dtype=object) if padded else pc.cast(self.cells, pa.int64()).to_numpy()
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            values = self.parse() if readings(cell_text(self.cells[0].as_py())) else np.array([np.nan])
            whole = (np.abs(values) < 2**53).all() and (values == np.round(values)).all()
            ids = values.astype(np.int64) if whole else np.array(self.text(), dtype=object)
        if ids.dtype == object and (blank := np.flatnonzero(ids == "")).size:
            raise InputError(f"{self.place(blank[0])}: '{self.label}' is blank. Give every row one.")
        if len(pc.unique(pa.array(ids))) < len(ids):
            repeat = np.setdiff1d(np.arange(len(ids)), np.unique(ids, return_index=True)[1])[0]
            raise InputError(f"{self.place(repeat)}: {self.label} '{ids[repeat]}' appears twice. Remove one.")
        return ids

    def numbers(self, *, blank: float | None = None, infinite: bool = False) -> Array:
        """Every cell as a number. Empty cells and an accountant's dash become `blank`, if it is given."""
        values = self.parse()
        bad = np.flatnonzero(np.isnan(values) if infinite else ~np.isfinite(values))
        texts = self.take(bad).text()
        if blank is not None and len(bad):
            empty = np.array([text.strip("£$€ ") in ("", "-", "–", "—") for text in texts])
            values = values.copy()
            values[bad[empty]] = blank
            if not np.isnan(blank):
                self.record_blanks(f"{blank:g}", int(empty.sum()))
            bad, texts = bad[~empty], [text for text, skip in zip(texts, empty, strict=True) if not skip]
        if len(bad):
            rows = self.take(bad[1:]).rows
            others = f" (also row {some(rows)})" if rows is not None and len(rows) else ""
            found = f"'{texts[0][:40]}'" if texts[0] else "blank"
            raise InputError(f"{self.place(bad[0])}: '{self.label}' is {found}{others}. Give a finite number.")
        if len(values) == self.sheet.reading.rows:
            self.record_total(float(np.nansum(values)))
        return values

    def record_total(self, total: float) -> None:
        if np.isfinite(total):
            self.sheet.reading.totals[self.name] = total

    def record_blanks(self, default: str, count: int) -> None:
        if count:
            self.sheet.reading.defaults[self.name] = f"{default} in {count:,} blank cell(s)"

    def parse(self) -> Array:
        """Every cell as a number, or NaN where it is not one. An ambiguous number is an error."""
        self.sheet.reading.use(self.name)
        return self.peek()

    def peek(self) -> Array:
        """As `parse`, for a look that does not count as using the column."""
        textual = pa.types.is_string(self.cells.type)
        if not textual and (pa.types.is_temporal(self.cells.type) or pa.types.is_nested(self.cells.type)):
            return np.full(len(self.cells), np.nan)
        if not textual or self._plain():
            try:
                return np.asarray(pc.cast(self.cells, pa.float64(), safe=False).to_numpy(zero_copy_only=False))
            except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
                pass
        texts = self.peek_text()
        found = {text: readings(text) for text in set(texts)}
        if len(signs := currencies(text for text, options in found.items() if options)) > 1:
            self.sheet.reading.warn(
                f"{self.sheet.name}: '{self.name}' mixes {' and '.join(signs)}, and nothing is converted. "
                "Give one currency."
            )
        mark = self._decimal_mark(_evidence(found.values()))
        values = np.full(len(texts), np.nan)
        for position, text in enumerate(texts):
            options = found[text]
            if mark in options:
                values[position] = options[mark]
            elif len(set(options.values())) == 2:
                if "." in text and self.sheet.separator != ";" and "," not in self.sheet.decimal_marks:
                    values[position] = options["."]
                    continue
                keys = 'Set `decimal: "."` or `decimal: ","` for this file.'
                raise InputError(
                    f"{self.place(position)}: '{text}' could be {options['.']:g} or {options[',']:g}, and no "
                    f"other cell settles it. {self.sheet.reading.source.remedy('decimal', keys)}"
                )
            elif options and not self.sheet.decimal:
                values[position] = next(iter(options.values()))
        return values

    def _plain(self) -> bool:
        """Whether a point can only be a decimal point here."""
        if self.sheet.decimal:
            return self.sheet.decimal == "."
        grouped = pc.match_substring_regex(self.cells, r"^[+-]?[1-9]\d{0,2}\.\d{3}$")
        pointed = pc.match_substring(self.cells, ".")
        return not pc.sum(grouped).as_py() or bool(pc.sum(grouped).as_py() < pc.sum(pointed).as_py())

    def _decimal_mark(self, own_evidence: set[str]) -> str | None:
        if self.sheet.decimal:
            return self.sheet.decimal
        marks = own_evidence or self.sheet.decimal_marks
        return next(iter(marks)) if len(marks) == 1 else None


def _evidence(found: Iterable[dict[str, float]]) -> set[str]:
    return {next(iter(options)) for options in found if len(options) == 1}


def cell_text(cell: object) -> str:
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**53:
        return str(int(cell))
    return "" if cell is None else str(cell).strip(" \t\n\xa0\u200b\ufeff")


@dataclass(frozen=True)
class Table:
    name: str
    columns: tuple[Column, ...]

    def __len__(self) -> int:
        return len(self.columns[0].cells)

    @property
    def labels(self) -> list[str]:
        return [column.label for column in self.columns]

    @property
    def reading(self) -> OpenRecord:
        """The record of the first file."""
        return self.columns[0].sheet.reading

    def find(self, *labels: str) -> Column | None:
        """The column with the first of these labels that is there, in any case or spacing."""
        for label in labels:
            found = [each for each in self.columns if each.label == label]
            found = found or [each for each in self.columns if fold(each.label) == fold(label)]
            if len(found) > 1:
                raise InputError(f"{self.name}: two columns are headed '{label}'. Rename or remove one.")
            if found:
                return found[0]
        return None

    def column(self, *labels: str) -> Column:
        found = self.find(*labels)
        if found is None and all(map(readings, self.labels)):
            raise InputError(f"{self.name}: starts with numbers. Add a header row, with a column '{labels[0]}'.")
        if found is None:
            raise InputError(f"{self.name}: there is no column '{labels[0]}'. {suggest(labels[0], self.labels)}")
        for rival in self.columns:
            if rival is not found and fold(rival.label) in map(fold, labels) and not rival.cells.equals(found.cells):
                remedy = self.reading.source.remedy("ignore", "List the one that is not meant under `ignore`.")
                self.reading.warn(f"{self.name}: '{found.label}' is read, and '{rival.label}' is not. {remedy}")
        return found

    def take(self, positions: Array) -> "Table":
        return Table(self.name, tuple(column.take(positions) for column in self.columns))


def labelled_table(
    labels: Sequence[str], sheet: Sheet, rows: Array | None, *, letters: Sequence[str] = (), every_column: bool = True
) -> Table:
    """The sheet's cells under these labels, less the columns that the user has said to ignore."""
    reading = sheet.reading
    names = list(labels)
    for at, label in enumerate(labels):
        if not label or labels.count(label) > 1:
            names[at] = f"{label} (column {letters[at] if letters else at + 1})".strip()
    if every_column:
        reading.columns = names
        for label in reading.source.ignore:
            if fold(label) not in map(fold, labels):
                reading.warn(f"{sheet.name}: has no column '{label}' to ignore. {suggest(label, labels)}")
    ignored = set(map(fold, reading.source.ignore))
    columns = [
        Column(label, cells, rows, sheet, name)
        for label, cells, name in zip(labels, sheet.cells, names, strict=True)
        if fold(label) not in ignored
    ]
    if not columns:
        raise InputError(f"{sheet.name}: has no columns, other than those under `ignore`.")
    return Table(sheet.name, tuple(columns))


def match_labels(found: Sequence[str], wanted: Sequence[str]) -> list[int | None]:
    """For each wanted label, its position among those found: exactly, or else in any case or spacing."""
    exact = {label: position for position, label in enumerate(found)}
    folded: dict[str, int | None] = {}
    for position, label in enumerate(found):
        folded[fold(label)] = None if fold(label) in folded else position
    return [exact.get(label, folded.get(fold(label))) for label in wanted]
