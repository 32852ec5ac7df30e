"""Regression proxies, their bounds and their validation, as a user runs them."""

import numpy as np
import pytest

from capmodel.proxies.validation import ADVICE
from tests.models.test_built_in import GUARANTEE
from tests.support import TWO_NORMALS, kth_largest, public_data, read_csv

QUADRATIC = "model: {type: formula, loss: 5 * a + a * b + 2 * b ** 2}"


def test_pitfall_15_a_quintic_far_from_zero_is_exact_and_so_is_its_export(job):
    def quintic(x):
        return (x - 200) * (x - 260) * (x - 350) * (x - 410) * (x - 500) / 1e8

    x, fresh = np.linspace(170, 520, 60), np.linspace(171, 519, 23)
    job.csv("fit.csv", x=x, loss=quintic(x))
    job.csv("check.csv", x=fresh, loss=quintic(fresh))
    for method in ("stepwise", "ols"):
        job.config(f"proxy: {{method: {method}, data: fit.csv}}\nvalidate: {{data: check.csv}}")
        assert job.run("validate")["largest_error"] < 1e-10
        rows = read_csv(job.out / "proxy-fit" / "monomials.csv")
        in_a_spreadsheet = sum(float(row["coefficient"]) * fresh ** int(row["power of x"]) for row in rows)
        np.testing.assert_allclose(in_a_spreadsheet, quintic(fresh), atol=1e-7)


def test_the_annuity_example_equals_full_revaluation(job):
    found = job.example("annuity").run("run", "risks.scenarios=2e4", "attribute.window=10")
    job.run("simulate", "risks.scenarios=2e4", "proxy=null", "validate=null", out="full")
    exact, bounds = job.table("simulate/losses", "full")["loss"], job.table("bound/losses")
    assert (found["exact"], found["bounds"]) == (True, "empirical")
    assert found["scr"] == pytest.approx(kth_largest(exact, 0.995), rel=1e-12)
    assert ((bounds["lower"] <= exact) & (exact <= bounds["upper"])).all()
    assert set(job.table("proxy-fit/terms")["proxy"]) == {"benefits", "expenses"}
    assert len(job.rows("proxy-fit/comparison")) == 3
    assert set(job.table("validate/tests")["test"]) == set(ADVICE)
    assert set(job.table("validate/tests")["component"]) == {"total", "benefits", "expenses"}


def test_the_dav_portfolio_with_default_settings(job):
    folder = public_data("dav-portfolio-1")
    job.config(
        "seed: 1\nproxy:\n  method: stepwise\n  target: o1\n"
        f"  data: [{folder}/train_input_reconstructed.parquet, {folder}/train_result.csv]",
        f"validate: {{data: [{folder}/validation_input.csv, {folder}/validation_result.csv]}}",
    )
    assert job.run("validate")["mae"] <= 0.020


@pytest.mark.parametrize(
    "design",
    [
        "{type: chebyshev}",
        "{type: legendre}",
        "{type: uniform, points: 30}",
        "{points: 30, near_scr: 10}",
        "{type: listed, percentiles: [0.5%, 99.5%]}",
        "{type: listed, scenarios: listed.csv}",
    ],
)
def test_every_design_recovers_a_quadratic(job, design):
    job.csv("listed.csv", a=[0, 1, -1, 0, 0, 1], b=[0, 0, 0, 1, -1, 1])
    job.config(
        TWO_NORMALS, QUADRATIC, f"proxy: {{method: ols, max_total_degree: 2, design: {design}, bounds: {{points: 12}}}}"
    )
    job.run("proxy-fit")
    found = {
        row["term"]: row["coefficient"] for row in job.rows("proxy-fit/monomials") if abs(row["coefficient"]) > 1e-9
    }
    assert found == pytest.approx({"a": 5, "a*b": 1, "b^2": 2})


def test_scenarios_outside_the_fitted_domain_are_counted_and_valued(job):
    job.config(
        TWO_NORMALS,
        "model: {type: formula, loss: a + 50 * (b > 2.4)}\nproxy: "
        "{method: stepwise, domain: {b: [-9, 2.4]}, design: {points: 50}}",
    )
    bound, found, drawn = job.run("bound"), job.run("target-exact"), job.table("simulate/scenarios")
    assert bound["outside_domain_scenarios"] == (drawn["b"] > 2.4).sum()
    assert bound["scr_upper"] is None
    assert found["scr"] == kth_largest(drawn["a"] + 50 * (drawn["b"] > 2.4), 0.995) > 40


def test_lsmc_agrees_with_black_scholes_and_keeps_the_cost_positive(job):
    found = job.example("with-profits").run("bound", "risks.scenarios=5e4", "proxy.check_inner=1e4")
    exact, bounds = GUARANTEE.closed_form(job.table("simulate/scenarios")), job.table("bound/losses")
    assert found["scr_lower"] <= kth_largest(exact, 0.995) <= found["scr_upper"]
    assert np.sqrt(np.mean((bounds["loss"] - exact) ** 2)) < 0.01 * found["scr"]
    assert bounds["loss"].min() > GUARANTEE.floor


def outcomes(job, errors, *changes, noise=0.0, code=None):
    """Validate the proxy 10·a on results that differ from it by errors(a, b, a standard normal)."""
    a, b, normal = np.random.default_rng(4).normal(size=(3, 600))
    job.csv(
        "check.csv", a=a, b=b, loss=10 * a + errors(a, b, normal), se=np.broadcast_to(noise(a) if noise else 0.0, 600)
    )
    job.config(
        TWO_NORMALS,
        "capital: {level: 0.95}\nproxy: {method: given, loss: 10 * a + 0 * b}\nvalidate: "
        "{data: check.csv, standard_error: se}",
    )
    outcome = job.attempt("validate", *changes)
    assert outcome.code in ((0, 1) if code is None else (code,)), outcome.err
    return failed_tests(job), outcome.json


def failed_tests(job):
    rows = job.rows("validate/tests", passed=False)
    assert all(row["advice"] for row in rows)
    return {row["test"] for row in rows}


@pytest.mark.parametrize("errors", [lambda a, b, z: 0.1 * z, lambda a, b, z: 0 * z])
def test_a_sound_proxy_passes(job, errors):
    assert outcomes(job, errors, code=0)[0] == set()


FAULTS = {
    "independence": lambda a, b, z: 0.1 * np.sin(6 * b) + 0.05 * z,
    "homoscedasticity": lambda a, b, z: 0.05 * (0.3 + np.abs(b)) * z,
    "normality": lambda a, b, z: 0.03 * z**3,
    "sign_bias": lambda a, b, z: 0.05 + 0.1 * z,
    "relative_error": lambda a, b, z: 1.5 * z,
    "ranking": lambda a, b, z: 6 * b,
    "scr_misestimation": lambda a, b, z: 1.0 * (a > 1.3) + 0.1 * z,
}


@pytest.mark.parametrize("test", FAULTS)
def test_each_fault_fails_its_test_and_gates_only_if_asked(job, test):
    assert test in outcomes(job, FAULTS[test], f"validate.gate={test}", code=1)[0]
    assert test in outcomes(job, FAULTS[test], "validate.gate=[]", code=0)[0]


def test_statistical_tests_only_advise_by_default(job):
    assert outcomes(job, FAULTS["sign_bias"], code=0)[0] == {"sign_bias"}


def test_changing_variance_escapes_the_papers_correlation_and_a_trend_does_not(job):
    outcomes(job, FAULTS["homoscedasticity"])
    assert [row["passed"] for row in job.rows("validate/tests", test="homoscedasticity")] == [True, False]
    outcomes(job, lambda a, b, z: 0.1 * b + 0.1 * z)
    assert not job.rows("validate/tests", test="homoscedasticity")[0]["passed"]


def test_known_noise_is_not_held_against_the_proxy(job):
    def noise(a):
        return 1 + np.abs(a)

    assert outcomes(job, lambda a, b, z: noise(a) * z, noise=noise)[0] == set()
    assert {"relative_error", "homoscedasticity"} <= outcomes(job, lambda a, b, z: noise(a) * z)[0]


def test_the_maximum_error_and_the_minimum_movement(job):
    def one_miss(a, b, z):
        return 3.0 * (a == a.min())

    assert "relative_error" not in outcomes(job, one_miss)[0]
    assert "relative_error" in outcomes(job, one_miss, "validate.thresholds.maximum_error=2")[0]
    assert (
        "relative_error"
        in outcomes(
            job, lambda a, b, z: 0.4 * z, "validate.thresholds.minimum_movement=0", "validate.thresholds.pass_share=0.9"
        )[0]
    )
    assert "relative_error" not in outcomes(job, lambda a, b, z: 0.4 * z, "validate.thresholds.pass_share=0.9")[0]


@pytest.mark.parametrize("shift", [0.2, 1.0, -1.0])
def test_the_true_up_in_four_forms_is_never_downward(job, shift):
    found = outcomes(job, lambda a, b, z: shift + 0 * z, "validate.true_up={method: trailing, history: [1%, 2%]}")[1]
    trailing = (shift + 0.03 * found["proxy_scr"]) / 3
    expected = {
        "error": shift,
        "threshold": shift * (shift > 0.025 * found["proxy_scr"]),
        "trailing": trailing,
        "simulated": shift,
    }
    assert found["true_ups"] == pytest.approx({name: max(amount, 0) for name, amount in expected.items()})
    assert found["scr_with_true_up"] == pytest.approx(found["proxy_scr"] + max(trailing, 0))


def test_the_tests_that_look_at_the_fit_pass_when_sound_and_fail_when_not(job):
    job.config(
        TWO_NORMALS,
        QUADRATIC,
        "proxy: {method: stepwise, design: {points: 60}, bounds: {points: 30}}\nvalidate: {points: 40, gate: []}",
    )
    job.run("proxy-fit", out="earlier")
    job.run("validate", "validate.previous=earlier")
    assert all(row["passed"] for row in job.rows("validate/tests"))
    assert len(job.rows("validate/tests", test="scr_misestimation")) == 5

    job.run("validate", "validate.previous=earlier", "proxy.method=ols", "proxy.terms=[a, a^3, a^5]")
    assert {"change_of_form", "slices"} <= failed_tests(job)
    rough = ("model.loss=a + sin(40 * b)", "proxy.method=ols", "proxy.max_total_degree=6")
    for points, test in ((32, "overfitting"), (58, "scr_sensitivity")):
        job.run("validate", *rough, f"proxy.design.points={points}")
        assert test in failed_tests(job)

    job.run("proxy-fit", "model.loss=7 * a + b ** 2 + a ** 4", "proxy.method=ols", "proxy.form=earlier")
    assert set(job.table("proxy-fit/terms")["term"]) == set(job.table("proxy-fit/terms", "earlier")["term"])


def test_the_scr_without_a_leading_term_is_read_from_all_the_scenarios(job):
    job.config(TWO_NORMALS, "model: {type: formula, loss: 3 * a + b}", "proxy: {method: ols, max_total_degree: 1}")
    job.run("validate", "validate.points=20")
    drawn = job.table("simulate/scenarios")
    change = job.rows("validate/scr_sensitivity", name="loss: P1(a)")[0]["change"]
    assert change == pytest.approx(kth_largest(drawn["b"], 0.995) - kth_largest(3 * drawn["a"] + drawn["b"], 0.995))


def test_simulated_errors_come_from_points_of_like_loss(job):
    found = outcomes(job, lambda a, b, z: 5 * np.minimum(a + 1, 0) * z, "validate.gate=scr_misestimation", code=0)[1]
    assert found["true_ups"]["simulated"] < 1e-9
    found = outcomes(job, lambda a, b, z: 2.0 * (a > 1), code=1)[1]
    assert found["true_ups"]["simulated"] == pytest.approx(2)


@pytest.mark.parametrize(("degree", "fails"), [(1, False), (12, True)])
def test_overfitting_shows_through_the_noise_of_few_inner_samples(job, degree, fails):
    job.write("m.py", "def inner(f, n, rng):\n    return f['a'][:, None] + rng.standard_normal((len(f['a']), n))")
    proxy = f"proxy: {{method: ols, max_total_degree: {degree}, design: {{points: 512}}, inner: 2, check_inner: 2000}}"
    job.config(TWO_NORMALS, "model: {type: python, function: m.py:inner, nested: true}", proxy)
    job.run("validate", "validate.gate=[]")
    assert ("overfitting" in failed_tests(job)) == fails
