"""One trial of one method on one black box, against brute force on the same scenarios. Each is saved as it ends."""

import importlib
import json
import logging
import shutil
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import yaml

import capmodel
from benchmarks.harness import ROOT
from benchmarks.learning_peer import plain_process
from capmodel.arrays import Array, Columns, length, slices, take
from capmodel.capital.estimators import value_at_risk
from capmodel.files.store.parquet import StoredTable

CASES = ROOT / "benchmarks" / "black_boxes"
FIRMS = ROOT / "benchmarks" / "firms"
SAVED = ROOT / "runs" / "learning-benchmark"


@dataclass(frozen=True)
class Trial:
    """Errors and bounds are fractions of the true SCR."""

    runs: int
    error: float
    lower: float = np.nan
    upper: float = np.nan
    exact: bool = False
    rounds: int = 0
    seconds: float = 0.0

    @property
    def covers(self) -> bool:
        return self.lower - 1e-12 <= 0 <= self.upper + 1e-12

    @property
    def falsely_exact(self) -> bool:
        return self.exact and abs(self.error) > 1e-12


class Unfinished(Exception):
    """A trial is not among those saved, and none may be run."""


def config_of(case: str) -> Path:
    return (CASES if (CASES / f"{case}.yaml").exists() else FIRMS) / f"{case}.yaml"


class Book:
    """A case's scenarios under one seed. Each trial starts from an empty folder, as a folder would continue."""

    def __init__(self, case: str, scenarios: int, seed: int, scratch: Path | None, *, later: bool = False) -> None:
        """With no `scratch` folder, only saved trials can be had."""
        self.case, self.scenarios, self.seed, self.scratch = case, scenarios, seed, scratch
        self._name = f"{case}{'-later' * later}-{scenarios}-{seed}"
        self._config = config_of(case)
        self._settings = yaml.safe_load(self._config.read_text())
        self._function = self._settings["model"]["function"]
        if later:
            self._function = f"further.py:{self._function.split(':')[1]}_later"
        self.folder = (scratch or SAVED) / self._name

    def trial(self, label: str, *overrides: str, stage: str = "target-exact") -> Trial:
        """Through capmodel.run, so that the runs are those of every stage."""

        def attempt() -> Trial:
            truth = self._truth
            self.clear()
            start = time.process_time()
            self.run(stage, *overrides)
            folder, seconds = capmodel.open_run(self.folder), time.process_time() - start
            summary, rounds = folder.summary(), folder.summary("proxy-fit").get("rounds", 0)
            error, lower, upper = (_number(summary[key], key) / truth - 1 for key in ("scr", "scr_lower", "scr_upper"))
            return Trial(summary["heavy_runs"], error, lower, upper, bool(summary["exact"]), rounds, seconds)

        return self._saved(label, attempt)

    def peer(self, runs: int) -> Trial:
        def attempt() -> Trial:
            truth, start = self._truth, time.process_time()
            estimate = plain_process(self.table().read(self.factors), self.loss, runs, self.seed)
            return Trial(runs, estimate / truth - 1, seconds=time.process_time() - start)

        return self._saved(f"scikit-learn-{runs}", attempt)

    def has(self, label: str) -> bool:
        return self._path(label).exists()

    def run(self, stage: str, *overrides: str) -> None:
        if self.scratch is None:
            raise Unfinished
        logging.getLogger("capmodel").setLevel(logging.ERROR)
        own = (f"risks.scenarios={self.scenarios}", f"seed={self.seed}", f"model.function={self._function}")
        capmodel.run(self._config, stage, out=self.folder, overrides=(*own, *overrides), jobs=1)

    def clear(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)

    def _path(self, label: str) -> Path:
        return SAVED / f"{self._name}-{label}.json"

    def _saved(self, label: str, attempt: Callable[[], Trial]) -> Trial:
        if not self.has(label):
            SAVED.mkdir(parents=True, exist_ok=True)
            text = json.dumps(asdict(attempt()))
            self._path(label).write_text(text)
        return Trial(**json.loads(self._path(label).read_text()))

    @property
    def factors(self) -> list[str]:
        return list(self._settings["risks"]["factors"])

    def table(self) -> StoredTable:
        self.run("simulate")
        return StoredTable(self.folder / "simulate" / "scenarios.parquet")

    def components(self, factors: Columns) -> Columns:
        file, name = self._function.split(":")
        model = getattr(importlib.import_module(f"benchmarks.{self._config.parent.name}.{Path(file).stem}"), name)
        losses = model(factors)
        return losses if isinstance(losses, dict) else {"loss": losses}

    def loss(self, factors: Columns) -> Array:
        blocks = [self.components(take(factors, rows)) for rows in slices(length(factors), 4_096)]
        return np.concatenate([sum(block.values()) for block in blocks])

    @cached_property
    def _truth(self) -> float:
        # It does not depend on the method, so it is kept apart from the trials.
        path = SAVED / "truth" / f"{self._name}.json"
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            losses = [self.loss(block) for block in self.table().blocks(self.factors)]
            path.write_text(json.dumps(value_at_risk(np.concatenate(losses))))
        return float(json.loads(path.read_text()))


def _number(value: float | str | None, key: str) -> float:
    """A summary has no number for an infinite bound."""
    unbounded = -np.inf if key == "scr_lower" else np.inf
    return unbounded if value is None else float(value)
