"""The record of how each table was read. Readers write in it as they go, and `recording` collects it."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from capmodel.errors import some
from capmodel.files.tables.source import Source

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class TableRecord:
    """How one table was read, as `check` prints it and a manifest stores it."""

    file: str
    format: str = ""
    sheet: str | None = None  # or the table of an XTbML file, or the member of an archive
    header_row: int | None = None
    first_row: int | None = None
    last_row: int | None = None
    rows: int = 0
    used: tuple[str, ...] = ()
    ignored: tuple[str, ...] = ()
    defaults: dict[str, str] = field(default_factory=dict)  # by column, the value taken and in which rows
    totals: dict[str, float] = field(default_factory=dict)  # by column, the sum of the numbers as they were read
    notes: tuple[str, ...] = ()  # what was left out or assumed, where that is unambiguous
    warnings: tuple[str, ...] = ()

    def stored(self) -> dict[str, Any]:
        return {key: list(each) if isinstance(each, tuple) else each for key, each in asdict(self).items()}

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> "TableRecord":
        known = {key: each for key, each in stored.items() if key in cls.__dataclass_fields__}
        fields: dict[str, Any] = {key: tuple(each) if isinstance(each, list) else each for key, each in known.items()}
        return cls(**fields)


@dataclass(eq=False)
class OpenRecord:
    """The record of a table that is still being read: its columns are converted when they are asked for."""

    source: Source
    format: str = ""
    sheet: str | None = None
    header_row: int | None = None
    first_row: int | None = None
    last_row: int | None = None
    rows: int = 0
    columns: list[str] = field(default_factory=list)
    used: set[str] = field(default_factory=set)
    column_warnings: dict[str, str] = field(default_factory=dict)  # each is given only if its column is used
    defaults: dict[str, str] = field(default_factory=dict)
    totals: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    revised: bool = False  # whether release 1 may have taken other numbers from the same file

    @classmethod
    def begin(cls, source: Source, format: str) -> "OpenRecord":
        reading = cls(source, format)
        for each in _RECORDINGS.get():
            each.readings.append(reading)
        return reading

    def use(self, column: str) -> None:
        self.used.add(column)
        if column in self.column_warnings:
            self.warn(self.column_warnings[column])

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)
            warn_once(message)

    def warn_of_idle_keys(self, *keys: str) -> None:
        """These keys mean nothing for this format, so a user who set one expects something else."""
        for key in keys:
            if getattr(self.source, key) not in (None, ()):
                self.warn(f"{self.source.file}: `{key}` has no effect on this file ({self.format}). Remove it.")

    def record(self) -> TableRecord:
        return TableRecord(
            file=str(self.source.file),
            format=self.format,
            sheet=self.sheet,
            header_row=self.header_row,
            first_row=self.first_row,
            last_row=self.last_row,
            rows=self.rows,
            used=tuple(name for name in self.columns if name in self.used),
            ignored=tuple(name for name in self.columns if name not in self.used),
            defaults=dict(self.defaults),
            totals=dict(self.totals),
            notes=tuple(self.notes),
            warnings=tuple(self.warnings),
        )


@dataclass
class Recording:
    """Every table read within a `recording` block."""

    readings: list[OpenRecord] = field(default_factory=list)
    said: list[str] = field(default_factory=list)

    @property
    def revision(self) -> str:
        """A suffix for the name of a ledger whose model read these tables.

        A ledger is named by its files' bytes, so would otherwise go on serving results from a misreading of them.
        """
        return "-reread" if any(each.revised for each in self.readings) else ""

    def records(self, files: Iterable[object] | None = None) -> list[TableRecord]:
        """One for each table of these files, or of all. A table that was read twice has the columns used by either."""
        wanted = None if files is None else set(map(str, files))
        tables: dict[tuple[object, ...], OpenRecord] = {}
        for each in self.readings:
            if not each.rows or (wanted is not None and str(each.source.file) not in wanted):
                continue
            first = tables.setdefault((each.source, each.sheet, each.header_row, each.rows, *each.columns), each)
            first.used |= each.used
            first.defaults |= each.defaults
            first.totals |= each.totals
            first.notes = list(dict.fromkeys(first.notes + each.notes))
            first.warnings = list(dict.fromkeys(first.warnings + each.warnings))
        return [each.record() for each in tables.values()]


_RECORDINGS: ContextVar[tuple[Recording, ...]] = ContextVar("recordings", default=())


@contextmanager
def recording() -> Iterator[Recording]:
    """Collects the record of each table that is read inside it, and logs no table's warning twice."""
    started = Recording()
    token = _RECORDINGS.set((*_RECORDINGS.get(), started))
    try:
        yield started
    finally:
        _RECORDINGS.reset(token)


def recorded(files: Iterable[object] | None = None) -> list[TableRecord]:
    """The records so far of the innermost `recording`; none if there is none."""
    recordings = _RECORDINGS.get()
    return recordings[-1].records(files) if recordings else []


def warn_once(message: str) -> None:
    """Log a warning, unless it has been logged within the current `recording`."""
    recordings = _RECORDINGS.get()
    if not any(message in each.said for each in recordings):
        log.warning(message)
    for each in recordings:
        if message not in each.said:
            each.said.append(message)


def warned() -> list[str]:
    """What `warn_once` has been given within the innermost `recording`."""
    recordings = _RECORDINGS.get()
    return list(recordings[-1].said) if recordings else []


_MOST_COLUMNS = 20


def described(record: TableRecord) -> dict[str, str]:
    """Plain text under each heading, blank where there is nothing to say. It holds users' words: escape it."""
    rows = f"{record.rows:,}"
    if record.header_row is not None:
        rows += f" (rows {record.first_row} to {record.last_row}, under a header in row {record.header_row})"
    totals = (f"{label} {total:,.12g}" for label, total in record.totals.items())
    return {
        "File": Path(record.file).name,
        "Read as": "; ".join(filter(None, (record.format, record.sheet))),
        "Rows": rows,
        "Columns used": some(record.used, _MOST_COLUMNS),
        "Columns ignored": some(record.ignored, _MOST_COLUMNS),
        "Defaults taken": "; ".join(f"{label} = {taken}" for label, taken in record.defaults.items()),
        "Totals": _listed(totals),
        "Notes": "; ".join(record.notes),
    }


def _listed(items: Iterable[str]) -> str:
    words = list(items)
    more = [f"and {len(words) - _MOST_COLUMNS:,} more"] if len(words) > _MOST_COLUMNS else []
    return "; ".join(words[:_MOST_COLUMNS] + more)


def as_text(records: Iterable[TableRecord]) -> str:
    """A paragraph for each table."""
    paragraphs = []
    for record in records:
        lines = [f"  {heading.lower():<17}{text}" for heading, text in described(record).items() if text]
        paragraphs.append("\n".join([record.file, *lines[1:]]))
    return "\n\n".join(paragraphs)
