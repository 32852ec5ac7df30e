"""The configs on the way from the earlier one to this, one for each step."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from capmodel.commands.change.documents import Contents, holds, keys_within, meaning, value_at, with_value
from capmodel.commands.change.settings import OPENING, OTHER, ChangeSettings
from capmodel.engine.settings import Config
from capmodel.errors import InputError, Problems, located, suggest
from capmodel.files.config.loading import Where
from capmodel.models.registry import MODELS

# What the figures are of. The other sections say how they are found, or ask for more.
_SUBSTANCE = ("valuation_date", "seed", "risks", "model", "capital", "balance_sheet")
_METHOD = ("proxy", "roll_forward", "bound", "target_exact", "mlmc")
_OPERATIONAL = {key for kind in MODELS for key in kind.OPERATIONAL}
_DECLARED = ("roll_forward.moves", "roll_forward.volumes", "roll_forward.overlays")


@dataclass(frozen=True)
class StepConfig:
    """The config after one step."""

    name: str
    keys: Sequence[str]  # those that it changed
    contents: Contents


def route(old: Config, new: Config, settings: ChangeSettings) -> list[StepConfig]:
    """The opening, each named step, and `other` if anything is left. The last has all the new config's settings."""
    start, end = (_relevant(each.document.contents) for each in (old, new))
    # The earlier quarter's own roll-forward is no part of this change: the steps start from the proxy that it gave.
    contents = with_value(start, "roll_forward", None) if "roll_forward" in end else start
    _check_keys(contents, end, settings, new.document.where)
    stops = [StepConfig(OPENING, (), start)]
    for name, keys in settings.steps.items():
        for key in keys:
            contents = with_value(contents, key, value_at(end, key))
        stops.append(StepConfig(name, keys, contents))
    # With no model, the proxy is all that there is of one.
    watched = (*_SUBSTANCE, *_DECLARED, *(() if new.settings.model else ("proxy",)))
    left = [
        key for section in watched for key in _differing(value_at(contents, section), value_at(end, section), section)
    ]
    if left or len(stops) == 1:
        return [*stops, StepConfig(OTHER, left, end)]
    return [*stops[:-1], replace(stops[-1], contents=end)]


def _relevant(contents: Contents) -> Contents:
    return {name: each for name, each in contents.items() if name in (*_SUBSTANCE, *_METHOD) and each is not None}


def _differing(before: Any, after: Any, key: str) -> Iterator[str]:
    if isinstance(before, dict | None) and isinstance(after, dict | None):
        before, after = before or {}, after or {}
        for name in before | after:
            if not (key == "model" and name in _OPERATIONAL):
                yield from _differing(before.get(name), after.get(name), f"{key}.{name}")
    elif meaning(before, key.rpartition(".")[2]) != meaning(after, key.rpartition(".")[2]):
        yield key


def _check_keys(start: Contents, end: Contents, settings: ChangeSettings, where: Where) -> None:
    problems, taken = Problems(), dict[str, str]()
    for name, keys in settings.steps.items():
        for key in keys:
            with problems.caught(), located(where("change", "steps", name)):
                clash = next((each for each in taken if holds(each, key) or holds(key, each)), None)
                if clash is not None:
                    overlap = "is also" if clash == key else f"overlaps `{clash}`,"
                    raise InputError(f"`{key}` {overlap} in the step '{taken[clash]}'. Keep each key in one step.")
                taken[key] = name
                _require_change(key, start, end)
    problems.raise_any()


def _require_change(key: str, start: Contents, end: Contents) -> None:
    before, after = value_at(start, key), value_at(end, key)
    if before is None and after is None:
        known = dict.fromkeys([*keys_within(end), *keys_within(start)])
        raise InputError(f"`{key}` is in neither config, or has no bearing on the SCR. {suggest(key, known)}")
    if not any(_differing(before, after, key)):
        raise InputError(
            f"`{key}` did not change. Remove it from the step; or, if its file was overwritten, restore the earlier "
            "one under another name and give that in the earlier config."
        )
