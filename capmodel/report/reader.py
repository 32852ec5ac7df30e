"""A run folder as a stage's part of the report sees it: its results, and its small tables."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from capmodel.arrays import Array
from capmodel.files.store.folder import RunFolder
from capmodel.report.money import Money
from capmodel.report.page import ReportTable
from capmodel.report.results.base import Headline, Results


@dataclass(frozen=True)
class ReportReader:
    run: RunFolder
    results: Results
    headline: Headline | None = None

    @property
    def amounts(self) -> Money:
        """How the board's page writes money."""
        return Money.around(self.headline.scr if self.headline else np.nan, self.run.index["config"].get("unit"))

    def money(self, what: str) -> str:
        return f"{what} ({self.run.index['config'].get('unit') or 'the model’s currency'})"

    def read(self, stage: str, name: str, columns: Sequence[str] | None = None) -> dict[str, Array]:
        return self.run.table(stage, name).read(columns)

    def tables(self, stage: str, **captions: str) -> list[ReportTable]:
        """Those of these tables that the stage wrote."""
        there = [name for name in captions if name in self.run.tables(stage) and self.run.table(stage, name).count]
        return [ReportTable.of(captions[name], self.read(stage, name)) for name in there]

    def some_columns(self, stage: str, name: str, caption: str, columns: Sequence[str]) -> list[ReportTable]:
        """The table, if the stage wrote it, in those of these columns that it has."""
        if name not in self.run.tables(stage) or not (table := self.run.table(stage, name)).count:
            return []
        return [ReportTable.of(caption, table.read([each for each in columns if each in table.names]), most=100)]
