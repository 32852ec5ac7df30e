"""Optional columns, and the unused ones that may have been meant for them."""

import re
from difflib import SequenceMatcher

from capmodel.errors import some
from capmodel.files.tables.cells import fold
from capmodel.files.tables.table import Column, Table

# Labels that name or describe a row, and so stand for no optional column. `!` heads Prophet's row markers.
_DESCRIPTIVE = re.compile(
    r"[!#]|(policy|pol|member|asset|row|mp|modelpoint)?(id|ref|name)|(policy|pol)(no|number)|isin|cusip|sedol|"
    r"index|notes?|comments?|remarks?|description"
)


def optional(table: Table, label: str, default: object) -> Column | None:
    """The column, or None once the record has the default that is taken in its place."""
    column = table.find(label)
    if column is None:
        table.reading.defaults[label] = str(default)
    return column


def unused(table: Table) -> list[Column]:
    """The columns that nothing has read and that could bear on a figure. An unlabelled first one is an index."""
    columns = table.columns if table.columns[0].label else table.columns[1:]
    return [each for each in columns if not each.used and not _describes(each, table)]


def _describes(column: Column, table: Table) -> bool:
    """`index` may stand for an absent `index_linked`, unless it numbers the rows."""
    if fold(column.name) == "index" and "index_linked" in table.reading.defaults:
        numbers = column.peek()
        return bool((numbers % 1 == 0).all()) and len(set(numbers.tolist())) == len(numbers)
    return bool(_DESCRIPTIVE.fullmatch(fold(column.name)))


def warn_of_unused(table: Table) -> None:
    """Once a table has been read: an unused column beside a default may be that column under another name."""
    absent = {label: taken for label, taken in table.reading.defaults.items() if label not in table.reading.columns}
    others = []
    for column in unused(table):
        likeness = {label: _likeness(column.label, label) for label in absent}
        nearest = max(likeness, key=likeness.__getitem__, default="")
        if not column.label:
            table.reading.warn(f"{table.name}: {column.name.strip('()')} has no header, and is left out. Head it.")
        elif absent and likeness[nearest] >= 0.7:
            table.reading.warn(
                f"{table.name}: column '{column.label}' is not used, and '{nearest}' is absent, so is taken as "
                f"{absent[nearest]}. Rename it '{nearest}' if that is what it holds, or else list it under `ignore`."
            )
        else:
            others.append(f"'{column.label}'")
    if absent and others:
        defaults = ", ".join(f"{label} = {taken}" for label, taken in absent.items())
        table.reading.warn(
            f"{table.name}: column {some(others, 8)} is not used, while absent columns take defaults ({defaults}). "
            "Rename any that is one of those, and list the rest under `ignore`."
        )


def _likeness(found: str, label: str) -> float:
    found, label = fold(found), fold(label)
    ratio = SequenceMatcher(None, found, label).ratio()
    within = len(found) > 2 and (label in found or label.startswith(found))
    return max(ratio, 0.7) if within else ratio
