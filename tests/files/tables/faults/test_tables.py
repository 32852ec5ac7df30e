"""Small synthetic jobs, one to a folder, whose tables are easily misread or wrongly refused."""

import gzip
import shutil
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import feather

from tests.files.tables.files import xls, xlsb, zipped

ONE_LIFE = 87.5261


@pytest.fixture
def case(job):
    def copied(name):
        shutil.copytree(Path(__file__).parent / name, job.folder, dirs_exist_ok=True)
        return job

    return copied


def scr(job, *changes):
    return pytest.approx(job.run("simulate", *changes)["scr"], abs=5e-5)


def replace_in(path, old, new):
    path.write_text(path.read_text().replace(old, new))


@pytest.mark.parametrize(
    ("name", "right"),
    [
        ("curve-index-as-year", 84.7157),
        ("hidden-sheet", 9.6452),
        ("xtbml-cmi-ultimate", ONE_LIFE),
        ("curve-sub-year-points", ONE_LIFE),
        ("header-case-formula", 20),
        ("parquet-folder", 20),
        ("gzip-csv", 20),
        ("r-write-table", 20),
        ("string-view", 9.6452),
    ],
)
def test_read_as_it_is(case, name, right):
    assert scr(case(name)) == right


def test_unclosed_quote(case):
    job = case("unclosed-quote")
    assert "mp.csv, row 3: a quotation mark" in job.refusal("simulate")
    replace_in(job.folder / "mp.csv", '"', "")
    assert scr(job) == 350.1044


def test_near_miss_header(case):
    job = case("near-miss-header")
    assert "'policy_count' is not used, and 'count' is absent" in str(job.run("simulate")["warnings"])
    assert not job.run("check", "model.model_points={file: mp.csv, ignore: policy_count}")["warnings"]
    replace_in(job.folder / "mp.csv", "policy_count", "count")
    assert scr(job) == 2188.1523


def test_xlsxwriter_formula_zero(case):
    assert "row 3: 'amount' is 'a formula with no saved value'" in case("xlsxwriter-formula-zero").refusal("simulate")


def test_xtbml_several_tables(case):
    job = case("xtbml-several-tables")
    assert "Set `table` to one of: 1 (Healthy annuitant); 2 (Disabled retiree)" in job.refusal("simulate")
    assert (
        scr(job, "model.male.table={file: q.xml, table: 1}", "model.female.table={file: q.xml, table: 1}") == ONE_LIFE
    )


@pytest.mark.parametrize("write", [xls, xlsb])
def test_an_error_cell_in_a_binary_workbook_is_not_a_missing_cash_flow(case, write):
    job = case("hidden-sheet")
    job.write("assets.csv", "asset,value\nx,100\ny,45\n")
    (job.folder / "flows").write_bytes(write("error"))
    assert "row 3: 'Year 2' is '#N/A'" in job.refusal("simulate", "model.cashflows=flows")


def test_two_time_steps_are_not_pooled(case):
    job = case("header-case-formula")
    job.csv("s.csv", trial=[1, 1, 2, 2], time=[1, 2, 1, 2], claims=[10, 30, 20, 40])
    assert "several time steps" in job.refusal("simulate")


@pytest.mark.parametrize(
    "curve",
    ["tenor,spot_rate\n3M,0.03\n10Y,0.03\n", ",UK nominal spot curve\n\nMaturity\nyears:,0.5,1,10\n30 Sep 26,3,3,3\n"],
)
def test_tenors_and_maturities_across_the_top(case, curve):
    job = case("curve-sub-year-points")
    job.write("curve.csv", curve)
    assert scr(job) == ONE_LIFE


def test_prophet_end_marker(case):
    found = case("prophet-end-marker").run("simulate")
    assert found["scr"] == pytest.approx(ONE_LIFE, abs=5e-5)
    assert "row 3: '##END##' is taken as a footer" in found["warnings"][0]


def test_maturity_headers(case):
    job = case("maturity-headers")
    assert "set `header: 1`" in job.refusal("simulate")
    assert scr(job, "risks.file={file: s.csv, header: 1}") == 0.023


def test_zipped_csv_and_feather(case):
    job = case("gzip-csv")
    (job.folder / "s.zip").write_bytes(zipped({"s.csv": "scenario,x\n1,10\n2,20\n"}))
    feather.write_feather(pa.table({"scenario": [1, 2], "x": [10.0, 20.0]}), job.folder / "s.feather")
    assert scr(job, "risks.file=s.zip") == 20
    assert scr(job, "risks.file=s.feather") == 20


def test_a_change_within_a_folder_or_a_compressed_file_makes_the_run_stale(case):
    case("gzip-csv")
    job = case("parquet-folder")
    assert scr(job) == 20
    pq.write_table(pa.table({"scenario": [3], "x": [30.0]}), job.folder / "s.parquet" / "part-1.parquet")
    assert scr(job) == 30
    assert scr(job, "risks.file=s.csv.gz") == 20
    (job.folder / "s.csv.gz").write_bytes(gzip.compress(b"x\n10\n40\n"))
    assert scr(job, "risks.file=s.csv.gz") == 40


def test_a_formula_does_not_choose_between_columns_that_differ_only_in_case(case):
    job = case("header-case-formula")
    job.csv("s.csv", Claims=[1, 2], CLAIMS=[10, 20])
    assert "'claims', which is not known" in job.refusal("simulate")
    assert scr(job, "model.loss=Claims") == 2


def test_check_shows_how_each_table_was_read(case):
    job = case("hidden-sheet")
    tables = {Path(each["file"]).name: each for each in job.run("check")["tables"]}
    assert set(tables) == {"assets.csv", "cashflows.csv", "correlation.csv", "curve.csv", "liabilities.xlsx"}
    assert (tables["liabilities.xlsx"]["sheet"], tables["assets.csv"]["totals"]["value"]) == ("Current", 219)
    text = job.cli("check", "config.yaml").out
    for words in ("Old (hidden)", "default_rate = 0", "cashflow 214.4", "no problems found"):
        assert words in text


def test_a_table_s_warning_outlives_the_run_that_read_it(case):
    job = case("near-miss-header")
    replace_in(job.folder / "mp.csv", "policy_count", "<b>count")
    assert "1 warning(s)" in job.cli("check", "config.yaml").out
    first, again = job.attempt("run"), job.attempt("run")
    assert "simulate: up to date" in again.err
    for outcome in (first, again):
        assert outcome.err.count("'<b>count' is not used") == str(outcome.json["warnings"]).count("<b>count") == 1
    assert ["<b>count"] in [each["ignored"] for each in job.manifest("simulate")["tables"]]
    page = (job.out / "report.html").read_text(encoding="utf-8")
    assert "How mp.csv was read" in page
    assert "<td>&lt;b&gt;count</td>" in page


def test_release_1_s_ledger_does_not_serve_the_results_of_a_misreading(case, monkeypatch):
    job = case("curve-index-as-year")
    job.run("simulate")
    shutil.rmtree(job.out / "ledger")
    shutil.copytree(job.folder / "misread-ledger", job.out / "ledger")
    assert scr(job, "--force") == 84.7157
    # But for the reader's mark, that ledger is found and believed.
    monkeypatch.setattr("capmodel.files.tables.record.Recording.revision", "")
    assert job.run("simulate", "--force")["scr"] == pytest.approx(80.483, abs=5e-4)
