"""A stochastic model's own funds, carried from `learning` through the later stages."""

import math
import re

import numpy as np
import pytest
from scipy import stats

from tests.support import TWO_NORMALS, csv_column, kth_largest, read_csv

# The first base run is out by 3, as 10 standard errors. Own funds are 100 in truth, or 60 and 40.
MODEL = """
import numpy as np

def parts(f):
    seeds = np.abs(np.column_stack([f["a"], f["b"]])).view(np.uint64)
    noise = np.array([np.random.default_rng(each).normal(0, 0.3) for each in seeds])
    first = (f["a"] == 0) & (f["b"] == 0)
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
    # They are the mean of the first run, which gave 63, and its repeats. The margin is Student's, from the repeats.
    repeats = 63 - np.array([each["loss"] for each in noisy.rows("proxy-fit/valued", reason="repeat of the base")])
    assert funds["life"] == pytest.approx(np.mean([63, *repeats]))
    assert margins["life"] == pytest.approx(stats.t(28).ppf(0.975) * repeats.std(ddof=1) / 30**0.5, rel=1e-4)
    assert (funds["general"], margins.get("general", 0)) == pytest.approx((40, 0), abs=1e-6)
    assert figures["own_funds_upper"] == pytest.approx(funds["life"] + 40 + margins["life"])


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
    assert re.search(r"99\.6\d* to 100\.\d+ for the model", page)


def test_a_fixed_seeds_error_is_in_every_bound_and_once_in_a_moves_own_funds(noisy):
    fixed, one = ("model.function=model.py:fixed", "model.noise=0.2", "what_if={fall: {a: 0.5}}"), 1.96 * 0.2
    noisy.run("run", *fixed, "spend.runs=200")
    losses = noisy.table("bound/losses")
    assert (losses["upper"] - losses["loss"]).min() == pytest.approx(one * 2**0.5, rel=1e-3)
    (move,) = noisy.rows("what-if/results")
    assert (move["basis"], move["own_funds_upper"] - 98.5) == ("confirmed", pytest.approx(one, rel=1e-3))
    alone = next(each for each in noisy.rows("attribute/capital") if each["name"] == "b")
    assert alone["standalone_upper"] - alone["standalone"] > one * 2**0.5
    page = (noisy.out / "report.html").read_text(encoding="utf-8")
    low, high = (100 * move[f"solvency_ratio_ci_{end}"] for end in ("lower", "upper"))
    assert low < 100 * 98.5 / true_scr(noisy) < high
    assert f"{math.floor(low)}–{math.ceil(high)}%" in page
    # Stated own funds do not share the base run's error, which then stays in the move's loss.
    noisy.run("what-if", *fixed, "spend.runs=200", "balance_sheet.own_funds=100")
    assert noisy.rows("what-if/results")[0]["own_funds_upper"] - 98.5 == pytest.approx(one * 2**0.5, rel=1e-3)


def test_a_fixed_seeds_interval_is_said_to_rest_on_the_stated_error_beside_the_design(noisy):
    noisy.run("run", "model.function=model.py:fixed", "model.noise=0.2", "spend.runs=80", "spend.trips=2")
    page = (noisy.out / "report.html").read_text(encoding="utf-8")
    assert "the standard error that the model states; and for the proxy" in page


def test_a_move_that_is_not_confirmed_has_a_fixed_seeds_error_too(noisy):
    noisy.run("what-if", "model.function=model.py:fixed", "model.noise=0.2", "what_if={fall: {a: 0.5}}", "spend=null")
    (move,) = noisy.rows("what-if/results")
    assert (move["basis"], move["scr_upper"] - move["scr"] > 1.96 * 0.2 * 2**0.5) == ("proxy", True)


@pytest.mark.parametrize("measure", ["var", "es"])
def test_under_fresh_noise_the_shortfall_is_that_of_the_model_without_it(noisy, measure):
    figures = noisy.run("bound", f"capital={{measure: {measure}, level: 0.99}}")
    factors = noisy.table("simulate/scenarios")
    loss = np.sort(3 * factors["a"] + factors["b"])
    assert holds(figures, "scr" if measure == "es" else "es", loss[-len(loss) // 100 :].mean(), 1.2)


def test_a_noisy_model_that_is_run_by_hand_has_its_base_repeated_on_the_second_trip(job):
    by_hand = "model: {type: handoff, requests: asked, results: valued, returns: own_funds}"
    job.config(TWO_NORMALS, by_hand, "proxy: {method: learning}", "spend: {runs: 150, trips: 3}")
    rng, done = np.random.default_rng(0), set()
    while job.attempt("bound").code == 3:
        (request,) = set((job.folder / "asked").glob("*.csv")) - done
        done.add(request)
        a, b = (np.array(csv_column(request, name), dtype=float) for name in "ab")
        funds = 100 - 3 * a - b + np.where((a == 0) & (b == 0), 0.9, rng.normal(0, 0.3, len(a)))
        ids = [each["scenario"] for each in read_csv(request)]
        job.csv(f"valued/{request.name}", scenario=ids, own_funds=funds, standard_error=np.full(len(a), 0.3))
    figures = job.run("bound")
    assert len(done) == 3
    assert holds(figures, "scr", true_scr(job), 1)
    assert holds(figures, "own_funds", 100, 0.4)
