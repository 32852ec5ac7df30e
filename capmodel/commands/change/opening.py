"""The earlier config's own run, whose figures open the analysis if it can be found."""

from typing import Any

from capmodel.commands.change.settings import ChangeSettings
from capmodel.engine.catalogue import Catalogue
from capmodel.engine.fingerprints import Fingerprints, has_key, resolved, stated_keys
from capmodel.engine.overview import Overview
from capmodel.engine.settings import Config
from capmodel.errors import InputError, located
from capmodel.files.store.files import strict
from capmodel.files.store.folder import INDEX, RunFolder

_COMPARED = ("valuation_date", "seed", "risks", "model", "capital", "balance_sheet")


def earlier_run(old: Config, new: Config, settings: ChangeSettings, catalogue: Catalogue) -> Overview | None:
    """An error if one of its input files has been overwritten since, or if the run that is named is another's."""
    source = new.settings.proxy_source
    places = [settings.run] if settings.run else [source.traits.earlier_run if source else None, old.default_folder()]
    for path in filter(None, places):
        if not settings.run and not (path / INDEX).is_file():
            continue
        with located(new.document.where("change", "run" if settings.run else "from")):
            run = RunFolder.open(path.absolute())
            whole = Overview(run, catalogue.results(run))
            if _is_run_of(old, run) and whole.headline:
                _require_same_inputs(old, run)
                return whole
            if settings.run:
                raise InputError(
                    f"{path} holds no SCR for {old.path} as it now stands. Run that config, or leave `run` out."
                )
    return None


def _is_run_of(config: Config, run: RunFolder) -> bool:
    now = strict(resolved(config.settings))
    stated = [key for key in stated_keys(config.settings) if key.partition(".")[0] in _COMPARED]
    stored = run.index["config"]
    return all(_agrees(stored.get(name), now[name]) for name in _COMPARED) and all(
        has_key(stored, key) for key in stated if key != "model.folder"
    )


def _agrees(stored: Any, now: Any) -> bool:
    """An earlier release stored fewer keys, so only those of a section that it has are compared."""
    if isinstance(stored, dict) and isinstance(now, dict):
        lost = [name for name in stored if name not in now]
        return not lost and all(_agrees(each, now[name]) for name, each in stored.items())
    if isinstance(stored, list) and isinstance(now, list):
        return len(stored) == len(now) and all(map(_agrees, stored, now))
    return bool(stored == now)


def _require_same_inputs(config: Config, run: RunFolder) -> None:
    sections = {name: value for name, value in config.settings if name in _COMPARED}
    for key, now in Fingerprints().inputs(sections).items():
        if (was := run.index["inputs"].get(key)) and was["sha256"] != now["sha256"]:
            raise InputError(
                f"{now['path']} ({key} in {config.path.name}) has been overwritten since {run.path} was run, so the "
                "opening position can no longer be found. Restore it, and give the new file another name."
            )
