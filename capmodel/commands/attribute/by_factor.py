"""The SCR by risk factor, and by any group of factors."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from capmodel.arrays import Array, repeat
from capmodel.capital.allocation import Effects, effects
from capmodel.capital.figures import Figure
from capmodel.capital.shapley import Shares, shapley_shares
from capmodel.commands.attribute.parts import BASE, INTERACTIONS, Part, Split, Standalone
from capmodel.commands.attribute.valuer import Valuer
from capmodel.files.store.parquet import write_table
from capmodel.streams import stream

_ROUNDING = 1e-13


@dataclass(frozen=True)
class WindowSplit:
    """One way of splitting each of the window's losses between the factors, to be read at the SCR."""

    split: Split
    total: Array
    values: Mapping[str, Array]
    doubts: Mapping[str, Array] | None
    usable: Array  # the scenarios in which every part is finite

    def of_factors(self, names: Iterable[str], extreme: float = 0.0) -> Figure:
        """A factor that the loss does not read has no part."""
        read = [name for name in names if name in self.values]
        nothing = np.zeros(len(self.total))
        doubt = sum((self.doubts[name] for name in read), nothing) if self.doubts else None
        with np.errstate(invalid="ignore"):
            return self(sum((self.values[name] for name in read), nothing), doubt, extreme)

    def __call__(self, part: Array, doubt: Array | None = None, extreme: float = 0.0) -> Figure:
        if not self.usable.any():
            return Figure()
        smoothing = self.split.smoothing(self.total, self.usable)
        found = smoothing(part[self.usable], None if doubt is None else doubt[self.usable], extreme)
        is_rounding = abs(found.value) + found.standard_error < _ROUNDING * abs(self.split.window.scr)
        return Figure.known(0.0, found.margin) if is_rounding else found


@dataclass(frozen=True)
class FactorSplit:
    split: Split
    valuer: Valuer
    base: Mapping[str, float]  # of the factors that the loss reads
    effects: Effects
    alone: WindowSplit
    shapley: WindowSplit
    orders: int | None  # sampled for each scenario's Shapley shares

    def part(self, kind: str, name: str, factors: Sequence[str], standalone: Standalone) -> Part:
        readings = (reading.of_factors(factors, standalone.extreme) for reading in (self.alone, self.shapley))
        figures = *readings, standalone.scr
        return Part(kind, name, self.valuer.basis, *map(self.valuer.vouched, figures))

    def remainders(self, kind: str) -> list[Part]:
        """What no factor gives alone. Shapley shares leave no interactions."""
        doubt, valuer = self.alone.of_factors(self.base).margin, self.valuer
        together = self.alone(self.effects.interactions, np.full(len(self.effects.total), doubt))
        base_doubt = float(valuer.doubt(repeat(self.base))[0]) if valuer.doubt else 0.0
        at_base = valuer.vouched(Figure.known(self.effects.base, base_doubt))
        if valuer.basis == "proxy":  # it may be nothing but the proxy's own error
            at_base = Figure(self.effects.base)
        rows = []
        if self.split.matters(together.value):
            rows.append(Part(kind, INTERACTIONS, valuer.basis, valuer.vouched(together), Figure.known(0.0)))
        if self.split.matters(self.effects.base):
            rows.append(Part(kind, BASE, valuer.basis, at_base, at_base))
        return rows

    def write_interactions(self, out: Path) -> None:
        """A surrogate's are left out where their sum is refused."""
        found = self.effects
        with np.errstate(invalid="ignore"):
            pairs = found.pairs | {("(other)", "(other)"): found.interactions - sum(found.pairs.values())}
        doubt = np.full(len(found.total), self.alone.of_factors(self.base).margin)
        figures = [self.valuer.vouched(self.alone(values, doubt)) for values in pairs.values()]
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


def split_by_factor(split: Split, valuer: Valuer) -> FactorSplit | None:
    """None if the loss is never finite when one factor moves alone."""
    base = {name: split.base[name] for name in valuer.factors or split.base}
    scenarios = {name: split.window.scenarios[name] for name in base}
    found = effects(valuer.loss, scenarios, base)
    with np.errstate(invalid="ignore"):
        usable = np.isfinite(found.interactions) & np.isfinite(sum(found.pairs.values(), found.total))
    if not usable.any():
        return None
    doubts = None
    if doubt := valuer.doubt:
        resting, at_base = repeat(base, len(usable)), doubt(repeat(base))
        doubts = {name: doubt(resting | {name: scenarios[name]}) + at_base for name in base}
    shares = shapley_shares(valuer.loss, scenarios, base, stream(split.seed, "shapley"), margin=valuer.doubt)
    alone = WindowSplit(split, found.total, found.alone, doubts, usable)
    shapley = WindowSplit(split, found.total, shares.values, shares.margins, _finite(shares))
    return FactorSplit(split, valuer, base, found, alone, shapley, shares.orders)


def _finite(shares: Shares) -> Array:
    return np.asarray(np.isfinite(list(shares.values.values())).all(axis=0))
