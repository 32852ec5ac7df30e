"""The true figures of the synthetic firms, for benchmarks/figures.py. Only the scenarios and weights are capmodel's."""

import importlib
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow.parquet as pq
import yaml

import capmodel
from benchmarks.harness import ROOT
from capmodel.arrays import Array, Columns, concatenate, length, repeat, slices, take
from capmodel.capital.estimators import value_at_risk
from capmodel.capital.reweighting.sensitivity import sensitivities
from capmodel.commands.stress.settings import Stress
from capmodel.commands.stress.specs import solve_stress

FIRMS = ROOT / "benchmarks" / "firms"
ENTITIES = {
    "defaulting": {"underwriting": ["cat", "reserves", "stop_loss"], "investment": ["assets"]},
    "reinsurer": {"first": ["account_0", "account_1"], "second": ["account_2"]},
    "mutual": {"first": ["fund_0"], "second": ["fund_1"]},
}
# Twenty times a run's, so that the truth's own error costs a 95% interval only half a point of its coverage.
MANY, WINDOW, LEVEL = 2_000_000, 8_000, 0.995
# The reverse stress is of the loss at this level.
REMOTE = 0.9995
# A factor's own loss is interpolated between about this many of its values.
_GRID = 2_000


class Case(NamedTuple):
    """One interval, with the truth."""

    kind: str
    value: float
    lower: float
    upper: float
    truth: float
    size: float  # of which its width and its error are given as shares
    standard_error: float = np.nan  # of sampling, if the interval allows for that


def quantile(loss: Array, level: float = LEVEL) -> float:
    rank = int(np.ceil(round((1 - level) * len(loss), 6)))
    return float(np.partition(loss, -rank)[-rank])


def shortfall(loss: Array, level: float) -> float:
    return float(np.sort(loss)[-round((1 - level) * len(loss)) :].mean())


def rows_of(path: Path) -> list[dict[str, Any]]:
    return pq.read_table(path).to_pylist() if path.exists() else []


def stressed(stress: dict[str, Any], loss: Array, inputs: Columns) -> dict[tuple[str, str], float]:
    """By figure and name: the SCR, and each input's sensitivities."""
    p = np.full(len(loss), 1 / len(loss))
    solved = solve_stress(Stress.model_validate(stress), {"loss": loss}, p, "loss", LEVEL)
    rows = list(sensitivities(inputs, loss, solved.found, both_ways=False))
    found = {(way, str(each["factor"])): float(each[way]) for each in rows for way in ("reverse", "forward")}
    return found | {("scr", "loss"): value_at_risk(loss, LEVEL, weights=p * solved.found.weights)}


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
        self.leading = [held[0] for held in self.categories.values()]

    def parts(self, scenarios: Columns) -> dict[str, Array]:
        """By component, with any other factor at its base."""
        blocks = (take(scenarios, rows) for rows in slices(length(scenarios), 8_192))
        return concatenate([self._model(repeat(self.base, length(each)) | each) for each in blocks])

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
        found["es", "total", "loss"] = shortfall(total, 0.99)
        found["mean", "total", "loss"] = float(total.mean())
        for divergence, stress in self.stresses(found).items():
            inputs = {name: scenarios[name] for name in self.leading}
            found |= {
                (figure, divergence, name): each for (figure, name), each in stressed(stress, total, inputs).items()
            }
        near = np.argsort(-total)[round((1 - LEVEL) * MANY) - WINDOW // 2 :][:WINDOW]

        def at_the_scr(part: Array) -> float:
            return float(np.polyfit(total[near] - quantile(total), part, 2)[2])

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

    @staticmethod
    def stresses(truth: dict[tuple[str, str, str], float]) -> dict[str, dict[str, Any]]:
        """Each raises the mean loss by a fiftieth of the SCR."""
        mean = truth["mean", "total", "loss"] + truth["standalone", "total", "loss"] / 50
        return {each: {"divergence": each, "mean": {"value": mean}} for each in ("chi2", "kl")}

    def _shapley(self, window: Columns) -> Array:
        """Each scenario's factors move in an order of its own, and then in the reverse."""
        drawn = np.random.default_rng(0).random((len(self.factors), WINDOW)).argsort(axis=0)
        shares = np.zeros(drawn.shape)
        for turns in (drawn, len(self.factors) - 1 - drawn):
            before = np.zeros(WINDOW)
            for turn in range(len(self.factors)):
                after = self.loss({name: window[name] * (turns[at] <= turn) for at, name in enumerate(self.factors)})
                shares += (turns == turn) * (after - before) / 2
                before = after
        return shares
