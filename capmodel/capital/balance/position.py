"""A group's SCR, own funds and ratio, each with its errors, from the quantiles of its losses."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from capmodel.arrays import Array, Columns
from capmodel.capital.balance.reported import Reported
from capmodel.capital.balance.sheet import BalanceSheet
from capmodel.capital.figures import Bounded, Figure, Measure
from capmodel.capital.sampling_error import deviations_of


@dataclass(frozen=True)
class GroupLosses:
    """In each scenario: the group's diversified loss, and each entity's own."""

    diversified: Bounded
    entities: Mapping[str, Bounded] = field(default_factory=dict)

    @classmethod
    def exactly(cls, sheet: BalanceSheet, valuation: Columns) -> "GroupLosses":
        entities = {name: Bounded.exactly(loss) for name, loss in sheet.entity_losses(valuation).items()}
        return cls(Bounded.exactly(sheet.diversified_loss(valuation)), entities)

    @classmethod
    def joined(cls, blocks: Iterable["GroupLosses"], count: int) -> "GroupLosses":
        """Of consecutive blocks that hold `count` scenarios. Only one block is held at a time."""
        whole: list[Bounded] = []
        start = 0
        for block in blocks:
            parts = [block.diversified, *block.entities.values()]
            whole = whole or [_room_for(part, count) for part in parts]
            rows = slice(start, start + len(block.diversified.loss))
            for into, part in zip(whole, parts, strict=True):
                into.loss[rows], into.lower[rows], into.upper[rows] = part.loss, part.lower, part.upper
            start = rows.stop
        return cls(whole[0], dict(zip(block.entities, whole[1:], strict=True)))


def _room_for(like: Bounded, count: int) -> Bounded:
    return Bounded.exactly(np.empty(count)) if like.lower is like.loss else Bounded(*np.empty((3, count)))


@dataclass(frozen=True)
class Position:
    sheet: BalanceSheet
    measure: Measure
    losses: GroupLosses
    diversified: Figure
    entities: Mapping[str, Figure]  # each one's modelled SCR

    @classmethod
    def read(cls, sheet: BalanceSheet, measure: Measure, losses: GroupLosses) -> "Position":
        """With the intervals that the scenarios' bounds leave."""
        entities = {name: measure.read(each) for name, each in losses.entities.items()}
        return cls(sheet, measure, losses, measure.read(losses.diversified), entities)

    def scrs(self, side: str = "value") -> dict[str, float]:
        """One field of each entity's figure."""
        return {name: getattr(figure, side) for name, figure in self.entities.items()}

    def added(self, side: str = "value") -> float:
        return self.sheet.added(self.scrs(side))

    @cached_property
    def group_losses(self) -> Bounded:
        """The diversified loss, and the SCRs that are added to it."""
        own = self.losses.diversified
        if not self.sheet.undiversified:
            return own
        return Bounded(own.loss + self.added(), own.lower + self.added("lower"), own.upper + self.added("upper"))

    @cached_property
    def modelled(self) -> Figure:
        """The SCR of the group's loss, before any true-up, charge, tax or add-on."""
        apart = self.sheet.undiversified
        if not apart:
            return self.diversified
        terms = [self.diversified, *(self.entities[each.name].through(each.counted) for each in apart)]
        losses = [self.losses.diversified.loss, *(self.losses.entities[each.name].loss for each in apart)]
        return summed(terms, sampling_correlation(self.measure, losses))

    @cached_property
    def reported(self) -> Reported:
        return self.sheet.reported(self.modelled, self.entities)


def sampling_correlation(measure: Measure, losses: Sequence[Array]) -> Array:
    """Between the sampling errors of several losses' figures, read from the same scenarios.

    A quantile's error is, to first order, a multiple of that of the share of scenarios beyond it (Bahadur, 1966,
    A note on quantiles in large samples), so the errors are correlated as those shares are. Any other measure has its
    own influence.
    """

    def influence(loss: Array) -> Array:
        found = loss > measure(loss) if measure.is_quantile else measure.finite_influence(loss)
        return np.zeros(len(loss)) if found is None else found.astype(float)

    deviations = np.array([deviations_of(influence(loss), measure.weights, measure.replicate) for loss in losses])
    covariance = deviations @ deviations.T
    scale = np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
    # Where it cannot be measured it is taken as 1, which is the worst case.
    correlation: Array = np.divide(covariance, scale, out=np.ones_like(scale), where=scale > 0)
    return correlation


def summed(terms: Sequence[Figure], correlation: Array) -> Figure:
    """Proxy errors are added in full, and sampling errors by their correlation."""

    def combined(errors: Sequence[float]) -> float:
        sizes = np.maximum(errors, 0.0)
        if not np.isfinite(sizes).all():
            return math.inf
        return math.sqrt(max(sizes @ correlation @ sizes, 0.0))

    lower, upper = sum(each.lower for each in terms), sum(each.upper for each in terms)
    weakest = max(each.proxy_error for each in terms)
    total = Figure.between(
        sum(each.value for each in terms), lower, upper, weakest, exact=all(each.exact for each in terms)
    )
    return total.with_sampling(
        standard_error=combined([each.standard_error for each in terms]),
        ci_lower=lower - combined([each.lower - each.ci_lower for each in terms]),
        ci_upper=upper + combined([each.ci_upper - each.upper for each in terms]),
    )
