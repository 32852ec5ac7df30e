"""The cases of benchmarks/figures.py that have no proxy: measures on textbook laws, and Makam's stresses."""

import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import stats

import capmodel
from benchmarks.brute_force import Case, quantile, rows_of, stressed
from benchmarks.harness import EXAMPLES
from capmodel.capital.figures import Bounded, Measure
from capmodel.examples.reinsurance import portfolio

LAWS = {"normal": stats.norm(), "t(5)": stats.t(5), "lognormal": stats.lognorm(1)}
STUDENT = 2.18  # standard errors to each side of a 95% interval, from twelve subsamples


def measures(seed: int, samples: int = 200) -> dict[str, list[Case]]:
    """By law, from 2,000 and from 20,000 scenarios."""
    cases: dict[str, list[Case]] = {name: [] for name in LAWS}
    for name, law in LAWS.items():
        shortfall = law.expect(lb=law.ppf(0.99), conditional=True)
        for count in (2_000, 20_000):
            plain, ranks = Measure.named("order", 0.99, count), np.arange(10, 21)
            custom = Measure.named("custom", 0.9, count, dict.fromkeys(ranks.tolist(), 1 / len(ranks)))
            kinds = {
                "`es`": (replace(plain, shortfall=True), shortfall),
                "`es` with `less_mean`": (replace(plain, shortfall=True, less_mean=True), shortfall - law.mean()),
                "`var` with `less_mean`": (replace(plain, less_mean=True), law.ppf(0.99) - law.mean()),
                # As if Sobol's, with one scenario in each replicate, which spares the slow exact bootstrap.
                "`custom` weights": (replace(custom, replicate=1), law.isf(ranks / count).mean()),
            }
            for loss in law.rvs((samples, count), random_state=np.random.default_rng([seed, count])):
                for label, (measure, truth) in kinds.items():
                    found = measure.read(Bounded.exactly(loss))
                    interval = found.value, found.ci_lower, found.ci_upper
                    cases[name].append(Case(f"Textbook laws: {label}", *interval, truth, truth, found.standard_error))
    return cases


def stress_cases(folder: Path, truth: Mapping[tuple[str, str, str], float], scr: float, of: str = "") -> Iterator[Case]:
    """A sensitivity's width is as it is, since its size is at most 1."""
    for each in rows_of(folder / "stress" / "stresses.parquet"):
        interval, true = (each["scr"], each["ci_lower"], each["ci_upper"]), truth["scr", each["stress"], "loss"]
        yield Case(f"{of}Stressed SCR, `{each['stress']}`", *interval, true, scr, each["standard_error"])
    for each in rows_of(folder / "stress" / "sensitivities.parquet"):
        for way in ("reverse", "forward"):
            value, error = each[way], each[f"{way}_error"]
            reach, true = STUDENT * error + each[f"{way}_proxy_error"], truth[way, each["stress"], each["factor"]]
            yield Case(
                f"{of}Sensitivity, {way}, `{each['stress']}`", value, value - reach, value + reach, true, 1, error
            )


def portfolio_stresses(first: int, seeds: int = 60) -> Iterator[Case]:
    """The `reinsurance` example on 10,000 scenarios, against 1,000,000."""
    config = EXAMPLES / "reinsurance" / "config.yaml"
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        capmodel.run(config, "simulate", out=folder, jobs=1, overrides=["risks.scenarios=1e6", "seed=999"])
        drawn = capmodel.open_run(folder).table("simulate", "scenarios")
        inputs = {name: np.asarray(drawn[name]) for name in ("line_1", "line_2", "inflation", "reinsurer")}
        parts = portfolio.loss(inputs)
        loss, inputs["recovery_lost"] = parts["gross"] + parts["recoveries"], parts["recovery_lost"]
    truth = {
        (figure, divergence, name): each
        for divergence in ("chi2", "kl")
        for (figure, name), each in stressed({"divergence": divergence, "mean": {"ratio": 1.1}}, loss, inputs).items()
    }
    for seed in range(first, first + seeds):
        with tempfile.TemporaryDirectory() as scratch:
            overrides = ["risks.scenarios=10000", "stress.sweep=null", f"seed={seed}"]
            capmodel.run(config, "stress", out=scratch, jobs=1, overrides=overrides)
            yield from stress_cases(Path(scratch), truth, quantile(loss), "Makam's portfolio: ")
