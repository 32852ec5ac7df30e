"""The `categories` section as a tree, checked against the factors."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from capmodel.errors import InputError, suggest
from capmodel.files.config.loading import Where

UNCATEGORISED = "(uncategorised)"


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


def read_categories(stated: Mapping[str, Any], factors: Collection[str], where: Where) -> list[Category]:
    """The top level, with a last category for any factors that are in none. Every mistake is reported at once."""
    homes: dict[str, str] = {}
    mistakes: list[str] = []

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
            if factor not in factors:
                mistakes.append(f"{place}: '{factor}' is not a factor. {suggest(factor, factors)}")
            elif factor in homes:
                mistakes.append(f"{place}: '{factor}' is already in {homes[factor]}. List each factor once.")
            homes.setdefault(factor, name)
        return Category(name, tuple(map(str, members)))

    top = [read((str(key),), held) for key, held in stated.items()]
    if mistakes:
        raise InputError("\n".join(mistakes))
    rest = tuple(factor for factor in factors if factor not in homes)
    return [*top, Category(UNCATEGORISED, rest)] if top and rest else top
