"""`roll-forward`: carry an earlier run's proxy to this date, back-test it, and check the triggers."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from capmodel.arrays import BLOCK, concatenate, repeat
from capmodel.capital.estimators import value_at_risk
from capmodel.config.proxies import RollForwardSettings
from capmodel.errors import InputError, located, some, suggest
from capmodel.formula import Formula
from capmodel.proxy.design import space_filling
from capmodel.proxy.domain import Domain
from capmodel.proxy.envelope import Envelope
from capmodel.proxy.regression import TOTAL, RegressionProxy, roll_forward
from capmodel.stages.build_model import is_nested
from capmodel.stages.context import Context, Summary, has_risks
from capmodel.stages.observations import Observations, observe, read_observations
from capmodel.stages.regression import FEWEST_HELD_OUT, bound_residuals, write_proxy
from capmodel.store.parquet import from_rows, write_table
from capmodel.store.proxies import load_regression
from capmodel.streams import stream

_MATERIAL = 0.005  # of the SCR


def rolled_proxy(context: Context, settings: RollForwardSettings) -> tuple[RegressionProxy, Envelope | None]:
    """The proxy at the new date; and its old bounds, scaled by the largest volume."""
    where = context.config.where
    with located(where("roll_forward", "run")):
        old = load_regression(settings.run)
    base = context.base if has_risks(context.settings) else dict.fromkeys(old.factors, 0.0)
    if absent := [name for name in old.factors if name not in base]:
        raise InputError(f"{where('risks')}: the earlier proxy needs {some(absent)}. Add them, or fit afresh.")
    for key, known in (("moves", old.factors), ("volumes", (*old.parts, TOTAL))):
        for name in getattr(settings, key):
            if name not in known:
                raise InputError(
                    f"{where('roll_forward', key, name)}: is not in the earlier proxy. {suggest(name, known)}"
                )
    overlays = {name: Formula(text) for name, text in settings.overlays.items()}
    for name, formula in overlays.items():
        with located(where("roll_forward", "overlays", name)):
            formula.columns(old.factors)
            if name in old.parts:
                raise InputError("is the name of a component. Give the overlay another.")
    moves = {name: (move.shift, move.scale) for name, move in settings.moves.items()}
    proxy = replace(roll_forward(old, base, moves, settings.volumes), overlays=overlays)
    largest = max(settings.volumes.get(name, 1.0) if name != TOTAL else 1.0 for name in old.parts)
    return proxy, old.envelope and old.envelope.scaled(largest * settings.volumes.get(TOTAL, 1.0))


def compute(context: Context, out: Path) -> Summary:
    settings, level = context.settings.roll_forward, context.settings.capital.level
    assert settings is not None
    proxy, old_envelope = rolled_proxy(context, settings)
    summary: Summary = {"method": "roll-forward", "bounds": "none", "heavy_runs": 0, "warnings": []}
    summary |= {"terms": sum(len(part.terms) for part in proxy.parts.values()), "domain": proxy.domain.ranges}
    old = load_regression(settings.run)
    if dropped := [name for name in old.overlays if name not in proxy.overlays]:
        summary["warnings"].append(
            f"the earlier run's overlays ({some(dropped)}) are not carried. State them again if they hold."
        )
    triggers = [
        ("market move", name, abs(move.shift) + abs(move.scale - 1), move.limit)
        for name, move in settings.moves.items()
        if move.limit is not None
    ]
    scr, pilot = None, None
    if has_risks(context.settings):
        pilot = context.scenarios.sample(BLOCK, "pilot", repeats=True)
        scr = value_at_risk(proxy.loss(pilot), level)
        ends = {name: context.scenarios.quantiles(name, [1 - level, level]) for name in proxy.factors}
        reaches = proxy.domain.to_unit(ends)
        triggers += [
            ("1-in-200 over the domain's half-width", name, float(np.abs(reaches[name]).max()), 1.0) for name in ends
        ]

        lost = float(replace(old, overlays={}).loss(repeat(context.base))[0] - proxy.loss(repeat(context.base))[0])
        if abs(lost) > _MATERIAL * abs(scr):
            summary["warnings"].append(
                f"the earlier proxy's loss in the base scenario is {lost:.6g} more than this one's, which is re-based "
                f"to 0. If that loss is real, keep it with `roll_forward.overlays: {{base_loss: {lost:.6g}}}`."
            )

    seen = _back_test(context, settings, proxy, pilot)
    if seen is None:
        summary["warnings"].append(
            "there is no back-test, so the bounds are infinite. Give a `model` or `back_test.data`."
        )
    else:
        residuals, unit = seen.total - proxy.loss(seen.factors), proxy.domain.unit_rows(seen.factors)
        envelope, usage = bound_residuals(unit, residuals, seen, "constant")
        if old_envelope:  # a back-test has fewer points than the fit had, so it can only widen the bounds
            envelope = old_envelope.at_least(float(envelope.above[0]))
        proxy = replace(proxy, envelope=envelope)
        error = float(np.sqrt(max(np.mean(residuals**2 - seen.noise**2), 0.0)))
        size = abs(scr) if scr is not None else float(np.abs(seen.total).max())
        triggers.append(("back-test error over the SCR", TOTAL, error / (size or 1.0), settings.back_test.limit))
        write_table(
            out / "held_out.parquet", {"scenario": seen.ids, "heavy": seen.total, "proxy": seen.total - residuals}
        )
        write_table(out / "coverage.parquet", {"usage": usage})
        paid = not settings.back_test.data and not is_nested(context.settings.model)
        summary |= {
            "bounds": "empirical",
            "held_out_rmse": error,
            "held_out_points": len(seen),
            "heavy_runs": len(seen) * paid,
        }
    write_proxy(out, proxy)

    rows = [dict(zip(("trigger", "name", "value", "limit"), each, strict=True)) for each in triggers]
    rows = [row | {"breached": bool(value > limit)} for row, (_, _, value, limit) in zip(rows, triggers, strict=True)]
    if rows:
        write_table(out / "triggers.parquet", from_rows(rows))
    summary["failures"] = [
        f"trigger breached: {row['trigger']} ({row['name']}) is {row['value']:.4g}, over {row['limit']:g}. "
        "Fit the proxy afresh."
        for row in rows
        if row["breached"]
    ]
    return summary | {"triggers": len(rows), "triggers_breached": len(summary["failures"])}


def _back_test(
    context: Context, settings: RollForwardSettings, proxy: RegressionProxy, pilot: dict | None
) -> Observations | None:
    """Half of the points fill the domain, where the bounds must hold; half are drawn from the risks."""
    test = settings.back_test
    if test.data:
        fitted = context.settings.proxy
        targets, own_funds = getattr(fitted, "target", (TOTAL,)), getattr(fitted, "base_own_funds", None)
        seen = read_observations(test.data, targets, proxy.factors, base_own_funds=own_funds)
        return seen if len(seen) >= FEWEST_HELD_OUT else None
    if context.settings.model is None or pilot is None or test.points < FEWEST_HELD_OUT:
        return None
    drawn = context.scenarios.sample(min(test.points // 2, BLOCK), "back-test")
    box = Domain(Domain.around(pilot).ranges | proxy.domain.ranges)
    filled = space_filling(box, test.points - test.points // 2, stream(context.settings.seed, "back-test"), sobol=False)
    return observe(context, concatenate([filled, drawn]), "back-test")
