"""Makam (2023) and SWIM's vignette, through the command line.

The thesis's tables come from one sample of 100,000, or from 50 replications. Each tolerance is about
four standard errors of the difference from our own, independent, sample.
"""

import numpy as np
import pytest

from tests.support import parquet_bytes, public_data

STATISTICS = ("mean", "sd", "var", "es")
INPUTS = ("line_1", "line_2", "inflation", "recovery_lost")
NO_ERRORS = "stress.subsamples=0"  # which test_stress_errors.py covers


def statistics(job, stress, variable):
    (row,) = job.rows("stress/statistics", stress=stress, variable=variable)
    return np.array([row[key] for key in STATISTICS])


def column(job, table, name, **wanted):
    return np.array([row[name] for row in job.rows(f"stress/{table}", **wanted)])


def test_tables_2_1_to_2_3_and_4_3(job):
    job.example("reinsurance").run(
        "stress", NO_ERRORS, "risks.scenarios=4e5", "stress.sweep.alphas=[1.5, 2]", "stress.sweep.budgets=[0.5, 0.461]"
    )
    table_2_1 = {
        "loss": [10.0, -1.31, 11.17, 10.90],
        "line_1": [17.44, 8.67, 15.38, 14.79],
        "line_2": [3.99, -0.80, 3.27, 3.14],
        "inflation": [1.60, -1.48, 1.39, 1.35],
        "recovery_lost": [108.52, 39.63, 39.18, 18.10],
    }
    for name, printed in table_2_1.items():
        rise = 100 * (statistics(job, "chi2", name) / statistics(job, "base", name) - 1)
        # The thesis's sample truncates line_1 for this table and the next, which thins its stressed tail.
        assert rise == pytest.approx(printed, abs=3.5 if name == "recovery_lost" else 2.0)

    # α = 2 is half of χ², and the mean stress costs a χ² of 0.922.
    table_2_2 = [
        [8.00, 2.46, 9.41, 9.21],
        [4.52, -4.44, 4.65, 4.34],
        [3.72, -0.32, 4.35, 4.15],
        [5.51, 17.94, 8.80, 8.41],
    ]
    table_4_3 = [
        [393.50, 44.84, 480.07, 513.79],
        [379.07, 38.49, 451.58, 481.12],
        [375.96, 39.88, 449.41, 479.73],
        [384.57, 48.33, 472.39, 503.20],
    ]
    assert column(job, "stresses", "divergence", stress="chi2") == pytest.approx(0.922, abs=0.01)
    for name, rises, levels in zip(INPUTS, table_2_2, table_4_3, strict=True):
        pushed = np.ravel([column(job, "sweep", key, factor=name, alpha=2, budget=0.461) for key in STATISTICS])
        assert 100 * (pushed / statistics(job, "base", "loss") - 1) == pytest.approx(rises, abs=1.5)
        pushed = [column(job, "sweep", key, factor=name, alpha=1.5, budget=0.5)[0] for key in STATISTICS]
        assert (np.abs(np.subtract(pushed, levels)) < [1, 1, 3, 5]).all()

    table_2_3 = {
        "chi2": ([0.794, 0.433, 0.370, 0.568], [0.800, 0.451, 0.374, 0.551]),
        "kl": ([0.809, 0.389, 0.356, 0.570], [0.806, 0.417, 0.346, 0.580]),
    }
    for stress, printed in table_2_3.items():
        found = [column(job, "sensitivities", key, stress=stress) for key in ("reverse", "forward")]
        np.testing.assert_allclose(found, printed, atol=0.01)


def test_table_4_2(job):
    stresses = ", ".join(
        f"{name}{rise}: {{divergence: {name}, mean: {{ratio: {1 + rise / 100}}}}}"
        for name in ("kl", "chi2")
        for rise in (5, 10, 15)
    )
    job.config(
        "risks: {scenarios: 262144, sampling: sobol, factors: {x: {dist: lognormal, mean: 150, sd: 35}}}",
        f"model: {{type: formula, loss: x}}\nstress: {{stresses: {{{stresses}}}}}",
    )
    job.run("stress", NO_ERRORS)
    printed = {
        "base": [150.06, 35.04, 213.07, 235.99],
        "kl5": [157.56, 37.76, 225.86, 250.99],
        "chi25": [157.56, 36.86, 224.19, 248.13],
        "kl10": [165.06, 40.58, 239.55, 266.22],
        "chi210": [165.06, 37.10, 232.30, 256.68],
        "kl15": [172.56, 43.45, 253.02, 281.07],
        "chi215": [172.56, 36.18, 239.39, 263.36],
    }
    for stress, row in printed.items():
        assert (np.abs(statistics(job, stress, "loss") - row) < [0.5, 0.7, 2.5, 4]).all()


def test_tables_3_4_and_3_5_and_the_standard_formula(job):
    changes = (NO_ERRORS, "risks.scenarios=2e5", "stress.uncertainty.scenarios=4e4")
    job.example("nonlife").run("stress", *changes)
    simulated = job.run("simulate", *changes)
    assert simulated["standard_formula"] == pytest.approx(1370.35, abs=0.005)
    assert simulated["scr"] == pytest.approx(1272, abs=4 * simulated["standard_error"])
    computed = [0.604, 0.347, 0.502, 0.531, 0.906, 0.556, 0.450, 0.666, 0.498, 0.421, 0.384]
    assert column(job, "sensitivities", "reverse", stress="mean_up") == pytest.approx(computed, abs=0.012)
    table_3_5 = [0.6017, 0.3466, 0.5034, 0.5314, 0.9014, 0.5539, 0.4493, 0.6653, 0.4943, 0.4192, 0.3820]
    assert column(job, "uncertainty", "reverse_mean", stress="mean_up") == pytest.approx(table_3_5, abs=0.02)
    # Tables 3.4 and 3.5 print this column twice, 7% apart, which shows its sampling error.
    reverse = [0.0901, 0.0489, 0.0728, 0.0769, 0.1433, 0.0900, 0.0696, 0.1063, 0.0816, 0.0641, 0.0576]
    forward = [0.1020, 0.0504, 0.0796, 0.0853, 0.1696, 0.1000, 0.0748, 0.1201, 0.0887, 0.0680, 0.0602]
    assert column(job, "uncertainty", "reverse_mean", stress="var_up") == pytest.approx(reverse, rel=0.15)
    assert column(job, "uncertainty", "forward_mean", stress="var_up") == pytest.approx(forward, rel=0.15)
    assert column(job, "uncertainty", "reverse_rank", stress="mean_up")[[4, 7, 0, 9, 10, 1]].tolist() == [
        1,
        2,
        3,
        9,
        10,
        11,
    ]
    assert column(job, "uncertainty", "rank_frequency", stress="mean_up")[[4, 7, 1]].tolist() == [1, 1, 1]


def test_swims_credit_portfolio(job):
    job.config(f"""
    stress:
      data: {public_data("credit/credit_data.parquet")}
      output: L
      level: 0.9
      stresses:
        var_up: {{divergence: kl, var: {{level: 0.9, ratio: 1.2}}}}
        tail_up: {{divergence: kl, var: {{level: 0.9, ratio: 1.2}}, es: {{level: 0.9, value: 3500}}}}
    """)
    job.run("stress", "stress.variables=[L1, L2, L3, H1, H2, H3, L]")
    assert statistics(job, "base", "L")[2:] == pytest.approx([1812, 2191], abs=0.5)
    assert statistics(job, "var_up", "L")[[0, 2]] == pytest.approx([1193.39, 2173.75], abs=0.005)
    assert statistics(job, "var_up", "L")[3] == pytest.approx(2535, abs=0.5)
    assert statistics(job, "tail_up", "L")[[0, 3]] == pytest.approx([1289.90, 3500], abs=0.005)
    gammas = [0.150, 0.819, 0.772, 0.196, 0.811, 0.767, 0.113, 0.734, 0.639, 0.171, 0.708, 0.636]
    assert np.delete(column(job, "sensitivities", "gamma"), [6, 13]) == pytest.approx(gammas, abs=0.0006)
    assert column(job, "sensitivities", "kolmogorov", factor="L") == pytest.approx([0.0607, 0.0748], abs=0.00006)


@pytest.fixture
def table(job):
    x, z = np.random.default_rng(0).lognormal(0, 0.4, (2, 1000))
    chances = np.where(np.arange(1000) < 5, 0.0, np.linspace(1, 2, 1000))
    job.csv("data.csv", loss=x + z, x=x, z=z, flat=np.ones(1000), chance=chances)
    job.config("stress: {data: data.csv, probabilities: chance, level: 0.9}")
    return x, z, chances / chances.sum()


@pytest.mark.parametrize("divergence", ["chi2", "kl", "hellinger", "le-cam", "alpha, alpha: 1.5"])
def test_every_kind_of_stress_at_once_is_met(job, table, divergence):
    x, z, p = table
    job.run(
        "stress",
        f"""stress.stresses.s={{divergence: {divergence}, floor: 0.1, sd: {{ratio: 1.1}},
        mean: [{{ratio: 1.05}}, {{variable: x - z, hold: true}}], moment: {{variable: x, order: 3, ratio: 1.25}},
        es: {{variable: z, ratio: 1.03}}, probability: {{above: 2, up_to: 2.5, value: 0.3}}}}""",
    )
    weights, y = job.table("stress/weights")["s"], x + z
    q = p * weights
    assert weights.min() >= 0.1
    found = [q.sum(), q @ y, q @ (x - z), q @ x**3, q @ ((y > 2) & (y <= 2.5)), q @ (y - q @ y) ** 2]
    assert found == pytest.approx(
        [1, 1.05 * p @ y, p @ (x - z), 1.25 * p @ x**3, 0.3, 1.21 * p @ (y - p @ y) ** 2], rel=1e-9
    )
    assert statistics(job, "s", "z")[2:] == pytest.approx(statistics(job, "base", "z")[2:] * [1, 1.03])
    assert job.rows("stress/sensitivities", factor="flat")[0]["reverse"] is None


def test_own_weights_and_the_worst_mean_within_a_budget(job, table):
    x, z, p = table
    found = job.run("stress", "stress.stresses={own: {weights: x ** 2}, worst: {budget: 0.01, direction: down}}")[
        "stresses"
    ]
    assert found["own"]["mean"] == pytest.approx(p @ (x**2 * (x + z)) / (p @ x**2))
    assert found["worst"]["mean"] == pytest.approx(p @ (x + z) - 0.1 * np.sqrt(np.cov(x + z, aweights=p, ddof=0)))


def test_pitfalls_12_and_14_unattainable_and_nearly_so(job, table):
    y = (table[0] + table[1])[5:]
    assert f"to {y.max():.10g}" in job.refusal("stress", "stress.stresses.s.mean.ratio=10")
    assert not (job.out / "stress").exists()
    outcome = job.attempt("stress", f"stress.stresses.s.mean.value={np.sort(y)[-2:].mean()}")
    assert outcome.json["stresses"]["s"]["effective_sample_size"] < 4
    assert "effective sample" in outcome.err


def test_reweighting_and_resimulation_see_the_same_uncertainty_on_any_number_of_workers(job):
    job.config("""
    risks:
      scenarios: 20000
      factors: {a: {dist: normal, mean: 10, sd: 2}, b: {dist: lognormal, mean: 10, sd: 1}}
      copula: {correlation: [[1], [0.3, 1]]}
    model: {type: formula, loss: a + b}
    stress:
      subsamples: 0
      stresses: {s: {mean: {ratio: 1.05}}}
      uncertainty: {replications: 12, sample_size: 60, correlations: estimated}
    """)
    job.run("stress", "stress.uncertainty.method=reweight")
    reweighted = column(job, "replications", "reverse")
    for jobs in (1, 2):
        found = job.run("stress", out=f"out{jobs}", jobs=jobs)
    assert parquet_bytes(job.folder / "out1") == parquet_bytes(job.folder / "out2")
    assert column(job, "replications", "reverse", out="out2") == pytest.approx(reweighted, abs=0.03)
    assert reweighted[12:].std() > 0.04
    assert found["uncertainty"]["mean_rank_correlation"]["s"] == pytest.approx(1)


def test_holding_a_var_that_many_scenarios_share_moves_nothing(job):
    job.csv("rows.csv", loss=np.maximum(np.random.default_rng(0).standard_normal(20_000) - 2.2, 0))
    stresses = "{held: {var: {hold: true}}, same: {es: {ratio: 1}}, up: {es: {ratio: 1.1}}}"
    job.config(f"stress: {{data: rows.csv, level: 0.95, stresses: {stresses}}}")
    found = job.run("stress")
    assert [found["stresses"][name]["divergence"] for name in ("held", "same")] == pytest.approx([0, 0], abs=1e-15)
    base, up = (job.rows("stress/statistics", stress=name)[0] for name in ("base", "up"))
    assert (up["var"], up["es"]) == pytest.approx((0, 1.1 * base["es"]))
    assert found["stresses"]["up"]["scr"] > found["base_scr"]


def test_the_sensitivities_to_an_sd_stress_do_not_depend_on_the_rows_order(job):
    a, b = np.random.default_rng(0).lognormal(0, 0.5, (2, 2000))
    job.config("stress: {data: rows.csv, stresses: {wider: {sd: {ratio: 1.1}}}}")
    found = []
    for seed in range(4):
        rows = np.random.default_rng(seed).permutation(2000)
        job.csv("rows.csv", a=a[rows], b=b[rows], loss=(a + b)[rows])
        job.run("stress")
        found.append(job.table("stress/sensitivities")["reverse"])
    np.testing.assert_allclose(found, [found[0]] * 4, rtol=1e-6)


STEPS = """
risks: {scenarios: 10000, factors: {x: {dist: normal, mean: 0, sd: 1}}}
model: {type: formula, loss: "where(x > 3.2, 1000, where(x > 2.75, 100, where(x > 2.3, 10, 0)))"}
stress: {level: 0.995}
"""


def test_the_scr_under_a_var_stress_is_that_var(job):
    job.config(STEPS)
    stresses = "{to_100: {divergence: kl, var: {value: 100}}, to_0: {divergence: kl, var: {value: 0}}}"
    found = job.run("stress", f"stress.stresses={stresses}")
    assert [row["scr"] for row in found["stresses"].values()] == [100, 0]
    assert [statistics(job, name, "loss")[2] for name in ("to_100", "to_0")] == [100, 0]
    assert found["warnings"] == []


def test_a_var_that_no_scenario_has_is_reported_beside_the_one_achieved(job):
    job.config(STEPS)
    outcome = job.cli("stress", "config.yaml", "--out", "out", "--set", "stress.stresses.s.var.ratio=5")
    assert outcome.code == 0
    assert "asked 50.000, achieved 10.000" in outcome.out
    assert "a VaR of 50 was asked for loss, and 10 is achieved" in outcome.err
    assert [(row["asked"], row["achieved"]) for row in job.rows("stress/var_targets")] == [(50, 10)]


@pytest.mark.parametrize("ratio", [1.05, 0.6])
def test_a_var_at_the_cap_is_held(job, ratio):
    job.config(STEPS)
    stress = f"stress.stresses.s={{mean: {{ratio: {ratio}}}, var: {{hold: true}}}}"
    job.run("stress", "model.loss=min(exp(x), 4)", "stress.level=0.95", stress)
    base, stressed = (statistics(job, name, "loss") for name in ("base", "s"))
    assert stressed[[0, 2]] == pytest.approx([ratio * base[0], 4])


def test_wasserstein_stresses_meet_their_targets_at_the_distances_in_closed_form(job, table):
    stresses = {"shift": "mean: {ratio: 1.05}", "stretch": "sd: {ratio: 0.9}", "tail": "es: {ratio: 1.03}"}
    changes = [f"stress.stresses.{name}={{divergence: wasserstein, {text}}}" for name, text in stresses.items()]
    found = job.run("stress", *changes)["stresses"]
    mean, sd, _, es = statistics(job, "base", "loss")
    assert statistics(job, "shift", "loss")[0] == pytest.approx(1.05 * mean)
    assert statistics(job, "stretch", "loss")[:2] == pytest.approx([mean, 0.9 * sd])
    assert statistics(job, "tail", "loss")[3] == pytest.approx(1.03 * es)
    least = [0.05 * mean, 0.1 * sd, 0.03 * es * np.sqrt(0.1)]
    assert [row["least_distance"] for row in found.values()] == pytest.approx(least)
    assert [row["divergence"] for row in found.values()] == pytest.approx(least, rel=0.3)
    assert "takes only" in job.refusal("stress", "stress.stresses.s={divergence: wasserstein, var: {ratio: 1.1}}")


def test_a_wasserstein_stress_between_the_values_of_a_count_is_warned_of(job):
    job.csv("rows.csv", loss=np.random.default_rng(0).poisson(3, 500))
    job.config("stress: {data: rows.csv, stresses: {s: {divergence: wasserstein, mean: {ratio: 1.05}}}}")
    assert "no scenario has some of the stressed values" in job.run("stress")["warnings"][0]


def test_the_thesiss_orders_and_its_sweep_over_sizes(job):
    job.config("""
    risks:
      scenarios: 32768
      sampling: sobol
      factors: {x: {dist: lognormal, mean: 150, sd: 35}, z: {dist: normal, mean: 0, sd: 1}}
    model: {type: formula, loss: x}
    stress:
      stresses:
        chi2_5: {mean: {ratio: 1.05}}
        chi2_15: {mean: {ratio: 1.15}}
        kl_15: {divergence: kl, mean: {ratio: 1.15}}
      sweep: {alphas: [1, 2], sizes: [5%, 15%, 1000%]}
    """)
    job.run("stress")
    rows = job.rows("stress/orders", variable="loss")
    orders = {(row["stress"], row["against"]): (row["order"], row["larger"]) for row in rows}
    assert orders["chi2_5", "base"] == ("first-order", "chi2_5")
    assert orders["chi2_15", "chi2_5"] == ("first-order", "chi2_15")
    assert orders["kl_15", "chi2_15"] == ("convex", "kl_15")
    # Table 4.2's expected shortfalls, under KL and then χ².
    shortfalls = column(job, "size_sweep", "es", factor="x")
    assert shortfalls[[0, 1, 3, 4]].tolist() == pytest.approx([250.99, 281.07, 248.13, 263.36], abs=3)
    assert "attainable range" in job.rows("stress/size_sweep", factor="x", size=10)[0]["reason"]
    assert "cannot be told from 0" in job.rows("stress/size_sweep", factor="z")[0]["reason"]
