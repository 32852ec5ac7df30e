"""`target-exact`: heavy runs on just the scenarios that can decide the SCR; and its `--plan`."""

from dataclasses import asdict
from pathlib import Path

import numpy as np

from capmodel.arrays import Array
from capmodel.capital.figures import Bounded
from capmodel.capital.planning import error_by_scenario_count, rehearse
from capmodel.capital.sampling_error import bootstrap_weights
from capmodel.capital.targeting import Goal, Search, audit_sample, value_in_rounds
from capmodel.stages.context import Context, Summary
from capmodel.stages.losses import describe_losses
from capmodel.store.parquet import TableWriter, from_rows, write_table
from capmodel.streams import stream

_PLAN_BUDGET = 1_000
_RESTS_ON = "the bounds holding in every scenario that was not valued"
# Target sets up to this many values are read from disk once, and not in every round.
_MOST_HELD = 30_000_000


def _goal(context: Context) -> Goal:
    measure, settings, count = context.measure, context.settings.target_exact, context.scenarios.count
    neglected = settings.neglected_weight
    runs = measure.estimator.runs() if context.settings.capital.weights else [measure.estimator.core(neglected)]
    if settings.standard_error and measure.weights is None:
        runs = [
            (bootstrap_weights(first, count).core(neglected)[0], bootstrap_weights(last, count).core(neglected)[1])
            for first, last in runs
        ]
    return Goal.of_runs(runs, measure.level, measure.weights)


def _batch(context: Context, one_shot: int) -> int | None:
    settings = context.settings.target_exact
    return None if settings.strategy == "one-shot" else settings.batch or max(50, one_shot // 40)


def compute(context: Context, out: Path) -> Summary:
    settings, stored, proxy = (context.settings.target_exact, context.stored_scenarios, context.stored_losses("bound"))
    goal = _goal(context)
    target = goal.one_shot(proxy)
    audit = audit_sample(proxy, target, settings.audit, stream(context.settings.seed, "audit"))
    names, held_rows = ["scenario", *(context.model.factors or context.base)], np.union1d(target, audit)
    held = stored.rows(held_rows, names) if len(held_rows) * len(names) <= _MOST_HELD else None
    asked: list[Array] = [target[:0]]

    def value(rows: Array) -> Array:
        at = np.minimum(np.searchsorted(held_rows, rows), len(held_rows) - 1)
        known = held is not None and (held_rows[at] == rows).all()
        scenarios = {name: values[at] for name, values in held.items()} if held and known else stored.rows(rows, names)
        asked.append(rows)
        advance(len(rows))
        return context.heavy.value(scenarios, scenarios["scenario"])["loss"]

    search, batch = Search(proxy, goal), _batch(context, len(target))
    most = min(len(target), len(target) if settings.budget is None else settings.budget) + len(audit)
    with context.pool.as_one("heavy runs, at most", most) as advance:
        rounds = value_in_rounds(search, value, batch=batch, budget=settings.budget, audit=audit)

    known = search.widened()
    summary = describe_losses(out, context.measure, known)
    _write_tables(context, out, search, known, asked, audit)
    write_table(out / "rounds.parquet", from_rows([{"round": at, **asdict(each)} for at, each in enumerate(rounds)]))
    runs, violations, undecided = int(search.valued.sum()), int(search.violated.sum()), rounds[-1].undecided
    bound = context.folder.summary("bound")
    summary |= {
        "exact": bool(not violations and summary["scr_lower"] == summary["scr_upper"]),
        "exact_rests_on": _RESTS_ON,
        "bounds": bound["bounds"],
        "heavy_runs": runs,
        "audit_runs": len(audit),
        "one_shot_runs": len(target),
        "rounds": len(rounds) - 1,
        "violations": violations,
        "runs_still_needed": int(rehearse(search.known, goal, batch).valued.sum()) if undecided else 0,
        "runs_still_needed_at_most": undecided,
        **_weight_left(context, goal, undecided),
    }
    # Where exact losses meet a biased proxy's they leave a gap or a heap, which would distort the standard
    # error. Until the ranks that decide it are all exact, the proxy's own is the better figure.
    if settings.standard_error and not undecided and context.measure.weights is None:
        summary["standard_error_basis"] = "exact"
    else:
        summary.pop("standard_error_reason", None)
        summary |= {key: bound[key] for key in bound if key.startswith("standard_error")} | {
            "standard_error_basis": "proxy"
        }
    summary["warnings"] = [each for each in summary["warnings"] if each not in bound["warnings"]]
    if violations:
        # Rounded up, so that the figure as printed is enough.
        needed = summary["prudence_needed"] = np.ceil(bound["prudence"] * search.widening_needed() * 1000) / 1000
        remedy = f"`bound.prudence: {needed:g}` would have covered them, and the interval shown is widened to match"
        summary["failures"] = [
            f"{violations:,} of {runs:,} heavy results fell outside their bounds, so the SCR is not exact. "
            f"{remedy if np.isfinite(needed) else 'No prudence would cover them; mend the bounds'}. "
            "See target-exact/valued.parquet."
        ]
    if undecided:
        summary["warnings"].append(
            f"the budget of {settings.budget:,} is spent, so the {'standard error' if summary['exact'] else 'SCR'} is "
            f"not exact. About {summary['runs_still_needed']:,} more runs are needed, and {undecided:,} at most. "
            "Raise `target_exact.budget`; no run is paid for twice."
        )
    return summary


def _weight_left(context: Context, goal: Goal, undecided: int) -> Summary:
    """The share of the estimator's weights, and of the standard error's, on ranks that keep proxy error."""
    if context.measure.weights is not None:
        return {}
    estimator, count = context.measure.estimator, context.scenarios.count
    middle = bootstrap_weights(estimator.first + int(np.abs(estimator.weights).argmax()), count)
    shares = {}
    for key, each in (("weight_left", estimator), ("standard_error_weight_left", middle)):
        ranks = np.arange(each.first, each.last + 1)
        outside = (ranks < goal.first) | (ranks > goal.last) | bool(undecided)
        shares[key] = float(np.abs(each.weights[outside]).sum() / np.abs(each.weights).sum())
    return shares


def _write_tables(
    context: Context, out: Path, search: Search, known: Bounded, asked: list[Array], audit: Array
) -> None:
    ids = context.stored_scenarios.column("scenario")
    with TableWriter(out / "losses.parquet") as writer:
        writer.append({"scenario": ids, **vars(known), "valued": search.valued})
    rows, numbers = np.concatenate(asked), np.repeat(np.arange(len(asked)), [len(each) for each in asked])
    order = np.argsort(rows)
    rows = rows[order]
    write_table(
        out / "valued.parquet",
        {
            "scenario": ids[rows],
            "round": numbers[order],
            "audit": np.isin(rows, audit),
            "loss": known.loss[rows],
            "proxy": search.proxy.loss[rows],
            "lower": search.proxy.lower[rows],
            "upper": search.proxy.upper[rows],
            "violated": search.violated[rows],
        },
    )


def plan(context: Context, out: Path) -> Summary:
    settings, proxy, goal = context.settings.target_exact, context.stored_losses("bound"), _goal(context)
    bound, one_shot = context.folder.summary("bound"), len(goal.one_shot(proxy))
    budget = _PLAN_BUDGET if settings.budget is None else settings.budget
    expected = int(rehearse(proxy, goal, _batch(context, one_shot)).valued.sum())
    summary = {key: bound[key] for key in ("scr", "scr_lower", "scr_upper", "standard_error", "scenarios", "level")}
    summary |= {"exact": False, "heavy_runs": 0, "one_shot_runs": one_shot, "expected_runs": expected}
    summary |= {"audit_runs": settings.audit, "budget": budget}
    if bound["standard_error"] is None:
        return summary | {"best_scenarios": None, "best_scenarios_reason": "the sampling error is not finite"}
    errors = error_by_scenario_count(proxy, goal, context.measure, bound["standard_error"], budget)
    write_table(out / "scenario_counts.parquet", errors)
    best = int(np.nanargmin(errors["total_error"])) if not np.isnan(errors["total_error"]).all() else 0
    summary |= {
        "best_scenarios": int(errors["scenarios"][best]),
        "best_total_error": float(errors["total_error"][best]),
    }
    if best == len(errors["scenarios"]) - 1:
        summary["warnings"] = ["the error is still falling at the most scenarios tried, 32 times the present number."]
    return summary
