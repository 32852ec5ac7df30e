"""The errors of stressed SCRs and sensitivities, against Makam (2023), closed forms and the true model."""

import numpy as np
import pytest
from scipy import stats

from tests.support import TWO_NORMALS

SUM = "model: {type: formula, loss: 3 * a + 4 * b + 20}"
SHIFT = "stress: {stresses: {up: {divergence: kl, mean: {value: 22}}}}"


def test_the_sensitivities_errors_are_those_of_table_2_4(job):
    changes = ("stress.sweep=null", "stress.stresses={chi2: {mean: {ratio: 1.1}}}", "stress.subsamples=24")
    job.example("reinsurance").run("stress", "risks.scenarios=1e4", *changes)
    found = [[row[f"{way}_error"] for row in job.rows("stress/sensitivities")] for way in ("reverse", "forward")]
    # The table has one digit, and 24 subsamples give an error to about a seventh.
    np.testing.assert_allclose(found, [[0.004, 0.009, 0.009, 0.009], [0.004, 0.008, 0.009, 0.008]], rtol=0.4)


@pytest.mark.parametrize(("measure", "multiple"), [("var", 1.6449), ("es", stats.norm.pdf(1.6449) / 0.05)])
def test_a_tilted_normal_is_shifted_and_its_interval_holds_that(job, measure, multiple):
    job.config(TWO_NORMALS, SUM, SHIFT, f"capital: {{measure: {measure}, level: 0.95}}")
    summary = job.run("stress")
    found = summary["stresses"]["up"]
    assert found["ci_lower"] < 22 + 5 * multiple < found["ci_upper"] < found["ci_lower"] + 2
    assert found["scr_lower"] == found["scr"] == found["scr_upper"]
    assert summary["base_scr"] == pytest.approx(job.run("simulate")["scr"])
    assert not summary["warnings"]


def test_a_tail_that_rests_on_few_scenarios_is_warned_of(job):
    job.config("""
    seed: 1
    risks:
      scenarios: 30000
      factors: {cat: {dist: lognormal, mean: 24, sd: 40}, other: {dist: normal, mean: 0, sd: 70}}
    model: {type: formula, loss: cat + other}
    stress: {variables: [cat], stresses: {mean_up: {divergence: kl, mean: {value: 50}}}}
    """)
    summary = job.run("stress")
    found = summary["stresses"]["mean_up"]
    assert found["effective_sample_size"] > 100 > 20 > found["tail_effective_sample_size"]
    assert found["standard_error"] > 0.1 * found["scr"]
    assert "in the tail" in str(summary["warnings"])
    # One or two scenarios carry the tail, and nothing shows what a larger one would do.
    assert found["ci_lower"] < found["scr"]
    assert job.rows("stress/stresses")[0]["ci_upper"] == np.inf


def test_the_proxys_error_holds_the_true_models_figures(job):
    job.config(TWO_NORMALS, SUM, SHIFT)
    truth, sensitivities = job.run("stress")["stresses"]["up"], job.rows("stress/sensitivities")
    loss = "3.3 * a + 4 * b + 20"
    found = job.run("stress", f"proxy={{method: given, loss: {loss}, lower: {loss} - abs(a), upper: {loss} + abs(a)}}")
    found = found["stresses"]["up"]
    assert found["ci_lower"] < found["scr_lower"] < truth["scr"] < found["scr_upper"] < found["ci_upper"]
    for row, true in zip(job.rows("stress/sensitivities"), sensitivities, strict=True):
        for way in ("reverse", "forward"):
            assert true[f"{way}_proxy_error"] == 0 < abs(row[way] - true[way]) < row[f"{way}_proxy_error"] < 0.25


def test_with_no_subsamples_there_is_no_sampling_error(job):
    job.config(TWO_NORMALS, SUM, SHIFT)
    assert job.run("stress", "stress.subsamples=0")["stresses"]["up"]["standard_error"] is None
