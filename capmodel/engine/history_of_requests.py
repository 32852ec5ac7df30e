"""Finds what a run folder has asked of a model, whichever release wrote it."""

from collections.abc import Collection, Iterable, Iterator, Mapping

import numpy as np

from capmodel.arrays import Array, take
from capmodel.files.store.folder import RunFolder
from capmodel.files.store.ledger import Ledger
from capmodel.files.store.points import KnownPoints
from capmodel.files.store.requests import RequestLog, distinct
from capmodel.models.account import Account

# Formats 1 and 2 kept no history. In format 2, each stage kept the keys of its scenarios in this file.
_KEYS = "valued.npy"
_FIRST_FORMAT_WITH_HISTORY = 3
_EARLIER = "(an earlier release)"


def predates_history(run: RunFolder) -> bool:
    versions = [each.get("format_version") for each in (RunFolder(run.path).index, *map(run.manifest, run.known))]
    return any(version and version < _FIRST_FORMAT_WITH_HISTORY for version in versions)


def keys_by_stage(run: RunFolder) -> dict[str, Array]:
    """Those that a folder of format 2 kept, whether or not the stage is current."""
    paths = {stage: run.path / stage / _KEYS for stage in run.known if _KEYS in run.manifest(stage).get("files", ())}
    return {stage: np.load(path, allow_pickle=False) for stage, path in paths.items() if path.is_file()}


def adopt_earlier_requests(
    account: Account,
    run: RunFolder,
    scenarios: tuple[Array, dict[str, Array]],
    held_out: Collection[str],
    *,
    shared: bool,
) -> None:
    """Start the history of an earlier release's folder from its ledger, or from its stages' keys if that is shared.

    `scenarios` are the keys and factors of all that the ledger has been asked for.
    """
    keys, factors = scenarios
    by_stage = keys_by_stage(run)
    for stage, own in (by_stage if shared else by_stage | {_EARLIER: keys[:, 0]}).items():
        rows = np.isin(keys[:, 0], own) & account.requests.is_new(keys[:, 0])
        if rows.any():
            account.note(stage, keys[rows, 0], take(factors, rows), held_out=stage in held_out, inherited=True)


def scenarios_valued_by(
    run: RunFolder, model: str, ledger: Ledger, points: KnownPoints, names: Iterable[str], *, own_ledger: bool
) -> Iterator[dict[str, Array]]:
    """Those that another folder asked of this very model, or took in; none if its model was another."""
    if entries := RequestLog(run.path, model).entries:
        yield from (entry.factors for entry in entries if entry.factors and not entry.about.get("held_out"))
    elif predates_history(run):
        keys, factors = points.entries(names)
        asked = distinct(keys_by_stage(run).values())
        rows = np.isin(keys[:, 0], asked) & ledger.find(keys)[0]
        # Two models on one shared ledger may have been asked for some of the same scenarios, but not for all.
        if rows.any() and (own_ledger or rows.sum() == len(asked)):
            yield take(factors, rows)


def valued_keys(run: RunFolder, stated: Mapping[str, int]) -> tuple[Array, int]:
    """The distinct scenarios that the folder has asked of these stages' model; and the runs that have no key there.

    `stated` are the runs that each stage reports.
    """
    models = {stage: found["model"] for stage in stated if (found := run.manifest(stage).get("requests"))}
    logs = [RequestLog(run.path, model) for model in set(models.values())]
    earlier = {stage: keys for stage, keys in keys_by_stage(run).items() if stage in stated}
    unkeyed = sum(runs for stage, runs in stated.items() if stage not in models and stage not in earlier)
    repeated = sum(each.runs - len(each.asked) for each in logs)
    return distinct([*(each.asked for each in logs), *earlier.values()]), unkeyed + repeated


def distinct_runs(run: RunFolder, stated: Mapping[str, int]) -> int:
    keys, unkeyed = valued_keys(run, stated)
    return len(keys) + unkeyed
