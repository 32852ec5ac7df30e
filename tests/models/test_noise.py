"""A stochastic model's standard errors: from each connector, through the ledger, to the seam."""

import numpy as np
import pytest

from capmodel.commands import catalogue
from capmodel.files.store.ledger import Ledger, scenario_keys
from capmodel.files.tables.results import ResultsLayout, ReturnedResults
from capmodel.files.tables.source import Source
from capmodel.parallel import Pool
from tests.support import TWO_NORMALS, read_csv

SMALL = TWO_NORMALS.replace("4000", "1000") + "balance_sheet: {}\n"
FUNCTION = """
def value(f):
    return {"assets": 300 - 20 * f["a"], "liabilities": -200, "standard_error": 2 + abs(f["b"])}

def plain(f):
    return 100 - 20 * f["a"]

def negative(f):
    return {"own_funds": f["a"], "Standard Error": -1}

def alone(f):
    return {"standard_error": 1}
"""
SCRIPT = """
import csv, sys
with open(sys.argv[2], "w") as out:
    print("scenario,assets,liabilities,Standard Error", file=out)
    for row in csv.DictReader(open(sys.argv[1])):
        print(row["scenario"], 300 - 20 * float(row["a"]), -200, 2 + abs(float(row["b"])), sep=",", file=out)
"""
COMMAND = 'type: command, command: ["{python}", value.py, "{scenarios}", "{results}"]'
MODELS = {
    "python": "type: python, function: firm.py:value",
    "python, as a detail": "type: python, function: firm.py:value, details: [standard_error]",
    "command": COMMAND + ", components: [assets, liabilities]",
    "command, as a component": COMMAND + ", components: [assets, liabilities, standard_error]",
    "handoff": "type: handoff, requests: asked, results: back, components: [assets, liabilities]",
}


def configure(job, model, *more):
    job.write("firm.py", FUNCTION)
    job.write("value.py", SCRIPT)
    job.config(SMALL, f"model: {{{model}, returns: own_funds}}", *more)


def heavy_of(job):
    return catalogue().context(catalogue().load(job.folder / "config.yaml"), job.out, Pool()).models.heavy


@pytest.mark.parametrize("kind", MODELS)
def test_a_standard_error_is_noise_and_never_a_component(job, kind):
    configure(job, MODELS[kind])
    if kind == "handoff":
        job.attempt("simulate")
        rows = read_csv(job.out / "waiting.csv")
        a, b = (np.array([float(row[name]) for row in rows]) for name in "ab")
        parts = {"assets": 300 - 20 * a, "liabilities": 0 * a - 200, "standard_error": 2 + abs(b)}
        job.csv("back/all.csv", scenario=[row["scenario"] for row in rows], **parts)
    assert job.run("simulate")["own_funds"] == 100
    scenarios, losses = job.table("simulate/scenarios"), job.table("simulate/losses")
    assert set(losses) == {"scenario", "loss", "loss:assets", "loss:liabilities", "standard_error"}
    np.testing.assert_allclose(losses["loss"], 20 * scenarios["a"], atol=1e-10)
    np.testing.assert_allclose(losses["standard_error"], 2 + abs(scenarios["b"]))
    assert heavy_of(job).base_own_funds().standard_error == 2


def test_declared_noise_fills_the_column_and_is_no_part_of_the_models_identity(job):
    configure(job, "type: python, function: firm.py:plain")
    job.run("simulate")
    assert "standard_error" not in job.table("simulate/losses")
    assert heavy_of(job).base_own_funds().standard_error is None
    job.run("simulate", "model.noise=0.7")
    assert job.manifest("simulate")["new_heavy_runs"] == 0
    assert set(job.table("simulate/losses")["standard_error"]) == {0.7}


def test_a_ledger_that_took_the_error_for_a_component_gives_the_right_figure_and_goes_on(job):
    configure(job, MODELS["python"], "ledger: shared")
    base = {"a": np.zeros(1), "b": np.zeros(1)}
    released = {"": 102.0, ":assets": 300.0, ":liabilities": -200.0, ":standard_error": 2.0}
    columns = {f"own_funds{name}": np.array([each]) for name, each in released.items()}
    heavy_of(job).ledger.add(scenario_keys(base), columns)
    assert job.run("simulate")["own_funds"] == 100
    assert job.manifest("simulate")["new_heavy_runs"] == 1000


@pytest.mark.parametrize("first", [0, 1])
def test_a_ledger_holds_results_with_and_without_an_error(tmp_path, first):
    keys, ledger = scenario_keys({"a": np.arange(3.0)}), Ledger(tmp_path, {})
    batches = [(keys[:2], {"loss": np.ones(2)}), (keys[2:], {"loss": np.ones(1), "standard_error": np.full(1, 0.5)})]
    ledger.add(*batches[first])
    ledger.add(*batches[1 - first])
    for each in (ledger, Ledger(tmp_path, {})):
        np.testing.assert_array_equal(each.find(keys)[1]["standard_error"], [np.nan, np.nan, 0.5])


def test_products_errors_add_a_blank_is_none_and_anything_else_is_a_fault(job):
    rows = "1,x,5,0.5\n1,y,5,0.25\n2,x,5,\n2,y,5,\n3,x,5,-1\n3,y,5,high\n"
    results = ReturnedResults(ResultsLayout(products=("x", "y")))
    results.read(Source(job.write("back.csv", "scenario,product,loss,standard_error\n" + rows)), {1, 2, 3})
    np.testing.assert_array_equal(results.valuation([1, 2])["standard_error"], [0.75, np.nan])
    assert not results.usable(3) and not results.has_failed(3)
    assert "the standard error of scenario 3 is 'high'" in results.problems()[0]


@pytest.mark.parametrize(("function", "message"), [("negative", "must be 0 or more"), ("alone", "Return 'own_funds'")])
def test_a_function_is_told_what_is_wrong_with_its_error(job, function, message):
    configure(job, f"type: python, function: firm.py:{function}")
    assert message in job.refusal("simulate", code=4)


REGRESSION = "proxy: {method: ols, max_total_degree: 1, design: {points: 64}, bounds: {points: 24}}"


@pytest.mark.parametrize("proxy", ["", REGRESSION])
def test_nothing_that_is_read_from_noisy_results_is_called_exact(job, proxy):
    configure(job, "type: python, function: firm.py:plain", "capital: {further_levels: [0.9]}", proxy)
    command = "target-exact" if proxy else "simulate"
    quiet = job.run(command, "model.noise=0")
    assert quiet["exact"] and quiet["further_levels"][0]["exact"] and "model_noise" not in quiet
    noisy = job.run("run", "model.noise=0.5", *["target_exact.audit=0"] * bool(proxy))
    assert noisy["source"] == command and noisy["scr"] == pytest.approx(quiet["scr"])
    assert not noisy["exact"] and not noisy["further_levels"][0]["exact"] and noisy["model_noise"] == 0.5
    assert sum("the intervals leave that noise out" in each for each in noisy["warnings"]) == 1
    page = (job.out / "report.html").read_text(encoding="utf-8")
    assert "results are noisy, so this SCR is only an indication" in page and "95% confident" not in page


UNEVEN = """
import numpy as np
def value(f, bend):
    error = np.where(f["b"] > 0, 5.0, 0.01)
    noise = error * np.random.default_rng(len(error)).standard_normal(len(error))
    return {"loss": 20 * f["a"] + bend * f["b"] ** 2 + noise, "standard_error": error}
"""


def fit_uneven(job, bend):
    job.write("firm.py", UNEVEN)
    job.config(SMALL, f"model: {{type: python, function: firm.py:value, parameters: {{bend: {bend}}}}}", REGRESSION)
    assert job.run("proxy-fit")["weighted"]
    points = job.table("proxy-fit/points")
    fitted = {row["term"]: row["coefficient"] for row in job.rows("proxy-fit/monomials")}
    design = np.column_stack([np.ones(64), points["a"], points["b"]])
    return [fitted[name] for name in ("1", "a", "b")], design, points["loss"], points["standard_error"]


def test_a_regression_weights_by_the_models_errors_and_validate_allows_for_them(job):
    fitted, design, loss, error = fit_uneven(job, bend=0)
    root = 1 / np.maximum(error, 0.01 * error.mean())
    np.testing.assert_allclose(fitted, np.linalg.lstsq(design * root[:, None], loss * root)[0], atol=1e-9)
    job.attempt("validate", "validate.points=40")
    residuals = job.table("validate/residuals")
    np.testing.assert_array_equal(residuals["standard_error"], np.where(residuals["b"] > 0, 5.0, 0.01))


def test_a_polynomial_that_cannot_follow_the_loss_does_not_give_up_on_the_noisy_half(job):
    fitted, design, loss, _ = fit_uneven(job, bend=10)
    assert np.linalg.norm(design @ fitted - loss) < 1.01 * np.sqrt(np.linalg.lstsq(design, loss)[1][0])


@pytest.mark.parametrize("target", ["loss", "[loss, standard_error]"])
def test_a_tables_column_of_errors_is_neither_a_factor_nor_a_component(job, target):
    a = np.linspace(-1, 1, 40)
    job.csv("points.csv", a=a, loss=3 * a, standard_error=1 + a**2)
    job.config(f"proxy: {{method: ols, max_total_degree: 1, data: points.csv, target: {target}}}")
    summary = job.run("proxy-fit")
    assert list(summary["domain"]) == ["a"] and summary["weighted"] and summary["in_sample_rmse"] < 1e-12
