"""The records of how tables were read, in words: for the terminal, and as the rows of the report's table."""

from collections.abc import Iterable
from pathlib import Path

from capmodel.errors import some
from capmodel.files.tables.record import TableRecord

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
