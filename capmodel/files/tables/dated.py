"""A table with a row for each date, as central banks, statistical offices and market data tools save it.

They put details of the series above and under its header, notes at its foot, and sometimes further tables after it.
The rows that begin with a date show which part is the table.
"""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import date, datetime
from itertools import groupby

from capmodel.errors import some
from capmodel.files.tables.body import tabulate
from capmodel.files.tables.cells import date_readings, fold, readings
from capmodel.files.tables.delimited import Row
from capmodel.files.tables.grid import Grid, read_grid
from capmodel.files.tables.header import take_header
from capmodel.files.tables.packing import open_content
from capmodel.files.tables.reader import read_content, under_header
from capmodel.files.tables.source import Source
from capmodel.files.tables.table import Table

TIME_LABELS = ("date", "year", "quarter", "month", "period", "time")
FIRST_YEAR, LAST_YEAR = 1500, 2499
SPLIT_YEAR = re.compile(r"(\d{4})[-/](?:\d\d)?(\d\d)")
_GAPS = ("na", "n/a", "n.a.", "#n/a", "#n/a n/a", "nan", "null", "none", "nd", "n.d.", ".", "..", "...", ":", "--")
_DETAILS = ("", "unit", "units", "currency", "ticker")  # what stands first in a row that describes the series
_QUARTER = re.compile(r"(?P<year>\d{4})\W?Q(?P<part>[1-4])|Q(?P<first>[1-4])\W?(?P<last>\d{4})", re.IGNORECASE)
_WEEK = re.compile(r"\d{4}-?W\d\d")
_MONTH_LAYOUTS = (
    *("%Y-%m", "%Y/%m", "%YM%m", "%Y-M%m", "%m/%Y", "%m-%Y"),
    *("%b %Y", "%B %Y", "%b-%Y", "%Y %b", "%Y %B", "%Y%b", "%b-%y", "%b %y"),
)


def is_gap(text: str) -> bool:
    """Whether it is one of the publishers' words or signs for a missing value."""
    return text.casefold() in _GAPS


def first_day(text: str) -> date | None:
    """Of a week, a month or a quarter; or a date written as eight digits."""
    if quarter := _QUARTER.fullmatch(text):
        year, part = int(quarter["year"] or quarter["last"]), int(quarter["part"] or quarter["first"])
        return date(year, 3 * part - 2, 1) if year else None
    if _WEEK.fullmatch(text):
        with suppress(ValueError):
            return date.fromisoformat(text)
    digits = {6: ["%Y%m"], 8: ["%Y%m%d"]}.get(len(text), [])
    for layout in digits if text.isdigit() else _MONTH_LAYOUTS:
        with suppress(ValueError):
            return datetime.strptime(text, layout).date()
    return None


def could_be_date(text: str) -> bool:
    """A date or a period; or a number that is large enough to be a year or a count of days."""
    if numbers := readings(text):
        return max(numbers.values()) >= FIRST_YEAR or bool(date_readings(text))
    return bool(date_readings(text) or first_day(text) or SPLIT_YEAR.fullmatch(text))


def read_dated(source: Source, expected: Sequence[str]) -> Table:
    """A table whose first column holds no dates is read like any other. `expected` labels help to find the header."""
    content = open_content(source)
    if content.columnar or source.header is not None:
        return read_content(content, expected)
    grid = read_grid(content, expected)
    rows = list(grid.rows_from(0))
    return _Layout(replace(grid, top=rows)).table(expected) or under_header(
        replace(grid, rest=iter(rows[len(grid.top) :])), expected
    )


class _Layout:
    """The parts of a grid whose `top` holds all its rows. Rows are known by their positions in it."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.texts = grid.texts()
        # A worksheet's table may stand to the right of empty columns.
        starts = Counter(next(at for at, text in enumerate(row) if text) for row in self.texts)
        self.first = starts.most_common(1)[0][0]
        self.stubs = ["".join(row[self.first : self.first + 1]) for row in self.texts]
        self.cells = [row[self.first + 1 :] for row in self.texts]
        self.rows = [at for at, row in enumerate(grid.top) if not grid.is_comment(row)]
        self.data = {at for at in self.rows if self._is_data(at)}

    def _is_data(self, at: int) -> bool:
        """It begins with a date or a number, or has lost that and kept its values."""
        stub = self.stubs[at]
        return bool(readings(stub) or is_gap(stub) or could_be_date(stub)) if stub else self._has_numbers(at)

    def _has_numbers(self, at: int) -> bool:
        return any(map(readings, self.cells[at]))

    def _width(self, at: int) -> int:
        return sum(map(bool, self.cells[at]))

    def _named(self, positions: Sequence[int]) -> str:
        return f"{self.grid.name}, row {some(self.grid.top[at][0] for at in positions)}"

    def table(self, expected: Sequence[str]) -> Table | None:
        """None, unless it has dated rows under a header."""
        start = next((at for at in self.rows if at in self.data and self.stubs[at] and self._has_numbers(at)), None)
        if start is None or not could_be_date(self.stubs[start]):
            return None
        header = self._header(start, expected)
        if header is None:
            return None
        below = [at for at in self.rows if at > header]
        start = next(at for at in below if at in self.data)
        details = [at for at in below if at < start]
        if len(details) > len(self.data):  # names, of which one happens to be a number
            return None
        take_header(self.grid, header)
        if numeric := [at for at in details if self._has_numbers(at)]:
            self.grid.reading.warn(f"{self._named(numeric)}: has no date, so is left out as a detail of the header.")
        if details:
            self.grid.reading.note(f"under the header, row {some(self.grid.top[at][0] for at in details)} left out")
        end = self._before_notes(start, self._end_of_first_table(header, start))
        return tabulate(self.grid, self._labels(header, details), iter(self._one_frequency(start, end)))

    def _header(self, start: int, expected: Sequence[str]) -> int | None:
        """Among the rows above the first values, the one that names their columns."""
        above = [at for at in self.rows if at < start and self._width(at) and not (self.stubs[at] and at in self.data)]
        widest = max(map(self._width, above), default=0)
        if not above or 2 * widest < self._width(start):
            return None
        wanted = set(map(fold, [*expected, *TIME_LABELS, "time period"]))
        worded = [at for at in above if not any(map(date_readings, self.cells[at])) and 2 * self._width(at) > widest]
        matches = {at: len(wanted & set(map(fold, self.texts[at]))) for at in worded}
        if any(matches.values()):
            return max(reversed(worded), key=matches.__getitem__)
        full = [at for at in above if self._width(at) == widest]
        # Titles lead up to a header. Details, such as a ticker for every column or a date of release, follow one.
        last = full[-1]
        has_figures = any(readings(text) or date_readings(text) for text in self.cells[last])
        followed = any(last < at < start and at not in self.data for at in self.rows)
        return full[0] if has_figures or followed or fold(self.stubs[last]) in _DETAILS else last

    def _labels(self, header: int, details: list[int]) -> list[str]:
        """pandas writes a header of several levels as a row for each, and then a row with the name of the dates."""
        labels = list(self.texts[header])
        if not details:
            return labels
        if not self._width(details[-1]) and fold(self.stubs[details[-1]]) in (*TIME_LABELS, "datetime"):
            labels[self.first] = self.stubs[details[-1]]
        repeated = {label for label in labels if label and labels.count(label) > 1}
        for at, level in enumerate(self.texts[details[0]][: len(labels)]):
            if labels[at] in repeated:
                labels[at] = f"{labels[at]} {level}".strip()
        return labels

    def _end_of_first_table(self, header: int, start: int) -> int:
        """Another table has a header of its own, after a title or an empty row. The same header alone is a new page."""
        body = [at for at in self.rows if at >= start]
        for is_data, group in groupby(body, self.data.__contains__):
            between = list(group)
            first, last = between[0], between[-1]
            if is_data or last == body[-1] or not self._width(last) or self._has_numbers(last):
                continue
            set_apart = self.grid.top[first][0] > self.grid.top[first - 1][0] + 1
            if len(between) > 1 or (set_apart and self.texts[last] != self.texts[header]):
                self.grid.reading.warn(
                    f"{self._named([first])}: another table begins, so the {len(self.texts) - first:,} rows from there "
                    "on are left out. To use them, save them as a file of their own, or remove the rows that part them."
                )
                return first
        return len(self.texts)

    def _before_notes(self, start: int, end: int) -> int:
        """Notes at the foot have neither a date nor a number."""
        last = max(at for at in self.rows if start <= at < end and (at in self.data or self._has_numbers(at)))
        if notes := range(last + 1, end):
            self.grid.reading.warn(f"{self._named(notes)}: is taken as a footer and left out.")
        return last + 1

    def _one_frequency(self, start: int, end: int) -> list[Row]:
        """The Office for National Statistics lists one series by year, then again by quarter, and then by month."""
        blocks = [list(block) for _, block in groupby(range(start, end), lambda at: _frequency(self.stubs[at]))]
        frequencies = [_frequency(self.stubs[block[0]]) for block in blocks]
        years = [{self.stubs[at][:4] for at in block} for block in blocks]
        if len(blocks) > 1 and 0 not in frequencies and frequencies == sorted(frequencies) and years[0] & years[-1]:
            finest = blocks[-1][0]
            self.grid.reading.warn(
                f"{self._named([start])}: the {finest - start:,} rows from there on give the same years in longer "
                f"periods, and are left out. Those from row {self.grid.top[finest][0]} are read."
            )
            start = finest
        return self.grid.top[start:end]


def _frequency(text: str) -> int:
    """Rows in a year, for periods written like 2026, 2026 Q3 and 2026 SEP; otherwise 0."""
    shapes = {1: r"\d{4}", 4: r"\d{4} ?Q\d", 12: r"\d{4} ?[A-Za-z]{3}|\d{6}"}
    return next((count for count, shape in shapes.items() if re.fullmatch(shape, text)), 0)
