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
