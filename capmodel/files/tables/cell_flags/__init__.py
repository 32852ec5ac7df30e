"""What a worksheet shows its user and calamine does not give: errors, uncalculated formulas, hidden and merged cells.

Calamine reads an error as a blank, and a blank often has a meaning of its own, such as no cash flow.
"""

from dataclasses import dataclass, field

UNCALCULATED = "a formula with no saved value"
# The codes of the binary formats: BErr in Microsoft's [MS-XLS] and [MS-XLSB].
ERRORS = {0: "#NULL!", 7: "#DIV/0!", 15: "#VALUE!", 23: "#REF!", 29: "#NAME?", 36: "#NUM!", 42: "#N/A"}
ERROR = "#ERROR"
MAX_ROWS, MAX_COLUMNS = 2**20, 2**14


@dataclass
class CellFlags:
    """Rows and columns count from 1."""

    failed: list[tuple[int, int, str]] = field(default_factory=list)  # row, column, and what to show for the cell
    hidden_rows: set[int] = field(default_factory=set)
    hidden_columns: set[int] = field(default_factory=set)
    merged: list[tuple[int, int, int, int]] = field(default_factory=list)  # top, left, bottom, right
    stale: bool = False  # whether it has formulas that were not calculated on saving

    def hide_columns(self, first: int, last: int) -> None:
        self.hidden_columns.update(range(first, min(last, MAX_COLUMNS) + 1))


def column_number(letters: str) -> int:
    return sum((ord(letter) - 64) * int(26**place) for place, letter in enumerate(reversed(letters)))


def column_letters(number: int) -> str:
    rest, last = divmod(number - 1, 26)
    return (column_letters(rest) if rest else "") + chr(65 + last)
