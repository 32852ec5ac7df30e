"""How often each kind of interval of `attribute` holds on a learnt proxy, and how wide it is.

An interval that allows for sampling is set against a plain brute force on many further scenarios. One for the proxy's
error alone is set against the model's losses in the run's own scenarios. SEEDS=1,2 chooses the trials, and
CONFIRM=0 lets `attribute` buy no runs.
"""

import importlib
import logging
import os
import tempfile
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.parquet as pq
import yaml

import capmodel
from benchmarks.harness import ROOT, heading, row
from capmodel.arrays import Array, Columns, concatenate, length, repeat, slices, take

FIRMS = ROOT / "benchmarks" / "firms"
NAMES = ("defaulting", "mutual", "hedged", "reinsurer", "group")
ENTITIES = {
    "defaulting": {"underwriting": ["cat", "reserves", "stop_loss"], "investment": ["assets"]},
    "reinsurer": {"first": ["account_0", "account_1"], "second": ["account_2"]},
}
SCENARIOS, MANY, WINDOW, LEVEL = 50_000, 400_000, 2_000, 0.995
# The reverse stress is of the loss at this level.
REMOTE = 0.9995
# A factor's own loss is interpolated between about this many of its values.
_GRID = 2_000

# A kind of figure, the ends of its interval, the truth, and the amount of which its width is given as a share.
Case = tuple[str, float, float, float, float]


def quantile(loss: Array, level: float = LEVEL) -> float:
    return float(np.sort(loss)[-int(np.ceil(round((1 - level) * len(loss), 6)))])


def rows_of(path: Path) -> list[dict[str, Any]]:
    return pq.read_table(path).to_pylist() if path.exists() else []


@dataclass
class Firm:
    name: str
    scratch: Path

    def __post_init__(self) -> None:
        self.config = FIRMS / f"{self.name}.yaml"
        settings = yaml.safe_load(self.config.read_text())
        file, function = settings["model"]["function"].split(":")
        self._model = getattr(importlib.import_module(f"benchmarks.firms.{Path(file).stem}"), function)
        self.factors = list(settings["risks"]["factors"])
        self.base = dict.fromkeys(self.factors, 0.0)
        self.entities = ENTITIES.get(self.name, {})
        self.categories: dict[str, list[str]] = defaultdict(list)
        for factor in self.factors:
            self.categories["market" if factor.startswith(("rate", "equity", "spread", "vol")) else "other"] += [factor]

    def parts(self, scenarios: Columns) -> dict[str, Array]:
        """By component, with any other factor at its base."""
        whole = repeat(self.base, length(scenarios)) | dict(scenarios)
        return concatenate([self._model(take(whole, rows)) for rows in slices(length(whole), 8_192)])

    def loss(self, scenarios: Columns) -> Array:
        return sum(self.parts(scenarios).values())

    def by_part(self, scenarios: Columns) -> dict[tuple[str, str], Array]:
        """The loss of the total, and of each component, entity, category and factor."""
        parts = self.parts(scenarios)
        found = {("total", "loss"): sum(parts.values())} | {("component", name): each for name, each in parts.items()}
        found |= {("entity", name): sum(parts[each] for each in held) for name, held in self.entities.items()}
        for name, held in self.categories.items():
            found["category", name] = self.loss({factor: scenarios[factor] for factor in held})
        for name in self.factors:
            ordered = np.sort(scenarios[name])
            tail = np.geomspace(1, len(ordered) / 2, _GRID // 4).astype(int) - 1
            grid = np.unique([*ordered[tail], *ordered[-1 - tail], *ordered[:: 2 * len(ordered) // _GRID]])
            found["factor", name] = np.interp(ordered, grid, self.loss({name: grid}))
        return found

    def scenarios(self, folder: Path) -> dict[str, Array]:
        table = pq.read_table(folder / "simulate" / "scenarios.parquet", columns=self.factors)
        return {name: table[name].to_numpy() for name in self.factors}

    @cached_property
    def truth(self) -> dict[tuple[str, str, str], float]:
        """By figure, kind and name."""
        folder = self.scratch / f"{self.name}-many"
        capmodel.run(self.config, "simulate", out=folder, overrides=(f"risks.scenarios={MANY}", "seed=999"), jobs=1)
        scenarios = self.scenarios(folder)
        losses = self.by_part(scenarios)
        total = losses["total", "loss"]
        found = {("standalone", *key): quantile(each) for key, each in losses.items()}
        found["amount", "total", "loss"] = quantile(total, REMOTE)
        near = np.argsort(-total)[round((1 - LEVEL) * MANY) - WINDOW // 2 :][:WINDOW]

        def at_the_scr(part: Array) -> float:
            return float(np.polyfit(total[near] - quantile(total), part, 1)[1])

        window = take(scenarios, near)
        for name, share in zip(self.factors, self._shapley(window), strict=True):
            found["shapley", "factor", name] = at_the_scr(share)
            found["contribution", "factor", name] = at_the_scr(self.loss({name: window[name]}))
        for name, held in self.categories.items():
            found["shapley", "category", name] = sum(found["shapley", "factor", each] for each in held)
        for (kind, name), each in losses.items():
            if kind in ("component", "entity"):
                found["shapley", kind, name] = at_the_scr(each[near])
        return found

    def _shapley(self, window: Columns) -> Array:
        """Each scenario's factors move in an order of its own."""
        turns = np.random.default_rng(0).random((len(self.factors), WINDOW)).argsort(axis=0)
        shares, before = np.zeros(turns.shape), np.zeros(WINDOW)
        for turn in range(len(self.factors)):
            after = self.loss({name: window[name] * (turns[at] <= turn) for at, name in enumerate(self.factors)})
            shares += (turns == turn) * (after - before)
            before = after
        return shares

    def trial(self, seed: int, *, confirm: bool) -> Iterator[Case]:
        folder, truth = self.scratch / f"{self.name}-{seed}-{confirm}", self.truth
        scr, amount = truth["standalone", "total", "loss"], truth["amount", "total", "loss"]
        overrides = [f"seed={seed}", f"risks.scenarios={SCENARIOS}", f"categories={dict(self.categories)}"]
        overrides += [f"attribute.reverse_stress=[{amount}]", f"attribute.confirm={confirm}"]
        overrides += [f"balance_sheet.entities={self.entities}"] if self.entities else []
        capmodel.run(self.config, "attribute", out=folder, overrides=overrides, jobs=1)

        for each in rows_of(folder / "attribute" / "capital.parquet"):
            for figure, label in (
                ("standalone", "Stand-alone"),
                ("shapley", "Diversified"),
                ("contribution", "Contribution"),
            ):
                if (key := (figure, each["kind"], each["name"])) in truth and each["name"] != "loss":
                    yield (
                        f"{label}, by {each['kind']}",
                        each[f"{figure}_lower"],
                        each[f"{figure}_upper"],
                        truth[key],
                        scr,
                    )
        for each in rows_of(folder / "attribute" / "categories.parquet"):
            if each["kind"] == "diversification":
                held = [("factor", name) for name in self.categories.get(each["parent"], ())]
                whole = truth["standalone", "category", each["parent"]] if held else scr
                steps = held or [("category", name) for name in self.categories]
                benefit = whole - sum(truth["standalone", *key] for key in steps)
                yield "Diversification", each["standalone_lower"], each["standalone_upper"], benefit, scr

        own = {key: np.sort(each) for key, each in self.by_part(self.scenarios(folder)).items()}
        for each in rows_of(folder / "attribute" / "percentiles.parquet"):
            if each["statistic"] == "percentile":
                exact = quantile(own[each["kind"], each["name"]], each["level"])
                yield f"Percentiles, by {each['kind']}", each["lower"], each["upper"], exact, scr

        (stress,) = capmodel.open_run(folder).summary("attribute")["reverse_stress"]
        ends = stress["probability_lower"], stress["probability_upper"]
        yield "Reverse stress: the chance (width as a share of it)", *ends, 1 - REMOTE, 1 - REMOTE
        moves = rows_of(folder / "attribute" / "reverse_scenarios.parquet")
        for way in stress["ways"]:
            scenario = repeat({each["factor"]: each["value"] for each in moves if each["way"] == way["way"]})
            yield (
                "Reverse stress: the scenario's loss",
                way["loss_lower"],
                way["loss_upper"],
                self.loss(scenario)[0],
                scr,
            )


def summary(cases: Sequence[Case]) -> tuple[str, str, str]:
    lower, upper, truth, size = np.array([each[1:] for each in cases], dtype=float).T
    # A hundredth of a per cent allows for the brute force's own interpolation.
    slack = 1e-4 * size
    covers = (lower - slack <= truth) & (truth <= upper + slack)
    return f"{len(cases):,}", f"{covers.mean():.1%}", f"{np.median((upper - lower) / size):.1%}"


def report(cases: dict[str, list[Case]]) -> None:
    heading("Figure", "Intervals", "Cover", "Median width", "The worst firm's cover")
    for kind in sorted({each[0] for found in cases.values() for each in found}):
        by_firm = {name: [each for each in found if each[0] == kind] for name, found in cases.items()}
        covers = {name: summary(found)[1] for name, found in by_firm.items() if found}
        worst = min(covers, key=lambda name: float(covers[name].rstrip("%")))
        row(kind, *summary([each for found in by_firm.values() for each in found]), f"{covers[worst]} ({worst})")


def main() -> None:
    logging.getLogger("capmodel").setLevel(logging.ERROR)
    seeds = [int(each) for each in os.environ.get("SEEDS", "103,104").split(",")]
    confirm = os.environ.get("CONFIRM", "1") != "0"
    with tempfile.TemporaryDirectory() as scratch:
        firms = (Firm(name, Path(scratch)) for name in NAMES)
        report({firm.name: [each for seed in seeds for each in firm.trial(seed, confirm=confirm)] for firm in firms})


if __name__ == "__main__":
    main()
