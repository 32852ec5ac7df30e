"""A config as a tree of nested mappings: flattened, compared, read and set by dotted key, such as `risks.copula.dof`.

A key whose value is None counts as not stated. No function here changes the tree that it is given.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from capmodel.files.config.document import DECIMAL_NAME, Text

Tree = dict[str, Any]
# The children of a node with their names, or None for a leaf. A child named None goes by its parent's key.
Children = Iterable[tuple[Any, Any]] | None


def mapping_items(node: Any) -> Children:
    """Only a mapping has children, so a list is one value."""
    return node.items() if isinstance(node, dict) else None


def numbered(items: list[Any] | tuple[Any, ...]) -> Children:
    """A list's items as children, numbered from 1. An only item needs no number."""
    return [(None, items[0])] if len(items) == 1 else enumerate(items, 1)


def walk(
    node: Any, children: Callable[[Any], Children] = mapping_items, path: tuple[Any, ...] = ()
) -> Iterator[tuple[tuple[Any, ...], Any, bool]]:
    """Each node's path of names, the node, and whether it is a leaf. A parent comes before its children."""
    below = children(node)
    yield path, node, below is None
    for name, child in below or ():
        yield from walk(child, children, path if name is None else (*path, name))


def flatten(node: Any, key: str = "", children: Callable[[Any], Children] = mapping_items) -> Iterator[tuple[str, Any]]:
    """Each leaf with its dotted key, in the order written. `key` is that of `node` itself."""
    for path, value, is_leaf in walk(node, children):
        if is_leaf:
            yield _dotted(key, *path), value


def keys(tree: Tree) -> list[str]:
    """The dotted key of every section and every leaf."""
    return [_dotted(*path) for path, _, _ in walk(tree) if path]


def differ(
    before: Any, after: Any, key: str = "", meaning: Callable[[Any, str], Any] = lambda value, _: value
) -> Iterator[str]:
    """The dotted keys whose values differ. `key` is that of the two nodes themselves.

    Values are compared by their `meaning`, which is given a value and the last name in its key.
    """
    if isinstance(before, dict | None) and isinstance(after, dict | None):
        before, after = before or {}, after or {}
        for name in before | after:
            yield from differ(before.get(name), after.get(name), _dotted(key, name), meaning)
        return
    name = key.rpartition(".")[2]
    if meaning(before, name) != meaning(after, name):
        yield key


def includes(larger: Any, smaller: Any) -> bool:
    """Whether the two are equal, but for keys that only `larger` has, at any depth."""
    if isinstance(larger, dict) and isinstance(smaller, dict):
        return all(name in larger and includes(larger[name], each) for name, each in smaller.items())
    if isinstance(larger, list) and isinstance(smaller, list):
        return len(larger) == len(smaller) and all(map(includes, larger, smaller))
    return bool(larger == smaller)


def get(tree: Any, key: str | tuple[str, ...]) -> Any:
    """The value at a dotted key or a path of names, or None if it is not stated."""
    value = tree
    for name in _names(tree, key) if isinstance(key, str) else key:
        if isinstance(value, Text) and name == "file":  # `curve: a.csv` is short for `curve: {file: a.csv}`
            continue
        value = value.get(name) if isinstance(value, dict) else None
    return value


def with_value(tree: Tree, key: str, value: Any) -> Tree:
    """A copy with this key set, or removed if the value is None."""
    first, rest = _split(tree, key)
    if rest:
        section = tree.get(first) or {}
        if isinstance(section, Text):  # the short form of a table, as in `get`
            section = {"file": section}
        value = with_value(section, rest, value)
    if value is None:
        return {name: each for name, each in tree.items() if name != first}
    return tree | {first: value}


def has_key(tree: Any, key: str) -> bool:
    """False only if a mapping on the way lacks the next name. A list of one section is read as that section."""
    for name in _names(tree, key):
        if isinstance(tree, list) and len(tree) == 1:
            tree = tree[0]
        if not isinstance(tree, dict):
            return True
        if name not in tree:
            return False
        tree = tree[name]
    return True


def section_of(key: str) -> str:
    """The first name in a dotted key."""
    return key.partition(".")[0]


def overlap(first: str, second: str) -> bool:
    """Whether two dotted keys are the same, or one lies within the other."""
    return first == second or first.startswith(f"{second}.") or second.startswith(f"{first}.")


def _split(node: Any, key: str) -> tuple[str, str]:
    """The key's first name, and the rest. A name may hold a dot, as a percentile of `0.5%` or a firm's `A.G.` does."""
    stated = [name for name in map(str, node) if f"{key}.".startswith(f"{name}.")] if isinstance(node, dict) else []
    number = DECIMAL_NAME.match(key)
    first = max([*stated, number[0] if number else key.partition(".")[0]], key=len)
    return first, key[len(first) + 1 :]


def _names(node: Any, key: str) -> Iterator[str]:
    while key:
        name, key = _split(node, key)
        yield name
        node = node.get(name) if isinstance(node, dict) else None


def _dotted(*names: Any) -> str:
    return ".".join(map(str, names)).lstrip(".")
