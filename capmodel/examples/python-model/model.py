"""A toy balance sheet, standing in for a firm's valuation model."""

import numpy as np


def loss(factors: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """One array of losses for each component. A single array of the whole loss would do as well."""
    equity, spread = factors["equity"], factors["spread"]
    fall = np.minimum(equity, 0.0)
    return {"equities": -300 * equity + 200 * fall * fall, "bonds": 4800 * spread / (1 + 4 * spread)}
