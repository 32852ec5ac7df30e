"""simulate, proxy-fit, bound, target-exact and attribute, as a user runs them."""

import json
import shutil

import numpy as np
import pytest
from scipy import stats
from scipy.stats.mstats import hdquantiles

from tests.support import CASES, TWO_NORMALS, kth_largest, parquet_bytes, public_data

WAVY = """
model: {type: formula, loss: 2 * a + b + 0.2 * sin(9 * b)}
proxy: {method: given, loss: 2 * a + b, lower: 2 * a + b - 0.2, upper: 2 * a + b + 0.2}
"""


def wavy_losses(job):
    scenarios = job.table("simulate/scenarios")
    return 2 * scenarios["a"] + scenarios["b"] + 0.2 * np.sin(9 * scenarios["b"])


def test_fifteen_scenarios_are_the_papers(job):
    shutil.copytree(CASES / "fifteen-scenarios", job.folder, dirs_exist_ok=True)
    found = job.run("run", "target_exact.strategy=one-shot")
    bound = found["stages"]["bound"]
    assert (bound["scr_lower"], bound["scr_upper"], found["scr"]) == pytest.approx((5.5616, 10.5616, 6.23157), abs=3e-5)
    assert job.table("target-exact/valued")["scenario"].tolist() == [1, 3, 8, 14]
    assert found == json.loads((job.out / "summary.json").read_text())


def test_fat_tail_needs_at_most_six_tenths_of_the_one_shot_runs(job):
    found = job.example("fat-tail").run("target-exact")
    assert found["exact"]
    assert found["scr"] == kth_largest(-job.table("simulate/scenarios")["gain"], 0.995)
    assert found["scr"] == pytest.approx(4465.22, abs=3 * found["standard_error"])
    assert 900 <= found["one_shot_runs"] <= 1000
    assert found["heavy_runs"] <= 0.6 * found["one_shot_runs"]


def test_the_papers_million_scenarios_are_all_within_their_certified_bounds(job):
    found = job.example("matching-paper").run("target-exact")
    job.run("simulate", "proxy=null", out="full")
    exact, bounds = job.table("simulate/losses", "full")["loss"], job.table("bound/losses")
    assert len(exact) == 1_000_000
    assert ((bounds["lower"] <= exact) & (exact <= bounds["upper"])).all()
    assert (found["exact"], found["scr"]) == (True, kth_largest(exact, 0.995))
    assert found["scr"] == pytest.approx(9.40, abs=0.07)
    assert found["one_shot_runs"] < 20
    assert found["es_lower"] <= np.sort(exact)[-5000:].mean() <= found["es_upper"]
    for row in job.rows("bound/percentiles")[::10]:
        assert row["lower"] <= kth_largest(exact, row["level"]) <= row["upper"]


def test_four_points_give_the_reference_interval_and_its_attribution(job):
    changes = ("proxy.refine=null", "risks.scenarios=1e5", "bound.method=first-order", "target_exact.budget=0")
    found = job.example("matching-paper").run("bound", *changes)
    width = found["scr_upper"] - found["scr_lower"]
    assert width / 2 == pytest.approx(0.86, rel=0.1)
    job.run("attribute", *changes)
    for name in ("errors", "errors_by_asset", "errors_by_year"):
        table = job.table(f"attribute/{name}")
        assert (table["share"].sum(), table["width"].sum()) == pytest.approx((1, width))
    # The last bond is wholly assigned, so an error in its price cancels.
    assert job.rows("attribute/errors", proxy="c[bond_5]")[0]["share"] == 0


def test_the_scrs_sensitivities_are_its_finite_differences(job):
    changes = ("proxy=null", "risks.scenarios=3000")
    scr = job.example("matching-paper").run("attribute", *changes)["scr"]
    bumps = [
        ("assets", "40.0", "40.00001", {"input": "value", "asset": "bond_1"}),
        ("cashflows", "3,2,60.0", "3,2,60.00001", {"input": "cashflow", "asset": "bond_3", "year": "2"}),
        ("liabilities", "57.6", "57.60001", {"input": "liability", "year": "2"}),
    ]
    for name, old, new, key in bumps:
        job.write("bumped.csv", (job.folder / f"{name}.csv").read_text().replace(old, new))
        moved = job.run("simulate", *changes, f"model.{name}=bumped.csv", out="bumped")["scr"]
        assert job.rows("attribute/sensitivities", **key)[0]["scr"] == pytest.approx((moved - scr) / 1e-5, abs=1e-5)
    test = job.table("attribute/shortfall")
    assert test["binding"].tolist() == (test["dual"] > 0).tolist() == [True, False, True, True, True]
    assert job.table("attribute/portfolio")["assigned_value"].sum() == pytest.approx(171.136833)


def test_infeasible_scenarios_rank_worst_and_are_counted(job):
    changes = ("proxy=null", "risks.scenarios=2000", "model.liability_shocks={yield_1: 3}")
    found = job.example("matching-paper").run("run", *changes)
    assert (
        found["stages"]["simulate"]["infeasible_scenarios"]
        == np.isposinf(job.table("simulate/losses")["loss"]).sum()
        > 10
    )
    assert (found["scr"], "infinite" in found["scr_reason"]) == (None, True)
    assert job.run("simulate", *changes, "model.injection_penalty=20%")["scr"] > 0


@pytest.mark.parametrize("proxy", ["{method: screen, anchors: 60}", "{method: chebyshev, points: 7, domain: [-4, 4]}"])
def test_the_large_book_by_proxy_equals_full_revaluation(job, proxy):
    found = job.example("matching-book").run(
        "target-exact", "risks.scenarios=3000", f"proxy={proxy}", "target_exact.batch=10"
    )
    full = job.run("simulate", "risks.scenarios=3000", "proxy=null", out="full")
    assert full["base_own_funds"] == pytest.approx(2377.087777, abs=1e-6)
    assert (found["exact"], found["scr"]) == (True, full["scr"])
    assert found["heavy_runs"] < 150


def test_the_matching_model_on_eiopas_curve(job):
    workbook = public_data("curves/EIOPA_RFR_20251231_Term_Structures.xlsx")
    changes = ("proxy=null", "risks.scenarios=500")
    found = job.example("matching-paper").run("attribute", *changes, f"model.curve={{file: {workbook}, country: Euro}}")
    test = job.table("attribute/shortfall")
    assert test["cumulative_surplus"][0] == pytest.approx((test["asset_cashflow"][0] - 67.2) / 1.02076)
    assert found["scr"] > 0


def test_harrell_davis_and_the_standard_error_state_what_remains(job):
    job.config(TWO_NORMALS, WAVY)
    changes = ("risks.scenarios=5e4", "capital.estimator=harrell-davis", "target_exact.standard_error=true")
    found, full = job.run("target-exact", *changes), job.run("simulate", *changes, "proxy=null", out="full")
    assert full["scr"] == pytest.approx(hdquantiles(wavy_losses(job), [0.995])[0])
    assert found["scr_lower"] <= full["scr"] <= found["scr_upper"] < found["scr_lower"] + 0.4 * 0.001
    assert (found["exact"], found["standard_error_basis"]) == (False, "exact")
    assert 0 < found["weight_left"] <= 0.001
    assert found["standard_error"] == pytest.approx(full["standard_error"], rel=0.001)


def test_a_custom_estimator_with_a_negative_weight(job):
    job.config(TWO_NORMALS, WAVY, "capital: {estimator: custom, weights: {20: 1.5, 40: -0.5}}")
    found, ordered = job.run("target-exact"), np.sort(wavy_losses(job))[::-1]
    assert found["exact"]
    assert found["scr"] == pytest.approx(1.5 * ordered[19] - 0.5 * ordered[39])


def test_a_violated_bound_is_exit_1_with_the_prudence_that_covers_it(job):
    job.config(TWO_NORMALS, WAVY.replace("b - 0.2", "b - 0.1").replace("b + 0.2}", "b + 0.1}"))
    found = job.run("target-exact", code=1)
    assert not found["exact"]
    assert 1.9 < found["prudence_needed"] <= 2.001
    assert job.run("run", code=1)["failures"]
    assert job.run("target-exact", "bound.prudence=2.001")["scr"] == kth_largest(wavy_losses(job), 0.995)


def test_the_audit_catches_a_bound_that_fails_away_from_the_scr(job):
    job.config(
        TWO_NORMALS,
        "model: {type: formula, loss: a - (a < 1)}\nproxy: {method: given, loss: a, lower: a - 0.01, upper: a + 0.01}",
    )
    assert job.run("target-exact", "target_exact.audit=0")["exact"]
    assert not job.run("target-exact", code=1)["exact"]


def test_a_spent_budget_narrows_the_interval_and_nothing_is_paid_for_twice(job):
    job.config(TWO_NORMALS, WAVY, "target_exact: {batch: 5, audit: 0}")
    plan = job.run("target-exact", "risks.scenarios=5e4", "--plan")
    assert not (job.out / "ledger").exists()
    short = job.run("target-exact", "risks.scenarios=5e4", "target_exact.budget=60")
    whole = job.run("target-exact", "risks.scenarios=5e4")
    assert (short["exact"], short["heavy_runs"], whole["exact"]) == (False, 60, True)
    assert plan["scr_lower"] < short["scr_lower"] <= whole["scr"] <= short["scr_upper"] < plan["scr_upper"]
    assert (
        job.manifest("target-exact")["new_heavy_runs"] == whole["heavy_runs"] - 60 <= short["runs_still_needed_at_most"]
    )
    assert whole["heavy_runs"] == pytest.approx(plan["expected_runs"], rel=0.2)
    assert whole["heavy_runs"] == pytest.approx(60 + short["runs_still_needed"], rel=0.2)


def test_imported_scenarios_keep_their_ids_and_weights(job):
    rng = np.random.default_rng(0)
    a, b, counts = *rng.normal(size=(2, 300)), rng.integers(1, 4, 300)
    job.csv("scenarios.csv", scenario=[f"s{300 - at}" for at in range(300)], a=a, b=b, weight=counts)
    job.config("risks: {file: scenarios.csv}\ncapital: {level: 0.9}", WAVY)
    assert job.run("run")["scr"] == kth_largest(np.repeat(wavy_losses(job), 10 * counts), 0.9)
    assert job.table("bound/losses")["scenario"][0] == "s300"
    assert "cannot honour" in job.refusal("bound", "capital.estimator=harrell-davis")


@pytest.mark.parametrize(("value", "measure"), [(-0.6, "linear"), (-0.49, "spearman")])
def test_pitfall_3_an_impossible_matrix_is_refused_or_repaired_on_request(job, value, measure):
    job.config(
        TWO_NORMALS.replace("}}\n", "}, c: {dist: normal}}\n")
        + f"  copula: {{measure: {measure}, correlation: [[1], [{value}, 1], [{value}, {value}, 1]]}}"
    )
    linear = value if measure == "linear" else 2 * np.sin(np.pi * value / 6)
    assert f"smallest eigenvalue is {1 + 2 * linear:.4g}" in job.refusal("simulate")
    found = job.run("simulate", "risks.copula.repair=nearest")
    assert found["repair"]["largest_change"] == pytest.approx(-0.5 - linear)
    np.testing.assert_allclose(job.table("simulate/correlation")["a"], [1, -0.5, -0.5])


def test_pitfall_4_a_correlation_of_exactly_one(job):
    job.config(TWO_NORMALS + "  copula: {type: t, dof: 4, correlation: [[1, 1], [1]]}")
    job.run("simulate")
    drawn = job.table("simulate/scenarios")
    np.testing.assert_array_equal(drawn["a"], drawn["b"])


def test_an_empirical_table_and_truncation(job):
    job.write("lapse.csv", "percentile,value\n0,0\n50,0.1\n100,0.5\n")
    job.config(
        "risks:\n  scenarios: 4096\n  sampling: sobol\n"
        "  factors: {lapse: {dist: empirical, data: lapse.csv}, z: {dist: normal, truncate: [0, null]}}"
    )
    job.run("simulate")
    drawn = job.table("simulate/scenarios")
    assert np.quantile(drawn["lapse"], [0.25, 0.75]) == pytest.approx([0.05, 0.3], abs=1e-3)
    assert drawn["z"].mean() == pytest.approx(np.sqrt(2 / np.pi), abs=1e-3)


def test_pitfall_8_the_bytes_do_not_depend_on_the_workers_or_the_folder(job):
    job.example("matching-paper")
    for jobs in (1, 2):
        job.run("attribute", "risks.scenarios=3e5", out=f"out{jobs}", jobs=jobs)
    assert parquet_bytes(job.folder / "out1") == parquet_bytes(job.folder / "out2")


MODELS = {
    "exact": "model: {type: formula, components: {market: 3 * a, life: 2 * b}}",
    "surrogate": "model: {type: python, function: heavy.py:loss}",
    "proxy": "model: {type: python, function: heavy.py:loss}\nproxy: "
    "{method: ols, max_total_degree: 1, design: {points: 20}}",
}


@pytest.mark.parametrize("basis", MODELS)
def test_allocation_is_the_closed_form_for_correlated_normals(job, basis):
    job.write("heavy.py", "def loss(f):\n    return {'market': 3 * f['a'], 'life': 2 * f['b']}")
    job.config(TWO_NORMALS + "  sampling: sobol\n  copula: {correlation: [[1, 0.3], [0.3, 1]]}", MODELS[basis])
    found, z = job.run("attribute", "risks.scenarios=262144"), stats.norm.ppf(0.995)
    sd = np.sqrt(9 + 4 + 2 * 0.3 * 6)
    for kind in ("factor", "component"):
        rows = job.rows("attribute/capital", kind=kind)
        assert [row["contribution"] for row in rows] == pytest.approx([z * 10.8 / sd, z * 5.8 / sd], rel=0.02)
        assert [row["standalone"] for row in rows] == pytest.approx([3 * z, 2 * z], rel=0.003)
        assert sum(row["contribution"] for row in rows) == pytest.approx(found["scr"], rel=1e-9)
        assert found[f"{kind}_diversification"] == pytest.approx((5 - sd) * z, rel=0.03)
    assert found["factor_basis"] == basis
    biting = job.table("attribute/scenarios")["biting"]
    assert biting @ [3, 2] == pytest.approx(found["scr"])


def test_interactions_are_shown(job):
    job.config(TWO_NORMALS, "model: {type: formula, loss: 1 + a + 3 * a * b}")
    scr = job.run("attribute")["scr"]
    parts = {row["name"]: row["contribution"] for row in job.rows("attribute/capital", kind="factor")}
    assert (parts["b"], parts["(base)"], sum(parts.values())) == pytest.approx((0, 1, scr))
    assert job.rows("attribute/interactions", other="b")[0]["contribution"] == pytest.approx(parts["(interactions)"])
    assert parts["(interactions)"] > 0.7 * scr


def test_check_reports_every_problem_at_once_and_writes_nothing(job):
    job.example("matching-paper")
    job.write("liabilities.csv", "year,amount\n1,lots\n")
    job.write("cashflows.csv", "asset,year,amount\nbond_9,1,5\n")
    message = job.refusal("check", "risks.factors.rate.dist=norml", "model.curve=gone.csv")
    for words in ("liabilities.csv, row 2", "cashflows.csv, row 2", "gone.csv", "'normal'"):
        assert words in message
    assert not job.out.exists()


def test_a_huge_number_for_no_bound_does_not_hide_violations(job):
    proxy = "proxy: {method: given, loss: a, lower: '-1e12', upper: a + 0.5}"
    job.config(TWO_NORMALS, "model: {type: formula, loss: a + b}", proxy)
    found = job.run("target-exact", code=1)
    assert found["violations"] > 0
    assert not found["exact"]


def test_allocation_says_when_a_rough_proxy_picked_its_window(job):
    proxy = "proxy: {method: given, loss: 1.3 * a + 0.55 * b, lower: a + b - 3, upper: a + b + 3}"
    job.config(TWO_NORMALS, "model: {type: formula, components: {x: a, y: b}}", proxy, "target_exact: {budget: 0}")
    assert job.run("attribute", "attribute.window=100")["component_basis"] == "proxy"
    assert job.run("attribute", "proxy.loss=a + b")["component_basis"] == "exact"


def test_a_narrow_feature_has_its_stand_alone_scr_and_a_base_loss_does_not_diversify(job):
    job.config(TWO_NORMALS, "model: {type: formula, loss: '7 + where(abs(a - 0.0125) < 0.01, 100, 0)'}")
    assert job.run("attribute", "risks.scenarios=1e5")["factor_diversification"] == pytest.approx(0, abs=1e-9)
    assert job.rows("attribute/capital", name="a")[0]["standalone"] == pytest.approx(100)


def test_ids_keep_their_leading_zeros(job):
    job.csv("rows.csv", scenario=["007", "7", "010"], a=[1.5, 2.5, 3.5])
    job.config("risks: {file: rows.csv}")
    job.run("simulate")
    assert job.table("simulate/scenarios")["scenario"].tolist() == ["007", "7", "010"]


def test_ranks_far_apart_are_targeted_each_on_its_own(job):
    job.config(TWO_NORMALS, WAVY, "capital: {estimator: custom, weights: {20: 0.5, 2000: 0.5}}")
    found = job.run("target-exact")
    job.run("simulate", "proxy=null", out="all")
    ordered = np.sort(job.table("simulate/losses", "all")["loss"])
    assert (found["scr"], found["exact"]) == ((ordered[-20] + ordered[-2000]) / 2, True)
    assert found["heavy_runs"] < 1000


def test_the_plan_foresees_the_proxy_error_that_a_budget_leaves_under_harrell_davis(job):
    proxy = "proxy: {method: given, loss: a, lower: a - 0.1, upper: a + 0.1}\ntarget_exact: {budget: 20, batch: 1}"
    job.config(TWO_NORMALS, "model: {type: formula, loss: a}", proxy, "capital: {estimator: harrell-davis}")
    job.run("target-exact", "--plan")
    planned, left = job.rows("plan/scenario_counts", scenarios=4000)[0], job.run("target-exact", "target_exact.audit=0")
    assert planned["proxy_error"] == pytest.approx((left["scr_upper"] - left["scr_lower"]) / 2, rel=0.3)
