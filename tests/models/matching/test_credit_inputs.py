"""Ratings, transition matrices and fundamental spreads, as they are published and as they go wrong."""

import numpy as np
import pytest

from capmodel.errors import InputError
from capmodel.files.tables.credit import Grade, read_transitions
from capmodel.files.tables.fundamental_spreads import read_fundamental_spreads
from capmodel.files.tables.ratings import find_rating
from capmodel.files.tables.source import Source
from tests.models.matching.books import book_of
from tests.models.matching.plain import OPTIONS, PlainBook
from tests.support import public_data


def spreads_from(job, text):
    return read_fundamental_spreads(Source(job.write("fs.csv", text)), None, governments=False)


@pytest.mark.parametrize(
    ("label", "known", "expected"),
    [
        ("bbb-", ["A", "BBB", "BBB-"], 2),
        ("Baa3", ["A", "BBB", "BBB−"], 2),
        ("BBB+", ["A", "BBB", "BBB-"], 1),
        ("Aa1", list("0123456"), 1),
        ("CQS 2", ["AAA", "AA", "A"], 2),
        ("CC", ["B", "CCC/C"], 1),
        ("Prime", ["prime", "sub"], 0),
        ("BBB", ["BBB+", "BBB-"], None),
        ("AAAA", list("0123456"), None),
        ("NR", list("0123456"), None),
        ("D", list("0123456"), None),
    ],
)
def test_ratings_in_any_spelling(label, known, expected):
    assert find_rating(label, known) == expected


def test_eiopas_workbook_as_published():
    source = Source(public_data("credit-spreads/EIOPA_RFR_20221231_PD_Cod.xlsx"))
    spreads = read_fundamental_spreads(source, "GBP", governments=True)
    # Ten years, steps 1 to 3, in basis points: the fundamental spread, and its default part.
    printed = {"financial": [(44, 5), (61, 9), (84, 23)], "Non financial": [(34, 3), (42, 9), (57, 27)]}
    for sector, figures in printed.items():
        for rating, (whole, default) in zip(("AA", "A", "BBB"), figures, strict=True):
            assert spreads.of(Grade(rating, sector)).by_year(10)[1][-1] == pytest.approx((whole - default) / 1e4)
    counted, residual = spreads.of(Grade("BBB", "financial")).by_year(60)
    assert counted[[9, 29]] == pytest.approx(1 - 0.7 * np.array([0.0339416997, 0.1305801828]))
    assert (counted[59], residual[59]) == pytest.approx((counted[29] ** 2, residual[29]))
    assert spreads.of(Grade("A", "non-financial")).by_year(30)[1][-1] == pytest.approx(0.0056)
    assert spreads.of(Grade("", "government", "it")).by_year(3)[1] == pytest.approx([0.0006, 0.0014, 0.0018])
    for grade, message in {Grade("", "gilt"): "`country`", Grade("", "gilt", "IS"): "for 'IS'"}.items():
        with pytest.raises(InputError, match=message):
            spreads.of(grade)


def test_a_workbook_in_eiopas_layout(job):
    from openpyxl import Workbook

    book = Workbook()
    sheet = book.create_sheet("EUR")
    blocks = {"Probability of default(probability)": 0.01, "Probability of default(percentages)": 0.3}
    blocks |= {"Fundamental spread(percentages)": 0.5, "Cost of downgrade(percentages)": 0.1}
    for top, sector in ((7, "Financial"), (47, "Non-financial")):
        for left, (title, figure) in zip((3, 13, 23, 33), blocks.items(), strict=True):
            sheet.cell(top, left, f"{sector}. {title}")
            for step in range(7):
                sheet.cell(top + 3, left + step, step)
                for term in (1, 2):
                    sheet.cell(top + 3 + term, left - 1, term)
                    sheet.cell(top + 3 + term, left + step, figure * (step if left in (3, 33) else 1))
    path = job.folder / "eiopa.xlsx"
    book.save(path)
    for source, currency in ((Source(path), "eur"), (Source(path, sheet="EUR"), None)):
        spreads = read_fundamental_spreads(source, currency, governments=False)
        np.testing.assert_allclose(spreads.of(Grade("AA", "financial")).by_year(2), [[0.993] * 2, [0.002] * 2])
        np.testing.assert_allclose(spreads.of(Grade("BB", "non-financial")).by_year(2), [[0.972] * 2, [0.004] * 2])
    with pytest.raises(InputError, match="set `currency`"):
        read_fundamental_spreads(Source(path), None, governments=False)
    sheet["X12"] = None
    book.save(path)
    with pytest.raises(InputError, match="row 12: 'Financial. Fundamental spread"):
        read_fundamental_spreads(Source(path), "EUR", governments=False)


def test_a_chance_of_default_implies_its_spread(job):
    spreads = spreads_from(job, "Rating;Term;Fundamental spread;Default probability\nA;5;0,6%;2%\n")
    counted, residual = spreads.of(Grade("A-", "any")).by_year(5)
    assert (counted[-1], residual[-1]) == pytest.approx((0.986, 0.006 - (0.986**-0.2 - 1)))


@pytest.mark.parametrize(
    "text",
    [
        "from,A,B,D\nA,0.9,0.08,0.02\nB,0.1,0.7,0.2\n",
        ",A,B,Default,WR,Total\nA,45%,4%,1%,50%,100%\nB,10%,70%,20%,-,100%\nDefault,0,0,100%,0,100%\n",
        "Rating;D;B;A\nB;20,0;70,0;10,0\nA;2,0;8,0;90,0\n",
        "D,B,A,From,Remarks\n2,8,90,A,as published\n20,70,10,B,\n",
        "grade,good,poor,D\ngood,90,8,2\npoor,10,70,20\n",
    ],
)
def test_one_matrix_as_people_write_it(job, text):
    chances = read_transitions([Source(job.write("matrix.csv", text))]).chances
    np.testing.assert_allclose(chances, [[0.9, 0.08, 0.02], [0.1, 0.7, 0.2]])


def test_a_matrix_by_notch_keeps_its_minus_signs(job):
    text = "from,A-,A,A+,D\nA,10,80,9,1\nA+,0,10,90,0\nA-,85,10,0,5\n"
    found = read_transitions([Source(job.write("matrix.csv", text))])
    assert found.ratings == ("A+", "A", "A-")
    np.testing.assert_allclose(100 * found.chances, [[90, 10, 0, 0], [9, 80, 10, 1], [0, 10, 85, 5]])


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("transitions.csv", "A,2,86", "A,2,85", "transitions.csv, row 3: the chances from A add up to 99, not 100"),
        ("transitions.csv", "A,2,86", "A,-2,90", "row 3: has a negative chance"),
        ("transitions.csv", ",D,NR", ",CCC,NR", "column 'CCC' has no row"),
        ("transitions.csv", "\nBB,", "\nA,", "row 5: rating 'A' appears twice"),
        ("transitions.csv", "4.5,9\n", "4.5,9\nD,0,0,0,10,90,0\n", "cannot come back from D"),
        ("assets.csv", ",BBB,", ",BBBB,", r"assets.csv, row \d+: 'BBBB' is not a rating in .*transitions.csv"),
        ("assets.csv", ",BBB,", ",,", r"row \d+: needs a `rating`"),
        ("assets.csv", ",financial", ",finacial", "has no sector 'finacial'. Did you mean 'financial'"),
        ("assets.csv", ",yes\n", ",50%\n", "'index_linked' is '50%'. Give yes or no"),
        ("fs.csv", "\nBB,financial,2", "\nBB,financial,8", "repeats an earlier row"),
        ("fs.csv", "\nAA,", "\nAAA,", "'AA' is not a rating in .*fs.csv"),
        ("fs.csv", "government,1,0.0005", "government,1,5", "5 is not a plausible 'fundamental_spread'"),
        ("fs.csv", ",1,0.0005,0.0", ",1,0.0005,0.03", "'default_spread' takes 3.00% a year, more than the whole"),
        ("spreads.csv", "factor,loading", "x,y", "spreads.csv: has no column 'factor'.* escape all widening"),
        ("spreads.csv", "\nBB,", "\nB,", "spreads.csv: has no row for BB"),
        ("liabilities.csv", "\n4,", "\n4,-", "liabilities.csv, row 5: the payment is negative"),
        ("config.yaml", '"fs.csv"', "25", "25 is not a plausible spread"),
        ("config.yaml", '"fs.csv"', "25bp", "'25bp' is not a number"),
        ("config.yaml", '"fs.csv"', "null", "needs a `fundamental_spread`"),
        ("config.yaml", '"fs.csv"', "{file: fs.csv, currency: GBP}", "is not a workbook"),
        ("config.yaml", ', "BB": 1.0', "", "`pass_through` has no share for 'BB'"),
        ("config.yaml", '"government"', "goverment", "is not a rating. Did you mean 'government'"),
    ],
)
def test_bad_input_is_named(job, file, old, new, message):
    config = PlainBook(1, 20, 4).write(job)
    text = (job.folder / file).read_text()
    assert old in text
    job.write(file, text.replace(old, new))
    with pytest.raises(InputError, match=message):
        book_of(config)


def test_a_chance_of_default_in_per_cent_is_refused(job):
    with pytest.raises(InputError, match="row 2: 'default_probability' takes 4.38% a year"):
        spreads_from(job, "rating,term,fundamental_spread,default_probability\nA,1,0.004,0.06\n")


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("spreads.csv", "\nBB,", "\nBBB-,0.03,low,0.008\nBB,", "the row for BBB- is left out"),
        ("spreads.csv", "\nBB,0.04", "\nBB,0.004", "the spread of BB is below that of BBB"),
        ("fs.csv", "\nBBB,", "\n,", "does not list 'BBB', which takes the row with a blank rating"),
        ("assets.csv", ",government", ",UK Gilts", "the sector 'UK Gilts' migrate and default"),
    ],
)
def test_doubtful_input_gets_a_warning(job, caplog, file, old, new, message):
    config = PlainBook(1, 20, 4, {"migration", "table" if file == "fs.csv" else "flat"}).write(job)
    book_of(config)
    assert not caplog.text
    job.write(file, (job.folder / file).read_text().replace(old, new))
    book_of(config)
    assert message in caplog.text


@pytest.mark.parametrize(("cells", "warned"), [(["RPI", "", "CPI"], True), ([0.2, 0.3, 0.4], True), ([0, 1, 2], False)])
def test_a_column_headed_index_may_be_the_link(job, caplog, cells, warned):
    plain = PlainBook(1, 9, 3, {"inflation"})
    config = plain.write(job)
    job.csv("liabilities.csv", year=[1, 2, 3], amount=list(plain.owed.values()), Index=cells)
    book_of(config)
    assert ("'Index' is not used, and 'index_linked' is absent" in caplog.text) == warned


def test_spreads_need_no_factor_if_no_holding_has_one(job):
    plain = PlainBook(1, 9, 4)
    for bond in plain.bonds:
        bond["loading"] = 0
    config = plain.write(job)
    job.write("spreads.csv", "rating,spread\nAA,0.008\nA,0.012\nBBB,0.02\nBB,0.04\n")
    assert not book_of(config).credit.migration.loadings.any()


def test_defaults_are_not_taken_twice(job):
    with pytest.raises(InputError, match="would take defaults twice"):
        book_of(PlainBook(1, 9, 4, {"table", "default_rate"}).write(job))


def test_inflation_needs_something_linked(job):
    PlainBook(1, 9, 4, set()).write(job)
    assert "nothing is index-linked" in job.refusal("check", "model.inflation_shocks={prices: 0.01}")


def test_the_migration_factor_must_exist_and_should_be_standard_normal(job, caplog):
    PlainBook(1, 9, 4, OPTIONS).write(job)
    assert "Did you mean 'cycle'" in job.refusal("check", "model.migration.factor=cycles")
    for sd in (1, 0.1):
        outcome = job.attempt("check", f"risks.factors.cycle.sd={sd}")
        assert ("is not standard normal" in outcome.err + caplog.text) == (sd != 1)
