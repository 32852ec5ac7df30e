"""Reverse and forward sensitivities at equal divergence (Makam 2023, Definition 2.3.1)."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import scipy  # loads scipy.stats on first use

from capmodel.arrays import Array, Columns
from capmodel.capital.reweighting.solver import Reweighting, worst_mean
from capmodel.errors import InputError

_NAMES = ("reverse", "forward", "reverse_opposite", "forward_opposite")


def sensitivities(
    inputs: Columns, response: Array, stress: Reweighting, floor: float = 0.0, *, both_ways: bool = True
) -> Iterator[dict[str, object]]:
    """One row for each input. `response` is the output, or the function of it that was stressed.

    reverse: the input's move under the stress, over its greatest move at the same divergence.
    forward: the response's move when the input makes that greatest move, over the response's own.
    Inputs are pushed the way the stress moved the response; the `_opposite` pair pushes them the other.
    """
    p, budget = stress.probabilities, stress.divergence

    def moved(weights: Array, values: Array) -> float:
        return float((p * (weights - 1)) @ (values - p @ values))

    def push(values: Array, sign: float) -> Array:
        return worst_mean(sign * values, p, stress.measure, budget, floor).weights

    # Where the response is held, rounding must not choose the way.
    way, greatest = (1.0 if moved(stress.weights, response) >= -1e-8 * response.std() else -1.0), np.nan
    reason = (
        "the stress moves nothing" if budget < 1e-18 else "the output is constant" if np.ptp(response) == 0 else None
    )
    if reason is None:
        reason = "the stress is too extreme to repeat"
        with suppress(InputError):
            greatest, reason = moved(push(response, way), response), None
    for name, values in inputs.items():
        why = reason or ("the input is constant" if np.ptp(values) == 0 else None)
        figures = dict.fromkeys(_NAMES, np.nan)
        for sign, suffix in () if why else ((way, ""), (-way, "_opposite"))[: 1 + both_ways]:
            try:
                weights = push(values, sign)
            except InputError:
                why = "the stress is too extreme to repeat on this input"
                continue
            figures[f"reverse{suffix}"] = moved(stress.weights, values) / moved(weights, values)
            figures[f"forward{suffix}"] = moved(weights, response) / greatest
        yield {"factor": name, **figures, "reason": why}


def importance_ranks(scores: Array) -> Array:
    """1 for the largest in size; NaN where there is no score. Works along the last axis."""
    ranks: Array = scipy.stats.rankdata(-np.abs(scores), method="min", axis=-1, nan_policy="omit")
    return ranks


def mean_rank_correlation(ranks: Array) -> float:
    """Spearman's, averaged over all pairs of rows (replications, inputs)."""
    ranks = ranks[:, ~np.isnan(ranks).any(axis=0)]
    if ranks.shape[1] < 2 or (np.ptp(ranks, axis=1) == 0).any():
        return np.nan
    return float(np.corrcoef(ranks)[np.triu_indices(len(ranks), 1)].mean())
