"""`check`: read the config and every table that it names, and report all problems at once."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from capmodel.engine.catalogue import Catalogue
from capmodel.engine.context import Context
from capmodel.engine.fingerprints import resolved
from capmodel.engine.identity import coverage
from capmodel.engine.runner import RUN, stages_for
from capmodel.engine.tables_read import for_manifest, table_warnings
from capmodel.errors import Problems
from capmodel.files.tables.record import TableRecord, as_text, recording, warn_once, warned
from capmodel.report.results.records import Record


@dataclass(frozen=True, kw_only=True)
class Checked(Record):
    ok: bool = True
    stages: Sequence[str] = ()  # those that `run` would do
    scenarios: int | None = None
    factors: Sequence[str] | None = None
    level: float | None = None
    model: str | None = None
    identity_covers: str | None = None  # for a firm's own model
    inputs: Mapping[str, Mapping[str, str]] | None = None
    tables: Sequence[Mapping[str, Any]] = ()  # how each was read
    warnings: Sequence[str] = ()


@recording()
def check(catalogue: Catalogue, context: Context) -> Checked:
    settings, problems, found = context.settings, Problems(), Checked()
    with problems.caught():
        found = replace(found, stages=stages_for(context, RUN))
    factors_known = False
    with problems.caught():
        if scenarios := context.assumptions.factors.risks:
            for _ in scenarios.table.blocks() if scenarios.table else ():
                pass
            found = replace(found, scenarios=scenarios.count, factors=list(scenarios.base))
        factors_known = True
        if scenarios:
            found = replace(found, level=context.assumptions.measure.level)
    with problems.caught():
        if settings.model and factors_known:
            _ = context.models.model
            found = replace(found, model=settings.model.kind)
        elif settings.model:
            settings.model.check_tables(context.where, settings.valuation_date)
    # A stage's check that needs broken risks or a broken model raises their errors again, which are listed once.
    for name, stage in catalogue.stages.items():
        with problems.caught():
            if not context.graph.steps[name].lacks:
                stage.check(context)
    with problems.caught():
        _ = context.spending.budgets
    problems.raise_any()
    inputs = context.fingerprints.inputs(settings)
    tables = for_manifest(inputs)
    if settings.model_traits.firms_own:
        found = replace(found, identity_covers=coverage(resolved(settings.model), inputs))
    for warning in context.models.identity_warnings:
        warn_once(warning)
    warnings = list(dict.fromkeys([*table_warnings(map(TableRecord.from_stored, tables)), *warned()]))
    return replace(found, inputs=inputs, tables=tables, warnings=warnings)


def check_text(config: object, summary: Mapping[str, Any]) -> str:
    """How each table was read, what the model's identity covers, then the verdict."""
    count = len(summary["warnings"])
    verdict = f"no errors, but {count:,} warning(s)" if count else "no problems found"
    tables = as_text(map(TableRecord.from_stored, summary["tables"]))
    covers = summary.get("identity_covers")
    identity = f"The model's identity covers {covers}." if covers else ""
    last = f"{config}: {verdict}. `run` would do: {', '.join(summary['stages'])}."
    return "\n\n".join(filter(None, [tables, identity, last]))
