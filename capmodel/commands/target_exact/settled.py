"""`target-exact` after a proxy that has settled the SCR itself: its record is passed on, and nothing is run."""

import shutil
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from capmodel.commands.target_exact.result import TargetResult
from capmodel.files.store.parquet import StoredTable, TableWriter
from capmodel.report.results.capital import CapitalFigures
from capmodel.report.results.group import ENTITY_LOSSES
from capmodel.report.results.settled import Settled


def pass_on(
    out: Path, source: Path, bounded: Path, settled: Settled, capital: CapitalFigures, warnings: Sequence[str]
) -> TargetResult:
    """`source` is the folder of the stage that fitted the proxy, and `bounded` that of its bounds."""
    losses = StoredTable(bounded / "losses.parquet").blocks(["scenario", "loss", "lower", "upper"])
    with TableWriter(out / "losses.parquet") as writer:
        for block, valued in zip(losses, StoredTable(source / "losses.parquet").blocks(["valued"]), strict=True):
            writer.append(block | valued)
    for name in ("ranks", "percentiles", ENTITY_LOSSES):
        if (bounded / f"{name}.parquet").exists():
            shutil.copyfile(bounded / f"{name}.parquet", out / f"{name}.parquet")
    for name in ("valued", "rounds"):
        shutil.copyfile(source / f"{name}.parquet", out / f"{name}.parquet")
    undecided = int(StoredTable(source / "rounds.parquet").column("undecided")[-1])
    # The two are written as one summary, in which the SCR must be the group's and after tax.
    ends = {name: getattr(capital, name) for name in ("scr", "scr_lower", "scr_upper", "exact")}
    return TargetResult(
        capital=capital,
        heavy_runs=0,
        audit_runs=0,
        one_shot_runs=undecided,
        rounds=settled.rounds,
        violations=int(StoredTable(source / "valued.parquet").column("violated").sum()),
        runs_still_needed=undecided,
        runs_still_needed_at_most=undecided,
        standard_error_basis="proxy",
        settled=replace(settled, **ends, figure=None, targets=None, shortfall=None),
        warnings=warnings,
    )
