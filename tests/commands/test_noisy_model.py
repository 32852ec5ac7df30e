"""A stochastic model's own funds, carried from `learning` through the later stages."""

import pytest

import capmodel
from tests.support import TWO_NORMALS, kth_largest

# The first base run is out by 3, as 10 standard errors. Own funds are 100 in truth, or 60 and 40.
MODEL = """
import numpy as np

def parts(f):
    rng = np.random.default_rng(np.abs(np.concatenate([f["a"], f["b"]])).view(np.uint64))
    noise, first = 0.3 * rng.standard_normal(len(f["a"])), (f["a"] == 0) & (f["b"] == 0)
    return {"life": 60 - 3 * f["a"] + np.where(first, 3, noise), "general": 40 - f["b"]}

def whole(f):
    return sum(parts(f).values())

def fixed(f):
    return 100 - 3 * f["a"] - f["b"]
"""
LEARNING = """
model: {type: python, function: model.py:whole, returns: own_funds}
proxy: {method: learning}
spend: {runs: 150}
"""


@pytest.fixture
def noisy(job):
    job.write("model.py", MODEL)
    job.config(TWO_NORMALS, LEARNING)
    return job


def true_scr(job):
    factors = job.table("simulate/scenarios")
    return kth_largest(3 * factors["a"] + factors["b"], 0.995)


def holds(figures, name, truth, width):
    lower, upper = figures[f"{name}_lower"], figures[f"{name}_upper"]
    return lower < truth < upper < lower + width


def test_own_funds_the_ratio_validation_and_a_move_are_those_of_the_model_without_noise(noisy):
    figures = noisy.run("bound")
    assert holds(figures, "scr", true_scr(noisy), 1)
    assert holds(figures, "own_funds", 100, 0.6)
    assert holds(figures, "solvency_ratio", 100 / true_scr(noisy), 1.5)
    more = ("spend.runs=460", "what_if={fall: {a: 0.5}}", "validate={}")
    noisy.run("what-if", *more)
    (move,) = noisy.rows("what-if/results")
    assert move["basis"] == "confirmed"
    assert holds(move, "own_funds", 98.5, 1)
    assert holds(move, "scr", true_scr(noisy), 1)
    noisy.run("validate", *more)
    assert abs(noisy.table("validate/residuals")["error"].mean()) < 0.3


def test_only_the_noisy_entity_has_an_interval_on_its_own_funds(noisy):
    entities = "balance_sheet.entities={life: {components: [life]}, general: {components: [general]}}"
    figures = noisy.run("bound", "model.function=model.py:parts", entities)
    margins, funds = figures["own_funds_margins"], {each["entity"]: each["own_funds"] for each in figures["entities"]}
    # The first run's error stays in the mean of them all.
    planted = 3 / capmodel.open_run(noisy.out).summary("proxy-fit")["noise_effect"]["base_runs"]
    assert abs(funds["life"] - planted - 60) < margins["life"] < 0.3
    assert (funds["general"], margins.get("general", 0)) == pytest.approx((40, 0), abs=1e-6)
    assert holds(figures, "own_funds", 100 + planted, 0.6)


def test_a_step_that_is_restated_keeps_the_corrected_own_funds_and_one_that_is_run_has_an_interval(noisy):
    noisy.write("earlier.yaml", (noisy.folder / "config.yaml").read_text())
    steps = "change={from: earlier.yaml, steps: {tax: [balance_sheet], seed: [seed]}}"
    noisy.run("change", steps, "balance_sheet={tax: {rate: 0.2}}", "seed=2", "spend.runs=240")
    opening, tax, seed = noisy.rows("change/steps")
    assert opening["own_funds"] == pytest.approx(100, abs=0.4)
    assert [tax[f"own_funds_change{end}"] for end in ("", "_lower", "_upper")] == [0, 0, 0]
    assert seed["own_funds_change_lower"] < 0 < seed["own_funds_change_upper"]


def test_a_fixed_seeds_declared_error_is_reported_to_the_board_and_the_validator(noisy):
    figures = noisy.run("run", "model.function=model.py:fixed", "model.noise=0.2", "spend=null")
    assert not figures["exact"]
    assert figures["scr_upper"] - true_scr(noisy) == pytest.approx(1.96 * 0.2 * 2**0.5, rel=1e-3)
    assert figures["own_funds_upper"] == pytest.approx(100 + 1.96 * 0.2, rel=1e-5)
    page = (noisy.out / "report.html").read_text(encoding="utf-8")
    assert "results are noisy, which alone leaves the SCR in doubt by 0.56 either way" in page
    assert "more runs on the same paths would not" in page


def test_under_fresh_noise_a_shortfall_has_no_interval_or_one_with_a_warning(noisy):
    figures = noisy.run("bound")
    assert figures["es"] > figures["scr"]
    assert figures["es_lower"] is figures["es_upper"] is None
    figures = noisy.run("bound", "capital={measure: es, level: 0.99}")
    assert any("not known to cover under noise" in each for each in figures["warnings"])
