"""YAML as plain data that remembers where each value was written.

Every scalar stays text until a setting says what it should be, so that `NO` can be a factor's name
and `010` is ten.
"""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import yaml

from capmodel.errors import InputError
from capmodel.files.tables.decoding import decode, read_bytes

MAX_BYTES = 5_000_000
MAX_VALUES = 500_000
MAX_DEPTH = 40
MAX_EXTENDS = 50
# In a dotted key, a number such as the percentile `0.5%` is one name.
DECIMAL_NAME = re.compile(r"-?\d+\.\d[^.]*")
# A mapping that changes one of these is a different thing, and replaces the one that it extends.
_KINDS = ("type", "dist", "file")


class Text(str):
    """A scalar, with its place and the folder to which a path in it is relative."""

    place: str
    folder: Path

    @classmethod
    def at(cls, value: str, place: str, folder: Path) -> "Text":
        text = cls(value)
        text.place, text.folder = place, folder
        return text


def load_document(path: Path, overrides: Sequence[str] = ()) -> dict[str, Any]:
    """The config, on top of whatever it extends, and under the `--set` overrides."""
    document = _load(path, ())
    for override in overrides:
        key, equals, value = override.partition("=")
        if not equals or not key.strip():
            raise InputError(f"--set {override}: write it as KEY.PATH=VALUE, such as risks.scenarios=1e5.")
        place, section = f"--set {key}", document
        names = re.findall(rf"(?:^|\.)({DECIMAL_NAME.pattern}|[^.]*)", key)
        *parents, last = (Text.at(name.strip(), place, path.parent) for name in names)
        for parent in parents:
            if isinstance(section.get(parent), Text):  # a table's short form
                section[parent] = {Text.at("file", place, path.parent): section[parent]}
            if isinstance(section.get(parent), list):
                raise InputError(f"{place}: '{parent}' is a list, and is set whole. Give all of it, like [a, b].")
            if not isinstance(section.get(parent), dict):
                section[parent] = {}
            section = section[parent]
        section[last] = _Parser(value, place, path.parent, lines=False).parse()
        if section[last] is None:
            del section[last]
    return document


def _load(path: Path, chain: tuple[Path, ...]) -> dict[str, Any]:
    if path.resolve() in chain or len(chain) > MAX_EXTENDS:
        raise InputError(f"{path}: extends itself, or through more than {MAX_EXTENDS} files. Remove an `extends`.")
    if path.is_dir():
        raise InputError(f"{path}: is a folder. Give a config, such as {path / 'config.yaml'}.")
    raw = read_bytes(path, MAX_BYTES + 1)
    if len(raw) > MAX_BYTES:
        raise InputError(f"{path}: is over {MAX_BYTES:,} bytes, the limit for a config. Move its tables to files.")
    document = _Parser(decode(raw, path), str(path), path.parent).parse()
    if not isinstance(document, dict):
        raise InputError(f"{path}: is not a config, which holds `key: value` lines. See `capmodel init`.")
    parent = document.pop("extends", None)
    if parent is not None and not isinstance(parent, Text):
        raise InputError(f"{path}: `extends` takes the path of one config.")
    return _merged(_load(as_path(parent), (*chain, path.resolve())) if parent else {}, document)


def as_path(text: str) -> Path:
    """Relative to the config that says it. Backslashes, as typed on Windows, separate folders."""
    folder = text.folder if isinstance(text, Text) else Path()
    return (folder / Path(text.replace("\\", "/")).expanduser()).absolute()


def _merged(older: dict[str, Any], newer: dict[str, Any]) -> dict[str, Any]:
    merged = dict(older)
    for key, value in newer.items():
        previous = merged.get(key)
        if value is None and key in merged:
            del merged[key]
        elif isinstance(value, dict) and isinstance(previous, dict) and _same_kind(previous, value):
            merged[key] = _merged(previous, value)
        else:
            merged[key] = value
    return merged


def _same_kind(older: dict[str, Any], newer: dict[str, Any]) -> bool:
    if "file" in newer and "file" in older:
        return True  # next quarter's file, in the same format
    return all(newer[kind] == older.get(kind) for kind in _KINDS if kind in newer)


def place_of(document: Any, keys: Iterable[str | int], default: str) -> tuple[str, str]:
    """The file and line of the deepest of these keys that was written, and the dotted path to it."""
    place, path = default, []
    for key in keys:
        if isinstance(document, dict) and str(key) in document:
            written = next(each for each in document if each == str(key))
            document = document[written]
            place = getattr(document, "place", getattr(written, "place", place))
        elif isinstance(document, list) and isinstance(key, int) and key < len(document):
            document = document[key]
            place = getattr(document, "place", place)
        else:
            continue
        path.append(str(key))
    return place, ".".join(path)


class _Parser:
    def __init__(self, text: str, name: str, folder: Path, *, lines: bool = True) -> None:
        # Editors and word processors put these where YAML wants spaces and plain quotes.
        mixed = re.search(r"(?m)^ *\t[ \t]*[^\s#]", text) if re.search(r"(?m)^ +[^\s#]", text) else None
        self.tabbed_line = text.count("\n", 0, mixed.start()) + 1 if mixed else None
        text = re.sub(r"(?m)^[ \t]+", lambda indent: indent[0].expandtabs(4), text.replace("\xa0", " "))
        self.text = re.sub(r"[“”]", '"', text).replace("\t", " ").replace("\u200b", "")
        self.name, self.folder, self.lines, self.values = name, folder, lines, 0

    def parse(self) -> Any:
        if self.tabbed_line:
            raise InputError(
                f"{self.name}, line {self.tabbed_line}: is indented with a tab and other lines with spaces, so its "
                "depth is unclear. Use spaces throughout."
            )
        try:
            depth = 0
            for event in yaml.parse(self.text, yaml.BaseLoader):
                depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
                if depth > MAX_DEPTH:
                    raise InputError(f"{self.name}: is nested more than {MAX_DEPTH} deep. Flatten it.")
            root = yaml.compose(self.text, yaml.BaseLoader)
        except yaml.MarkedYAMLError as error:
            mark = error.problem_mark or error.context_mark
            raise InputError(
                f"{self._place(mark)}: {error.problem or error.context}. Check the indentation, colons and brackets, "
                "and put single quotes round text that holds : # or \\."
            ) from None
        except yaml.YAMLError as error:
            raise InputError(f"{self.name}: {' '.join(str(error).split())}. Save it as plain UTF-8 text.") from None
        return None if root is None else self._convert(root, 0)

    def _place(self, mark: Any) -> str:
        return f"{self.name}, line {mark.line + 1}" if self.lines and mark else self.name

    def _convert(self, node: yaml.Node, depth: int) -> Any:
        self.values += 1
        if self.values > MAX_VALUES or depth > MAX_DEPTH:
            raise InputError(
                f"{self._place(node.start_mark)}: expands to more than {MAX_VALUES:,} values or {MAX_DEPTH} "
                "levels. Remove aliases that refer to each other, or move tables to files."
            )
        if isinstance(node, yaml.ScalarNode):
            if node.style is None and node.value in ("", "~", "null", "Null", "NULL"):
                return None
            return Text.at(node.value, self._place(node.start_mark), self.folder)
        if isinstance(node, yaml.SequenceNode):
            pairs = self._rejoined([(None, item) for item in node.value], node)
            return [self._convert(item, depth + 1) for _, item in pairs]
        mapping: dict[Text, Any] = {}
        inherited: dict[Text, Any] = {}
        for key_node, value_node in self._rejoined(node.value, node):
            place, value = self._place(key_node.start_mark), self._convert(value_node, depth + 1)
            if not isinstance(key_node, yaml.ScalarNode):
                raise InputError(f"{place}: a key must be plain text. Put quotes round a value that starts with {{.")
            sources = value if isinstance(value, list) else [value]
            if key_node.value == "<<" and all(isinstance(source, dict) for source in sources):
                for source in sources:
                    inherited = source | inherited
            elif key_node.value in mapping:
                first = next(key for key in mapping if key == key_node.value)
                raise InputError(f"{place}: '{first}' is given twice; the first is at {first.place}. Remove one.")
            else:
                mapping[Text.at(key_node.value, place, self.folder)] = value
        return inherited | mapping

    def _rejoined(self, pairs: list[tuple[Any, Any]], parent: Any) -> list[tuple[Any, Any]]:
        """Within braces YAML splits `max(a, b)` and `1,000,000` at their commas. Put them together again."""
        joined: list[tuple[Any, Any]] = []
        for key, value in pairs:
            piece = key or value
            last: Any = joined[-1][1] if joined else None
            bare = key is None or (_is_plain(value) and value.value == "")
            if parent.flow_style and bare and _is_plain(piece) and _is_plain(last):
                whole = self.text[last.start_mark.index : piece.end_mark.index]
                grouped = key is not None and re.fullmatch(r"[+-]?\d+(,\d+)+(\.\d+)?%?", whole)
                if grouped or last.value.count("(") > last.value.count(")"):
                    joined[-1] = (joined[-1][0], yaml.ScalarNode(last.tag, whole, last.start_mark, piece.end_mark))
                    continue
            joined.append((key, value))
        return joined


def _is_plain(node: Any) -> bool:
    return isinstance(node, yaml.ScalarNode) and node.style is None
