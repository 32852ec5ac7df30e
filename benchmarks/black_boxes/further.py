"""More synthetic black boxes: heavy tails under a t copula, and each case a quarter later."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr

from benchmarks.black_boxes import models
from capmodel.arrays import Array, Columns

Model = Callable[[Columns], Array | Columns]


def reinsured(factors: Columns) -> dict[str, Array]:
    """A non-life insurer with two catastrophe layers and a stop loss, from a reinsurer that may fail."""
    inflation = np.exp(0.03 * factors["inflation"])
    attritional = (factors["motor"] + factors["property"] + factors["liability"]) * inflation
    large = 4 * factors["large_claims"] * inflation
    storm, flood = factors["storm"], factors["flood"]
    recovered = np.clip(storm - 40, 0, 160) + np.clip(flood - 25, 0, 75)
    recovered = recovered + np.clip(attritional + large - 420, 0, 60)
    paid = np.where(factors["reinsurer"] > 2.2, 0.4, 1.0)
    assets = 150 * np.tanh(0.14 * factors["equity"]) - 500 * np.expm1(0.025 * np.clip(factors["rate"], -12, 12))
    return {"underwriting": attritional + large + storm + flood - paid * recovered - 360, "investment": -assets}


def with_profits(factors: Columns) -> Array:
    """A fund whose estate absorbs nine tenths of a loss until it is burnt through, and that de-risks in a fall."""
    x = {name: 8 * np.tanh(values / 8) for name, values in factors.items()}
    rate = 0.03 + 0.006 * x["rate"] + 0.002 * x["slope"]
    equity = np.exp(0.16 * (0.7 * x["equity"] + 0.3 * x["overseas"]) + 0.03 * x["currency"])
    bonds = np.exp(-7 * (rate - 0.03) - 0.03 * np.expm1(0.4 * x["spread"]))
    shares = 1000 * (0.45 * equity + 0.15 * np.exp(0.11 * x["property"]) + 0.4 * bonds)
    volatility = 0.13 * np.exp(0.18 * x["volatility"]) * np.clip(equity / 0.85, 0.6, 1) * np.sqrt(10)
    strike = 1150 * np.exp(-10 * rate) * (1 + np.maximum(0.025 - rate, 0) * 6 * np.exp(0.05 * x["longevity"]))
    d = np.log(shares / strike) / volatility + volatility / 2
    staying = np.exp(-0.3 * np.exp(0.2 * x["lapse"]) * np.clip(shares / strike, 0.5, 1.2))
    cost = staying * (strike * ndtr(volatility - d) - shares * ndtr(-d)) + 20 * np.exp(0.1 * x["expenses"]) - 80
    return 0.1 * cost + 0.9 * np.maximum(cost - 90, 0) - 0.03 * (shares - 1000) + 2 * x["operational"]


def a_quarter_later(model: Model) -> Model:
    """Markets have moved every kink and jump, the book has grown, and each exposure has changed a little."""

    def later(factors: Columns) -> Array | Columns:
        rng = np.random.default_rng(2)
        moves = {name: rng.normal(0, 0.2, 1) for name in sorted(factors)}
        moved = {name: moves[name] + rng.normal(1, 0.04) * factors[name] for name in sorted(factors)}
        losses, base = model(moved), model(moves)
        if isinstance(losses, dict):
            return {name: 1.05 * (losses[name] - base[name]) for name in losses}
        return 1.05 * (losses - base)

    return later


life_later, two_sided_later, cliff_later = map(a_quarter_later, (models.life, models.two_sided, models.cliff))
