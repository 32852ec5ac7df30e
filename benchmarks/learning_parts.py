"""What each part of the learner is worth: `python -m benchmarks.learning_parts [PART]...`.

Each is switched off in turn, on a problem with the feature that it is for. The SCR's own error is a matter of a few
ranks, and would need hundreds of seeds to compare. So the measure is the proxy's error on the scenarios nearest to the
SCR under another seed, none of which it has seen.
"""

import sys
import tempfile
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from benchmarks.harness import heading, row
from benchmarks.learning import FIRST_SEED
from benchmarks.learning_trials import Book
from capmodel.arrays import COMPONENT, Columns, take
from capmodel.capital.figures import Measure
from capmodel.capital.settling import Budget
from capmodel.proxies.learning.constants import Constants
from capmodel.proxies.learning.learner import LearningRequest, learn
from capmodel.proxies.learning.pool import InMemory
from capmodel.proxies.learning.problem import LearningProblem, Learnt, Target

SCENARIOS, SEEDS, NEAREST = 50_000, range(FIRST_SEED, FIRST_SEED + 6), 400
MEASURE = Measure.named("order", 0.995, SCENARIOS)
# By the constant that switches a part off: the problem, and its runs. `market_move` needs a prior.
PARTS = {
    "by_component": ("mutual", 250),
    "warp": ("mutual", 250),
    "warp_offset": ("mutual", 250),
    "censoring": ("burnt-through", 250),
    "kinks": ("life-30", 250),
    "hinges": ("two-sided", 150),
    "steps": ("cliff", 250),
    "products": ("two-sided", 150),
    "anomalies": ("trigger", 600),
    "market_move": ("life-12", 100),
}


@cache
def book(case: str, seed: int, later: bool) -> tuple[Book, Columns]:
    with tempfile.TemporaryDirectory() as scratch:
        found = Book(case, SCENARIOS, seed, Path(scratch), later=later)
        return found, found.table().read(found.factors)


@cache
def learnt(case: str, runs: int, seed: int, without: str | None, later: bool) -> Learnt:
    model, scenarios = book(case, seed + 1_000 * later, later)

    def value(request: LearningRequest) -> Columns:
        parts = model.components(request.columns)
        named = {COMPONENT + name: each for name, each in parts.items() if len(parts) > 1}
        return {"loss": sum(parts.values())} | named

    prior = learnt(case, 400, seed, None, False).proxy if later else None
    constants = replace(Constants(), **{without: False} if without else {})
    problem = LearningProblem(Target(MEASURE), prior=prior, seed=seed, constants=constants)
    return learn(InMemory(scenarios), value, problem, Budget(runs=runs))


def errors(case: str, runs: int, without: str | None, later: bool) -> tuple[float, float]:
    """Geometric means over the seeds, as shares of the SCR: of the mean absolute error, and of the interval's width."""
    model, fresh = book(case, FIRST_SEED - 1, later)
    losses = model.loss(fresh)
    scr = MEASURE(losses)
    near = np.argsort(np.abs(losses - scr))[:NEAREST]
    found = []
    for seed in SEEDS:
        result = learnt(case, runs, seed, without, later)
        error = np.abs(result.proxy.loss(take(fresh, near)) - losses[near]).mean()
        found.append([error, result.figure.upper - result.figure.lower])
    error, width = np.exp(np.log(np.maximum(np.array(found) / scr, 1e-5)).mean(axis=0))
    return error, width


if __name__ == "__main__":
    heading("Part", "Problem", "Runs", "Error near the SCR", "Without it", "Interval", "Without it")
    for part in sys.argv[1:] or PARTS:
        case, runs = PARTS[part]
        both = zip(*(errors(case, runs, without, part == "market_move") for without in (None, part)), strict=True)
        row(f"`{part}`", case, runs, *(f"{each:.3%}" for pair in both for each in pair))
