import bz2
import gzip
import json
import lzma
import subprocess
import sys

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import feather

from capmodel.arrays import BLOCK
from capmodel.errors import InputError
from capmodel.files.tables import packing
from capmodel.files.tables.curves import read_curve
from capmodel.files.tables.matrices import read_correlations
from capmodel.files.tables.reader import read_table
from capmodel.files.tables.scenarios import read_scenarios
from capmodel.files.tables.source import Source
from tests.files.tables.files import book_bytes, book_of, saved, zipped
from tests.support import ROOT

TABLE = pa.table({"scenario": [7, 8], "x": [10.0, 20.0]})
PACKINGS = {
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lzma.compress,
    "zstd": lambda raw: pa.compress(raw, "zstd", asbytes=True),
    "zip": lambda raw: zipped({"out/": b"", "out/s": raw, "__MACOSX/out/._s": b"attributes"}),
}


def written(write, table=TABLE):
    stream = pa.BufferOutputStream()
    write(table, stream)
    return stream.getvalue().to_pybytes()


def indexed(table, *indexes):
    """As pandas saves a frame."""
    return written(pq.write_table, table.replace_schema_metadata({"pandas": json.dumps({"index_columns": indexes})}))


@pytest.mark.parametrize("pack", [bytes, *PACKINGS.values()])
def test_each_format_in_each_packing(tmp_path, caplog, pack):
    workbook = book_bytes(book_of([["scenario", "x"], [7, 10], [8, 20]]))
    for raw in (b"scenario,x\n7,10\n8,20\n", written(pq.write_table), written(feather.write_feather), workbook):
        table = read_scenarios(saved(tmp_path, pack(raw)))
        assert (table.ids.tolist(), table.whole()["x"].tolist()) == ([7, 8], [10, 20])
    assert not caplog.messages


@pytest.mark.parametrize("name", PACKINGS)
def test_a_packed_file_that_was_cut_short_or_is_too_large_is_refused(tmp_path, monkeypatch, name):
    raw = PACKINGS[name](("x\n" + "\n".join(map(str, range(5000)))).encode())
    with pytest.raises(InputError, match="cannot be opened"):
        read_table(saved(tmp_path, raw[:-30]))
    monkeypatch.setattr(packing, "MAX_UNPACKED", 1000)
    with pytest.raises(InputError, match="unpacks to over"):
        read_table(saved(tmp_path, raw))


def test_an_archive_of_several_files_needs_one_chosen(tmp_path):
    raw = zipped({"a.csv": "x\n1\n", "new/b.csv": "x\n2\n"})
    with pytest.raises(InputError, match=r"2 files \(a.csv, new/b.csv\). Set `table`"):
        read_table(saved(tmp_path, raw))
    assert read_table(saved(tmp_path, raw, table="b.csv")).column("x").text() == ["2"]


def test_a_folder_reads_as_one_file_in_the_order_of_its_parts_numbers(tmp_path):
    values = np.arange(BLOCK + 500.0)
    for number, part in enumerate(np.array_split(values, 11)):
        pq.write_table(pa.table({" x": part}), tmp_path / f"part-{number}.parquet")
    pq.write_table(pa.table({" x": values[:0]}), tmp_path / "part-11.parquet")
    (tmp_path / "_SUCCESS").touch()
    (tmp_path / ".part-0.parquet.crc").touch()
    table = read_scenarios([Source(tmp_path)])
    assert [len(block["x"]) for block in table.blocks()] == [BLOCK, 500]
    np.testing.assert_array_equal(table.whole()["x"], values)
    np.testing.assert_array_equal(table.ids, values + 1)


def test_a_folder_that_is_not_one_table_is_refused(tmp_path):
    with pytest.raises(InputError, match="holds no Parquet file"):
        read_table(Source(tmp_path))
    pq.write_table(TABLE, tmp_path / "a.parquet")
    pq.write_table(TABLE.rename_columns(["scenario", "y"]), tmp_path / "b.parquet")
    with pytest.raises(InputError, match="b.parquet: has the columns scenario, y"):
        read_table(Source(tmp_path))
    (tmp_path / "b.parquet").write_text("scenario,x\n9,30\n")
    with pytest.raises(InputError, match="is a folder, and holds b.parquet"):
        read_table(Source(tmp_path))


def test_a_partition_is_a_column_so_its_time_steps_are_not_pooled(tmp_path):
    for year in (1, 2):
        (tmp_path / f"year={year}").mkdir()
        pq.write_table(TABLE.select(["x"]), tmp_path / f"year={year}" / "part-0.parquet")
    assert read_table(Source(tmp_path)).column("year").numbers().tolist() == [1, 1, 2, 2]
    with pytest.raises(InputError, match="several time steps"):
        read_scenarios([Source(tmp_path)])


def test_an_index_kept_only_in_the_metadata_is_a_column(tmp_path):
    evenly = {"kind": "range", "start": 5, "stop": 15, "step": 5}
    curve = indexed(pa.table({"discount_factor": [0.9, 0.8]}), evenly | {"name": "year"})
    assert read_curve(saved(tmp_path, curve), None).years.tolist() == [5, 10]
    scenarios = indexed(TABLE.select(["x"]), evenly | {"name": "scenario"})
    assert read_scenarios(saved(tmp_path, scenarios)).ids.tolist() == [5, 10]


def test_an_index_that_no_longer_fits_its_rows_is_not_believed(tmp_path, caplog):
    stale = indexed(TABLE.select(["x"]), {"kind": "range", "name": "scenario", "start": 5, "stop": 9, "step": 1})
    assert read_scenarios(saved(tmp_path, stale)).ids.tolist() == [1, 2]
    assert "reset_index" in caplog.text


def test_a_stored_index_labels_a_matrix_and_joins_files(tmp_path):
    matrix = pa.table({"a": [0.25, 1], "b": [1, 0.25], "__index_level_0__": ["b", "a"]})
    found = read_correlations(saved(tmp_path, indexed(matrix, "__index_level_0__")), ["a", "b"])
    assert found.tolist() == [[1, 0.25], [0.25, 1]]
    results = indexed(pa.table({"y": [2.0, 1.0], "run": [8, 7]}), "run")
    both = saved(tmp_path, written(pq.write_table), "in") + saved(tmp_path, results, "out")
    assert read_scenarios(both).whole()["y"].tolist() == [1, 2]


@pytest.mark.parametrize(
    "kind", [pa.string_view(), pa.large_string(), pa.binary(), pa.dictionary(pa.int8(), pa.string())]
)
def test_numbers_in_any_kind_of_text(tmp_path, kind):
    raw = written(pq.write_table, pa.table({"x": pa.array(["67,2", "9,6"]).cast(kind)}))
    assert read_table(saved(tmp_path, raw)).column("x").numbers().tolist() == [67.2, 9.6]


def test_a_key_that_means_nothing_for_the_format_is_named(tmp_path, caplog):
    read_table(saved(tmp_path, written(pq.write_table), range="A1:B2"))
    read_table(saved(tmp_path, "x\n1\n", sheet="New", table="2"))
    assert [message.split("`")[1] for message in caplog.messages] == ["range", "table", "sheet"]


REFUSE_AND_EXIT = """
import os, sys
import pyarrow.dataset, pyarrow.parquet
from pathlib import Path
from capmodel.errors import InputError
from capmodel.files.tables.book import read_liabilities
from capmodel.files.tables.source import Source

for path in sys.argv[1:] * 7:
    if child := os.fork():
        print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
        continue
    try:
        read_liabilities([Source(Path(path))], None)
    except InputError:
        sys.exit(2)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="forks, to spare each process its imports")
def test_a_process_that_refuses_a_parquet_table_exits_with_2_and_does_not_abort(tmp_path):
    raw = written(pq.write_table, pa.table({f"c{at}": [1.0, 2.0] for at in range(30)}))
    paths = [saved(tmp_path, raw, "plain")[0].file, saved(tmp_path, gzip.compress(raw), "packed")[0].file]
    done = subprocess.run([sys.executable, "-c", REFUSE_AND_EXIT, *paths], capture_output=True, text=True, cwd=ROOT)
    assert done.stdout.split() == ["2"] * 14, done.stderr
