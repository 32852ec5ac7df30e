"""The run's scenarios after a move, and the position that their losses give."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from capmodel.arrays import Array, repeat
from capmodel.capital.balance.position import GroupLosses, Position
from capmodel.capital.balance.reported import Reported
from capmodel.capital.balance.sheet import BalanceSheet
from capmodel.capital.figures import Bounded, Figure
from capmodel.files.store.parquet import StoredTable


@dataclass(frozen=True)
class MovedScenarios:
    """The same draws, added to the moved base scenario."""

    stored: StoredTable
    base: Mapping[str, float]
    move: Mapping[str, float]

    @property
    def count(self) -> int:
        return self.stored.count

    @property
    def names(self) -> list[str]:
        return list(self.base)

    @property
    def start(self) -> dict[str, Array]:
        """The moved base scenario."""
        return self._shifted(repeat(self.base))

    def blocks(self, names: Sequence[str] | None = None) -> Iterator[dict[str, Array]]:
        return map(self._shifted, self.stored.blocks(names or self.names))

    def rows(self, positions: Array, names: Sequence[str] | None = None) -> dict[str, Array]:
        return self._shifted(self.stored.rows(positions, names or self.names))

    def _shifted(self, factors: dict[str, Array]) -> dict[str, Array]:
        return factors | {name: factors[name] + shift for name, shift in self.move.items() if name in factors}


def further_losses(sheet: BalanceSheet, losses: GroupLosses, start: GroupLosses) -> GroupLosses:
    """Beyond those of the moved base scenario. A fund's gains are ring-fenced from there, and not from today."""
    if not sheet.entities:
        return GroupLosses(_beyond(losses.diversified, start.diversified))
    entities = {name: _beyond(each, start.entities[name]) for name, each in losses.entities.items()}
    return GroupLosses(sheet.diversified_bounds(entities), entities)


def _beyond(losses: Bounded, start: Bounded) -> Bounded:
    if losses.lower is losses.loss and start.lower is start.loss:
        return Bounded.exactly(losses.loss - start.loss)
    return Bounded(losses.loss - start.loss, losses.lower - start.upper, losses.upper - start.lower)


def sheet_after(sheet: BalanceSheet, start: GroupLosses, side: str = "loss") -> BalanceSheet:
    """With own funds less the moved base scenario's loss, or less one of its bounds."""
    entities = {name: float(getattr(each, side)[0]) for name, each in start.entities.items()}
    return sheet.after_loss(float(getattr(start.diversified, side)[0]), entities)


def is_finite(start: GroupLosses) -> bool:
    return all(np.isfinite(each.loss[0]) for each in (start.diversified, *start.entities.values()))


@dataclass(frozen=True)
class Outcome:
    """What is known after one move."""

    today: BalanceSheet
    start: GroupLosses  # in the moved base scenario
    position: Position  # of the further losses, on the balance sheet after the move

    @property
    def loss(self) -> float:
        """The group's part of the loss in the moved base scenario."""
        if not self.today.entities:
            return float(self.start.diversified.loss[0])
        return float(sum(each.counted(self.start.entities[each.name].loss[0]) for each in self.today.entities))

    @property
    def reported(self) -> Reported:
        """Its own funds allow for the proxy's error in the move's own loss too."""
        ends = {
            end: sheet_after(self.today.out_by(margins), self.start, loss).counted_own_funds(self.position.scrs(end))
            for margins, loss, both in ((-1, "upper", ("lower", "ci_lower")), (1, "lower", ("upper", "ci_upper")))
            for end in both
        }
        reported = self.position.reported
        funds = Figure(reported.own_funds.value, lower=ends["lower"], upper=ends["upper"])
        return replace(reported, own_funds=funds.with_sampling(np.nan, ends["ci_lower"], ends["ci_upper"]))
