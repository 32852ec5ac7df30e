"""The SCR by risk, and by any group of risks. A loss table is one risk, and so is each other factor."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from capmodel.arrays import Array, Columns, length, repeat, take
from capmodel.capital.allocation import Effects, Members, effects, members_among
from capmodel.capital.figures import Figure
from capmodel.capital.shapley import Shares, shapley_margins, shapley_shares
from capmodel.commands.attribute.parts import BASE, INTERACTIONS, Part, Split, Standalone, few_of
from capmodel.files.store.parquet import write_table
from capmodel.proxies.cheap_loss import CheapLoss
from capmodel.streams import stream

_ROUNDING = 1e-13


@dataclass(frozen=True)
class WindowSplit:
    """One way of splitting each of the window's losses between the factors, to be read at the SCR."""

    split: Split
    total: Array
    values: Mapping[str, Array]
    margins: Mapping[str, Array] | None
    usable: Array  # the scenarios in which every part is finite

    def of_factors(self, names: Iterable[str], extreme: float = 0.0) -> Figure:
        """A factor that the loss does not read has no part."""
        read = [name for name in names if name in self.values]
        nothing = np.zeros(len(self.total))
        margin = self.split.together([nothing, *(self.margins[name] for name in read)]) if self.margins else None
        with np.errstate(invalid="ignore"):
            return self(sum((self.values[name] for name in read), nothing), margin, extreme)

    def __call__(self, part: Array, margin: Array | None = None, extreme: float = 0.0) -> Figure:
        if not self.usable.any():
            return Figure()
        smoothing = self.split.smoothing(self.total, self.usable)
        found = smoothing(part[self.usable], None if margin is None else margin[self.usable], extreme)
        is_rounding = abs(found.value) + found.standard_error < _ROUNDING * abs(self.split.window.scr)
        return Figure.known(0.0, found.margin) if is_rounding else found


@dataclass(frozen=True)
class FactorSplit:
    split: Split
    cheap: CheapLoss
    base: Mapping[str, float]  # of the factors that the loss reads
    members: Members  # those factors, by risk
    effects: Effects
    alone: WindowSplit
    shapley: WindowSplit
    orders: int | None  # sampled for each scenario's Shapley shares

    def part(self, kind: str, name: str, factors: Sequence[str], standalone: Standalone) -> Part:
        readings = (reading.of_factors(factors, standalone.extreme) for reading in (self.alone, self.shapley))
        figures = *readings, standalone.scr
        return Part(kind, name, self.cheap.basis, *map(self._unless_unbounded, figures))

    def remainders(self, kind: str) -> list[Part]:
        """What no factor gives alone. Shapley shares leave no interactions."""
        margin, cheap = self.alone.of_factors(self.members).margin, self.cheap
        together = self.alone(self.effects.interactions, np.full(len(self.effects.total), margin))
        base_margin = float(cheap.margin(repeat(self.base))[0]) if cheap.margin else 0.0
        at_base = self._unless_unbounded(Figure.known(self.effects.base, base_margin))
        rows = []
        if self.split.matters(together.value):
            rows.append(Part(kind, INTERACTIONS, cheap.basis, self._unless_unbounded(together), Figure.known(0.0)))
        # A constant is as much in the mean as in the tail.
        if self.split.matters(self.effects.base) and not self.split.measure.less_mean:
            rows.append(Part(kind, BASE, cheap.basis, at_base, at_base))
        return rows

    def write_interactions(self, out: Path) -> None:
        """A surrogate's are left out where their sum is refused."""
        found = self.effects
        with np.errstate(invalid="ignore"):
            pairs = found.pairs | {("(other)", "(other)"): found.interactions - sum(found.pairs.values())}
        margin = np.full(len(found.total), self.alone.of_factors(self.members).margin)
        figures = [self._unless_unbounded(self.alone(values, margin)) for values in pairs.values()]
        columns = {
            "factor": [one for one, _ in pairs],
            "other": [other for _, other in pairs],
            "contribution": [figure.value for figure in figures],
            "standard_error": [figure.standard_error for figure in figures],
        }
        write_table(out / "interactions.parquet", columns)

    def warnings(self) -> list[str]:
        left_out = {"split by factor": (~self.alone.usable).sum(), "Shapley shares": (~self.shapley.usable).sum()}
        return [
            f"{count:,} scenarios are left out of the {what}: a part is infinite."
            for what, count in left_out.items()
            if count
        ]

    def _unless_unbounded(self, figure: Figure) -> Figure:
        """A figure with no bound is refused, unless the surrogate has yet to get a loss wrong."""
        if self.cheap.fallible and np.isinf(figure.margin):
            return replace(figure, value=np.nan, standard_error=np.nan)
        return figure


def split_by_factor(split: Split, cheap: CheapLoss) -> FactorSplit | None:
    """None if the loss is never finite when one factor moves alone."""
    base = {name: split.base[name] for name in cheap.factors or split.base}
    scenarios = {name: split.window.scenarios[name] for name in base}
    members = members_among(split.members, base)
    found = effects(cheap.loss, scenarios, base, members=members)
    with np.errstate(invalid="ignore"):
        usable = np.isfinite(found.interactions) & np.isfinite(sum(found.pairs.values(), found.total))
    if not usable[: len(split.window.tail.rows)].any():
        return None
    # A surrogate's margin is as quick as its loss, and is carried through the very sums that give the shares.
    carried = cheap.margin if cheap.basis == "surrogate" else None
    shares = shapley_shares(cheap.loss, scenarios, base, stream(split.seed, "shapley"), margin=carried, members=members)
    margins = _margins_alone(cheap, scenarios, base, members) if carried else None
    if cheap.basis == "proxy":
        few, nearest = few_of(scenarios)
        of_shares = shapley_margins(cheap.margin_between, few, base, members, stream(split.seed, "shapley margins"))
        shares = replace(shares, margins=take(of_shares, nearest))
        margins = take(_margins_alone(cheap, few, base, members), nearest)
    alone = WindowSplit(split, found.total, found.alone, margins, usable)
    shapley = WindowSplit(split, found.total, shares.values, shares.margins, _finite(shares))
    return FactorSplit(split, cheap, base, members, found, alone, shapley, shares.orders)


def _margins_alone(
    cheap: CheapLoss, scenarios: Columns, base: Mapping[str, float], members: Members
) -> dict[str, Array]:
    resting = repeat(base, length(scenarios))
    return {
        name: cheap.margin_between(resting | {factor: scenarios[factor] for factor in factors}, resting)
        for name, factors in members.items()
    }


def _finite(shares: Shares) -> Array:
    return np.asarray(np.isfinite(list(shares.values.values())).all(axis=0))
