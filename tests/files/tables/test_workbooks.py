import gzip
from datetime import date

import pytest

from capmodel.errors import InputError
from capmodel.files.tables import packing
from capmodel.files.tables.annuities import read_model_points
from capmodel.files.tables.book import read_cashflows, read_liabilities
from tests.files.tables.files import FLOWS, book_bytes, book_of, edited, ods, saved, xls, xlsb, xlsx

FORMATS = pytest.mark.parametrize("write", [xlsx, xls, xlsb, ods])
OWED = [["year", "amount"], [1, 10], [2, 20]]


def flows(folder, raw, **options):
    return read_cashflows(saved(folder, raw, "book", **options), ["x", "y"], date(2026, 9, 30)).tolist()


def owed(folder, book, **options):
    return read_liabilities(saved(folder, book_bytes(book), "book", **options), None).amounts.tolist()


@FORMATS
@pytest.mark.parametrize(
    ("fault", "shown"), [("error", "#N/A"), ("formula-error", "#DIV/0!"), ("merged", "merged with C2; unmerge it")]
)
def test_a_cell_that_only_seems_blank_is_refused_in_every_format(tmp_path, write, fault, shown):
    with pytest.raises(InputError, match=f"row 3: 'Year 2' is '{shown}'"):
        flows(tmp_path, write(fault))


@pytest.mark.parametrize("write", [xlsx, xls, ods])
def test_a_formula_that_was_never_calculated_is_refused(tmp_path, write):
    with pytest.raises(InputError, match="row 3: 'Year 2' is 'a formula with no saved value'"):
        flows(tmp_path, write("uncalculated"))


@FORMATS
def test_hidden_rows_and_columns_are_read_and_named(tmp_path, caplog, write):
    assert flows(tmp_path, write("hidden")) == [[5, 50], [105, 0]]
    assert "row 3: is hidden" in caplog.text
    assert "column 'Year 1' is hidden" in caplog.text
    assert len(caplog.messages) == 2


@pytest.mark.parametrize("write", [xlsx, xlsb, ods])
def test_a_sound_workbook_gets_no_message(tmp_path, caplog, write):
    assert flows(tmp_path, write(None)) == [[5, 50], [105, 0]]
    assert not caplog.messages


def test_a_formula_s_zero_is_believed_only_if_it_was_calculated(tmp_path, caplog):
    zero = edited(xlsx("uncalculated"), ("<v />", "<v>0</v>"))
    with pytest.raises(InputError, match="no saved value"):
        flows(tmp_path, zero)
    assert flows(tmp_path, edited(zero, ('fullCalcOnLoad="1"', ""))) == [[5, 50], [105, 0]]
    assert not caplog.messages
    manual = edited(zero, ('fullCalcOnLoad="1"', 'calcMode="manual" calcOnSave="0"'), ("<v>0</v>", "<v>7</v>"))
    assert flows(tmp_path, manual) == [[5, 50], [105, 7]]
    assert "may be out of date" in caplog.text


def test_an_error_is_found_where_cells_do_not_give_their_places(tmp_path):
    with pytest.raises(InputError, match="row 3: 'Year 2' is '#N/A'"):
        flows(tmp_path, edited(xlsx("error"), (' r="C3"', ""), (' r="B3"', "")))


def test_an_error_outside_the_columns_that_are_used_does_no_harm(tmp_path):
    assert owed(tmp_path, book_of([["year", "amount", "check"], [1, 10, "#REF!"], [2, 20, "=B3"]])) == [10, 20]


def test_a_hidden_sheet_is_read_only_by_name(tmp_path):
    book = book_of(OWED, Old=[["year", "amount", "date"], [1, 7], [2, 8]], Front=[])
    with pytest.raises(InputError, match="several sheets"):
        owed(tmp_path, book)
    book["Old"].sheet_state = "veryHidden"
    assert (owed(tmp_path, book), owed(tmp_path, book, sheet="old")) == ([10, 20], [7, 8])
    del book["Sheet"]
    book.active = 1
    with pytest.raises(InputError, match=r"only its hidden sheets \(Old\)"):
        owed(tmp_path, book)


def test_a_label_merged_down_holds_for_each_row_and_a_merged_title_for_none(tmp_path, caplog):
    book = book_of([["Annuities"], ["sex", "age", "amount", "timing"], ["M", 65, 10, "arrears"], [None, 70, 20]])
    for cells in ("A1:D1", "A3:A4", "D3:D4"):
        book.active.merge_cells(cells)
    points = read_model_points(saved(tmp_path, book_bytes(book), "book"))
    assert (points.lives, points.in_advance.tolist()) == ([[("male", 65)], [("male", 70)]], [False, False])
    assert not caplog.messages


def test_marks_follow_their_cells_into_a_range(tmp_path):
    book = book_of([[], *([None, *row] for row in FLOWS)])
    book.active.merge_cells("D3:D4")
    with pytest.raises(InputError, match="row 4: 'Year 2' is 'merged with D3"):
        flows(tmp_path, book_bytes(book), range="B2:D4")


@FORMATS
def test_a_workbook_that_was_cut_short_is_refused(tmp_path, write):
    raw = write("hidden")
    with pytest.raises(InputError, match="cannot be"):
        flows(tmp_path, raw[: len(raw) // 2])


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_small_workbook_that_unpacks_past_the_limit_is_refused(tmp_path, monkeypatch, pack):
    raw = edited(xlsx(None), ("<sheetData>", "<sheetData>" + " " * 100_000))
    assert flows(tmp_path, pack(raw)) == [[5, 50], [105, 0]]
    monkeypatch.setattr(packing, "MAX_UNPACKED", 10 * len(raw))
    with pytest.raises(InputError, match="unpacks to over"):
        flows(tmp_path, pack(raw))


def test_a_stray_cell_in_the_far_corner_does_not_exhaust_the_memory(tmp_path):
    book = book_of(OWED)
    book.active["XFD1048576"] = 1
    with pytest.raises(InputError, match="cannot be opened as a workbook"):
        owed(tmp_path, book)
