"""Learning through a stochastic model's noise, against the model without it on the same scenarios.

`python -m benchmarks.noise [PART]...` runs some of the parts. The models draw fresh noise, so no two runs agree.
"""

import logging
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

import capmodel
from benchmarks.black_boxes.savings import exact_own_funds
from benchmarks.firms.models import noisy_mutual
from benchmarks.harness import ROOT, heading, row
from capmodel.arrays import Array, Columns
from capmodel.capital.estimators import value_at_risk
from capmodel.files.store.parquet import StoredTable

MUTUAL, SAVINGS = ROOT / "benchmarks/firms/noisy-mutual.yaml", ROOT / "benchmarks/black_boxes/savings.yaml"
COLUMNS = ("Seeds", "Noise found", "RMS error", "Mean error", "Median interval", "Covered", "Own funds covered")


def quiet_mutual(factors: Columns) -> Array:
    return noisy_mutual(factors, 0.0)


def trial(config: Path, exact: Callable[[Columns], Array], out: Path, *overrides: str) -> list[float]:
    """The noise, the error and the interval's ends as shares of the true SCR; and whether own funds are covered."""
    capmodel.run(config, "bound", out=out, overrides=overrides, jobs=1)
    table, run = StoredTable(out / "simulate" / "scenarios.parquet"), capmodel.open_run(out)
    factors = table.read([name for name in table.names if name != "scenario"])
    base, found = float(exact({name: np.zeros(1) for name in factors})[0]), run.summary()
    truth = value_at_risk(base - exact(factors))
    errors = [found[key] / truth - 1 for key in ("scr", "scr_lower", "scr_upper")]
    covered = found["own_funds_lower"] <= base <= found["own_funds_upper"]
    return [run.summary("proxy-fit")["noise"] / truth, *errors, covered]


def show(name: str, trials: list[list[float]]) -> None:
    noise, error, lower, upper, funds = np.array(trials).T
    shares = np.median(noise), np.sqrt(np.mean(error**2)), error.mean(), np.median(upper - lower)
    covered = int(((lower <= 0) & (upper >= 0)).sum())
    row(name, len(trials), *(f"{each:.2%}" for each in shares), covered, int(funds.sum()))


def over_seeds(name: str, seeds: int, config: Path, exact: Callable[[Columns], Array], *overrides: str) -> None:
    trials = []
    for seed in range(1, seeds + 1):
        with tempfile.TemporaryDirectory() as scratch:
            trials.append(trial(config, exact, Path(scratch), f"seed={seed}", *overrides))
    show(name, trials)


def mutual() -> None:
    heading("400 runs", *COLUMNS)
    for noise, seeds in ((5, 20), (1, 12), (20, 12)):
        over_seeds(f"mutual, noise {noise}", seeds, MUTUAL, quiet_mutual, f"model.parameters.noise={noise}")


def lifelib() -> None:
    heading("400 runs", *COLUMNS)
    over_seeds("lifelib's savings model", 12, SAVINGS, exact_own_funds)


def prior() -> None:
    """The full model has a noise of 0.5. The cheap one's is 5, as with a hundredth of the paths."""
    heading("Full runs", *COLUMNS)
    trials: dict[str, list[list[float]]] = {}
    for seed in range(1, 9):
        with tempfile.TemporaryDirectory() as scratch:
            cheap, full = Path(scratch) / "cheap", (f"seed={seed}", "model.parameters.noise=0.5")
            capmodel.run(MUTUAL, "proxy-fit", out=cheap, overrides=(f"seed={seed}",), jobs=1)
            ways = {
                "40, after 400 cheap ones": ("spend.runs=40", f"proxy.prior={cheap}"),
                "40": ("spend.runs=40",),
                "200": ("spend.runs=200",),
            }
            for at, (name, overrides) in enumerate(ways.items()):
                found = trial(MUTUAL, quiet_mutual, Path(scratch) / str(at), *full, *overrides)
                trials.setdefault(name, []).append(found)
    for name, found_in_each in trials.items():
        show(name, found_in_each)


if __name__ == "__main__":
    logging.getLogger("capmodel").setLevel(logging.ERROR)
    parts = {each.__name__: each for each in (mutual, lifelib, prior)}
    for part in sys.argv[1:] or parts:
        parts[part]()
