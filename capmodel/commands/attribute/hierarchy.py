"""categories.parquet: the steps from each factor's capital to the SCR after tax. Rows add up to their parent's."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from capmodel.capital.allocation import Figure
from capmodel.commands.attribute.categories import Category
from capmodel.commands.attribute.parts import INTERACTIONS, TAX_RELIEF, Part, Split
from capmodel.commands.attribute.result import Rung

AFTER_TAX, BEFORE_TAX, DIVERSIFICATION = "(SCR after tax)", "(SCR before tax)", "(diversification)"


@dataclass(frozen=True)
class Ladder:
    split: Split
    parts: Mapping[tuple[str, str], Part]  # the rows of capital.parquet, by kind and name
    basis: str

    def rungs(self, top: Sequence[Category]) -> Iterator[Rung]:
        """Each comes after the rows that add up to it."""
        named = {each.name for each in top}
        others = [
            part
            for (kind, name), part in self.parts.items()
            if kind == "category" and part.is_remainder and name not in {INTERACTIONS, TAX_RELIEF, *named}
        ]
        for category in top:
            yield from self._category(category, BEFORE_TAX)
        for part in others:
            yield Rung.of("adjustment", part.name, BEFORE_TAX, part.shapley, part.shapley, part.basis)
        steps = [self.parts["category", each.name].standalone for each in top] + [each.shapley for each in others]
        before, after, basis = self.split.before_tax, self.split.after_tax, self.split.basis
        yield self._diversification(BEFORE_TAX, before, steps)
        yield Rung.of("total", BEFORE_TAX, AFTER_TAX, before, before, basis)
        yield Rung.of("adjustment", TAX_RELIEF, AFTER_TAX, self.split.tax_relief, self.split.tax_relief, basis)
        yield Rung.of("total", AFTER_TAX, None, after, after, basis)

    def _category(self, category: Category, parent: str) -> Iterator[Rung]:
        nothing = Figure.known(0.0)
        steps = [self.parts["category", child.name].standalone for child in category.children]
        for child in category.children:
            yield from self._category(child, category.name)
        for name in () if category.children else category.factors:
            part = self.parts.get(("factor", name)) or Part("factor", name, self.basis, nothing, nothing, nothing)
            steps.append(part.standalone)
            yield Rung.of("factor", name, category.name, part.standalone, part.shapley, self.basis)
        own = self.parts["category", category.name]
        if len(steps) > 1:
            yield self._diversification(category.name, own.standalone, steps)
        yield Rung.of("category", category.name, parent, own.standalone, own.shapley, self.basis)

    def _diversification(self, parent: str, whole: Figure, steps: Sequence[Figure]) -> Rung:
        """Its errors are upper limits: those of the figures behind it, added up."""
        value = whole.value - sum(each.value for each in steps)
        error = whole.error + float(np.nansum([each.error for each in steps]))
        doubt = sum(each.doubt for each in (whole, *steps))
        benefit = Figure.within(value, error, doubt)
        return Rung.of("diversification", DIVERSIFICATION, parent, benefit, Figure.known(0.0), self.basis)
