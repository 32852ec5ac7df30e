"""The harm that a spreadsheet, or a copy that stopped short, does to a file of results."""

import re
from collections.abc import Collection, Sequence

import pyarrow as pa

from capmodel.errors import InputError
from capmodel.files.tables.cells import fold, readings
from capmodel.files.tables.decoding import decode
from capmodel.files.tables.packing import Content
from capmodel.files.tables.scenarios import ID_LABELS
from capmodel.files.tables.table import Column, Table

# A number that still has so many digits has lost nothing that matters.
_ENOUGH_DIGITS = 12
# Smaller ids are not shown with an exponent.
_LONG_IDS = 10**9


def is_dash(text: str) -> bool:
    """An accounting format's zero."""
    return text.strip(" \xa0£$€¥") in ("-", "–", "—")


def may_be_cut_off(content: Content, table: Table, amounts: Sequence[str]) -> bool:
    """Whether a text file stops, with no line end, in a cell that matters and cannot be told to be whole."""
    if content.kind != "text":
        return False
    text = decode(content.read(), content.source.file, warn=lambda _: None)
    if table.reading.last_row != text.count("\n") + 1:
        return False
    last = [column for column in table.columns if column.peek_text()[-1]][-1]
    *others, cell = last.peek_text()
    is_amount = fold(last.label) in map(fold, amounts)
    lacks_amount = any(not each.peek_text()[-1] for each in map(table.find, amounts) if each)
    if lacks_amount and last is not table.columns[-1]:
        return True
    if text[-1] in '")' or text[-1] == last.sheet.separator:
        return False
    if last is table.find(*ID_LABELS):
        return len(cell) < min(map(len, others), default=0)
    return is_amount and not _is_whole(cell, others)


def _is_whole(cell: str, others: Sequence[str]) -> bool:
    """Whether a number ends as those above it do, or is so long that its end does not matter."""
    if not re.search(r"\d", cell):
        return cell.casefold() in ("nan", "#n/a", "inf")
    if cell[-1] in "£$€¥":
        return True
    if any(re.search(r"\d[eE]", each) for each in (*others, cell)):
        return bool(re.search(r"[eE][+-]\d\d$", cell))
    if any(each[-1:] == "-" for each in others):
        return cell.endswith("-")
    decimals = [len(found[1]) if (found := re.search(r"[.,](\d+)$", each)) else 0 for each in (*others, cell)]
    # Three digits after a mark may be one group of several.
    fixed_format = len(others) > 2 and len(set(decimals)) == 1 and decimals[0] not in (0, 3)
    return fixed_format or (decimals[-1] > 3 and len(re.sub(r"\D", "", cell).lstrip("0")) >= _ENOUGH_DIGITS)


def refuse_rounded_ids(column: Column, ids: Sequence[int | None], asked: Collection[int]) -> None:
    """A narrow column shows 67647863091 as 6.76E+10, and a spreadsheet saves what it shows."""
    rounded = [
        at for at, each in enumerate(ids) if each and each >= _LONG_IDS and not each % 1000 and each not in asked
    ]
    if 2 * len(rounded) > len(ids):
        raise InputError(
            f"{column.place(rounded[0])}: the id is '{column.text()[rounded[0]]}', so a spreadsheet has rounded the "
            "ids. Nothing need be valued again: give that column the request's ids, as whole numbers or as text, and "
            "save the file again."
        )


def require_decimal_mark(columns: Sequence[Column]) -> None:
    """Only commas between the cells show that 52.222 was saved where a point is the decimal mark."""
    for column in columns:
        sheet = column.sheet
        if sheet.decimal or sheet.separator == "," or sheet.decimal_marks or column.cells.type != pa.string():
            continue
        for at, text in enumerate(column.peek_text()):
            options = readings(text)
            if len(set(options.values())) == 2:
                raise InputError(
                    f"{column.place(at)}: '{text}' could be {options['.']:g} or {options[',']:g}, and no other cell "
                    'settles it. Set `decimal: "."` or `decimal: ","` under `model`.'
                )
