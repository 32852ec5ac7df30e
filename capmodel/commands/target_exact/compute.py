"""Values the scenarios that can decide the SCR, in rounds, and writes what is then known."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path

import numpy as np

from capmodel.arrays import Array, Columns, take
from capmodel.capital.figures import Bounded
from capmodel.capital.settling import Budget, settle
from capmodel.capital.targeting import JointSearch, Targeting, audit_sample, runs_still_needed
from capmodel.commands.bound import BoundResult
from capmodel.commands.target_exact.figures import standard_error_settled, targeted_result
from capmodel.commands.target_exact.result import TargetResult
from capmodel.commands.target_exact.searching import joint_search, position_of, searched_losses
from capmodel.commands.target_exact.settings import TargetSettings
from capmodel.commands.target_exact.settled import pass_on
from capmodel.engine.balance import funded_balance
from capmodel.engine.context import Context
from capmodel.engine.graph import BOUNDS, PROXY
from capmodel.engine.spending import LARGE_SHARE
from capmodel.files.store.parquet import StoredTable, TableWriter, from_rows, write_table
from capmodel.proxies.learning.exploring import explore
from capmodel.proxies.watch import watched
from capmodel.report.results.group import describe_position, with_solvency
from capmodel.streams import stream

log = logging.getLogger(__name__)


# Target sets up to this many values are read from disk once, and not in every round.
_MOST_HELD = 30_000_000


def compute(context: Context, out: Path) -> TargetResult:
    settings, measure = context.settings.section_or_default(TargetSettings), context.assumptions.measure
    stored = context.upstream.scenarios
    bound = BoundResult.from_summary(context.upstream.summary(BOUNDS))
    if settled := context.upstream.proxy_result.settled:
        unused = [
            f"`target_exact.{key}` has no effect with this proxy. Use `spend`, or the proxy's own keys."
            for key in sorted(settings.model_fields_set)
        ]
        fitted, bounded = (context.out / context.upstream.provider(each) for each in (PROXY, BOUNDS))
        return pass_on(out, fitted, bounded, settled, bound.figures, unused)

    search = joint_search(context, settings)
    target, factors = search.one_shot(), context.models.model.factors or tuple(context.assumptions.factors.base)
    budget, seed = context.budget, context.settings.seed
    audits, explorers = _checking_runs(settings, bound.figures.bounds, budget)
    audit = audit_sample(search.leading.proxy, target, audits, stream(seed, "audit"))
    explored = None
    if explorers:
        watch = watched(settings.watch, factors, partial(context.where, "target_exact", "watch"))
        explored = explore(stored, explorers, seed=seed, factors=factors, watch=watch, weights=measure.weights)
    # One that is in the target set is valued only if it must be, like the rest of that set.
    checks = np.union1d(audit, np.setdiff1d(explored.rows, target)) if explored else audit
    caps = (settings.budget, None if budget.runs is None else budget.runs - len(checks))
    runs = min((each for each in caps if each is not None), default=None)
    batch, limits = settings.round_size(len(target)), Budget(runs, budget.trips)
    if runs is None:
        _warn_of_cost(search, batch, len(target), breached=bool(context.upstream.proxy_result.failures))

    most = min(len(target), len(target) if runs is None else runs) + len(checks)
    with context.pool.as_one("heavy runs, at most", most) as advance:
        value = _Valuer(partial(_results, context), stored, ["scenario", *factors], np.union1d(target, checks), advance)
        affordable = partial(_affordable, context, value)
        found = Targeting(search, batch, checks, widen=settings.on_violation == "widen", affordable=affordable)
        settle(found, value, limits)
    before = None if standard_error_settled(found, settings, measure) else bound.figures.solvency
    sheet, trusted = funded_balance(context)[0], not found.search.violated.any()
    position = position_of(sheet, measure, found.search.widened(), before, trusted=trusted)
    _write_tables(out, stored.column("scenario"), found.search, position.group_losses, value.asked, checks)
    write_table(
        out / "rounds.parquet", from_rows([{"round": at, **asdict(each)} for at, each in enumerate(found.rounds)])
    )

    capital, warnings = describe_position(out, position, exact=False, bounds=bound.figures.bounds)
    warnings = [each for each in warnings if each not in (bound.warnings or ())]
    result = targeted_result(found, capital, bound, settings, measure, limits)
    result = replace(
        result,
        capital=with_solvency(result.figures, position),
        audit_runs=int(found.search.valued[audit].sum()),
        one_shot_runs=len(target),
        warnings=[*warnings, *(result.warnings or ())],
    )
    if explored and found.search.valued[checks].all():
        return replace(
            result,
            explored_runs=int(found.search.valued[np.setdiff1d(checks, audit)].sum()),
            missed_anywhere=explored.missed["anywhere"],
            missed_at_the_ends=explored.missed.get("principal ends"),
        )
    return result


def _checking_runs(settings: TargetSettings, bounds: str | None, budget: Budget) -> tuple[int, int]:
    """The audit's runs and the exploring ones. Under a cap they take a quarter of it at most."""
    audits, explorers = settings.audit, settings.exploring_runs(bounds)
    if budget.trips == 0:
        return 0, 0
    if budget.runs is None or 4 * (audits + explorers) <= budget.runs:
        return audits, explorers
    share = budget.runs / (4 * (audits + explorers))
    return int(audits * share), int(explorers * share)


def _affordable(context: Context, valuer: "_Valuer", rows: Array) -> Array:
    """Those that the folder has asked for before, and as many others as its cap has room for."""
    room = context.room().runs
    if room is None or room >= len(rows):
        return rows
    further = context.models.account.unasked(valuer.factors(rows))
    return rows[~further | (np.cumsum(further) <= room)]


def _results(context: Context, scenarios: Columns) -> Array:
    return searched_losses(
        context.assumptions.balance,
        context.models.component_check.value(context.models.heavy, scenarios, scenarios["scenario"]),
    )


def _warn_of_cost(search: JointSearch, batch: int | None, one_shot: int, *, breached: bool) -> None:
    """Before any run that no cap limits."""
    large = LARGE_SHARE * len(search.valued)
    if not breached and one_shot <= large:
        return
    likely = runs_still_needed(search, batch)
    cost = f"about {likely:,} heavy runs, and {one_shot:,} at most, with no cap"
    if breached:
        log.warning(
            f"target-exact: a roll-forward trigger is breached, and going on will take {cost}. "
            "Fit the proxy afresh, or set `spend.runs`."
        )
    elif likely > large:
        log.warning(
            f"target-exact: this will take {cost}: over a twentieth of the scenarios. "
            "Improve the proxy, or set `spend.runs`."
        )


class _Valuer:
    """The exact losses of the run's scenarios, by row. It remembers what was asked in each round."""

    def __init__(
        self,
        value: Callable[[Columns], Array],
        stored: StoredTable,
        names: Sequence[str],
        likely: Array,
        advance: Callable[[int], None],
    ) -> None:
        self._value, self._stored, self._names, self._advance = value, stored, names, advance
        self._likely = likely
        self._held = stored.rows(likely, names) if len(likely) * len(names) <= _MOST_HELD else None
        self.asked = [likely[:0]]

    def factors(self, rows: Array) -> dict[str, Array]:
        return self._stored.rows(rows, [name for name in self._names if name != "scenario"])

    def __call__(self, rows: Array) -> Array:
        at = np.minimum(np.searchsorted(self._likely, rows), len(self._likely) - 1)
        if self._held and (self._likely[at] == rows).all():
            scenarios = take(self._held, at)
        else:
            scenarios = self._stored.rows(rows, self._names)
        self.asked.append(rows)
        self._advance(len(rows))
        return self._value(scenarios)


def _write_tables(out: Path, ids: Array, search: JointSearch, known: Bounded, asked: list[Array], audit: Array) -> None:
    """`known` is the group's loss. The record of the runs is of the loss that was searched, the diversified one."""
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
            "loss": search.main.known.loss[rows],
            "proxy": search.main.proxy.loss[rows],
            "lower": search.main.proxy.lower[rows],
            "upper": search.main.proxy.upper[rows],
            "violated": search.violated[rows],
        },
    )
