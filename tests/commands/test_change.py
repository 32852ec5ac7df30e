"""`change` and `history`, against each step's SCR by brute force."""

import json

import numpy as np
import pytest

import capmodel
from tests.support import TWO_NORMALS, csv_column, kth_largest, read_csv

MODEL = """
import numpy as np
def value(f, volume, strike):
    with open("calls.txt", "a") as calls:
        calls.write("x" * len(f["a"]))
    return {"shares": 60 * volume - 10 * volume * f["a"], "option": 20 - 4 * np.logaddexp(f["b"], strike)}
"""
PYTHON = "model: {type: python, function: model.py:value, returns: own_funds, parameters: {volume: 1, strike: 0}}"
NEW = """
extends: old.yaml
model: {parameters: {volume: 1.2, strike: 0.5}}
risks: {factors: {b: {sd: 1.5}}}
change:
  from: old.yaml
  steps:
    new business: [model.parameters.volume]
    calibration: [risks.factors]
"""
# The volume, the strike and b's standard deviation after each row.
ROWS = {"opening": (1, 0, 1), "new business": (1.2, 0, 1), "calibration": (1.2, 0, 1.5), "other": (1.2, 0.5, 1.5)}
STEPWISE = "proxy: {method: stepwise, max_total_degree: 4, design: {points: 60}, bounds: {points: 30}}"


def quarters(job, *parts, new=NEW):
    job.write("model.py", MODEL)
    job.config(TWO_NORMALS, *parts).rename(job.folder / "old.yaml")
    job.config(new)


def brute_force(job):
    drawn = job.table("steps/01/simulate/scenarios")
    a, b = drawn["a"], drawn["b"]
    losses = [10 * v * a + 4 * (np.logaddexp(sd * b, k) - np.logaddexp(0, k)) for v, k, sd in ROWS.values()]
    return np.array([kth_largest(each, 0.995) for each in losses])


def calls(job):
    return (job.folder / "calls.txt").stat().st_size


@pytest.mark.parametrize("proxy", ["", STEPWISE, "proxy: {method: learning}\nspend: {runs: 300}"])
def test_steps_match_brute_force_and_add_up(job, proxy):
    quarters(job, PYTHON, proxy)
    summary = job.run("change")
    steps, truth = job.table("change/steps"), brute_force(job)
    assert steps["step"].tolist() == list(ROWS)
    np.testing.assert_allclose(steps["scr"], truth, rtol=1e-3 if "learning" in proxy else 1e-9)
    assert ((steps["lower"][1:] - 1e-9 <= np.diff(truth)) & (np.diff(truth) <= steps["upper"][1:] + 1e-9)).all()
    own_funds = [60 * v + 20 - 4 * np.logaddexp(0, k) for v, k, _ in ROWS.values()]
    np.testing.assert_allclose(steps["own_funds"], own_funds)
    np.testing.assert_allclose(steps["solvency_ratio"], own_funds / steps["scr"])
    for figure, change in (
        ("scr", "change"),
        ("own_funds", "own_funds_change"),
        ("solvency_ratio", "solvency_ratio_change"),
    ):
        assert steps[figure][0] + steps[change].sum() == pytest.approx(steps[figure][-1])
    assert summary["heavy_runs"] == steps["heavy_runs"].sum() == calls(job)
    assert steps["keys"][-1] == "model.parameters.strike"
    if "learning" in proxy:
        assert calls(job) <= 300
    if proxy == STEPWISE:  # the fitting points of the step before serve again
        assert job.manifest("proxy-fit", "out/steps/02")["new_heavy_runs"] == 0
    paid = calls(job)
    assert job.run("change")["closing_scr"] == summary["closing_scr"]
    assert calls(job) == paid


def test_the_sampling_error_of_a_step_is_that_over_seeds(job):
    new = "extends: old.yaml\nmodel: {loss: a + 0.3 * b}\nchange: {from: old.yaml, steps: {model: model.loss}}"
    quarters(job, "model: {type: formula, loss: a}", new=new)
    stated = job.run("change")["steps"][1]["standard_error"]
    a, b = np.random.default_rng(0).standard_normal((2, 300, 4000))
    changes = np.sort(a + 0.3 * b)[:, -20] - np.sort(a)[:, -20]
    assert 0.5 < stated / changes.std() < 2


def test_entities_and_categories_are_explained_and_the_report_shows_it(job):
    sheet = "balance_sheet: {entities: {one: {components: [shares]}, two: {components: [option]}}}"
    quarters(job, PYTHON, sheet, "categories: {market: [a], life: [b]}")
    job.run("run")
    job.run("change")
    steps = job.table("change/steps")
    moved = {row["name"]: row["change"] for row in job.rows("change/parts", step="new business", figure="scr")}
    assert moved == pytest.approx({"one": 2 * kth_largest(job.table("simulate/scenarios")["a"], 0.995), "two": 0})
    for name, change in zip(steps["step"], steps["change"], strict=True):
        shares = job.rows("change/parts", step=name, kind="category")
        assert sum(row["change"] for row in shares) == pytest.approx(change, abs=1e-9)
    assert json.loads((job.out / "summary.json").read_text())["scr"] == steps["scr"][-1]
    assert "new business" in (job.out / "report.html").read_text()


def test_the_earlier_run_opens_it_unless_an_input_was_overwritten(job):
    job.write("table.txt", "1")
    quarters(job, PYTHON.replace("returns", "inputs: table.txt, returns"))
    earlier = job.run("simulate", config="old.yaml", out="runs/old")
    opening = job.run("change")["steps"][0]
    assert (opening["scr"], opening["heavy_runs"]) == (earlier["scr"], 0)
    job.write("table.txt", "2")
    message = job.refusal("change")
    assert "table.txt" in message
    assert "has been overwritten since" in message


def test_a_named_run_needs_no_proxy_and_its_results_are_not_paid_for_again(job):
    new = "extends: old.yaml\nbalance_sheet: {tax: {rate: 25%}}\nchange: {from: old.yaml, run: last}"
    quarters(job, PYTHON, new=new)
    earlier, paid = job.run("simulate", config="old.yaml", out="last"), calls(job)
    assert job.run("change")["closing_scr"] == pytest.approx(0.75 * earlier["scr"])
    assert calls(job) == paid


@pytest.mark.parametrize(
    ("stage", "earlier", "comparable"),
    [
        ("simulate", "{x: [a], y: [b]}", False),
        ("attribute", "{x: [b], y: [a]}", False),
        ("attribute", "{x: a, y: b}", True),
    ],
)
def test_a_step_is_not_charged_with_a_split_that_the_opening_lacks(job, stage, earlier, comparable):
    new = "extends: old.yaml\ncategories: {x: [a], y: [b]}\nbalance_sheet: {own_funds: 9}\nchange: {from: old.yaml}"
    quarters(job, "model: {type: formula, loss: 3 * a + b}", f"categories: {earlier}", new=new)
    job.run(stage, config="old.yaml", out="runs/old")
    warnings = job.run("change")["warnings"]
    (row,) = job.rows("change/parts", step="other", name="x")
    assert (row["change"] == pytest.approx(0, abs=1e-9)) == comparable == (not warnings)
    assert comparable or row["change"] is None or np.isnan(row["change"])


def test_by_hand_all_steps_go_out_together_labelled(job):
    handoff = "model: {type: handoff, requests: out_tray, results: in_tray, version: 1}"
    new = NEW.replace("{parameters: {volume: 1.2, strike: 0.5}}", "{version: 2}").replace(
        "parameters.volume", "version"
    )
    quarters(job, handoff, "proxy: {method: learning}\nspend: {runs: 240, trips: 2}", new=new)
    volumes = {"opening": 1, "new business": 2, "calibration": 2}
    for _ in range(2):
        assert job.attempt("change").code == 3
        assert {row["step"] for row in read_csv(job.out / "waiting.csv")} == set(volumes)
        for request in job.folder.glob("out_tray/*.csv"):
            volume, ids = volumes[read_csv(request)[0]["step"]], csv_column(request, "scenario").astype(np.int64)
            job.csv(f"in_tray/{request.name}", scenario=ids, loss=volume * csv_column(request, "a"))
    outcome = job.attempt("change")
    assert outcome.code == 0, outcome.err
    assert "not requested" not in outcome.err
    scr = kth_largest(job.table("steps/01/simulate/scenarios")["a"], 0.995)
    np.testing.assert_allclose(job.table("change/steps")["scr"], [scr, 2 * scr, 2 * scr], rtol=1e-3)


def test_a_roll_forwards_moves_and_volumes_are_steps(job):
    a, b = np.random.default_rng(0).uniform(-6, 6, (2, 60))
    job.csv("points.csv", a=a, b=b, loss=a + a * b)
    new = """
    extends: old.yaml
    roll_forward: {run: last, moves: {b: {shift: 0.5}}, volumes: {loss: 2}}
    change: {from: old.yaml, steps: {market: roll_forward.moves, volume: roll_forward.volumes}}
    """
    quarters(job, "proxy: {method: ols, max_total_degree: 2, data: points.csv}", new=new)
    job.run("bound", config="old.yaml", out="last")
    job.run("change")
    drawn = job.table("simulate/scenarios", "last")
    truth = [kth_largest(v * drawn["a"] * (1 + drawn["b"] + s), 0.995) for s, v in ((0, 1), (0.5, 1), (0.5, 2))]
    np.testing.assert_allclose(job.table("change/steps")["scr"], truth)


def test_nested_models_are_explained_too(job):
    job.write("old.yaml", "model: {type: put, strike: 100}\nmlmc: {budget: 1e5}")
    job.config("extends: old.yaml\nmodel: {strike: 200}\nchange: {from: old.yaml, steps: {strike: model.strike}}")
    step = job.run("change")["steps"][1]
    assert step["lower"] < 57.349052 - 17.698521 < step["upper"]


@pytest.mark.parametrize(
    ("steps", "words"),
    [
        ("{x: [risks.factors.a]}", "change.steps.x: `risks.factors.a` did not change"),
        ("{x: [risks.factors], y: [risks.factors.b.sd]}", "overlaps `risks.factors`, in the step 'x'"),
        ("{x: [risks.factors], y: [risks.factors]}", "is also in the step 'x'"),
        ("{x: [model.parameters.volum]}", "Did you mean 'model.parameters.volume'?"),
        ("{other: [risks.factors]}", "cannot name a step"),
    ],
)
def test_bad_steps_are_refused_before_any_run(job, steps, words):
    quarters(job, PYTHON)
    for command in ("check", "change"):
        assert words in job.refusal(command, f"change.steps={steps}")
    assert not (job.folder / "calls.txt").exists()


@pytest.mark.parametrize(
    ("change", "words"), [("unit=GBP m", "is in GBP and this config in GBP m"), ("change.from=config.yaml", "itself")]
)
def test_quarters_that_cannot_be_compared_are_refused(job, change, words):
    quarters(job, PYTHON, "unit: GBP")
    assert words in job.refusal("change", change)


def test_history_orders_runs_by_date(job):
    job.config(TWO_NORMALS, "model: {type: formula, loss: a}\nbalance_sheet: {own_funds: 5}\nname: <b>")
    scrs = {
        date: job.run("simulate", f"valuation_date={date}", f"model.loss={size} * a", out=f"runs/{size}")["scr"]
        for size, date in ((1, "2026-12-31"), (2, "2026-03-31"), (3, "2026-06-30"))
    }
    outcome = job.cli("history", "runs", "--out", "past", "--json")
    assert [(row["valuation_date"], row["scr"]) for row in outcome.json["runs"]] == sorted(scrs.items())
    assert capmodel.history(job.folder / "runs/2", job.folder / "runs/1")["runs"][1]["scr"] == scrs["2026-12-31"]
    table = job.table("history", "past")
    np.testing.assert_allclose(table["solvency_ratio"], 5 / table["scr"])
    assert "<b>" not in (job.folder / "past" / "history.html").read_text()
    assert "not a run folder" in job.cli("history", "runs/1", "nowhere").err


RESTATED = """
extends: old.yaml
unit: m
balance_sheet: {tax: {limit: 1}, charges: {op: {amount: 20, correlation: 0}}, own_funds: 90, mcr: {linear: 1}}
change:
  from: old.yaml
  steps:
    tax: [balance_sheet.tax]
    charge: [balance_sheet.charges]
    label: [unit]
"""


def test_a_step_that_can_change_no_loss_is_worked_out_on_the_losses_before_it(job):
    sheet = "balance_sheet: {tax: {rate: 25%, limit: 4}}\ncategories: {all: [a, b]}"
    quarters(job, PYTHON, "proxy: {method: learning}\nspend: {runs: 40, trips: 1}", sheet, new=RESTATED)
    earlier, paid = job.run("attribute", config="old.yaml", out="runs/old"), calls(job)
    opening, tax, charge, label, other = job.run("change")["steps"]
    assert calls(job) == paid
    assert not list(job.out.glob("steps/*/*/manifest.json"))
    assert [tax[key] for key in ("change", "lower", "upper", "standard_error", "heavy_runs")] == [3, 3, 3, 0, 0]
    modelled = np.array([opening[key] + 4 for key in ("scr", "scr_upper", "scr_lower")])
    assert modelled[2] < modelled[0] == earlier["scr_before_tax"]
    assert [charge[key] for key in ("change", "lower", "upper")] == pytest.approx(np.hypot(modelled, 20) - modelled)
    assert label["change"] == label["upper"] == other["change"] == 0
    assert (other["own_funds"], other["mcr_ratio"]) == pytest.approx((90, 4 * 90 / other["scr"]))
    for step in (tax, charge):
        shares = job.rows("change/parts", step=step["step"], kind="category")
        assert sum(row["change"] for row in shares) == pytest.approx(step["change"])


def test_restated_steps_and_run_ones_mix_and_end_at_the_runs_own_position(job):
    old = "balance_sheet: {entities: {one: [shares], two: {components: [option], ring_fenced: true}}}"
    new = """
    extends: old.yaml
    model: {parameters: {volume: 1.2}}
    validate: {points: 20, gate: []}
    balance_sheet: {true_up: true, tiers: {tier_2: 40}, entities: {two: {own_funds: 30, add_on: 2}}}
    change:
      from: old.yaml
      steps: {fund: balance_sheet.entities.two, volume: model.parameters, true-up: balance_sheet.true_up}
    """
    quarters(job, PYTHON, "proxy: {method: ols, max_total_degree: 2, design: {points: 30}}", old, new=new)
    _, fund, volume, true_up, other = job.run("change")["steps"]
    summary = job.run("run", out="whole")
    assert [each["heavy_runs"] > 0 for each in (fund, volume, true_up, other)] == [False, True, False, False]
    assert true_up["change"] == pytest.approx(summary["true_up"])
    for name in ("scr", "own_funds", "eligible_own_funds", "solvency_ratio"):
        assert other[name] == pytest.approx(summary[name])
    assert job.rows("change/parts", step="fund", name="two", figure="scr")[0]["change"] == pytest.approx(2)


def test_a_step_that_lacks_a_risk_goes_without_the_region_that_reads_it(job):
    new = """
    extends: old.yaml
    risks: {factors: {c: {dist: normal}}}
    model: {loss: a + b + c}
    proxy: {watch: {far: c > 2, near: a > 2}}
    change: {from: old.yaml, steps: {new risk: [risks.factors, model.loss]}}
    """
    quarters(
        job, "model: {type: formula, loss: a + b}", "proxy: {method: learning}\nspend: {runs: 160, trips: 1}", new=new
    )
    job.run("change")
    watched = [list(job.manifest("proxy-fit", f"out/steps/0{at}")["config"]["proxy"]["watch"]) for at in range(2)]
    assert watched == [["near"], ["far", "near"]]
    assert "proxy.watch.far" in job.refusal("change", "proxy.watch.far=d > 2")


def test_a_name_with_a_dot_in_it_hides_neither_the_earlier_run_nor_a_step(job):
    config = """
    name: firm
    risks: {{scenarios: 2000, factors: {{a: {{dist: normal, median: 0, percentiles: {{{tail}}}}}}}}}
    model: {{type: formula, components: {{x: {size} * a}}}}
    balance_sheet: {{entities: {{A.G.: {{components: [x], own_funds: {funds}}}}}}}
    """
    job.write("old.yaml", config.format(tail="0.5%: -1", size=1, funds=5))
    opening = job.run("run", config="old.yaml", out="old")["scr"]
    steps = "change: {from: old.yaml, run: old, steps: {size: [model], tail: [risks.factors.a.percentiles]}}"
    job.config(config.format(tail="99.5%: 3", size=2, funds=7), steps)
    found = job.run("change")["steps"]
    assert [each["scr"] / opening for each in found] == pytest.approx([1, 2, 6, 6])
    assert [each["own_funds"] for each in found] == [5, 5, 5, 7]
    assert job.run("simulate", "risks.factors.a.percentiles.99.5%=6")["scr"] == pytest.approx(12 * opening)


def test_an_estimate_of_the_bill_is_not_missed_once_the_config_has_moved_on(job):
    job.config(TWO_NORMALS, "model: {type: formula, loss: a}")
    job.run("run", "--plan")
    job.run("run", "seed=2")
    assert job.cli("history", "out", "--json").json["warnings"] == []
    assert "left out" not in (job.out / "report.html").read_text()
