"""The figures around the SCR: their proxy error, the runs that confirm them, and one number for one thing."""

import numpy as np
import openpyxl
import pytest
from scipy import stats

from capmodel.engine import overview
from capmodel.files.store.folder import RunFolder
from capmodel.proxies.saved import load_proxy
from capmodel.report.results.base import Result
from tests.support import TWO_NORMALS, kth_largest

STOP_LOSS = """
import numpy as np

def loss(f):
    parts = {"cat": f["storm"] - np.clip(f["storm"] - 60, 0, 200), "assets": -250 * np.expm1(0.15 * f["equity"])}
    return parts | {"stop_loss": -np.clip(sum(parts.values()) - 110, 0, 90)}
"""
STORMY = """
seed: 2
risks:
  scenarios: 4000
  factors: {storm: {dist: lognormal, mean: 20, sd: 35}, equity: {dist: normal, mean: 0, sd: 1}}
  base: {storm: 0}
model: {type: python, function: model.py:loss}
"""
PYTHON = "model: {type: python, function: model.py:loss}"
# The model is 20 a + 10 b + a², which this proxy bounds.
ROUGH = "proxy: {method: given, loss: 20 * a + 10 * b, lower: 20 * a + 10 * b, upper: 20 * a + 10 * b + 1.5 * a * a}"


def curved(job, *sections):
    job.write("model.py", "def loss(f):\n    return 20 * f['a'] + 10 * f['b'] + f['a'] ** 2")
    job.config(TWO_NORMALS, PYTHON, ROUGH, *sections)


def part(job, kind, name):
    (row,) = job.rows("attribute/capital", kind=kind, name=name)
    return row


def test_a_learnt_proxy_s_intervals_hold_a_layer_and_a_stop_loss_that_cannot_lose(job):
    job.write("model.py", STOP_LOSS)
    sheet = "balance_sheet: {entities: {risks: [cat, stop_loss], funds: [assets]}}"
    job.config(STORMY, sheet, "proxy: {method: learning}\nspend: {runs: 70}\nattribute: {reverse_stress: [170]}")
    (way, *_) = job.run("attribute")["reverse_stress"][0]["ways"]
    for kind, name, truth in (("factor", "storm", 60), ("component", "stop_loss", 0)):
        row = part(job, kind, name)
        assert row["standalone_lower"] <= truth <= row["standalone_upper"] < np.inf

    model = {}
    exec(STOP_LOSS, model)
    moves = {row["factor"]: row["value"] for row in job.rows("attribute/reverse_scenarios", way=1)}
    assert way["loss_lower"] - 1e-9 <= sum(model["loss"](moves).values()) <= way["loss_upper"] + 1e-9

    # An entity has one SCR, with one interval, in each table that gives it.
    exact = model["loss"](job.table("simulate/scenarios"))
    for entity in job.rows("attribute/entities"):
        (point,) = job.rows("attribute/percentiles", name=entity["entity"], level=0.995)
        assert (point["loss"], point["lower"], point["upper"]) == (
            entity["scr"],
            entity["scr_lower"],
            entity["scr_upper"],
        )
        assert part(job, "entity", entity["entity"])["standalone"] == entity["scr"]
    (point,), bound = job.rows("target-exact/percentiles", level=0.995), job.run("bound")
    assert [point["lower"], point["upper"]] == [bound["scr_lower"], bound["scr_upper"]]
    (point,) = job.rows("attribute/percentiles", name="funds", level=0.9)
    assert -np.inf < point["lower"] <= kth_largest(exact["assets"], 0.9) <= point["upper"] < np.inf


def test_a_split_at_a_stop_loss_s_level_allows_for_the_scenarios_that_the_proxy_scatters(job):
    job.write("model.py", STOP_LOSS)
    job.config(STORMY, "capital: {level: 0.99}\nproxy: {method: learning}\nspend: {runs: 130}")
    job.run("attribute")
    model = {}
    exec(STOP_LOSS, model)
    exact = model["loss"](job.table("simulate/scenarios"))
    atom = np.isclose(sum(exact.values()), 110)
    assert kth_largest(sum(exact.values()), 0.99) == pytest.approx(110)
    for name, values in exact.items():
        row = part(job, "component", name)
        assert row["shapley_lower"] < values[atom].mean() < row["shapley_upper"]
    assert sum(part(job, "component", name)["shapley"] for name in exact) == pytest.approx(job.run("bound")["scr"])


def test_a_way_that_the_model_refutes_is_left_out_with_its_chance(job):
    job.write("model.py", "def loss(f):\n    return 20 * f['a'] + f['b']")
    proxy = "proxy: {method: given, loss: 20 * abs(a) + b, lower: 20 * a + b, upper: 20 * abs(a) + b}"
    job.config(TWO_NORMALS, PYTHON, proxy, "attribute: {confirm: true, reverse_stress: [60]}")
    summary = job.run("attribute")
    (stress,) = summary["reverse_stress"]
    assert [way["loss"] for way in stress["ways"]] == [pytest.approx(60, rel=0.01)]
    assert stress["probability"] == pytest.approx(stats.norm.sf(60 / 401**0.5), rel=0.1)
    assert stress["ways"][0]["probability_upper"] < 1.2 * stress["probability"]
    assert "is left out, since the model loses only" in str(summary["warnings"])


def test_an_extrapolated_way_claims_no_error_and_is_warned_of_unless_it_is_remote(job):
    curved(job, "spend: {runs: 60}\nattribute: {reverse_stress: [100, 180], confirm: false}")
    summary = job.run("attribute", "proxy=null", "proxy={method: learning}", "risks.scenarios=400", "capital.level=0.9")
    for way in job.rows("attribute/reverse_stress"):
        assert (way["extrapolated"], way["loss_lower"], way["loss_upper"]) == (True, -np.inf, np.inf)
    (warning,) = (each for each in summary["warnings"] if "extrapolation" in each)
    assert "losing 100" in warning


def test_a_proxy_s_bounds_reach_every_figure_by_factor(job):
    curved(job, "categories: {all: [a, b]}")
    summary, scenarios = job.run("attribute"), job.table("simulate/scenarios")
    a = kth_largest(scenarios["a"], 0.995)
    row = part(job, "factor", "a")
    assert row["standalone"] == pytest.approx(20 * a) and "heavy_runs" not in summary
    assert row["standalone"] + 2 * row["standalone_error"] < 20 * a + a**2 < row["standalone_upper"]
    whole = 20 * scenarios["a"] + 10 * scenarios["b"] + scenarios["a"] ** 2
    for name, exact in (("a", 20 * scenarios["a"] + scenarios["a"] ** 2), ("all", whole)):
        (point,) = job.rows("attribute/percentiles", name=name, level=0.99)
        assert point["loss"] + 3 < kth_largest(exact, 0.99) < point["upper"] < point["loss"] + 15


def test_a_few_runs_settle_a_stand_alone_scr_and_move_a_reverse_scenario_onto_the_model(job):
    curved(job, "spend: {runs: 200}\nattribute: {confirm: true, reverse_stress: [80]}")
    summary, a = job.run("attribute"), kth_largest(job.table("simulate/scenarios")["a"], 0.995)
    assert summary["confirmed_standalones"] == ["a"] and summary["heavy_runs"] == 5
    (point,) = job.rows("attribute/percentiles", name="a", level=0.995)
    for figure in (part(job, "factor", "a")["standalone"], point["loss"], point["lower"], point["upper"]):
        assert figure == pytest.approx(20 * a + a**2)
    (way,) = summary["reverse_stress"][0]["ways"]
    moves = {row["factor"]: row["value"] for row in job.rows("attribute/reverse_scenarios")}
    assert way["basis"] == "confirmed"
    assert way["loss"] == pytest.approx(20 * moves["a"] + 10 * moves["b"] + moves["a"] ** 2) == pytest.approx(80, abs=3)
    assert job.run("attribute", "--force") == summary


def test_a_tail_that_the_proxy_missed_keeps_a_confirmed_interval_open(job):
    job.write("model.py", "def loss(f):\n    return 20 * abs(f['a']) + f['b']")
    proxy = "proxy: {method: given, loss: 20 * a + b, lower: 20 * a + b, upper: 20 * abs(a) + b}"
    job.config(TWO_NORMALS, PYTHON, proxy, "attribute: {confirm: true}")
    summary = job.run("attribute")
    assert not summary.get("confirmed_standalones") and "in doubt" in str(summary["warnings"])
    a, (point,) = job.table("simulate/scenarios")["a"], job.rows("attribute/percentiles", name="a", level=0.995)
    assert point["lower"] == pytest.approx(20 * kth_largest(a, 0.995))
    assert point["lower"] + 2 < 20 * kth_largest(abs(a), 0.995) <= point["upper"] + 0.1


@pytest.mark.parametrize(
    ("sections", "runs"),
    [
        ("spend: {runs: 200}", 3),  # left over by target-exact
        ("spend: {runs: 12}", 0),
        ("spend: {runs: 60}\nattribute: {confirm: true}", 3),
        ("spend: {runs: 200}\nattribute: {confirm: false}", 0),
        ("spend: {runs: 200, trips: 1}\nattribute: {confirm: true}", 0),
        ("spend: {runs: 200, trips: 3}\nattribute: {confirm: true, reverse_stress: [80]}", 4),
    ],
)
def test_confirming_stays_within_the_caps(job, sections, runs):
    curved(job, sections, "target_exact: {audit: 0}")
    summary = job.run("attribute")
    assert summary.get("heavy_runs", 0) == runs
    assert summary["heavy_runs_in_all_stages"] <= int(sections.split()[2].strip(",}"))


def test_a_regression_s_components_have_intervals_for_their_own_errors(job):
    job.write("model.py", "def loss(f):\n    return {'plain': 20 * f['a'], 'kinked': 30 * (f['b'] > 0) * f['b']}")
    job.config(TWO_NORMALS, PYTHON, "proxy: {method: ols}\ntarget_exact: {budget: 20}")
    job.run("attribute")
    plain, kinked = (part(job, "component", name) for name in ("plain", "kinked"))
    truth = 30 * kth_largest(job.table("simulate/scenarios")["b"], 0.995)
    assert kinked["standalone_lower"] < truth < kinked["standalone_upper"] < np.inf
    widths = [(row["standalone_upper"] - row["standalone_lower"]) / row["standalone_error"] for row in (plain, kinked)]
    assert widths[0] < 6 < widths[1]


def test_a_ring_fenced_fund_s_surplus_takes_its_loss_before_the_group_s_own_funds_do(job):
    job.config(
        TWO_NORMALS,
        "model: {type: formula, components: {main: 20 * a, fund: 40 * b}}",
        """
        balance_sheet:
          entities:
            main: {components: [main], own_funds: 60}
            fund: {components: [fund], own_funds: 300, ring_fenced: true}
        """,
    )
    (stress,) = job.run("attribute")["reverse_stress"]
    # Own funds are gone if `main` alone loses what the group counts, or if both together lose all 360.
    chance = stats.norm.sf(stress["amount"] / 20) + stats.norm.sf(360 / np.hypot(20, 40))
    assert stress["probability"] == pytest.approx(chance, rel=0.1, abs=0) and len(stress["ways"]) == 2


@pytest.mark.parametrize("seed", [1, 2])
def test_under_a_t_copula_each_peril_has_its_own_way(job, seed):
    job.config(
        f"""
        seed: {seed}
        risks:
          scenarios: 2000
          factors:
            storm: {{dist: lognormal, mean: 20, sd: 35}}
            quake: {{dist: lognormal, mean: 6, sd: 25}}
            other: {{dist: normal, mean: 0, sd: 70}}
          copula: {{type: t, dof: 6}}
          base: {{storm: 0, quake: 0}}
        model: {{type: formula, loss: storm + quake + other}}
        attribute: {{reverse_stress: [700]}}
        """
    )
    (stress,) = job.run("attribute")["reverse_stress"]
    shares = {way["drivers"].split()[0]: way["probability"] / stress["probability"] for way in stress["ways"]}
    assert shares == {"storm": pytest.approx(0.58, abs=0.06), "quake": pytest.approx(0.42, abs=0.06)}


def test_a_linear_loss_has_one_way_under_a_t_copula(job):
    job.config(TWO_NORMALS + "  copula: {type: t, dof: 4}", "model: {type: formula, loss: a + b}")
    assert len(job.run("attribute", "attribute.reverse_stress=5")["reverse_stress"][0]["ways"]) == 1


def test_the_total_s_percentiles_say_that_they_hold_an_added_scr(job):
    sheet = "balance_sheet: {entities: {main: [main], apart: {components: [apart], diversify: false}}}"
    job.config(TWO_NORMALS, "model: {type: formula, components: {main: 20 * a, apart: 40 * b}}", sheet)
    job.run("run")
    means = {row["name"]: row for row in job.rows("attribute/percentiles", statistic="mean")}
    added = 40 * kth_largest(job.table("simulate/scenarios")["b"], 0.995)
    assert (means["loss"]["added_scr"], means["main"]["added_scr"]) == (pytest.approx(added), 0)
    assert means["loss"]["loss"] - added == pytest.approx(means["main"]["loss"])
    assert f"holds an added SCR of {added:.1f}" in (job.out / "report.html").read_text()


def test_the_hierarchy_ends_on_the_headline_s_interval_and_prints_one_kind_of_error(job):
    curved(job, "categories: {all: [a, b]}\nbalance_sheet: {charges: {other: 9}, tax: {rate: 0.2}}")
    headline = job.run("run")
    (total,) = job.rows("attribute/categories", name="(SCR after tax)")
    assert [total[f"standalone{end}"] for end in ("", "_lower", "_upper")] == pytest.approx(
        [headline[key] for key in ("scr", "ci_lower", "ci_upper")]
    )
    printed = job.cli("attribute", "config.yaml", "--out", "out", "--jobs", 1).out
    assert "(SCR after tax)" in printed and "±" not in printed.partition("Categories")[2]


def test_the_workbook_opens_on_the_headline_in_words(job):
    job.config(TWO_NORMALS, "model: {type: formula, loss: 20 * a}\nunit: EUR m\nbalance_sheet: {own_funds: 100}")
    summary = job.run("attribute") | job.run("simulate")
    assert job.cli("report", "out", "--xlsx").code == 0
    _, scr, funds, ratio = openpyxl.load_workbook(job.out / "report.xlsx").active
    figures = [pytest.approx(summary[key]) for key in ("scr", "ci_lower", "ci_upper")]
    assert [cell.value for cell in scr] == ["Solvency Capital Requirement", *figures, "EUR m"]
    assert [(row[0].value, row[1].value, row[1].number_format) for row in (funds, ratio)] == [
        ("Own funds", 100, "#,##0.00"),
        ("Solvency ratio", pytest.approx(100 / summary["scr"]), "0.0%"),
    ]


def test_a_warning_that_two_stages_give_is_said_once(monkeypatch):
    monkeypatch.setattr(overview, "stored_records", lambda *_: {})
    monkeypatch.setattr(overview, "table_warnings", lambda _: [])
    whole = overview.Overview(None, {"first": Result(warnings=["a"]), "second": Result(warnings=["a", "b"])})
    assert (whole.warnings, whole.bare_warnings) == (["first: a", "second: b"], ["a", "b"])


def test_explain_has_a_learnt_proxy_s_error_in_the_middle_of_the_distribution_too(job):
    job.write("model.py", "import numpy as np\ndef loss(f):\n    return 20 * f['a'] + 5 * np.sin(3 * f['a'] * f['b'])")
    job.config(TWO_NORMALS, PYTHON, "proxy: {method: learning}\nspend: {runs: 35, trips: 1}\ncapital: {level: 0.6}")
    job.run("target-exact", out="old")
    job.run("target-exact", "seed=2", "capital.level=0.7", out="new")
    proxy = load_proxy(RunFolder(job.folder / "old"))
    bounds = proxy.estimate(job.table("simulate/scenarios", out="new"))
    steps = {row["step"]: row for row in job.cli("diff", "old", "new", "--explain", "--json").json["waterfall"]}
    width = kth_largest(bounds.upper, 0.6) - kth_largest(bounds.lower, 0.6)
    assert steps["sampling"]["upper"] - steps["sampling"]["lower"] >= width > 1
