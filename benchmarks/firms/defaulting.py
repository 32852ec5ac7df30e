"""A synthetic insurer whose reinsurer may default, and which holds a stop loss on its whole result."""

import numpy as np


def loss(f):
    ceded = np.clip(f["storm"] - 60, 0, 200)
    parts = {"cat": f["storm"] - ceded * np.where(f["reinsurer"] > 2, 0.5, 1), "reserves": 30 * f["reserves"]}
    parts["assets"] = -250 * np.expm1(0.15 * f["equity"] + 0.05 * f["currency"]) + 25 * f["rate"]
    return parts | {"stop_loss": -np.clip(sum(parts.values()) - 180, 0, 90)}
