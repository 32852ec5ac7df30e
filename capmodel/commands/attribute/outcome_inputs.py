"""The `outcome` section, and what it points to: the year's moves, and the run whose forecast it is set against."""

from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Discriminator, Tag

from capmodel.arrays import Array
from capmodel.capital.balance.sheet import Entity
from capmodel.commands import catalogue
from capmodel.engine.overview import Overview
from capmodel.errors import InputError, suggest
from capmodel.files.config.loading import Where
from capmodel.files.config.values import File, Number, Section, TableFile, option
from capmodel.files.store.folder import RunFolder
from capmodel.files.tables.reader import read_table
from capmodel.files.tables.table import match_labels
from capmodel.report.results.base import Headline
from capmodel.report.results.group import ENTITY_LOSSES, read_entity_losses

_NAMES, _MOVES = ("factor", "name"), ("move", "change", "value")


def _stated_or_tabled(value: Any) -> str:
    return "(each)" if isinstance(value, dict) and "file" not in value else "table"


Moves = Annotated[
    Annotated[dict[str, Number], Tag("(each)")] | Annotated[TableFile, Tag("table")], Discriminator(_stated_or_tabled)
]


class OutcomeSettings(Section):
    """What happened over the year, for profit and loss attribution."""

    # A run folder is known by its proxy. This one counts by its losses: see `code_files`.
    OPERATIONAL = ("forecast",)

    factors: Moves = option(..., "Each factor's move from its base, or a table of them. One left out did not move.")
    loss: Number = option(..., "The year's actual loss, before tax. A profit is negative.")
    forecast: File | None = option(None, "Last year's run folder, whose losses are the forecast. Default: this run's.")

    def code_files(self) -> list[Path]:
        if self.forecast is None:
            return []
        earlier = forecasting_run(self.forecast)
        return [earlier.run.file(str(earlier.source), "losses.parquet")]

    def moves(self, factors: Collection[str], where: Where) -> dict[str, float]:
        """Every name that is not a factor is reported at once."""
        if isinstance(self.factors, TableFile):
            moves = _read_moves(self.factors, list(factors))
            places = dict.fromkeys(moves, str(self.factors.file))
        else:
            moves, places = self.factors, {name: where("outcome", "factors", name) for name in self.factors}
        unknown = [name for name in moves if name not in factors]
        if unknown:
            raise InputError(
                "\n".join(
                    f"{places[name]}: '{name}' is not a risk factor. {suggest(name, factors)}" for name in unknown
                )
            )
        return moves


def _read_moves(stated: TableFile, factors: list[str]) -> dict[str, float]:
    """From columns `factor` and `move`, or from one row under the factors' names."""
    table = read_table(stated.source(), expected=[*_NAMES, *_MOVES, *factors])
    if table.find(*_NAMES):
        names = table.column(*_NAMES)
        labels, values = [str(each) for each in names.ids()], table.column(*_MOVES).numbers().tolist()
    elif len(table) == 1:
        for label, at in zip(table.labels, match_labels(factors, table.labels), strict=True):
            if at is None:
                raise InputError(
                    f"{table.name}: '{label}' is not a risk factor. {suggest(label, factors)} If it is no move, list "
                    "it under `ignore`."
                )
        labels, values = table.labels, [float(column.numbers()[0]) for column in table.columns]
    else:
        raise InputError(
            f"{table.name}: has {len(table):,} rows, and no column 'factor'. Give columns `factor` and `move`, or a "
            "single row under the factors' names."
        )
    names_found = [
        label if at is None else factors[at] for label, at in zip(labels, match_labels(factors, labels), strict=True)
    ]
    if twice := [name for name in names_found if names_found.count(name) > 1]:
        raise InputError(f"{table.name}: gives a move for '{twice[0]}' twice. Remove one.")
    return dict(zip(names_found, values, strict=True))


def forecasting_run(path: Path) -> Overview:
    run = RunFolder.open(path)
    whole = Overview(run, catalogue().results(run))
    if whole.source is None or "losses" not in run.tables(whole.source):
        raise InputError(f"{path}: holds no current losses to serve as a forecast. Run `capmodel run` on its config.")
    return whole


@dataclass(frozen=True)
class Forecast:
    """The group's loss in each scenario of a run, before tax. Every entity counts, whether or not it diversifies."""

    loss: Array
    weights: Array | None
    basis: str  # exact or proxy
    date: str | None

    @classmethod
    def read(cls, run: RunFolder, stage: str, headline: Headline) -> "Forecast":
        """`stage` is the one with the run's best losses, and `headline` its figures."""
        loss = run.table(stage, "losses").column("loss")
        if headline.solvency and headline.solvency.entities:
            table, loss = run.table(stage, ENTITY_LOSSES), np.zeros(len(loss))
            for each in headline.solvency.entities:
                entity = Entity(each.entity, (), each.share, each.ring_fenced)
                loss += entity.counted(read_entity_losses(table, each.entity).loss)
        scenarios = run.table("simulate", "scenarios")
        weights = scenarios.column("weight") if "weight" in scenarios.names else None
        return cls(loss, weights, "exact" if headline.bounds is None else "proxy", run.index["valuation_date"])

    def percentile(self, actual: float) -> tuple[float, float]:
        """The chance of a smaller loss, counting half of any tie; and its standard error from sampling."""
        share = np.ones(len(self.loss)) if self.weights is None else self.weights
        share = share / share.sum()
        below = (self.loss < actual) + (self.loss == actual) / 2
        chance = float(np.average(below, weights=self.weights))
        return chance, float(np.linalg.norm(share * (below - chance)))


def require_same_unit(earlier: Overview, unit: str | None) -> None:
    config = earlier.run.index["config"]
    if unit and config.get("unit") not in (None, unit):
        raise InputError(
            f"{earlier.run.path} is in {config['unit']} and this config in {unit}, so the loss cannot be placed in its "
            "forecast. Restate one, or spell the unit alike in both."
        )
