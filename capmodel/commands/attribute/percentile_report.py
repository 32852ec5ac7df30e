"""The report's section on the supervisor's percentiles."""

from collections.abc import Iterator

import numpy as np

from capmodel.arrays import Columns, take
from capmodel.report.money import Money
from capmodel.report.page import Section, Table
from capmodel.report.precision import supported
from capmodel.report.reader import Reader

_CAPTIONS = {
    ("total", "entity"): "The total, and each entity whole",
    ("category",): "Each category moving alone",
    ("factor",): "Each factor moving alone",
}
_MOST_FACTORS = 12
# No figure is given to more than about four digits, however small its sampling error.
_FINEST = 1e-3
_NOTE = (
    "Losses before tax, each to the digits that its sampling error supports. A column's basis is exact only if all its "
    "figures are. attribute/percentiles.parquet has every part, and each figure's own basis and errors."
)


def percentile_section(reader: Reader, stage: str) -> Iterator[Section]:
    if "percentiles" not in reader.run.tables(stage):
        return
    stored, tables = reader.read(stage, "percentiles"), list[Table]()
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
        tables += Table.by_part("The total" if list(parts) == ["(total)"] else caption, "", labels, cells)
    yield Section("The supervisor's percentiles", _NOTE, tables=tables)


def _labels(part: Columns) -> list[str]:
    pairs = zip(part["statistic"], part["level"], strict=True)
    return [f"{100 * level:g}%" if name == "percentile" else name.replace("_", " ") for name, level in pairs]


def _cells(part: Columns, money: Money) -> list[str]:
    errors = np.maximum(part["standard_error"], _FINEST * np.abs(part["loss"]))
    errors = np.maximum(errors, money.step / 100)
    figures = [
        supported(loss, error, money.size) for loss, error in zip(part["loss"].tolist(), errors.tolist(), strict=True)
    ]
    return [*figures, next((each for each in part["basis"] if each != "exact"), "exact")]
