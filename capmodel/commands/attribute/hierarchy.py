"""The capital hierarchy: `categories` as a tree, and the steps from each factor's capital to the SCR after tax."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from capmodel.capital.allocation import Members
from capmodel.capital.balance import reported
from capmodel.capital.figures import Figure
from capmodel.commands.attribute.parts import INTERACTIONS, Part, Split
from capmodel.commands.attribute.result import HierarchyRow
from capmodel.errors import InputError, suggest
from capmodel.files.config.loading import Where

UNCATEGORISED = "(uncategorised)"
AFTER_TAX, BEFORE_TAX, DIVERSIFICATION = "(SCR after tax)", "(SCR before tax)", "(diversification)"
TAX_RELIEF, ADD_ON = f"({reported.TAX_RELIEF})", f"({reported.ADD_ON})"


@dataclass(frozen=True)
class Category:
    name: str  # with those above it, as in life/lapse
    factors: tuple[str, ...]  # at any depth
    children: tuple["Category", ...] = ()

    def walk(self) -> Iterator["Category"]:
        """Itself, and then all below it."""
        yield self
        for child in self.children:
            yield from child.walk()


def read_categories(stated: Mapping[str, Any], risks: Members, where: Where) -> list[Category]:
    """The top level, with a last category for any factors that are in none. Every mistake is reported at once."""
    homes: dict[str, str] = {}
    mistakes: list[str] = []
    owners = {factor: risk for risk, factors in risks.items() for factor in factors}

    def read(path: tuple[str, ...], held: Any) -> Category:
        name, place = "/".join(path), where("categories", *path)
        if "/" in path[-1] or path[-1].startswith("(") or not path[-1].strip():
            mistakes.append(f"{place}: a category's name cannot be blank, hold a / or start with a bracket. Rename it.")
        if held and isinstance(held, dict):
            children = tuple(read((*path, str(key)), each) for key, each in held.items())
            return Category(name, tuple(factor for child in children for factor in child.factors), children)
        members = [held] if isinstance(held, str) else held
        if not members or not all(isinstance(each, str) for each in members):
            mistakes.append(f"{place}: should hold a list of factors, such as [a, b], or else further categories.")
            return Category(name, ())
        for factor in members:
            if factor not in risks and factor in owners:
                mistakes.append(
                    f"{place}: '{factor}' is a column of a loss table, which is one risk. List '{owners[factor]}'."
                )
            elif factor not in risks:
                mistakes.append(f"{place}: '{factor}' is not a factor. {suggest(factor, risks)}")
            elif factor in homes:
                mistakes.append(f"{place}: '{factor}' is already in {homes[factor]}. List each factor once.")
            homes.setdefault(factor, name)
        return Category(name, tuple(map(str, members)))

    top = [read((str(key),), held) for key, held in stated.items()]
    if mistakes:
        raise InputError("\n".join(mistakes))
    rest = tuple(factor for factor in risks if factor not in homes)
    return [*top, Category(UNCATEGORISED, rest)] if top and rest else top


@dataclass(frozen=True)
class CapitalHierarchy:
    split: Split
    parts: Mapping[tuple[str, str], Part]  # the rows of capital.parquet, by kind and name
    basis: str

    def rows(self, top: Sequence[Category]) -> Iterator[HierarchyRow]:
        """The rows of categories.parquet. Each comes after the rows that add up to it."""
        named = {each.name for each in top}
        others = [
            part
            for (kind, name), part in self.parts.items()
            if kind == "category" and part.is_remainder and name not in {INTERACTIONS, TAX_RELIEF, ADD_ON, *named}
        ]
        for category in top:
            yield from self._category(category, BEFORE_TAX)
        for part in others:
            yield HierarchyRow.of("adjustment", part.name, BEFORE_TAX, part.shapley, part.shapley, part.basis)
        steps = [self.parts["category", each.name].standalone for each in top] + [each.shapley for each in others]
        before, after, basis = self.split.before_tax, self.split.after_tax, self.split.basis
        yield self._diversification(BEFORE_TAX, before, steps)
        yield HierarchyRow.of("total", BEFORE_TAX, AFTER_TAX, before, before, basis)
        adjustments = {TAX_RELIEF: Figure.known(0.0)} | self.split.adjustments
        for name in filter(adjustments.__contains__, (TAX_RELIEF, ADD_ON)):
            yield HierarchyRow.of("adjustment", name, AFTER_TAX, adjustments[name], adjustments[name], basis)
        yield HierarchyRow.of("total", AFTER_TAX, None, after, after, basis)

    def _category(self, category: Category, parent: str) -> Iterator[HierarchyRow]:
        nothing = Figure.known(0.0)
        steps = [self.parts["category", child.name].standalone for child in category.children]
        for child in category.children:
            yield from self._category(child, category.name)
        for name in () if category.children else category.factors:
            part = self.parts.get(("factor", name)) or Part("factor", name, self.basis, nothing, nothing, nothing)
            steps.append(part.standalone)
            yield HierarchyRow.of("factor", name, category.name, part.standalone, part.shapley, self.basis)
        own = self.parts["category", category.name]
        if len(steps) > 1:
            yield self._diversification(category.name, own.standalone, steps)
        yield HierarchyRow.of("category", category.name, parent, own.standalone, own.shapley, self.basis)

    def _diversification(self, parent: str, whole: Figure, steps: Sequence[Figure]) -> HierarchyRow:
        """Its standard error is an upper limit: those of the figures behind it, added up."""
        value = whole.value - sum(each.value for each in steps)
        error = whole.standard_error + float(np.nansum([each.standard_error for each in steps]))
        margin = float(self.split.together([each.margin for each in (whole, *steps)]))
        benefit = Figure.symmetric(value, error, margin)
        return HierarchyRow.of("diversification", DIVERSIFICATION, parent, benefit, Figure.known(0.0), self.basis)
