import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from capmodel.errors import InputError
from capmodel.files.tables.cells import readings
from capmodel.files.tables.matrices import read_correlations
from capmodel.files.tables.reader import read_table
from capmodel.files.tables.scenarios import read_scenarios
from capmodel.files.tables.source import Source

CLEAN = "asset,market value\ncafé,1234.5\nb,-0.25\n"
SAVED = {
    "bom and crlf": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16 tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "old mac": CLEAN.replace("\n", "\r").encode(),
    "german": "Asset;Market_Value\ncafé;1.234,50\nb;-0,25\n".encode("cp1252"),
    "french": "sep=;\nasset;market value\ncafé;1\u202f234,5\nb;−25 %\n".encode(),
    "accounts": 'ASSET , Market Value ,,\ncafé,"£1,234.50",,\n,,,\nb,(0.25),,\n'.encode(),
    "title and total": f"Bond list\nAs at,2026-09-30\n\n{CLEAN}\nTotal,1234.25\n\nSource: the ledger\n".encode(),
    "swiss pipes": "asset|market value\ncafé|1'234.5\nb|0.25-\n".encode(),
}


def source(tmp_path, content, name="table.csv", **options):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return Source(tmp_path / name, **options)


@pytest.mark.parametrize("way", SAVED)
@pytest.mark.parametrize("expected", [(), ("asset",)])
def test_a_file_as_people_save_it_reads_as_the_clean_one(tmp_path, way, expected):
    table = read_table(source(tmp_path, SAVED[way]), expected)
    assert table.column("asset").text() == ["café", "b"]
    assert table.column("market_value").numbers().tolist() == [1234.5, -0.25]


@given(st.integers(-(10**12), 10**12), st.sampled_from([",.", ".,", " ,", "'."]))
def test_grouped_amounts_in_any_convention(cents, marks):
    text = f"{cents / 100:,.2f}".translate(str.maketrans(",.", marks))
    assert readings(text) == {marks[1]: cents / 100}


@pytest.mark.parametrize("text", ["#N/A", "1,23,4", "1.2.3", "12 3", "1e", "--1", "nan", ""])
def test_what_is_not_a_number_has_no_reading(text):
    assert readings(text) == {}


@pytest.mark.parametrize(
    ("content", "point", "comma"), [("a;b\nx;1.234\n", 1.234, 1234), ('a,b\nx,"1,234"\n', 1234, 1.234)]
)
def test_an_ambiguous_number_names_the_key_that_settles_it(tmp_path, content, point, comma):
    with pytest.raises(InputError, match="table.csv, row 2: .*`decimal"):
        read_table(source(tmp_path, content)).column("b").numbers()
    assert [read_table(source(tmp_path, content, decimal=mark)).column("b").numbers()[0] for mark in ".,"] == [
        point,
        comma,
    ]


def test_another_column_settles_the_decimal_mark(tmp_path):
    assert read_table(source(tmp_path, "a;b\n0,5;1.234\n")).column("b").numbers()[0] == 1234


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("a,b\n1,2\n\n3,#N/A\n", "row 4: 'b' is '#N/A'"),
        ("a,b\n1,2\n3\n", "row 3: 'b' is blank"),
        ("a,b\n1,2\n3,4,5\n", "row 3: has more cells"),
        ("a,bb\n1,2\n", "Did you mean 'bb'"),
        ("b,b\n1,2\n", "two columns"),
        ("a,b\n", "no rows"),
        ("", "empty"),
    ],
)
def test_bad_tables_name_the_place(tmp_path, content, words):
    with pytest.raises(InputError, match=words):
        read_table(source(tmp_path, content)).column("b").numbers()


def test_workbooks_by_sheet_and_range(tmp_path):
    book = openpyxl.Workbook()
    for sheet, amount in ((book.active, 1.234), (book.create_sheet("Next year"), 5.5)):
        for row in (
            ["Title"],
            [],
            [None, "year", "amount", None, "other"],
            [None, 1, amount, None, 7],
            [None, 2, "1,5"],
        ):
            sheet.append(row)
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(InputError, match="Set `sheet`"):
        read_table(Source(tmp_path / "book.xlsx"))
    table = read_table(Source(tmp_path / "book.xlsx", sheet="sheet", range="B3:C5"))
    assert (table.labels, table.column("amount").numbers().tolist()) == (["year", "amount"], [1.234, 1.5])


def test_files_are_joined_on_their_first_columns_whatever_their_order(tmp_path):
    pq.write_table(pa.table({"Scenario": [7, 8, 9], "x": [0.1, 0.2, 0.3]}), tmp_path / "in.parquet")
    inputs, results = Source(tmp_path / "in.parquet"), source(tmp_path, "Stress,y\n9,3\n7.0,1\n8,2\n")
    table = read_scenarios([inputs, results])
    assert (table.ids.tolist(), table.whole()["y"].tolist()) == ([7, 8, 9], [1, 2, 3])
    with pytest.raises(InputError, match="no row for 8"):
        read_scenarios([inputs, source(tmp_path, "Stress,y\n9,3\n7,1\n")])
    with pytest.raises(InputError, match="row 3: scenario '1' appears twice"):
        read_scenarios([source(tmp_path, "scenario,y\n1,3\n1,1\n")])


@pytest.mark.parametrize(
    "content",
    [
        ",c,a,b\nb,0.3,1,1\nc,1,0.3,0.3\na,0.3,1,1\n",
        "factor,a,b,c\na,1\nb,1,1\nc,0.3,0.3,1\n",
        "Correlations\n;A;B;C;d\nA;100%;100%;30%;0\nB;;100%;30%;0\nC;;;100%;0\nd;;;;1\n",
        "b,c,a\n1,0.3,1\n0.3,1,0.3\n1,0.3,1\n",
        "1,1,0.3\n1,1,0.3\n0.3,0.3,1\n",
    ],
)
def test_pitfall_4_matrices_by_label_and_by_triangle(tmp_path, content):
    found = read_correlations([source(tmp_path, content)], ["a", "b", "c"])
    np.testing.assert_array_equal(found, [[1, 1, 0.3], [1, 1, 0.3], [0.3, 0.3, 1]])


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (",a,b\na,1,0.2\nb,0.3,1\n", "differs"),
        (",a,b\na,1,25\nb,25,1\n", "25%"),
        (",a,z\na,1,0\nz,0,1\n", "no column for b"),
    ],
)
def test_bad_matrices_say_why(tmp_path, content, words):
    with pytest.raises(InputError, match=words):
        read_correlations([source(tmp_path, content)], ["a", "b"])
