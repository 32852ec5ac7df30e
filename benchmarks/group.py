"""The `group` example under tight caps, against valuing every scenario: errors, and whether intervals cover."""

import logging
import runpy
import sys
import tempfile
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pyarrow.parquet as pq

import capmodel
from benchmarks.harness import EXAMPLES

SCENARIOS = 20_000
CAPS = ("{runs: 500}", "{runs: 500, trips: 3}")
MOVES = {
    "equity_down": {"equity": -0.25},
    "rates_down": {"rate": -0.01},
    "credit_crisis": {"spread": 0.01, "equity": -0.15},
}
ENTITIES = {
    "annuities": ("annuities", "bonds"),
    "with_profits": ("with_profits",),
    "overseas": ("protection",),
    "platform": ("unit_linked",),
}

_value = runpy.run_path(str(EXAMPLES / "group" / "model.py"))["own_funds"]
_value.__globals__["YEARS"] = np.arange(1, 41)[:, None]  # a column, so that it values all scenarios at once


def own_funds(factors: Mapping[str, Any]) -> dict[str, Any]:
    parts = _value(factors)
    return {name: sum(parts[each] for each in components) for name, components in ENTITIES.items()}


def brute_force(scenarios: Mapping[str, Any], move: Mapping[str, float]) -> dict[str, float]:
    """The example's balance sheet, written out by hand."""

    def quantile(loss: Any) -> float:
        return float(np.sort(loss)[-SCENARIOS // 200])

    start = own_funds({name: move.get(name, 0.0) for name in scenarios})
    after = own_funds({name: values + move.get(name, 0.0) for name, values in scenarios.items()})
    loss = {name: start[name] - after[name] for name in ENTITIES}
    scrs = {name: quantile(each) for name, each in loss.items()}
    diversified = loss["annuities"] + np.maximum(loss["with_profits"], 0) + 0.6 * loss["overseas"]
    before_tax = quantile(diversified) + scrs["platform"]
    scr = before_tax - min(0.25 * before_tax, 45)
    funds = start["annuities"] + np.minimum(start["with_profits"], scrs["with_profits"])
    funds = funds + 0.6 * start["overseas"] + start["platform"]
    return scrs | {"scr": scr, "solvency_ratio": float(funds[0]) / scr}


def results(cap: str, seed: int) -> Iterator[tuple[str, Mapping[str, Any], str, float]]:
    """For each figure: its kind, the summary that holds it, its key there, and the truth."""
    overrides = [f"spend={cap}", f"seed={seed}", f"risks.scenarios={SCENARIOS}", "capital.further_levels=[]"]
    # What is measured is the proxy's error, which amounts that the firm states would only dilute.
    stated = ("charges", "add_on", "tiers", "entities.annuities.charges")
    overrides += ["outcome=null", *(f"balance_sheet.{key}=null" for key in stated)]
    with tempfile.TemporaryDirectory() as out:
        config = EXAMPLES / "group" / "config.yaml"
        run, what_if = (
            capmodel.run(config, each, out=out, overrides=overrides, jobs=1) for each in ("bound", "what-if")
        )
        table = pq.read_table(f"{out}/simulate/scenarios.parquet").drop_columns("scenario")
    scenarios = {name: table[name].to_numpy() for name in table.column_names}
    true = brute_force(scenarios, {})
    yield "Group's SCR", run, "scr", true["scr"]
    yield "Group's ratio", run, "solvency_ratio", true["solvency_ratio"]
    for row in run["entities"]:
        yield "Entity's SCR", row, "scr", true[row["entity"]]
    for row in what_if["moves"]:
        true = brute_force(scenarios, MOVES[row["name"]])
        yield "SCR after a move", row, "scr", true["scr"]
        yield "Ratio after a move", row, "solvency_ratio", true["solvency_ratio"]


def main(seeds: int) -> None:
    logging.disable(logging.WARNING)
    print("| `spend` | Figure | RMS error | Largest error | Median width | Covered |\n|---|---|---|---|---|---|")
    for cap in CAPS:
        found = defaultdict(list)
        for seed in range(1, seeds + 1):
            for kind, summary, key, true in results(cap, seed):
                found[kind].append([summary[key + end] / true - 1 for end in ("", "_lower", "_upper")])
        for kind, rows in found.items():
            error, lower, upper = np.transpose(rows)
            covered = int(((lower < 1e-9) & (upper > -1e-9)).sum())
            sizes = np.sqrt(np.mean(error**2)), np.abs(error).max(), np.median(upper - lower)
            cells = [f"`{cap}`", kind, *(f"{each:.2%}" for each in sizes), f"{covered} of {len(rows)}"]
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 3)
