"""The configs on the way from the earlier one to this, one for each step."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from capmodel.commands.change.settings import OPENING, OTHER, ChangeSettings
from capmodel.engine.settings import Config
from capmodel.errors import InputError, Problems, located, suggest
from capmodel.files.config import tree
from capmodel.files.config.document import Text, as_path
from capmodel.files.config.loading import Where
from capmodel.files.config.tree import Tree
from capmodel.files.config.values import to_decimal
from capmodel.files.store.files import file_hash
from capmodel.models.registry import MODELS

# The sections that define the SCR, and those that say how it is computed. No other section affects it.
_SUBSTANCE = ("valuation_date", "seed", "risks", "model", "capital", "balance_sheet")
_METHOD = ("proxy", "roll_forward", "bound", "target_exact", "mlmc")
_OPERATIONAL = {key for kind in MODELS for key in kind.OPERATIONAL}
_MODEL_CODE = ("function", "command")
_DECLARED = ("roll_forward.moves", "roll_forward.volumes", "roll_forward.overlays")


@dataclass(frozen=True)
class StepConfig:
    """The config after one step."""

    name: str
    keys: Sequence[str]  # those that it changed
    contents: Tree

    def changes(self, *sections: str) -> bool:
        return any(tree.section_of(key) in sections for key in self.keys)


def step_configs(old: Config, new: Config, settings: ChangeSettings) -> list[StepConfig]:
    """The opening, each named step, and `other` if anything is left. The last has all the new config's settings."""
    start, end = (_relevant(each.document.contents) for each in (old, new))
    # The earlier quarter's own roll-forward is no part of this change: the steps start from the proxy that it gave.
    contents = tree.with_value(start, "roll_forward", None) if "roll_forward" in end else start
    _check_keys(contents, end, settings, new.document.where)
    steps = [StepConfig(OPENING, (), start)]
    for name, keys in settings.steps.items():
        for key in keys:
            contents = tree.with_value(contents, key, tree.get(end, key))
        steps.append(StepConfig(name, keys, contents))
    # Where a config has no model its proxy serves as one, so a change of proxy counts too.
    watched = (*_SUBSTANCE, *_DECLARED, *(() if new.settings.model else ("proxy",)))
    left = [
        key for section in watched for key in _differing(tree.get(contents, section), tree.get(end, section), section)
    ]
    if left or len(steps) == 1:
        return [*steps, StepConfig(OTHER, left, end)]
    return [*steps[:-1], replace(steps[-1], contents=end)]


def _relevant(contents: Tree) -> Tree:
    return {name: each for name, each in contents.items() if name in (*_SUBSTANCE, *_METHOD) and each is not None}


def _differing(before: Any, after: Any, key: str) -> Iterator[str]:
    """The keys at or within `key` that changed, other than those that only say how the model is run."""
    if key == "model":
        before, after = _without_operational(before), _without_operational(after)
    return tree.differ(before, after, key, _meaning)


def _without_operational(model: Tree | None) -> Tree:
    return {name: each for name, each in (model or {}).items() if name not in _OPERATIONAL}


def _meaning(value: Any, key: str) -> Any:
    """Equal for two ways of writing one number, and for two files with the same contents."""
    if isinstance(value, dict):
        return {name: _meaning(each, name) for name, each in value.items() if each is not None}
    if isinstance(value, list):
        return [_meaning(each, key) for each in value]
    if not isinstance(value, Text):
        return value
    with suppress(ValueError):
        return to_decimal(value)
    if key in _MODEL_CODE:  # it may import any file beside it
        return str(value), value.folder.resolve()
    with suppress(OSError, ValueError, RuntimeError):
        if as_path(value).is_file():
            return file_hash(as_path(value))
        if value.strip() and as_path(value).is_dir():
            return as_path(value).resolve()
    return str(value)


def _check_keys(start: Tree, end: Tree, settings: ChangeSettings, where: Where) -> None:
    problems, taken = Problems(), dict[str, str]()
    for name, keys in settings.steps.items():
        for key in keys:
            with problems.caught(), located(where("change", "steps", name)):
                clash = next((each for each in taken if tree.overlap(each, key)), None)
                if clash is not None:
                    overlap = "is also" if clash == key else f"overlaps `{clash}`,"
                    raise InputError(f"`{key}` {overlap} in the step '{taken[clash]}'. Keep each key in one step.")
                taken[key] = name
                _require_change(key, start, end)
    problems.raise_any()


def _require_change(key: str, start: Tree, end: Tree) -> None:
    before, after = tree.get(start, key), tree.get(end, key)
    if before is None and after is None:
        known = dict.fromkeys([*tree.keys(end), *tree.keys(start)])
        raise InputError(f"`{key}` is in neither config, or has no bearing on the SCR. {suggest(key, known)}")
    if not any(_differing(before, after, key)):
        raise InputError(
            f"`{key}` did not change. Remove it from the step; or, if its file was overwritten, restore the earlier "
            "one under another name and give that in the earlier config."
        )
