import pytest
from scipy import stats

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
