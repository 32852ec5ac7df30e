"""How often each kind of interval holds, and how wide it is, on the synthetic firms with a learnt proxy.

`python -m benchmarks.figures [FIRST_SEED [SEEDS [FIRM...]]]`

An interval that allows for sampling is set against brute force on many further scenarios. One for the proxy's error
alone is set against the model's losses in the run's own scenarios.
"""

import logging
import resource
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import capmodel
from benchmarks.brute_force import LEVEL, REMOTE, Case, Firm, quantile, rows_of, shortfall
from benchmarks.figures_sampled import measures, portfolio_stresses, stress_cases
from benchmarks.harness import command, gigabytes, heading, row
from capmodel.arrays import Array, repeat

NAMES = ("defaulting", "mutual", "hedged", "reinsurer", "group")
FIRST_SEED, SEEDS = 1_001, 4
MOVE = 0.5  # of the first market factor, in the what-if


def ends(figures: Mapping[str, Any], key: str, interval: str | None = None) -> tuple[float, float, float]:
    return figures[key], figures[f"{interval or key}_lower"], figures[f"{interval or key}_upper"]


def trial(firm: Firm, seed: int) -> Iterator[Case]:
    """An odd seed lets `attribute` confirm its figures. A move takes 120 runs, so that the rest have 400."""
    folder, truth, move = firm.scratch / f"{firm.name}-{seed}", firm.truth, firm.leading[0]
    overrides = [
        f"seed={seed}",
        "spend.runs=520",
        f"categories={dict(firm.categories)}",
        f"attribute={{reverse_stress: [{truth['amount', 'total', 'loss']}], confirm: {bool(seed % 2)}}}",
        f"stress={{variables: {firm.leading}, stresses: {firm.stresses(truth)}}}",
        f"what_if={{move: {{{move}: {MOVE}}}}}",
        *([f"balance_sheet.entities={firm.entities}"] if firm.entities else []),
    ]
    for stage in ("attribute", "stress", "what-if"):
        capmodel.run(firm.config, stage, out=folder, overrides=overrides, jobs=1)
    scenarios, scr = firm.scenarios(folder), truth["standalone", "total", "loss"]
    own = firm.by_part(scenarios)
    yield from headline(firm, folder, own)
    yield from allocation(firm, folder)
    for each in rows_of(folder / "attribute" / "percentiles.parquet"):
        if each["statistic"] == "percentile":
            exact = quantile(own[each["kind"], each["name"]], each["level"])
            yield Case(f"Percentiles, by {each['kind']}", each["loss"], each["lower"], each["upper"], exact, scr)
    yield from reverse_stress(firm, folder)
    yield from stress_cases(folder, truth, scr)
    (moved,) = rows_of(folder / "what-if" / "results.parquet")
    exact = quantile(firm.loss(scenarios | {move: scenarios[move] + MOVE})) - firm.loss(repeat({move: MOVE}))[0]
    yield Case("SCR after a move, for the proxy's error", *ends(moved, "scr"), exact, scr)
    yield from shortfall_as_capital(firm, seed, own["total", "loss"])


def headline(firm: Firm, folder: Path, own: Mapping[tuple[str, str], Array]) -> Iterator[Case]:
    found, loss = capmodel.open_run(folder).summary("bound"), own["total", "loss"]
    scr = firm.truth["standalone", "total", "loss"]
    yield Case("SCR", *ends(found, "scr", "ci"), scr, scr, found["standard_error"])
    yield Case("SCR, for the proxy's error", *ends(found, "scr"), quantile(loss), scr)
    yield Case("Shortfall beside it, for the proxy's error", *ends(found, "es"), shortfall(loss, LEVEL), scr)
    for each in found.get("entities") or ():
        exact = quantile(own["entity", each["entity"]])
        yield Case("SCR of an entity, for the proxy's error", *ends(each, "scr"), exact, scr)


def allocation(firm: Firm, folder: Path) -> Iterator[Case]:
    truth, scr = firm.truth, firm.truth["standalone", "total", "loss"]
    for each in rows_of(folder / "attribute" / "capital.parquet"):
        for figure, error, label in (
            ("standalone", "standalone_error", "Stand-alone"),
            ("shapley", "shapley_error", "Diversified"),
            ("contribution", "standard_error", "Contribution"),
        ):
            if (key := (figure, each["kind"], each["name"])) in truth and each["name"] != "loss":
                yield Case(f"{label}, by {each['kind']}", *ends(each, figure), truth[key], scr, each[error])
    for each in rows_of(folder / "attribute" / "categories.parquet"):
        if each["kind"] == "diversification":
            held = [("factor", name) for name in firm.categories.get(each["parent"], ())]
            whole = truth["standalone", "category", each["parent"]] if held else scr
            steps = held or [("category", name) for name in firm.categories]
            benefit = whole - sum(truth["standalone", *key] for key in steps)
            yield Case("Diversification", *ends(each, "standalone"), benefit, scr, each["standalone_error"])


def reverse_stress(firm: Firm, folder: Path) -> Iterator[Case]:
    (stress,) = capmodel.open_run(folder).summary("attribute")["reverse_stress"]
    yield Case("Reverse stress: the chance, as a share of it", *ends(stress, "probability"), 1 - REMOTE, 1 - REMOTE)
    moves, scr = rows_of(folder / "attribute" / "reverse_scenarios.parquet"), firm.truth["standalone", "total", "loss"]
    for way in stress["ways"]:
        scenario = repeat({each["factor"]: each["value"] for each in moves if each["way"] == way["way"]})
        kind = "confirmed" if way["basis"] == "confirmed" else "not confirmed"
        yield Case(f"Reverse stress: the scenario's loss, {kind}", *ends(way, "loss"), firm.loss(scenario)[0], scr)


def shortfall_as_capital(firm: Firm, seed: int, loss: Array) -> Iterator[Case]:
    """Every third seed takes off the mean."""
    folder, less_mean = firm.scratch / f"{firm.name}-{seed}-es", seed % 3 == 0
    overrides = f"seed={seed}", f"capital={{measure: es, level: 0.99, less_mean: {less_mean}}}"
    capmodel.run(firm.config, "bound", out=folder, overrides=overrides, jobs=1)
    found, exact = capmodel.open_run(folder).summary(), shortfall(loss, 0.99) - less_mean * loss.mean()
    truth = firm.truth["es", "total", "loss"] - less_mean * firm.truth["mean", "total", "loss"]
    yield Case("`measure: es` at 99%", *ends(found, "scr", "ci"), truth, truth, found["standard_error"])
    kind = "`measure: es` at 99% less the mean" if less_mean else "`measure: es` at 99%"
    yield Case(f"{kind}, for the proxy's error", *ends(found, "scr"), exact, exact)


def summary(cases: Sequence[Case]) -> dict[str, float]:
    value, lower, upper, truth, size, error = np.array([each[1:] for each in cases], dtype=float).T
    # A hundredth of a per cent allows for the brute force's own interpolation.
    slack = 1e-4 * size
    return {
        "cover": float(np.mean((lower - slack <= truth) & (truth <= upper + slack))),
        "width": float(np.median((upper - lower) / size)),
        "sampling": float(np.median(3.92 * error / size)),
        "error": float(np.sqrt(np.nanmean(np.square((value - truth) / size)))),
    }


def report(cases: Mapping[str, Sequence[Case]]) -> None:
    columns = (
        "Intervals",
        "Cover",
        "The worst firm's",
        "Median width",
        "Sampling alone",
        "RMS error",
        "The worst firm's",
    )
    heading("Figure", *columns)
    for kind in sorted({each.kind for found in cases.values() for each in found}):
        by_firm = [[each for each in found if each.kind == kind] for found in cases.values()]
        every = [each for found in by_firm for each in found]
        whole, firms = summary(every), [summary(found) for found in by_firm if found]
        covers = (f"{each:.0%}" for each in (whole["cover"], min(each["cover"] for each in firms)))
        widths = (f"{whole[key]:.1%}" if whole[key] >= 0 else "" for key in ("width", "sampling"))
        errors = (f"{each:.2%}" for each in (whole["error"], max(each["error"] for each in firms)))
        row(kind, f"{len(every):,}", *covers, *widths, *errors)


def cost(names: Sequence[str] = ("mutual", "group")) -> None:
    """Of `attribute` alone, with categories and a reverse stress, beside the stages up to `bound`."""
    heading("1,000,000 scenarios", "Factors", "`attribute`: CPU seconds", "Times the stages before it", "Peak memory")
    for name in names:
        with tempfile.TemporaryDirectory() as scratch:
            firm, seconds = Firm(name, Path(scratch)), []
            arguments = [firm.config, "--out", scratch, "--jobs", 1, "--set", "risks.scenarios=1e6"]
            arguments += ["--set", f"categories={dict(firm.categories)}"]
            for stage in ("bound", "attribute"):
                before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
                peak = command(stage, *arguments)[1]
                seconds.append(sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before)
                arguments += ["--set", f"attribute.reverse_stress=[{2 * capmodel.open_run(scratch).summary()['scr']}]"]
            row(name, len(firm.factors), seconds[1], seconds[1] / seconds[0], gigabytes(peak))


def main(first: int = FIRST_SEED, count: int = SEEDS, names: Sequence[str] = ()) -> None:
    cases = {} if names else measures(first) | {"portfolio": list(portfolio_stresses(first))}
    for name in names or NAMES:
        with tempfile.TemporaryDirectory() as scratch:
            firm = Firm(name, Path(scratch))
            cases[name] = [each for seed in range(first, first + count) for each in trial(firm, seed)]
    report(cases)
    if not names:
        cost()


if __name__ == "__main__":
    logging.getLogger("capmodel").setLevel(logging.ERROR)
    main(*map(int, sys.argv[1:3]), names=sys.argv[3:])
