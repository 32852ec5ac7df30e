"""Loss tables through the commands, against plain simulation."""

import numpy as np
import pytest
from scipy import special

from tests.support import csv_column, kth_largest, read_csv

YEARS = 2_000
RISKS = f"""
seed: 1
risks:
  scenarios: 4000
  factors: {{equity: {{dist: normal, mean: 0, sd: 1}}}}
  tables:
    cat: {{data: events.csv, year: Year, years: {YEARS}, columns: {{gross: Loss, ceded: "clip(Loss - 8, 0, 60)"}}}}
  copula: {{correlation: [[1], [0.3, 1]]}}
"""
NET = "model: {type: formula, loss: gross - ceded + 4 * equity}"
BLACK_BOX = """
def value(factors):
    return factors["gross"] - factors["ceded"] + 4 * factors["equity"]
"""


def write_events(job, name="events.csv", scale=1.0):
    """Returns each year's gross and ceded loss, added up by hand."""
    rng = np.random.default_rng(5)
    year = np.repeat(np.arange(1, YEARS + 1), rng.poisson(0.7, YEARS))
    loss = (scale * rng.lognormal(1.5, 0.9, len(year))).round(4)
    job.csv(name, Year=year, Loss=loss)
    totals = np.zeros((YEARS, 2))
    for each, amount in zip(year, loss, strict=True):
        totals[each - 1] += amount, min(max(amount - 8, 0), 60)
    return totals.T


@pytest.fixture
def years(job):
    return write_events(job)


def are_whole_years(years, gross, ceded):
    distances = np.abs(years[0] - np.array(gross)[:, None]) + np.abs(years[1] - np.array(ceded)[:, None])
    return len(distances) > 0 and distances.min(axis=1).max() < 1e-6


def plain_simulation(years, count=1_000_000):
    """The table's net loss and the equity loss."""
    equity, other = np.random.default_rng(9).multivariate_normal([0, 0], [[1, 0.3], [0.3, 1]], count).T
    year = np.argsort(years[0])[(special.ndtr(other) * YEARS).astype(int)]
    return (years[0] - years[1])[year], 4 * equity


def test_the_scr_and_its_allocation_match_plain_simulation(job, years):
    job.config(RISKS, NET, "categories: {insurance: [cat], market: [equity]}\nattribute: {reverse_stress: 33}")
    summary = job.run("run", "risks.scenarios=60000")
    cat, equity = plain_simulation(years)
    scr = kth_largest(cat + equity, 0.995)
    near = np.abs(cat + equity - scr) < 0.3
    assert summary["scr"] == pytest.approx(scr, abs=0.3)
    rows = {row["name"]: row for row in job.rows("attribute/capital")}
    assert [row["name"] for row in job.rows("attribute/capital", kind="factor")] == ["cat", "equity"]
    for name in ("cat", "insurance"):
        assert rows[name]["contribution"] == pytest.approx(cat[near].mean(), abs=0.6)
        assert rows[name]["shapley"] == pytest.approx(rows[name]["contribution"])
        assert rows[name]["standalone"] == pytest.approx(kth_largest(years[0] - years[1], 0.995))
    assert rows["cat"]["standalone_error"] > 5 * rows["equity"]["standalone_error"]

    half_width = (summary["ci_upper"] - summary["ci_lower"]) / 2
    assert summary["table_error"] > 2 * summary["standard_error"]
    assert half_width == pytest.approx(1.96 * np.hypot(summary["table_error"], summary["standard_error"]), rel=0.05)

    (stress,) = summary["stages"]["attribute"]["reverse_stress"]
    assert stress["probability"] == pytest.approx(np.mean(cat + equity >= 33), rel=0.12)
    assert 0.5 < stress["standard_error"] / np.sqrt(stress["probability"] / YEARS) < 1.1  # most is the table's
    assert stress["ways"][0]["drivers"].startswith("cat (gross = ")
    gross, ceded = (
        [row["value"] for row in job.rows("attribute/reverse_scenarios", factor=n)] for n in ("gross", "ceded")
    )
    assert are_whole_years(years, gross, ceded)
    drawn = job.table("simulate/scenarios")
    assert drawn["gross"] == pytest.approx(years[0][drawn["cat_year"] - 1])


def test_tax_takes_its_share_of_the_table_error(job, years):
    job.config(RISKS, NET, "balance_sheet: {own_funds: 60, tax: {rate: 25%}}")
    summary = job.run("simulate")
    assert summary["table_error"] == pytest.approx(0.75 * summary["before_tax"]["table_error"])
    assert summary["table_error"] > 0


def test_a_remote_reverse_stress_says_that_it_leaves_out_the_table_error(job, years):
    job.config(RISKS, NET, "attribute: {reverse_stress: 45}")
    assert "to measure the loss tables' error" in job.run("attribute")["warnings"][-1]


def test_a_short_table_is_warned_of_and_has_no_upper_limit(job):
    job.csv("years.csv", Loss=np.arange(300.0))
    job.config(
        "risks: {scenarios: 6000, tables: {a: {data: years.csv, columns: {a: Loss}}}}\nmodel: {type: formula, loss: a}"
    )
    summary = job.run("simulate")
    assert summary["scr"] == 298 and summary["ci_upper"] is None and "loss table" in summary["ci_upper_reason"]
    assert "only 2 year(s) of the table 'a'" in summary["warnings"][0]


def test_an_outcome_and_a_stress_take_the_table_as_one_risk(job, years):
    stress = "stress: {stresses: {up: {variable: ceded, mean: {ratio: 1.2}}}}"
    job.config(RISKS, NET, stress, "outcome: {factors: {gross: 30, ceded: 22, equity: 1}, loss: 13}")
    job.run("run")
    assert {row["name"]: row["loss"] for row in job.rows("attribute/outcome")} == pytest.approx(
        {"equity": 4, "cat": 8, "(unexplained)": 1}
    )
    assert [row["factor"] for row in job.rows("stress/sensitivities")] == ["equity", "cat"]
    assert "is a loss table" in job.refusal("stress", "stress.uncertainty={replications: 2}")


def test_a_new_table_is_one_step_of_change_and_the_calibration_in_diff(job, years):
    write_events(job, "larger.csv", 1.5)
    job.config(RISKS, NET, "categories: {insurance: [cat], market: [equity]}")
    job.write(
        "new.yaml",
        """
        extends: config.yaml
        risks: {tables: {cat: {data: larger.csv}}, copula: {correlation: [[1], [0.6, 1]]}}
        change: {from: config.yaml, steps: {cat: [risks.tables.cat], ties: [risks.copula]}}
        """,
    )
    scrs = [
        job.run("simulate", out="old")["scr"],
        job.run("simulate", "risks.tables.cat.data=larger.csv", out="middle")["scr"],
        job.run("simulate", config="new.yaml", out="new")["scr"],
    ]
    job.run("change", config="new.yaml")
    assert [row["scr"] for row in job.rows("change/steps")] == pytest.approx(scrs)
    assert job.rows("change/parts", step="cat", name="insurance")[0]["change"] > 0
    (job.folder / "events.csv").unlink()
    steps = {
        row["step"]: row["change"] for row in job.cli("diff", "old", "new", "--explain", "--json").json["waterfall"]
    }
    assert [steps["risk calibration"], steps["dependence"]] == pytest.approx(np.diff(scrs))


@pytest.mark.parametrize(
    "design", ["{points: 60}", "{type: risks, points: 60}", "{type: listed, percentiles: [0.9, 0.99]}"]
)
def test_a_regression_is_fitted_and_validated_on_whole_years_that_requests_name(job, years, design):
    proxy = f"proxy: {{method: ols, max_total_degree: 1, design: {design}, bounds: {{points: 40}}}}"
    job.config(RISKS, "model: {type: handoff, requests: asked, results: back}", proxy, "validate: {points: 20}")
    for _ in range(4):
        if (outcome := job.attempt("validate")).code != 3:
            break
        for path in (job.folder / "asked").iterdir():
            gross, ceded, equity, year = (csv_column(path, name) for name in ("gross", "ceded", "equity", "cat_year"))
            assert np.array([gross, ceded]) == pytest.approx(years[:, year.astype(int) - 1])
            job.csv(
                f"back/{path.name[8:]}",
                scenario=[row["scenario"] for row in read_csv(path)],
                loss=gross - ceded + 4 * equity,
            )
    assert outcome.code == 0, outcome.err
    job.run("bound")
    drawn = job.table("simulate/scenarios")
    assert job.table("bound/losses")["loss"] == pytest.approx(
        drawn["gross"] - drawn["ceded"] + 4 * drawn["equity"], abs=1e-6
    )


def test_a_black_box_is_learnt(job, years):
    job.write("model.py", BLACK_BOX)
    job.config(RISKS, NET)
    exact = job.run("simulate", out="all")
    job.config(RISKS, "model: {type: python, function: model.py:value}\nproxy: {method: learning}\nspend: {runs: 80}")
    learnt = job.run("target-exact")
    assert learnt["scr"] == pytest.approx(exact["scr"], rel=1e-3) and learnt["heavy_runs"] <= 80
    assert learnt["table_error"] == pytest.approx(exact["table_error"], rel=0.05)
    assert learnt["ci_upper"] >= 0.99 * exact["ci_upper"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("risks.tables.cat.years=null", "`year` needs `years`"),
        ("risks.tables.cat.years=100", "distinct years in 'Year', but `years` is 100"),
        ("risks.tables.cat.rank_by=Loss", "`rank_by` must be one of `columns`"),
        ("risks.tables.cat.columns.equity=Loss", "'equity' is used twice: it names a factor, and a column"),
        ("risks.factors.cat={dist: normal}", "'cat' is used twice: it names a factor, and a table"),
        ("risks.tables.flood={data: events.csv, columns: {gross: Loss}}", "'gross' is used twice"),
        ("risks.tables.cat.columns.loss=Loss", "'loss' is a column of the output"),
        ("categories={insurance: [gross]}", "'gross' is a column of a loss table, which is one risk. List 'cat'"),
        ("proxy={method: ols, max_total_degree: 2, design: {type: legendre}}", "nodes are not among"),
    ],
)
def test_bad_settings_are_refused(job, years, change, message):
    job.config(RISKS, NET)
    outcome = job.cli("check", "config.yaml", "--set", change)
    assert outcome.code == 2 and message in outcome.err


def test_empirical_honours_a_weight_column(job):
    values = np.arange(1.0, 201)
    job.csv("losses.csv", gross=values, weight=np.where(values > 100, 1, 9))
    job.config("risks: {factors: {gross: {dist: empirical, data: losses.csv}}}\nmodel: {type: formula, loss: gross}")
    assert job.run("simulate", "risks.scenarios=20000", "capital.level=0.95")["scr"] == pytest.approx(150, abs=3)


def test_empirical_points_to_tables_for_events(job, years):
    job.config("risks: {factors: {cat: {dist: empirical, data: events.csv, column: Loss}}}")
    (warning,) = job.cli("check", "config.yaml", "--json").json["warnings"]
    assert "'Year' looks like a year with several rows" in warning and "`risks.tables`" in warning


def test_empirical_points_to_tables_for_two_columns_of_one_file(job, years):
    job.csv("years.csv", Year=np.arange(YEARS), gross=years[0], ceded=years[1])
    job.config(
        "risks: {factors: {gross: {dist: empirical, data: years.csv}, ceded: {dist: empirical, data: years.csv}}}"
    )
    (warning,) = job.cli("check", "config.yaml", "--json").json["warnings"]
    assert "'gross' and 'ceded' are drawn apart" in warning and "`risks.tables`" in warning
    table = "risks: {scenarios: 4000, tables: {cat: {data: years.csv, columns: {gross: gross, ceded: ceded}}}}"
    job.config(table, "model: {type: formula, loss: gross - ceded}")
    assert job.run("simulate")["scr"] == pytest.approx(kth_largest(years[0] - years[1], 0.995))


def test_the_example_reaches_the_boards_page(job):
    summary = job.example("non-life").run("run", "risks.scenarios=10000", "attribute.reverse_stress=90")
    page = (job.out / "report.html").read_text(encoding="utf-8")
    assert not summary["warnings"] and "cat (gross)" in page and "finite length" in page
