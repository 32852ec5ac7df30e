"""Heavy results as a firm's own system returns them: rows of scenario and loss, in any order."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from capmodel.arrays import COMPONENT, Array, Columns
from capmodel.tables.cells import readings
from capmodel.tables.reader import read_table
from capmodel.tables.scenarios import ID_LABELS
from capmodel.tables.source import Source
from capmodel.tables.table import Table

# Two results for one scenario agree if they differ by no more than this, relatively.
_AGREEMENT = 1e-9


@dataclass(frozen=True)
class Result:
    values: tuple[float, ...]  # the loss, then each component
    place: str


class Results:
    """Good rows by scenario id, gathered from any number of files, and what was wrong with the rest."""

    def __init__(self, components: Sequence[str]) -> None:
        self.components = tuple(components)
        self.good: dict[int, Result] = {}
        self.faults: dict[int, str] = {}
        self.conflicts: dict[int, str] = {}
        self.strangers: dict[str, list[int | str]] = {}  # by file, the ids that were not asked for
        self.tables: list[tuple[Table, list[int | None]]] = []

    def read(self, source: Source, asked: Collection[int]) -> None:
        table = read_table(source, [*ID_LABELS, "loss", *self.components])
        id_column = table.find(*ID_LABELS) or table.columns[0]
        ids = [_whole_number(text) for text in id_column.text()]
        self.tables.append((table, ids))
        if strangers := [each or text for each, text in zip(ids, id_column.text(), strict=True) if each not in asked]:
            self.strangers[table.name] = strangers
        if len(strangers) == len(ids):
            return
        summed = bool(self.components) and table.find("loss") is None
        columns = [table.column(label) for label in ("loss", *self.components)[summed:]]
        values = np.column_stack([column.parse() for column in columns])
        for position, (scenario, row) in enumerate(zip(ids, values.tolist(), strict=True)):
            if scenario is None or scenario not in asked:
                continue
            place = id_column.place(position)
            if bad := [column for column, value in zip(columns, row, strict=True) if not value > -np.inf]:
                text = bad[0].take(np.array([position])).text()[0]
                self.faults[scenario] = f"{place}: '{bad[0].label}' of scenario {scenario} is '{text}', not a number."
                continue
            result = Result((sum(row), *row) if summed else tuple(row), place)
            parts = result.values[1:]
            if parts and abs(sum(parts) - result.values[0]) > 1e-3 * sum(map(abs, parts)) + 0.02:
                self.faults[scenario] = f"{place}: the components of scenario {scenario} do not add up to its loss."
                continue
            earlier = self.good.setdefault(scenario, result)
            if earlier is not result and not agree(np.array(earlier.values), np.array(result.values)).all():
                self.conflicts[scenario] = (
                    f"{place}: scenario {scenario} has the loss {result.values[0]:.12g}, but "
                    f"{earlier.values[0]:.12g} at {earlier.place}. Remove the wrong one."
                )

    def check_echo(self, ids: Array, factors: Columns) -> None:
        """Where a file repeats a scenario's factors, they must be the ones that were asked for."""
        wanted = {scenario: position for position, scenario in enumerate(ids.tolist())}
        for table, theirs in self.tables:
            rows = np.array([at for at, scenario in enumerate(theirs) if scenario in wanted], dtype=int)
            for name, values in factors.items():
                if not len(rows) or name in self.components or (column := table.find(name)) is None:
                    continue
                echoed, asked = column.take(rows).parse(), values[[wanted[theirs[at]] for at in rows]]
                # Loose enough for a spreadsheet that shows a few decimals.
                for at in np.flatnonzero(np.abs(echoed - asked) > 0.01 * np.abs(values).max() + 0.005):
                    self.conflicts[theirs[rows[at]] or 0] = (
                        f"{column.place(rows[at])}: {name} is {echoed[at]:g}, but {asked[at]:g} was requested. "
                        "Value the scenarios as requested, and keep each id with its row."
                    )

    def usable(self, scenario: int) -> bool:
        return scenario in self.good and scenario not in self.conflicts

    def valuation(self, ids: Sequence[int]) -> dict[str, Array]:
        """The loss and the components for these usable ids."""
        rows = np.array([self.good[scenario].values for scenario in ids]).reshape(len(ids), 1 + len(self.components))
        return dict(zip(("loss", *(COMPONENT + name for name in self.components)), rows.T, strict=True))

    def problems(self) -> list[str]:
        return [*self.conflicts.values(), *(fault for each, fault in self.faults.items() if each not in self.good)]


def agree(one: Array, other: Array) -> Array:
    return np.isclose(one, other, rtol=_AGREEMENT, atol=0.0)


def _whole_number(text: str) -> int | None:
    if text.isascii() and text.isdigit():
        return int(text)
    whole = [value for value in readings(text).values() if value.is_integer()]
    return int(max(whole)) if whole else None
