"""The expected shortfall and the other measures: their 95% intervals, and the learner's error on benchmarks/firms.

`python -m benchmarks.shortfall [sampling | stresses | learning [SEEDS [FIRM...]]]`
"""

import logging
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import stats

import capmodel
from benchmarks.harness import EXAMPLES, ROOT, heading, row
from capmodel.capital.figures import Bounded, Measure
from capmodel.files.store.parquet import StoredTable

FIRMS = ROOT / "benchmarks" / "firms"
FIRST_SEED = 901
LAWS = {"normal": stats.norm(), "t(5)": stats.t(5), "lognormal": stats.lognorm(1)}
MEASURES = {
    "es 99%": ("capital={measure: es, level: 0.99}", 0.99),
    "es 99% less the mean": ("capital={measure: es, level: 0.99, less_mean: true}", 0.99),
    "var 99.5%": ("capital={level: 0.995}", 0.995),
}


def sampling(samples: int = 400) -> None:
    heading("Loss", "Scenarios", "Measure", "Coverage", "Median width / (3.92 × true sd)")
    for name, law in LAWS.items():
        shortfall = law.expect(lb=law.ppf(0.99), conditional=True)
        for count in (2_000, 20_000):
            plain, ranks = Measure.named("order", 0.99, count), np.arange(1, count // 100 + 1)
            custom = Measure.named("custom", 0.9, count, dict.fromkeys(ranks[9:20].tolist(), 1 / 11))
            cases = {
                "es 99%": (replace(plain, shortfall=True), shortfall),
                "es 99% less the mean": (replace(plain, shortfall=True, less_mean=True), shortfall - law.mean()),
                "var 99% less the mean": (replace(plain, less_mean=True), law.ppf(0.99) - law.mean()),
                # As if Sobol's, with one scenario in each replicate, which spares the slow exact bootstrap.
                "ranks 10 to 20": (replace(custom, replicate=1), law.isf(ranks[9:20] / count).mean()),
            }
            losses = law.rvs((samples, count), random_state=np.random.default_rng(count))
            for label, (measure, truth) in cases.items():
                found = [measure.read(Bounded.exactly(each)) for each in losses]
                value, low, high = np.array([(each.value, each.ci_lower, each.ci_upper) for each in found]).T
                covered = np.mean((low <= truth) & (truth <= high))
                row(name, f"{count:,}", label, f"{covered:.0%}", float(np.median(high - low) / (3.92 * value.std())))


def stresses(seeds: int = 30) -> None:
    """Makam's portfolio, whose Table 2.4 gives the sensitivities' true standard errors."""
    overrides, found = ["risks.scenarios=10000", "stress.sweep=null"], []
    for seed in range(seeds):
        with tempfile.TemporaryDirectory() as out:
            config = EXAMPLES / "reinsurance" / "config.yaml"
            capmodel.run(config, "stress", out=out, jobs=1, overrides=[*overrides, f"seed={seed}"])
            tables = (StoredTable(Path(out) / "stress" / f"{name}.parquet") for name in ("stresses", "sensitivities"))
            found.append({name: table.column(name) for table in tables for name in table.names})
    heading("Stress", "Figure", "Mean stated error / sd over seeds", "Within 2.18 errors of the mean over seeds")
    for at, stress in enumerate(("chi2", "kl")):
        for figure, error in (("scr", "standard_error"), ("reverse", "reverse_error"), ("forward", "forward_error")):
            values, errors = (np.array([np.split(each[key], 2)[at] for each in found]) for key in (figure, error))
            ratios = errors.mean(axis=0) / values.std(axis=0, ddof=1)
            covered = np.mean(np.abs(values - values.mean(axis=0)) <= 2.18 * errors)
            row(stress, figure, ", ".join(f"{each:.2f}" for each in ratios), f"{covered:.0%}")


def trials(firm: str, seed: int, labels: Sequence[str]) -> dict[str, list[float]]:
    """By measure: the SCR's error and its interval's ends, then the shortfall's, as shares of the true figures."""
    config, found = FIRMS / f"{firm}.yaml", {}
    with tempfile.TemporaryDirectory() as scratch:
        brute = Path(scratch) / "brute"
        capmodel.run(config, "simulate", out=brute, jobs=1, overrides=[f"seed={seed}", "proxy=null", "spend=null"])
        loss = StoredTable(brute / "simulate" / "losses.parquet").column("loss")
        for at, label in enumerate(labels):
            (capital, level), out = MEASURES[label], Path(scratch) / str(at)
            capmodel.run(config, "bound", out=out, jobs=1, overrides=[f"seed={seed}", "spend.runs=400", capital])
            summary = capmodel.open_run(out).summary()
            worst = np.sort(loss)[-round((1 - level) * len(loss)) :]
            scr = (worst.mean() if label.startswith("es") else worst[0]) - loss.mean() * ("mean" in label)
            truths = {"scr": scr, "es": worst.mean()}
            found[label] = [summary[key + end] / truths[key] - 1 for key in truths for end in ("", "_lower", "_upper")]
    return found


def learning(seeds: int, firms: Sequence[str], labels: Sequence[str] = tuple(MEASURES)) -> None:
    figures = ("RMS error", "Worst", "Covered", "Median width")
    heading("Firm", "Measure", *(f"{name}: {each}" for name in ("SCR", "es") for each in figures))
    for firm in firms:
        found = [trials(firm, seed, labels) for seed in range(FIRST_SEED, FIRST_SEED + seeds)]
        for label in labels:
            cells = []
            for error, low, high in np.array([each[label] for each in found]).T.reshape(2, 3, -1):
                covered = np.sum((low <= 1e-12) & (high >= -1e-12))
                cells += [f"{np.sqrt(np.mean(error**2)):.2%}", f"{np.abs(error).max():.2%}", f"{covered} of {seeds}"]
                cells.append(f"{np.median(high - low):.2%}")
            row(firm, label, *cells)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    part, seeds, firms = "".join(sys.argv[1:2]), "".join(sys.argv[2:3]) or "20", sys.argv[3:]
    if part in ("", "sampling"):
        sampling()
    if part in ("", "stresses"):
        stresses()
    if part in ("", "learning"):
        learning(int(seeds), firms or ("hedged", "mutual", "reinsurer", "group"))
