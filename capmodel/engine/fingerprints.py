"""What settings mean, as plain data in which each file is replaced by the hash of its contents."""

from collections.abc import Callable, Iterator
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from capmodel.errors import InputError
from capmodel.files.config.values import Section
from capmodel.files.store.files import data_hash, file_hash, files_in
from capmodel.files.store.folder import INDEX, RunFolder
from capmodel.files.tables.decoding import read_bytes
from capmodel.proxies.saved import proxy_stage
from capmodel.version import __version__

_LIBRARIES = ("numpy", "scipy", "pyarrow", "highspy", "numba", "scikit-learn")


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
        if isinstance(value, Path):
            record: dict[str, Any] = {"path": str(value), "sha256": self._hash(value)}
            if value.is_dir() and not (value / INDEX).is_file():
                record["files"] = self._within(value)
            return {key: record}
        found: dict[str, dict[str, Any]] = {}
        if isinstance(value, Section | dict):
            for name, each in _meaningful(value) if isinstance(value, Section) else value.items():
                found |= self.inputs(each, key if name == "file" else f"{key}.{name}".lstrip("."))
        elif isinstance(value, tuple | list):
            for at, each in enumerate(value, 1):
                found |= self.inputs(each, f"{key}.{at}" if len(value) > 1 else key)
        return found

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
                self._hashes[path] = self._digest(path)
        return self._hashes[path]


def _meaningful(section: Section) -> Iterator[tuple[str, Any]]:
    for name, field in type(section).model_fields.items():
        value = getattr(section, name)
        if name not in section.OPERATIONAL and _plain(value) != _plain(field.default):
            yield field.alias or name, value
    yield from (section.model_extra or {}).items()
    if code := section.code_files():
        yield "source", code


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


def stated_keys(value: Any, key: str = "") -> list[str]:
    """Their dotted keys, as `diff` writes them."""
    if isinstance(value, tuple | list) and value and all(isinstance(each, Section) for each in value):
        value = value[0] if len(value) == 1 else dict(enumerate(value, 1))
    if isinstance(value, Section):
        aliases = {name: each.alias for name, each in type(value).model_fields.items()}
        value = {aliases.get(name) or name: each for name, each in value if name in value.model_fields_set}
    if not isinstance(value, dict):
        return [key]
    return [leaf for name, each in value.items() for leaf in stated_keys(each, f"{key}.{name}".lstrip("."))]


def has_key(config: Any, setting: str) -> bool:
    """Whether a config, as a run folder stores it, has this dotted key."""
    for part in setting.split("."):
        config = config[0] if isinstance(config, list) and len(config) == 1 else config
        if not isinstance(config, dict):
            return True
        if part not in config:
            return False
        config = config[part]
    return True
