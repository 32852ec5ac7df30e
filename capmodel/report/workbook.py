"""Tables as one formatted workbook, in which text stays text."""

import io
import math
import re
from collections.abc import Collection, Mapping, Sequence
from datetime import datetime
from typing import Any

_LONGEST_NAME, _LONGEST_TEXT, _WIDEST = 31, 32_767, 60
# A sheet with this column says in it what each row's numbers are: amounts, or ratios to a requirement.
UNIT, OF_REQUIREMENT = "Unit", "of the requirement"
_PERCENTAGES = ("share", "solvency_ratio", "mcr_ratio", "outcome_percentile", "within")


def workbook(sheets: Mapping[str, Mapping[str, Sequence[Any]]]) -> bytes:
    """Each sheet is given as its columns. Numbers keep their full precision, whatever they show."""
    import xlsxwriter

    content = io.BytesIO()
    with xlsxwriter.Workbook(content, {"in_memory": True}) as book:
        book.set_properties({"created": datetime(2000, 1, 1)})  # so that a repeat gives the same bytes
        heading = book.add_format({"bold": True, "bottom": 1, "bg_color": "#EDF5FA"})
        codes = ("@", "General", "0.0%", "#,##0", "#,##0.00", "0.0000", "0.00000000")
        formats = {code: book.add_format({"num_format": code}) for code in codes}
        for title, columns in sheets.items():
            sheet = book.add_worksheet(_sheet_name(title, {each.name.casefold() for each in book.worksheets()}))
            for at, (name, cells) in enumerate(columns.items()):
                sheet.write_string(0, at, name, heading)
                code = _number_format(name, cells)
                for row, cell in enumerate(cells, 1):
                    if name == "value" and "figure" in columns:  # each row is of its own kind
                        code = _number_format(columns["figure"][row - 1], [cell])
                    elif UNIT in columns:
                        code = "0.0%" if columns[UNIT][row - 1] == OF_REQUIREMENT else _number_format("", [cell])
                    _write(sheet, row, at, cell, formats[code], formats["@"])
                longest = max((len(each) for each in (name, *cells) if isinstance(each, str)), default=0)
                sheet.set_column(at, at, min(max(longest + 3, 14), _WIDEST))
            sheet.freeze_panes(1, 0)
            sheet.autofilter(0, 0, max(map(len, columns.values())), len(columns) - 1)
    return content.getvalue()


def _write(sheet: Any, row: int, column: int, cell: Any, as_number: Any, as_text: Any) -> None:
    if cell is None or cell != cell:
        return
    if isinstance(cell, bool):
        sheet.write_boolean(row, column, cell)
    elif isinstance(cell, int | float) and math.isfinite(cell) and (isinstance(cell, float) or abs(cell) < 10**15):
        sheet.write_number(row, column, cell, as_number)
    else:
        sheet.write_string(row, column, str(cell)[:_LONGEST_TEXT], as_text)


def _number_format(name: str, cells: Sequence[Any]) -> str:
    numbers = [abs(each) for each in cells if isinstance(each, float) and math.isfinite(each)]
    if not numbers or name in ("value", "level"):  # counts, and figures of mixed kinds
        return "General"
    if name.startswith(_PERCENTAGES):
        return "0.0%"
    formats = ((1e4, "#,##0"), (10, "#,##0.00"), (0.01, "0.0000"))
    return next((code for least, code in formats if max(numbers) >= least), "0.00000000")


def _sheet_name(title: str, taken: Collection[str]) -> str:
    plain = re.sub(r"[][:*?/\\']", " ", title)
    names = (plain[: _LONGEST_NAME - len(ending)] + ending for ending in ("", *(f" {at}" for at in range(2, 999))))
    return next(name for name in names if name.casefold() not in taken)
