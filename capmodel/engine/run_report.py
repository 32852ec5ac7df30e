"""A run folder's report, put together from each stage's sections."""

from collections.abc import Iterator, Mapping
from pathlib import PureWindowsPath

from capmodel.engine.identity import coverage
from capmodel.engine.overview import Overview, left_out_notes
from capmodel.engine.stage import Stage
from capmodel.engine.tables_read import report_tables, stored_records
from capmodel.errors import InputError
from capmodel.report.headline import cards, entity_panel, reported_panel, verdict
from capmodel.report.page import ReportSection, ReportTable, render
from capmodel.report.reader import ReportReader
from capmodel.report.wording import for_readers, plural


@for_readers()
def run_report(whole: Overview, stages: Mapping[str, Stage]) -> str:
    run, headline = whole.run, whole.headline
    if not whole.results:
        raise InputError(f"{run.path}: holds no current results. Run `capmodel run` on its config.")
    reader = ReportReader(run, whole.results, headline)
    own = [section for name in whole.results for section in stages[name].sections(reader, name)]
    summary = [line for paragraph in whole.paragraphs() for line in paragraph]
    sections = [ReportSection("Summary", lines=summary), *own, *_heavy_runs(whole), _inputs(reader)]
    sections += [*reported_panel(headline, reader.amounts), *entity_panel(headline, reader.amounts)] if headline else []
    warnings = whole.warnings + left_out_notes(run)
    subtitle = []
    if date := run.index["valuation_date"]:
        subtitle.append(f"Valuation date {date}.")
    if warnings and headline:
        subtitle.append(f"The validator's pages begin with {plural(len(warnings), 'warning')}.")
    figures = cards(headline, reader.amounts) if headline else []
    sentence = verdict(headline, reader.amounts, failed=bool(whole.failures)) if headline else ""
    return render(run.index["name"], " ".join(subtitle), figures, sections, whole.failures, warnings, verdict=sentence)


def _heavy_runs(whole: Overview) -> Iterator[ReportSection]:
    by_stage = {stage: result.heavy_runs for stage, result in whole.results.items() if result.heavy_runs}
    if by_stage:
        note = f"{whole.heavy_runs:,} in all. Stages can share a scenario, and the base scenario may add one."
        table = ReportTable.of("", {"stage": list(by_stage), "heavy_runs": list(by_stage.values())})
        yield ReportSection("Where the heavy runs went", note, tables=[table])


def _inputs(reader: ReportReader) -> ReportSection:
    files = reader.run.index["inputs"]
    columns = {
        "setting": list(files),
        "file": [PureWindowsPath(each["path"]).name for each in files.values()],
        "SHA-256": [each["sha256"] for each in files.values()],
    }
    versions = reader.run.manifest(next(iter(reader.results)))["versions"]
    lines = [
        ("Seed", str(reader.run.index["config"]["seed"])),
        ("Versions", ", ".join(f"{name} {each}" for name, each in versions.items())),
    ]
    model = reader.run.index["config"].get("model") or {}
    if "inputs" in model:  # only a firm's own model has that key
        lines.append(("The model's identity covers", coverage(model, files)))
    tables = [ReportTable.of("Files", columns, most=500), *report_tables(stored_records(reader.run, reader.results))]
    return ReportSection("How the inputs were read", lines=lines, tables=tables if files else [])
