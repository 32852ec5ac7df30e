"""A few columns of a table that may have millions of rows."""

import os
from collections.abc import Callable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from capmodel.files.tables.cells import readings
from capmodel.files.tables.columnar import ColumnarFile
from capmodel.files.tables.decoding import read_bytes
from capmodel.files.tables.packing import Content, open_content
from capmodel.files.tables.reader import read_content, read_table
from capmodel.files.tables.source import Source
from capmodel.files.tables.table import Sheet, Table, labelled_table

# The usual reader takes under a second for a text file of this many bytes.
LONG_TEXT = 4_000_000


def read_long_table(sources: Sequence[Source], expected: Sequence[str], is_wanted: Callable[[str], bool]) -> Table:
    """A table with at least the columns whose labels are wanted. Its record lists them all."""
    if len(sources) > 1:
        return read_table(sources, expected)
    content = open_content(sources[0])
    if content.kind == "Parquet":
        file = ColumnarFile(content)
        labels = next(file.blocks(1)).labels
        return file.whole([label for label in labels if label == labels[0] or is_wanted(label)])
    plain = _plain_csv(content, is_wanted) if content.kind == "text" else None
    return read_content(content, expected) if plain is None else plain


def _plain_csv(content: Content, is_wanted: Callable[[str], bool]) -> Table | None:
    """A long file as a program writes it, read by Arrow. None for any other, which the usual reader must judge.

    It has commas, a header on its first line, and rows of one width with no quotation marks. Its first column holds
    only numbers, which rules out comments, totals and repeated headers.
    """
    from pyarrow import csv

    source, unpacked = content.source, content.unpacked
    size = source.file.stat().st_size if unpacked is None else len(unpacked)
    usual = source.separator in (None, ",") and source.decimal in (None, ".") and source.header in (None, 1)
    if size < LONG_TEXT or not usual or source.range or source.encoding:
        return None
    start = read_bytes(source.file, 65_536) if unpacked is None else unpacked[:65_536]
    header, row, *_ = [*start.decode("utf-8-sig", "replace").splitlines(), "", ""]
    labels, cells = [label.strip().strip('"') for label in header.split(",")], row.split(",")
    named = all(label.isascii() and label and not readings(label) for label in labels) and header[0] != "#"
    if not named or len(set(labels)) != len(labels) or len(cells) != len(labels) or not readings(cells[0]):
        return None
    kinds = {
        label: pa.float64() if readings(cell) else pa.string()
        for label, cell in zip(labels, cells, strict=True)
        if label == labels[0] or is_wanted(label)
    }
    try:
        with pa.OSFile(os.fsencode(source.file)) if unpacked is None else _copied(unpacked) as stream:
            rows = csv.read_csv(
                stream,
                csv.ReadOptions(use_threads=False, skip_rows=1, column_names=labels),
                csv.ParseOptions(quote_char=False),
                csv.ConvertOptions(column_types=kinds, include_columns=list(kinds), null_values=[]),
            )
    except pa.ArrowInvalid:
        return None
    columns = [each.combine_chunks() for each in rows.columns]
    texts = [at for at, each in enumerate(columns) if each.type == pa.string()]
    if any(pc.any(pc.match_substring(columns[at], '"')).as_py() for at in texts):
        return None
    reading = content.begin_reading("text with commas")
    reading.warn_of_idle_keys("sheet")
    reading.columns, reading.rows = labels, len(rows)
    reading.header_row, reading.first_row, reading.last_row = 1, 2, len(rows) + 1
    sheet = Sheet(str(source.file), ".", ",", source.day_first, columns, reading)
    return labelled_table(list(kinds), sheet, np.arange(2, len(rows) + 2), every_column=False)


def _copied(data: bytes) -> pa.NativeFile:
    """A stream that owns no Python object, for the reason given in `ColumnarFile`."""
    copy = pa.BufferOutputStream()
    copy.write(data)
    return pa.BufferReader(copy.getvalue())
