from datetime import date, datetime

import numpy as np
import pytest

from capmodel.errors import InputError
from capmodel.files.tables.curves import read_curve
from tests.files.tables.files import book_bytes, book_of, saved

TODAY = date(2026, 9, 30)
YEARS = np.array([1.0, 2.0])


def discount(folder, content, today=TODAY, **options):
    return read_curve(saved(folder, content, **options), today, compounding="annual").discount(2)


@pytest.mark.parametrize(
    "text",
    [
        "year,spot_rate\n0,0\n0.5,0.01\n1,0.02\n1.5,0.05\n2,0.03\n",
        "year;spot_rate\n0,125;0,01\n1;0,02\n2;0,03\n",
        "tenor,spot_rate\n1W,0.01\n3M,0.01\n12M,0.02\n2Y,0.03\n",
        "point,spot_rate\n3 months,0.01\n1 year,0.02\n2 years,0.03\n",
        "year,spot_rate\n0.99999996,0.02\n1.99999992,0.03\n",
        "months,spot_rate\n12,0.02\n24,0.03\n",
        "spot_rate,Term (months)\n0.02,12\n0.03,24\n",
        "months,years,spot_rate\n12,1,0.02\n24,2,0.03\n",
        ",tenor,spot_rate\n0,1,0.02\n1,2,0.03\n",
        "date,maturity,spot_rate\n2026-09-30,1,0.02\n2026-09-30,2,0.03\n",
        "date,spot_rate\n30/09/2026,0\n31/03/2027,0.01\n30/09/2027,0.02\n30/09/2028,0.03\n",
        "maturity,0.5,1,2\nspot_rate,0.01,0.02,0.03\n",
        "year,1,2\nslope,5,6\nspot rate,0.02,0.03\n",
        "3M,1Y,2Y\n1%,2%,3%\n",
        "date,1Y,2Y\n2026-09-29,0.05,0.05\n2026-09-30,0.02,0.03\n",
        "years:,0.5,1,2\n30 Sep 26,1,2,3\n",
    ],
)
def test_one_curve_in_many_layouts(tmp_path, caplog, text):
    np.testing.assert_allclose(discount(tmp_path, text), np.array([1.02, 1.03]) ** -YEARS)
    assert not caplog.messages


def test_points_between_years_fix_the_forward_rate_across_a_missing_year(tmp_path):
    curve = read_curve(saved(tmp_path, "year,discount_factor\n0.5,0.99\n1.5,0.91\n"), None)
    assert curve.discount(1) == pytest.approx([np.sqrt(0.99 * 0.91)])
    with pytest.raises(InputError, match="ends at year 1.5"):
        curve.discount(2)


def bank_of_england(title, rates):
    top = [[None, title], [], ["Maturity"], ["months:", 6, 12, 24], ["years:", 0.5, 1, 2], ["#VALUE!"]]
    days = [[datetime(2026, 9, 29), 9, 9, 9][: 4 * (max(rates) > 1) or 1], [datetime(2026, 9, 30), None, *rates]]
    return book_bytes(book_of(top + days))


@pytest.mark.parametrize("rates", [(2.125, 3.0), (0.05, 0.1)])
def test_the_bank_of_england_s_layout_is_in_per_cent_even_when_rates_are_low(tmp_path, caplog, rates):
    found = discount(tmp_path, bank_of_england("UK nominal spot curve", rates))
    np.testing.assert_allclose(found, (1 + np.array(rates) / 100) ** -YEARS)
    assert "no value at maturity 0.5" in caplog.text


def test_the_bank_s_other_sheets_and_other_days_are_refused(tmp_path):
    with pytest.raises(InputError, match="forward rates"):
        discount(tmp_path, bank_of_england("UK instantaneous nominal forward curve", (2, 3)))
    with pytest.raises(InputError, match="2026-09-29 to 2026-09-30, and 0 for the `valuation_date`"):
        discount(tmp_path, bank_of_england("UK nominal spot curve", (2, 3)), date(2026, 12, 31))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (",spot_rate\n0,0.02\n1,0.03\n2,0.03\n", "counts the rows"),
        ("no,Laufzeit,spot_rate\n1,1,0.02\n2,5,0.03\n", "counts the rows"),
        ("term,spot_rate\n3,0.02\n6,0.02\n12,0.03\n24,0.03\n", "could be months or years"),
        ("spot_rate\n0.02\n0.03\n", "no column of maturities"),
        ("tenor,spot_rate\n12M,0.02\n1Y,0.03\n", "row 3: the maturity 1 appears twice"),
        ("tenor,spot_rate\n1Y,0.02\nlong,0.03\n", "row 3: 'long' is not a maturity"),
        ("years:,1,2\n2026-09-30,0.02,0.03\n", "per cent"),
    ],
)
def test_a_curve_that_could_mean_two_things_is_refused(tmp_path, text, words):
    with pytest.raises(InputError, match=words):
        discount(tmp_path, text)


def test_a_first_column_of_another_name_is_taken_as_years_with_a_warning(tmp_path, caplog):
    assert discount(tmp_path, "Laufzeit,spot_rate\n1,0.02\n2,0.03\n") == pytest.approx([1 / 1.02, 1.03**-2])
    assert "'Laufzeit', is taken as maturities in years" in caplog.text


def test_a_spoilt_maturity_among_eiopa_s_rates_does_not_drop_its_row(tmp_path):
    with pytest.raises(InputError, match="row 4: '2x' is not a maturity"):
        read_curve(saved(tmp_path, "Country,Euro\nUFR,3.3\n1,0.02\n2x,0.05\n3,0.03\n"), None, country="Euro")


def test_eiopa_s_maturities_are_not_confused_with_a_country_s_rates(tmp_path):
    assert read_curve(saved(tmp_path, "Euro,Country\n0.02,1\n0.03,2\n"), None, country="Euro").years.tolist() == [1, 2]
    with pytest.raises(InputError, match="'Norway' does not reach one year"):
        read_curve(saved(tmp_path, "Norway,Euro\n0.04,0.02\n0.05,0.03\n"), None, country="Euro")
