"""`bound`: each scenario's proxy loss with its bounds, and the SCR's interval."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from capmodel.arrays import BLOCK, COMPONENT, Array, Columns, length, slices, take
from capmodel.capital.figures import Bounded
from capmodel.errors import InputError, some
from capmodel.proxy.base import Estimate, Proxy
from capmodel.proxy.matching import MatchingProxy
from capmodel.proxy.regression import RegressionProxy
from capmodel.proxy.screen import ScreenProxy
from capmodel.stages.context import Context, Summary
from capmodel.stages.losses import describe_losses
from capmodel.stages.proxy_fit import DATA_PRUDENCE
from capmodel.store.parquet import StoredTable, TableWriter
from capmodel.store.proxies import proxy_stage

_EMPIRICAL_PRUDENCE = 1.5


def prudence_of(context: Context) -> float:
    defaults: dict[type, float] = {MatchingProxy: DATA_PRUDENCE, RegressionProxy: _EMPIRICAL_PRUDENCE}
    return context.settings.bound.prudence or defaults.get(type(context.proxy), 1.0)


def compute(context: Context, out: Path) -> Summary:
    proxy, stored, measure = context.proxy, context.stored_scenarios, context.measure
    method, prudence = context.settings.bound.method, prudence_of(context)
    if absent := [name for name in proxy.factors if name not in stored.names]:
        raise InputError(
            f"{context.config.where('risks')}: the proxy needs {some(absent)}. Add them, or set `proxy.factors`."
        )
    # A task is a fixed share of a block: small enough for workers to finish together, and large enough
    # to be worth sending the proxy with it.
    effort = _microseconds(proxy)
    size = min(BLOCK, 2 ** int(np.log2(max(2e6 / effort, 256))))

    def tasks() -> Iterator[tuple[Proxy, Columns, str, float]]:
        for block in stored.blocks(["scenario", *proxy.factors]):
            yield from ((proxy, take(block, rows), method, prudence) for rows in slices(length(block), size))

    counts: Counter[str] = Counter()
    pool = context.workers(effort >= 2 and effort * stored.count > 8e6)
    with TableWriter(out / "losses.parquet") as writer:
        for ids, estimate in pool.map(_estimate, tasks(), total=-(-stored.count // size), label="bounding"):
            _check(context, ids, estimate)
            components = {COMPONENT + name: values for name, values in estimate.components.items()}
            writer.append(
                {"scenario": ids, "loss": estimate.loss, "lower": estimate.lower, "upper": estimate.upper, **components}
            )
            counts.update({f"{flag}_scenarios": int(where.sum()) for flag, where in estimate.flags.items()})

    losses = Bounded(**StoredTable(out / "losses.parquet").read(["loss", "lower", "upper"]))
    summary: Summary = {**describe_losses(out, measure, losses), **counts}
    source = proxy_stage(context.folder) or ""
    bounds = method if isinstance(proxy, MatchingProxy) else context.folder.summary(source)["bounds"]
    summary |= {"exact": False, "bounds": bounds, "prudence": prudence}
    if "coverage" in context.folder.tables(source):
        usage = context.folder.table(source, "coverage").column("usage")
        summary |= {"coverage": float(np.mean(usage <= prudence)), "coverage_points": len(usage)}
    if isinstance(proxy, ScreenProxy) and (doubtful := summary["unbounded_scenarios"]):
        summary["warnings"].append(
            f"{doubtful:,} scenario(s) may be infeasible: the screen found no portfolio that matches. Only those that "
            "are valued are counted as such, and the expected shortfall may be infinite."
        )
    if outside := counts["outside_domain_scenarios"]:
        summary["warnings"].append(
            f"{outside:,} scenario(s) lie outside the proxy's domain and have no bounds. Widen `proxy.domain` "
            "if they are many."
        )
    return summary


def _microseconds(proxy: Proxy) -> float:
    """Roughly what one scenario takes. It decides only how the work is divided."""
    if isinstance(proxy, MatchingProxy):
        return 2 + proxy.solver.layout.entries / 60
    return 1 + proxy.book.layout.entries / 1500 if isinstance(proxy, ScreenProxy) else 0.2


def _estimate(proxy: Proxy, block: Columns, method: str, prudence: float) -> tuple[Array, Estimate]:
    return block["scenario"], proxy.estimate(block, method=method, prudence=prudence)


def _check(context: Context, ids: Array, estimate: Estimate) -> None:
    bad = np.flatnonzero(~((estimate.lower <= estimate.loss) & (estimate.loss <= estimate.upper)))
    if len(bad):
        lower, loss, upper = (each[bad[0]] for each in (estimate.lower, estimate.loss, estimate.upper))
        raise InputError(
            f"{context.config.where('proxy')}: in scenario {ids[bad[0]]}, lower, loss and upper are "
            f"{lower:g}, {loss:g} "
            f"and {upper:g}. They must be numbers, in that order; a loss is positive."
        )
