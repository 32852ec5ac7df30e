import json
from datetime import date

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from capmodel.arrays import BLOCK
from capmodel.files.tables.annuities import read_model_points
from capmodel.files.tables.curves import read_curve
from capmodel.files.tables.mortality import read_mortality
from capmodel.files.tables.record import TableRecord, as_text, recording
from capmodel.files.tables.scenarios import read_scenarios
from capmodel.files.tables.source import Source
from tests.files.tables.files import book_bytes, book_of, saved


def test_the_record_gives_sheet_rows_columns_defaults_and_totals(tmp_path):
    rows = [["Annuities"], [], ["id", "sex", "age", "amount", "count"], ["A", "M", 65, 100.5, 2], ["B", "F", 70, 50]]
    book = book_of([*rows, ["Total", None, None, 150.5]], Old=rows)
    book["Old"].sheet_state = "hidden"
    with recording() as read:
        read_model_points(saved(tmp_path, book_bytes(book), "points.xlsx"))
    (record,) = read.records()
    assert (record.sheet, record.header_row, record.first_row, record.last_row, record.rows) == ("Sheet", 3, 4, 5, 2)
    assert (record.used, record.ignored) == (("sex", "age", "amount", "count"), ("id",))
    assert (record.defaults["frequency"], record.defaults["count"]) == ("12", "1 in 1 blank cell(s)")
    assert record.totals == {"age": 135, "amount": 150.5, "count": 3, "amount × count": 251}
    assert "row 6: 'Total' is taken as a footer" in record.warnings[0]
    for words in ("Old (hidden)", "row 1 left out", "total of 'amount' in row 6 agrees", "amount × count 251"):
        assert words in as_text([record])
    assert TableRecord.from_stored(json.loads(json.dumps(record.stored())) | {"later": 1}) == record


def test_a_table_read_twice_has_one_record_and_warns_once(tmp_path, caplog):
    sources = saved(tmp_path, "age,male,female,unisex\n60,0.2,0.1,0.15\n# 61,1,1,1\n")
    with recording() as read:
        for sex in ("male", "female"):
            read_mortality(sources, sex)
    read_mortality(saved(tmp_path, "age,qx\n60,1\n", "later.csv"), "male")
    (record,) = read.records()
    assert (record.used, record.ignored) == (("age", "male", "female"), ("unisex",))
    assert list(record.warnings) == caplog.messages
    assert len(caplog.messages) == 1
    assert read.records([tmp_path / "other.csv"]) == []


def test_a_streamed_table_s_totals_cover_every_block_once(tmp_path):
    count = BLOCK + 10
    pq.write_table(pa.table({"x": np.full(count, 2.0), "y": np.ones(count)}), tmp_path / "s.parquet")
    with recording() as read:
        table = read_scenarios([Source(tmp_path / "s.parquet")])
        table.whole()
        table.whole()
        table.leave_out(["y"])
    (record,) = read.records()
    assert (record.rows, record.totals, record.ignored) == (count, {"x": 2 * count}, ("y",))


@pytest.mark.parametrize(
    ("text", "revised"),
    [
        ("year,df\n1,0.9\n2,0.8\n", False),
        ("Laufzeit,df\n1,0.9\n2,0.8\n", False),
        (",tenor,df\n0,1,0.9\n1,2,0.8\n", True),
        ("months,df\n12,0.9\n24,0.8\n", True),
        ("date,df\n2027-03-31,0.9\n2028-03-31,0.8\n", True),
    ],
)
def test_only_a_table_that_release_1_read_otherwise_renames_the_ledger(tmp_path, text, revised):
    with recording() as read:
        read_curve(saved(tmp_path, text), date(2026, 9, 30))
    assert bool(read.revision) == revised
