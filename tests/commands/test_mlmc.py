import pytest
from scipy import stats

from capmodel.commands.mlmc_scr import MlmcResult
from tests.support import parquet_bytes


def test_the_put_example(job):
    found = job.example("put").run("run")
    assert found["scr_lower"] <= 17.698521 <= found["scr_upper"]
    assert found["stages"]["mlmc-scr"]["cost"] <= 400_000


@pytest.mark.parametrize("method", ["auto", "adaptive"])
def test_a_users_nested_model_under_a_t_copula_on_any_number_of_workers(job, method):
    job.write(
        "alm.py",
        "def inner(f, n, rng):\n    return (f['a'] + f['b'])[:, None] + 5 * rng.standard_normal((len(f['a']), n))",
    )
    job.config(f"""
    risks:
      factors: {{a: {{dist: t, df: 5}}, b: {{dist: t, df: 5}}}}
      copula: {{type: t, dof: 5, correlation: [[1], [0.5, 1]]}}
    model: {{type: python, function: alm.py:inner, nested: true}}
    mlmc: {{method: {method}, budget: 2e6}}
    """)
    found = [job.run("mlmc-scr", out=f"out{jobs}", jobs=jobs) for jobs in (1, 2)]
    assert found[0]["ci_lower"] <= 3**0.5 * stats.t.ppf(0.995, 5) <= found[0]["ci_upper"]
    assert found[0] == found[1]
    assert parquet_bytes(job.folder / "out1") == parquet_bytes(job.folder / "out2")


def test_both_routes_agree_on_the_savings_example(job):
    stages = job.example("savings").run("run")["stages"]
    direct, by_proxy = stages["mlmc-scr"], stages["bound"]
    assert by_proxy["scr_lower"] <= direct["scr"] <= by_proxy["scr_upper"]
    assert by_proxy["scr"] == pytest.approx(direct["scr"], rel=0.04)


GAUSSIAN_PORTFOLIO = """
def inner(f, n, rng):
    loss = f["a"] + 0.3 * f["b"]
    return loss[:, None] + rng.standard_normal((len(loss), n))
"""


def gaussian_portfolio(job, settings):
    job.write("portfolio.py", GAUSSIAN_PORTFOLIO)
    job.config(f"""
    risks:
      factors: {{a: {{dist: normal}}, b: {{dist: normal}}}}
    model: {{type: python, function: portfolio.py:inner, nested: true}}
    capital: {{level: 0.99}}
    mlmc: {settings}
    """)
    return job.run("mlmc-scr")


def test_stopping_early_does_not_bias_the_expected_shortfall(job):
    found, truth = gaussian_portfolio(job, "{budget: 4e6}"), 2.78257
    assert found["es_ci_lower"] <= truth <= found["es_ci_upper"]
    assert found["es"] == pytest.approx(truth, abs=3 * found["es_standard_error"])
    assert found["es_ci_upper"] - found["es_ci_lower"] < 0.009


def test_a_shortfall_with_no_interval_says_so(job):
    found = gaussian_portfolio(job, "{budget: 1e4, method: nested, inner: 50}")
    assert found["es_ci_lower"] is None
    assert "expected shortfall an interval" in str(found["warnings"])
    assert "(no interval)" in dict(MlmcResult.from_summary(found).lines())["Expected shortfall"]


@pytest.mark.parametrize("limit", [1000, 0.7, 0.1])
def test_a_balance_sheet_gives_the_ratio_of_the_reported_scr(job, limit):
    job.write("alm.py", "def inner(f, n, rng):\n    return f['a'][:, None] + rng.standard_normal((len(f['a']), n))")
    job.config(f"""
    risks: {{factors: {{a: {{dist: normal, mean: 0, sd: 1}}}}}}
    model: {{type: python, function: alm.py:inner, nested: true}}
    mlmc: {{budget: 2e5}}
    balance_sheet: {{own_funds: 6, tax: {{rate: 25%, limit: {limit}}}, add_on: 1}}
    """)

    def taxed(loss):
        return loss - min(loss / 4, limit)

    found, quantile = job.run("run"), stats.norm.ppf(0.995)
    modelled, stage = found["before_tax"], found["stages"]["mlmc-scr"]
    assert modelled["ci_lower"] <= quantile <= modelled["ci_upper"]
    assert found["scr"] == stage["scr"] == pytest.approx(taxed(modelled["scr"]) + 1)
    assert found["solvency_ratio"] == stage["solvency_ratio"] == pytest.approx(6 / found["scr"])
    assert found["solvency_ratio_ci_lower"] == pytest.approx(6 / (taxed(modelled["ci_upper"]) + 1))
    assert found["solvency_ratio_ci_upper"] == pytest.approx(6 / (taxed(modelled["ci_lower"]) + 1))
    assert stage["es_ci_lower"] <= stats.norm.expect(taxed, lb=quantile, conditional=True) <= stage["es_ci_upper"]
