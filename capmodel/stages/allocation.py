"""The SCR by risk factor and by component, with stand-alone SCRs."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from capmodel.arrays import COMPONENT, Array, Columns, take
from capmodel.capital.allocation import LossFunction, effects, smoother, standalone_losses
from capmodel.models.protocols import components_of
from capmodel.proxy.given import GivenProxy
from capmodel.proxy.surrogate import fit_surrogate, surrogate_rows
from capmodel.stages.context import Context, Summary, has_proxy
from capmodel.store.parquet import from_rows, write_table

# Contributions below this share of the SCR are rounding, and get no row of their own.
_NEGLIGIBLE = 1e-10


@dataclass(frozen=True)
class Window:
    """The scenarios around the SCR."""

    source: str  # the stage whose losses these are
    scr: float
    rows: Array
    scenarios: Columns
    weights: Array | None
    smoothing: Array  # see `smoother`


@dataclass(frozen=True)
class Valuer:
    """A loss function that is cheap to call, and what its figures rest on: exact, proxy or surrogate."""

    loss: LossFunction
    factors: tuple[str, ...]
    basis: str
    error: float = np.nan


def cheap_valuer(context: Context, loss: Array) -> Valuer:
    """A firm's own model is never run unasked, so its proxy stands in, or else a fit to the run's losses."""
    if context.model_is_ours:
        return Valuer(lambda factors: context.model.value(factors)["loss"], context.model.factors, "exact")
    names = tuple(context.base)
    if has_proxy(context.settings):
        proxy = context.proxy
        # Imported columns may hold the proxy's own results, and those are not risks.
        results = isinstance(proxy, GivenProxy) and context.scenarios.table and proxy.formula.text.strip("` ") in names
        if not results:
            used = proxy.formula.columns(names) if isinstance(proxy, GivenProxy) else proxy.factors
            return Valuer(proxy.loss, used, "proxy")
        names = tuple(name for name in names if name not in proxy.factors) or names
    rows = surrogate_rows(loss)
    surrogate, error = fit_surrogate(context.stored_scenarios.rows(rows, names), loss[rows])
    return Valuer(surrogate.loss, names, "surrogate", error)


def allocate(context: Context, out: Path, window: Window, loss: Array) -> Summary:
    valuer = cheap_valuer(context, loss)
    summary: Summary = {"warnings": []}
    rows = [*_by_factor(context, out, window, valuer, summary), *_by_component(context, window)]
    if valuer.basis == "exact" and has_proxy(context.settings) and _misplaced(window, valuer, loss[window.rows]):
        rows = [row | {"basis": "proxy"} for row in rows]
        summary["warnings"].append(
            "the scenarios around the SCR were picked by proxy losses that are too rough to rank them, so the "
            "contributions follow the proxy's errors too. Improve the proxy."
        )
    for kind in ("factor", "component"):
        own = [row for row in rows if row["kind"] == kind]
        rest = window.scr - sum(row["contribution"] for row in own)
        if abs(rest) > _NEGLIGIBLE * abs(window.scr):
            rows.append(_row(kind, "(unexplained)", rest, np.nan, own[0]["basis"]))
        undiversified = float(
            np.sum([row["standalone"] for row in own if not row["name"].startswith("(") or len(own) == 1])
        )
        undiversified += sum(row["contribution"] for row in own if row["name"] == "(base)")
        summary |= {f"{kind}_basis": own[0]["basis"], f"{kind}_diversification": undiversified - window.scr}
    rows.sort(key=lambda row: row["kind"] == "component")
    for row in rows:
        row["share"] = row["contribution"] / window.scr if window.scr else np.nan
    write_table(out / "capital.parquet", from_rows(rows))
    leading = sorted((row for row in rows if row["kind"] == "factor"), key=lambda row: -abs(row["contribution"]))[:8]
    summary["leading_factors"] = [{key: row[key] for key in ("name", "contribution")} for row in leading]
    summary["warnings"] += _likely_mistakes(context, rows, window.scr)
    if valuer.basis == "surrogate":
        summary["surrogate_rmse"] = valuer.error
        if not valuer.error < 0.02 * abs(window.scr):
            summary["warnings"].append(
                "the split by factor rests on a polynomial fitted to the run's losses, "
                + (f"which is off by {valuer.error:.3g}." if np.isfinite(valuer.error) else "too few to check it.")
            )
    return summary


def _likely_mistakes(context: Context, rows: list[Summary], scr: float) -> Iterator[str]:
    parts = [row for row in rows if row["kind"] == "component" and not row["name"].startswith("(")]
    for row in parts if len(parts) > 2 else ():
        if abs(2 * row["contribution"] - scr) < 1e-4 * abs(scr):
            yield f"the component '{row['name']}' is the sum of the others. If it is their total, the SCR is doubled."
    base = sum(row["contribution"] for row in rows if row["name"] == "(base)")
    if getattr(context.settings.proxy, "data", None) and abs(base) > abs(scr) / 2:
        yield (
            f"the loss with no stress is {base:.6g}, most of the SCR. If `target` holds own funds, set "
            "`proxy.base_own_funds`; if the factors' base values are not 0, set `risks.base`."
        )


def _misplaced(window: Window, valuer: Valuer, ranked_by: Array) -> bool:
    """Whether the window's true losses stray from those that chose it by enough to bend the split."""
    errors = valuer.loss(window.scenarios) - ranked_by
    return bool(np.median(np.abs(errors)) > 0.02 * abs(window.scr))


def _row(kind: str, name: str, contribution: float | Array, standalone: float, basis: str) -> Summary:
    return {"kind": kind, "name": name, "contribution": float(contribution), "standalone": standalone, "basis": basis}


def _by_factor(context: Context, out: Path, window: Window, valuer: Valuer, summary: Summary) -> list[Summary]:
    base, stored = ({name: context.base[name] for name in valuer.factors or context.base}, context.stored_scenarios)
    found = effects(valuer.loss, {name: window.scenarios[name] for name in base}, base)
    usable = np.isfinite(found.interactions) & np.isfinite(sum(found.pairs.values(), found.total))
    if not usable.any():
        summary["warnings"].append(
            "the loss is not finite when one factor moves alone, so it is not split by factor. Check `risks.base`."
        )
        return [_row("factor", "(all factors)", window.scr, window.scr, valuer.basis)]
    if not usable.all():
        summary["warnings"].append(
            f"{(~usable).sum():,} scenarios are left out of the split by factor: a part is infinite."
        )
    weights = smoother(found.total[usable], window.scr, None if window.weights is None else window.weights[usable])
    rows = []
    for name, alone in take(found.alone, usable).items():
        by_itself = standalone_losses(valuer.loss, name, stored.column(name), base, context.measure.level)
        standalone = np.nan if np.isnan(by_itself).any() else context.measure(by_itself)
        rows.append(_row("factor", name, weights @ alone, standalone, valuer.basis))
    for name, amount in (("(interactions)", float(weights @ found.interactions[usable])), ("(base)", found.base)):
        if abs(amount) > _NEGLIGIBLE * abs(window.scr):
            rows.append(_row("factor", name, amount, np.nan, valuer.basis))
    pairs = {names: float(weights @ values[usable]) for names, values in found.pairs.items()}
    pairs["(other)", "(other)"] = float(weights @ found.interactions[usable]) - sum(pairs.values())
    columns = {"factor": [one for one, _ in pairs], "other": [other for _, other in pairs]}
    write_table(out / "interactions.parquet", columns | {"contribution": list(pairs.values())})
    return rows


def _by_component(context: Context, window: Window) -> list[Summary]:
    proxied = has_proxy(context.settings)
    table = context.folder.table("bound" if proxied else "simulate", "losses")
    names, basis = ([name for name in table.names if name.startswith(COMPONENT)], "proxy" if proxied else "exact")
    parts = components_of(table.rows(window.rows, names)) if names else {}
    if not parts and context.model_is_ours:
        parts, basis = components_of(context.model.value(window.scenarios)), "exact"
    usable = np.isfinite(sum(parts.values(), np.zeros(len(window.rows))))
    if not parts or not usable.any():
        exact = context.folder.summary(window.source)["exact"]
        return [_row("component", "loss", window.scr, window.scr, "exact" if exact else "proxy")]
    parts = take(parts, usable)
    weights = smoother(
        np.sum(list(parts.values()), axis=0), window.scr, None if window.weights is None else window.weights[usable]
    )
    return [
        _row(
            "component",
            name,
            weights @ values,
            context.measure(table.column(COMPONENT + name)) if names else np.nan,
            basis,
        )
        for name, values in parts.items()
    ]
