"""The report's section on attribution."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from capmodel.arrays import Columns, take
from capmodel.commands.attribute.board import board_panels
from capmodel.commands.attribute.result import AttributeResult
from capmodel.report import charts
from capmodel.report.charts import Chart
from capmodel.report.money import Money, supported, with_error
from capmodel.report.page import ReportSection, ReportTable
from capmodel.report.reader import ReportReader


def sections(reader: ReportReader, stage: str) -> Iterator[ReportSection]:
    result = reader.results.find(AttributeResult)
    assert result is not None
    capital = reader.read(stage, "capital")
    yield from board_panels(reader, stage, capital)
    tables = [_capital_table(capital, reader.amounts.size)] if len(capital["name"]) else []
    tables += _category_table(reader, stage)
    entities = ("entity", "scr", "scr_lower", "scr_upper", "own_funds", "solvency_ratio", "share", "ring_fenced")
    tables += reader.some_columns(stage, "entities", "Entities, each whole and before tax", entities)
    tables += _entities_as_reported(reader, stage)
    tables += reader.tables(stage, scenarios="The biting scenario, and the smoothed one")
    drawn = [*_shares(reader, capital), *_error_charts(reader, stage)]
    yield ReportSection("Attribution", lines=list(result.summary_lines()), charts=drawn, tables=tables)

    yield from percentile_section(reader, stage)

    if result.outcome:
        by_factor = "By factor, with Shapley shares of the modelled loss. The rows add up to the year's loss"
        tables = reader.tables(stage, outcome=by_factor, outcome_categories="By category")
        yield ReportSection("Profit and loss attribution", lines=list(result.outcome.lines()), tables=tables)

    if lines := [line for each in result.reverse_stress or () for line in each.lines()]:
        yield ReportSection(
            "Reverse stress", "The chance of each loss before tax, and its likeliest ways.", lines=lines
        )
    adjustment = (
        "scenario",
        "matching_adjustment",
        "assigned_assets",
        "risk_free_liabilities",
        "liabilities",
        "benefit",
    )
    tables = reader.some_columns(stage, "matching_adjustment", "The matching adjustment, as a fraction", adjustment)
    if "shortfall" in reader.run.tables(stage):
        tables.append(ReportTable.of("The base portfolio's shortfall test", reader.read(stage, "shortfall"), most=150))
    if tables:
        yield ReportSection(
            "The matching portfolio", lines=list(result.book.lines()) if result.book else (), tables=tables
        )


def _entities_as_reported(reader: ReportReader, stage: str) -> list[ReportTable]:
    """Only if some entity has a true-up, charges, an add-on, tiers or an MCR."""
    entities = reader.headline.solvency.entities if reader.headline and reader.headline.solvency else ()
    if not any(
        each.reported and (each.reported.changes_scr or each.reported.mcr or each.tiers_bind) for each in entities
    ):
        return []
    columns = (
        "entity",
        "scr_modelled",
        "true_up",
        "charges",
        "add_on",
        "scr",
        "eligible_own_funds",
        "mcr",
        "mcr_ratio",
    )
    return reader.some_columns(stage, "entities", "Entities, from the modelled SCR to the reported position", columns)


def _shares(reader: ReportReader, capital: Columns) -> Iterator[Chart]:
    for kind in ("factor", "component"):
        rows = take(capital, capital["kind"] == kind)
        if len(rows["name"]) > (kind == "component"):
            series = {"diversified": rows.get("shapley", rows["contribution"]), "stand-alone": rows["standalone"]}
            title = f"SCR by {kind}, on {rows['basis'][0]} losses"
            yield charts.bars(title, reader.money("Capital"), rows["name"].tolist(), series).read_as(
                f"The upper bars add up to the SCR. The lower ones are what each {kind} would need by itself."
            )


def _error_charts(reader: ReportReader, stage: str) -> Iterator[Chart]:
    for key in ("asset", "year"):
        if f"errors_by_{key}" in reader.run.tables(stage):
            grouped = reader.read(stage, f"errors_by_{key}")
            yield charts.bars(
                f"Proxy error by {key}",
                "Share of the interval's width (%)",
                grouped[key].tolist(),
                {"share": 100 * grouped["share"]},
            ).read_as(
                "The longest bars show whose data proxies cause the interval, and so where more points would pay."
            )


def _with_errors(
    stored: Columns, labels: Sequence[str], errors: Mapping[str, str], caption: str, size: float
) -> ReportTable:
    """Each figure to the digits that its error supports. The oldest run folders have no errors."""
    columns, exact = {name: stored[name] for name in labels}, bool((stored["basis"] == "exact").all())
    meaning = "is a standard error of sampling" if exact else "reaches the farther end of a 95% interval"
    for name in (name for name in errors if name in stored):
        error = stored.get(errors[name], np.full(len(stored[name]), np.nan))
        if f"{name}_upper" in stored:
            with np.errstate(invalid="ignore"):
                reach = np.maximum(stored[f"{name}_upper"] - stored[name], stored[name] - stored[f"{name}_lower"])
            error = error if exact else reach
        pairs = zip(stored[name].tolist(), error.tolist(), strict=True)
        columns[name] = np.array(["" if np.isnan(value) else with_error(value, off, size) for value, off in pairs])
    table = ReportTable.of(f"{caption}. All are amounts. ± {meaning}", columns | {"basis": stored["basis"]})
    return replace(table, numeric=[name in errors for name in (*columns, "basis")])


def _capital_table(capital: Columns, size: float) -> ReportTable:
    errors = {"shapley": "shapley_error", "contribution": "standard_error", "standalone": "standalone_error"}
    return _with_errors(capital, ("kind", "name"), errors, "Each kind adds up to the SCR", size)


def _category_table(reader: ReportReader, stage: str) -> list[ReportTable]:
    if "categories" not in reader.run.tables(stage):
        return []
    errors = {"standalone": "standalone_error", "diversified": "diversified_error"}
    caption = "Capital by category. The rows with one parent add up to that parent's row"
    return [_with_errors(reader.read(stage, "categories"), ("name", "parent"), errors, caption, reader.amounts.size)]


_CAPTIONS = {
    ("total", "entity"): "The total, and each entity whole",
    ("category",): "Each category moving alone",
    ("factor",): "Each factor moving alone",
}
_MOST_FACTORS = 12
# No figure is given to more than about four digits, however small its sampling error.
_FINEST = 1e-3
_NOTE = (
    "Losses before tax, each to the digits that its sampling and proxy errors support. A column's basis is "
    "exact only if all its figures are. attribute/percentiles.parquet has every part, and each figure's own basis and "
    "errors."
)


def percentile_section(reader: ReportReader, stage: str) -> Iterator[ReportSection]:
    if "percentiles" not in reader.run.tables(stage):
        return
    stored, tables = reader.read(stage, "percentiles"), list[ReportTable]()
    for kinds, caption in _CAPTIONS.items():
        rows = take(stored, np.isin(stored["kind"], kinds))
        keys = dict.fromkeys(zip(rows["kind"], rows["name"], strict=True))
        if not keys or (kinds == ("factor",) and len(keys) > _MOST_FACTORS):
            continue
        parts = {
            "(total)" if kind == "total" else name: take(rows, (rows["kind"] == kind) & (rows["name"] == name))
            for kind, name in keys
        }
        labels = [*_labels(next(iter(parts.values()))), "basis"]
        cells = {name: _cells(each, reader.amounts) for name, each in parts.items()}
        title = "The total" if list(parts) == ["(total)"] else caption
        if added := rows.get("added_scr", np.zeros(1)).max():
            title += f". The total holds an added SCR of {reader.amounts(added)}, for the entities kept apart"
        tables += ReportTable.by_part(title, "", labels, cells)
    yield ReportSection("The supervisor's percentiles", _NOTE, tables=tables)


def _labels(part: Columns) -> list[str]:
    pairs = zip(part["statistic"], part["level"], strict=True)
    return [f"{100 * level:g}%" if name == "percentile" else name.replace("_", " ") for name, level in pairs]


def _cells(part: Columns, money: Money) -> list[str]:
    errors = np.maximum(part["standard_error"], _FINEST * np.abs(part["loss"]))
    with np.errstate(invalid="ignore"):
        # Bounds are about four standard errors apart.
        errors = np.maximum(errors + np.nan_to_num(part["upper"] - part["lower"], posinf=np.inf) / 4, money.step / 100)
    figures = [
        supported(loss, error, money.size) for loss, error in zip(part["loss"].tolist(), errors.tolist(), strict=True)
    ]
    return [*figures, next((each for each in part["basis"] if each != "exact"), "exact")]
