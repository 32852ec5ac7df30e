"""`simulate`: draw or import the scenarios; with a model and no proxy, value them all."""

from pathlib import Path

import numpy as np

from capmodel.arrays import BLOCK, length
from capmodel.capital.figures import Bounded
from capmodel.errors import WaitingForResults
from capmodel.models.nonlife import NonLifeModel
from capmodel.stages.context import Context, Summary, loss_stage
from capmodel.stages.losses import describe_losses
from capmodel.store.files import json_text
from capmodel.store.parquet import StoredTable, TableWriter, write_table
from capmodel.version import FORMAT_VERSION


def compute(context: Context, out: Path) -> Summary:
    source = context.scenarios
    summary: Summary = {"scenarios": source.count, "factors": list(source.base), "warnings": []}
    with TableWriter(out / "scenarios.parquet") as writer:
        if source.sampler:
            pool, count = (context.workers(worthwhile=False), source.sampler.blocks)
            blocks = pool.map(source.sampler.block, [(index,) for index in range(count)], total=count, label="drawing")
            for index, block in enumerate(blocks):
                writer.append({"scenario": index * BLOCK + np.arange(1, length(block) + 1), **block})
        else:
            table, start = source.imported, 0
            for block in table.blocks():
                rows = slice(start, start := start + length(block))
                weights = {} if table.weights is None else {"weight": table.weights[rows]}
                writer.append({"scenario": table.ids[rows], **block, **weights})
    record = {"format_version": FORMAT_VERSION, "base": source.base}
    if source.sampler:
        drawn = {"scenarios": source.count, "seed": source.sampler.seed, "sampling": source.sampler.method}
        record |= drawn | {"risks": source.sampler.risks.to_record()}
        if correlation := source.sampler.risks.copula.correlation:
            columns = dict(zip(source.base, correlation, strict=True))
            write_table(out / "correlation.parquet", {"factor" + "_" * ("factor" in columns): list(columns), **columns})
    (out / "risks.json").write_text(json_text(record), encoding="utf-8")
    if source.repair:
        summary["repair"] = source.repair
        summary["warnings"].append(
            f"the correlations were repaired: the smallest eigenvalue was {source.repair['smallest_eigenvalue']:.4g}, "
            f"and the largest change is {source.repair['largest_change']:.4g}. See simulate/correlation.parquet."
        )
    if loss_stage(context.settings) == "simulate":
        valued = _value_all(context, out)
        summary |= valued | {"warnings": summary["warnings"] + valued["warnings"]}
    return summary


def _value_all(context: Context, out: Path) -> Summary:
    measure, waiting = context.measure, None
    stored = StoredTable(out / "scenarios.parquet")
    with TableWriter(out / "losses.parquet") as writer, context.pool.as_one("heavy runs", stored.count) as advance:
        for block in stored.blocks():
            advance(length(block))
            try:
                writer.append({"scenario": block["scenario"], **context.heavy.value(block, block["scenario"])})
            except WaitingForResults as request:
                waiting = request  # ask for every block before stopping
    if waiting:
        raise waiting
    valued = StoredTable(out / "losses.parquet")
    summary = describe_losses(out, measure, Bounded.exactly(valued.column("loss")))
    if "degenerate" in valued.names:
        summary["degenerate_scenarios"] = int(valued.column("degenerate").sum())
    if context.model_is_programme:
        summary["base_own_funds"] = context.model.solver.base_own_funds
    if isinstance(context.model, NonLifeModel):
        summary["standard_formula"] = context.model.standard_formula
    return summary | {"exact": True, "heavy_runs": stored.count}
