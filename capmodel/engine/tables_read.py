"""How each table was read: kept in the manifests of the stages that use it, for their warnings and the report."""

from collections.abc import Iterable, Mapping
from typing import Any

from capmodel.files.store.folder import RunFolder
from capmodel.files.tables.record import TableRecord, described, recorded
from capmodel.report.page import ReportTable
from capmodel.report.wording import agreed


def for_manifest(inputs: Mapping[str, Mapping[str, str]]) -> list[dict[str, Any]]:
    """The tables among these input files that the command has read so far, for this stage or an earlier one."""
    return [record.stored() for record in recorded(each["path"] for each in inputs.values())]


def stored_records(run: RunFolder, stages: Iterable[str]) -> list[TableRecord]:
    """Each table once, as the first stage to read it did."""
    records: dict[tuple[object, ...], TableRecord] = {}
    for stage in stages:
        for record in map(TableRecord.from_stored, run.manifest(stage).get("tables", ())):
            records.setdefault((record.file, record.sheet, record.header_row, record.rows, record.used), record)
    return list(records.values())


def table_warnings(records: Iterable[TableRecord]) -> list[str]:
    return list(dict.fromkeys(warning for record in records for warning in record.warnings))


def report_tables(records: Iterable[TableRecord]) -> list[ReportTable]:
    """A small table for each file."""
    tables = []
    for record in records:
        (_, file), *rows = ((heading, agreed(text)) for heading, text in described(record).items() if text)
        tables.append(ReportTable(f"How {file} was read", ["item", "detail"], list(map(list, rows)), [False, False]))
    return tables
