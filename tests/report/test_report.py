import base64
import re
from xml.etree import ElementTree

import openpyxl
import pytest

from capmodel.report.wording import readable
from tests.support import TWO_NORMALS, kth_largest, read_csv

AWKWARD = "<img src=x onerror=alert(1)>$\\frac$"


@pytest.fixture
def reported(job):
    job.config(f"""
    name: <b>Q3
    unit: US$ m
    risks: {{scenarios: 4000, factors: {{'{AWKWARD}': {{dist: normal}}, '=1+1': {{dist: normal}}}}}}
    model: {{type: formula, components: {{'@life': 2 * `{AWKWARD}`, market: abs(`=1+1`)}}}}
    proxy: {{method: ols, max_total_degree: 1, design: {{points: 60}}}}
    validate: {{points: 50, gate: relative_error}}
    stress: {{stresses: {{_up: {{mean: {{ratio: 1.2}}}}}}}}
    """)
    job.summary = job.run("run", code=1)
    return job


def test_the_report_is_self_contained_and_users_text_stays_text(reported):
    page = (reported.out / "report.html").read_text()
    board, _, rest = page.partition("<nav>")
    assert (
        board.index(f"<strong>{reported.summary['scr']:.2f}<")
        < board.index("should not be relied on")
        < board.index("Failed.")
    )
    assert re.findall(r"<h2>(.*?)</h2>", board) == ["What the capital is for", "The scenario that sets it"]
    titles = ["Summary", "The proxy", "Validation", "The evidence for the interval", "Attribution"]
    titles += [
        "The supervisor&#39;s percentiles",
        "Stress tests",
        "Where the heavy runs went",
        "How the inputs were read",
    ]
    assert re.findall(r'<a href="#part-\d+">(.*?)</a>', rest) == re.findall(r"<h2>\d+\. (.*?)</h2>", rest) == titles
    assert all(each.endswith(".") for each in re.findall(r'<figcaption class="reading">(.*?)<', page))
    assert not re.search(r"<b>|<img src=x|<script|https?:", page)
    images = [ElementTree.fromstring(base64.b64decode(each)) for each in re.findall(r'base64,([^"]*)', page)]
    labels = {text for image in images for text in image.itertext()}
    assert {"Loss (US$ m)", AWKWARD, " _up"} <= labels


def test_csv_exports_keep_names_as_text(reported):
    assert reported.cli("report", "out", "--csv", "sheets").code == 0
    rows = read_csv(reported.folder / "sheets" / "attribute-capital.csv")
    assert {"'=1+1", "'@life"} <= {row["name"] for row in rows}
    assert sum(float(row["contribution"]) for row in rows) == pytest.approx(2 * reported.summary["scr"])


def test_a_table_too_long_to_export_is_named(reported, monkeypatch, caplog):
    monkeypatch.setattr("capmodel.engine.export._MOST_ROWS", 1)
    assert reported.cli("report", "out", "--csv", "short").code == 0
    assert not (reported.folder / "short" / "attribute-capital.csv").exists()
    assert "attribute/capital.parquet has over 1 rows" in caplog.text


def test_the_workbook_keeps_text_as_text_and_numbers_whole(job):
    job.config(
        TWO_NORMALS, "name: =1+1\nmodel: {type: formula, components: {'=2*3': a, '007': b, '<r><t>k</t></r>': a}}"
    )
    summary = job.run("attribute")
    for arguments in (("out", "--xlsx"), ("out", "--xlsx", "one.xlsx"), ("--xlsx", "two.xlsx", "out")):
        assert job.cli("report", *arguments).code == 0
    assert (job.folder / "one.xlsx").read_bytes() == (job.folder / "two.xlsx").read_bytes()
    book = openpyxl.load_workbook(job.out / "report.xlsx")
    assert not [cell for sheet in book for row in sheet for cell in row if cell.data_type == "f"]
    figures = dict(book["summary"].values)
    assert (figures["name"], figures["scr"]) == ("=1+1", pytest.approx(summary["scr"], rel=1e-14))
    assert {row[1].number_format for row in book["summary"] if row[0].value == "scr"} != {"General"}
    assert {"=2*3", "007", "<r><t>k</t></r>"} <= {row[1] for row in book["attribute-capital"].values}
    assert "must end in .xlsx" in job.cli("report", "out", "--xlsx", "book.csv").err


def test_the_board_reads_millions_and_its_capital_adds_up(job):
    model = "model: {type: formula, loss: 1e8 * a + 5e7 * b}"
    job.config(TWO_NORMALS, model, "balance_sheet: {own_funds: 4e8, tax: {rate: 25%}}\nwhat_if: {slump: {a: 1}}")
    summary, page = job.run("run"), (job.out / "report.html").read_text()
    board = page.partition("<nav>")[0]
    for shown in (f"{summary['scr'] / 1e6:.1f}m", "400.0m", f"{summary['solvency_ratio']:.0%}"):
        assert f"<strong>{shown}</strong>" in board
    low, high = (1e6 * float(each) for each in re.search(r"lies between ([\d.]+)m and ([\d.]+)m", board).groups())
    assert summary["ci_lower"] - 1e5 < low <= summary["ci_lower"] < summary["ci_upper"] <= high
    assert '<td>slump</td><td class="number">300.0m</td>' in board
    chart = ElementTree.fromstring(base64.b64decode(re.search(r'base64,([^"]*)', board)[1]))
    steps = [float(each[:-1].replace("−", "-")) for each in chart.itertext() if re.fullmatch(r"[+−][\d.]+m", each)]
    assert len(steps) == 4
    assert sum(steps) == pytest.approx(summary["scr"] / 1e6, abs=0.2)
    text = re.sub(r'<style>.*?</style>|base64,[^"]*|[0-9a-f]{16,}', "", page, flags=re.DOTALL)
    assert not re.search(r"\d{3},\d{3},\d{3}|\de[-+]\d|\(s\)", text)
    assert not re.search(
        r'class="number">[^<]*\d,\d{3}\b(?![\d.]*m)', text.partition("Where the heavy runs went</h2>")[0]
    )


def test_the_board_sees_the_weakest_entity_and_the_validator_the_percentiles(job):
    model = "model: {type: formula, components: {one: 100 * a, two: 10 * b}}"
    sheet = "balance_sheet: {entities: {big: {components: one, own_funds: 900}, <i>: {components: two, own_funds: 20}}}"
    job.config(TWO_NORMALS, model, sheet)
    job.run("run")
    board, _, rest = (job.out / "report.html").read_text().partition("<nav>")
    ratio = 20 / kth_largest(10 * job.table("simulate/scenarios")["b"], 0.995)
    assert re.search(rf'<tr class="marked"><td>&lt;i&gt;</td>.*>{ratio:.0%}</td></tr>\s*<tr><td>big<', board)
    shown = re.search(r"<td>97.5%</td>(.*?)</tr>", rest)[1]
    figures = [float(each) for each in re.findall(r">([\d.]+)<", shown)]
    assert figures == pytest.approx([1.96 * 101**0.5 * 10, 196, 19.6], rel=0.06)


def test_the_board_sees_the_worst_moves_and_risks_that_do_not_diversify(job):
    moves = ", ".join(f"move {at}: {{a: {at / 2}}}" for at in range(8))
    model = "model: {type: formula, loss: a + b + 5 * a * b}\nbalance_sheet: {own_funds: 40}"
    job.config(TWO_NORMALS, model, f"what_if: {{{moves}}}")
    job.run("run")
    board = (job.out / "report.html").read_text().partition("<nav>")[0]
    assert re.findall(r"<td>move (\d)", board) == list("234567")
    assert '<tr class="marked"><td>move 7' in board
    assert "no benefit from diversification" in board


def test_advice_is_not_called_failure(job):
    proxy = "proxy: {method: ols, max_total_degree: 1, design: {type: risks, points: 60}}\nvalidate: {points: 100}"
    job.config(TWO_NORMALS, "model: {type: formula, loss: 10 * a + 0.05 * b ** 2}", proxy)
    outcome = job.cli("validate", "config.yaml", "--out", "out")
    assert outcome.code == 0
    assert not all(job.table("validate/tests")["passed"].tolist())
    assert "no required test failed" in outcome.out
    assert "fail" not in outcome.out.replace("no required test failed", "") + outcome.err


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 round(s), 21 run(s)", "1 round, 21 runs"),
        ("only 1 heavy result(s); 1,001 row(s)", "only 1 heavy result; 1,001 rows"),
        (
            "error +3.548e+05 in 5.767e+07, at 2e-05, in run_1e+05",
            "error +354,800 in 57.67m, at 0.000020, in run_1e+05",
        ),
    ],
)
def test_messages_have_agreed_nouns_and_no_exponents(text, expected):
    assert readable(text) == expected
