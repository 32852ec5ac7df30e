"""The analysis of change: from the old run to the new, one cause at a time, on common random numbers.

Each step keeps the old run's loss function until the last. The first step starts at the old run's SCR and
the last ends at the new run's, so the steps add up to the change, and a cause that did not change gets 0.
"""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from capmodel.arrays import Array, Columns, concatenate, length, repeat
from capmodel.capital.figures import Bounded
from capmodel.capital.settings import measure_of
from capmodel.commands.diff.old_loss import old_loss
from capmodel.commands.diff.risk_changes import ImportChange, RiskChange
from capmodel.commands.waterfall import StepLevel, movement_between_bounds, waterfall
from capmodel.engine.overview import Overview
from capmodel.errors import InputError, some
from capmodel.files.store.folder import RunFolder
from capmodel.models.registry import model_named
from capmodel.proxies.cheap_loss import CheapLoss
from capmodel.report.results.capital import LossResult
from capmodel.risks.copulas.families import Copula
from capmodel.risks.joint import Risks, Sampler

SAMPLING, CALIBRATION, DEPENDENCE, MEASURE, MODEL = STEPS = (
    "sampling",
    "risk calibration",
    "dependence",
    "capital measure",
    "model or proxy",
)
# The settings that belong to each cause, by how their keys start.
_KEYS = {
    SAMPLING: ("seed", "risks.scenarios", "risks.sampling", "mlmc"),
    CALIBRATION: ("risks.factors", "risks.tables", "risks.file", "risks.weights"),
    DEPENDENCE: ("risks.copula",),
    MEASURE: ("capital", "balance_sheet"),
    MODEL: ("model", "risks.base"),
}
_PROXY_KEYS = ("proxy", "roll_forward", "bound", "target_exact", "spend")
_NO_CAUSE = (".file", ".batch", ".timeout", ".retries")
_Change = RiskChange | ImportChange


def analysis_of_change(
    earlier: Overview, later: Overview, settings: Sequence[Mapping[str, Any]]
) -> list[dict[str, Any]]:
    """`settings` are the rows of those that differ between the two configs. Intervals are for proxy error."""
    before, after = earlier.headline, later.headline
    if not (before and after and np.isfinite([before.scr, after.scr]).all()):
        raise InputError("--explain needs a finite SCR in both runs.")
    records = [_record(each.run) for each in (earlier, later)]
    risks: _Change | None = None
    if all("risks" in each for each in records):
        risks = RiskChange.between(_risks(earlier.run, records[0]), _risks(later.run, records[1]))
    elif all(records):
        risks = ImportChange.between(earlier.run, later.run)
    keys = [row["setting"] for row in settings if not row["setting"].endswith(_NO_CAUSE)]
    changed = _changed(earlier.run, later.run, records, risks, keys, exact=before.exact and after.exact) or [MODEL]

    ends, basis = {changed[-1]: StepLevel(after.scr, after.scr_lower, after.scr_upper)}, "the two runs' own figures"
    if len(changed) > 1:
        _require_separable(earlier, later, records, changed)
        cheap, basis = old_loss(
            earlier, list(records[0]["base"]), None if MODEL in changed or (risks and risks.renamed) else later
        )
        ends |= _between(earlier.run, later.run, records, risks, cheap, changed[:-1], before.scr)
    opening = StepLevel(before.scr, before.scr_lower, before.scr_upper)
    movements = waterfall(opening, STEPS, ends.get, movement_between_bounds)
    return [
        {
            "step": step,
            "change": moved.change,
            "scr": moved.level.value,
            "basis": basis if step in changed else "unchanged",
            "lower": moved.lower,
            "upper": moved.upper,
            "files": _files_in(step, settings),
            "factors": _factors_in(step, risks),
        }
        for step, moved in zip(STEPS, movements, strict=True)
    ]


def _files_in(step: str, settings: Sequence[Mapping[str, Any]]) -> str:
    """The input files whose contents changed in this step."""
    files = (each["file"] for each in settings if each["file"] and each["setting"].startswith(_KEYS[step]))
    return ", ".join(dict.fromkeys(files))


def _factors_in(step: str, risks: _Change | None) -> str:
    """Which factors were taken as added, removed or renamed."""
    if risks is None or step != MODEL:
        return ""
    renamed = [f"{old} renamed {new}" for old, new in risks.renamed.items()]
    return ", ".join(
        [*renamed, *(f"{name} added" for name in risks.added), *(f"{name} removed" for name in risks.removed)]
    )


def _require_separable(earlier: Overview, later: Overview, records: list[dict[str, Any]], changed: list[str]) -> None:
    sheets = [each.run.index["config"].get("balance_sheet") or {} for each in (earlier, later)]
    if any(each.get("entities") or each.get("tax") for each in sheets):
        kind = "with entities or tax"
    elif any(each.headline and each.headline.before_tax for each in (earlier, later)):
        kind = "with a true-up, charges or an add-on"
    elif not all(records) or not all(
        each.results.find(LossResult) is each.results[str(each.source)] for each in (earlier, later)
    ):
        kind = "by nested simulation"
    else:
        return
    raise InputError(
        f"--explain cannot separate {' from '.join(changed)} in runs {kind}. "
        "Change one at a time, or use `capmodel change`."
    )


def _between(
    old: RunFolder,
    new: RunFolder,
    records: list[dict[str, Any]],
    risks: _Change | None,
    cheap: CheapLoss,
    steps: Sequence[str],
    opening: float,
) -> dict[str, StepLevel]:
    """The SCR of the old loss function after each of these steps."""
    if isinstance(risks, RiskChange) and (lost := risks.lost_columns):
        raise InputError(
            f"--explain cannot tell the removal of {some(lost)} from the other changes to a loss table, whose columns "
            "move together. Change one at a time, or keep the column."
        )
    old_names = {new: old for old, new in risks.renamed.items()} if risks else {}

    def level(blocks: Iterable[Columns], run: RunFolder, weights: Array | None) -> StepLevel:
        named = ({old_names.get(name, name): values for name, values in block.items()} for block in blocks)
        found = (cheap.estimate(repeat(records[0]["base"], length(each)) | each) for each in named)
        columns = [{"loss": each.loss, "lower": each.lower, "upper": each.upper} for each in found]
        losses = Bounded(**concatenate(columns))
        measure = replace(measure_of(run.index["config"]["capital"], len(losses.loss)), weights=weights)
        return StepLevel(measure(losses.loss), *measure.bounds(losses))

    # The cheap loss's own error at the start is carried through, so that it falls in no middle step.
    offset, ends = opening - level(_stored(old), old, _weights(old)).value, {}
    if isinstance(risks, ImportChange) and risks.recalibrated and risks.removed:
        kept = ({name: each for name, each in block.items() if name not in risks.removed} for block in _stored(old))
        if not np.isclose(offset + level(kept, old, _weights(old)).value, opening, rtol=1e-9, atol=0):
            raise InputError(
                f"--explain cannot tell the removal of {some(risks.removed)} from the other changes to imported "
                "scenarios. Change one at a time, or keep the column."
            )
    for step in steps:
        blocks, weights = _scenarios_after(step, old, new, records[1], risks)
        found = level(blocks, new if step == MEASURE else old, weights)
        scr = offset + found.value
        if not np.isfinite(scr):
            raise InputError("--explain met an infinite SCR between the two runs. Change one thing at a time.")
        ends[step] = StepLevel(scr, min(scr, found.lower), max(scr, found.upper))
    return ends


def _record(run: RunFolder) -> dict[str, Any]:
    return {} if run.fault("simulate") else dict(json.loads(run.file("simulate", "risks.json").read_bytes()))


def _risks(run: RunFolder, record: dict[str, Any]) -> Risks:
    return Risks.from_record(record["risks"], lambda name: run.table("simulate", name).read())


def _changed(
    old: RunFolder,
    new: RunFolder,
    records: list[dict[str, Any]],
    risks: _Change | None,
    keys: Sequence[str],
    *,
    exact: bool,
) -> list[str]:
    flags = {step: any(key.startswith(starts) for key in keys) for step, starts in _KEYS.items()}
    flags[MODEL] |= "valuation_date" in keys and _depends_on_date(old, new)
    flags[MODEL] |= not exact and any(key.startswith(_PROXY_KEYS) for key in keys)
    if isinstance(risks, RiskChange):
        # Pseudo-random draws go to the factors by name, and Sobol points and a copula's mixing by position.
        by_position = records[1]["sampling"] == "sobol"
        mixed = risks.was.copula != Copula() or risks.now.copula != Copula()
        flags[SAMPLING] |= (bool(risks.renamed) and not by_position) or (risks.reordered and (by_position or mixed))
        flags[CALIBRATION], flags[DEPENDENCE] = risks.recalibrated, risks.dependence_changed
    elif risks:  # imported scenarios carry their calibration and dependence together
        flags |= {SAMPLING: False, CALIBRATION: risks.recalibrated, DEPENDENCE: False}
    flags[MODEL] |= bool(risks and (risks.added or risks.removed))
    return [step for step in STEPS if flags[step]]


def _depends_on_date(old: RunFolder, new: RunFolder) -> bool:
    dependence = [
        model_named(model["type"]).DATED if (model := run.index["config"]["model"]) else None for run in (old, new)
    ]
    if dependence[1] in (None, "never"):
        return False
    if not set(dependence) <= {None, "through tables"}:
        return True
    before, after = ([run.summary(stage).get("base_own_funds") for stage in run.stages] for run in (old, new))
    return before != after  # a book depends on the date only through tables of dates


def _stored(run: RunFolder) -> Iterator[Columns]:
    table = run.table("simulate", "scenarios")
    return table.blocks(list(_record(run)["base"]))


def _weights(run: RunFolder) -> Array | None:
    table = run.table("simulate", "scenarios")
    return table.column("weight") if "weight" in table.names else None


def _scenarios_after(
    step: str, old: RunFolder, new: RunFolder, record: dict[str, Any], change: _Change | None
) -> tuple[Iterable[Columns], Array | None]:
    """Factors that were added or removed stay as they were, since that is a change of model."""
    if isinstance(change, ImportChange):
        run = new if change.recalibrated else old
        return _stored(run), _weights(run)
    if change is None or (step not in (SAMPLING, CALIBRATION) and not change.added_or_removed):
        return _stored(new), _weights(new)
    risks = change.was if step == SAMPLING else change.with_new_marginals()
    if step not in (SAMPLING, CALIBRATION) and change.dependence_changed:
        risks = change.with_new_dependence()
    elif change.reordered and not change.added_or_removed:
        risks = change.in_new_order(risks)
    sampler = Sampler(risks, record["scenarios"], record["seed"], record["sampling"])
    return (sampler.block(index) for index in range(sampler.blocks)), None
