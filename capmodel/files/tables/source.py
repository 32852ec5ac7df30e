"""Where a table is, and whatever the user has said about its format."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Source:
    file: Path
    sheet: str | None = None
    range: str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    day_first: bool | None = None
    header: int | None = None  # the header's row in the file, from 1
    table: str | None = None  # one of several in an XTbML file or a zip archive
    ignore: tuple[str, ...] = ()  # the labels of columns that are left out on purpose
