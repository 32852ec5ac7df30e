"""The earlier config's own run, whose figures open the analysis if it can be found."""

from capmodel.commands.change.settings import ChangeSettings
from capmodel.commands.validate.result import ValidateResult
from capmodel.commands.validate.settings import ValidateSettings
from capmodel.engine.catalogue import Catalogue
from capmodel.engine.fingerprints import Fingerprints, resolved, stated_keys
from capmodel.engine.overview import Overview
from capmodel.engine.settings import Config
from capmodel.errors import InputError, located
from capmodel.files.config import tree
from capmodel.files.store.files import strict
from capmodel.files.store.folder import INDEX, RunFolder

_COMPARED = ("valuation_date", "seed", "risks", "model", "capital", "balance_sheet")


def earlier_run(old: Config, new: Config, settings: ChangeSettings, catalogue: Catalogue) -> Overview | None:
    """The run of the earlier config, or None if none is found.

    It is an error if one of its input files has been overwritten since, or if `change.run` names another config's run.
    """
    source = new.settings.proxy_source
    places = [settings.run] if settings.run else [source.traits.earlier_run if source else None, old.default_folder()]
    for path in filter(None, places):
        if not settings.run and not (path / INDEX).is_file():
            continue
        with located(new.document.where("change", "run" if settings.run else "from")):
            run = RunFolder.open(path.absolute())
            whole = Overview(run, catalogue.results(run))
            if _is_run_of(old, run) and whole.headline and not _lacks_true_up(old, run):
                _require_same_inputs(old, run)
                return whole
            if settings.run:
                raise InputError(
                    f"{path} holds no SCR for {old.path} as it now stands. Run that config, or leave `run` out."
                )
    return None


def _lacks_true_up(config: Config, run: RunFolder) -> bool:
    return config.settings.asks_for_true_up and "true-up" not in run.stages


def measured_todays_true_up(earlier: Overview, new: Config) -> bool:
    """Whether the earlier run was validated as the new config asks, so that a true-up can be taken from it."""
    found, stated = earlier.results.find(ValidateResult), new.settings.section(ValidateSettings)
    if stated is None or found is None or found.adjustment is None:
        return False
    held = earlier.headline.solvency if earlier.headline else None
    if held and any(each.entity not in (found.entity_true_ups or {}) for each in held.entities):
        return False
    files = Fingerprints().inputs({"validation": stated}).items()
    same_files = all(earlier.run.index["inputs"].get(key, {}).get("sha256") == each["sha256"] for key, each in files)
    return same_files and tree.includes(strict(resolved(stated)), earlier.run.index["config"].get("validate"))


def _is_run_of(config: Config, run: RunFolder) -> bool:
    now = strict(resolved(config.settings))
    stated = [key for key in stated_keys(config.settings) if tree.section_of(key) in _COMPARED]
    stored = run.index["config"]
    # An earlier release stored fewer keys. One that it lacks matters only if the config states it.
    same_values = all(tree.includes(now[name], stored.get(name)) for name in _COMPARED)
    return same_values and all(tree.has_key(stored, key) for key in stated if key != "model.folder")


def _require_same_inputs(config: Config, run: RunFolder) -> None:
    sections = {name: value for name, value in config.settings if name in _COMPARED}
    for key, now in Fingerprints().inputs(sections).items():
        if (was := run.index["inputs"].get(key)) and was["sha256"] != now["sha256"]:
            raise InputError(
                f"{now['path']} ({key} in {config.path.name}) has been overwritten since {run.path} was run, so the "
                "opening position can no longer be found. Restore it, and give the new file another name."
            )
