"""The output, with each variable's mean pushed up in turn (Makam 2023, section 4.5)."""

from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from capmodel.arrays import Array
from capmodel.capital.reweighting import constraints
from capmodel.capital.reweighting.divergences import Alpha
from capmodel.capital.reweighting.solver import Reweighting, reweight, worst_mean
from capmodel.capital.reweighting.statistics import Variable
from capmodel.commands.stress.data import StressData
from capmodel.commands.stress.settings import Sweep
from capmodel.errors import InputError
from capmodel.files.store.parquet import from_rows, write_table

_FIGURES = ("divergence", "effective_sample_size", "mean", "sd", "var", "es")
# A mean within this many standard errors of 0 is mostly sampling error, and so would a share of it be.
_STANDARD_ERRORS = 4


def write_sweeps(out: Path, sweep: Sweep, data: StressData, level: float) -> None:
    output = Variable(data.columns[data.output])
    names = (*data.inputs, data.output)
    rows: list[dict[str, Any]] = []
    for alpha, budget, name in product(sweep.alphas, sweep.budgets, names):
        weights = worst_mean(data.columns[name], data.p, Alpha(alpha), budget).weights
        rows.append({"alpha": alpha, "budget": budget, "factor": name, **output.summary(data.p * weights, level)})
    write_table(out / "sweep.parquet", from_rows(rows))

    rows = []
    for alpha, size, name in product(sweep.alphas, sweep.sizes, names):
        row = {"alpha": alpha, "size": size, "factor": name, **dict.fromkeys(_FIGURES, np.nan), "reason": ""}
        try:
            found = _pushed(name, data.columns[name], data.p, Alpha(alpha), size)
        except InputError as error:
            rows.append(row | {"reason": str(error)})
        else:
            cost = {"divergence": found.divergence, "effective_sample_size": found.effective_sample_size}
            rows.append(row | cost | output.summary(data.p * found.weights, level))
    if rows:
        write_table(out / "size_sweep.parquet", from_rows(rows))


def _pushed(name: str, x: Array, p: Array, divergence: Alpha, size: float) -> Reweighting:
    mean = float(p @ x)
    if abs(mean) <= _STANDARD_ERRORS * np.linalg.norm(p * (x - mean)):
        raise InputError(f"the mean of {name} cannot be told from 0, so a share of it is no stress. Use `budgets`.")
    return reweight([constraints.mean(name, x, mean + size * abs(mean))], p, divergence)
