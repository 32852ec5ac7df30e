"""Which folder of a ledger is this model's, and what makes it differ from the models already there.

A folder's name is the identity under which it was started, and its `identity.json` says which contents it serves. One
that has none was named by its files' exact bytes, and is claimed by the first model found to match it. So is one whose
identity left out code that a wider search now finds; a spot check then tests that this code is the same.
"""

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property, partial
from itertools import product
from pathlib import Path, PureWindowsPath
from typing import Any

from capmodel.engine.fingerprints import FURTHER_SOURCE, Fingerprints, resolved
from capmodel.engine.settings import Settings
from capmodel.errors import some
from capmodel.files.config import tree
from capmodel.files.config.values import Section
from capmodel.files.store.contents import content_hash, is_text, text_hash
from capmodel.files.store.files import data_hash, files_in, json_text, read_versioned, strict, write_atomically
from capmodel.version import FORMAT_VERSION

_CLAIM = "identity.json"
# These say how results are read, and change none of them.
_READING = ("returns", "on_failure", "noise")


@dataclass
class Identity:
    settings: Settings
    exact: Fingerprints  # of the files' bytes

    def _hash(self, meaning: dict[str, Any]) -> str:
        settings = self.settings
        stated = {key: value for key, value in meaning.items() if key not in _READING}
        return data_hash([stated, settings.valuation_date, self._base, settings.model_traits.revision])[:24]

    @property
    def _base(self) -> list[tuple[str, float]]:
        risks = self.settings.risks
        stated = risks.base if self.settings.model_traits.from_base and risks else {}
        return sorted(item for item in stated.items() if item[1])

    @cached_property
    def _contents(self) -> Fingerprints:
        return Fingerprints(lambda path: content_hash(path) if is_text(path) else self.exact.of(path))

    @cached_property
    def _meaning(self) -> dict[str, Any]:
        model = self.settings.model
        assert model is not None
        return dict(self._contents.of(model) | model.portable()) if model.traits.firms_own else self.exact.of(model)

    @cached_property
    def name(self) -> str:
        """From the model's settings, code, input files and version, and the valuation date."""
        return self._hash(self._meaning)

    @cached_property
    def _narrow_name(self) -> str:
        return self._hash(_narrowed(self._meaning))

    def _serves(self, claim: Mapping[str, Any]) -> bool:
        return claim.get("contents") in (self.name, self._narrow_name)

    @cached_property
    def _code(self) -> list[Path]:
        model = self.settings.model
        assert model is not None
        return [*model.code_files(), *model.further_code_files()]

    @cached_property
    def files(self) -> list[Path]:
        """Its code and its inputs."""
        return [*self._code, *(path for root in _paths(self.settings.model) for path in files_in(root))]

    def folder_in(self, root: Path) -> Path | None:
        """The folder that already holds this model's results."""
        if not self.settings.model_traits.firms_own:
            return root / self.name if (root / self.name).is_dir() else None
        claims = {folder: read_versioned(folder / _CLAIM) for folder in _folders(root)}
        for name in (self.name, self._narrow_name):
            for folder, claim in claims.items():
                if claim and claim.get("contents") == name:
                    return folder
        unclaimed = {folder.name for folder, claim in claims.items() if not claim}
        for name in self._names_by_bytes() if unclaimed else ():
            if name in unclaimed and (
                name in (self.name, self._narrow_name) or not self._unwatched_changes(root / name)
            ):
                return root / name
        return None

    def free_folder(self, root: Path, name: str) -> Path:
        while (claim := read_versioned(root / name / _CLAIM)) and not self._serves(claim):
            name = data_hash([name, self.name])[:24]
        return root / name

    def widens(self, folder: Path) -> bool:
        """Whether the folder's results were stored under an identity that left out some of the code."""
        claim = read_versioned(folder / _CLAIM) or {}
        if claim.get("contents") == self.name:
            return bool(claim.get("widened"))
        return FURTHER_SOURCE in self._meaning and is_used(folder)

    def claim(self, folder: Path) -> None:
        if (read_versioned(folder / _CLAIM) or {}).get("contents") != self.name:
            folder.mkdir(parents=True, exist_ok=True)
            record = {"format_version": FORMAT_VERSION, "contents": self.name, "parts": self._parts}
            if self.widens(folder):
                record["widened"] = True
            write_atomically(folder / _CLAIM, json_text(record))

    def _names_by_bytes(self) -> Iterator[str]:
        """The names that this model's folder could have if it has no claim, and so was named by its files' bytes.

        Since then, the files may have changed their line ends, gained stray neighbours, or come from another system.
        """
        yield from (self.name, self._narrow_name)
        digests = {end: cache(partial(self._with_line_ends, end)) for end in (b"", b"\n", b"\r\n")}
        meanings = []
        for line_end, strays, separator in product(digests, (True, False), "/\\"):
            listing = partial(_listed_without_links, strays=strays)
            meanings.append(_narrowed(Fingerprints(digests[line_end], listing, separator).of(self.settings.model)))
        for meaning, other in product(meanings, repeat=2):  # the code's line ends may have changed, and not the inputs'
            yield self._hash(meaning | {key: other[key] for key in other if key == "source"})

    def _with_line_ends(self, line_end: bytes, path: Path) -> str:
        return text_hash(path, line_end) if line_end and is_text(path) else str(self.exact.of(path))

    def _unwatched_changes(self, folder: Path) -> list[Path]:
        """The files behind links that are newer than a folder with no claim, whose name does not cover them."""
        started = min((each.stat().st_mtime for each in folder.rglob("*") if each.is_file()), default=0.0)
        changed = []
        for root in filter(Path.is_dir, _paths(self.settings.model)):
            for path in sorted(set(files_in(root)) - set(_listed_without_links(root, strays=False))):
                on_path = [each for each in (path, *path.parents) if root in each.parents]
                if max(max(each.stat().st_mtime, each.lstat().st_mtime) for each in on_path) > started:
                    changed.append(path)
        return changed

    @cached_property
    def _parts(self) -> dict[str, Any]:
        """Each key and file that the name covers, with its value or hash."""
        model = self.settings.model
        assert model is not None
        left_out = (*_READING, "source", FURTHER_SOURCE, "inputs")
        keys = {key: value for key, value in self._meaning.items() if key not in left_out}
        stated = {"model": keys, "valuation_date": self.settings.valuation_date, "risks.base": dict(self._base)}
        parts = {f"`{key}`": value for key, value in _stated(stated).items()}
        for root in (*self._code, *_paths(model)):
            for path in files_in(root):
                name, digest = path.relative_to(root.parent).as_posix(), self._contents.of(path)
                parts[name if parts.get(name, digest) == digest else f"{root.parent.name}/{name}"] = digest
        return dict(strict(parts))

    def change_from_others(self, own: Path, roots: list[Path], run: Path) -> str | None:
        """Why the results of the most similar other model do not serve; None if there is no other."""
        others = [each for root in roots for each in _folders(root) if each.name != own.name and is_used(each)]
        others.sort(key=lambda each: -each.stat().st_mtime)
        changes = {each: self._changes(each, run) for each in others}
        if not changes:
            return None
        nearest = min(changes, key=lambda each: len(changes[each]))
        return (
            f"the model is not the one whose results are in {nearest}: {some(changes[nearest], 8)}. Its scenarios "
            "are valued afresh. The earlier results are kept, and serve again if that is undone."
        )

    def _changes(self, folder: Path, run: Path) -> list[str]:
        if claim := read_versioned(folder / _CLAIM):
            before, now = claim["parts"], self._parts
            return [_changed(key, before, now) for key in {**now, **before} if before.get(key) != now.get(key)]
        about = read_versioned(folder / "model.json") or {}
        about.pop("format_version", None)
        model = self.settings.model
        assert model is not None
        present = strict({"model": resolved(model), "valuation_date": self.settings.valuation_date})
        before, now = _stated(about), _stated(present)
        keys = [key for key in now if key in before and key.partition(".")[2] not in model.OPERATIONAL]
        changes = [f"`{key}` changed" for key in keys if before[key] != now[key]]
        inputs = self.exact.inputs(model, "model")
        for key, digest in _recorded_hashes(run):
            if key in inputs and inputs[key]["sha256"] != digest:
                changes.append(f"{Path(inputs[key]['path']).name} changed")
        changes += [f"{path.name}, behind a link, is newer than they are" for path in self._unwatched_changes(folder)]
        return list(dict.fromkeys(changes)) or ["its code, inputs or date changed"]


def coverage(model: Mapping[str, Any], inputs: Mapping[str, Mapping[str, Any]]) -> str:
    """What a model's identity covers, from its resolved settings and a run's input files by their keys."""

    def names(*keys: str) -> str:
        paths = (each["path"] for key, each in inputs.items() if key.startswith(keys))
        return some((PureWindowsPath(path).name for path in paths), 20)

    code, listed = names("model.source", f"model.{FURTHER_SOURCE}"), names("model.inputs")
    covered = ["its settings and the valuation date"]
    covered += [f"the version {model['version']}"] if model.get("version") else []
    covered.append(f"the code in {code}" if code else "no code")
    covered.append(f"the inputs {listed}" if listed else "no `inputs`")
    return "; ".join(covered)


def _narrowed(meaning: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in meaning.items() if key != FURTHER_SOURCE}


def is_used(folder: Path) -> bool:
    """Whether any result or request has gone into it."""
    return any(folder.glob("*.arrow")) or any(folder.glob("*/*.arrow"))


def _folders(root: Path) -> list[Path]:
    return sorted(each for each in root.iterdir() if each.is_dir()) if root.is_dir() else []


def _paths(model: Section | None) -> list[Path]:
    """The files and folders that its settings list."""
    lists = (value for key, value in model or () if isinstance(value, tuple))
    return [each for listed in lists for each in listed if isinstance(each, Path)]


def _listed_without_links(folder: Path, *, strays: bool) -> list[Path]:
    walked = (Path(top, name) for top, _, names in os.walk(folder) for name in names)
    files = {each for each in walked if each.is_file() and "__pycache__" not in each.parts}
    return sorted(files if strays else files & set(files_in(folder)))


def _stated(config: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in tree.flatten(config) if value is not None}


def _changed(key: str, before: Mapping[str, Any], now: Mapping[str, Any]) -> str:
    if key not in before:
        return f"{key} is new"
    if key not in now:
        return f"{key} is gone"
    return f"{key} changed from {before[key]} to {now[key]}" if key.startswith("`") else f"{key} changed"


def _recorded_hashes(run: Path) -> list[tuple[str, str]]:
    """The hash of each input file, by its setting, as the stages in a run folder last saw it."""
    found = []
    for path in run.glob("*/manifest.json"):
        with suppress(OSError, ValueError, KeyError):
            found += [(key, each["sha256"]) for key, each in json.loads(path.read_bytes())["inputs"].items()]
    return found
