"""The figures and tables that every stage with losses writes alike."""

from pathlib import Path

import numpy as np

from capmodel.capital.estimators import ranked, tail_rank
from capmodel.capital.figures import Bounded, Measure
from capmodel.stages.context import Summary
from capmodel.store.parquet import write_table

_FEW_BEYOND, _FEW_EFFECTIVE = 20, 200
_RANKS_SHOWN = 200


def describe_losses(out: Path, measure: Measure, losses: Bounded) -> Summary:
    """Write the percentiles and the ranks around the SCR, and return the capital figures."""
    count = len(losses.loss)
    rank = tail_rank(measure.level, count)
    if measure.weights is not None:
        rank = int((losses.loss >= measure(losses.loss)).sum())
    first, last = max(1, rank - _RANKS_SHOWN), min(count, rank + _RANKS_SHOWN)
    ordered = {name: ranked(getattr(losses, name), first, last) for name in ("loss", "lower", "upper")}
    write_table(out / "ranks.parquet", {"rank": np.arange(first, last + 1), **ordered})
    write_table(out / "percentiles.parquet", measure.percentiles(losses))

    figures: Summary = measure.figures(losses)
    infeasible, warnings = int(np.isposinf(losses.loss).sum()), []
    unbounded = int((np.isfinite(losses.loss) & ~(np.isfinite(losses.lower) & np.isfinite(losses.upper))).sum())
    why = "some scenarios' losses are infinite" if infeasible else "some scenarios have no finite bound"
    for key, value in list(figures.items()):
        if not np.isfinite(value):
            few = key.startswith("ci_") and not (infeasible or unbounded)
            figures[f"{key}_reason"] = "there are too few scenarios" if few or not (infeasible or unbounded) else why
    if np.isnan(figures["standard_error"]) and len(measure.estimator.weights) > 1:
        figures["standard_error_reason"] = "the estimator's ranks lie too far apart for the exact bootstrap"
    if figures["scr"] < figures["ci_lower"] or figures["scr"] > figures["ci_upper"]:
        warnings.append(f"the 95% interval is for the quantile at {measure.level:g}, not for `capital.weights`.")
    if (mass := measure.weights) is not None:
        groups = (mass, mass[losses.loss >= figures["scr"]])
        overall, beyond = (each.sum() ** 2 / (each @ each) for each in groups)
        if overall < min(_FEW_EFFECTIVE, count / 4) or beyond < _FEW_BEYOND <= rank:
            warnings.append(
                f"the weights leave an effective sample of {overall:,.0f}, and {beyond:,.0f} beyond the SCR, so the "
                "95% interval may be too narrow."
            )
    if infeasible:
        warnings.append(
            f"{infeasible:,} scenario(s) have an infinite loss, as when no portfolio matches the liabilities. "
            f"They rank worst{'' if np.isfinite(figures['scr']) else ', and make the SCR infinite'}."
        )
    if measure.level < 0.5:
        warnings.append(f"`capital.level` is {measure.level:g}, which is a gain's side. The 1-in-200 loss is at 0.995.")
    if abs((total := float(measure.estimator.weights.sum())) - 1) > 1e-6:
        warnings.append(f"`capital.weights` add up to {total:g}, not 1, and are not rescaled.")
    if rank < _FEW_BEYOND:
        warnings.append(
            f"only {rank} scenario(s) lie at or beyond the SCR, so its sampling error is itself unreliable."
        )
    return figures | {
        "level": measure.level,
        "scenarios": count,
        "rank": rank,
        "infeasible_scenarios": infeasible,
        "unbounded_scenarios": unbounded,
        "warnings": warnings,
    }
