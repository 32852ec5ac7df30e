"""Rates of mortality by age from an XTbML file, the format of the Society of Actuaries' table database."""

import re
from dataclasses import dataclass
from xml.etree.ElementTree import Element

import numpy as np

from capmodel.arrays import Array
from capmodel.errors import InputError, some
from capmodel.files.tables.cells import fold
from capmodel.files.tables.decoding import decode
from capmodel.files.tables.packing import Content
from capmodel.files.tables.record import OpenRecord

# The codes of `ContentType` for deaths from all causes. Others are lapses, claims, improvement scales and the like.
_MORTALITY = {"1", "2", "3", "4", "57", "78", "83", "84", "85"}
_REMEDY = "Give a CSV of age and qx."


@dataclass(frozen=True)
class _Entry:
    number: int
    description: str
    element: Element
    axes: list[str]  # the names of those that take more than one value
    duration: float | None  # the one duration that it is for, if it has such an axis

    @property
    def by_age(self) -> bool:
        return len(self.axes) == 1 and bool(re.search(r"\bage|^$", self.axes[0]))

    def __str__(self) -> str:
        return f"{self.number} ({self.description[:120]})" if self.description else str(self.number)


def read_xtbml(content: Content, sex: str) -> tuple[Array, Array, OpenRecord]:
    """Ages and rates, from the table that the source chooses, or else from the only ultimate table."""
    from defusedxml import ElementTree

    path, reading = content.source.file, content.begin_reading("XTbML")
    reading.warn_of_idle_keys("sheet", "range", "separator", "decimal", "header", "ignore")
    # The parser knows few encodings, so is given text.
    raw = content.read()
    declared = re.match(rb"""\s*<\?xml[^>]*encoding=["']([\w-]+)""", raw)
    encoding = declared[1].decode() if declared and not declared[1].lower().startswith(b"utf") else None
    text = decode(raw, path, content.source.encoding or encoding, reading.warn)
    try:
        root = ElementTree.fromstring(text.lstrip())
        entries = [_entry(number, table) for number, table in enumerate(root.findall(".//{*}Table"), 1)]
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        raise InputError(f"{path}: is not an XTbML table by age ({error}). {_REMEDY}") from None
    kind = root.find(".//{*}ContentType")
    if kind is not None and kind.get("tc") not in _MORTALITY and not re.search("mortality", kind.text or "", re.I):
        raise InputError(f"{path}: its content type is '{kind.text}', not mortality. Give a table of deaths by age.")
    entry = _chosen(entries, reading, None if content.chosen else content.source.table)
    reading.sheet = f"table {entry}"
    sexes = set(re.findall(r"\b((?:fe)?male)s?\b", entry.description.lower()))
    if sexes and sex not in sexes:
        reading.warn(f"{path}: table {entry} is used for {sex} lives. Check that this is meant.")
    ages, rates = _values(entry, reading)
    reading.rows = len(ages)
    reading.columns, reading.used = ["age", "qx"], {"age", "qx"}
    reading.totals["qx"] = float(rates.sum())
    return ages, rates, reading


def _entry(number: int, table: Element) -> _Entry:
    axes, duration = [], None
    for axis in table.findall(".//{*}AxisDef"):
        name = (axis.findtext("{*}AxisName") or axis.get("id") or "").strip().lower()
        lowest = axis.findtext("{*}MinScaleValue")
        # The CMI gives its ultimate rates a duration axis with one value: the first after the select period.
        if name == "duration" and lowest and lowest == axis.findtext("{*}MaxScaleValue"):
            duration = float(lowest)
        else:
            axes.append(name)
    return _Entry(number, " ".join((table.findtext(".//{*}TableDescription") or "").split()), table, axes, duration)


def _chosen(entries: list[_Entry], reading: OpenRecord, choice: str | None) -> _Entry:
    path, by_age = reading.source.file, [each for each in entries if each.by_age]
    if not by_age:
        raise InputError(f"{path}: is not an XTbML table by age alone. {_REMEDY}")
    listing = f"Set `table` to one of: {'; '.join(map(str, by_age[:12]))}."
    if choice is None:
        found = by_age
        if len(entries) == 2 and entries[0].duration == 1 and entries[1].duration in (None, 2):
            found = [each for each in by_age if each is entries[1]]  # a select period of one year
    elif choice.isdecimal() and int(choice) <= len(entries):
        found = [each for each in by_age if each.number == int(choice)]
    else:
        words = re.compile(rf"(?<!\w){re.escape(choice)}(?!\w)", re.IGNORECASE)
        found = [each for each in by_age if fold(each.description) == fold(choice)]
        found = found or [each for each in by_age if words.search(each.description)]
    if len(found) != 1:
        matching = "" if choice is None else f" that match '{choice}'"
        raise InputError(f"{path}: holds {len(found)} tables by age{matching}. {listing}")
    if others := [each for each in entries if each is not found[0]]:
        reading.note(f"tables not read: {some(others)}")
        if choice is None:
            reading.warn(
                f"{path}: only table {found[0].number}, of rates by age alone, is read: select rates are not used. "
                f"Set `table: {found[0].number}` to confirm."
            )
    return found[0]


def _values(entry: _Entry, reading: OpenRecord) -> tuple[Array, Array]:
    table = entry.element
    # The age is on the cell, or on the axis around it if the cell carries the one duration.
    nested = [axis for axis in table.findall("{*}Values/{*}Axis[@t]") if len(axis.findall(".//{*}Y")) == 1]
    cells = [(axis.get("t"), axis.findtext(".//{*}Y")) for axis in nested]
    cells = cells or [(cell.get("t"), cell.text) for cell in table.findall(".//{*}Y")]
    given = [(age or "", rate) for age, rate in cells if rate and rate.strip()]
    if len(given) < len(cells):
        reading.note(f"{len(cells) - len(given)} age(s) with no rate left out")
    try:
        if float(table.findtext(".//{*}ScalingFactor") or 0) != 0:
            raise ValueError("its rates are scaled")
        return np.array([float(age) for age, _ in given]), np.array([float(rate) for _, rate in given])
    except ValueError as error:
        raise InputError(f"{reading.source.file}: is not an XTbML table by age ({error}). {_REMEDY}") from None
