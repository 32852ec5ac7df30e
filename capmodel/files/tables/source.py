"""Where a table is, and whatever the user has said about its format."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

# Only a table that a config names has all the keys. Any other has a few options, and else the file must be changed.
_IN_THE_FILE = {
    "day_first": "Write its dates with the year first.",
    "encoding": "Save it as UTF-8.",
    "header": "Remove the rows above the header.",
    "ignore": "Remove or rename the one that is not meant.",
    "separator": "Quote cells that hold the separator, or remove those beside the table.",
    "sheet": "Save the table's sheet as a file of its own.",
    "table": "Unpack the one that is meant.",
}
_OPTIONS = {
    "argument": {
        "day_first": "Give --day-first or --month-first.",
        "decimal": "Give --decimal . or --decimal , to say which.",
        "sheet": "Name the table's sheet with --sheet.",
    },
    "results": {"decimal": 'Set `decimal: "."` or `decimal: ","` under `model`.'},
}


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
    origin: Literal["config", "argument", "results"] = "config"  # an argument of `calibrate`, or a model's results

    def remedy(self, key: str, in_config: str) -> str:
        """A sentence on how this table's user can settle `key`."""
        if self.origin == "config":
            return in_config
        return (_IN_THE_FILE | _OPTIONS[self.origin])[key]
