"""The tables and figures of a stage's losses under a balance sheet.

Tables of losses are as modelled, and so before tax. A stage's headline SCR is the one reported, and it holds the
modelled figures as `before_tax`.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from capmodel.arrays import Array, length
from capmodel.capital.balance.position import GroupLosses, Position
from capmodel.capital.balance.sheet import BalanceSheet
from capmodel.capital.estimators import expected_shortfall
from capmodel.capital.figures import Bounded, Figure
from capmodel.files.store.parquet import StoredTable, TableWriter, write_table
from capmodel.report.results.base import Headline
from capmodel.report.results.capital import CapitalFigures, describe_losses
from capmodel.report.results.solvency import Solvency

H = TypeVar("H", bound=Headline)

ENTITY_LOSSES = "entity_losses"
MODEL_LOSS = "model_loss"  # the plain sum of the components, where `loss` is the group's
_SIDES = ("loss", "lower", "upper")


def describe_position(
    out: Path, position: Position, *, exact: bool, bounds: str | None = None
) -> tuple[CapitalFigures, list[str]]:
    """As `describe_losses`, for the group's loss; it also writes each entity's losses. All is before tax."""
    capital, warnings = describe_losses(out, position.measure, position.group_losses, exact=exact, bounds=bounds)
    if position.sheet.entities:
        _write_entity_losses(out, position.losses)
    if position.sheet.undiversified:
        capital = with_scr(capital, position.modelled)
    if capital.table_error is not None:
        # The errors of SCRs that are added are added too, since the same years may decide them all.
        apart = (each.counted(position.losses.entities[each.name].loss) for each in position.sheet.undiversified)
        capital = replace(capital, table_error=capital.table_error + sum(map(position.measure.table_error, apart)))
    return capital, warnings


def with_scr(capital: H, scr: Figure) -> H:
    figures: dict[str, Any] = {
        "scr": scr.value,
        "scr_lower": scr.lower,
        "scr_upper": scr.upper,
        "standard_error": scr.standard_error,
        "ci_lower": scr.ci_lower,
        "ci_upper": scr.ci_upper,
    }
    if not np.isnan(scr.table_error):
        figures["table_error"] = scr.table_error
    reasons = {name: why for name, why in capital.reasons.items() if not np.isfinite(figures.get(name, np.nan))}
    return replace(capital, **figures, reasons=reasons)


def with_solvency(capital: CapitalFigures, position: Position) -> CapitalFigures:
    """A stage's last step, from the figures of its losses. With no balance sheet they stay as they are."""
    if not position.sheet.stated:
        return capital
    tax, measure, losses = position.sheet.tax, position.measure, position.group_losses
    capital = restated(capital, position.sheet, position.entities)
    if not tax.rate:
        return capital
    sides = [getattr(losses, side) for side in _SIDES]
    if capital.bounds == "learned" and np.isfinite([capital.es_lower, capital.es_upper]).all():
        # The interval is not that of the scenarios' bounds, so the whole tail is moved to each of its ends.
        sides[1:] = (losses.loss + end - capital.es for end in (capital.es_lower, capital.es_upper))
    es, es_lower, es_upper = (
        expected_shortfall(tax.after(each), measure.level, weights=measure.weights) for each in sides
    )
    return replace(capital, es=es, es_lower=es_lower, es_upper=es_upper)


def restated(headline: H, sheet: BalanceSheet, entities: Mapping[str, Figure] | None = None) -> H:
    """The headline with the SCR and the position that this sheet gives. It needs no losses, and leaves `es` alone.

    `entities` are their modelled SCRs, which by default are those that the headline holds.
    """
    modelled = headline.before_tax or headline
    if entities is None:
        entities = headline.solvency.modelled_entities if headline.solvency else {}
    return replace(
        with_scr(headline, sheet.reported(headline.modelled_figure, entities).scr),
        solvency=Solvency.from_scrs(sheet, headline.modelled_figure, entities) if sheet.stated else None,
        before_tax=replace(modelled, solvency=None, further_levels=None) if sheet.changes_scr else None,
    )


@contextmanager
def _replacing(path: Path) -> Iterator[tuple[StoredTable, TableWriter]]:
    old = StoredTable(path)
    with TableWriter(path.with_suffix(".new")) as writer:
        yield old, writer
    old.file.close(force=True)
    path.with_suffix(".new").replace(path)


def restate_losses(out: Path, position: Position) -> None:
    """Put the group's loss and bounds in losses.parquet, in place of the model's. Its components stay."""
    if not position.sheet.entities:
        return
    start = 0
    with _replacing(out / "losses.parquet") as (table, writer):
        for block in table.blocks():
            rows = slice(start, start + length(block))
            own = {side: getattr(position.group_losses, side)[rows] for side in _SIDES if side in block}
            writer.append(block | own | {MODEL_LOSS: block.get(MODEL_LOSS, block["loss"])})
            start = rows.stop


def _columns(losses: Bounded, pattern: str) -> dict[str, Array]:
    """Exact losses are written with no bounds."""
    sides = _SIDES[:1] if losses.lower is losses.loss else _SIDES
    return {pattern.replace("*", side, 1): getattr(losses, side) for side in sides}


def _write_entity_losses(out: Path, losses: GroupLosses) -> None:
    columns = _columns(losses.diversified, "diversified_*")
    for name, each in losses.entities.items():
        columns |= _columns(each, f"*:{name}")
    write_table(out / f"{ENTITY_LOSSES}.parquet", columns)


def _read(table: StoredTable, pattern: str) -> Bounded:
    names = [pattern.replace("*", side, 1) for side in _SIDES]
    if names[1] not in table.names:
        return Bounded.exactly(table.column(names[0]))
    return Bounded(*table.read(names).values())


def read_entity_losses(table: StoredTable, name: str) -> Bounded:
    return _read(table, f"*:{name}")


def read_group_losses(table: StoredTable, sheet: BalanceSheet) -> GroupLosses:
    entities = {entity.name: read_entity_losses(table, entity.name) for entity in sheet.entities}
    return GroupLosses(_read(table, "diversified_*"), entities)
