"""lifelib's CashValue_ME_EX4, on its default 1,000 paths: a single premium with a guarantee at ten years.

That model projects a table of policies at once, so each scenario is given its own copy of one, and its own paths.
With no deaths, lapses or fees the guarantee is a put, so `exact_own_funds` is a closed form.
"""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import ndtr

from capmodel.arrays import Array, Columns, concatenate, length, slices, take

MONTHS, PREMIUM, GUARANTEE, POLICIES = 120, 450_000, 500_000, 100
ASSETS, MILLION = 10.0, 1e6


@cache
def _projection() -> Any:
    import lifelib
    import modelx

    model = modelx.read_model(Path(lifelib.__file__).parent / "libraries" / "savings" / "CashValue_ME_EX4")
    model.Projection.cells["inv_return_mth"].formula = "lambda t: returns[t]"
    return model.Projection


def _market(factors: Columns) -> tuple[Array, Array, Array]:
    """The fund of one policy, the rate and the volatility. lifelib's own are the base."""
    return PREMIUM * np.exp(factors["fund"]), 0.02 + factors["rate"], 0.03 * np.exp(factors["volatility"])


def _valued(factors: Columns) -> dict[str, Array]:
    projection, count = _projection(), length(factors)
    fund, rate, volatility = _market(factors)
    policies = projection.model_point_moneyness.iloc[np.zeros(count, dtype=int)]
    policies = policies.assign(premium_pp=fund, sum_assured=GUARANTEE, policy_count=POLICIES)
    projection.model_point_table = policies.reset_index(drop=True).rename_axis(policies.index.name)
    drift, spread = (np.repeat(each, projection.scen_size) for each in (rate - volatility**2 / 2, volatility))
    shocks = np.random.default_rng().standard_normal((MONTHS, len(drift)))
    projection.returns = np.expm1(drift / 12 + spread * shocks / np.sqrt(12))
    claims = projection.claims_over_av(MONTHS, "MATURITY").reshape(count, -1)
    cost = claims * np.exp(-rate * MONTHS / 12)[:, None] / MILLION
    error = cost.std(axis=1, ddof=1) / np.sqrt(projection.scen_size)
    return {"own_funds": ASSETS - cost.mean(axis=1), "standard_error": error}


def own_funds(factors: Columns) -> dict[str, Array]:
    return concatenate([_valued(take(factors, rows)) for rows in slices(length(factors), 20)])


def _put(factors: Columns) -> Array:
    fund, rate, volatility = _market(factors)
    strike, spread = GUARANTEE * np.exp(-rate * MONTHS / 12), volatility * np.sqrt(MONTHS / 12)
    distance = np.log(fund / strike) / spread + spread / 2
    return POLICIES * (strike * ndtr(spread - distance) - fund * ndtr(-distance)) / MILLION


def exact_own_funds(factors: Columns) -> Array:
    return ASSETS - _put(factors)
