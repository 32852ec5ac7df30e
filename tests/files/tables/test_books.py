from datetime import date

import numpy as np
import openpyxl
import pytest

from capmodel.errors import InputError
from capmodel.files.tables.annuities import read_model_points
from capmodel.files.tables.book import read_cashflows, read_liabilities
from capmodel.files.tables.curves import read_curve
from capmodel.files.tables.matrices import read_correlations
from capmodel.files.tables.mortality import read_mortality
from capmodel.files.tables.source import Source
from tests.support import public_data

TODAY = date(2026, 9, 30)


def saved(tmp_path, text, **options):
    (tmp_path / "table.csv").write_text(text)
    return [Source(tmp_path / "table.csv", **options)]


@pytest.mark.parametrize(
    "text",
    [
        "asset,year,amount\nx,1,5\nx,2,100\nx,2,5\ny,1,50\n",
        "asset,year,amount\ny,2027,50\nx,2027,5\nx,2028,105\n",
        "Asset,Date,Amount\nx,30/09/2027,5\nx,30/09/2028,105\ny,31/03/2027,50\n",
        "asset,date,amount\nx,30-Sep-27,5\nx,30-Sep-28,105\ny,30-Sep-27,50\n",
        "asset,Year 1,Year 2,Total\ny,50,-,50\nx,5,105,110\n",
        "asset,2027-09-30,2028-09-30\nx,5,105\ny,50,\n",
        "asset,date,amount\nx,46660,5\nx,47026,105\ny,46660,50\n",
        "year,y,x\n1,50,5\n2,,105\n",
    ],
)
def test_cash_flows_long_or_wide_by_year_or_date(tmp_path, text):
    assert read_cashflows(saved(tmp_path, text), ["x", "y"], TODAY).tolist() == [[5, 50], [105, 0]]


def test_ambiguous_dates_and_missing_valuation_dates_name_their_keys(tmp_path):
    text = "asset,date,amount\nx,01/11/2027,5\n"
    with pytest.raises(InputError, match="day_first"):
        read_cashflows(saved(tmp_path, text), ["x"], TODAY)
    assert [len(read_cashflows(saved(tmp_path, text, day_first=each), ["x"], TODAY)) for each in (True, False)] == [
        2,
        1,
    ]
    with pytest.raises(InputError, match="valuation_date"):
        read_cashflows(saved(tmp_path, "asset,year,amount\nx,2027,5\n"), ["x"], None)


@pytest.mark.parametrize(
    ("compounding", "growth"), [("annual", 1.04), ("semi-annual", 1.02**2), ("continuous", np.exp(0.04))]
)
def test_spot_rates_need_their_compounding(tmp_path, compounding, growth):
    table = saved(tmp_path, "maturity,spot rate\n1,4%\n4,4%\n")
    np.testing.assert_allclose(
        read_curve(table, None, compounding=compounding).discount(4), growth ** -np.arange(1.0, 5)
    )
    with pytest.raises(InputError, match="compounding"):
        read_curve(table, None)


@pytest.mark.parametrize(
    ("name", "country", "rates"),
    [
        ("curves/EIOPA_RFR_20251231_Term_Structures.xlsx", "bulgaria", [0.02026, 0.02113]),
        ("curves/Curves_no_VA.csv", "Czech Republic", [0.06925, 0.05947]),
    ],
)
def test_eiopas_files_as_published(name, country, rates):
    curve = read_curve([Source(public_data(name))], None, country=country)
    np.testing.assert_allclose(curve.discount(150)[:2], (1 + np.array(rates)) ** -np.array([1.0, 2]))


def test_published_mortality_tables():
    ons = [Source(public_data("mortality/nationallifetables3yearuk.xlsx"), sheet="2016-2018")]
    assert [read_mortality(ons, sex)[1][[0, 100]].tolist() for sex in ("male", "female")] == [
        [0.004201, 0.399167],
        [0.003547, 0.345873],
    ]
    first, rates = read_mortality([Source(public_data("mortality/t2585.xml"))], "male")
    assert (first, rates[0], rates[120]) == (0, 0.001605, 1)


def test_mortality_from_csv_and_xtbml(tmp_path):
    assert read_mortality(saved(tmp_path, "age,male,female\n61,0.02,0.01\n60,0.015,0.008\n"), "female")[1].tolist() == [
        0.008,
        0.01,
    ]
    values = '<Values><Axis><Y t="60">0.1</Y><Y t="61">0.2</Y></Axis></Values>'
    xml = f"<XTbML><Table><MetaData><AxisDef/></MetaData>{values}</Table></XTbML>"
    first, rates = read_mortality(saved(tmp_path, xml), "male")
    assert (first, rates.tolist()) == (60, [0.1, 0.2])


def test_one_bad_cell_among_dates_is_the_one_blamed(tmp_path):
    text = "asset,date,amount\nx,2027-09-30,5\nx,2028-09-30,5\nx,tbc,5\n"
    with pytest.raises(InputError, match="row 4: 'tbc' is not a date"):
        read_cashflows(saved(tmp_path, text), ["x"], TODAY)


@pytest.mark.parametrize(("cell", "shown"), [("#N/A", "#N/A"), ("=B2*2", "no saved value")])
def test_a_failed_formula_in_a_workbook_is_not_a_blank(tmp_path, cell, shown):
    book = openpyxl.Workbook()
    for row in (["asset", "Year 1", "Year 2"], ["x", 5, 105], ["y", 50, cell]):
        book.active.append(row)
    book.save(tmp_path / "flows.xlsx")
    with pytest.raises(InputError, match=f"row 3.*{shown}"):
        read_cashflows([Source(tmp_path / "flows.xlsx")], ["x", "y"], TODAY)


def test_a_second_life_needs_a_type(tmp_path):
    head = "type,sex,age,amount,sex_2,age_2,frequency\n"
    points = read_model_points(saved(tmp_path, head + "joint,M,65,100,F,62,1.0\n,F,70,50,,,4.0\n"))
    assert (points.kinds, points.frequency.tolist()) == (["joint", "single"], [1, 4])
    with pytest.raises(InputError, match="row 2: has a second life but no `type`"):
        read_model_points(saved(tmp_path, head + ",M,65,100,F,62,1\n"))


def test_a_matrix_s_row_labels_can_stand_in_any_column(tmp_path):
    table = saved(tmp_path, "b,factor,a\n1,b,0.25\n0.25,a,1\n")
    assert read_correlations(table, ["a", "b"]).tolist() == [[1, 0.25], [0.25, 1]]


def test_a_guessed_code_page_is_reported(tmp_path, caplog):
    (tmp_path / "flows.csv").write_bytes("asset,year,amount\ncafé,1,5\n".encode("cp1252"))
    assert read_cashflows([Source(tmp_path / "flows.csv")], ["café"], None).tolist() == [[5]]
    assert "read as cp1252, which gives 'café'" in caplog.text


@pytest.mark.parametrize(("years", "warned"), [([1, 1, 2, 2], False), ([1, 2, 1, 2], True)])
def test_cash_flows_pasted_twice_are_told_from_half_yearly_coupons(job, caplog, years, warned):
    path = job.write("flows.csv", "asset,year,amount\n" + "".join(f"bond,{year},5\n" for year in years))
    assert read_cashflows([Source(path)], ["bond"], None).ravel().tolist() == [10, 10]
    assert ("row 4: repeats an earlier row" in caplog.text) == warned


@pytest.mark.parametrize(("years", "warned"), [([1, 2, 3, 5, 6, 7], True), ([5, 10, 15], False), ([3, 4, 5], False)])
def test_a_year_lost_from_the_liabilities_is_named(job, caplog, years, warned):
    path = job.write("owed.csv", "year,amount\n" + "".join(f"{year},5\n" for year in years))
    read_liabilities([Source(path)], None)
    assert ("has no row for projection year 4," in caplog.text) if warned else not caplog.text
