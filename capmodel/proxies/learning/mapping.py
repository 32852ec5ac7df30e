"""Maps the region around each surprise, by valuing its neighbours outward until they hold no more surprises."""

from dataclasses import dataclass, field

import numpy as np

from capmodel.arrays import Array
from capmodel.proxies.learning.pockets import Pocket, nearest
from capmodel.proxies.learning.population import Population
from capmodel.proxies.learning.proxy import Inputs
from capmodel.proxies.learning.scaling import compressed

_SHORTLIST = 4_000
_MOST_SEEDS = 32


@dataclass
class Lead:
    """Surprises that lie together. Without a pocket, the process has since taken them in."""

    results: Array  # indices among this run's results
    seeds: Array  # (results, inputs), compressed; the largest surprise first
    pocket: Pocket | None
    clear: int  # neighbours valued since the latest of them was found
    likely: Array = field(
        default_factory=lambda: np.zeros(0, dtype=int)
    )  # members by their chance of being in the pocket
    close: Array = field(default_factory=lambda: np.zeros(0, dtype=int))  # members by their distance from a seed
    followed: bool = False  # its neighbours have been looked for
    expected: float = 0.0  # the mass of the unvalued members that the classifier puts inside

    @property
    def wanted(self) -> int:
        """Neighbours that must be clear before it counts as mapped."""
        return 6 if self.pocket is None else int(np.clip(3 * len(self.results), 30, 100))

    @property
    def mapped(self) -> bool:
        return self.clear >= self.wanted

    def next(self, free: Array, count: int) -> Array:
        """Two by the classifier for each one by mere distance, which trusts no model."""
        likely = self.likely[free[self.likely]][: count - count // 3]
        close = self.close[free[self.close] & ~np.isin(self.close, likely)]
        return np.concatenate([likely, close[: count - len(likely)]])


def find_neighbours(leads: list[Lead], population: Population, inputs: Inputs, valued: Array) -> None:
    """Fill in each lead's neighbours, in one pass."""
    if not leads:
        return
    squares = np.empty((len(leads), len(population)), dtype=np.float32)
    log_chances = np.zeros_like(squares)
    for part, values in population.blocks():
        calm = compressed(inputs(values))
        for at, lead in enumerate(leads):
            squares[at, part] = nearest(calm, lead.seeds[:_MOST_SEEDS])[1]
            if lead.pocket is not None:
                log_chances[at, part] = lead.pocket.log_chance(calm)
    waiting = np.flatnonzero(~valued)
    for lead, square, log_chance in zip(leads, squares, log_chances, strict=True):
        lead.followed = True
        lead.close = waiting[_least(square[waiting])]
        if lead.pocket is not None:
            lead.expected = float(np.exp(log_chance[waiting]) @ population.mass[waiting])
            # Those all but sure to be inside say nothing of where it ends.
            lead.likely = waiting[_least(np.abs(log_chance[waiting] - np.log(0.5)))]


def _least(values: Array) -> Array:
    if len(values) <= _SHORTLIST:
        return np.argsort(values, kind="stable")
    shortlist = np.sort(np.argpartition(values, _SHORTLIST)[:_SHORTLIST])
    return shortlist[np.argsort(values[shortlist], kind="stable")]
