"""Synthetic histories, in their publishers' layouts and with the faults that real ones have."""

import io
import zipfile
from datetime import date

import numpy as np
import pytest

from capmodel.commands.calibrate import run
from capmodel.errors import InputError
from capmodel.files.tables.source import Source
from capmodel.risks.fitting.history import read_history
from capmodel.risks.fitting.periods import rows_left_out, times_of_days, yearly_series
from tests.files.tables.files import book_bytes, book_of

PRICES = [100.5, 103.25, 99.75, 101.5]
MONTHS = ["2020-01", "2020-02", "2020-03", "2020-04"]


def body(dates=MONTHS, row="{},{}"):
    return "".join(row.format(*each) + "\n" for each in zip(dates, PRICES, strict=True))


def read(job, text, chosen=()):
    return read_history(Source(job.write("history.csv", text)), chosen, None, None, spaced=True)


def csv(dates, values):
    return "date,x\n" + "".join(f"{day},{value}\n" for day, value in zip(dates, values, strict=True))


@pytest.fixture
def calibrate(job, monkeypatch):
    monkeypatch.setattr(run, "page", lambda *_: "")

    def outcome(text, *flags):
        job.write("history.csv", text)
        return job.cli("calibrate", "history.csv", "--json", *flags)

    return outcome


FRENCH = ",Mkt,RF\n" + body(["202001", "202002", "202003", "202004"], "{},  {},  0.2")
LAYOUTS = {
    "yfinance": ("Price,Close\nTicker,ABC\nDate,\n" + body(), ["Close"], []),
    "yfinance, two tickers": (
        "Price,Close,Close\nTicker,A,B\nDate,,\n" + body(row="{0},{1},{1}"),
        ["Close A", "Close B"],
        [],
    ),
    "Bundesbank": (
        '"",S.M,S.M_FLAGS\n"",A price,\nDecimals,2,\nunit multiplier,one,\nlast update,2025-01-02 09:00:00,\n'
        + body(row="{},{},")
        + "2020-05,.,No value available\n"
        + '"",Comment: rebased in 2015,\n',
        ["S.M"],
        ["row 3: has no date", "row 11: is taken as a footer", "'S.M_FLAGS' holds no numbers"],
    ),
    "Federal Reserve": (
        '"Series Description","A yield"\n"Multiplier:","1"\n"Unique Identifier: ","H15/Y"\n"Time Period","Y"\n'
        + body()
        + "2020-05,ND\n",
        ["Y"],
        [],
    ),
    "ECB": (
        '"DATE","TIME PERIOD","Rate"\n'
        + body(["2020-01-31,2020Jan", "2020-02-29,2020Feb", "2020-03-31,2020Mar", "2020-04-30,2020Apr"]),
        ["Rate"],
        ["'TIME PERIOD' holds no numbers"],
    ),
    "ONS": (
        "Title,CPI\nCDID,AB12\nRelease date,15-01-2025\nImportant notes,\n2019,98.5\n2020,101.0\n2020 Q1,101.2\n"
        + body(["2020 JAN", "2020 FEB", "2020 MAR", "2020 APR"]),
        ["CPI"],
        ["row 5: the 3 rows from there on give the same years"],
    ),
    "Shiller": (
        "Stock market data,\n,Comp.\nDate,P\n" + body(["2020.01", "2020.02", "2020.03", "2020.04"]) + ",provisional\n",
        ["P"],
        ["row 8: is taken as a footer"],
    ),
    "Fama and French": (
        f"Made from a database\n\n{FRENCH}\n Annual Factors: January-December\n,Mkt,RF\n2020,9.5,2.4\n\nCopyright\n",
        ["Mkt"],
        ["row 9: another table begins, so the 4 rows", "'RF' holds no numbers that vary"],
    ),
    "a row of units": ("date,x\n,EUR\n" + body(), ["x"], []),
    "titles as wide as the header": ("Source,Treasury\nStichtag,Kurs\n" + body(), ["Kurs"], []),
    "a header on each page": ("date,x\n" + body().replace("2020-03", "\ndate,x\n2020-03"), ["x"], ["repeats the"]),
    "a spreadsheet's day counts": ("date,x\n" + body([43861, 43890, 43921, 43951]), ["x"], []),
    "day counts under another heading": ("As-of date,x\n" + body([43861, 43890, 43921, 43951]), ["x"], []),
    "Unix time": ("time,x\n" + body([1577836800, 1580515200, 1583020800, 1585699200]), ["x"], []),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_as_publishers_save_them(job, layout):
    text, labels, warnings = LAYOUTS[layout]
    history = read(job, text)
    assert list(history.columns) == labels
    assert history.timeline.days[:4].astype("datetime64[M]").astype(str).tolist() == MONTHS
    assert all(values[:4].tolist() == PRICES and np.isnan(values[4:]).all() for values in history.columns.values())
    assert all(part in warning for part, warning in zip(warnings, history.warnings, strict=True))


def test_a_worksheet_may_have_margins_details_and_notes(job):
    rows = [[None, date(2020, month, 1), price] for month, price in enumerate(PRICES, 1)]
    book = book_of([["Prices"], [None, "Day", "x"], [None, "unit", "EUR"], *rows, [None, "Source", "our own"]])
    (job.folder / "history.xlsx").write_bytes(book_bytes(book))
    history = read_history(Source(job.folder / "history.xlsx"), (), None, None, spaced=True)
    assert (history.columns["x"].tolist(), history.rows.tolist()) == (PRICES, [4, 5, 6, 7])


def test_dates_across_the_header_are_refused(job):
    with pytest.raises(InputError, match="dates run across"):
        read(job, "Country,2001,2002,2003\nA,1.5,2.5,3.5\nB,2.5,3.5,1.5\n")


@pytest.mark.parametrize("layout", ["%d-%b-%y", "%d/%m/%y", "%b-%y"])
@pytest.mark.parametrize("years", [range(1960, 2000), range(2020, 1899, -1), [1999, 1961, 2020, 1975]])
def test_years_of_two_digits_lie_in_the_past(job, layout, years):
    history = read(job, csv([date(year, 12, 31).strftime(layout) for year in years], years))
    assert history.columns["x"].tolist() == sorted(years)
    assert history.times.tolist() == pytest.approx([year - min(years) for year in sorted(years)])
    assert not history.warnings


def test_dates_in_the_future_are_warned_of_but_not_the_period_under_way(job):
    now = date.today().year
    dates = [f"{year}-12-31" for year in (now - 3, now - 2, now + 180, now - 1, now)]
    (warning,) = read(job, csv(dates, range(5))).warnings
    assert "row 4: is dated in the future" in warning


def test_a_rate_that_is_listed_when_it_changes_is_warned_of_or_carried_forward(calibrate):
    rng = np.random.default_rng(0)
    days = np.datetime64("1975-01-10") + np.cumsum(rng.integers(5, 200, 150))
    rates = (5 + np.cumsum(rng.normal(0, 0.3, 150))).round(2)
    years = days.astype(int) / 365.25
    slack = min(np.median(np.diff(years)) / 4, 21 / 365.25)
    unused = (np.abs(np.abs(years[:, None] - years) - 1).min(axis=1) > slack).sum()
    assert f"{unused} of its 150 rows are left out" in calibrate(csv(days, rates), "--as", "difference").err

    months = np.arange(days[0].astype("datetime64[M]"), days[-1].astype("datetime64[M]") + 1)
    by_month = [rates[days.astype("datetime64[M]") <= month][-1] for month in months]
    expected = calibrate(csv(months, by_month), "--as", "difference").json
    assert calibrate(csv(days, rates), "--as", "difference", "--carry-forward").json == expected
    assert "is for levels" in calibrate(csv(days, rates), "--as", "sum", "--carry-forward").err


@pytest.mark.parametrize("listed", [False, True])
def test_daily_changes_add_up_over_long_weekends_as_their_levels_do(listed):
    days = np.arange("2015-01", "2019-01", dtype="datetime64[D]")
    days = days[np.is_busday(days)]
    easters = np.array(["2015-04-05", "2016-03-27", "2017-04-16", "2018-04-01"], dtype="datetime64[D]")
    closed = np.isin(days, [*(easters - 2), *(easters + 1)])
    changes = np.where(closed, np.nan, np.random.default_rng(0).normal(size=len(days)))
    kept = ~closed | listed
    times, changes = times_of_days(days[kept].astype(int)), changes[kept]
    sums = yearly_series(times, changes, "sum").values
    differences = yearly_series(times, np.nancumsum(changes), "difference").values
    later = (times > 1.01) & ~np.isnan(changes)
    assert sums[later] == pytest.approx(differences[later])
    assert [len(each.rows) for each in rows_left_out(times, changes, "sum")] == [8] * listed


@pytest.mark.parametrize("absent", [False, True])
def test_the_totals_that_a_gap_costs_are_counted(absent):
    times, values = np.arange(60) / 12, np.where(np.arange(60) == 30, np.nan, np.sin(np.arange(60)))
    if absent:
        times, values = np.delete(times, 30), np.delete(values, 30)
    (remark,) = rows_left_out(times, values, "sum")
    assert times[remark.rows].tolist() == [31 / 12]
    assert f"so {48 - len(yearly_series(times, values, 'sum').observed)} of its 48 yearly totals" in remark.text


@pytest.mark.parametrize(
    ("form", "fault", "code", "warning"),
    [
        ("difference", lambda level: -99.99, 0, "is -99.99, which looks like a code"),
        ("return", lambda level: 100 * level, 0, "is about 100 times"),
        ("return", lambda level: 0, 2, "is 0, unlike the rows around it"),
    ],
)
def test_suspect_values_are_named_by_their_rows_in_the_file(calibrate, job, form, fault, code, warning):
    levels = 100 * np.exp(np.cumsum(np.random.default_rng(0).normal(0, 0.03, 120))).round(4)
    levels[[20, 70]] = fault(levels[[20, 70]])
    outcome = calibrate(csv(np.datetime64("2019-12") - np.arange(120), levels) + "Source: synthetic,\n", "--as", form)
    assert outcome.code == code
    for said in (f"row 22, 72: 'x' {warning}", "row 122: is taken as a footer"):
        assert outcome.err.count(said) == 1
        assert code or said in (job.folder / "calibration/risks.yaml").read_text()


def test_a_factor_is_not_taken_for_day_counts(job):
    assert list(read(job, "mandate,x\n40100,1\n43500,2\n41200,3\n").columns) == ["mandate", "x"]


def zipped(*names):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name in names:
            archive.writestr(name, "date,x\n" + body())
    return buffer.getvalue()


ROWS = [["date", "x"], *map(list, zip(MONTHS, PRICES, strict=True))]
UNSETTLED = {
    "--day-first or --month-first": ("date,x\n" + body([f"01/0{month}/2020" for month in range(1, 5)])).encode(),
    "--decimal": ("date;x\n" + body(row="{};{:.3f}")).encode(),
    "--sheet": book_bytes(book_of(ROWS, other=ROWS)),
    "Remove the rows above the header": b"1,2\nx,y\n3,4\n5,7\n",
    "remove those beside the table": b"date,x\n2020,1\n2021,2,3\n2022,4\n2023,5\n",
    "Save it as UTF-8": ("date,ind\xe9x\n" + body()).encode("cp1252"),
    "Unpack": zipped("a.csv", "b.csv"),
}


@pytest.mark.parametrize("remedy", UNSETTLED)
def test_a_remedy_is_a_flag_or_an_edit_and_never_a_key_of_a_config(job, remedy):
    (job.folder / "history").write_bytes(UNSETTLED[remedy])
    said = job.cli("calibrate", "history").err
    assert remedy in said
    assert "`" not in said


@pytest.mark.parametrize("row", ["{},{}", "{1}"])
def test_a_history_with_no_header_does_not_lose_its_first_row_in_silence(job, row):
    assert any("is taken as the header" in each for each in read(job, body(row=row)).warnings)
    assert not read(job, "date,10\n" + body()).warnings
