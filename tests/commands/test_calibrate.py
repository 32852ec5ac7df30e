import numpy as np
import pytest
import yaml
from scipy import stats

from capmodel.commands.calibrate import run
from capmodel.files.tables.source import Source
from capmodel.risks.fitting.history import read_history


@pytest.fixture
def no_page(monkeypatch):
    """Drawing the charts takes most of a small calibration's time."""
    monkeypatch.setattr(run, "page", lambda *_: "")


def calibrate(job, *flags, code=0):
    outcome = job.cli("calibrate", "history.csv", "--json", "--debug", *flags)
    assert outcome.code == code, outcome.err
    return outcome.err.rpartition("\nerror: ")[2] if code else outcome.json


def month_ends(count):
    return ((np.datetime64("1950-02") + np.arange(count)).astype("datetime64[D]") - 1).astype(str)


def test_known_risks_are_recovered_and_the_section_runs(job, no_page):
    rng, count = np.random.default_rng(0), 1500
    latent = stats.multivariate_t(shape=[[1, 0.6], [0.6, 1]], df=4).rvs(count, random_state=rng).T
    claims = stats.lognorm.ppf(stats.t.cdf(latent[1], 4), 1.0, scale=50)
    defaults = (rng.random(count) < 0.2) * rng.weibull(0.7, count)
    job.csv("history.csv", equity=0.1 * latent[0], loss=claims, storms=rng.poisson(3, count), defaults=defaults)
    calibrate(job, "--column", "equity", "--column", "loss")
    risks = yaml.safe_load((job.folder / "calibration/risks.yaml").read_text())["risks"]
    assert [each.pop("dist") for each in risks["factors"].values()] == ["t", "lognormal"]
    assert risks["factors"]["equity"] == pytest.approx({"df": 4, "loc": 0, "scale": 0.1}, rel=0.2, abs=0.01)
    assert risks["factors"]["loss_"] == pytest.approx({"s": 1, "scale": 50}, rel=0.08)
    assert risks["copula"]["dof"] == pytest.approx(4, abs=1.2)
    assert risks["copula"]["correlation"][0][1] == pytest.approx(0.6, abs=0.05)

    found = calibrate(job)["quantiles"][1::2]
    truths = [0.1 * stats.t.ppf(0.995, 4), 50 * np.exp(2.5758), 8, np.log(40) ** (1 / 0.7)]
    assert all(row["lower"] <= truth <= row["upper"] for row, truth in zip(found, truths, strict=True))
    job.config("extends: calibration/risks.yaml\nrisks: {sampling: sobol, scenarios: 32768}")
    job.run("simulate")
    drawn = job.table("simulate/scenarios")
    for row in found:
        assert np.quantile(drawn[row["factor"]], 0.995) == pytest.approx(row["quantile"], rel=0.05)


def test_overlapping_years_count_for_the_years_that_they_span(job):
    levels = np.exp(np.cumsum(np.random.default_rng(0).normal(0, 0.2 / 12**0.5, 600))).astype(str)
    levels[[100, 200, 300]] = "", "NA", ""
    job.csv("history.csv", Date=month_ends(600)[::-1], **{"<b>index": levels[::-1]})
    found = calibrate(job, "--as", "log-return")
    low, high = found["quantiles"]
    assert (high["observations"], found["warnings"]) == (600 - 12 - 6, [])
    assert high["independent_years"] == pytest.approx(49, abs=1)
    assert low["lower"] < -0.515 < low["upper"] < 0 < high["lower"] < 0.515 < high["upper"]
    page = (job.folder / "calibration/report.html").read_text()
    assert page.count("data:image/svg") == 2
    assert "<b>index" not in page


def test_rows_that_are_not_a_years_change_are_warned_of_or_refused(job, no_page):
    changes = np.random.default_rng(0).normal(0, 1, 360)
    job.csv("history.csv", date=month_ends(360), monthly=changes, level=np.cumsum(changes + 0.3))
    assert "not of a year" in calibrate(job, "--column", "monthly")["warnings"][0]
    assert "If these are levels" in calibrate(job, "--column", "level", code=2)
    found = calibrate(job, "--as", "sum", "--as", "level=difference")
    summed, differenced = (row["quantile"] for row in found["quantiles"][1::2])
    assert differenced - summed == pytest.approx(3.6, abs=0.3)


def test_a_history_that_no_candidate_fits_is_warned_of(job, no_page):
    rng = np.random.default_rng(0)
    job.csv("history.csv", x=rng.normal(0, 1, 300) + rng.choice([-4, 4], 300))
    assert "even the best candidate" in calibrate(job)["warnings"][0]


@pytest.mark.parametrize(
    ("header", "cells", "gaps"),
    [
        ("date", ["2020-01", "2020-02", "2020-05"], [1, 3]),
        ("quarter", ["2020Q4", "2021 Q1", "Q3 2021"], [3, 6]),
        ("month", ["202011", "202012", "202102"], [1, 2]),
        ("Year", ["2001", "2002", "2005"], [12, 36]),
        ("year,month", ["2020,11", "2020,12", "2021,2"], [1, 2]),
        ("As at", ["31/01/2020", "28/02/2020", "30/04/2020"], [1, 2]),
        ("As at", ["31/12/99", "31/01/00", "31/03/00"], [1, 2]),
        ("TIME_PERIOD", ["2020-01", "2020-02", "2020-05"], [1, 3]),
        ("Monat", ["202011", "202012", "202102"], [1, 2]),
        ("Accident year", ["2001", "2002", "2003"], [12, 12]),
        ("month", ["Dec-99", "Jan-00", "Mar-00"], [1, 2]),
        ("year", ["1998/99", "1999/00", "2001/02"], [12, 24]),
        ("date", ["1990.09", "1990.1", "1991.01"], [1, 3]),
        ("date", ["1990.3", "1990.4", "1991.2"], [3, 6]),
        ("date", ["1990", "1990.25", "1990.75"], [3, 6]),
        ("year,month", ["2020,November", "2020,Dec", "2021,Feb"], [1, 2]),
    ],
)
def test_times_as_people_write_them(job, header, cells, gaps):
    path = job.write("history.csv", f"{header},x\n" + "".join(f"{cell},{at}.5\n" for at, cell in enumerate(cells)))
    history = read_history(Source(path), (), None, None, spaced=True)
    assert (12 * np.diff(history.times)).tolist() == pytest.approx(gaps)
    assert list(history.columns) == ["x"]


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("year,x\n2001,1\n2002,2\n2002,3\n", [], "row 4: repeats"),
        ("year,x\n2001,1\n2002,oops\n2003,3\n", [], "row 3: 'x' is 'oops'"),
        ("date,x\n2001-01-31,1\nsoon,2\n2003-01-31,3\n", [], "row 3: 'soon' is not a date"),
        ("year,x\n2001,1\n2002,2\nAverage,1.5\n", [], "row 4: 'Average' is not a date"),
        ("date,x\n2001-01,1\n2001-02,2\n2003-07,3\n", ["--as", "sum"], "with 0 where there was nothing"),
        ("x,y\n1,1\n2,2\n\n3,1\n", ["--as", "difference"], "row 5: follows an empty row"),
        ("x\n1.5\n2.5\n0.5\n", [], "a fit needs 5"),
        ("x\n" + "1.5\n" * 9, [], "too few different values"),
        ("x\n1\n-2\n3\n", ["--as", "return"], "has no return"),
        ("x\n1\n2\n3\n", ["--as", "y=sum"], "'y' is not a fitted column"),
    ],
)
def test_mistakes_are_named_and_nothing_is_written(job, text, flags, message):
    job.write("history.csv", text)
    assert message in calibrate(job, *flags, code=2)
    assert not (job.folder / "calibration").exists()


def test_an_edited_config_is_not_overwritten(job, no_page):
    job.csv("history.csv", n=np.random.default_rng(0).poisson(3, 20))
    assert calibrate(job) == calibrate(job)
    edited = job.write("calibration/risks.yaml", "# mine")
    assert "has been edited" in calibrate(job, code=2)
    assert edited.read_text() == "# mine"


def test_dates_under_any_heading_order_the_rows_and_their_absence_is_warned_of(job):
    path = job.write("history.csv", "x,Jahr\n3.5,2003\n2.5,2002\n1.5,2001\n")
    history = read_history(Source(path), ["x"], None, None, spaced=True)
    assert (history.columns["x"].tolist(), history.warnings) == ([1.5, 2.5, 3.5], [])
    path = job.write("history.csv", "x,Stichtag\n3.5,45322\n2.5,45291\n1.5,45260\n")
    assert "no dates were found" in read_history(Source(path), ["x"], None, None, spaced=True).warnings[0]
