"""Event and year tables, as each year's totals."""

import gzip

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from capmodel.errors import InputError
from capmodel.files.tables import long
from capmodel.files.tables.losses import LossLayout, read_yearly_losses
from capmodel.files.tables.record import recording
from capmodel.files.tables.source import Source
from capmodel.formula import Formula

EVENTS = "Year,Peril,Loss\n4,wind,10\n1,quake,30\n4,quake,2.5\n"
SAMPLE_TABLE = """Period,PeriodWeight,EventId,Year,Month,Day,Hour,Minute,SummaryId,SampleId,Loss,ImpactedExposure
1,0.250000,7,1,1,1,0,0,1,-1,11.00,900.00
1,0.250000,7,1,1,1,0,0,1,1,10.00,900.00
1,0.250000,7,1,1,1,0,0,1,2,12.00,900.00
1,0.250000,7,1,1,1,0,0,2,1,1.00,90.00
3,0.250000,8,3,2,1,0,0,1,1,5.00,900.00
3,0.250000,9,3,6,1,0,0,1,1,6.00,900.00
"""
MOMENT_TABLE = """Period,PeriodWeight,EventId,Year,Month,Day,Hour,Minute,SummaryId,SampleType,ChanceOfLoss,MeanLoss
2,0.250000,7,2,1,1,0,0,1,1,0.0000,11.00
2,0.250000,7,2,1,1,0,0,1,2,1.0000,12.00
"""
QUANTILE_TABLE = """Period,PeriodWeight,EventId,Year,Month,Day,Hour,Minute,SummaryId,Quantile,Loss
2,0.250000,7,2,1,1,0,0,1,0.50,12.00
2,0.250000,7,2,1,1,0,0,1,0.90,20.00
"""
PLTCALC = """type,summary_id,period_no,event_id,mean,standard_deviation,exposure_value,occ_year,occ_month,occ_day
1,1,2,7,11.00,0.00,900.00,2,1,1
2,1,2,7,12.00,3.00,900.00,2,1,1
"""


@pytest.fixture(params=["usual", "by Arrow"])
def read(request, tmp_path, monkeypatch):
    """Each test runs with the usual reader, and again as if its file were long."""
    if request.param == "by Arrow":
        monkeypatch.setattr(long, "LONG_TEXT", 0)

    def read(text, columns=None, **layout):
        path = tmp_path / "losses.csv"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        formulas = {name: Formula(each) for name, each in (columns or {"gross": "Loss"}).items()}
        with recording() as record:
            found = read_yearly_losses([Source(path)], LossLayout(formulas, **layout))
        read.warnings = " ".join(record.records()[0].warnings)
        return found

    return read


def by_year(found, column="gross"):
    return dict(zip(found.labels.tolist(), found.columns[column].tolist(), strict=True))


def test_formulas_apply_to_each_event_before_the_year_is_added_up(read):
    found = read(EVENTS, {"gross": "Loss", "ceded": "clip(loss - 8, 0, 20)", "count": "1"}, year="Year", years=5)
    assert by_year(found) == {1: 30, 2: 0, 3: 0, 4: 12.5, 5: 0}
    assert by_year(found, "ceded") == {1: 20, 2: 0, 3: 0, 4: 2, 5: 0}
    assert by_year(found, "count") == {1: 1, 2: 0, 3: 0, 4: 2, 5: 0}
    assert np.ptp(found.weights) == 0 and not read.warnings


@pytest.mark.parametrize(
    "saved",
    [
        b"\xef\xbb\xbf" + EVENTS.replace("\n", "\r\n").encode(),
        gzip.compress(EVENTS.encode()),
        EVENTS.replace(",", ";").replace(".", ","),
        EVENTS + "Total,,42.5\n",
        EVENTS.replace("4,wind", '04,"wind"') + "\n",
        "Catastrophe losses\n\n" + EVENTS,
    ],
)
def test_a_file_as_people_save_it_gives_the_same_years(read, saved):
    assert by_year(read(saved, year="Year", years=4)) == {1: 30, 2: 0, 3: 0, 4: 12.5}
    assert by_year(read(saved, year="Year", years=4, where={"Peril": ["wind"]})) == {1: 0, 2: 0, 3: 0, 4: 10}


def test_a_long_plain_file_is_not_read_row_by_row(tmp_path, monkeypatch):
    monkeypatch.setattr(long, "LONG_TEXT", 0)
    monkeypatch.setattr(long, "read_content", None)
    (tmp_path / "long.csv").write_text(SAMPLE_TABLE)
    table = long.read_long_table([Source(tmp_path / "long.csv")], [], lambda label: label == "Loss")
    assert table.labels == ["Period", "Loss"] and len(table.reading.columns) == 12


def test_parquet_gives_the_same_years(tmp_path):
    pq.write_table(pa.table({"Event": [1, 2, 3], "Year": [4, 1, 4], "Loss": [10, 30, 2.5]}), tmp_path / "t.parquet")
    layout = LossLayout({"gross": Formula("Loss")}, "Year", 4)
    assert by_year(read_yearly_losses([Source(tmp_path / "t.parquet")], layout)) == {1: 30, 2: 0, 3: 0, 4: 12.5}


def test_a_sample_period_loss_table_is_asked_which_sample_and_summary(read):
    keys = {"year": "Period", "years": 4}
    with pytest.raises(InputError, match=r"(?s)'SummaryId' takes the values 1, 2.*where: \{SampleId: 1\}.*-1 is each"):
        read(SAMPLE_TABLE, **keys)
    with pytest.raises(InputError, match="'SampleId' takes the values 1, 2, which are versions"):
        read(SAMPLE_TABLE, **keys, where={"SampleId": ["1", "2"], "SummaryId": ["1"]})
    one = read(SAMPLE_TABLE, **keys, where={"SampleId": ["1"], "SummaryId": ["1"]})
    assert by_year(one) == {1: 10, 2: 0, 3: 11, 4: 0} and np.ptp(one.weights) == 0 and not read.warnings
    assert by_year(read(SAMPLE_TABLE, **keys, where={"SampleId": ["1"], "SummaryId": ["1", "2"]}))[1] == 11
    assert by_year(read(SAMPLE_TABLE, {"gross": "Loss * (SummaryId == 2)"}, **keys, where={"sampleid": ["1"]}))[1] == 1


@pytest.mark.parametrize(
    ("text", "year", "loss", "choice", "value"),
    [
        (MOMENT_TABLE, "Period", "MeanLoss", "SampleType", "2"),
        (QUANTILE_TABLE, "Period", "Loss", "Quantile", "0.5"),
        (PLTCALC, "period_no", "mean", "type", "2"),
    ],
)
def test_the_other_period_loss_tables_are_asked_which_version(read, text, year, loss, choice, value):
    with pytest.raises(InputError, match=f"where: {{{choice}: "):
        read(text, {"gross": loss}, year=year, years=4)
    assert by_year(read(text, {"gross": loss}, year=year, years=4, where={choice: [value]})) == {
        1: 0,
        2: 12,
        3: 0,
        4: 0,
    }


def test_quiet_years_share_the_probability_that_is_left(read):
    found = read("Period,PeriodWeight,Loss\n1,0.1,5\n1,0.1,6\n3,0.3,7\n", year="Period", years=4)
    assert dict(zip(found.labels.tolist(), found.weights, strict=True)) == pytest.approx(
        {1: 0.1, 2: 0.3, 3: 0.3, 4: 0.3}
    )


def test_equal_weights_that_were_rounded_to_six_places_stay_equal(read):
    found = read("Period,PeriodWeight,Loss\n1,0.000033,5\n3,0.000033,7\n", year="Period", years=30_000)
    assert np.ptp(found.weights) == 0 and not read.warnings


@pytest.mark.parametrize(
    ("text", "layout", "message"),
    [
        (EVENTS, {"year": "Year", "years": 1}, "2 distinct years in 'Year', but `years` is 1"),
        (EVENTS, {"years": 2}, "3 rows, but `years` is 2"),
        (EVENTS, {"year": "Yaer", "years": 9}, "no column 'Yaer'. Did you mean 'Year'"),
        (EVENTS, {"columns": {"a": "Los"}}, "the column 'a'.*no column 'Los'. Did you mean 'Loss'"),
        (EVENTS, {"columns": {"a": "log(Loss - 10)"}}, r"row 2: `log\(Loss - 10\)` comes to -inf"),
        (EVENTS, {"where": {"Peril": ["flood"]}}, "no row has Peril flood. Choose from: wind, quake"),
        ("Year,Loss\n1,2\n,3\n2,4\n", {"year": "Year", "years": 9}, "row 3: 'Year' is blank"),
        ("Year,Loss\n1,2\n1.5,3\n2,4\n", {"year": "Year", "years": 9}, "row 3: 'Year' is '1.5'"),
        ("Year,Loss\n1,2\n2,n/a\n3,1\n", {"year": "Year", "years": 9}, "row 3: 'Loss' is 'n/a'"),
        ("Year,w,Loss\n1,.1,2\n1,.2,3\n", {"year": "Year", "years": 9, "weights": "w"}, "row 3: 'w' is 0.2, but 0.1"),
        ("w,Loss\n1,2\n-1,3\n", {"weights": "w"}, "row 3: 'w' is -1. A weight cannot be negative"),
        ("w,Loss\n0,2\n0,3\n", {"weights": "w"}, "every weight in 'w' is 0"),
        (
            "Year,weight,Loss\n1,1,2\n2,3,3\n",
            {"year": "Year", "years": 9},
            "leaves nothing for the 7 years with no row",
        ),
    ],
)
def test_bad_input_is_refused_with_its_place(read, text, layout, message):
    with pytest.raises(InputError, match=message):
        read(text, **layout)


@pytest.mark.parametrize(
    ("text", "layout", "message"),
    [
        (EVENTS, {}, "'Year' looks like a year with several rows"),
        (EVENTS, {"year": "Year", "years": 3}, "runs from 1 to 4, but `years` is 3"),
        ("EventId,Rate,Loss\n1,0.1,2\n2,0.3,4\n", {}, "'Rate' is not used"),
        ("Period,Year,Loss\n1,2030,2\n2,2030,4\n", {"year": "Year", "years": 9}, "simulated years in 'Period'"),
        ("Period,PeriodWeight,Loss\n1,0.001,2\n2,0.001,4\n", {"year": "Period", "years": 100}, "as for 1,000 years"),
    ],
)
def test_a_likely_mistake_is_warned_of(read, text, layout, message):
    read(text, **layout)
    assert message in read.warnings
