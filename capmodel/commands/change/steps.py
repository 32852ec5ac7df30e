"""The configs on the way from the earlier one to this, one for each step."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from capmodel.capital.balance.settings import STRUCTURE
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
_LABELS = ("name", "unit")  # a step may name them, and they change nothing
_TRUE_UP = "validate"  # it bears on the SCR only through a true-up
_WHOLE = (*_SUBSTANCE, *_METHOD, _TRUE_UP)
_OPERATIONAL = {key for kind in MODELS for key in kind.OPERATIONAL}
_MODEL_CODE = ("function", "command")
_DECLARED = ("roll_forward.moves", "roll_forward.volumes", "roll_forward.overlays")


@dataclass(frozen=True)
class StepConfig:
    """The config after one step."""

    name: str
    keys: Sequence[str]  # those that it changed
    contents: Tree
    restates: bool = False  # whether it can change no loss, and so needs no run of its own

    def changes(self, *sections: str) -> bool:
        return any(tree.section_of(key) in sections for key in self.keys)


def step_configs(old: Config, new: Config, settings: ChangeSettings) -> list[StepConfig]:
    """The opening, each named step, and `other` if anything is left. The last has all the new config's settings."""
    start, end = _relevant(old, new), _relevant(new, old)
    # The earlier quarter's own roll-forward is no part of this change: the steps start from the proxy that it gave.
    contents = tree.with_value(start, "roll_forward", None) if "roll_forward" in end else start
    _check_keys(contents, end, settings, new.document.where)
    steps = [StepConfig(OPENING, (), start)]
    for name, keys in settings.steps.items():
        before = contents
        for key in keys:
            contents = tree.with_value(contents, key, tree.get(end, key))
        steps.append(StepConfig(name, keys, contents, _same_losses(before, contents, _WHOLE)))
    # Where a config has no model its proxy serves as one, so a change of proxy counts too.
    watched = (*_SUBSTANCE, _TRUE_UP, *_DECLARED, *(() if new.settings.model else ("proxy",)))
    left = _differing_in(contents, end, watched)
    if left or len(steps) == 1:
        # With nothing else to explain, a change of method is worth a run.
        steps.append(StepConfig(OTHER, left, end, _same_losses(contents, end, watched if left else _WHOLE)))
    return _ending_in(steps, end)


def _ending_in(steps: list[StepConfig], end: Tree) -> list[StepConfig]:
    """The last step that is run takes the new config's method, and the very last all its settings."""
    last_run = max(at for at, step in enumerate(steps) if not step.restates)
    if last_run:
        sheet = steps[last_run].contents.get("balance_sheet")
        steps[last_run] = replace(steps[last_run], contents=tree.with_value(end, "balance_sheet", sheet))
    return [*steps[:-1], replace(steps[-1], contents=end)]


def _relevant(config: Config, other: Config) -> Tree:
    """With the `validate` of whichever config has a true-up, its own if both do."""
    sections = (*_SUBSTANCE, *_METHOD, *_LABELS)
    kept = {name: each for name, each in config.document.contents.items() if name in sections and each is not None}
    measuring = next((each for each in (config, other) if each.settings.asks_for_true_up), None)
    return kept | ({_TRUE_UP: measuring.document.contents.get(_TRUE_UP) or {}} if measuring else {})


def _same_losses(before: Tree, after: Tree, sections: Sequence[str]) -> bool:
    """Whether these sections differ in nothing that bears on a loss."""
    return not _differing_in(_with_structure_alone(before), _with_structure_alone(after), sections)


def _with_structure_alone(contents: Tree) -> Tree:
    """Of the balance sheet, only which components each entity holds and how its losses count."""
    entities = {}
    for name, entity in (tree.get(contents, "balance_sheet.entities") or {}).items():
        stated = entity if isinstance(entity, dict) else {"components": entity}
        entities[name] = {key: stated.get(key) for key in STRUCTURE}
    return contents | {"balance_sheet": entities}


def _differing_in(before: Tree, after: Tree, sections: Sequence[str]) -> list[str]:
    return [key for each in sections for key in _differing(tree.get(before, each), tree.get(after, each), each)]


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
