"""`attribute`: the SCR's interval by proxy, the capital by factor and component, and a book's sensitivities."""

from pathlib import Path

import numpy as np

from capmodel.capital.allocation import neighbours, smoother
from capmodel.matching.book import Book
from capmodel.stages.allocation import Window, allocate
from capmodel.stages.book_tables import write_base_portfolio, write_sensitivities
from capmodel.stages.context import Context, Summary, has_proxy, loss_stage
from capmodel.stages.error_shares import write_error_shares
from capmodel.store.parquet import write_table

_MOST_SMOOTHED, _FEWEST_SMOOTHED = 5_000, 10


def compute(context: Context, out: Path) -> Summary:
    source = loss_stage(context.settings) or ""
    figures = context.folder.summary(source)
    summary: Summary = {"scr": figures["scr"], "losses_from": source, "exact": figures["exact"], "warnings": []}
    if has_proxy(context.settings):
        summary |= write_error_shares(context, out)
    else:
        write_table(out / "errors.parquet", {"proxy": [], "share": np.zeros(0), "width": np.zeros(0)})
    book = context.model.programme if context.model_is_programme else None
    if isinstance(book, Book):
        write_base_portfolio(out, book, context.model.solver, context.base)
    if figures["scr"] is None:
        write_table(out / "capital.parquet", {"kind": [], "name": [], "contribution": np.zeros(0)})
        summary["warnings"].append("the SCR is infinite, so it cannot be allocated.")
        return summary | {"scr_reason": figures["scr_reason"]}

    loss, weights = context.folder.table(source, "losses").column("loss"), context.measure.weights
    size = context.settings.attribute.window or int(np.clip(figures["rank"], _FEWEST_SMOOTHED, _MOST_SMOOTHED))
    rows = neighbours(loss if weights is None else np.where(weights > 0, loss, np.nan), figures["scr"], size)
    scenarios = context.stored_scenarios.rows(rows)
    window = Window(
        source=source,
        scr=figures["scr"],
        rows=rows,
        scenarios={name: scenarios[name] for name in context.base},
        weights=None if weights is None else weights[rows],
        smoothing=smoother(loss[rows], figures["scr"], None if weights is None else weights[rows]),
    )
    biting = int(np.abs(loss[rows] - window.scr).argmin())
    write_table(
        out / "scenarios.parquet",
        {
            "factor": list(context.base),
            "base": list(context.base.values()),
            "biting": [values[biting] for values in window.scenarios.values()],
            "smoothed": [window.smoothing @ values for values in window.scenarios.values()],
        },
    )
    if book is not None:
        write_sensitivities(out, context.model, context.base, window, biting)
    allocated = allocate(context, out, window, loss)
    summary["warnings"] += allocated.pop("warnings")
    return summary | {"biting_scenario": scenarios["scenario"][biting], "window": len(rows)} | allocated
