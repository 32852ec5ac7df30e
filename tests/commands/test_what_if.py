import numpy as np
import pytest
from scipy import stats

from tests.capital.balance.brute import MODEL, RISKS, SHEET, position
from tests.support import TWO_NORMALS, csv_column

MOVES = {"a_up": {"a": 0.5}, "fund_gains": {"c": -1.0, "b": 0.2}}
WHAT_IF = "what_if: {a_up: {a: 0.5}, fund_gains: {c: -1, b: 20%}}"
REGRESSION = "proxy: {method: ols, max_total_degree: 3, design: {points: 200}, bounds: {points: 150}}"
FIGURES = ("own_funds", "scr", "solvency_ratio")


def rows_with_truth(job):
    scenarios, rows = job.table("simulate/scenarios"), job.rows("what-if/results")
    assert [row["name"] for row in rows] == list(MOVES)
    return [(row, position(scenarios, MOVES[row["name"]])) for row in rows]


def assert_covers(row, true):
    for name in FIGURES:
        assert row[f"{name}_lower"] - 1e-9 <= true[name] <= row[f"{name}_upper"] + 1e-9, name


def test_with_no_proxy_each_move_matches_brute_force(job):
    job.config(RISKS, MODEL, SHEET, WHAT_IF)
    assert job.run("what-if")["heavy_runs"] == 2 * 4001
    for row, true in rows_with_truth(job):
        assert row["basis"] == "exact"
        for name in (*FIGURES, "scr_before_tax"):
            assert row[name] == pytest.approx(true[name], rel=1e-10)
        for entity in job.rows("what-if/entities", name=row["name"]):
            assert entity["scr"] == pytest.approx(true["scrs"][entity["entity"]])
            assert entity["own_funds"] == pytest.approx(true["funds"][entity["entity"]])


def test_a_lognormal_holding_matches_its_closed_form(job):
    """After a fall there is less to lose, so the SCR falls with the holding."""
    risks = "risks: {scenarios: 20000, sampling: sobol, factors: {r: {dist: normal, mean: 0, sd: 0.2}}}"
    model = "model: {type: formula, loss: 1000 * (1 - exp(r))}"
    job.config(risks, model, "balance_sheet: {own_funds: 900, tax: {rate: 20%}}", "what_if: {down: {r: -0.25}}")
    (row,) = job.run("what-if")["moves"]
    scr = 0.8 * 1000 * np.exp(-0.25) * (1 - np.exp(0.2 * stats.norm.ppf(0.005)))
    assert row["own_funds"] == pytest.approx(900 - 1000 * (1 - np.exp(-0.25)))
    assert abs(row["scr"] - scr) < 3 * row["standard_error"] < 0.01 * scr


def test_a_stated_total_keeps_a_funds_gains_out(job):
    sheet = "balance_sheet: {own_funds: 100, entities: {p: [x], q: {components: y, ring_fenced: true}}}"
    model = "model: {type: formula, components: {x: 10 * a, y: 20 * b}}"
    job.config(RISKS, model, sheet, "what_if: {gain: {a: 1, b: -1}, loss: {a: 1, b: 1}}")
    assert [row["own_funds"] for row in job.run("what-if")["moves"]] == [90, 70]


def test_from_the_proxy_it_makes_no_heavy_run_and_its_bounds_hold(job):
    job.config(RISKS, MODEL, SHEET, REGRESSION, WHAT_IF)
    summary = job.run("what-if", "proxy.domain=[-6, 6]")
    assert summary["heavy_runs"] == job.manifest("what-if")["new_heavy_runs"] == 0
    assert not summary["warnings"]
    for row, true in rows_with_truth(job):
        assert row["basis"] == "proxy"
        assert_covers(row, true)


def test_a_move_beyond_the_proxy_is_warned_of_and_given_no_interval(job):
    job.config(RISKS, MODEL, SHEET, REGRESSION, "what_if: {far: {a: 3}, farther: {a: 6}}")
    summary = job.run("what-if")
    assert "far: the move leaves what the proxy has seen, in 66%" in summary["warnings"][0]
    assert "farther: the move leaves what the proxy has seen, in the moved base scenario" in summary["warnings"][1]
    for row in summary["moves"]:
        assert row["scr_upper"] is None
        assert row["proxy_error"].startswith("not known")


@pytest.mark.parametrize(
    ("proxy", "spend"), [(REGRESSION, "{runs: 700}"), ("proxy: {method: learning}", "{runs: 400, trips: 3}")]
)
def test_under_spend_heavy_runs_confirm_each_move(job, proxy, spend):
    job.config(RISKS, MODEL, SHEET, proxy, WHAT_IF, f"spend: {spend}")
    job.run("target-exact")
    job.run("what-if")
    for row, true in rows_with_truth(job):
        assert row["basis"] == "confirmed"
        assert_covers(row, true)
        assert row["scr"] == pytest.approx(true["scr"], rel=0.01)
    paid = sum(job.manifest(stage)["new_heavy_runs"] for stage in ("proxy-fit", "target-exact", "what-if"))
    assert paid <= int(spend[7:10])


def test_a_cap_with_no_room_says_that_nothing_is_confirmed(job):
    job.config(RISKS, MODEL, REGRESSION, WHAT_IF, "spend: {runs: 380}")
    summary = job.run("what-if")
    assert "`spend.runs` leaves too little" in summary["warnings"][0]
    row = summary["moves"][0]
    assert (row["basis"], row["own_funds"], row["own_funds_reason"]) == ("proxy", None, "no own funds are given")


@pytest.mark.parametrize(
    ("section", "message"),
    [
        ("{down: {A: 1}}", "what_if.down.A: is not a risk factor. Did you mean 'a'?"),
        ("{down: {a: much}}", "'much' is not a number"),
        ("{down: 3}", "should hold `key: value` lines"),
        ("{}", "names no move"),
    ],
)
def test_a_bad_move_is_refused_before_any_run(job, section, message):
    job.config(RISKS, MODEL, f"what_if: {section}")
    for command in ("check", "run"):
        assert message in job.refusal(command)
    assert not job.out.exists()


def test_moves_share_a_hand_offs_trips(job):
    handoff = "model: {type: handoff, requests: out_tray, results: in_tray, returns: own_funds}"
    given = "proxy: {method: given, loss: 10 * a + 2 * b, lower: 10 * a + 2 * b - 1, upper: 10 * a + 2 * b + 1}"
    job.config(TWO_NORMALS, handoff, given, "what_if: {up: {a: 1}, down: {a: -1}}", "spend: {runs: 200, trips: 2}")
    assert job.run("bound")["own_funds"] is None  # it makes no heavy run for them
    trips = 0
    while (outcome := job.attempt("run")).code == 3:
        trips += 1
        for each in job.folder.glob("out_tray/*.csv"):
            ids, a, b = (csv_column(each, name) for name in ("scenario", "a", "b"))
            job.csv(f"in_tray/{each.name}", scenario=ids.astype(np.int64), own_funds=90 - 10 * a - 2 * b - np.sin(a))
    assert outcome.code == 0, outcome.err
    assert trips <= 2
    assert outcome.json["heavy_runs"] <= 200
    assert outcome.json["own_funds"] == 90
    rows = job.rows("what-if/results")
    assert [row["basis"] for row in rows] == ["confirmed"] * 2
    assert [row["own_funds"] for row in rows] == pytest.approx([80 - np.sin(1), 100 + np.sin(1)])


def test_imported_results_and_bounds_do_not_move(job):
    a = np.linspace(-3, 3, 400)
    job.csv("scenarios.csv", a=a, result=10 * a, least=10 * a - 50, most=10 * a + 50)
    proxy = "proxy: {method: given, loss: 10 * a, lower: least, upper: most}"
    job.config("risks: {file: scenarios.csv}", proxy, "what_if: {up: {a: 1}}")
    summary = job.run("what-if")
    assert summary["moves"][0]["proxy_error"].startswith("not known")
    assert "leaves what the proxy has seen" in summary["warnings"][-1]
    assert "which no move can change" in job.refusal("what-if", "proxy.loss=result")
