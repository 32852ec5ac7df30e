"""What settings mean, as plain data in which each file is replaced by the hash of its contents."""

from collections.abc import Callable, Iterator
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from capmodel.errors import InputError
from capmodel.files.config import tree
from capmodel.files.config.values import Section
from capmodel.files.store.files import data_hash, file_hash, files_in
from capmodel.files.store.folder import INDEX, RunFolder
from capmodel.files.tables.decoding import read_bytes
from capmodel.proxies.saved import proxy_stage
from capmodel.version import __version__

_LIBRARIES = ("numpy", "scipy", "pyarrow", "highspy", "numba", "scikit-learn")
FURTHER_SOURCE = "further_source"
Stamp = tuple[int, int] | None


def file_stamp(path: Path) -> Stamp:
    """A file's size and the time at which it was last saved; None if it is gone."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns


@cache
def installation() -> dict[str, str]:
    """The versions that results depend on. `source` tells apart two checkouts with one version number."""
    package = Path(__file__).parents[1]
    source = data_hash([file_hash(path) for path in sorted(package.rglob("*.py"))])[:16]
    return {"capmodel": __version__, "source": source} | {name: version(name) for name in _LIBRARIES}


class Fingerprints:
    """Hashes each file once, and remembers which setting named it."""

    def __init__(
        self,
        digest: Callable[[Path], str] = file_hash,
        listing: Callable[[Path], list[Path]] = files_in,
        separator: str = "/",
    ) -> None:
        self._digest, self._listing, self._separator = digest, listing, separator
        self._hashes: dict[Path, str] = {}
        self._stamps: dict[Path, Stamp] = {}

    def stamp(self, path: Path) -> Stamp:
        """As it was before the file was first hashed here."""
        return self._stamps.setdefault(path, file_stamp(path))

    def of(self, value: Any) -> Any:
        """Settings at their defaults are left out, so a key added in a later release changes nothing."""
        if isinstance(value, Section):
            stated = {key: self.of(each) for key, each in _meaningful(value)}
            return dict(sorted(stated.items()))
        if isinstance(value, dict):
            return {str(key): self.of(each) for key, each in value.items()}
        if isinstance(value, tuple | list):
            return [self.of(each) for each in value]
        return self._hash(value) if isinstance(value, Path) else value

    def inputs(self, value: Any, key: str = "") -> dict[str, dict[str, Any]]:
        """Each file under these settings, by the key that names it."""
        leaves = tree.flatten(value, key, _meaningful_children)
        return {name: self._input(leaf) for name, leaf in leaves if isinstance(leaf, Path)}

    def _input(self, path: Path) -> dict[str, Any]:
        record: dict[str, Any] = {"path": str(path), "sha256": self._hash(path)}
        if path.is_dir() and not (path / INDEX).is_file():
            record["files"] = self._within(path)
        return record

    def _within(self, folder: Path) -> dict[str, str]:
        return {
            self._separator.join(each.relative_to(folder).parts): self._hash(each) for each in self._listing(folder)
        }

    def _hash(self, path: Path) -> str:
        if path not in self._hashes:
            if (path / INDEX).is_file():
                run = RunFolder.open(path)
                stage = proxy_stage(run)
                if stage is None:
                    raise InputError(f"{path}: holds no current proxy. Run `capmodel proxy-fit` on its config.")
                files = run.manifest(stage)["files"]
                saved = [files[name] for name in ("proxy.json", "proxy.npz") if name in files]
                self._hashes[path] = data_hash(saved) if len(saved) > 1 else saved[0]
            elif path.is_dir():
                self._hashes[path] = data_hash(self._within(path))
            else:
                read_bytes(path, 0)
                self.stamp(path)
                self._hashes[path] = self._digest(path)
        return self._hashes[path]


def _meaningful(section: Section) -> Iterator[tuple[str, Any]]:
    """The settings that can affect a result and are not at their defaults, and the files of the user's code."""
    for name, field in type(section).model_fields.items():
        value = getattr(section, name)
        if name not in section.OPERATIONAL and _plain(value) != _plain(field.default):
            yield field.alias or name, value
    yield from (section.model_extra or {}).items()
    if code := section.code_files():
        yield "source", code
    if further := section.further_code_files():
        yield FURTHER_SOURCE, further


def _meaningful_children(node: Any) -> tree.Children:
    """A table's `file` goes by the table's own key."""
    if isinstance(node, tuple | list):
        return tree.numbered(node)
    if not isinstance(node, Section | dict):
        return None
    items = _meaningful(node) if isinstance(node, Section) else node.items()
    return ((None if name == "file" else name, each) for name, each in items)


def _plain(value: Any) -> Any:
    return resolved(value) if isinstance(value, Section) else value


def resolved(value: Any) -> Any:
    """Every setting with its default filled in. Files go by name, so a moved job is the same job."""
    if isinstance(value, Section):
        fields = type(value).model_fields
        value = {
            (fields[name].alias if name in fields else None) or name: each for name, each in value if name != "folder"
        }
    if isinstance(value, dict):
        return {str(key): resolved(each) for key, each in value.items()}
    if isinstance(value, tuple | list):
        return [resolved(each) for each in value]
    return value.name if isinstance(value, Path) else value


def stated_keys(settings: Section) -> list[str]:
    """The dotted keys, as `diff` writes them, of the settings that the config states and does not leave to default."""
    return [key for key, _ in tree.flatten(settings, children=_stated_children)]


def _stated_children(node: Any) -> tree.Children:
    if isinstance(node, tuple | list) and node and all(isinstance(each, Section) for each in node):
        return tree.numbered(node)
    if isinstance(node, Section):
        aliases = {name: field.alias for name, field in type(node).model_fields.items()}
        return [(aliases.get(name) or name, each) for name, each in node if name in node.model_fields_set]
    return tree.mapping_items(node)
